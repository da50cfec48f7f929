"""The stage that draws the clusters' random effects."""
