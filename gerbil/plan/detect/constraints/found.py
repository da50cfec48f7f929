"""What the searches share."""

from dataclasses import dataclass

from gerbil.plan.model import Variable

FIRST_ROWS = 200  # of a first screen, which nearly every pair of unrelated columns fails
FEWEST_VALUES = 5  # of a column in an order or a product: fewer fit one by chance
FINE = 0.2  # a residual's standard deviation in the least term's: a larger one is not rounding


@dataclass(frozen=True)
class Found:
    text: str
    members: tuple[Variable, ...]  # of an order, the lesser comes first
    is_order: bool = False
    by_name: bool = False  # only their names put the members together
