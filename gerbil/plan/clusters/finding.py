"""Columns that group the rows into clusters, where nobody said so."""

import re
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import special

from gerbil.plan.clusters.grouping import is_within
from gerbil.plan.clusters.sharing import differing
from gerbil.plan.codecs import Labels, Numbers
from gerbil.plan.model import Clusters, Plan, Variable
from gerbil.plan.names import has_word, words
from gerbil.plan.thresholds import FALSE_DISCOVERY, thinned

_UNITS = (
    "id|ids|idno|idnum|idcode|pid|uid|hhid|usubjid|subjid|nr|cluster|psu|subject|subj|patient|"
    "participant|person|respondent|individual|child|pupil|student|mother|mom|couple|twin|family|"
    "household|school|class|classroom|teacher|hospital|clinic|ward|practice|doctor|site|centre|"
    "center|district|village|community|neighbourhood|neighborhood|county|city|state|country|firm|"
    "company|team|interviewer|litter|herd|farm|animal|chick|rat|mouse|pig|cow|tree|plot"
)
_UNIT_NAME = re.compile(rf"(.* )?({_UNITS}) ?(id|no|nr|num|number|code|name)?|id .*")
_SERIAL = re.compile(rf"(.* )?({_UNITS}|dist|sch|f)?(id|code|num|number)")
_TIME = (
    r"(year|yr|wave|day|week|weekday|month|quarter|hour|visit|period|age)s?|"
    r"(date)?time(stamp|point)?|(st|start|end|birth)?date"
)
_FEWEST_CLUSTERS, _FEWEST_REPEATS = 15, 20  # to estimate the variances between and within
_MOST_FIXED = 50  # levels that do as well as dummies
_MOST_COMPARED = 60  # columns, the most incomplete first, which bounds the time
_ALIKE, _VERY_ALIKE = 0.1, 0.3  # intraclass correlations, with a unit's name and without one
_DESIGN_EFFECT = 1.5  # at which standard errors that ignore clusters are a fifth too small


@dataclass(frozen=True)
class Grouping:
    """A column with many levels that repeat, and what its name suggests."""

    variable: Variable
    clusters: Clusters
    is_code: bool  # by its values: it holds labels, or is in runs or in groups of one size
    is_unit: bool = False
    is_time: bool = False
    is_serial: bool = False


@dataclass(frozen=True)
class Candidate:
    variable: Variable
    clusters: Clusters
    is_unit: bool
    is_named: bool  # as a unit, or by labels
    is_plain: bool
    weight: float  # the other columns' intraclass correlations, summed
    evidence: str


def candidates(plan: Plan) -> tuple[list[Candidate], list[Candidate]]:
    """Those that may be clusters, the weightiest first: with the names read, and without."""
    unnamed = [grouping for v in plan.variables if (grouping := _grouping(plan, v))]
    named = list(map(_with_name_read, unnamed))
    found = _candidates(plan, named)
    return found, found if named == unnamed else _candidates(plan, unnamed)


def _candidates(plan: Plan, groupings: list[Grouping]) -> list[Candidate]:
    coded = {g.variable: g for g in groupings if g.is_unit or (g.is_code and not g.is_time)}
    others = [v for v in plan.variables if v.modelled and v not in coded and not v.formula]
    others = sorted(others, key=lambda v: -len(v.targets))[:_MOST_COMPARED] if coded else []
    scores = {v: _scores(v) for v in others}
    found = (_judged(grouping, scores) for grouping in coded.values())
    return sorted(filter(None, found), key=lambda c: -c.weight)


def nested(found: list[Candidate]) -> list[Candidate]:
    """The weightiest plain one, and one that is nested with it. The outermost is first."""
    plain = [c for c in found if c.is_plain]
    if not plain:
        return []
    # A school's size may group the rows as its code does.
    same = [c for c in plain if c.weight >= 0.8 * plain[0].weight]
    best = max(same, key=lambda c: (c.is_unit, c.is_named, len(c.clusters)))
    for other in (c for c in plain if c.is_unit or not c.is_named):
        outer, inner = sorted([best, other], key=lambda c: len(c.clusters))
        finer = len(inner.clusters) >= 1.5 * len(outer.clusters)
        if finer and is_within(inner.clusters.codes, outer.clusters.codes):
            return [outer, inner]
    return [best]


def _with_name_read(grouping: Grouping) -> Grouping:
    text = " ".join(words(name := grouping.variable.name))
    is_unit, is_serial = bool(_UNIT_NAME.fullmatch(text)), bool(_SERIAL.fullmatch(text))
    return replace(grouping, is_unit=is_unit, is_time=has_word(name, _TIME), is_serial=is_serial)


