import numpy as np

from gerbil._ext.gibbs import Step
from gerbil._ext.inputs import Prior, Series
from gerbil._ext.rows import Rows

PRIOR_SDS: np.ndarray

class Serial(Step):
    def __init__(
        self, rows: Rows, series: Series, theta: np.ndarray, prior: Prior | None
    ) -> None: ...
