"""Conditional logit, for matched sets."""

import numpy as np
import pandas as pd
from statsmodels.discrete.conditional_models import ConditionalLogit
from statsmodels.genmod import families

from gerbil.compute.newton import Point, central_differences, maximise
from gerbil.errors import GerbilError, check_count, listed
from gerbil.inference.estimates.estimate import Estimate, criteria
from gerbil.inference.models.base import Adapter, Data, Facts
from gerbil.inference.models.families import check_range
from gerbil.inference.models.library import check_converged


class Conditional(Adapter):
    title, library, intercept = "Conditional logit", ConditionalLogit, False
    required = extra = ("groups",)

    def check(self, data: Data) -> None:
        super().check(data)
        check_range(families.Binomial(), data, self.names.outcome)
        if unused := sorted({*self.building, *self.fitting} - {"groups", "maxiter"}):
            raise GerbilError(f"{self.title} would ignore {listed(unused)}. Remove it.")

    def fit(self, data: Data) -> Estimate:
        check_count(most := self.fitting.get("maxiter", 50), "maxiter")
        groups = data.rows["groups"]
        differs = pd.Series(data.outcome).groupby(groups).transform("nunique").to_numpy() > 1
        if not differs.any():
            raise GerbilError(f"No group has both values of {self.names.outcome!r}. Check groups=.")
        data, groups = data.taken(differs), groups[differs]
        terms = data.terms - pd.DataFrame(data.terms).groupby(groups).transform("mean").to_numpy()
        units = terms.std(axis=0)
        if (fixed := units <= 1e-10 * np.abs(data.terms).max(axis=0)).any():
            raise GerbilError(
                f"The term {listed(np.array(self.names.terms)[fixed])} does not vary within any "
                "group that has both outcomes, so it has no coefficient. Drop it."
            )
        model, steps = (
            ConditionalLogit(data.outcome, terms / units, groups=groups),
            1e-4 + 0 * units,
        )

        def at(params: np.ndarray) -> Point:
            information = -central_differences(model.score, params, steps)
            return Point(
                model.loglike(params), model.score(params), (information + information.T) / 2
            )

        params, point, converged = maximise(at, np.zeros(len(units)), most)
        check_converged(converged)
        cov = np.linalg.inv(point.information) / np.outer(units, units)
        aic, bic = criteria(point.log_likelihood, len(units), len(groups))
        df = max(len(groups) - len(np.unique(groups)) - len(units), 1)
        return Estimate(self._index(), params / units, cov, df, aic=aic, bic=bic)

    def facts(self) -> Facts:
        return [("Covariance Type", "nonrobust"), ("Complete-data df", "within groups")]

    def link(self) -> None:
        raise GerbilError(
            "A conditional logit has no expected outcome. Compare odds with t_test()."
        )
