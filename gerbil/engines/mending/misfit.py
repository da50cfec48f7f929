"""Find the columns that the latent model fits badly.

Each observed cell is drawn again, several times, given the latent values of the rest of its row.
If the model fits, nothing else in the row predicts how the real cell differs from those redraws.
The check tries the other columns' terms, curves included, and their products with the odds of being
missing, since an effect that varies with those odds is the kind that biases imputations.

In a few thousand rows, misfit that costs a whole standard error can still pass. So there a column
also fails if its observed values are normal under no power, and either kind of failure spreads to
the columns that depend on the failed one. A smooth count with many missing cells is always mended,
since its misfit shortens intervals before the check can see it. So is a column in which a tree
finds much. But donors' noise flattens slopes, so with few rows for each term it takes a failed
test, or a found product or curve.
"""

import itertools

import numpy as np
from scipy import linalg, special

from gerbil._ext.submatrix import gathered
from gerbil.compute.runner import by_column, tick
from gerbil.engines.donors.balance import missing_odds
from gerbil.engines.donors.counts import is_smooth_count
from gerbil.engines.donors.heteroscedasticity import ClusterScales
from gerbil.engines.donors.pool import DonorPool, Target
from gerbil.engines.latent.interface import Kernel
from gerbil.engines.latent.model.structure import Parameters, Structure
from gerbil.plan import EFFECTS, Plan, Table, Variable
from gerbil.plan.clusters.grouping import effect_units
from gerbil.plan.completion import filled_table
from gerbil.plan.rows.other_rows import taken
from gerbil.plan.size import is_wide
from gerbil.plan.thresholds import SHARE_FOR_BALANCE, TREE_ROWS, stride

_CHECKED_CELLS, _REDRAWN_CELLS = 2_000_000, 4_000_000  # which bound the check's time and memory
_FEWEST_REDRAWS, _MOST_REDRAWS = 3, 16  # r redraws add 1 / r to a residual's variance
_LEAST_SHARE = 0.02  # with fewer cells missing, misfit cannot move an estimate
_LEVEL, _FALSE_ALARMS = 0.01, 0.1  # for each column, and how many in all
_FEW_ROWS, _ROWS_A_TERM = 5000, 20  # see above
_DEPENDENT = 0.05  # a partial correlation, through which one column's misfit reaches another


def checkable(plan: Plan, structure: Structure) -> list[int]:
    """The variables whose misfit could matter, and that have the donors to be mended."""
    drawn = (v for v in plan.sequence if v.index in structure.encodings)
    free = (v for v in drawn if v.kind != "censored" and not v.dependent)
    often = (v for v in free if v.missing_share >= _LEAST_SHARE)
    return [v.index for v in often if v.observed_count >= TREE_ROWS]


