"""`Trial`: what is assumed of subjects after they leave a trial."""

from collections.abc import Hashable, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

from gerbil.errors import GerbilError
from gerbil.spec.types import as_list

STRATEGIES = {
    "mar": "missing at random",
    "j2r": "jump to reference",
    "cr": "copy reference",
    "cir": "copy increments in reference",
    "lmcf": "last mean carried forward",
}


@dataclass(frozen=True, repr=False)
class Trial:
    """A randomised trial, for reference-based imputation (Carpenter, Roger and Kenward 2013).

    Give it as ``Spec(trial=...)``. The strategy applies to the visits after a subject's last one.
    Earlier gaps stay missing at random. Every other modelled column is taken as a baseline one.

    Parameters
    ----------
    arm : column name
    reference : value of that column
    visits : list
        The outcome's columns, from the first visit to the last. In the long format, the values of
        `visit` in their order, which by default is that of the numbers or categories.
    strategy : {"j2r", "cr", "cir", "lmcf", "mar"}, or the name of a column that holds them
        Jump to reference, copy reference, copy increments in reference, last mean carried
        forward, or missing at random.
    outcome, subject, visit : column name, optional
        All three, for a table with one row for each visit. A row is added for each missed visit.

    Notes
    -----
    - The visits are jointly normal, with one unstructured covariance. Each has its own linear
      slopes on the arm and on every baseline column. Unless the spec says otherwise there is no
      transform, curve, bound, mending or search for rules.
    - A baseline column may be incomplete. One whose blanks follow a visit's gets a warning.
    - Binary and ordinal visits follow the same strategies on their latent scale, with unit variance
      given the baseline. Numbers with at most 10 different values are taken as ordinal.
    - With clusters, each visit has an effect for each site. The arm may belong to a whole site.
    - A declared analysis of a visit puts its products, curves and random slopes in every visit's
      equation. The reference mean then has them too, as if the subject were in that arm. A logit is
      held as a probit.
    - In the long format, added rows come at the end, with the subject's own columns. Other columns
      that vary by visit stay as they are.

    Examples
    --------
    >>> Trial(arm="arm", reference="placebo", visits=["v1", "v2"], strategy="cr")
    Trial(arm='arm', reference='placebo', visits=['v1', 'v2'], strategy='cr')
    """

    arm: Hashable
    reference: Any
    visits: Sequence[Any] | None = None
    strategy: Hashable = "j2r"
    _: KW_ONLY
    outcome: Hashable | None = None
    subject: Hashable | None = None
    visit: Hashable | None = None

    def __post_init__(self) -> None:
        long = [name is not None for name in (self.outcome, self.subject, self.visit)]
        if any(long) != all(long) or not (all(long) or self.visits is not None):
            raise GerbilError(
                "A Trial needs visits=, a list of the outcome's columns; or, with one row for each "
                "visit, all of outcome=, subject= and visit=."
            )
        if self.visits is not None:
            object.__setattr__(self, "visits", as_list(self.visits))
        single = [self.arm, self.reference, self.strategy, self.outcome, self.subject, self.visit]
        if not all(isinstance(value, Hashable) for value in (*single, *(self.visits or ()))):
            raise GerbilError("A Trial takes columns by name, and one reference arm.")
        if self.visits is not None and not 0 < len(set(self.visits)) == len(self.visits):
            raise GerbilError("A Trial's visits must list each visit once, from first to last.")
        if isinstance(self.strategy, str) and self.strategy.lower() in STRATEGIES:
            object.__setattr__(self, "strategy", self.strategy.lower())

    def __repr__(self) -> str:
        given = (f"{name}={value!r}" for name, value in vars(self).items() if value is not None)
        return f"Trial({', '.join(given)})"


def outcomes_of(trial: Trial) -> list[Hashable]:
    """The columns that hold the outcome."""
    return list(trial.visits or ()) if trial.outcome is None else [trial.outcome]


def trial_columns(trial: Trial | None) -> list[Hashable]:
    """Those that say whose visit a row is, and which strategy applies."""
    if trial is None:
        return []
    strategy = None if trial.strategy in STRATEGIES else trial.strategy
    return [name for name in (trial.subject, trial.visit, strategy) if name is not None]
