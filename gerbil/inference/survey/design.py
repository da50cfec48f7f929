"""How a survey's rows were sampled."""

import dataclasses
import numbers
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from gerbil.errors import GerbilError, check_choice, listed

JACKKNIVES = ("jk1", "jkn")
_REPLICATIONS = ("brr", "fay", *JACKKNIVES, "bootstrap", "sdr")
_LONELY = ("fail", "certainty", "adjust", "average")


@dataclass(frozen=True, kw_only=True, repr=False)
class SurveyDesign:
    """How the rows were sampled: by strata and clusters, or as replicate weights tell it.

    Parameters
    ----------
    weights : column name, optional
        Sampling weights.
    strata : column name, optional
    clusters : column name, optional
        The primary sampling units. Their labels need only be distinct within a stratum.
    fpc : column name or number, optional
        The number of sampling units in each stratum's population; or, if no value is over 1, the
        share that was sampled. Without it, units are taken to be drawn with replacement. With it
        and no `weights`, each unit's weight is one over that share.
    lonely : {"fail", "certainty", "adjust", "average"}
        A stratum of one unit is refused, adds no variance, is measured from the mean of all units,
        or adds the mean of the other strata's variances.
    replicates : list of column names, optional
        Replicate weights. Each is a whole weight, not a factor to multiply `weights` by.
    replication : {"brr", "fay", "jk1", "jkn", "bootstrap", "sdr"}
        How they were made. The survey's own guide says.
    rho : float, optional
        Fay's coefficient, which "fay" needs. It is often 0.5.
    scale : float or list of them, optional
        What multiplies each replicate's squared deviation, in place of the replication's own.
    mse : bool
        Measure the replicates from the full sample's estimate, and not from their own mean.

    Notes
    -----
    `fpc` corrects the first stage only, so leave it out where rows were sampled within clusters:
    their variance would be lost. It may be a number where that is one share, or there is one
    stratum. The jackknives take it too. `lonely` concerns only the strata that a domain reaches,
    and none whose `fpc` says that it was taken whole.

    With R replicates, the degrees of freedom are their rank less one, and each squared deviation is
    multiplied by:

    - "brr": 1 / R
    - "fay": 1 / (R (1 - rho)²)
    - "jk1": (R - 1) / R
    - "jkn": (k - 1) / k, in a stratum of k clusters. The weights show k, unless they were
      calibrated: then give `strata`.
    - "bootstrap": 1 / (R - 1)
    - "sdr", for successive differences: 4 / R

    Factors that were meant to multiply the weight are refused. There is a warning when the
    replicates do not move the weights as the named replication would.
    """

    weights: Hashable | None = None
    strata: Hashable | None = None
    clusters: Hashable | None = None
    fpc: Hashable | None = None
    lonely: str = "fail"
    replicates: Sequence[Hashable] = ()
    replication: str | None = None
    rho: float | None = None
    scale: float | Sequence[float] | None = None
    mse: bool = False

    def __post_init__(self) -> None:
        given: Any = () if self.replicates is None else self.replicates
        if not pd.api.types.is_list_like(given) or isinstance(given, pd.DataFrame):
            raise GerbilError("replicates must be a list of the replicate weights' column names.")
        object.__setattr__(self, "replicates", tuple(given))
        if pd.api.types.is_list_like(self.scale):
            object.__setattr__(self, "scale", tuple(pd.Series(self.scale).tolist()))
        check_choice(self.lonely, _LONELY, "choice for lonely strata")
        if self.replicates:
            self._check_replication()
        else:
            self._refuse(["replication", "rho", "scale", "mse"], "without replicates")

    def _check_replication(self) -> None:
        count, kind = len(self.replicates), self.replication
        if count < 2 or len({*self.replicates, self.weights}) <= count:
            raise GerbilError(
                "replicates must name two or more columns, each once, and not the weights."
            )
        check_choice(kind, _REPLICATIONS, "replication")
        idle = ["clusters", "lonely"] + ["rho"] * (kind != "fay")
        idle += ["strata"] * (kind != "jkn") + ["fpc"] * (kind not in JACKKNIVES)
        self._refuse(idle, f"with {kind!r} replicates")
        if self.scale is not None:
            self._refuse(["strata", "fpc", "rho"], "with scale")
            scales = pd.to_numeric(np.ravel(self.scale), errors="coerce")
            if len(scales) not in (1, count) or not ((scales > 0) & np.isfinite(scales)).all():
                raise GerbilError("scale must be a positive number, or one for each replicate.")
        elif kind == "fay" and not (isinstance(self.rho, int | float) and 0 <= self.rho < 1):
            raise GerbilError(
                "Fay's replicates need rho=, from 0 to under 1. The survey's guide gives it, and "
                "it is often 0.5."
            )

    def _given(self) -> dict[str, Any]:
        pairs = ((field, getattr(self, field.name)) for field in dataclasses.fields(self))
        return {field.name: value for field, value in pairs if not _is(value, field.default)}

    def _refuse(self, names: list[str], when: str) -> None:
        if idle := [name for name in names if name in self._given()]:
            raise GerbilError(f"A design {when} would ignore {listed(idle)}. Remove it.")

    @property
    def columns(self) -> list[Hashable]:
        """The columns that the design names."""
        fpc = None if isinstance(self.fpc, numbers.Real) else self.fpc
        named = (self.weights, self.strata, self.clusters, fpc, *self.replicates)
        return [name for name in named if name is not None]

    def __repr__(self) -> str:
        shown = {name: repr(value) for name, value in self._given().items()}
        if self.replicates:
            shown["replicates"] = f"[{listed(self.replicates, 3)}]"
        return f"SurveyDesign({', '.join(f'{name}={text}' for name, text in shown.items())})"


