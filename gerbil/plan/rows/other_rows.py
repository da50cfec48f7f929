"""Plans that keep another plan's decisions, for other rows."""

from collections.abc import Collection
from dataclasses import replace

import numpy as np
import pandas as pd

from gerbil.errors import GerbilError, listed, warn
from gerbil.plan.clusters.grouping import clusters_of, matches, renumbered
from gerbil.plan.codecs import Labels, Numbers
from gerbil.plan.columns.censoring import with_ranges
from gerbil.plan.completion import filled_table
from gerbil.plan.constraints.deduction import deduced
from gerbil.plan.frames import blank_codes
from gerbil.plan.labels.codebook import Codebook
from gerbil.plan.labels.limit_text import read_limits
from gerbil.plan.model import Clusters, Plan, Role, Table, Variable
from gerbil.plan.roles import with_roles
from gerbil.plan.skips import rules
from gerbil.plan.trial.long_format import with_every_visit
from gerbil.spec.declarations import groupings_of
from gerbil.spec.trial import trial_columns


def taken(plan: Plan, rows: np.ndarray, copies: np.ndarray | int = 0) -> Plan:
    """The plan of some of the rows, which may repeat. Different `copies` share no cluster."""

    def part(v: Variable) -> Variable:
        blank = np.zeros(plan.n, bool)
        blank[v.blank] = True
        return v.at_rows(rows, blank)

    clusters = tuple(renumbered(c, rows, copies) for c in plan.clusters)
    frame = plan.frame.iloc[rows]
    return with_roles(plan.changed(map(part, plan.variables), frame=frame, clusters=clusters))


def with_old_rows(new: Plan, old: Plan) -> Plan:
    """The new rows, and after them the old rows that share any cluster with them."""
    numbers = list(map(matches, old.clusters, new.clusters))
    sharing = [np.isin(c.codes, own) for c, own in zip(old.clusters, numbers, strict=True)]
    rows = np.flatnonzero(np.any(sharing, axis=0))

    def joined(first: Variable, second: Variable) -> Variable:
        values = np.r_[first.values, second.values[rows]]
        skipped, ranges = np.r_[first.skipped, second.skipped[rows]], None
        if first.ranges is not None or second.ranges is not None:
            ranges = np.vstack([_ranges(first), _ranges(second)[rows]])
        blank = np.flatnonzero(np.isnan(values) & ~skipped)
        return first.changed(values=values, blank=blank, ineligible=skipped, ranges=ranges)

    def numbered(first: Clusters, second: Clusters, numbers: np.ndarray) -> Clusters:
        places = len(first) + np.arange(len(second))
        places[numbers[numbers >= 0]] = np.flatnonzero(numbers >= 0)
        codes = np.unique(np.r_[first.codes, places[second.codes[rows]]], return_inverse=True)[1]
        return replace(first, codes=codes, keys=None)

    clusters = tuple(map(numbered, new.clusters, old.clusters, numbers))
    frame = pd.DataFrame(index=range(new.n + len(rows)))
    if new.spec.trial:  # otherwise an engine reads only its length
        frame = pd.concat([new.frame, old.frame.iloc[rows]])
    variables = map(joined, new.variables, old.variables)
    return with_roles(new.changed(variables, frame=frame, clusters=clusters))


def _ranges(variable: Variable) -> np.ndarray:
    blank = np.full((len(variable.values), 2), np.nan)
    return blank if variable.ranges is None else variable.ranges


def refittable(plan: Plan) -> Plan:
    """A plan from `taken` or `hiding`, ready for an engine where values were lost."""

    def with_own_support(v: Variable) -> Variable:
        support = np.unique(v.observed[~np.isnan(v.observed)])
        if not ((support >= v.low) & (support <= v.high)).any():
            raise GerbilError(
                f"Column {v.name!r} has so few observed values that a resample has none. Put it "
                "in ignore."
            )
        if len(support) == 1:
            return v.changed(support=support, role=Role.CONSTANT, low=support[0], high=support[0])
        return v.changed(support=support)

    exact = (v for v in plan.variables if v.modelled and v.ranges is None)
    return with_roles(plan.changed(map(with_own_support, exact)))


def hiding(plan: Plan, hidden: Table) -> Plan:
    """The plan with the given rows of some variables made missing."""

    def without(v: Variable, rows: np.ndarray) -> Variable:
        values, ranges = v.values.copy(), None if v.ranges is None else v.ranges.copy()
        values[rows] = np.nan
        if ranges is not None:
            ranges[rows] = np.nan
        return v.changed(values=values, ranges=ranges, blank=np.union1d(v.blank, rows))

    return with_roles(plan.changed(map(without, plan.at(hidden), hidden.values())))


