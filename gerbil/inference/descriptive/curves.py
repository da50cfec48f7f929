"""Pooled Kaplan-Meier curves."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from gerbil.errors import GerbilError, listed, warn
from gerbil.inference.descriptive.data_sets import SummaryRequest
from gerbil.inference.descriptive.estimators import GroupedRows, numbers
from gerbil.inference.descriptive.incidence import cumulative_incidence
from gerbil.inference.descriptive.kaplan_meier import FollowUp, KaplanMeier, kaplan_meier
from gerbil.inference.estimates.each import on_each
from gerbil.inference.models.cox import event_code
from gerbil.inference.pooling.intervals import critical
from gerbil.inference.pooling.origin import Origin
from gerbil.inference.pooling.rules import Rule
from gerbil.inference.regression.fitting import Regression
from gerbil.inference.tables.summary import Summarised, Summary, interval_headings

_MOST_GROUPS = 100  # more suggests that `by` names an amount
_BLOCK = 2_000_000  # data sets times points of a curve, held at once


@dataclass(frozen=True)
class Curve:
    """One group."""

    steps: list[KaplanMeier]  # by data set
    follow_ups: list[FollowUp]  # by imputation of the table itself, and never of a resample

    @property
    def size(self) -> float:
        return float(np.mean([len(rows.time) for rows in self.follow_ups]))

    @property
    def end(self) -> float:
        """Of the follow-up, in the middle imputation."""
        return np.quantile([rows.time.max() for rows in self.follow_ups], 0.5, method="higher")

    @property
    def ends_early(self) -> bool:
        """With late entry, the first few rows may all die while they alone are at risk."""
        last = max(rows.entry.max() for rows in self.follow_ups)
        return any((steps.survival[steps.times <= last] == 0).any() for steps in self.steps)

    def at_risk(self, times: np.ndarray) -> np.ndarray:
        spans = ((np.sort(rows.entry), np.sort(rows.time)) for rows in self.follow_ups)
        each = [entered.searchsorted(times) - left.searchsorted(times) for entered, left in spans]
        return np.mean(each, axis=0)

    def pooled(self, times: np.ndarray, rule: Rule, alpha: float) -> pd.DataFrame:
        parts = np.array_split(times, len(times) * len(self.steps) // _BLOCK + 1)
        table = pd.concat([self._pooled(part, rule, alpha) for part in parts])
        table.loc[(times > self.end) & (table["survival"] > 0).to_numpy()] = np.nan
        return table.assign(at_risk=self.at_risk(times))

    def _pooled(self, times: np.ndarray, rule: Rule, alpha: float) -> pd.DataFrame:
        """The mean curve never rises, and needs no event in every imputation as log(-log) would."""
        each, variances = np.stack([steps.at(times) for steps in self.steps], axis=1)
        v, m, survival = rule.combine_apart(each, variances), len(each), each.mean(axis=0)
        df = rule.df(v, m, np.full(len(times), min(steps.df for steps in self.steps)))
        error, multiple = np.sqrt(v.total), critical(df, alpha)
        # Where only some imputations have left 1, or stayed off 0, their mean rests on a fraction
        # of a row, and its interval would span everything. One row lies a standard error away.
        low = np.where((each == 1).any(axis=0), np.minimum(survival, np.exp(-error)), survival)
        high = np.where((each == 0).any(axis=0), np.maximum(survival, error), survival)
        ends = np.array([_log_log(low, error * multiple), _log_log(high, -error * multiple)])
        columns = {"survival": survival, "std_error": error, "lower": ends[0], "upper": ends[1]}
        columns |= {"df": df, "fmi": rule.fmi(v, m, df)}
        return pd.DataFrame(columns, pd.Index(times, name="time"))

    def whole(self, rule: Rule, alpha: float) -> pd.DataFrame:
        times = np.unique(np.concatenate([steps.times for steps in self.steps]))
        return self.pooled(np.union1d(times[times <= self.end], self.end), rule, alpha)


class SurvivalCurves(Summarised):
    """Pooled Kaplan-Meier curves. Get them from `Imputations.survival`.

    Each is the mean of the imputations' curves. Its variance is pooled at each time, and its
    interval is symmetric in log(-log(survival)). Among competing risks the curves are of one
    cause's cumulative incidence, and the tables have "incidence" in place of "survival".
    """

    def __init__(
        self,
        curves: dict[tuple[Any, ...], Curve],
        by: Sequence[Hashable],
        time: Hashable,
        rule: Rule,
        origin: Origin,
    ) -> None:
        self._curves, self._by, self._time = curves, list(by), time
        self._rule, self._origin = rule, origin

    def _stacked(self, tables: list[pd.DataFrame]) -> pd.DataFrame:
        if not self._by:
            return tables[0]
        return pd.concat(tables, keys=list(self._curves), names=[*self._by, "time"])

    def at(self, times: Any, alpha: float = 0.05) -> pd.DataFrame:
        """The survival at some times. Past a group's follow-up it is unknown, and NaN.

        Parameters
        ----------
        times : number or list of them
        alpha : float
            One minus the intervals' coverage.

        Returns
        -------
        DataFrame
            By group and time: "survival", "std_error", "lower", "upper", "df", "fmi" and "at_risk".
        """
        wanted = np.ravel(times)
        if wanted.dtype.kind not in "iuf" or not len(wanted) or np.isnan(wanted).any():
            raise GerbilError(f"times must be one or more numbers, not {times!r}.")
        curves = self._curves.values()
        table = self._stacked([curve.pooled(wanted, self._rule, alpha) for curve in curves])
        rows, m = min(curve.size for curve in curves), len(next(iter(curves)).steps)
        self._rule.check(table.index, table["fmi"].to_numpy(), rows, m)
        return table

    def to_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """As `at` gives it, for every time of an event and for the end of each follow-up."""
        return self._stacked([curve.whole(self._rule, alpha) for curve in self._curves.values()])

    def medians(self, alpha: float = 0.05) -> pd.DataFrame:
        """When each curve, and each end of its interval, falls to one half. NaN if it never does.

        Returns
        -------
        DataFrame
            By group: the mean numbers of "rows" and "events", and "median", "lower" and "upper".
        """
        rows = []
        for curve in self._curves.values():
            table = curve.whole(self._rule, alpha)
            events = np.mean([follow_up.died.sum() for follow_up in curve.follow_ups])
            halves = (_half_time(table[name]) for name in ("survival", "lower", "upper"))
            rows.append([curve.size, events, *halves])
        index = pd.Index(["all"])
        if self._by:
            index = pd.MultiIndex.from_tuples(self._curves, names=self._by)
            index = index if len(self._by) > 1 else index.get_level_values(0)
        return pd.DataFrame(rows, index, ["rows", "events", "median", "lower", "upper"])

    def summary(self, alpha: float = 0.05) -> Summary:
        """The table of `medians`, to print or export as `MIResults.summary` is."""
        table, origin = self.medians(alpha), self._origin
        rows = []
        for group, figures in zip(self._curves, table.to_numpy(), strict=True):
            counts = (f"{count:,.1f}".removesuffix(".0") for count in figures[:2])
            times = ("not reached" if np.isnan(time) else f"{time:.6g}" for time in figures[2:])
            rows.append([", ".join(map(str, group)) or "all", *counts, *times])
        m = len(next(iter(self._curves.values())).steps)
        facts = [*origin.facts, ("Pooling", self._rule.title), ("No. Imputations", str(m))]
        header = [", ".join(map(str, self._by)), "rows", "events", "median"]
        header += interval_headings(alpha)
        return Summary(origin.title, facts, header, rows, origin.notes)


class IncidenceCurves(SurvivalCurves):
    """Its curves hold one less the cumulative incidence, and its tables the incidence itself."""

    def _stacked(self, tables: list[pd.DataFrame]) -> pd.DataFrame:
        table = super()._stacked(tables)
        table[["survival", "lower", "upper"]] = 1 - table[["survival", "upper", "lower"]].to_numpy()
        return table.rename(columns={"survival": "incidence"})


def _log_log(survival: np.ndarray, reach: np.ndarray) -> np.ndarray:
    """An interval's lower end, or with a negative reach its upper end. Zero has neither."""
    with np.errstate(all="ignore"):
        return survival ** np.exp(reach / (survival * -np.log(survival)))


