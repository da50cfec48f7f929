"""The shape of the latent model: which columns it has, and how they map to the table's."""

from collections.abc import Collection
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from scipy import linalg

from gerbil.compute.runner import by_column
from gerbil.engines.latent.model.encodings import ENCODERS, Encoding, Setting
from gerbil.engines.latent.model.encodings.pooled import pooled
from gerbil.plan import Plan, Variable
from gerbil.plan.columns.terms import Basis, choose_bases
from gerbil.plan.scales import normal_scores

_SAMPLE = 50_000  # rows that decide transforms and curves
_BEST_PREDICTORS = 20  # given which a transform is judged; more hardly change its residuals


@dataclass
class Parameters:
    """One draw or estimate. `knots` is keyed by variable."""

    coefficients: np.ndarray
    variances: np.ndarray
    knots: dict[int, np.ndarray]
    blank_rates: dict[str, float] = field(default_factory=dict)  # see plan.evidence

    def precision(self) -> np.ndarray:
        """The latent rows of (I - B)' D^-1 (I - B)."""
        q, d = self.coefficients.shape
        residuals = np.eye(q, d, d - q) - self.coefficients
        return residuals[:, d - q :].T @ (residuals / self.variances[:, None])


@dataclass(frozen=True)
class Structure:
    """The columns are an intercept, the bases' terms, then the latent ones. Keys are variables."""

    bases: dict[int, Basis]
    encodings: dict[int, Encoding]

    @cached_property
    def owners(self) -> np.ndarray:
        """The variable of each column, and -1 for the intercept."""
        widths = [b.width for b in self.bases.values()] + [e.width for e in self.encodings.values()]
        return np.repeat([-1, *self.bases, *self.encodings], [1, *widths])

    @cached_property
    def p(self) -> int:
        return 1 + sum(basis.width for basis in self.bases.values())

    @property
    def d(self) -> int:
        return len(self.owners)

    @property
    def q(self) -> int:
        return self.d - self.p

    def columns(self, variable: Variable) -> np.ndarray:
        return np.arange(*self._spans.get(variable.index, (0, 0)))

    @cached_property
    def _spans(self) -> dict[int, tuple[int, int]]:
        indices, starts, widths = np.unique(self.owners, return_index=True, return_counts=True)
        return dict(zip(indices.tolist(), zip(starts, starts + widths, strict=True), strict=True))

    def curves(self) -> np.ndarray:
        """Which columns are nonlinear terms."""
        flags = [np.arange(basis.width) >= basis.straight for basis in self.bases.values()]
        return np.concatenate([[False], *flags, np.zeros(self.q, bool)])

    def possible_predictors(self, plan: Plan) -> np.ndarray:
        """Which columns each equation may use. A variable's own columns are independent."""
        allowed = np.tri(self.q, self.d, self.p - 1, dtype=bool)
        for index in self.encodings:
            banned = np.isin(self.owners, [index, *plan.variables[index].unlinked])
            allowed[self.owners[self.p :] == index] &= ~banned
        return allowed

    def pooled(self, indices: Collection[int]) -> "Structure":
        """With the rare levels of those variables pooled."""
        parts = {k: pooled(part) if k in indices else part for k, part in self.encodings.items()}
        return Structure(self.bases, parts)

    def links(self, allowed: np.ndarray) -> dict[int, list[int]]:
        """The variables that share an equation with each incomplete one."""
        found: dict[int, set[int]] = {int(index): set() for index in self.owners}
        for index, used in zip(self.owners[self.p :].tolist(), allowed, strict=True):
            for other in self.owners[used][1:].tolist():
                found[index].add(other)
                found[other].add(index)
        return {index: sorted(found[index]) for index in self.encodings}

    def transforms(self) -> dict[int, str]:
        """The transforms that were chosen, by the names that a `Spec` gives them."""
        return {index: part.transform for index, part in self.encodings.items()}

    def describe(self) -> dict[int, str]:
        described = {index: f"predicts {basis.describe()}" for index, basis in self.bases.items()}
        return described | {index: part.describe() for index, part in self.encodings.items()}


def make_structure(plan: Plan, mode: str, only_predicting: Collection[int] = ()) -> Structure:
    """Choose every column's encoding. `mode` is that of `choose_bases`.

    A variable that is `only_predicting` has no equation, and its blanks are at its mean.
    """
    sequence = [v for v in plan.sequence if v.index not in only_predicting]
    covariates = [*plan.covariates, *(v for v in plan.sequence if v.index in only_predicting)]
    rows = np.arange(0, plan.n, -(-plan.n // _SAMPLE))
    scores = np.array(by_column(lambda v: _scores(v.observed[rows]), sequence, len(rows)))
    known = np.array([~np.isnan(v.observed[rows]) for v in sequence])
    bases = choose_bases(covariates, scores, known, rows, mode)
    terms = [bases[v.index].terms(v, v.observed[rows]).T for v in covariates]
    pool = np.vstack([*terms, scores], dtype=np.float32)
    widths = [*map(len, terms), *[1] * len(scores)]
    owners = np.repeat([*bases, *(v.index for v in sequence)], widths)
    sizes = np.sqrt(np.einsum("ij,ij->i", pool, pool)) + 1e-9

    def predictors(variable: Variable, usable: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        chosen = usable[rows]
        values = variable.recorded[rows]
        strength = np.abs(pool @ _scores(values)) / sizes
        strength[np.isin(owners, [variable.index, *variable.unlinked])] = -1
        best = np.argsort(-strength, kind="stable")[: min(_BEST_PREDICTORS, chosen.sum() // 10)]
        design = np.c_[np.ones(chosen.sum()), pool[best[strength[best] >= 0]][:, chosen].T]
        sizes_squared, axes = linalg.eigh(design.T @ design)
        kept = sizes_squared > 1e-9 * sizes_squared[-1]
        return rows[chosen], design @ (axes[:, kept] / np.sqrt(sizes_squared[kept]))

    setting = Setting(mode == "printed", predictors)
    encodings = by_column(lambda v: (v.index, ENCODERS[v.kind](v, setting)), sequence, plan.n)
    return Structure(bases, dict(encodings))


def _scores(values: np.ndarray) -> np.ndarray:
    return normal_scores(values).astype(np.float32)
