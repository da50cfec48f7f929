import numpy as np

from gerbil._ext.inputs import BlockLayout, Descendants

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
        layout: BlockLayout,
        states: np.ndarray,
        starts: np.ndarray,
        parents: np.ndarray,
    ) -> None: ...
    def set_descendants(self, descendants: Descendants) -> None: ...
