"""What an engine is given, what it returns, and what it says of itself."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np
import pandas as pd

from gerbil.compute.memo import Memo
from gerbil.compute.noise import RowNoise
from gerbil.compute.runner import Runner
from gerbil.plan import Plan, Table
from gerbil.plan.analysis.design import Design
from gerbil.spec import Analysis


@dataclass(frozen=True)
class Job:
    plan: Plan
    m: int
    seed: np.random.SeedSequence
    runner: Runner


# Draws for the targets of a plan of new rows, in which no row's depend on another row.
RowFiller = Callable[[Plan, RowNoise], Table]


class Fitted(Protocol):
    """What a run keeps of its model, to impute other rows."""

    @property
    def design(self) -> Design | None:
        """Of the analyses that it holds."""

    def analysed(self, plan: Plan) -> set[int]:
        """The variables whose draws carry an analysis or a trial's strategy, which donors lack."""

    def context(self, imputation: int) -> Table:
        """What belongs with an imputation's draws and is in no cell: its clusters' effects."""

    def draw_rows(
        self,
        old: Plan,
        old_draws: Table,
        new: Plan,
        imputation: int,
        rng: np.random.Generator,
        memo: Memo,
    ) -> Table:
        """The values of the `new` plan's blank cells, under one imputation of the `old` rows.

        The `memo` is for what depends on the old plan alone.
        """

    def row_filler(self, old: Plan, old_draws: Table) -> RowFiller:
        """Under the first imputation. It does not weigh a missing gate by its children."""

    def joined(self, other: Any) -> "Fitted":
        """With the imputations of a later run added."""


@dataclass(frozen=True)
class Choices:
    """What an engine decided for each variable, for the plan's table."""

    models: Mapping[int, str] = field(default_factory=dict)
    links: Mapping[int, list[int]] = field(default_factory=dict)  # where predictors were chosen
    curved: frozenset[int] = frozenset()  # variables that may predict nonlinearly
    analyses: Sequence[Analysis] = ()  # that the model holds, declared or found
    priors: Mapping[int, str] = field(default_factory=dict)


@dataclass(frozen=True)
class Log:
    """How a run went."""

    facts: dict[str, Any] = field(default_factory=dict)  # iterations and the like
    convergence: pd.DataFrame = field(default_factory=pd.DataFrame)
    traces: Table = field(default_factory=dict)  # each variable's [chain, point]
    trace_step: int = 1  # iterations from one point to the next
    donor_use: dict[int, int] = field(default_factory=dict)  # the most cells that one donor gave

    @property
    def verdict(self) -> str:
        """A sentence to append, if any check failed."""
        failed = sum(not passed for passed in self.convergence.get("converged", ()))
        return f" {failed} of the convergence checks failed." if failed else ""


@dataclass(frozen=True)
class Outcome:
    cells: list[Table]  # each imputation's values in each variable's blank rows
    choices: Choices = field(default_factory=Choices)
    log: Log = field(default_factory=Log)
    fitted: Fitted | None = None


@dataclass(frozen=True)
class TraceKey:
    """How to read a run's traces."""

    steps: str = ""  # what runs along them
    measures: Mapping[int, str] = field(default_factory=dict)  # by variable, the slowest first
    burn_in: int = 0


@dataclass(frozen=True)
class Account:
    """A run in the words of its engine. The diagnostics know no more of an engine than this."""

    method: str = ""  # sentences for a paper
    works: tuple[str, ...] = ()  # that they cite
    if_unconverged: str = ""  # the remedy
    second_opinion: str = ""  # a `method`, as it is typed, that rests on other assumptions
    traces: TraceKey = field(default_factory=TraceKey)


class Engine(ABC):
    """A method of imputation, set up with the public class that holds its options."""

    name: str
    rule: str = "rubin"  # how its estimates are pooled
    options: Any

    @property
    def feature(self) -> str:
        """Its name in the table of features."""
        return self.name

    @abstractmethod
    def impute(self, job: Job) -> Outcome:
        """The recipe, for a plan with at least one imputed variable."""

    def extend(self, job: Job, fitted: Any, log: Log) -> Outcome:
        """The recipe, keeping whatever the earlier run chose by chance."""
        return self.impute(job)

    @abstractmethod
    def account(self, plan: Plan, fitted: Any, log: Log) -> Account: ...

    def pinned_transforms(self, plan: Plan) -> dict[int, str]:
        """The transforms to keep in resamples, whose repeated rows would mislead the choice."""
        return {}
