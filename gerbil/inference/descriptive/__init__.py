"""Means, quantiles, correlations, survival curves and Table 1."""