def _is(value: Any, default: Any) -> bool:
    return value is None if default is None else value == default


def covariance_type(design: SurveyDesign | None) -> str:
    if design is None or not design.replicates:
        return "nonrobust" if design is None else "design-based"
    return f"{len(design.replicates)} {design.replication} replicates"


def check_recorded(columns: pd.DataFrame) -> None:
    """For weights, strata and clusters, which say how a row was sampled and cannot be guessed."""
    for name, column in columns.items():
        if blank := int(column.isna().sum()):
            raise GerbilError(
                f"The design column {name!r} is blank in {blank:,} rows, and weights, strata and "
                "clusters cannot be imputed. Before imputing, fill those cells or drop those rows; "
                "outside a subsample, give a weight of 0."
            )


def weights_of(design: SurveyDesign, frame: pd.DataFrame) -> np.ndarray:
    if design.weights is None:
        return np.ones(len(frame))
    weights = pd.to_numeric(frame[design.weights], errors="coerce").to_numpy(float)
    if not (np.isfinite(weights) & (weights >= 0)).all():
        raise GerbilError(f"The weights in {design.weights!r} must be finite, and not negative.")
    return weights


def sampled_shares(
    design: SurveyDesign, frame: pd.DataFrame, strata: np.ndarray, sizes: np.ndarray
) -> np.ndarray:
    """Of each stratum's units, from each row's stratum and the units that each has."""
    if design.fpc is None:
        return np.zeros(len(sizes))
    is_number = isinstance(design.fpc, numbers.Real)
    given = pd.Series(design.fpc, frame.index) if is_number else frame[design.fpc]
    values, by_stratum = pd.to_numeric(given, errors="coerce").to_numpy(float), np.empty(len(sizes))
    by_stratum[strata] = values
    if not (values > 0).all() or not np.allclose(by_stratum[strata], values, 1e-6, 0):
        raise GerbilError(
            f"The fpc {design.fpc!r} must be positive, and the same throughout a stratum. Give the "
            "number of sampling units in each stratum's population."
        )
    if (by_stratum <= 1).all():
        return by_stratum
    if (by_stratum < sizes).any() or (is_number and len(sizes) > 1):
        raise GerbilError(
            f"The fpc {design.fpc!r} is not each stratum's population, which has at least the "
            "units that were sampled. Give a column of those sizes, or of the shares sampled."
        )
    return sizes / by_stratum
