"""Generalised estimating equations."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from statsmodels.genmod import cov_struct, families
from statsmodels.genmod.generalized_estimating_equations import GEE

from gerbil.errors import GerbilError, check_choice
from gerbil.inference.estimates.estimate import Estimate
from gerbil.inference.models.base import Data, Facts
from gerbil.inference.models.covariance import count_clusters
from gerbil.inference.models.families import check_range, checked_family, family_label
from gerbil.inference.models.library import LibraryModel
from gerbil.inference.models.scaling import Scaling, unit_of

_TIMED = (cov_struct.Unstructured, cov_struct.Autoregressive, cov_struct.Stationary)


class Gee(LibraryModel):
    title, library, required = "GEE", GEE, ("groups",)

    def __init__(self, options: Mapping[str, Any]) -> None:
        super().__init__(options)
        self._family = checked_family(self.building.get("family"))
        self._working = self.building.get("cov_struct") or cov_struct.Independence()
        if not isinstance(self._working, cov_struct.CovStruct):
            raise GerbilError(
                "cov_struct must be one such as statsmodels.api.cov_struct.Exchangeable(), not "
                f"{self._working!r}."
            )
        self._errors = self.fitting.get("cov_type", "robust")
        check_choice(self._errors, ("robust", "naive", "bias_reduced"), "cov_type for GEE")
        for needs, option in [(cov_struct.Unstructured, "time"), (cov_struct.Nested, "dep_data")]:
            if isinstance(self._working, needs) and option not in self.building:
                raise GerbilError(f"{needs.__name__} needs {option}=, the name of a column.")
        flat = cov_struct.Independence, cov_struct.Exchangeable, *_TIMED
        if "dep_data" in self.building and type(self._working) in flat:
            raise GerbilError("This cov_struct would ignore dep_data. Use Nested(), or remove it.")

    def check(self, data: Data) -> None:
        super().check(data)
        check_range(self._family, data, self.names.outcome)
        if "time" in data.rows and isinstance(self._working, _TIMED):
            visits = np.column_stack([data.rows["groups"], data.rows["time"]])
            if len(np.unique(visits, axis=0)) < len(visits):
                raise GerbilError(
                    f"Two rows of one group have the same time, which {self._structure} cannot "
                    "take. Drop the repeats, or use Exchangeable()."
                )

    def fit(self, data: Data) -> Estimate:
        if "time" in data.rows:  # on a grid, statsmodels goes by the order of the rows
            data = data.taken(np.lexsort([data.rows["time"], data.rows["groups"]]))
        if isinstance(self._working, cov_struct.Unstructured):
            waves = np.unique(data.rows["time"], return_inverse=True)[1]
            data = replace(data, rows=data.rows | {"time": waves})
        linear = type(self._family.link) is families.links.Identity
        in_outcome_units = {"scale", "start_params", "constraint"} & {*self.building, *self.fitting}
        if not (linear and isinstance(self._family, families.Gaussian)) or in_outcome_units:
            return super().fit(data)
        unit = unit_of(data.outcome)  # the test of convergence is absolute
        rows = {k: values / unit if k == "offset" else values for k, values in data.rows.items()}
        return super().fit(Data(data.outcome / unit, data.terms, rows)).times(unit)

    def scaled(self, data: Data) -> Scaling:
        if "constraint" in self.building:  # it is stated in the given terms
            return Scaling.unchanged(data.terms)
        return super().scaled(data)

    def read(self, result: Any, data: Data) -> Estimate:
        return replace(super().read(result, data), df=count_clusters(data.rows["groups"]) - 1)

    @property
    def _structure(self) -> str:
        return type(self._working).__name__

    @property
    def label(self) -> str:
        return family_label(self.title, self.building.get("family"))

    def facts(self) -> Facts:
        return [
            ("Covariance Type", self._errors),
            ("Complete-data df", "clusters - 1"),
            ("Dependence", self._structure),
        ]

    def link(self) -> Any:
        return self._family.link
