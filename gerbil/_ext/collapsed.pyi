import numpy as np

from gerbil._ext.margins import Knots
from gerbil._ext.stream import Stream
from gerbil.latent import network
from gerbil.latent.followers import Ripples
from gerbil.latent.layout import Layout, Watch
from gerbil.latent.prior import Prior

CELL_STATES: tuple[int, int, int, int, int]

class Network:
    z: np.ndarray
    bounds: np.ndarray
    slopes: memoryview
    variances: memoryview
    def __init__(
        self,
        z: np.ndarray,
        bounds: np.ndarray,
        layout: Layout,
        states: np.ndarray,
        starts: np.ndarray,
        parents: np.ndarray,
    ) -> None: ...
    def set_ripples(self, ripples: Ripples) -> None: ...

class CollapsedSampler:
    iteration: int
    curvatures: memoryview
    tuning: memoryview
    moving: memoryview
    resting: memoryview
    def __init__(
        self,
        network: Network,
        knots: Knots,
        roles: network.Network,
        probit: np.ndarray,
        prior: Prior,
        stream: Stream,
        watch: Watch,
    ) -> None: ...
    def refresh(self) -> None: ...
    def run(self, statistics: np.ndarray, max_columns: int) -> int: ...
