import numpy as np

from gerbil._ext.inputs import Instructions

class Interpreter:
    def __init__(self, program: Instructions, values: np.ndarray, room: int) -> None: ...
    def evaluate(self) -> np.ndarray: ...