def with_known(plan: Plan, draws: Table, indices: Collection[int]) -> Plan:
    """The plan in which some variables take their draws, or their formula's value, as known."""
    table = filled_table(plan, draws)
    rules.apply_rules(plan, table, slice(None), [v for v in plan.rules if v.formula])
    return with_roles(plan.changed(v.changed(values=table[v.index]) for v in plan.at(indices)))


def blank_replica(plan: Plan, draws: Table) -> Plan:
    """The same rows with every incomplete column to be simulated.

    Gates keep their values in the given imputation, so that the same people are asked. Clusters
    keep their rows, and are taken as new ones.
    """
    gates = {gate.index for gate in plan.gates()}
    every = np.arange(plan.n)
    following = [v for v in plan.variables if v.role in (Role.COPY, Role.DERIVED)]
    following += plan.at(index for rule in plan.constraints for index in rule.outputs)
    hidden = {v.index: every for v in [*plan.sequence, *following] if v.index not in gates}
    unnamed = tuple(replace(c, keys=None) for c in plan.clusters)
    return hiding(with_known(plan, draws, gates), hidden).changed(clusters=unnamed)


def follow(old: Plan, given: pd.DataFrame, codebook: Codebook) -> Plan:
    """The plan of new rows of the same columns."""
    optional = {*old.spec.derived, *(v.name for v in old.variables if v.role == Role.CARRIED)}
    optional -= {*groupings_of(old.spec), *trial_columns(old.spec.trial)}
    if absent := [n for n in old.frame.columns if n not in given.columns and n not in optional]:
        raise GerbilError(
            f"The new rows lack the column {listed(absent)}. Add it, blank if unknown."
        )
    if extra := [name for name in given.columns if name not in old.frame.columns]:
        raise GerbilError(
            f"The new rows have the column {listed(extra)}, which the model never saw. Drop it."
        )
    if old.spec.ineligible:
        raise GerbilError(
            "Spec's ineligible masks describe the old rows only. State them with asked_if, and "
            "impute again."
        )
    frame = blank_codes(given.reindex(columns=old.frame.columns), old.spec.missing_codes)
    if (trial := old.spec.trial) and trial.outcome is not None:
        frame = with_every_visit(frame, trial, like=old.frame)
    frame, limits = read_limits(frame, old.codebook.limits)
    read = {parent for v in old.rules for parent in old.parents(v)}
    read |= {member for rule in old.constraints for member in old.members(rule)}
    read |= {old[name] for kind in old.spec.types.values() for name in getattr(kind, "columns", ())}

    def reread(v: Variable) -> Variable:
        column, codec = frame.iloc[:, v.index], v.codec
        if codec is None or (v.role == Role.CARRIED and v not in read):
            values = np.where(column.isna(), np.nan, 0.0)
        else:
            values = codec.encode(column)
            if np.isinf(values).any():
                raise GerbilError(f"Column {v.name!r} holds infinity. Replace it with NaN.")
            within = (values >= codec.low) & (values <= codec.high)
            held = np.isnan(values) | ((values % 1 == 0) & within)
            if isinstance(codec, Numbers) and codec.whole and not held.all():
                codec = Numbers(pd.Series(values, name=v.name))
            elif isinstance(codec, Labels) or column.isna().any():
                frame.isetitem(v.index, codec.restored(column, values))
        blank = np.flatnonzero(np.isnan(values))
        return v.changed(
            codec=codec, values=values, blank=blank, ineligible=None, ranges=None, outliers=()
        )

    variables = [reread(v) for v in old.variables]
    plan = old.changed(variables, frame=frame, codebook=old.codebook.with_rows_of(codebook, limits))
    clusters = clusters_of(frame, old.spec)
    if trial and trial.outcome is not None:  # a subject comes with all their visits, so is new
        clusters = (replace(clusters[0], keys=None), *clusters[1:])
    plan = plan.changed(clusters=clusters)
    unmarked = [name for name in old.codebook.not_applicable if frame[name].isna().any()]
    if codebook.untraced or (unmarked and not codebook.value_labels):
        warn(
            f"The new rows do not say which blanks of {listed(codebook.untraced or unmarked)} are "
            f"not applicable, so those are {'left blank' if codebook.untraced else 'all filled'}. "
            "Take the rows from gerbil.read_table."
        )
    plan = with_ranges(plan, {v.index for v in variables if v.kind != "censored"})
    plan = rules.settled(plan, {v.index for v in variables if v.role == Role.CARRIED})
    return with_roles(deduced(plan))