def _grouping(plan: Plan, variable: Variable) -> Grouping | None:
    codec, values, spec = variable.codec, variable.values, plan.spec
    declared = spec.types.get(variable.name)
    if not isinstance(codec, Labels | Numbers) or np.isnan(values).any() or variable.formula:
        return None
    if declared not in (None, "categorical") or variable.name == spec.weights:
        return None
    if 0 < len(variable.support) < _FEWEST_CLUSTERS or (values % 1).any():
        return None
    clusters = Clusters(variable.index, pd.factorize(values, sort=True)[0])
    count = len(clusters)
    fewest = _MOST_FIXED if declared else _FEWEST_CLUSTERS
    if count < fewest or plan.n - count < max(_FEWEST_REPEATS, plan.n / 10):
        return None
    in_runs = np.count_nonzero(np.diff(values)) < count + (plan.n - count) / 10
    is_code = bool(isinstance(codec, Labels) or declared or in_runs or not np.ptp(clusters.sizes))
    return Grouping(variable, clusters, is_code) if clusters.sizes.max() < plan.n / 3 else None


def _scores(variable: Variable) -> np.ndarray:
    values = variable.recorded
    sample = thinned(values[~np.isnan(values)])
    if variable.discrete and variable.kind != "ordinal":
        levels, counts = np.unique(sample, return_counts=True)
        return np.where(np.isnan(values), np.nan, values == levels[counts.argmax()])
    low, high = np.quantile(sample, [0.02, 0.98])
    return (values.clip(low, high) - low) / (high - low or 1)


def _judged(grouping: Grouping, scores: dict[Variable, np.ndarray]) -> Candidate | None:
    variable, clusters, is_unit = grouping.variable, grouping.clusters, grouping.is_unit
    as_dummies = variable.kind == "categorical"
    is_named = is_unit or as_dummies or (isinstance(variable.codec, Labels) and not variable.kind)
    level = FALSE_DISCOVERY / max(len(scores), 1)
    alike = {v: _correlation(clusters, values, level, not is_named) for v, values in scores.items()}
    closest = max(alike, key=alike.__getitem__, default=None)
    if closest is None or not alike[closest]:
        return None
    constant = [v for v in alike if alike[v] > _VERY_ALIKE and differing(clusters, v) is not None]
    evidence = (
        f"{constant[0].name!r} is constant within them"
        if constant
        else f"{closest.name!r} has a correlation of {alike[closest]:.2f} within them"
    )
    if is_unit:
        is_plain = alike[closest] >= _ALIKE
    elif is_named:
        is_few = as_dummies and len(clusters) < _MOST_FIXED
        is_plain = not is_few and alike[closest] >= _VERY_ALIKE
    else:
        is_plain = bool(constant or np.median(list(alike.values())) >= _VERY_ALIKE)
        # Unless its numbers only count the clusters, they may be needed as a measure.
        is_plain &= grouping.is_serial or bool(np.ptp(variable.values) < 3 * len(clusters))
    size = clusters.sizes @ clusters.sizes / len(clusters.codes)
    strongest = max((icc for v, icc in alike.items() if len(v.targets)), default=0.0)
    matters = strongest >= _VERY_ALIKE or 1 + (size - 1) * strongest >= _DESIGN_EFFECT
    if not (is_plain or (matters and not as_dummies and (is_named or strongest >= _ALIKE))):
        return None
    return Candidate(variable, clusters, is_unit, is_named, is_plain, sum(alike.values()), evidence)


def _correlation(clusters: Clusters, scores: np.ndarray, level: float, rough: bool) -> float:
    """The intraclass correlation, or 0 if it may be chance.

    A `rough` one compares each cluster with the next only, so a trend in a measure does not count.
    """
    known = ~np.isnan(scores)
    codes, scores = clusters.codes[known], scores[known]
    sizes, sums = np.bincount(codes), np.bincount(codes, scores)
    means, sizes = sums[sizes > 0] / sizes[sizes > 0], sizes[sizes > 0]
    count, df, total = len(sizes), len(scores) - len(sizes), scores.var()
    if count < 5 or df < 10 or not total:
        return 0.0
    squares = sizes @ (means - scores.mean()) ** 2
    within = max(total * len(scores) - squares, 1e-9 * total) / df
    between, size = squares / (count - 1), (len(scores) - sizes @ sizes / len(scores)) / (count - 1)
    if rough:
        harmonic = 2 / (1 / sizes[1:] + 1 / sizes[:-1])
        between, size = np.mean(harmonic * np.diff(means) ** 2) / 2, harmonic.mean()
    if special.fdtrc((count - 1) / (1 + rough), df, between / within) > level:
        return 0.0
    return float(np.clip((between - within) / size / total, 0, 1))
