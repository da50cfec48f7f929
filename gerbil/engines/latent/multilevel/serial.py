"""Serial correlation among a cluster's rows, as in Diggle (1988).

Beside its random effect and its residual, each latent column has a Gaussian process in time. Its
correlation is exp(-|t - u| / range), and both its range and its variance may change with time.
"""

from collections.abc import Sequence

import numpy as np

from gerbil._ext.gibbs import Step
from gerbil._ext.inputs import Prior, Series
from gerbil._ext.serial import PRIOR_SDS, Serial
from gerbil.engines.latent.data.prior import LOADING_SCALE
from gerbil.engines.latent.data.table import LatentTable
from gerbil.engines.latent.interface import Kernel, ParameterDraw, Stage
from gerbil.plan import Plan, Table

_OF_SERIES = ("covariance with the row before", "trend in time", "trend of the variance")
_FARTHEST = 3.0  # standard deviations of time, past which a variance is not extrapolated


class SerialCorrelation(Stage):
    """Its state is [latent column, parameter]: see _ext/serial.pyx."""

    name = "serial"
    scans = 50

    def __init__(
        self, plan: Plan, fitted: Plan, table: LatentTable, fixed: np.ndarray | None
    ) -> None:
        """Time has the scales of the `fitted` rows. `fixed` are an earlier draw's parameters."""
        self._columns, self._fixed = table.level.columns_of(table.level.serial), fixed
        self.statistics = [(index, _OF_SERIES) for index in table.level.owners.tolist()]
        _, old_times, old_gaps = _in_order(fitted)
        order, times, gaps = _in_order(plan)
        steps = old_gaps[np.isfinite(old_gaps) & (old_gaps > 0)]
        # The prior's range lies midway, in logs, between one gap and a cluster's span.
        unit = (
            np.median(steps) * np.sqrt(len(steps) / len(fitted.clusters[0]) + 1)
            if len(steps)
            else 1
        )
        standard = ((times - old_times.mean()) / (old_times.std() or 1)).clip(-_FARTHEST, _FARTHEST)
        spans, span_of = np.unique(np.c_[gaps / unit, standard], axis=0, return_inverse=True)
        times, time_of = np.unique(standard, return_inverse=True)
        rows = int(self._columns[0]), table.blocks.layout.slots[order]
        gaps, ends = np.ascontiguousarray(spans.T)
        self._series = Series(
            *rows, span_of.ravel(), gaps, ends, time_of, times, table.blocks.probit
        )

    def adjust_priors(self, priors: list[Prior]) -> None:
        priors[0].cauchy[np.arange(len(self._columns)), self._columns] = LOADING_SCALE

    def first_state(self, kernels: Sequence[Kernel]) -> np.ndarray:
        return (
            np.zeros((len(self._columns), len(PRIOR_SDS)))
            if self._fixed is None
            else self._fixed.copy()
        )

    def disperse(self, state: np.ndarray, rng: np.random.Generator) -> None:
        """By a third of the prior's spread."""
        state += rng.standard_normal(state.shape) * PRIOR_SDS / 3

    def step(self, kernels: Sequence[Kernel], state: np.ndarray) -> Step:
        return Serial(kernels[0].rows, self._series, state, kernels[0].table.equations.prior)

    def draw(self, kernels: Sequence[Kernel], state: np.ndarray) -> np.ndarray:
        return state.copy()

    def decoded(
        self, drawn: np.ndarray, values: Table, parameters: ParameterDraw, rng: np.random.Generator
    ) -> Table:
        parameters.stages[self.name] = drawn
        return values


def _in_order(plan: Plan) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The rows by cluster and time, their times, and each one's gap since the row before."""
    assert plan.time is not None
    codes, times = plan.clusters[0].codes, np.nan_to_num(plan.time.values, nan=plan.time.support[0])
    order = np.lexsort([times, codes])
    gaps = np.where(np.diff(codes[order]) == 0, np.diff(times[order]), np.inf)
    return order, times[order], np.r_[np.inf, gaps]
