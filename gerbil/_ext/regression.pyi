import numpy as np

from gerbil._ext.inputs import Prior
from gerbil._ext.stream import Stream

class Regressions:
    coefficients: memoryview
    variances: memoryview
    def __init__(
        self,
        allowed: np.ndarray,
        probit: np.ndarray,
        prior: Prior | None = None,
        maximise: bool = False,
        jitter: float = 0,
        relax: float | np.ndarray = 0.0,
    ) -> None: ...
    def draw(
        self, gram: np.ndarray, n: float, stream: Stream, by_coordinate: bool = False
    ) -> None: ...
