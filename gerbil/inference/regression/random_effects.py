"""Which model a fit with random effects is, however they were written."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from gerbil.errors import GerbilError
from gerbil.inference.models import MODELS, WITH_EFFECTS
from gerbil.inference.models.base import Adapter
from gerbil.spec.random_terms import random_terms


def with_random_effects(
    text: str, kind: type[Adapter], options: Mapping[str, Any], original: pd.DataFrame
) -> tuple[str, type[Adapter], Mapping[str, Any]]:
    """The formula of the fixed terms, the model, and its options."""
    flags = [str(name) for name, dtype in original.dtypes.items() if dtype.kind == "b"]
    if not isinstance(text, str) or (random := random_terms(text, flags)) is None:
        is_grouped = options.get("groups") is not None and kind is not MODELS["ols"]
        return text, WITH_EFFECTS.get(kind, kind) if is_grouped else kind, options
    if kind not in WITH_EFFECTS:
        raise GerbilError(
            f"{kind.title} takes no random effects: linear, 'logit', 'probit' and 'poisson' models "
            f"do. Leave that term out, and pass design=gerbil.SurveyDesign(clusters="
            f"{random.groups[0]!r})."
        )
    if "groups" in options or "re_formula" in options:
        raise GerbilError("Give random effects in the formula or as groups=, not both.")
    by_text = {str(name): name for name in original.columns}
    given: dict[str, Any] = {"groups": [by_text.get(name, name) for name in random.groups]}
    given["groups"] = given["groups"] if len(random.groups) > 1 else given["groups"][0]
    given |= {"re_formula": random.re_formula} if random.re_formula else {}
    return random.formula, WITH_EFFECTS[kind], {**options, **given}
