"""Reference-based imputation: each dropout's later visits are moved as their strategy says.

Strategies compare visits, so they work on one scale: a number's own, or for levels the latent one
with unit variance given the baseline, and with its cut points centred.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from gerbil._ext.inputs import Prior
from gerbil.engines.latent.data.table import LatentTable
from gerbil.engines.latent.interface import Kernel, ParameterDraw, Stage
from gerbil.engines.latent.model.encodings.empirical import Empirical
from gerbil.engines.latent.model.encodings.nested import Nested
from gerbil.engines.latent.model.encodings.power import Power
from gerbil.engines.latent.model.structure import Parameters
from gerbil.engines.latent.trial.strategies import MOVES
from gerbil.plan import Table, Variable
from gerbil.plan.analysis.design import RANDOM, Design
from gerbil.plan.columns.levels import rising_levels
from gerbil.plan.completion import filled_table
from gerbil.plan.trial.visits import Visits

_FLAT_SCALE = 10.0  # of a Cauchy prior that is nearly flat, as the published analyses' are
_ROWS_A_FLAT_SLOPE = 5  # with fewer, a flat prior would overfit


class Dropouts(Stage):
    """It has no step, since the chains draw every visit as missing at random."""

    name = "trial"

    def __init__(self, visits: Visits, table: LatentTable, design: Design | None) -> None:
        self.visits, self._table, structure = visits, table, table.structure
        self._design, self.variables = design, visits.plan.at(visits.columns)
        moved = (visits.attended < len(visits.columns)) & (visits.strategies != "mar")
        self.rows = np.flatnonzero(moved)
        attended = visits.attended[self.rows].tolist()
        keys = list(zip(visits.strategies[self.rows], attended, strict=True))
        self.patterns = {key: np.array([key == other for other in keys]) for key in set(keys)}
        self._arm = arm = visits.plan[visits.trial.arm]
        assert arm.codec is not None
        self._reference = np.full(len(self.rows), arm.codec.scalar(visits.trial.reference))
        self._arm_columns = structure.columns(arm)

    def adjust_priors(self, priors: list[Prior]) -> None:
        """Where a visit has few rows, only its slopes on the arm and on other visits are flat."""
        start, scales, count = self._table.start, priors[0].cauchy, len(self.variables)
        assert start is not None
        d, rows = scales.shape[1], start.gram[0, 0] * start.observed
        shrunk = self._table.level.added.copy()  # the sites' means and effects
        shrunk[[k + 1 for k in self._design.places(RANDOM)] if self._design else []] = True
        for j in range(-count, 0):
            flat = (scales[j] > 0) & ~shrunk
            if rows[j] < _ROWS_A_FLAT_SLOPE * flat.sum():
                flat &= np.isin(np.arange(d), [*self._arm_columns, *range(d - count, d)])
            scales[j, flat] = _FLAT_SCALE

    def draw(self, kernels: Sequence[Kernel], state: None) -> np.ndarray:
        return kernels[0].latent_rows(self.rows)

    def decoded(
        self, drawn: np.ndarray, values: Table, parameters: ParameterDraw, rng: np.random.Generator
    ) -> Table:
        return self.visits.back(values)

    def shifts(self, drawn: np.ndarray, parameters: Parameters, cells: Table) -> Table:
        if not len(self.rows):
            return {}
        count, slopes = len(self.variables), parameters.coefficients[-len(self.variables) :]
        total = np.linalg.inv(np.eye(count) - slopes[:, -count:])
        covariance = (total * parameters.variances[-count:]) @ total.T
        units, origins = self._scales(parameters, np.sqrt(covariance.diagonal()))
        means = units * (total @ slopes[:, :-count] @ drawn[:-count] - origins)
        gap = units * (total @ slopes @ self._to_reference(drawn, cells))
        moves = np.zeros((count, len(self.visits.attended)))
        for (strategy, d), chosen in self.patterns.items():
            scaled = units * covariance * units.T
            moved = MOVES[strategy](means[:, chosen], gap[:, chosen], scaled, d)
            moves[d:, self.rows[chosen]] = moved / units[d:]
        return {v.index: row[v.targets] for v, row in zip(self.variables, moves, strict=True)}

    def _to_reference(self, drawn: np.ndarray, cells: Table) -> np.ndarray:
        """How the leavers' columns would change, were they in the reference arm."""
        arm, change = self._arm, np.zeros(drawn.shape)
        terms = self._table.structure.bases[arm.index].terms(arm, self._reference).T
        change[self._arm_columns] = terms - drawn[self._arm_columns]
        if self._design is None:
            return change
        plan, program = self.visits.plan, self._design.program
        places = [k for k in range(len(self._design.kinds)) if arm.index in program.reads[k]]
        table = cells | filled_table(plan, cells)  # the random coefficients are beyond the plan
        table = {k: table[k][self.rows] for k in program.inputs} | {arm.index: self._reference}
        columns = [k + 1 for k in places]
        change[columns] = program.evaluate(table)[places] - drawn[columns]
        return np.nan_to_num(change)

    def _scales(self, parameters: Parameters, sds: np.ndarray) -> np.ndarray:
        """As [unit or origin, visit, 1]. The common scale is unit * (latent - origin)."""
        found = []
        for variable, sd in zip(self.variables, sds, strict=True):
            encoding = self._table.structure.encodings[variable.index]
            if isinstance(encoding, Power):
                found.append((encoding.scale, -encoding.centre / encoding.scale))
            elif isinstance(encoding, Nested):  # its latent column is positive for the rarer level
                rises = encoding.levels[0] == rising_levels(variable)[-1]
                found.append(((1 if rises else -1) / sd, 0.0))
            else:
                assert isinstance(encoding, Empirical)
                cuts = parameters.knots.get(variable.index, encoding.knots)
                found.append((1 / sd, cuts[self._shared_cuts[variable]].mean()))
        return np.array(found).T[:, :, None]

    @cached_property
    def _shared_cuts(self) -> dict[Variable, np.ndarray]:
        """Each ordinal visit's cut points that lie above a level which every visit has."""
        common = set.intersection(*(set(v.support[:-1].tolist()) for v in self.variables))
        above = {v: np.flatnonzero(np.isin(v.support[:-1], list(common))) for v in self.variables}
        return {v: own if len(own) else np.arange(len(v.support) - 1) for v, own in above.items()}
