import numpy as np

from gerbil._ext.network import Network
from gerbil._ext.stream import Stream

class Patterns:
    def __init__(
        self, network: Network, free: np.ndarray, starts: np.ndarray, slots: np.ndarray
    ) -> None: ...
    def draw(self, stream: Stream) -> None: ...
