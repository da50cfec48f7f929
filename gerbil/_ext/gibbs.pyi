from collections.abc import Sequence

import numpy as np

from gerbil._ext.groups import Groups
from gerbil._ext.inputs import Monitored
from gerbil._ext.margins import Margins
from gerbil._ext.regression import Regressions
from gerbil._ext.rows import Rows
from gerbil._ext.stream import Stream

class Monitor:
    sums: memoryview
    def __init__(self, z: np.ndarray, probit: np.ndarray, monitored: Monitored) -> None: ...
    def of_blocks(self, first: int, last: int) -> Monitor: ...

def statistics_of(sums: np.ndarray) -> np.ndarray: ...
def redraw_cells(
    rows: Rows, groups: Groups, monitor: Monitor, iteration: int, stream: Stream
) -> None: ...

class Step:
    moves_slopes: bool
    def take(self, stream: Stream) -> None: ...
    def statistics(self) -> np.ndarray: ...

class Steps(Step):
    def __init__(self, rows: Rows, steps: Sequence[Step]) -> None: ...

class Sampler:
    iteration: int
    def __init__(
        self,
        equations: Regressions,
        rows: Rows,
        margins: Margins,
        groups: Groups,
        stream: Stream,
        monitored: Monitored,
        alternate: bool,
        fixed: bool = False,
        steps: Sequence[Step] = (),
    ) -> None: ...
    def regroup(self, groups: Groups) -> None: ...
    def run(self, statistics: np.ndarray, max_blocks: int) -> int: ...
