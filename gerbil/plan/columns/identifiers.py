"""Columns that only name the rows, or groups of them."""

import re

import numpy as np

from gerbil.plan.codecs import Numbers
from gerbil.plan.model import Plan, Variable
from gerbil.plan.names import guess_note, words
from gerbil.plan.scales import normal_scores
from gerbil.plan.thresholds import thinned

_FEWEST_VALUES = 20  # so few may be a scale
_FEWEST_SERIAL = 50  # fewer may be years or ranks, and are too few to show that they tell nothing
_EXPECTED_TIES = 10  # among values of a measure, which then has none once in e^10 tables
_EVEN = 0.99  # a correlation with the row's number; a sorted normal measure has 0.98
_TREND = 0.3  # a correlation with an incomplete column, past which the rows' order helps it


def is_serial_number(plan: Plan, variable: Variable) -> bool:
    """By its values: they count the rows, or were handed out in turn and predict no blank."""
    values, n = variable.values, plan.n
    if not _may_be_id(variable) or len(variable.support) < n:
        return False
    if (np.diff(values) == 1).all():
        return n > _FEWEST_SERIAL or values[0] in (0, 1)
    is_sorted = bool((np.diff(values) > 0).all())
    is_even = is_sorted and np.corrcoef(values, np.arange(n))[0, 1] > _EVEN
    if n <= _FEWEST_SERIAL or not (is_even or n**2 / 2 / np.ptp(values) >= _EXPECTED_TIES):
        return False
    scores = normal_scores(thinned(values))
    others = (v for v in plan.variables if len(v.blank) or not plan.has_blanks)
    for other in (thinned(v.values) for v in others if v is not variable):
        known = ~np.isnan(other)
        if known.sum() > _FEWEST_VALUES and other[known].min() < other[known].max():
            link = abs(np.corrcoef(scores[known], normal_scores(other[known]))[0, 1])
            if link > max(_TREND * is_sorted, 4 / np.sqrt(known.sum())):
                return False
    return True


def _may_be_id(variable: Variable) -> bool:
    whole = isinstance(variable.codec, Numbers) and variable.whole
    return whole and len(variable.support) > _FEWEST_VALUES


def is_named_as_id(variable: Variable) -> bool:
    conventional = str(variable.name).lower() in ("rownames", "index", "seqn", "unnamed: 0")
    return _may_be_id(variable) and (conventional or words(variable.name)[-1:] == ["id"])


def id_note(variable: Variable, kind: str) -> str:
    guess = "by its name it is taken as an ID, so it is carried through unmodelled"
    return guess_note(guess, f"ignore={[variable.name]!r}", f"types={ ({variable.name: kind})!r}")


def is_row_name(variable: Variable) -> bool:
    """Whether a column that cannot be modelled names the rows, and so has nothing to give."""
    labels = getattr(variable.codec, "labels", [])[:100]
    measured = any(re.fullmatch(r"\s*-?\d*[.,]\d+\s*", str(label)) for label in labels)
    return len(variable.support) == len(variable.values) and not measured
