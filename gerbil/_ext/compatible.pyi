from collections.abc import Sequence

import numpy as np

from gerbil._ext.gibbs import Stage
from gerbil._ext.inputs import Decoding, Reach, Tally
from gerbil._ext.outcome import Outcome
from gerbil._ext.rows import Rows

class Cells: ...

class OutcomeCells(Cells):
    def __init__(
        self,
        rows: Rows,
        outcome: Outcome,
        reach: Reach,
        values: np.ndarray,
        tally: Tally,
        levels: np.ndarray,
        ends: tuple[float, float, float],
    ) -> None: ...

class LatentCells(Cells):
    def __init__(
        self,
        rows: Rows,
        outcome: Outcome | None,
        reach: Reach,
        values: np.ndarray,
        tally: Tally,
        tier: Rows,
        decoding: Decoding,
        codes: np.ndarray,
        knots: np.ndarray,
    ) -> None: ...

class Compatible(Stage):
    def __init__(
        self,
        rows: Rows,
        outcome: Outcome | None,
        cells: Sequence[Cells],
        terms: int,
        fixed: bool,
    ) -> None: ...
