"""Pooled results, as users hold, print and compare them."""
