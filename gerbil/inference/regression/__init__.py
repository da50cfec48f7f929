"""A formula, a model and its options, fitted to each data set."""
