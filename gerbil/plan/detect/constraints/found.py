"""What the searches share."""

from dataclasses import dataclass

from gerbil.plan.model import Variable

MISTYPED = 0.005  # the share of rows that may break a rule
FALSE_RULES = 1e-4  # the chance that one search gives a table a rule that it lacks


@dataclass(frozen=True)
class Found:
    text: str
    members: tuple[Variable, ...]  # of an order, the lesser comes first
    is_order: bool = False
    by_name: bool = False  # only their names put the members together
