"""Where pooled estimates came from."""

from collections.abc import Callable, Hashable, Iterable, Mapping
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from gerbil.inference.pooling.intervals import ComparisonFamily, Scale
from gerbil.inference.regression.fitting import Regression
from gerbil.inference.tables.terms import ValueLabels


@dataclass
class Origin:
    title: str = "Pooled Estimates"
    facts: list[tuple[str, str]] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    regression: Regression | None = None
    frames: Callable[[], Iterable[pd.DataFrame]] | None = None
    observed: Callable[[], pd.DataFrame] | None = None  # the same columns, before imputing
    shares: np.ndarray | None = None  # which estimates are proportions
    slopes: np.ndarray | None = None  # which the overall test sets to zero
    scales: list[Scale] | None = None  # on which each was pooled
    family: ComparisonFamily | None = None  # of comparisons, for which tests and intervals allow
    inputs: Mapping[Hashable, list[Hashable]] = field(default_factory=dict)  # of computed columns
    value_labels: ValueLabels = field(default_factory=dict)
    draws: np.ndarray | None = None  # [draw, estimate], which give Monte Carlo intervals
