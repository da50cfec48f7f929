"""How a set of imputations was made."""

import platform
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
import scipy
import statsmodels

from gerbil._version import VERSION
from gerbil.compute.memo import Memo
from gerbil.compute.runner import seed_sequence
from gerbil.engines.fits import DonorFit, LatentFit
from gerbil.engines.interface import Account, Engine, Fitted, Log, Outcome
from gerbil.engines.latent.model.description import Model
from gerbil.engines.running import Drawer
from gerbil.plan import Plan, Table
from gerbil.plan.table import plan_table
from gerbil.run.cells import ImputedCells, numpy_dtypes
from gerbil.run.congeniality import Knowledge


@dataclass(frozen=True)
class Record:
    plan: Plan
    engine: Engine
    fitted: Fitted | None  # None where nothing needed a model
    log: Log
    seed: np.random.SeedSequence
    table: pd.DataFrame  # the plan, for people
    knowledge: Knowledge
    dtypes: dict[int, str]  # the caller's columns that were NumPy integers or booleans
    versions: dict[str, str]

    @classmethod
    def of(
        cls,
        plan: Plan,
        engine: Engine,
        outcome: Outcome,
        seed: np.random.SeedSequence,
        given: pd.DataFrame,
    ) -> "Record":
        dtypes = numpy_dtypes(given)
        versions = {"gerbil": VERSION, "Python": platform.python_version()}
        versions |= {module.__name__: module.__version__ for module in (np, scipy, pd, statsmodels)}
        choices = outcome.choices
        table = plan_table(plan, choices.models, choices.links, choices.priors)
        knowledge = Knowledge.of(plan, choices.curved, choices.analyses)
        return cls(
            plan, engine, outcome.fitted, outcome.log, seed, table, knowledge, dtypes, versions
        )

    @cached_property
    def account(self) -> Account:
        if self.fitted is None:
            return Account()
        return self.engine.account(self.plan, self.fitted, self.log)

    def drawer(self, cells: ImputedCells, imputation: int, memo: Memo | None = None) -> Drawer:
        """A table that had no missing cell has no model, so its rows serve as donors."""
        donors = DonorFit(None, True, False, [{}] * cells.m)
        fitted = self.fitted or (LatentFit(Model({}), []) if self.plan.clusters else donors)
        return Drawer.of(
            self.plan, self.draws(cells, imputation), fitted, imputation, memo or Memo()
        )

    def draws(self, cells: ImputedCells, imputation: int) -> Table:
        """One imputation's values in each imputed variable's target rows."""
        return {v.index: cells.encoded(v, [imputation])[0] for v in self.plan.imputed}

    def seed_for(self, rng: object, purpose: int) -> np.random.SeedSequence:
        """From the caller's `rng`, or else from the run's own seed."""
        return self.rng(purpose) if rng is None else seed_sequence(rng)

    def rng(self, *purpose: int) -> np.random.SeedSequence:
        """A seed for later work, apart from those that the run spawned."""
        key = (*self.seed.spawn_key, 2**31, *purpose)
        return np.random.SeedSequence(self.seed.entropy, spawn_key=key)