def misfitting(
    kernel: Kernel,
    values: Table,
    pool: DonorPool,
    seed: np.random.SeedSequence,
    undrawn: list[int],
) -> list[int]:
    """From a chain's lowest kernel, and its decoded `values`. Donors alone impute the `undrawn`."""
    plan, structure = kernel.table.plan, kernel.table.structure
    step = stride(plan.n * structure.d, _CHECKED_CELLS)
    z = kernel.latent_rows(checked := np.arange(0, plan.n, step))
    candidates = checkable(plan, structure)
    few = {index for index in candidates if plan.variables[index].observed_count < _FEW_ROWS}
    seeds = dict(zip(candidates, seed.spawn(len(candidates)), strict=True))
    targets = pool.prepare(pool.plan.at([*candidates, *undrawn]), mending=True)[: len(candidates)]
    pool.rest()
    sample = taken(plan, checked)
    decoded = (v for v in plan.variables if v.index in values)
    drawn = {v.index: values[v.index][v.targets % step == 0] for v in decoded}
    table = filled_table(sample, drawn)
    for variable in (v for v in sample.variables if v.ineligible is not None):
        table[variable.index] = np.where(variable.skipped, np.nan, table[variable.index])
    codes = pool.plan.clusters[0].codes[checked] if EFFECTS in values else None
    if codes is not None:
        table[EFFECTS] = values[EFFECTS][effect_units(pool.plan)[checked]]
    check = _Check(pool, table, targets)
    del table
    redraw = _Redraw(structure, kernel.parameters(), z)
    count = int(np.clip(_REDRAWN_CELLS // z.size, _FEWEST_REDRAWS, _MOST_REDRAWS))

    straight = {k: np.count_nonzero(~pool.curves[t.predictors]) for k, t in check.targets.items()}
    ample = {k for k, t in check.targets.items() if len(t.seen) >= _ROWS_A_TERM * straight[k]}
    # No latent normal model has an empty cell.
    constrained = pool.stratified

    def fails(index: int) -> bool:
        tick()
        nonlinearity = check.targets[index].nonlinearity
        if (
            index in constrained
            or (index in ample and nonlinearity.clumpy)
            or nonlinearity.nonlinear
        ):
            return True
        variable = sample.variables[index]
        powerless = structure.encodings[index].transform == "empirical"
        # A count never tries a power, so its transform says nothing about its fit.
        if powerless and variable.kind != "count" and index in few & ample:
            return True
        # Where few cells are missing, only gross misfit can move an estimate.
        power = 2 if variable.missing_share < SHARE_FOR_BALANCE else 1
        level = min(_LEVEL, _FALSE_ALARMS / len(candidates)) ** power
        rows = np.flatnonzero(~np.isnan(variable.observed))
        if not len(rows):
            return False
        redrawn = redraw(variable, rows, count, np.random.default_rng(seeds[index]))
        if codes is not None and check.equal_variances(variable, rows, redrawn, codes) < level:
            return True
        return check.p_value(variable, rows, redrawn) < level

    failed = list(itertools.compress(candidates, by_column(fails, candidates, plan.n, pool.d)))
    precision, owners = redraw.precision[:, structure.p :], structure.owners[structure.p :]
    partial = np.abs(precision) / np.sqrt(np.outer(precision.diagonal(), precision.diagonal()))
    dependent = owners[(partial[np.isin(owners, failed)] > _DEPENDENT).any(axis=0)]
    patchy = (v for v in plan.sequence if v.missing_share >= SHARE_FOR_BALANCE)
    counts = [v.index for v in patchy if is_smooth_count(v)]
    # The model saw an undrawn column's blanks at their means.
    blurred = [i for i in undrawn if plan.variables[i].missing_share >= _LEAST_SHARE]
    failed += owners[redraw.precision[:, np.isin(structure.owners, blurred)].any(axis=1)].tolist()
    # In a wide table that would mend half the columns, and gains nothing in the audit.
    suspect = ample & {*counts, *(() if is_wide(plan) else few.intersection(dependent.tolist()))}
    return [index for index in candidates if index in failed or index in suspect]


class _Redraw:
    """Draws of a variable given the other latent columns of z[column, row]."""

    def __init__(self, structure: Structure, parameters: Parameters, z: np.ndarray) -> None:
        self.structure, self.parameters, self.z = structure, parameters, z
        self.precision = parameters.precision()
        self.gradient = self.precision @ z

    def __call__(
        self, variable: Variable, rows: np.ndarray, count: int, rng: np.random.Generator
    ) -> np.ndarray:
        columns = self.structure.columns(variable)
        latent = columns - self.structure.p
        covariance = linalg.inv(self.precision[np.ix_(latent, columns)])
        mean = self.z[columns][:, rows] - covariance @ self.gradient[latent][:, rows]
        noise = rng.standard_normal((len(latent), count * len(rows)))
        latent = np.tile(mean, count) + np.linalg.cholesky(covariance) @ noise
        knots = self.parameters.knots.get(variable.index)
        return self.structure.encodings[variable.index].decode(latent, knots).reshape(count, -1)


class _Check:
    def __init__(self, pool: DonorPool, table: Table, targets: list[Target]) -> None:
        self.targets = {target.terms.variable.index: target for target in targets}
        self.pool, self.terms = pool, pool.matrix(table)
        self.squares, self.gram = self.terms**2, (self.terms.T @ self.terms).astype(float)
        sizes = np.sqrt(self.gram.diagonal()).clip(1e-9)
        self.overlap = (self.gram / np.outer(sizes, sizes)) ** 2

    def equal_variances(
        self, variable: Variable, rows: np.ndarray, redrawn: np.ndarray, codes: np.ndarray
    ) -> float:
        """The p-value of one variance in every cluster, for a column that donors can stretch."""
        (target,) = self.pool.prepare([variable], mending=True)
        if not target.residuals:
            return 1.0
        values = np.r_[variable.observed[rows], redrawn.ravel()]
        real, *drawn = target.terms.of(values)[:, 0].reshape(-1, len(rows))
        return ClusterScales(real - np.mean(drawn, axis=0), codes[rows], codes.max() + 1).p_value

    def p_value(self, variable: Variable, rows: np.ndarray, redrawn: np.ndarray) -> float:
        block, count = self.pool.terms[variable.index], len(redrawn)
        values = np.concatenate([variable.observed[rows], redrawn.ravel()])
        terms = np.asarray(block.of(values), self.terms.dtype).reshape(count + 1, len(rows), -1)
        residuals, variances = np.zeros((2, len(self.terms), block.width), self.terms.dtype)
        residuals[rows] = terms[0] - terms[1:].mean(axis=0)
        variances[rows] = terms.var(axis=0, ddof=1) * (1 + 1 / count)
        columns = self.pool.predictors(self.pool.plan.variables[variable.index])
        likely = self.targets[variable.index].predictors
        missed = gathered(self.terms, variable.targets, likely).sum(axis=0)
        odds = missing_odds(self.terms, self.gram[np.ix_(likely, likely)], missed, likely, rows)
        used = np.isin(np.arange(self.pool.d), columns).astype(float)
        df = len(columns) ** 2 / (used @ self.overlap @ used)  # Satterthwaite
        modifiers = [np.ones(1)]
        if odds is not None:
            modifiers.append(np.zeros(len(self.terms)))
            modifiers[1][rows] = (logs := odds.logs(self.terms, rows)) - logs.mean()
        p_values = []
        for modifier in modifiers:
            modifier = modifier[:, None].astype(self.terms.dtype)
            score = ((modifier * residuals).T @ self.terms)[:, columns]
            # Each estimate of the variance fails for rare events, in opposite directions.
            both = (modifier**2 * np.hstack([variances, residuals**2])).T @ self.squares
            variance = np.maximum(*np.split(both[:, columns], 2))
            squares = score**2 / np.maximum(variance, 1e-9)
            p_values.append(squares.size * special.chdtrc(1, squares.max()))
            p_values.append(special.chdtrc(df, df * squares[0].mean()))
        return float(min(p_values) * len(p_values))
