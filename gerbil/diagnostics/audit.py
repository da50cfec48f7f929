"""The audit: hide known cells, impute them, and check thousands of statistics at once.

Over the cells that the real table has, a pooled statistic differs from the real one by the
imputations alone. Proper ones put it within t sqrt((1 + 1/m) B) 95% of the time.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special, stats

from gerbil.compute.runner import Runner
from gerbil.diagnostics.correlations import moments, pearson
from gerbil.diagnostics.view import View
from gerbil.engines.interface import Job
from gerbil.engines.running import run
from gerbil.errors import GerbilError
from gerbil.plan import Plan, Table, Variable
from gerbil.plan.rows.other_rows import hiding, refittable
from gerbil.plan.thresholds import FEWEST_ROWS, HANDFUL, RULE_ROWS
from gerbil.spec.trial import trial_columns

KINDS = "means", "correlations", "interactions"
_LOG_ODDS, _SLOPE = -1.2, 0.7  # of being hidden, on the driver's standardised rank
_INTERACTIONS, _CHUNK_CELLS = 1500, 2_000_000
_STRONG, _MOST_R = 0.3, 0.9999  # correlations; Fisher's z of a larger one shows only rounding


def hidden_cells(
    variables: Sequence[Variable], drivers: Sequence[Variable], rng: np.random.Generator
) -> Table:
    """The rows to hide in a random half of the variables, more often at one end of a driver.

    The driver is a complete numeric column. Without one, they are hidden completely at random.
    """
    numeric = [v for v in drivers if v.complete and v.kind not in ("binary", "categorical")]
    z, driver = np.zeros(len(variables[0].values)), None
    if numeric:
        driver = numeric[rng.integers(len(numeric))]
        z = stats.zscore(stats.rankdata(driver.values))
    others = [v for v in variables if v is not driver] or variables
    hidden = {}
    for k, place in enumerate(rng.permutation(len(others))[: -(-len(others) // 2)]):
        chosen = rng.random(len(z)) < special.expit(_LOG_ODDS + (-1) ** k * _SLOPE * z)
        hidden[others[place].index] = np.flatnonzero(chosen & ~np.isnan(others[place].observed))
    return hidden


class Statistics:
    """Of each numeric column, and of a dummy for each level that has enough rows."""

    def __init__(
        self, variables: Sequence[Variable], hidden: Table, rng: np.random.Generator
    ) -> None:
        self.terms = [(v, level) for v in variables for level in _levels(v)]
        self.owners = np.array([v.index for v, _ in self.terms], int)
        real = self._matrix({v.index: v.observed for v in variables})
        self.unknown = np.isnan(real)
        self.centres, self.scales = np.nanmean(real, axis=0), np.nanstd(real, axis=0)
        self.real = (real - self.centres) / self.scales
        changed = np.isin(self.owners, [k for k, rows in hidden.items() if len(rows) >= HANDFUL])
        self.changed = np.flatnonzero(changed)
        self.counts = moments(self.real)[0]
        apart = (self.owners[:, None] != self.owners) & (self.counts >= RULE_ROWS)
        self.pairs = np.nonzero(np.triu(apart & (changed[:, None] | changed)))
        y = rng.choice(self.changed, _INTERACTIONS * bool(len(self.changed)))
        a, b = np.sort(rng.integers(len(self.terms), size=(2, len(y))), axis=0)
        self.triples = np.unique(np.c_[y, a, b][apart[y, a] & apart[y, b] & apart[a, b]], axis=0).T

    def _matrix(self, table: Table) -> np.ndarray:
        def term(v: Variable, level: float | None) -> np.ndarray:
            values = table[v.index]
            return values if level is None else np.where(np.isnan(values), np.nan, values == level)

        return np.column_stack([term(*pair) for pair in self.terms])

    def _values(self, terms: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each statistic, and about the standard error that it has in a random sample."""
        r = pearson(moments(terms))[self.pairs].clip(-_MOST_R, _MOST_R)
        parts = [
            (np.nanmean(terms[:, self.changed], axis=0), self.counts.diagonal()[self.changed]),
            (np.arctanh(r), self.counts[self.pairs] - 3),
        ]
        step, columns = max(_CHUNK_CELLS // len(terms), 1), np.ascontiguousarray(terms.T)
        for first in range(0, self.triples.shape[1], step):
            y, a, b = (columns[k] for k in self.triples[:, first : first + step])
            known = ~np.isnan(y + a + b)
            y, product, n = np.where(known, y, 0), np.where(known, a * b, 0), known.sum(axis=1)
            product -= known * (product.sum(axis=1) / n.clip(1))[:, None]
            squares = np.einsum("ij,ij->i", product, product)
            squares = np.where((squares > 1e-9) & (n >= RULE_ROWS), squares, np.nan)
            parts.append((np.einsum("ij,ij->i", y, product) / squares, squares))
        values, information = map(np.concatenate, zip(*parts, strict=True))
        return values, information**-0.5

    def compared(self, tables: Iterable[Table]) -> pd.DataFrame:
        """A row for each statistic. "column" and "other" are variables, and -1 for none."""
        real, scale = self._values(self.real)
        terms = ((self._matrix(table) - self.centres) / self.scales for table in tables)
        drawn = np.array([self._values(np.where(self.unknown, np.nan, t))[0] for t in terms])
        m, error = len(drawn), drawn.mean(axis=0) - real
        margin = special.stdtrit(m - 1, 0.975) * np.sqrt((1 + 1 / m) * drawn.var(axis=0, ddof=1))
        firsts = self.changed, self.pairs[0], self.triples[0]
        kinds = np.repeat(KINDS, list(map(len, firsts)))
        others = np.full(len(real), -1)
        others[kinds == KINDS[1]] = self.owners[self.pairs[1]]
        strong = (kinds == KINDS[1]) & (np.abs(real) > np.arctanh(_STRONG))
        table = pd.DataFrame(
            {
                "kind": pd.Categorical(kinds, KINDS),
                "column": self.owners[np.concatenate(firsts)],
                "other": others,
                "covered": np.abs(error) <= margin + 1e-9 * scale,
                "error": np.abs(error) / scale,
                "margin": margin / scale,
                "shrinkage": np.where(strong, -np.sign(real) * error / scale, np.nan),
            }
        )
        return table[np.isfinite(error)]


def _levels(variable: Variable) -> list[float | None]:
    """None stands for a column's own numbers."""
    values, counts = np.unique(variable.observed[~np.isnan(variable.observed)], return_counts=True)
    if counts.sum() - counts.max(initial=0) < FEWEST_ROWS:
        return []
    return values[counts >= FEWEST_ROWS].tolist() if variable.kind == "categorical" else [None]


def by_kind(compared: pd.DataFrame) -> pd.DataFrame:
    groups = compared.groupby("kind", observed=True)
    table = groups[["covered", "error", "margin", "shrinkage"]].mean()
    table.insert(0, "checked", groups.size())
    return table.set_axis(table.index.astype(str).rename("statistic"))


@dataclass
class Audit:
    plan: Plan
    hidden: Table
    compared: pd.DataFrame

    def by_column(self) -> pd.DataFrame:
        """Of the statistics that each partly hidden column is in, least covered first."""
        both = pd.concat([self.compared, self.compared.assign(column=self.compared["other"])])
        groups = both[both["column"].isin(list(self.hidden))].groupby("column")
        table = groups[["covered", "error"]].mean().assign(checked=groups.size())
        return table.sort_values("covered", kind="stable")


def audited(view: View, m: int, seed: np.random.SeedSequence, runner: Runner) -> Audit:
    plan, (hiding_seed, engine_seed) = view.plan, seed.spawn(2)
    rng = np.random.default_rng(hiding_seed)
    variables = [v for v in plan.variables if v.modelled and v.ranges is None and not v.formula]
    needed = _needed_whole(plan)
    able = [v for v in variables if v not in needed and _levels(v)]
    if not able or plan.n < 2 * RULE_ROWS:
        raise GerbilError("The table is too small to audit: no column has enough cells to hide.")
    hidden = hidden_cells(able, variables, rng)
    masked = refittable(hiding(plan, hidden))

    def whole(cells: Table) -> Table:
        table = plan.table()
        for index in hidden:
            table[index] = table[index].copy()
            table[index][masked.variables[index].blank] = cells[index]
        return table

    tables = run(view.record.engine, Job(masked, m, engine_seed, runner)).cells
    return Audit(plan, hidden, Statistics(variables, hidden, rng).compared(map(whole, tables)))


def _needed_whole(plan: Plan) -> set[Variable]:
    """The columns that say how the rows are modelled, and those that clusters share."""
    named = [plan.spec.weights, *trial_columns(plan.spec.trial)]
    needed = {plan[name] for name in named if name is not None} | plan.gates(formulas=True)
    timed = [v for v in plan.variables if v.survival]
    needed |= {*timed, *plan.at(v.survival.event for v in timed if v.survival), *plan.at(plan.by)}
    needed |= {v for v in plan.variables if v.depth or v is plan.time}
    return needed | {v for rule in plan.constraints for v in plan.members(rule)}
