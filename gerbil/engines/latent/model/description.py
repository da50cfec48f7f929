"""The imputation model. The data and the spec fix it, before any seeded draw.

It refers to a plan's variables by position, and so holds for other rows of the same columns.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from gerbil._ext.inputs import OutcomePrior, Prior
from gerbil.engines.latent.model.analysis import AnalysisModel
from gerbil.engines.latent.model.structure import Structure
from gerbil.plan import Plan
from gerbil.plan.analysis.design import Design
from gerbil.plan.analysis.outcomes import HAZARDS
from gerbil.plan.model import Constraint
from gerbil.plan.trial.visits import Visits
from gerbil.spec import Trial


@dataclass(frozen=True, eq=False)
class Equations:
    """One level's sequential regressions: z_j = sum of beta_jk x_k over its predictors, + e_j."""

    predictors: np.ndarray  # [equation, column]: whether it enters
    prior: Prior | None  # None is flat
    # By equation, the cut point that is held in place, with the residual variance, to set a scale.
    anchors: Mapping[int, int] = field(default_factory=dict)
    fixed_knots: Mapping[int, np.ndarray] = field(default_factory=dict)  # by variable

    def __post_init__(self) -> None:
        parts = vars(self.prior).values() if self.prior else ()
        for array in (self.predictors, *self.fixed_knots.values(), *parts):
            if isinstance(array, np.ndarray):
                array.flags.writeable = False


@dataclass(frozen=True, eq=False)
class Model:
    """A table with no clusters has one level. One with no missing cell has none."""

    structures: Mapping[int, Structure]  # by depth: rows are 0, their clusters 1, and theirs 2
    # Of each level, from the lowest. Empty until they are chosen, and in an older saved run.
    equations: tuple[Equations, ...] = ()
    # Whether each equation has selected predictors, and is fitted to the rows that were asked.
    sparse: bool = False
    analysis: AnalysisModel | None = None
    outcome_prior: OutcomePrior | None = None  # of the analysis, if it has its own likelihood
    trial: Trial | None = None
    constraints: tuple[Constraint, ...] = ()
    mended: Mapping[int, str] = field(default_factory=dict)  # variables that donors finish, and why
    restarted: frozenset[int] = frozenset()  # those of them that donors impute from a fresh start

    @property
    def design(self) -> Design | None:
        return self.analysis.design if self.analysis else None

    def sampled_plan(self, plan: Plan) -> Plan:
        """The rows and variables that the equations are of."""
        if self.trial:
            return Visits(plan).plan
        return self.analysis.plan(plan) if self.analysis else plan

    def draws(self, index: int) -> bool:
        """Whether the chains draw a variable's cells."""
        if self.trial:
            return True
        if self.design and index in self.design.outcome_columns:
            return self.design.family != HAZARDS
        return any(index in structure.encodings for structure in self.structures.values())

    def conditions_on(self, index: int) -> bool:
        """Whether the chains need a variable's values, and have no law for them."""
        predicts = any(index in structure.bases for structure in self.structures.values())
        return not self.draws(index) and (predicts or index not in self.mended)
