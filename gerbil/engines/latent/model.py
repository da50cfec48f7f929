"""Everything that the chains of one run share."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg

from gerbil._ext.inputs import KnotMoves, Monitored, Nesting, Prior
from gerbil._ext.stream import Stream
from gerbil.engines.latent.analysis_parts import Analysed
from gerbil.engines.latent.encodings.base import FIRST_SEGMENT
from gerbil.engines.latent.layout import Blocks, lay_out
from gerbil.engines.latent.network import MOST_LINKS, Network, Settings, make_network
from gerbil.engines.latent.prior import default_prior
from gerbil.engines.latent.start import Start, regression_start
from gerbil.engines.latent.structure import Parameters, Structure
from gerbil.engines.latent.warp import lopsided_knot, make_knot_moves
from gerbil.errors import GerbilError, listed
from gerbil.plan import Plan, Variable
from gerbil.plan.skips.evidence import Evidence

_SINGLE_FROM = 20_000  # latent cells
_SINGLE_CORRELATION = 0.98
_LEAST_SINGLE_VARIANCE = 1e-6  # of a residual; rounding would swamp a smaller one
_FEWEST_WATCHED = 10
_CHECKED_CELLS = 2_000_000


@dataclass
class Above:
    """The model of the clusters that a model's rows lie in."""

    model: "Model"
    nesting: Nesting
    owners: np.ndarray  # the variable behind each of its latent columns
    added: np.ndarray  # which columns of the model below are cluster means or effects


