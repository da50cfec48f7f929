"""What every model's adapter provides."""

import inspect
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from statsmodels.genmod import families
from statsmodels.genmod.families import links

from gerbil.errors import GerbilError, suggestion
from gerbil.inference.estimates.estimate import Estimate

Curve = Callable[[np.ndarray], np.ndarray]
Facts = list[tuple[str, str]]


@dataclass(frozen=True)
class Data:
    """The fitted rows of one data set. A labelled outcome is its levels' places."""

    outcome: np.ndarray
    terms: np.ndarray
    rows: dict[str, np.ndarray]  # the options that have a value for each row

    def taken(self, rows: np.ndarray) -> "Data":
        named = {name: values[rows] for name, values in self.rows.items()}
        return Data(self.outcome[rows], self.terms[rows], named)

    @property
    def offset(self) -> np.ndarray:
        """What the offset and the exposure add to each row's index."""
        offset = self.rows.get("offset", np.zeros(len(self.terms)))
        return offset + np.log(self.rows["exposure"]) if "exposure" in self.rows else offset

    def with_terms(self, terms: np.ndarray) -> "Data":
        return replace(self, terms=terms)


@dataclass(frozen=True)
class Names:
    """What the formula calls things."""

    outcome: str
    levels: Sequence[Any] | None
    terms: list[str]
    effects: list[str]  # a mixed model's random terms
    columns: Mapping[str, Sequence[Hashable]]  # behind each option with a value for each row


class Adapter(ABC):
    title: ClassVar[str]
    library: ClassVar[Any]  # statsmodels' class, whose options this takes
    required: ClassVar[tuple[str, ...]] = ()
    extra: ClassVar[tuple[str, ...]] = ()  # options that the class's signatures do not show
    intercept: ClassVar[bool] = True  # False where cut points or a baseline take its place
    takes_levels: ClassVar[bool] = False  # the outcome is a category
    takes_codes: ClassVar[bool] = False  # a labelled scale as its outcome is taken as numbers

    names: Names

    def __init__(self, options: Mapping[str, Any]) -> None:
        self.building, self.fitting = self.split(options)

    @classmethod
    def split(cls, options: Mapping[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
        """The options for the constructor, and those for `fit`. statsmodels ignores a typo."""
        building = parameters(cls.library.__init__) - {"endog", "exog", "missing", "exog_re"}
        known = building | parameters(cls.library.fit) | set(cls.extra)
        for name in options:
            if name == "weights" and name not in known:
                raise GerbilError(
                    f"{cls.title} takes no weights. For survey weights pass "
                    "design=gerbil.SurveyDesign(weights=...); for precision weights use 'wls'."
                )
            if name not in known:
                choices = sorted(known | {"subset", "design"})
                raise GerbilError(
                    f"{cls.title} has no option {name!r}. {suggestion(name, choices)}"
                )
        options = {name: value for name, value in options.items() if value is not None}
        for name in cls.required:
            if name not in options:
                raise GerbilError(f"{cls.title} needs {name}=, the name of a column.")
        built = {name: value for name, value in options.items() if name in building}
        return built, {name: value for name, value in options.items() if name not in building}

    def row_options(self) -> dict[str, Any]:
        """Options that may have a value for each row. `Data.rows` brings those that do."""
        return {**self.building, **self.fitting}

    def learn(self, names: Names, recorded: Callable[[str], np.ndarray]) -> None:
        """Before any fit. `recorded` gives a row option's values in the whole table."""
        self.names = names

    def check(self, data: Data) -> None:
        """Refuse an outcome that the model cannot take."""
        if data.outcome.ndim > 1:
            raise GerbilError(
                f"{self.title} takes one outcome, and {self.names.outcome!r} is several. For their "
                "sum write I(a + b). Successes and failures need 'logit', 'probit' or a binomial "
                "'glm'."
            )

    @abstractmethod
    def fit(self, data: Data) -> Estimate: ...

    def quick_fit(self, data: Data, near: Estimate | None) -> Estimate | None:
        """The same fit by code that threads may share, starting `near` another data set's.

        None leaves it to `fit`, which says what the trouble is.
        """
        return None

    @property
    def label(self) -> str:
        """The kind of model, with the option that most changes its meaning."""
        return self.title

    @abstractmethod
    def facts(self) -> Facts:
        """Its "Covariance Type", its "Complete-data df", and whatever else settles its figures."""

    @property
    def needs_order(self) -> bool:
        """Whether its errors rest on the order of the rows in time."""
        return False

    def notes(self) -> list[str]:
        return []

    def family(self) -> Any:
        """The same model as a GLM, if it is one."""
        return None

    def can_separate(self) -> bool:
        """Whether an estimate can be infinite: those of shares, counts, levels and hazards can."""
        discrete = families.Binomial | families.Poisson | families.NegativeBinomial
        return isinstance(self.family(), discrete) or self.takes_levels or not self.intercept

    def link(self) -> Any:
        """statsmodels' link, from the expected outcome to the index."""
        return links.Identity() if (family := self.family()) is None else family.link

    def probabilities(
        self, params: np.ndarray, terms: np.ndarray, offset: np.ndarray
    ) -> np.ndarray:
        """Of each level, for a model that `takes_levels`."""
        raise NotImplementedError

    def gradients(
        self, params: np.ndarray, terms: np.ndarray, offset: np.ndarray, weights: np.ndarray
    ) -> np.ndarray:
        """Of the weighted sum of each level's `probabilities`, as [level, parameter]."""
        raise NotImplementedError

    def likelihood(self, data: Data) -> "Likelihood":
        raise no_likelihood()

    def parameter_names(self, model: Any, size: int) -> pd.Index:
        """Of all `size` parameters. `model` is statsmodels', if it made the fit."""
        return self._index()

    def _index(self, *others: str) -> pd.Index:
        return pd.Index([*self.names.terms, *others])


@dataclass(frozen=True)
class Likelihood:
    """For the D3 test."""

    at: Callable[[np.ndarray, float], float]  # of parameters and a dispersion
    dispersion: Callable[[np.ndarray], float] = lambda _: 1.0


def no_likelihood() -> GerbilError:
    return GerbilError("D3 needs a plain likelihood, which this fit lacks. Use method='D1'.")


def parameters(function: Callable[..., Any]) -> set[str]:
    named = inspect.signature(function).parameters.values()
    return {p.name for p in named if p.kind not in (p.VAR_KEYWORD, p.VAR_POSITIONAL)} - {"self"}
