"""The outcomes that each family of a generalised linear model can take."""

from dataclasses import replace
from typing import Any

import numpy as np
from statsmodels.genmod import families

from gerbil.errors import GerbilError, listed
from gerbil.inference.models.base import Data

KNOWN_SCALE = (families.Binomial, families.Poisson, families.NegativeBinomial)


def is_linear(family: Any) -> bool:
    return type(family) is families.Gaussian and type(family.link) is families.links.Identity


def checked_family(family: Any) -> Any:
    if family is not None and not isinstance(family, families.Family):
        raise GerbilError(
            f"family must be one such as statsmodels.api.families.Poisson(), not {family!r}."
        )
    return family or families.Gaussian()


def family_label(title: str, family: Any) -> str:
    detail = family and f" ({type(family).__name__}, {type(family.link).__name__})"
    return title + (detail or "")


def has_trials(family: Any, data: Data) -> bool:
    """Whether the outcome is successes and failures."""
    return isinstance(family, families.Binomial) and data.outcome.shape[1:] == (2,)


def as_shares(data: Data) -> Data:
    """Successes and failures as shares that are weighted by their trials."""
    trials = data.outcome.sum(axis=1)
    rows = data.rows | {"var_weights": trials * data.rows.get("var_weights", 1)}
    return replace(data, outcome=data.outcome[:, 0] / np.maximum(trials, 1e-300), rows=rows)


def check_range(family: Any, data: Data, name: str) -> None:
    values = data.outcome
    if isinstance(family, families.Binomial) and values.ndim == 1:
        wrong, need = (values < 0) | (values > 1), "0 or 1"
        remedy = f"Say which value counts as 1, as in I({name} == {values.max():g})"
    elif isinstance(family, families.Gamma | families.InverseGaussian):
        wrong, need, remedy = values <= 0, "positive", "Choose another family"
    elif isinstance(family, KNOWN_SCALE):
        wrong, need, remedy = values < 0, "zero or more", "List such codes in missing_codes"
    else:
        return
    if wrong.any():
        shown = (int(value) if value % 1 == 0 else value for value in np.unique(values[wrong]))
        raise GerbilError(
            f"The outcome {name!r} must be {need} for this model, and holds {listed(shown, 3)}. "
            f"{remedy}."
        )
