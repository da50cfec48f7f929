"""Ordinal, count and continuous variables whose margin follows the observed values.

Knots split the latent column into segments. A segment of one value is an ordinal category: its
cells are known only to lie inside it. In a segment of many values each cell is fixed at its normal
score, stretched to fit between the knots. The sampler moves the knots, which corrects the margin
where the observed values are not a random sample.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from gerbil.engines.latent.model.encodings.base import (
    FIRST_SEGMENT,
    FROZEN,
    NEVER_DRAWN,
    OPEN,
    Encoding,
    LatentColumn,
    Setting,
    interval_means,
    missing_codes,
)
from gerbil.engines.latent.model.encodings.nested import nested
from gerbil.plan import Variable
from gerbil.plan.columns.levels import places_in
from gerbil.plan.scales import heaps, mid_scores
from gerbil.plan.thresholds import HANDFUL

MOST_CUT_POINTS = 50  # each is one more parameter to draw, and more would hold few cells
_LONG = 50_000  # values, which outgrow the cache
_SEGMENT_WIDTH, _SEGMENT_COUNT = 0.5, 15  # the least, in normal scores and in cells


@dataclass
class Empirical(Encoding):
    support: np.ndarray
    counts: np.ndarray
    segments: np.ndarray  # of each value of the support; none at all under the printed transform
    knots: np.ndarray  # where they start
    estimated: bool
    closed: bool  # no value outside the support exists
    whole: bool
    low: float
    high: float

    @property
    def transform(self) -> str:
        return "auto" if self.closed else "empirical"

    def _is_category(self) -> np.ndarray:
        return np.bincount(self.segments, minlength=len(self.knots) + 1) == 1

    def encode(self, variable: Variable, knots: np.ndarray | None = None) -> list[LatentColumn]:
        knots = self.knots if knots is None else knots
        known = ~np.isnan(variable.observed)
        cells, codes = variable.observed[known], missing_codes(variable)
        if self.closed:
            places = places_in(self.support, cells, variable)
        else:
            places = _searched((self.support[1:] + self.support[:-1]) / 2, cells)
        scores, values = mid_scores(self.counts), np.zeros(len(known))
        bounds = np.array([OPEN, OPEN, NEVER_DRAWN])
        if not len(knots):
            codes[known], values[known] = FROZEN, scores[places]
            return [LatentColumn(codes, bounds, values)]
        edges, category = np.r_[-np.inf, knots, np.inf], self._is_category()
        stretched = np.interp(scores, self.knots, knots)
        typical = np.where(category[self.segments], interval_means(edges)[self.segments], stretched)
        codes[known], values[known] = FIRST_SEGMENT + self.segments[places], typical[places]
        ranges = np.where(category[:, None], np.column_stack([edges[:-1], edges[1:]]), NEVER_DRAWN)
        movable = knots if self.estimated and len(knots) > 1 else None
        return [LatentColumn(codes, np.vstack([bounds, ranges]), values, knots=movable)]

    def decode(self, z: np.ndarray, knots: np.ndarray | None) -> np.ndarray:
        z, knots = z[0].astype(float), self.knots if knots is None else knots
        scores = z
        if len(knots):
            scores = np.interp(z, knots, self.knots) + z - z.clip(knots[0], knots[-1])
        edges, shares = np.cumsum(self.counts)[:-1] / self.counts.sum(), special.ndtr(scores)
        first = np.searchsorted(self.support, self.low)
        last = np.searchsorted(self.support, self.high, side="right") - 1
        if first > 0 or last < len(edges):
            # Observed values outside the bounds hand their share to those inside.
            start, end = np.r_[0, edges, 1][[first, last + 1]]
            shares = start + (end - start) * shares
        values = self.support[_searched(edges, shares).clip(first, last)]
        if self.closed or not len(knots):
            return values
        if self.segments[0] == 1 and first == 0:
            width = self.support[self.segments == 1].max() - self.support[0]
            reach = (knots[0] - z).clip(0) * width / (knots[1] - knots[0])
            values = values - _ease(reach, self.support[0] - self.low)
        if self.segments[-1] == len(knots) - 1 and last == len(edges):
            width = self.support[-1] - self.support[self.segments == len(knots) - 1].min()
            reach = (z - knots[-1]).clip(0) * width / (knots[-1] - knots[-2])
            values = values + _ease(reach, self.high - self.support[-1])
        return values.round() if self.whole else values

    def describe(self) -> str:
        how = "estimated" if self.estimated else "fixed"
        if self.closed:
            return f"ordered probit, {how} cut points"
        if not len(self.knots):
            return "empirical transform"
        count = int(self._is_category().sum())
        heaped = f", {count} of its values as categories" if count else ""
        return f"empirical transform, {how} margin{heaped}"

    def breaks(self, part: int, knots: np.ndarray | None) -> np.ndarray:
        if not self.closed or not len(self.knots):
            return super().breaks(part, knots)
        return self.knots if knots is None else knots


def _searched(rising: np.ndarray, values: np.ndarray) -> np.ndarray:
    """In an array that outgrows the cache, it pays to search for the values in their order."""
    if len(rising) < _LONG:
        return np.searchsorted(rising, values)
    order, places = np.argsort(values), np.empty(len(values), np.intp)
    places[order] = np.searchsorted(rising, values[order])
    return places


def _ease(reach: np.ndarray, room: float) -> np.ndarray:
    """Go on past the observed range in a line that bends to stay short of the bound."""
    if not np.isfinite(room):
        return reach
    return room * reach / (room + reach) if room > 0 else 0 * reach


def segment_ends(counts: np.ndarray, heaped: np.ndarray, least: int = _SEGMENT_COUNT) -> np.ndarray:
    """The places in the support after which a segment ends, the last one left out."""
    total = np.cumsum(counts)
    edges = special.ndtri(np.r_[0.5, total[:-1]] / total[-1])
    stops = np.unique(np.r_[np.flatnonzero(heaped), np.flatnonzero(heaped) + 1, len(counts)])
    ends, start = [], 0
    for stop in stops[stops > 0]:
        while True:
            before = total[start - 1] if start else 0
            wide = np.searchsorted(edges, edges[start] + _SEGMENT_WIDTH)
            end = max(int(wide), int(np.searchsorted(total, before + least)) + 1)
            if end >= stop or total[stop - 1] - total[end - 1] < least:
                break
            ends.append(start := end)
        ends.append(start := int(stop))
    return np.array(ends[:-1], dtype=np.intp) - 1


def empirical(variable: Variable, setting: Setting, closed: bool = False) -> Empirical:
    values = variable.observed
    support, counts = np.unique(values[~np.isnan(values)], return_counts=True)
    if np.array_equal(support, variable.support):  # each can be as long as the column
        support = variable.support
    return counted(variable, support, counts.astype(np.int32), closed, setting.as_printed)


def counted(
    variable: Variable,
    support: np.ndarray,
    counts: np.ndarray,
    closed: bool,
    as_printed: bool = False,
) -> Empirical:
    segments, knots = np.zeros(0, np.intp), np.zeros(0)
    if closed or not as_printed:
        every = closed and (as_printed or len(support) <= MOST_CUT_POINTS)
        heaped = np.ones(len(support), bool) if every else heaps(counts)
        if variable.kind == "count":
            heaped |= (counts >= HANDFUL) & (np.arange(len(support)) < 10)
        ends = segment_ends(counts, heaped)
        segments = np.searchsorted(ends, np.arange(len(support))).astype(np.int32)
        knots = special.ndtri(np.cumsum(counts)[ends] / counts.sum())
        # A segment of many values needs a knot on each side.
        outermost = -special.ndtri(0.25 / counts.sum())
        sizes = np.bincount(segments)
        if sizes[-1] > 1:
            knots = np.r_[knots, outermost]
        if sizes[0] > 1:
            knots, segments = np.r_[-outermost, knots], segments + 1
    estimated = not as_printed
    limits = variable.whole, variable.low, variable.high
    return Empirical(support, counts, segments, knots, estimated, closed, *limits)


def ordinal(variable: Variable, setting: Setting) -> Encoding:
    encoding = empirical(variable, setting, closed=True)
    return nested(variable, setting) if len(encoding.support) == 2 else encoding
