"""An outcome that has its own likelihood: logistic, negative binomial or proportional hazards."""

import numpy as np

from gerbil._ext.inputs import OutcomePrior, OutcomeState
from gerbil._ext.outcome import Counts, Hazards, Logistic, Outcome
from gerbil._ext.rows import Rows
from gerbil.engines.latent.analysis.curvature import fit_curvature
from gerbil.engines.latent.analysis.risk import Risk
from gerbil.engines.latent.analysis.terms import outcome_prior, possible_slopes
from gerbil.engines.latent.data.selection import MOST_PREDICTORS, selected_for_outcome
from gerbil.engines.latent.data.table import LatentTable
from gerbil.engines.latent.model.description import Model
from gerbil.plan.analysis.design import Response
from gerbil.plan.analysis.outcomes import COUNTS, LOGISTIC

_FIRST_DISPERSION = 0.3  # of counts: between Poisson's 0 and the geometric's 1


class Likelihood:
    def __init__(
        self,
        model: Model,
        response: Response,
        table: LatentTable,
        y: np.ndarray,
        risk: Risk | None,
        prior: OutcomePrior | None,
        fixed: list[np.ndarray] | None,
    ) -> None:
        """`y` is by slot. With no `prior` it chooses one. `fixed` are a theta and a baseline."""
        self._family, known = response.family, y[~np.isnan(y)]
        self._risk = risk and risk.by_slot(table.blocks.layout.slots, len(y))
        intervals = len(risk.deaths) if risk else 0
        theta, baseline = fixed or (self._first_theta(known, table), np.zeros(intervals))
        self.prior = prior or _default_prior(model, response, table, len(theta), len(known))
        self._free = self.prior.ridge + self.prior.cauchy > 0
        self.first_state = OutcomeState(y.copy(), theta, np.eye(len(theta))[self._free], baseline)

    def _first_theta(self, y: np.ndarray, table: LatentTable) -> np.ndarray:
        """With no slopes."""
        intercept, extra = 0.0, np.zeros(0)
        if self._family == LOGISTIC:
            shares = np.cumsum(np.bincount(y.round().astype(int)) + 0.5)
            cuts = np.log(shares[:-1] / (shares[-1] - shares[:-1]))
            intercept, extra = -cuts[0], np.log(np.diff(cuts))
        elif self._family == COUNTS:
            intercept, extra = np.log(y.mean()), np.array([_FIRST_DISPERSION])
        return np.r_[intercept, np.zeros(table.structure.p - 1), extra]

    def compiled(self, rows: Rows, state: OutcomeState) -> Outcome:
        if self._risk is not None:
            return Hazards(rows, state, self.prior, self._risk.spans, self._risk.deaths)
        return (Logistic if self._family == LOGISTIC else Counts)(rows, state, self.prior)

    def adapt(self, rows: Rows, state: OutcomeState, steps: int) -> None:
        fit_curvature(self.compiled(rows, state), state, self.prior, self._free, steps)


def _default_prior(
    model: Model, response: Response, table: LatentTable, size: int, rows: int
) -> OutcomePrior:
    assert model.analysis is not None
    structure, design = table.structure, model.analysis.design
    slopes, widest = possible_slopes(table.level, model.analysis, response), np.inf
    if model.sparse and table.fixed is None:
        slopes = selected_for_outcome(table.level, table.blocks, design, response, slopes)
        widest = MOST_PREDICTORS
    return outcome_prior(structure, design, response, slopes, size - structure.p, rows, widest)
