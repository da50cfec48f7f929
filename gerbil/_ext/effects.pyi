from gerbil._ext.gibbs import Sampler, Step
from gerbil._ext.inputs import Nesting
from gerbil._ext.rows import Rows
from gerbil._ext.stream import Stream

class Effects(Step):
    def __init__(self, rows: Rows, upper: Sampler, nesting: Nesting) -> None: ...
    def draw(self, stream: Stream) -> None: ...

class SparseEffects(Effects): ...
