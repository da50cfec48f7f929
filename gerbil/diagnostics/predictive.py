"""Synthetic data sets, and posterior predictive checks.

Replicate k redraws every cell of the incomplete columns from the model of imputation k, and is
compared with that imputation.
"""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pandas as pd

from gerbil.compute.memo import Memo
from gerbil.compute.runner import Runner
from gerbil.diagnostics.agreement import averaged
from gerbil.diagnostics.correlations import moments, ordered, pearson, standardised
from gerbil.diagnostics.view import View
from gerbil.errors import GerbilError
from gerbil.plan import Plan, Table, Variable
from gerbil.plan.rows.other_rows import blank_replica
from gerbil.run.cells import ImputedCells

_BATCH_CELLS = 20_000_000  # of replicated tables, which bounds the memory


def _replicate(shared: tuple[View, Memo], task: tuple[int, np.random.SeedSequence]) -> Table:
    (view, memo), (imputation, seed), record = shared, task, shared[0].record
    draws = record.draws(view.cells, imputation)
    replica = blank_replica(view.plan, draws)
    return record.drawer(view.cells, imputation, memo).draw(replica, np.random.default_rng(seed))


def replicates(
    view: View, count: int, seed: np.random.SeedSequence, runner: Runner
) -> tuple[Plan, Iterator[Table]]:
    """A plan whose blank cells are the redrawn ones, and each replicate's values of those."""
    plan = blank_replica(view.plan, view.record.draws(view.cells, 0))
    if not any(len(v.blank) == plan.n for v in plan.sequence):
        raise GerbilError("Only imputed columns that gate no other can be redrawn, and none is.")
    tasks = [(k % view.cells.m, stream) for k, stream in enumerate(seed.spawn(count))]
    return plan, runner.stream(_replicate, (view, Memo()), tasks, _BATCH_CELLS // plan.frame.size)


def built_in_p_values(view: View, plan: Plan, tables: Iterator[Table]) -> pd.DataFrame:
    """Its "column" is a position."""
    redrawn = [v for v in view.imputed if len(plan.variables[v.index].blank) == plan.n]
    partners, pairs, names = _closest(view, redrawn), [], {}
    for k, table in enumerate(tables):
        needed = {*redrawn, *partners.values()}
        completed = {v: view.completed(v, k % view.cells.m) for v in needed}
        synthetic = completed | {v: table[v.index] for v in redrawn}
        names = _statistics(completed, redrawn, partners)
        pairs.append([[*names.values()], [*_statistics(synthetic, redrawn, partners).values()]])
    keys = pd.DataFrame(list(names), columns=["column", "statistic"])
    return pd.concat([keys, _p_values(np.array(pairs))], axis=1)


def statistic_p_values(
    view: View, plan: Plan, tables: Iterator[Table], statistic: Callable[[pd.DataFrame], Any]
) -> pd.DataFrame:
    pairs, completed = [], {}
    for k, table in enumerate(tables):
        if k < view.cells.m:
            completed[k] = _numbers(statistic(view.cells.frame(k)))
        synthetic = statistic(ImputedCells.from_tables(plan, view.record.dtypes, [table]).frame(0))
        both = completed[k % view.cells.m], _numbers(synthetic)
        pairs.append([part.reindex(completed[0].index) for part in both])
    return _p_values(np.array(pairs)).set_axis(completed[0].index)


def _numbers(value: Any) -> pd.Series:
    try:
        return pd.Series(value, dtype=float)
    except (TypeError, ValueError):
        raise GerbilError(
            f"statistic must return a number, or a Series or dict of them, not {value!r:.80}."
        ) from None


def _closest(view: View, variables: list[Variable]) -> dict[Variable, Variable]:
    """The column that each one correlates with most."""
    others = ordered(view.partners)
    # Observed pairs choose, so that a link which the model lacks can still be chosen.
    totals = moments(standardised(others, view.plan.n)[0])
    evidence = np.nan_to_num(np.abs(pearson(totals))) * np.sqrt(totals[0])
    closest = {}
    for variable in ordered(variables):
        strengths = evidence[others.index(variable)] * ~np.isin(
            [v.index for v in others], [v.index for v in view.related(variable)]
        )
        if strengths.any():
            closest[variable] = others[int(strengths.argmax())]
    return closest


def _statistics(
    table: dict[Variable, np.ndarray], variables: list[Variable], partners: dict[Variable, Variable]
) -> dict[tuple[int, str], float]:
    found = {}
    for v in variables:
        for name, values in averaged(v, table[v][~np.isnan(table[v])]).items():
            found[v.index, name] = values.mean()
            if not v.discrete:
                found[v.index, "sd"] = values.std()
                quartiles = np.quantile(values, [0.25, 0.75])
                found[v.index, "interquartile range"] = quartiles[1] - quartiles[0]
        if other := partners.get(v):
            name = f"correlation with {other.name}"
            found[v.index, name] = pearson(moments(_scaled(np.c_[table[v], table[other]])))[0, 1]
    return found


def _scaled(pair: np.ndarray) -> np.ndarray:
    low, high = np.fmin.reduce(pair), np.fmax.reduce(pair)
    return (pair - low) / np.where(high > low, high - low, 1)


def _p_values(pairs: np.ndarray) -> pd.DataFrame:
    """From [replicate, completed or synthetic, statistic]. Ties count on both sides."""
    completed, synthetic = pairs.swapaxes(0, 1)
    fewer = np.minimum((synthetic >= completed).sum(axis=0), (synthetic <= completed).sum(axis=0))
    valid = np.isfinite(pairs).all(axis=1).sum(axis=0)
    p_value = np.where(valid, np.minimum(2 * (fewer + 1) / (valid + 1), 1), np.nan)
    real, replicated = pd.DataFrame(completed).mean(), pd.DataFrame(synthetic).mean()
    return pd.DataFrame({"completed": real, "synthetic": replicated, "p_value": p_value})
