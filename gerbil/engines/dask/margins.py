"""Margins that are counted in every row.

A sample's margin would put its own error in the imputations, and no standard error would show it.
So each partition counts the cells at each sampled value, and sums those that fall between two.
"""

from dataclasses import replace

import numpy as np

from gerbil.engines.latent.model.encodings import Encoding
from gerbil.engines.latent.model.encodings.empirical import Empirical, counted
from gerbil.engines.latent.model.encodings.two_part import TwoPart, split
from gerbil.engines.latent.model.structure import Structure
from gerbil.plan import Plan, Variable

Tally = dict[int, np.ndarray]  # by variable: see `tally`


def _margin(encoding: Encoding, variable: Variable) -> tuple[Encoding, Variable]:
    if isinstance(encoding, TwoPart):
        return encoding.amount, split(variable)[1]
    return encoding, variable


def margin_of(encoding: Encoding) -> Encoding:
    """The part of an encoding that has knots, if any does."""
    return encoding.amount if isinstance(encoding, TwoPart) else encoding


def tally(plan: Plan, structure: Structure) -> Tally:
    """For each value of a support and one past the last: its count, and the count and the sum of
    the cells in the gap below it."""
    found = {}
    for index, whole in structure.encodings.items():
        encoding, variable = _margin(whole, plan.variables[index])
        if isinstance(encoding, Empirical):
            values, size = variable.observed[~np.isnan(variable.observed)], len(variable.support)
            places = np.searchsorted(variable.support, values := np.sort(values))
            apart = variable.support.take(places, mode="clip") != values
            weights = ~apart, apart, apart * values
            found[index] = np.array([np.bincount(places, weight, size + 1) for weight in weights])
    return found


def recounted(plan: Plan, structure: Structure, whole: Tally) -> Structure:
    """The cells in a gap are all put at their mean."""
    encodings = dict(structure.encodings)
    for index, (at, between, sums) in whole.items():
        old, variable = _margin(encodings[index], plan.variables[index])
        assert isinstance(old, Empirical)
        means = sums / between.clip(1)
        values = np.r_[variable.support, means.round() if variable.whole else means]
        counts = np.r_[at[:-1], between]
        support, places = np.unique(values[counts > 0], return_inverse=True)
        counts = np.bincount(places, counts[counts > 0]).astype(np.intp)
        new, outer = counted(variable, support, counts, old.closed), encodings[index]
        encodings[index] = replace(outer, amount=new) if isinstance(outer, TwoPart) else new
    return Structure(structure.bases, encodings)
