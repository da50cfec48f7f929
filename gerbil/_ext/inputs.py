"""The arrays that the kernels are given, in named bundles."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np


@dataclass
class BlockLayout:
    """How rows lie in blocks, and which of their cells are drawn."""

    codes: np.ndarray
    offsets: np.ndarray
    sizes: np.ndarray
    tails: np.ndarray
    drawn: np.ndarray
    fitted_blocks: int

    def of_blocks(self, first: int, last: int) -> "BlockLayout":
        blocks, fitted = slice(first, last), max(min(self.fitted_blocks, last) - first, 0)
        parts = self.sizes[blocks], self.tails[blocks], self.drawn[blocks]
        return BlockLayout(self.codes[blocks], self.offsets, *parts, fitted)


class Roles(Protocol):
    """Each equation's pivot or NaN, and whether its likelihood is its own column's `alone`."""

    pivots: np.ndarray

    @property
    def alone(self) -> np.ndarray: ...


@dataclass
class Prior:
    """Coefficient over residual sd has a density of Normal(0, 1 / ridge) times Cauchy(0, cauchy).

    A zero leaves a factor out. A residual variance is scaled inverse chi-square, with `df` and a
    sum of `squares`, below `max_variance`. Those two may be given for each equation.
    """

    ridge: np.ndarray
    cauchy: np.ndarray
    df: float | np.ndarray = 0.0
    squares: float | np.ndarray = 1e-7
    max_variance: float = 25.0


@dataclass
class KnotMoves:
    """The directions in which one column's knots move."""

    column: int
    knots: np.ndarray
    directions: np.ndarray
    curvatures: np.ndarray


@dataclass
class Monitored:
    """The cells whose statistics are traced, by column, and the column each is paired with.

    A nested probit picks its level only where the `earlier` ones just before it pick none. A
    nearly binary column is traced as a probit is, by the side of its anchor; others have NaN.
    """

    cells: np.ndarray
    starts: np.ndarray
    partners: np.ndarray
    earlier: np.ndarray | None = None
    anchors: np.ndarray | float = np.nan


@dataclass
class Nesting:
    """Row `i` of block `b` is in cluster `clusters[b, i]`, whose effects start at column `first`.

    Shift `s` moves latent column `shifts[s, 0]` in cluster `shifts[s, 1]`. Its cells are
    `cells[starts[s]:starts[s + 1]]`, each a place in the flat z and a row of the bounds.

    Column j's monitored cells are `pairs[pair_starts[j]:pair_starts[j + 1], 0]`. Beside each is
    another cell of its cluster, and of its outer cluster if it has one.
    """

    first: int
    clusters: np.ndarray
    shifts: np.ndarray
    starts: np.ndarray
    cells: np.ndarray
    pairs: np.ndarray
    pair_starts: np.ndarray
    probit: np.ndarray


@dataclass
class Series:
    """The rows in `slots`, by cluster and then by time. Their processes are columns from `first`.

    Row i comes `gaps[gap_of[i]]` after the row before, which is infinite for a cluster's first, and
    at the standardised time `times[time_of[i]]`. Each gap ends at one of the `gap_times`.
    """

    first: int
    slots: np.ndarray
    gap_of: np.ndarray
    gaps: np.ndarray
    gap_times: np.ndarray
    time_of: np.ndarray
    times: np.ndarray
    probit: np.ndarray


@dataclass
class Descendants:
    """The equations that a move of column j reaches are `rows[starts[j]:starts[j + 1]]`, in order.

    A row has the equation, its slot among the non-centred ones or 0, its link to j or -1, and
    whether it is tight. Its `links` to those, from `link_starts`, each have a slot and a link.
    """

    starts: np.ndarray
    rows: np.ndarray
    link_starts: np.ndarray
    links: np.ndarray


@dataclass
class Instructions:
    """Step i is (operation, a, b), and puts its result in register i.

    Table b of a look-up has the `points` and `heights` from `table_starts[b]`.
    """

    steps: np.ndarray
    constants: np.ndarray  # by step
    table_starts: np.ndarray
    points: np.ndarray
    heights: np.ndarray
    outputs: np.ndarray  # registers


@dataclass
class DependentTerms:
    """What the missing cells of input `source` change.

    Cell c is in `slots[starts[c]:starts[c + 1]]`. The program gives the terms in `columns`, and
    then their outcome. Cells `batches[k]` to `batches[k + 1]` are drawn together. Column `top` is
    monitored, beside column `partner`.
    """

    source: int
    program: Instructions
    columns: np.ndarray
    starts: np.ndarray
    slots: np.ndarray
    batches: np.ndarray
    top: int
    partner: int


@dataclass
class Acceptances:
    """Of each cell: its accepted moves, and whether its terms are undefined, as they may start."""

    moves: np.ndarray
    undefined: np.ndarray


@dataclass
class Decoding:
    """How cells in `slots` of a level are read from its latent columns, from `column` on.

    The first positive one picks among `levels`, where NaN is an amount in the last. That is a
    `power` (exponent, centre, scale, whole), or `amounts` between `breaks` under these `knots`.
    """

    column: int
    slots: np.ndarray
    bounds: np.ndarray  # [latent column, cell, end]
    levels: np.ndarray
    power: tuple[float, float, float, bool]
    knots: np.ndarray
    breaks: np.ndarray
    amounts: np.ndarray


@dataclass
class OutcomeState:
    y: np.ndarray
    theta: np.ndarray
    root: np.ndarray  # [direction, parameter]
    baseline: np.ndarray  # a Cox model's cumulative hazard


@dataclass
class OutcomePrior:
    ridge: np.ndarray
    cauchy: np.ndarray
