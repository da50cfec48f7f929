"""Analyses of rows that stay on a cluster. Each partition gives sums, and only those move."""
