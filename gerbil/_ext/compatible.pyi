from collections.abc import Sequence

import numpy as np

from gerbil._ext.gibbs import Step
from gerbil._ext.inputs import Acceptances, Decoding, DependentTerms
from gerbil._ext.outcome import Outcome
from gerbil._ext.rows import Rows

class Cells: ...

class OutcomeCells(Cells):
    def __init__(
        self,
        rows: Rows,
        outcomes: Sequence[Outcome],
        dependents: DependentTerms,
        values: np.ndarray,
        accepted: Acceptances,
        own: int,
        levels: np.ndarray,
        ends: tuple[float, float, float],
    ) -> None: ...

class LatentCells(Cells):
    def __init__(
        self,
        rows: Rows,
        outcomes: Sequence[Outcome],
        dependents: DependentTerms,
        values: np.ndarray,
        accepted: Acceptances,
        units: Rows,
        decoding: Decoding,
        codes: np.ndarray,
        knots: np.ndarray,
    ) -> None: ...

class Compatible(Step):
    def __init__(
        self,
        rows: Rows,
        outcomes: Sequence[Outcome],
        cells: Sequence[Cells],
        terms: int,
        fixed: bool,
    ) -> None: ...
