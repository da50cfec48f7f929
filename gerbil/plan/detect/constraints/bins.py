"""Columns that are another one cut into groups, such as an age group."""

import math

import numpy as np
from scipy import special

from gerbil.compute.runner import tick
from gerbil.plan import spelling
from gerbil.plan.codecs import Numbers
from gerbil.plan.detect.constraints.found import Found
from gerbil.plan.model import Variable
from gerbil.plan.thresholds import HANDFUL, MISTYPED, stride, thinned

_MOST_GROUPS = 40  # single years of age are an amount, and five-year bands are far fewer
_VALUES_A_GROUP = 1.5  # with fewer, both columns may just name the same few units
_SAMPLES = (128, 1500)  # rows of two screens: the first is cheap, and few pairs reach the second
_ROWS_AT_ONCE = 2048  # which bounds the memory
_LEAST_SPLIT = 40  # rows on the smaller sides of the cuts: a strong link alone can part fewer
_LOG_CHANCE = -25.0  # that unrelated columns would sort the groups apart


def find(variables: list[Variable]) -> list[Found]:
    groupings = [v for v in variables if len(v.support) <= _MOST_GROUPS]
    sources = [v for v in variables if v.kind not in ("binary", "categorical")]
    if not groupings or not sources:
        return []
    levels, found = np.array([len(v.support) for v in groupings]), list[Found]()
    steps = [stride(len(variables[0].values), size) for size in _SAMPLES]
    samples = [np.array([v.values[::step] for v in groupings]) for step in steps]
    rarest = [_rarest_rows(v) for v in groupings]
    others = [
        ~np.isnan(sample) & (sample != v.values[rows[0]])
        for v, sample, rows in zip(groupings, samples[1], rarest, strict=True)
    ]
    # The finest source comes first, and a column is a copy of only one.
    sources.sort(key=lambda v: -len(v.support))
    for source, enough in zip(sources, _have_rows_enough(sources, groupings), strict=True):
        tick()
        suspects = np.flatnonzero((levels < len(source.support)) & enough)
        for step, sample in zip(steps, samples, strict=True):
            changes = _changes(source.values[::step], sample[suspects])
            suspects = suspects[changes < levels[suspects] + 2 * round(MISTYPED * sample.shape[1])]
        for k in suspects:
            mixed = _is_mixed(source.values[rarest[k]], source.values[:: steps[1]], others[k])
            if not mixed and (rule := _binned(source, groupings[k])):
                found.append(rule)
                levels[k] = np.iinfo(int).max // 2
    return found


def _have_rows_enough(sources: list[Variable], groupings: list[Variable]) -> np.ndarray:
    """[source, grouping]: whether the rows that have both could show every level, beyond chance."""
    sizes, n = np.array([len(v.support) for v in groupings]), len(sources[0].values)
    counts, starts = np.zeros((len(sources), sizes.sum())), np.cumsum(sizes) - sizes
    for rows in (slice(first, first + _ROWS_AT_ONCE) for first in range(0, n, _ROWS_AT_ONCE)):
        known = np.array([~np.isnan(v.values[rows]) for v in sources], np.float32)
        levels = np.vstack([v.values[rows] == v.support[:, None] for v in groupings])
        counts += known @ levels.astype(np.float32).T
    ways = np.add.reduceat(special.gammaln(counts + 1), starts, axis=1) + special.gammaln(sizes + 1)
    chance = ways - special.gammaln(np.add.reduceat(counts, starts, axis=1) + 1)
    return (np.minimum.reduceat(counts, starts, axis=1) > 0) & (chance <= _LOG_CHANCE)


def _rarest_rows(grouping: Variable) -> np.ndarray:
    """Some of its rarest level's, which the screens' samples may hardly hold."""
    rows = min((np.flatnonzero(grouping.values == level) for level in grouping.support), key=len)
    return thinned(rows, _SAMPLES[0])


def _is_mixed(values: np.ndarray, sample: np.ndarray, of_others: np.ndarray) -> bool:
    """Whether many sampled values of other levels lie in the middle half of one level's."""
    if len(values := np.sort(values[~np.isnan(values)])) < _LEAST_SPLIT // 2:
        return False
    among = (sample >= values[len(values) // 4]) & (sample <= values[3 * len(values) // 4])
    return bool(np.count_nonzero(among & of_others) > 5 + 4 * MISTYPED * len(sample))


def _changes(source: np.ndarray, groupings: np.ndarray) -> np.ndarray:
    """How often each grouping's level changes as the source rises, with blanks passed over."""
    cells = groupings[:, np.argsort(source, kind="stable")[: np.count_nonzero(~np.isnan(source))]]
    latest = np.maximum.accumulate(np.where(np.isnan(cells), 0, np.arange(cells.shape[1])), axis=1)
    return (np.abs(np.diff(np.take_along_axis(cells, latest, axis=1), axis=1)) > 0).sum(axis=1)


def _binned(source: Variable, grouping: Variable) -> Found | None:
    both = ~np.isnan(source.values) & ~np.isnan(grouping.values)
    values, places = source.values[both], np.searchsorted(grouping.support, grouping.values[both])
    counts = np.bincount(places, minlength=len(grouping.support))
    if np.median(counts) < HANDFUL:
        return None
    rising = np.argsort([np.median(values[places == k]) for k in range(len(counts))])
    below = np.cumsum(counts[rising])[:-1]
    if (split := np.minimum(below, len(values) - below).sum()) < _LEAST_SPLIT:
        return None
    points, at = np.unique(values, return_inverse=True)
    if len(points) < _VALUES_A_GROUP * len(counts):
        return None
    ranks = np.argsort(rising)[places]
    # Each cut goes where it leaves the fewest rows on the wrong side.
    wrong = [np.cumsum(np.bincount(at, np.where(ranks > k, 1, -1)))[:-1] for k in range(len(below))]
    if (np.diff(ends := [int(errors.argmin()) for errors in wrong]) <= 0).any():
        return None
    misplaced = np.count_nonzero(np.searchsorted(ends, at) != ranks)
    if misplaced > min(MISTYPED * len(values) * (len(values) >= 400), 0.02 * split):
        return None
    name, cuts = spelling.name(source), [_cut(source, *points[end : end + 2]) for end in ends]
    clauses = [
        " and ".join(
            [f"{spelling.name(grouping)} == {spelling.literal(grouping, level)}"]
            + [f"{name} >= {cut}" for cut in cuts[max(k - 1, 0) : k]]
            + [f"{name} < {cut}" for cut in cuts[k : k + 1]]
        )
        for k, level in enumerate(grouping.support[rising])
    ]
    return Found(" or ".join(f"({clause})" for clause in clauses), (source, grouping))


def _cut(source: Variable, below: float, above: float) -> str:
    """The roundest number that is over one group's values, and not over the next one's."""
    if isinstance(source.codec, Numbers):
        for digits in range(-6, 13):
            value = round(math.floor(above * 10.0**digits) / 10.0**digits, digits)
            if below < value <= above:
                return spelling.literal(source, value)
    return spelling.literal(source, above)
