"""Pooling rules, and the tests and intervals of pooled estimates."""
