"""Decodes a trial's draws, with each leaver's later visits moved as their strategy says.

Strategies compare visits, so they work on one scale: a number's own, or for levels the latent one
with unit variance given the baseline, and with its cut points centred.
"""

from functools import cached_property

import numpy as np

from gerbil.engines.latent.chain import Draw
from gerbil.engines.latent.decoding import decode
from gerbil.engines.latent.encodings.empirical import Empirical
from gerbil.engines.latent.encodings.nested import Nested
from gerbil.engines.latent.encodings.power import Power
from gerbil.engines.latent.model import Model
from gerbil.engines.latent.stages import Draft
from gerbil.engines.latent.strategies import MOVES
from gerbil.engines.latent.structure import Parameters, Structure
from gerbil.plan import Table, Variable
from gerbil.plan.columns.levels import rising_levels
from gerbil.plan.trial.visits import Visits


class Leavers:
    def __init__(self, visits: Visits, structure: Structure) -> None:
        self.visits, self.structure = visits, structure
        self.variables = visits.plan.at(visits.columns)
        self.rows = np.flatnonzero(
            (visits.attended < len(visits.columns)) & (visits.strategies != "mar")
        )
        own = list(
            zip(visits.strategies[self.rows], visits.attended[self.rows].tolist(), strict=True)
        )
        self.patterns = {key: np.array([key == other for other in own]) for key in set(own)}
        arm = visits.plan[visits.trial.arm]
        assert arm.codec is not None
        basis, reference = (
            structure.bases[arm.index],
            np.array([arm.codec.scalar(visits.trial.reference)]),
        )
        self.arm_columns = structure.columns(arm)
        self.to_reference = (basis.terms(arm, reference) - basis.terms(arm)[self.rows]).T

    def __call__(self, model: Model, draw: Draw, rng: np.random.Generator) -> Draft:
        values = decode(model, draw, rng, shifts=self._shifts(draw))
        return Draft(
            self.visits.back({k: own for k, own in values.items() if len(own)}), draw.parameters
        )

    def _shifts(self, draw: Draw) -> Table:
        """Of each visit's targets, on its latent scale."""
        count, slopes = len(self.variables), draw.parameters.coefficients[-len(self.variables) :]
        assert draw.kept_rows is not None
        total = np.linalg.inv(np.eye(count) - slopes[:, -count:])
        covariance = (total * draw.parameters.variances[-count:]) @ total.T
        units, origins = self._scales(draw.parameters, np.sqrt(covariance.diagonal()))
        own = units * (total @ slopes[:, :-count] @ draw.kept_rows[:-count] - origins)
        gap = units * (total @ slopes[:, self.arm_columns] @ self.to_reference)
        moves = np.zeros((count, len(self.visits.attended)))
        for (strategy, d), chosen in self.patterns.items():
            moved = MOVES[strategy](own[:, chosen], gap[:, chosen], units * covariance * units.T, d)
            moves[d:, self.rows[chosen]] = moved / units[d:]
        return {v.index: row[v.targets] for v, row in zip(self.variables, moves, strict=True)}

    def _scales(self, parameters: Parameters, sds: np.ndarray) -> np.ndarray:
        """As [unit or origin, visit, 1]. The common scale is unit * (latent - origin)."""
        found = []
        for variable, sd in zip(self.variables, sds, strict=True):
            encoding = self.structure.encodings[variable.index]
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
