"""`Analysis`: the model that imputations must be compatible with."""

import re
from collections.abc import Hashable, Mapping
from dataclasses import KW_ONLY, dataclass, fields, replace
from typing import Any

from gerbil.errors import GerbilError, check_choice, check_count
from gerbil.spec.random_terms import random_terms
from gerbil.spec.safe_formula import SafeFormula, names_in

_RANDOM = ("groups", "re_formula")
# The options that each model takes.
MODELS = {
    "ols": (),
    "logit": ("offset", *_RANDOM),
    "probit": _RANDOM,
    "poisson": ("offset", "exposure", *_RANDOM),
    "negativebinomial": ("offset", "exposure", *_RANDOM),
    "ordinal": ("distr", *_RANDOM),
    "multinomial": (),
    "cox": ("status", "event", "entry", "strata", "ties", "offset", *_RANDOM),
    "finegray": ("status", "event"),
    "mixed": _RANDOM,
}
SURVIVAL_MODELS = ("cox", "finegray")
_REQUIRED = {"cox": "status", "finegray": "status", "mixed": "groups"}
_CHOICES = {"ties": ("breslow", "efron"), "distr": ("probit", "logit")}
_SEVERAL = ("groups", "strata")
# A quoted name, other quoted text, or a name that is no function, attribute or keyword argument.
_TOKENS = re.compile(
    r"""Q\((['"])(.*?)\1\)|'[^']*'|"[^"]*"|(?<![\w.])([^\W\d]\w*)(?![\w.(]|=[^=])"""
)
_NAMING = ("status", "entry", "offset", "exposure", *_SEVERAL)


@dataclass(frozen=True, repr=False)
class Analysis:
    """The model that you will fit, so that the imputations are compatible with it.

    Give it as ``Spec(analysis=...)``. `Imputations.fit` then fits it when called with no formula.
    A `Spec` also takes a list of them, and `fit` takes any one in place of a formula.

    Parameters
    ----------
    formula : str
        As in `Imputations.fit`. Since a spec is saved and shared, it may hold only columns,
        numbers, labels, operators, patsy's own functions and NumPy's elementary ones.
    model : str
        "ols", "logit", "probit", "poisson", "negativebinomial", "ordinal", "multinomial", "cox",
        "finegray" or "mixed".
    status, entry, strata, ties
        A Cox model's, as in `Imputations.fit`. Columns are given by name.
    event : int, optional
        Among competing risks, the status of the cause that is analysed, where 0 is censored. The
        imputation model then has a hazard for each cause.
    groups, re_formula
        The clusters, and the terms whose slopes vary among them, in any model but "multinomial"
        and "finegray". The groups become the `Spec`'s clusters.
    offset, exposure : column name, optional
    distr : {"probit", "logit"}, optional
        An ordinal model's link.

    Notes
    -----
    While imputing, the outcome's distribution is:

    - "ols", "mixed": normal, on the formula's scale.
    - "logit", "probit", "ordinal": as named. A logit takes `offset`.
    - "poisson", "negativebinomial": negative binomial, which holds the Poisson. They take `offset`
      and `exposure`.
    - "cox": proportional hazards, with Breslow's baseline. It takes `offset`.
    - "finegray": proportional hazards for each cause, which only approximate it.
    - "multinomial": nested probits, which only approximate it.

    Random effects may also be written ``(1 + t | id)``. `Imputations.fit` has them for linear,
    logit, probit and Poisson models, so fit the others with `Imputations.analyze` or in R.

    A term may hold splines (``bs``, ``cr``, ``cc``), comparisons, ``C``, ``Q``, ``codes``,
    ``center`` and ``standardize``. It may name a derived column, a total or a binned copy, whose
    inputs are then imputed with that term in mind.

    Examples
    --------
    >>> Analysis("time ~ age + I(age**2)", "cox", status="died")
    Analysis('time ~ age + I(age**2)', 'cox', status='died')
    """

    formula: str
    model: str = "ols"
    _: KW_ONLY
    status: Hashable | None = None
    event: int | None = None
    entry: Hashable | None = None
    strata: Any = None
    ties: str | None = None
    groups: Any = None
    re_formula: str | None = None
    offset: Hashable | None = None
    exposure: Hashable | None = None
    distr: str | None = None

    def __post_init__(self) -> None:
        check_choice(self.model, MODELS, "model for an Analysis")
        if isinstance(self.formula, str) and (random := random_terms(self.formula)):
            if self.groups is not None or self.re_formula is not None:
                raise GerbilError("Give random effects in the formula or as groups=, not both.")
            groups = random.groups if len(random.groups) > 1 else random.groups[0]
            model = "mixed" if self.model == "ols" else self.model
            stated = {"formula": random.formula, "re_formula": random.re_formula}
            for name, value in (stated | {"groups": groups, "model": model}).items():
                object.__setattr__(self, name, value)
        for name, value in options_of(self).items():
            if name not in MODELS[self.model]:
                models = " or ".join(repr(k) for k, options in MODELS.items() if name in options)
                raise GerbilError(f"An Analysis takes {name}= only with the model {models}.")
            if name in _CHOICES:
                check_choice(value, _CHOICES[name], name)
            elif name == "event":
                check_count(value, name)
                object.__setattr__(self, name, int(value))
            elif not all(isinstance(column, Hashable) for column in named(self, name)):
                raise GerbilError(f"An Analysis takes {name}= as the name of a column.")
        if (needed := _REQUIRED.get(self.model)) and needed not in options_of(self):
            raise GerbilError(f"A {self.model!r} Analysis needs {needed}=, the name of a column.")
        if self.re_formula is not None and self.groups is None:
            raise GerbilError("re_formula needs groups=, the clusters among which slopes vary.")
        if SafeFormula(self.formula).outcome is None:
            raise GerbilError(
                f"The formula {self.formula!r} must have one outcome. Write it like 'y ~ x'."
            )
        if self.re_formula is not None and SafeFormula(self.re_formula).outcome is not None:
            raise GerbilError("re_formula has no outcome. Write it like '~ x'.")

    def __repr__(self) -> str:
        model = [repr(self.model)] * (self.model != "ols")
        options = (f"{name}={value!r}" for name, value in options_of(self).items())
        return f"Analysis({', '.join([repr(self.formula), *model, *options])})"


