"""Which columns are mended, and the step that mends them."""

from collections.abc import Collection, Iterable
from dataclasses import replace
from functools import cached_property

import numpy as np

from gerbil.compute.runner import Runner
from gerbil.engines.donors.filling import mend
from gerbil.engines.donors.pool import DonorPool
from gerbil.engines.interface import Choices
from gerbil.engines.latent.schedule import Sampled
from gerbil.engines.latent.stages import Draft, complete
from gerbil.engines.mending.misfit import checkable, misfitting
from gerbil.engines.mending.parts import count_parts, mend_in_parts
from gerbil.plan import Plan, Table
from gerbil.plan.analysis.design import Design

_HANDED = "its many levels or tight ties would stall the sampler, so imputed with"


class Mending:
    """Donors finish the `columns`. Those that were handed over they impute from the start."""

    title = "mending"

    def __init__(self, plan: Plan, sampled: Sampled, design: Design | None = None) -> None:
        """A declared analysis's `design` gives the donors its terms."""
        self.plan, self._design = plan, design
        self.handed_over: dict[int, str] = {}  # with the reason
        self._doubted: list[int] = []
        self.hand_over(sampled.handed_over, _HANDED)

    def hand_over(self, indices: Collection[int], reason: str) -> None:
        own = (v.index for v in self.plan.sequence if v.index in indices and len(v.targets))
        self.handed_over |= dict.fromkeys(own, reason)

    def doubt(self, indices: Iterable[int]) -> None:
        self._doubted += [index for index in indices if len(self.plan.variables[index].targets)]

    def doubt_misfits(
        self, sampled: Sampled, drafts: list[Draft], seed: np.random.SeedSequence, runner: Runner
    ) -> None:
        model = sampled.model
        if checkable(model.plan, model.structure):
            runner.progress.stage("checking the fit")
            draft = next(draft for draft in drafts if draft.checked_rows is not None)
            self.doubt(misfitting(model, self.pool, draft, seed.spawn(1)[0], [*self.handed_over]))

    @property
    def columns(self) -> list[int]:
        return list(dict.fromkeys([*self._doubted, *self.handed_over]))

    @cached_property
    def pool(self) -> DonorPool:
        return DonorPool(self.plan, design=self._design)

    def added_to(self, choices: Choices) -> Choices:
        """With the donors' part in each variable's model and predictors."""
        if not self.columns:
            return choices
        models, links = dict(choices.models), dict(choices.links)
        targets = self.pool.prepare(self.plan.at(self.columns), mending=True)
        shortlists = self.pool.links(targets)
        for target in targets:
            index, how = target.terms.variable.index, self.pool.describe(target)
            why = "in doubt on its observed cells, so " if target.ceiling is None else ""
            lead = self.handed_over.get(index) or f"{models.get(index)}; {why}finished with"
            models[index] = f"{lead} {how}"
            if index not in shortlists:
                links.pop(index, None)
                continue
            models[index] += f", from a shortlist of {len(shortlists[index])} columns"
            if index in links or index in self.handed_over:
                links[index] = sorted({*links.get(index, ()), *shortlists[index]})
        return replace(choices, models=models, links=links)

    def complete(
        self, drafts: list[Draft], seed: np.random.SeedSequence, runner: Runner
    ) -> list[Table]:
        """Mend the drafts and complete them. This empties their list."""
        if not self.columns:
            return complete(self.plan, drafts, [], seed, runner)
        self.pool.narrow_to(self.pool.prepare(self.plan.at(self.columns), mending=True))
        self.pool.rest()
        for draft in drafts:
            draft.values = {k: own for k, own in draft.values.items() if k not in self.handed_over}
        if count_parts(self.plan, self.columns) == 1:
            return complete(self.plan, drafts, [self], seed, runner)
        starts = [(draft.values, draft.parameters.blank_rates) for draft in drafts]
        mend_in_parts(self.pool, self.columns, starts, seed, runner)
        return complete(self.plan, drafts, [], seed, runner)

    def __call__(self, draft: Draft, rng: np.random.Generator) -> Table:
        rates = draft.parameters.blank_rates
        return mend(self.pool, self.plan, draft.values, self.columns, rates, rng)
