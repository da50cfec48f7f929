from collections.abc import Sequence

import numpy as np

from gerbil._ext.gibbs import Step
from gerbil._ext.inputs import Monitored, Prior, Roles
from gerbil._ext.margins import Knots
from gerbil._ext.network import Network
from gerbil._ext.patterns import Patterns
from gerbil._ext.rows import Rows
from gerbil._ext.stream import Stream

PATTERN_PERIOD: int

class CollapsedSampler:
    iteration: int
    pattern_count: int
    patterns: Patterns | None
    curvatures: memoryview
    step_sizes: memoryview
    knots_move: memoryview
    alternating: memoryview
    def __init__(
        self,
        network: Network,
        knots: Knots,
        roles: Roles,
        probit: np.ndarray,
        prior: Prior,
        stream: Stream,
        monitored: Monitored,
        rows: Rows | None = None,
        steps: Sequence[Step] = (),
    ) -> None: ...
    def refresh(self) -> None: ...
    def run(self, statistics: np.ndarray, max_columns: int) -> int: ...