def options_of(analysis: Analysis) -> dict[str, Any]:
    """The keyword arguments of `fit` that it sets."""
    given = {f.name: getattr(analysis, f.name) for f in fields(analysis) if f.kw_only}
    return {name: value for name, value in given.items() if value is not None}


def cause_of(analysis: Analysis) -> int | None:
    """The analysed cause, if others compete with it."""
    return analysis.event or (1 if analysis.model == "finegray" else None)


def named(analysis: Analysis, option: str) -> list[Hashable]:
    """The columns that one option names."""
    if (value := getattr(analysis, option)) is None or option not in _NAMING:
        return []
    return list(value) if option in _SEVERAL and isinstance(value, list) else [value]


def renamed(analysis: Analysis, names: Mapping[Hashable, Hashable]) -> Analysis:
    """`names` maps a column to its new name."""
    if not (texts := {str(old): str(new) for old, new in names.items() if old != new}):
        return analysis

    def spelled(token: re.Match[str]) -> str:
        new = texts.get(token[2] or token[3])
        return token[0] if new is None else new if new.isidentifier() else f"Q({new!r})"

    changes: dict[str, Any] = {"formula": _TOKENS.sub(spelled, analysis.formula)}
    changes["re_formula"] = analysis.re_formula and _TOKENS.sub(spelled, analysis.re_formula)
    for option in _NAMING:
        if columns := [names.get(name, name) for name in named(analysis, option)]:
            changes[option] = columns if isinstance(getattr(analysis, option), list) else columns[0]
    return replace(analysis, **changes)


def columns_of(analysis: Analysis) -> list[str]:
    """All that it reads, as an expression names them."""
    texts = (text for text in (analysis.formula, analysis.re_formula) if text)
    names = [name for text in texts for name in SafeFormula(text).names]
    names += [str(name) for option in _NAMING for name in named(analysis, option)]
    return list(dict.fromkeys(names))


def outcome_of(analysis: Analysis) -> list[str]:
    """The columns on the left of its formula."""
    outcome = SafeFormula(analysis.formula).outcome
    return [] if outcome is None else sorted(names_in(outcome))