def _half_time(curve: pd.Series) -> float:
    """Where it rests on one half, the middle of that stretch, as in R's survival."""
    times, values = curve.index.to_numpy(float), curve.to_numpy()
    if not (reached := values <= 0.5 + 1e-9).any():
        return np.nan
    below = values < 0.5 - 1e-9
    return (times[reached.argmax()] + times[below.argmax() if below.any() else -1]) / 2


def curves_of(
    request: SummaryRequest,
    like: Regression,
    prepare: Callable[[pd.DataFrame], pd.DataFrame],
    rule: Rule,
    origin: Origin,
    cause: Any = None,
) -> SurvivalCurves:
    """`like` is the Cox model with the same time, status and entry. A `cause` has competitors."""
    time, options = like.formula.outcome[0].columns[0], like.row_options
    status = options.columns["status"][0]
    event = event_code(options.recorded("status"), status) if cause is None else cause
    if cause is not None and (not cause or cause not in options.recorded("status").tolist()):
        raise GerbilError(f"event must be one of the causes in {status!r}, where 0 is censored.")
    if len(request.labels) > _MOST_GROUPS:
        raise GerbilError(f"by gives {len(request.labels):,} groups. Merge them, or bin it first.")

    def follow_ups(groups: GroupedRows, number: int) -> list[FollowUp]:
        frame = groups.frame
        ends, codes = numbers(frame[time]), numbers(frame[status])
        entry = np.full(len(frame), -np.inf)
        if "entry" in options.columns:
            entry = numbers(frame[options.columns["entry"][0]])
        if cause is None:
            event_code(codes, status, event)
        if (late := entry > ends).any():
            raise GerbilError(
                f"In {late.sum():,} rows the entry is after {time!r}. Correct those rows, or leave "
                "them out with subset=."
            )
        members = [member & (entry < ends) & ~np.isnan(codes) for member in groups.members()]
        for member, label in zip(members, groups.labels, strict=True):
            if not member.any():
                raise GerbilError(
                    f"In imputation {number} the group {label} has no row at risk. Merge small "
                    "groups, and check the subset."
                )
        rows = [FollowUp(ends[k], codes[k] == event, entry[k], groups.rows[k]) for k in members]
        others = ((codes[k] != 0) & (codes[k] != event) for k in members)
        return rows if cause is None else [replace(own, competing=next(others)) for own in rows]

    def steps(frame: pd.DataFrame, number: int) -> list[KaplanMeier]:
        groups = request.groups(prepare(frame))
        estimator = kaplan_meier if cause is None else cumulative_incidence
        return [estimator(rows, groups.sample) for rows in follow_ups(groups, number)]

    examples = [request.groups(prepare(frame)) for frame in request.examples]
    followed, each = on_each(examples, follow_ups), on_each(request.frames, steps)
    curves = {
        label: Curve([by_group[k] for by_group in each], [by_group[k] for by_group in followed])
        for k, label in enumerate(request.labels)
    }
    if early := [label for label, curve in curves.items() if curve.ends_early]:
        which = f" of {listed(early)}" if request.by else ""
        warn(
            f"The curve{which} falls to zero before some of its rows have entered, so they count "
            "for nothing. Start later, by raising the early entries."
        )
    notes = list(origin.notes)
    if lost := int((examples[0].weights > 0).sum()) - sum(len(rows.time) for rows in followed[0]):
        notes.append(f"About {lost:,} rows are left out, being blank or never at risk.")
    if request.design is not None:
        notes.append("The numbers of rows and events are not weighted.")
    facts = [("Time", str(time)), ("Event", f"{status} = {event}"), *origin.facts]
    kind = SurvivalCurves if cause is None else IncidenceCurves
    return kind(curves, request.by, time, rule, replace(origin, facts=facts, notes=notes))