@dataclass
class Model:
    plan: Plan
    structure: Structure
    blocks: Blocks  # its z is the start, unless `start` is None
    allowed: np.ndarray
    start: Start | None  # None for the sampler as printed, and under fixed parameters
    prior: Prior | None
    knot_moves: list[KnotMoves]
    watch: Monitored
    evidence: Evidence
    fixed: Parameters | None = None  # given where the chains only draw cells
    network: Network | None = None  # given where the chains are collapsed ones
    settings: Settings | None = None  # where those start, after a pilot
    above: Above | None = None
    is_above: bool = False
    analysed: Analysed | None = None
    codes: np.ndarray | None = None  # the chains' first, where an analysis's cells change them
    kept_rows: np.ndarray | None = None  # whose latent values each draw keeps

    @property
    def stack(self) -> list["Model"]:
        """It, and the models above it."""
        return [self, *(self.above.model.stack if self.above else ())]

    @property
    def monitored(self) -> np.ndarray:
        """The variable behind each row of a chain's statistics."""
        own = self.structure.owners[self.structure.p :]
        moving = [cells.variable for cells in self.analysed.cells] if self.analysed else []
        own = np.r_[own, np.array(moving, int)]
        if (above := self.above) is not None:
            own = np.r_[own, above.owners, above.model.monitored[len(above.owners) :]]
        return own

    @property
    def monitored_effects(self) -> list[int]:
        """The rows of a chain's statistics that are of effects."""
        if self.above is None:
            return []
        q, upper = self.structure.q, self.above.model
        return [q + k for k in (*range(upper.structure.q)[-q:], *upper.monitored_effects)]

    @cached_property
    def reported(self) -> tuple[np.ndarray, np.ndarray]:
        """The imputed cells' places in the flat z, and where each latent column's start."""
        cells, starts = _places(self.plan, self.structure, self.blocks, lambda _, v: v.targets)
        return cells.astype(np.min_scalar_type(cells.max(initial=0))), starts

    @property
    def checked_step(self) -> int:
        return -(-self.plan.n * self.structure.d // _CHECKED_CELLS)

    @property
    def checked_rows(self) -> np.ndarray:
        """The rows in which the fit is checked."""
        return np.arange(0, self.plan.n, self.checked_step)

    def drop_start(self) -> None:
        """Free the starting cells, once every chain has its own."""
        self.blocks.z = np.zeros(0)
        if self.above is not None:
            self.above.model.drop_start()

    def drop_cells(self) -> None:
        """Free the codes and places of the cells, once the draws are decoded."""
        self.blocks.layout.codes = self.watch.cells = np.zeros(0)
        vars(self).pop("reported", None)

    def first_parameters(self) -> Parameters:
        """Lightly shrunk regressions on the starting values."""
        assert self.start is not None
        p, d = self.structure.p, self.structure.d
        gram, n = self.start.gram, self.start.gram[0, 0]
        factor = linalg.cholesky(gram + np.diag(np.r_[0, np.full(d - 1, 1e-4 * n + 1)]), lower=True)
        inverse = linalg.solve_triangular(factor, np.eye(d), lower=True)[p:]
        coefficients = -inverse * factor.diagonal()[p:, None] * self.allowed
        coefficients[:, 0] = (gram[0, p:] - coefficients[:, 1:] @ gram[0, 1:]) / n
        variances = np.where(self.blocks.probit, 1, (factor.diagonal()[p:] ** 2 / n).clip(1e-4, 4))
        return Parameters(coefficients, variances, {})


def posterior_model(plan: Plan, structure: Structure, seed: np.random.SeedSequence) -> Model:
    """For the plain sampler: in single precision, unless the table is small or tightly tied."""
    single = plan.n * structure.q >= _SINGLE_FROM
    allowed = structure.allowed(plan)
    blocks = lay_out(plan, structure, np.float32 if single else np.float64)
    start = regression_start(blocks, allowed, Stream(seed))
    if single and start.closest > _SINGLE_CORRELATION:
        blocks = lay_out(plan, structure)
        start = regression_start(blocks, allowed, Stream(seed))
    prior = default_prior(structure, allowed, blocks.probit, start)
    return plain_model(plan, structure, blocks, allowed, start, prior)


def likelihood_model(plan: Plan, structure: Structure, seed: np.random.SeedSequence) -> Model:
    """With no prior, for EM."""
    blocks, allowed = lay_out(plan, structure), structure.allowed(plan)
    _check_identified(plan, structure, allowed, "method='ml'")
    start = regression_start(blocks, allowed, Stream(seed))
    return plain_model(plan, structure, blocks, allowed, start, None)


def printed_model(plan: Plan, structure: Structure) -> Model:
    """With Robbins' start and flat prior."""
    blocks, allowed = lay_out(plan, structure, shortcuts=False), structure.allowed(plan)
    _check_identified(plan, structure, allowed, "as_printed=True")
    return plain_model(plan, structure, blocks, allowed, None, None)


def plain_model(
    plan: Plan,
    structure: Structure,
    blocks: Blocks,
    allowed: np.ndarray,
    start: Start | None,
    prior: Prior | None,
) -> Model:
    watch = watch_cells(plan, structure, blocks, allowed, start)
    knot_moves = _knot_moves(blocks, _segment_counts(blocks), {})
    return Model(plan, structure, blocks, allowed, start, prior, knot_moves, watch, Evidence(plan))


def collapsed_model(plan: Plan, structure: Structure, seed: np.random.SeedSequence) -> Model:
    blocks = lay_out(plan, structure, np.float32)
    blocks.layout.codes = blocks.layout.codes.astype(np.int32)  # its kernels read no bytes
    counts = _segment_counts(blocks)
    anchors = {j: k for j, own in counts.items() if (k := lopsided_knot(own)) is not None}
    possible = structure.allowed(plan)
    network = make_network(plan, structure, blocks, possible, anchors)
    start = regression_start(blocks, possible, Stream(seed))
    scaled = ~np.isnan(network.pivots)
    prior = default_prior(structure, network.allowed, scaled, start, MOST_LINKS)
    prior.df, prior.squares = 0.0, _LEAST_SINGLE_VARIANCE * plan.n
    watch = watch_cells(plan, structure, blocks, possible, start)
    knot_moves = _knot_moves(blocks, counts, anchors)
    parts = network.allowed, start, prior, knot_moves, watch, Evidence(plan)
    return Model(plan, structure, blocks, *parts, network=network)


def _segment_counts(blocks: Blocks) -> dict[int, np.ndarray]:
    """The cells between the knots of each column whose knots may move."""
    sizes = {j: FIRST_SEGMENT + len(knots) + 1 for j, knots in blocks.knots.items()}
    return {
        j: np.bincount(blocks.layout.codes[:, j].ravel(), minlength=size)[FIRST_SEGMENT:]
        for j, size in sizes.items()
    }


def _knot_moves(
    blocks: Blocks, counts: dict[int, np.ndarray], anchors: dict[int, int]
) -> list[KnotMoves]:
    return [
        make_knot_moves(j, knots, counts[j], anchors.get(j))
        for j, knots in blocks.knots.items()
        if len(knots) > 2 or j in anchors
    ]


def _check_identified(plan: Plan, structure: Structure, allowed: np.ndarray, option: str) -> None:
    """Without a prior, each equation needs more observed cells than predictors."""
    variables = plan.variables
    thin = {
        variables[index].name: None
        for index, predictors in zip(
            structure.owners[structure.p :], allowed.sum(axis=1), strict=True
        )
        if plan.n - np.isnan(variables[index].observed).sum() <= predictors + 1
    }
    if thin:
        raise GerbilError(
            f"With {option} there is no prior, and {listed(thin)} has too few observed values for "
            "its predictors. Use the default method, or list fewer in Spec's predictors."
        )


def watch_cells(
    plan: Plan, structure: Structure, blocks: Blocks, allowed: np.ndarray, start: Start | None
) -> Monitored:
    """Each latent column's imputed cells, and the linked column that tells most about it."""
    p, d = structure.p, structure.d
    partners = np.arange(p, d) - 1
    if start is not None:
        covariance = start.gram - np.outer(start.gram[0], start.gram[0]) / start.gram[0, 0]
        strength = np.abs(covariance[p:]) / np.sqrt(covariance.diagonal().clip(1e-9))
        linked = allowed & ~structure.curves()
        linked[:, p:] |= linked[:, p:].T
        strength[:, 0] = 0
        strength[:, p:] *= np.sqrt(start.information)  # two rare items share too few rows to watch
        partners = np.where(linked, strength, -1).argmax(axis=1)
    # Where an earlier probit has picked the level, a later one's sign is never reported, and the
    # data hardly identify it.
    earlier = np.concatenate(
        [np.arange(e.width, dtype=np.intp) for e in structure.encodings.values()]
    )
    return Monitored(*monitored_places(plan, structure, blocks), partners.astype(np.intp), earlier)


def monitored_places(
    plan: Plan, structure: Structure, blocks: Blocks
) -> tuple[np.ndarray, np.ndarray]:
    """Each column's rise, so that a shard's lie together."""
    cells, starts = _places(plan, structure, blocks, _surely_asked)
    for column in np.split(cells, starts[1:-1]):
        column.sort()
    return cells, starts


def _surely_asked(plan: Plan, variable: Variable) -> np.ndarray:
    """A cell behind a missing gate may be blanked, and its draw can be a slow extrapolation."""
    if variable.condition is None:
        return variable.targets
    asked = np.nan_to_num(plan.evaluate(variable.condition, plan.table()))[variable.targets] != 0
    return variable.targets[asked] if asked.sum() >= _FEWEST_WATCHED else variable.targets


def _places(
    plan: Plan, structure: Structure, blocks: Blocks, rows: Callable[[Plan, Variable], np.ndarray]
) -> tuple[np.ndarray, np.ndarray]:
    """Some rows of each latent column as places in the flat z, and where each column's start."""
    cells, height = [], blocks.layout.height
    for index in structure.encodings:
        variable = plan.variables[index]
        block, place = np.divmod(blocks.layout.slots[rows(plan, variable)], height)
        cells += [(block * structure.d + k) * height + place for k in structure.columns(variable)]
    return np.concatenate(cells, dtype=np.intp), np.cumsum([0, *map(len, cells)], dtype=np.intp)
