"""The plan of a table on a cluster: made from a sample, and checked against every row."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from gerbil.compute.partitions import Partitions, joined
from gerbil.errors import GerbilError, listed
from gerbil.plan.build import make_plan
from gerbil.plan.frames import as_frame
from gerbil.plan.labels.codebook import Codebook, codebook_of
from gerbil.plan.model import Plan
from gerbil.plan.rows.other_rows import follow, taken
from gerbil.plan.rows.rare_rows import each_level, extremes, violations
from gerbil.plan.rows.whole_clusters import keep_clusters_whole, label_hashes
from gerbil.spec import Spec

# Few enough cells to plan on one machine, and enough rows to show the rules of a wide table.
_SAMPLE_CELLS, _SAMPLE_ROWS = 4_000_000, (30_000, 100_000)
_MOST_PLANS = 3  # since each is checked by a pass over the whole table
_MOST_VIOLATIONS = 300  # rows added for each plan, so that they cannot swamp the sample
_SAMPLED_CLUSTERS = 1000  # at least. Where they are large, each gives a share of its rows.
_UNDECLARED = ", which a Dask frame needs to be told"


@dataclass(frozen=True)
class SampledPlan:
    rows: pd.DataFrame  # as they were given, but indexed by their positions in the table
    whole: Plan  # of those rows
    sample: Plan  # without the rows that were taken for being extreme, which would mislead a model
    brief: Plan  # of a few rows: the decisions, in a form that is cheap to send

    @property
    def examples(self) -> pd.DataFrame:
        """A few rows that hold every level."""
        return self.rows[each_level(self.rows, self.whole.spec)]


def plan_from_sample(partitions: Partitions, spec: Spec) -> SampledPlan:
    seed = np.random.SeedSequence(0)  # fixed, since the sample decides the model
    size = np.clip(_SAMPLE_CELLS // partitions.meta.shape[1], *_SAMPLE_ROWS)
    share, of_clusters = size / partitions.n, 1.0
    if spec.clusters:
        of_clusters = min(
            max(share, _SAMPLED_CLUSTERS / max(keep_clusters_whole(partitions, spec), 1)), 1
        )
    shared = partitions.share((spec, share, of_clusters))
    looks = partitions.tasks(_look, shared, seed.spawn(len(partitions)), partitions.starts[:-1])
    samples, unusual = [], partitions.meta
    for sample, rare in partitions.in_turn(looks):
        samples.append(sample)
        unusual = _unusual(joined([unusual, rare]), spec)
    sample = joined(samples)
    del samples
    rows = joined([sample, unusual])
    usual = (np.arange(len(rows)) < len(sample)) | each_level(rows, spec)
    kept = usual | extremes(rows, spec)
    rows, usual = rows[kept], usual[kept]
    plan = _planned(rows, spec)
    for _ in range(_MOST_PLANS if len(sample) < partitions.n else 0):
        if not len(more := _counterexamples(partitions, plan, rows)):
            break
        before, rows = _rules(plan), joined([rows, more])
        usual, plan = np.pad(usual, (0, len(more))), _planned(rows, spec)
        if _rules(plan) == before:
            break
    return SampledPlan(rows, plan, taken(plan, np.flatnonzero(usual)), _brief(plan, rows))


def plan_of_partition(brief: Plan, rows: pd.DataFrame) -> Plan:
    plan = follow(brief, rows, Codebook())
    clipped = (plan.variables[v.index] for v in brief.variables if v.outliers)
    return plan.changed(v.changed(values=v.values.clip(*v.support[[0, -1]])) for v in clipped)


def _look(
    shared: tuple[Spec, float, float],
    rows: pd.DataFrame,
    number: int,
    seed: np.random.SeedSequence,
    start: int,
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """A random share of the rows, from a share of the clusters; and the unusual other rows."""
    spec, share, of_clusters = shared
    book = codebook_of(rows, rows)
    if marked := [*book.not_applicable, *book.untraced]:
        raise GerbilError(
            f"The blanks of {listed(marked)} are marked as not applicable, and such marks cannot "
            "follow rows onto a cluster. State those rules in Spec's asked_if, and clear the marks."
        )
    rows.index = pd.RangeIndex(start, start + len(rows))
    chosen = np.random.default_rng(seed).random(len(rows)) < share / of_clusters
    if of_clusters < 1:
        hashes = label_hashes(rows, spec.clusters[0], spec)
        chosen &= (hashes / 2**64).reindex(range(len(rows))).to_numpy() < of_clusters
    return rows[chosen], _unusual(rows[~chosen], spec)


def _unusual(rows: pd.DataFrame, spec: Spec) -> pd.DataFrame:
    return rows[each_level(rows, spec) | extremes(rows, spec)]


def _planned(rows: pd.DataFrame, spec: Spec) -> Plan:
    frame = as_frame(rows)
    return make_plan(frame, spec, codebook_of(rows, frame), _UNDECLARED)


def _brief(plan: Plan, rows: pd.DataFrame) -> Plan:
    few = taken(plan, np.flatnonzero(each_level(rows, plan.spec)))
    roles = (v.changed(role=old.role) for v, old in zip(few.variables, plan.variables, strict=True))
    return few.changed(roles, model_order=plan.model_order)


def _rules(plan: Plan) -> tuple[object, ...]:
    copies = [(pair.source, pair.copy) for pair in plan.copies]
    roles = [v.role for v in plan.variables]
    return [rule.text for rule in plan.constraints], copies, dict(plan.spec.asked_if), roles


def _counterexamples(partitions: Partitions, plan: Plan, rows: pd.DataFrame) -> pd.DataFrame:
    """Rows that break what the sample seemed to show."""
    found = partitions.meta
    if plan.constraints or plan.copies or plan.rules:
        shared = partitions.share(_brief(plan, rows))
        tasks = partitions.tasks(_violating_rows, shared, partitions.starts[:-1])
        for broken in partitions.in_turn(tasks):
            found = joined([found, broken]) if len(found) < _MOST_VIOLATIONS else found
    return found


def _violating_rows(brief: Plan, rows: pd.DataFrame, number: int, start: int) -> pd.DataFrame:
    rows.index = pd.RangeIndex(start, start + len(rows))
    return rows[violations(plan_of_partition(brief, rows), brief)]
