"""Thresholds that several steps share, and the samples of rows that searches read."""

import numpy as np

# Rows that are sampled, for what they must show.
SCREENED_ROWS = 2000  # where every pair of columns is compared: a correlation's error is 0.022
SAMPLE_ROWS = 5000  # for a search: a correlation's error is 0.014
REGRESSION_ROWS = 20_000  # to place knots, and to choose among many terms
TAIL_ROWS = 100_000  # for a column's tails and heaps
CHUNK_ROWS = 16_000  # worked on at once, which bounds the working arrays

# The fewest rows that can show something.
HANDFUL = 5  # fewer can share a value, or fit a term, by chance
FEWEST_ROWS = 10  # for a group's or a level's own estimate
RULE_ROWS = 20  # that a rule holds, or where its threshold lies
SPLINE_ROWS = 50  # a curve's three or four terms
TREE_ROWS = 100  # structure that a tree or donors can find, beyond their own noise

MOST_ORDINAL_VALUES = 12  # a rating from 0 to 10 fits, and so do months; more make an amount
LEAF_ROWS = 10  # of a tree that looks for structure, so that no split rests on a few rows
MISTYPED = 0.005  # the share of rows that may break a rule, as errors of entry do
FALSE_DISCOVERY = 1e-4  # the chance that one search finds a rule or clusters in a table with none

# Missing shares, below which a refinement cannot move an estimate.
SHARE_FOR_NONLINEARITY = 0.05  # products, curves and trees
SHARE_FOR_BALANCE = 0.08  # allowing for effects that vary with the odds of being missing


def stride(n: int, most: int = SAMPLE_ROWS) -> int:
    """The step that takes at most so many of n rows."""
    return -(-n // most) or 1


def thinned(values: np.ndarray, most: int = SAMPLE_ROWS) -> np.ndarray:
    """Evenly spaced rows, so that a search draws no random number."""
    return values[:: stride(len(values), most)]
