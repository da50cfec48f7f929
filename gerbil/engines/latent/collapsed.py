"""A chain of the collapsed sampler, which takes the tables that the plain one is slow on."""

import dataclasses
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from gerbil._ext.collapsed import CollapsedSampler
from gerbil._ext.margins import Knots
from gerbil._ext.network import Network as Kernel
from gerbil._ext.rows import aligned
from gerbil._ext.stream import Stream
from gerbil.engines.latent.chain import Chain
from gerbil.engines.latent.followers import choose_followers, make_descendants
from gerbil.engines.latent.model import Model
from gerbil.engines.latent.network import Settings
from gerbil.engines.latent.structure import Parameters


@dataclass
class State:
    z: np.ndarray
    bounds: np.ndarray
    settings: Settings


class CollapsedChain(Chain):
    drifts = True

    def __init__(self, model: Model, origin: "State | np.random.SeedSequence") -> None:
        assert model.network is not None and model.prior is not None
        self.model, self.network, blocks = model, model.network, model.blocks
        self.stream = Stream(np.random.SeedSequence(0) if isinstance(origin, State) else origin)
        state = origin
        if not isinstance(state, State):
            settings = model.settings or self._first_settings()
            state = State(aligned(blocks.z), blocks.bounds.copy(), settings)
        self.z, self.bounds = state.z, state.bounds
        links = self.network.states, self.network.starts, self.network.parents
        self.kernel = Kernel(self.z, self.bounds, blocks.layout, *links)
        self._follow(state.settings.follows)
        self.knots, prior = Knots(model.knot_moves, blocks.layout.offsets), model.prior
        prior = dataclasses.replace(
            prior, ridge=prior.ridge[model.allowed], cauchy=prior.cauchy[model.allowed]
        )
        self.sampler = CollapsedSampler(
            self.kernel, self.knots, self.network, blocks.probit, prior, self.stream, model.watch
        )
        views = self._views()
        for name, array in state.settings.arrays.items():
            views[name][:] = array
        self.sampler.iteration = state.settings.iteration
        self.sampler.refresh()

    def _views(self) -> dict[str, np.ndarray]:
        return {
            "slopes": np.asarray(self.kernel.slopes),
            "variances": np.asarray(self.kernel.variances),
            "knots": np.asarray(self.knots.knots),
            "curvatures": np.asarray(self.sampler.curvatures),
            "tuning": np.asarray(self.sampler.tuning),
            "moving": np.asarray(self.sampler.moving),
            "resting": np.asarray(self.sampler.resting),
            "random": self.stream.state,
        }

    def _first_settings(self) -> Settings:
        """Lightly shrunk regressions on the starting values."""
        model, slopes, variances = self.model, [], []
        assert model.start is not None
        gram, n = model.start.gram, model.start.gram[0, 0]
        for own, used in enumerate(model.allowed, model.structure.p):
            ridge = np.diag(np.r_[0, np.full(used.sum() - 1, 1e-4 * n + 1)])
            factor = linalg.cho_factor(gram[np.ix_(used, used)] + ridge)
            slopes.append(linalg.cho_solve(factor, gram[own, used]))
            variances.append((gram[own, own] - slopes[-1] @ gram[own, used]) / n)
        arrays = {
            "slopes": np.concatenate(slopes),
            "variances": np.where(model.blocks.probit, 1, np.clip(variances, 1e-4, 4)),
        }
        follows = np.zeros((model.structure.q,) * 2, np.uint8)
        return Settings(arrays, follows, 0)

    def _follow(self, follows: np.ndarray) -> None:
        self.follows = follows
        self.kernel.set_descendants(make_descendants(self.network, follows))

    def regroup(self) -> None:
        self._follow(choose_followers(self.network, self.parameters()))

    def state(self) -> State:
        settings = Settings(self._views(), self.follows, self.sampler.iteration)
        return State(self.z, self.bounds, settings)

    def parameters(self) -> Parameters:
        views, coefficients = self._views(), np.zeros(self.model.allowed.shape)
        coefficients[self.model.allowed] = views["slopes"]
        knots = self.knots_by_variable(views["knots"].copy())
        return Parameters(coefficients, views["variances"].copy(), knots)
