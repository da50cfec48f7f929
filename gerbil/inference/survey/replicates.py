"""Design-based variances, from replicate weights."""

import numpy as np
import pandas as pd

from gerbil.errors import GerbilError, listed, warn
from gerbil.inference.survey.design import (
    JACKKNIVES,
    SurveyDesign,
    check_recorded,
    sampled_shares,
    weights_of,
)

_UNCHANGED = 1e-4  # how far from 1 a stored weight's rounding may leave a factor


class ReplicatedSample:
    """A design's replicates, applied to the rows of one table."""

    def __init__(self, design: SurveyDesign, frame: pd.DataFrame) -> None:
        check_recorded(frame[design.columns])
        self.names, self._mse = design.replicates, design.mse
        self.weights = weights_of(design, frame)
        columns = [pd.to_numeric(frame[name], errors="coerce") for name in self.names]
        self.replicates = np.array([column.to_numpy(float) for column in columns]).T
        if (bad := ~np.isfinite(self.replicates).all(axis=0)).any():
            raise GerbilError(
                f"The replicate weights in {self.names[bad.argmax()]!r} must be finite numbers."
            )
        weighted = self.weights > 0
        factors = self.replicates[weighted] / self.weights[weighted, None]
        self._check_whole(design)
        self.scales = _scales(design, factors, frame[weighted])
        if design.scale is None:
            _check_kind(design, factors)
        self._ranks: dict[bytes, int] = {}

    def _check_whole(self, design: SurveyDesign) -> None:
        """Whole replicates average out to the weights, as far as their own scatter allows."""
        gap = np.mean((self.replicates.mean(axis=1) - self.weights) ** 2)
        noise = self.replicates.var(axis=1, ddof=1).mean() / len(self.names)
        if gap > 4 * noise + (0.1 * self.weights.mean()) ** 2:
            raise GerbilError(
                f"The replicates do not average out to the weights ({design.weights!r}). Name the "
                "weights that they belong to; if they are factors, multiply each by those weights."
            )

    def covariance(self, replicated: np.ndarray, estimates: np.ndarray) -> np.ndarray:
        """From the estimates under each replicate, as [replicate, estimate]."""
        deviations = self._deviations(replicated, estimates)
        return deviations.T @ deviations

    def variances(self, replicated: np.ndarray, estimates: np.ndarray) -> np.ndarray:
        return (self._deviations(replicated, estimates) ** 2).sum(axis=0)

    def _deviations(self, replicated: np.ndarray, estimates: np.ndarray) -> np.ndarray:
        if (lost := ~np.isfinite(replicated).all(axis=1)).any():
            raise self.too_thin(int(lost.argmax()))
        centre = estimates if self._mse else replicated.mean(axis=0)
        return (replicated - centre) * np.sqrt(self.scales)[:, None]

    def too_thin(self, replicate: int) -> GerbilError:
        return GerbilError(
            f"The replicate {self.names[replicate]!r} leaves too few rows of some group or level "
            "for this estimate. Merge rare levels, or widen the subset."
        )

    def df(self, rows: np.ndarray) -> int:
        """The rank of these rows' replicates, less one, as in R's survey."""
        marked = np.zeros(len(self.weights), bool)
        marked[rows] = True
        if (key := np.packbits(marked).tobytes()) not in self._ranks:
            weights = self.replicates[marked]
            sizes = np.linalg.eigvalsh(weights.T @ weights)
            self._ranks[key] = int((sizes > 1e-10 * sizes[-1] / len(sizes)).sum())
        return max(self._ranks[key] - 1, 1)


def _scales(design: SurveyDesign, factors: np.ndarray, frame: pd.DataFrame) -> np.ndarray:
    count = len(design.replicates)
    if design.scale is not None:
        return np.full(count, design.scale, float)
    if design.replication in JACKKNIVES:
        return _jackknife_scales(design, factors, frame)
    by_method = {"bootstrap": count / (count - 1), "sdr": 4.0, "brr": 1.0}
    scale = by_method.get(str(design.replication)) or (1 - (design.rho or 0)) ** -2
    return np.full(count, scale) / count


def _jackknife_scales(design: SurveyDesign, factors: np.ndarray, frame: pd.DataFrame) -> np.ndarray:
    """Each replicate drops one of its stratum's k units, and counts for (k - 1) / k."""
    dropped = factors == 0
    if design.replication == "jk1" and design.fpc is None:
        return np.full(dropped.shape[1], 1 - 1 / dropped.shape[1])
    if not (drops := dropped.any(axis=0)).all():
        raise GerbilError(
            f"The replicate {design.replicates[drops.argmin()]!r} drops no row, so its stratum is "
            "unknown. Give scale=, from the survey's guide."
        )
    of_rows, read = np.zeros(len(frame), np.intp), None
    if design.strata is not None:
        of_rows = pd.factorize(frame[design.strata])[0]
    elif design.replication == "jkn":
        of_rows, read = _read_strata(factors)
    strata = of_rows[dropped.argmax(axis=0)]
    counts = np.bincount(strata, minlength=of_rows.max() + 1)
    sizes = counts if read is None else read
    if (sizes[strata] < 2).any() or (dropped & (of_rows[:, None] != strata)).any():
        raise _unreadable()
    shares = sampled_shares(design, frame, of_rows, sizes)
    return (1 - shares[strata]) * (sizes[strata] - 1) / counts[strata]


def _read_strata(factors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each row's stratum, and each one's k, where a replicate raises it by k / (k - 1) alone."""
    changed, tops = np.abs(factors - 1) > _UNCHANGED, factors.max(axis=0)
    even = (~changed | (factors == 0) | (np.abs(factors - tops) < 2 * _UNCHANGED)).all()
    if not even or tops.min() < 1 + _UNCHANGED:
        raise _unreadable()
    firsts = np.where(changed.any(axis=1), changed.argmax(axis=1), -1)
    labels, strata = np.unique(firsts, return_inverse=True)
    return strata, np.where(labels < 0, 1, np.rint(tops / (tops - 1))[labels])


def _unreadable() -> GerbilError:
    return GerbilError(
        "These jackknife replicates do not show how many units each stratum has, as happens once "
        "they are calibrated. Give strata=, or scale= with (k - 1) / k for each replicate of a "
        "stratum of k units. A paired jackknife, with one replicate a stratum, has scale=1."
    )


def _check_kind(design: SurveyDesign, factors: np.ndarray) -> None:
    """The wrong replication multiplies every variance, and nothing else would show it."""
    moves, kind = np.abs(factors - 1), design.replication
    if kind in JACKKNIVES:
        fits = np.median(moves) < 0.5 and (factors == 0).any()
        # One stratum's jackknife drops each row once, and raises all the others.
        fits &= kind == "jkn" or (moves < _UNCHANGED).mean() < 0.4 or len(moves.T) > 1 / _UNCHANGED
    else:
        expected = {"sdr": 0.5, "fay": 1 - (design.rho or 0)}.get(str(kind), 1)
        slack = 1.25 if kind in ("brr", "fay") else 1.5  # those two move every weight alike
        fits = 1 / slack < np.sqrt(np.mean(moves.clip(max=3) ** 2)) / expected < slack
    if not fits:
        rho = f" with rho={design.rho}" * (kind == "fay")
        warn(
            f"The replicates {listed(design.replicates, 2)} do not move the weights as {kind!r}"
            f"{rho} would, so every standard error may be wrong. Check the survey's guide, and "
            "give its multiplier as scale=."
        )
