"""Cox's proportional hazards model."""

from collections.abc import Callable, Mapping
from numbers import Real
from typing import Any

import numpy as np
from statsmodels.duration.hazard_regression import PHReg
from statsmodels.genmod.families import links

from gerbil.compute.newton import Point, maximise
from gerbil.errors import GerbilError, check_choice, check_count, listed
from gerbil.inference.estimates.estimate import Estimate, criteria
from gerbil.inference.models.base import Adapter, Data, Facts, Likelihood, Names, no_likelihood
from gerbil.inference.models.covariance import count_clusters
from gerbil.inference.models.library import check_converged
from gerbil.inference.models.partial_likelihood import PartialLikelihood, RiskSets
from gerbil.inference.models.scaling import Scaling
from gerbil.inference.survey.samples import sums_by


def event_code(codes: np.ndarray, name: Any, event: int | None = None) -> int:
    """The status that means an event, unless it is known. Any third value is refused."""
    codes = codes[~np.isnan(codes)]
    event = event or (2 if (codes == 2).any() else 1)
    if not np.isin(codes, (event - 1, event)).all():
        shown = (int(code) if code % 1 == 0 else code for code in np.unique(codes))
        raise GerbilError(
            f"The status {name!r} holds {listed(shown)}. It must be 0 for censored and "
            "1 for an event, or 1 and 2 as in R. If causes compete, give event= the one that is "
            "analysed."
        )
    return event


class Cox(Adapter):
    """With `event=` it is of that cause's hazard, and a row is censored by any other cause."""

    title, library, required, intercept = "Cox", PHReg, ("status",), False
    extra = ("maxiter", "event")

    def __init__(self, options: Mapping[str, Any]) -> None:
        super().__init__(options)
        self._ties = str(self.building.get("ties", "breslow")).lower()
        check_choice(self._ties, ("breslow", "efron"), "handling of ties")
        self._most = self.fitting.get("maxiter", 100)
        check_count(self._most, "maxiter")
        self._cause = self.fitting.get("event")
        if self._cause is not None and not (isinstance(self._cause, Real) and self._cause):
            raise GerbilError(
                "event must be one cause's number in the status, where 0 is censored."
            )
        self._empty = {0}  # how many rows of each data set are never at risk
        self._known: tuple[tuple[np.ndarray, ...], RiskSets] | None = None

    def learn(self, names: Names, recorded: Callable[[str], np.ndarray]) -> None:
        """The whole table shows how events are coded, where a subset might hold only 1s."""
        super().learn(names, recorded)
        if names.levels is not None:
            raise GerbilError(
                f"A Cox model's outcome is a time, and {names.outcome!r} is not. Write it like "
                "fit('time ~ x', 'cox', status='died')."
            )
        if not names.terms:
            raise GerbilError("A Cox model has no intercept, so it needs a predictor. Add one.")
        self._event = self._cause or event_code(recorded("status"), self._status)

    @property
    def _status(self) -> Any:
        return next(iter(self.names.columns["status"]), "status")

    def check(self, data: Data) -> None:
        super().check(data)
        if self._cause is None:
            event_code(data.rows["status"], self._status, self._event)
        elif self._cause not in (codes := np.unique(data.rows["status"])):
            raise GerbilError(
                f"No row has the event {self._cause}: {self._status!r} holds "
                f"{listed(f'{code:g}' for code in codes)}. Give event= one of its causes."
            )
        if not (data.rows["status"] == self._event).any():
            raise GerbilError("No row has an event. Check status, and the subset.")
        if "entry" in data.rows and (late := data.rows["entry"] > data.outcome).any():
            raise GerbilError(
                f"In {late.sum():,} rows the entry is after {self.names.outcome!r}. Correct those "
                "rows, or leave them out with subset=."
            )

    def _risk_sets(self, data: Data) -> RiskSets:
        """Times are seldom imputed, so one data set's sort usually serves the next."""
        rows, n = data.rows, len(data.outcome)
        entry, strata = rows.get("entry", np.full(n, -np.inf)), rows.get("strata", np.zeros(n))
        given, known = (data.outcome, rows["status"], entry, strata), self._known
        if known is not None and all(map(np.array_equal, given, known[0])):
            return known[1]
        self._empty.add(int((entry == data.outcome).sum()))
        died = (rows["status"] == self._event) & (entry < data.outcome)
        codes = np.unique(strata, axis=0 if strata.ndim > 1 else None, return_inverse=True)[1]
        sets = RiskSets(data.outcome, died, entry, codes.ravel(), self._ties == "efron")
        self._known = given, sets
        return sets

    def partial(self, data: Data, weights: np.ndarray | None = None) -> PartialLikelihood:
        weights = np.ones(len(data.outcome)) if weights is None else weights
        return PartialLikelihood(self._risk_sets(data), data.terms, data.offset, weights)

    def fit(self, data: Data) -> Estimate:
        estimate, converged = self._solve(data, None)
        check_converged(converged)
        return estimate

    def quick_fit(self, data: Data, near: Estimate | None) -> Estimate | None:
        estimate, converged = self._solve(data, near)
        return estimate if converged else None

    def _solve(self, data: Data, near: Estimate | None) -> tuple[Estimate, bool]:
        scaling = Scaling.of(data.terms, centred=True)
        partial, back = self.partial(data.with_terms(scaling.terms)), scaling.back
        start = np.zeros(len(back)) if near is None else np.linalg.solve(back, near.params)
        self.check_contrasts(partial, first := partial.at(start))
        params, point, converged = maximise(partial.at, start, self._most, first)
        cov, events = np.linalg.inv(point.information), len(partial.sets.deaths)
        df = max(events - len(params), 1)
        if (groups := data.rows.get("groups")) is not None:
            influence = sums_by(groups, groups.max() + 1, partial.scores(params)) @ cov
            cov, df = influence.T @ influence, count_clusters(groups) - 1
        aic, bic = criteria(point.log_likelihood, len(params), events)
        estimate = Estimate(self._index(), back @ params, back @ cov @ back.T, df, aic=aic, bic=bic)
        return estimate, converged

    def check_contrasts(self, partial: PartialLikelihood, point: Point) -> None:
        least = 1e-11 * len(partial.sets.deaths)
        for size, term in enumerate(self.names.terms, 1):
            if np.linalg.eigvalsh(point.information[:size, :size])[0] < least:
                raise GerbilError(
                    f"The term {term!r} does not vary among the rows that are at risk together, as "
                    "one that is constant within strata does not. Drop it."
                )

    def facts(self) -> Facts:
        clustered = "groups" in self.fitting
        return [
            ("Covariance Type", "cluster" if clustered else "nonrobust"),
            ("Complete-data df", "clusters - 1" if clustered else "events - terms"),
            ("Ties", self._ties.title()),
            ("Event", f"{self._status} = {self._event}"),
        ]

    def notes(self) -> list[str]:
        note = "A status of 1 is read as censored and 2 as an event, as in R."
        notes = [note] * (self._event == 2 and self._cause is None)
        if empty := max(self._empty):
            notes.append(f"{empty:,} rows end at their entry, so they are never at risk.")
        return notes

    def link(self) -> Any:
        return links.Log()

    def likelihood(self, data: Data) -> Likelihood:
        if "groups" in self.fitting:
            raise no_likelihood()
        partial = self.partial(data)
        return Likelihood(lambda params, _: partial.at(params).log_likelihood)
