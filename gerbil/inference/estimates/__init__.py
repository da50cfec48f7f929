"""Each data set's estimates, before they are pooled."""
