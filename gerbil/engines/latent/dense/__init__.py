"""The dense kernel: all regressions from one Gram matrix, then the cells by blocks of rows."""
