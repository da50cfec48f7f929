import numpy as np

from gerbil._ext.inputs import BlockLayout
from gerbil._ext.stream import Stream

VECTOR_WIDTH: int

def aligned(array: np.ndarray) -> np.ndarray: ...

class Rows:
    z: np.ndarray
    bounds: np.ndarray
    gram: memoryview
    precision: memoryview
    n_fitted: int
    lanes: int
    keeps_gram: bool
    def __init__(
        self,
        z: np.ndarray,
        bounds: np.ndarray,
        layout: BlockLayout,
        relax: np.ndarray,
        relax_target: np.ndarray,
        most_lanes: int = 16,
        leader: Rows | None = None,
    ) -> None: ...
    def adopt_slopes(self, coefficients: np.ndarray, variances: np.ndarray) -> None: ...
    def set_parameters(self, coefficients: np.ndarray, variances: np.ndarray) -> None: ...
    def draw(
        self, coefficients: np.ndarray, variances: np.ndarray, stream: Stream, relaxed: bool = False
    ) -> None: ...
