"""One level's rows and equations, as all the chains of a run share them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg

from gerbil._ext.inputs import KnotMoves, Monitored
from gerbil._ext.stream import Stream
from gerbil.engines.latent.data.knots import choose_anchors, knot_moves_of
from gerbil.engines.latent.data.layout import Blocks, lay_out
from gerbil.engines.latent.data.monitored import cell_places, monitored_cells
from gerbil.engines.latent.data.prior import default_prior
from gerbil.engines.latent.data.selection import MOST_PREDICTORS
from gerbil.engines.latent.data.start import Start, regression_start
from gerbil.engines.latent.model.description import Equations
from gerbil.engines.latent.model.levels import Level
from gerbil.engines.latent.model.structure import Parameters, Structure
from gerbil.errors import GerbilError, listed
from gerbil.plan import Plan
from gerbil.plan.skips.evidence import Evidence

_SINGLE_FROM = 20_000  # latent cells, from which single precision saves time
_SINGLE_CORRELATION = 0.98  # past which its rounding would show in a residual variance


@dataclass
class LatentTable:
    level: Level
    blocks: Blocks  # its z is the start, unless `start` is None
    equations: Equations
    start: Start | None  # None for the sampler as printed, and under fixed parameters
    knot_moves: list[KnotMoves]
    monitored: Monitored
    evidence: Evidence
    fixed: Parameters | None = None  # given where the chains only draw cells
    maximise: bool = False  # whether estimates take the place of draws, as in stochastic EM
    codes: np.ndarray | None = None  # the chains' first, where a stage changes them
    rows_apart: bool = False  # whether not even a row's start may depend on the other rows

    @property
    def plan(self) -> Plan:
        return self.level.plan

    @property
    def structure(self) -> Structure:
        return self.level.structure

    @cached_property
    def reported(self) -> tuple[np.ndarray, np.ndarray]:
        """The imputed cells' places in the flat z, and where each latent column's start."""
        cells, starts = cell_places(self.plan, self.structure, self.blocks, lambda _, v: v.targets)
        return cells.astype(np.min_scalar_type(cells.max(initial=0))), starts

    def knots_by_variable(self, knots: np.ndarray) -> dict[int, np.ndarray]:
        """Views of a kernel's knots."""
        structure, found, first = self.structure, {}, 0
        for moves in self.knot_moves:
            owner = int(structure.owners[structure.p + moves.column])
            found[owner] = knots[first : first + len(moves.knots)]
            first += len(moves.knots)
        return found

    def drop_cells(self) -> None:
        """Free the codes and places of the cells, once the draws are decoded."""
        self.blocks.layout.codes = self.monitored.cells = np.zeros(0)
        vars(self).pop("reported", None)

    def first_parameters(self) -> Parameters:
        """Lightly shrunk regressions on the starting values."""
        assert self.start is not None
        p, d, predictors = self.structure.p, self.structure.d, self.equations.predictors
        gram, n = self.start.gram, self.start.gram[0, 0]
        shrunk = gram + np.diag(np.r_[0, np.full(d - 1, 1e-4 * n + 1)])
        coefficients, squares = np.zeros(predictors.shape), np.zeros(d - p)
        factor = linalg.cholesky(shrunk, lower=True)
        inverse = linalg.solve_triangular(factor, np.eye(d), lower=True)
        for j, used in enumerate(predictors):
            if used[: p + j].all():  # one factor serves every equation that has all before it
                slopes = -inverse[p + j, used] * factor[p + j, p + j]
            else:
                slopes = linalg.solve(shrunk[np.ix_(used, used)], gram[p + j, used], assume_a="pos")
            coefficients[j, used] = slopes
            squares[j] = shrunk[p + j, p + j] - slopes @ gram[p + j, used]
        variances = np.where(self.blocks.probit, 1, (squares / n).clip(1e-4, 4))
        return Parameters(coefficients, variances, {})


def posterior_table(
    level: Level,
    equations: Equations | None,
    selected: np.ndarray | None,
    sparse: bool,
    lowest: bool,
    seed: np.random.SeedSequence,
) -> LatentTable:
    """With no `equations` it gives the default prior to the `selected` predictors, or to all."""
    plan, structure, collapsed = level.plan, level.structure, sparse and lowest
    knots = dict(equations.fixed_knots) if equations else None
    single = collapsed or (lowest and plan.n * structure.q >= _SINGLE_FROM)
    blocks = lay_out(plan, structure, np.float32 if single else np.float64, knots=knots)
    possible = level.possible_predictors(sparse)
    start = regression_start(blocks, possible, Stream(seed))
    if single and not collapsed and start.closest > _SINGLE_CORRELATION:
        blocks = lay_out(plan, structure)
        start = regression_start(blocks, possible, Stream(seed))
    if equations is None:
        predictors = possible if selected is None else selected
        anchors = choose_anchors(blocks) if collapsed else {}
        unit_variance = (blocks.probit > 0) | np.isin(np.arange(structure.q), list(anchors))
        widest = MOST_PREDICTORS if sparse else np.inf
        prior = default_prior(structure, predictors, unit_variance, start, widest)
        prior.df = prior.df * (not sparse)
        equations = Equations(predictors, prior, anchors)
    return _table(level, blocks, equations, start)


def likelihood_table(level: Level, seed: np.random.SeedSequence) -> LatentTable:
    """With no prior, for EM."""
    blocks, equations = lay_out(level.plan, level.structure), _flat(level, "method='ml'")
    start = regression_start(blocks, equations.predictors, Stream(seed))
    table = _table(level, blocks, equations, start)
    table.maximise = True
    return table


def printed_table(level: Level) -> LatentTable:
    """With Robbins' start and flat prior."""
    blocks = lay_out(level.plan, level.structure, shortcuts=False)
    return _table(level, blocks, _flat(level, "as_printed=True"), None)


def fixed_table(level: Level, parameters: Parameters, new: bool, dtype: type) -> LatentTable:
    """`new` rows take their chances of blank children from the parameters."""
    structure = level.structure
    blocks = lay_out(level.plan, structure, dtype, knots=parameters.knots)
    equations = Equations(np.tri(structure.q, structure.d, structure.p - 1, dtype=bool), None)
    evidence = Evidence(level.plan, parameters.blank_rates if new else None, new)
    monitored = monitored_cells(level, blocks, None, {})
    return LatentTable(level, blocks, equations, None, [], monitored, evidence, parameters)


def _table(level: Level, blocks: Blocks, equations: Equations, start: Start | None) -> LatentTable:
    moves = knot_moves_of(blocks, equations.anchors)
    monitored = monitored_cells(level, blocks, start, equations.anchors)
    return LatentTable(level, blocks, equations, start, moves, monitored, Evidence(level.plan))


def _flat(level: Level, option: str) -> Equations:
    """Without a prior, each equation needs more observed cells than predictors."""
    plan, structure = level.plan, level.structure
    predictors = structure.possible_predictors(plan)
    counts = zip(plan.at(structure.owners[structure.p :]), predictors.sum(axis=1), strict=True)
    if thin := {v.name: None for v, k in counts if (~np.isnan(v.observed)).sum() <= k + 1}:
        raise GerbilError(
            f"With {option} there is no prior, and {listed(thin)} has too few observed values for "
            "its predictors. Use the default method, or list fewer in Spec's predictors."
        )
    return Equations(predictors, None)
