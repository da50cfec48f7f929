"""Analyses of rows that stay on a cluster. Each of `Partitions` gives sums, and only those move."""
