"""The chains' monitored statistics, and what they say of each variable."""

from collections.abc import Hashable

import numpy as np
import pandas as pd

from gerbil.engines.latent.interface import MOMENTS
from gerbil.engines.latent.posterior import Posterior
from gerbil.engines.latent.running.convergence import Diagnosis, diagnose
from gerbil.plan import Table

ALL_COLUMNS = "(all columns)"


class Traces:
    """After each column's three statistics come their averages, which show a shared drift."""

    def __init__(self, posterior: Posterior, chains: int, good_rhat: float) -> None:
        rows = [*posterior.statistics, (-1, MOMENTS)]
        self.owners = np.repeat([index for index, _ in rows], 3)
        self._measures = [name for _, names in rows for name in names]
        self._names = [*(v.name for v in posterior.plan.variables), ALL_COLUMNS]
        self._values = np.zeros((chains, 0, len(rows) - 1, 3), np.float32)
        self._good_rhat = good_rhat
        self.ignored: set[int] = set()  # variables whose draws are not used

    def __len__(self) -> int:
        return self._values.shape[1]

    def add(self, statistics: np.ndarray) -> None:
        self._values = np.concatenate([self._values, statistics], axis=1)

    def diagnose(self, window: int) -> Diagnosis:
        """Of the last iterations. A statistic that never changes is not judged."""
        standard = traces = self._values[:, len(self) - window :]
        if self.ignored:
            standard = traces = traces * ~np.isin(self.owners[:-3], [*self.ignored]).reshape(-1, 3)
        if window:
            centre = traces.mean(axis=(0, 1), dtype=float)
            standard = (traces - centre) / np.maximum(traces.std(axis=(0, 1), dtype=float), 1e-12)
            standard[..., 2] *= np.sign(centre[:, 2])
        both = np.concatenate([traces, standard.mean(axis=2, keepdims=True)], axis=2)
        diagnosis = diagnose(both.reshape(len(both), window, len(self.owners)), self._good_rhat)
        diagnosis.ess_allowance[-3:] = 1
        return diagnosis

    def slowest(self, shortfall: np.ndarray) -> list[Hashable]:
        order = np.argsort(-shortfall)[: np.count_nonzero(shortfall > 1)]
        return list(dict.fromkeys(self._names[index] for index in self.owners[order]))

    def summary(self, diagnosis: Diagnosis, failing: np.ndarray) -> tuple[pd.DataFrame, Table]:
        """A row for each variable; and its slowest statistic, as [chain, iteration]."""
        rows: dict[Hashable, tuple[float, float, str, bool]] = {}
        traces = {}
        for index in [*np.unique(self.owners[:-3]).tolist(), -1]:
            judged = np.flatnonzero((self.owners == index) & ~np.isnan(diagnosis.rhat))
            if index < 0 and diagnosis.too_short:
                rows[ALL_COLUMNS] = np.nan, np.nan, "", False
            elif len(judged):
                slowest, rhat = judged[diagnosis.ess[judged].argmin()], diagnosis.rhat[judged].max()
                if index >= 0:
                    traces[index] = self._values[:, :, slowest // 3, slowest % 3].copy()
                measure, converged = self._measures[slowest], not failing[judged].any()
                rows[self._names[index]] = rhat, diagnosis.ess[slowest], measure, converged
        names = pd.Index(list(rows), name="column", tupleize_cols=False)
        table = pd.DataFrame(list(rows.values()), names, ["rhat", "ess", "slowest", "converged"])
        return table.astype({"rhat": float, "ess": float, "converged": bool}), traces
