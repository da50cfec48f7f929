"""The models that `fit` knows. Each has one adapter, which checks, scales and describes it."""

from typing import Any

from gerbil.errors import check_choice
from gerbil.inference.models import (
    categorical,
    conditional,
    cox,
    fine_gray,
    gee,
    generalised,
    generalised_mixed,
    linear,
    mixed,
)
from gerbil.inference.models.base import Adapter
from gerbil.inference.models.other import adapter_of

MODELS: dict[str, type[Adapter]] = {
    "ols": linear.Ols,
    "wls": linear.Wls,
    "glm": generalised.Glm,
    "logit": generalised.Logit,
    "probit": generalised.Probit,
    "poisson": generalised.Poisson,
    "negativebinomial": generalised.NegativeBinomial,
    "multinomial": categorical.Multinomial,
    "ordinal": categorical.Ordered,
    "quantile": linear.Quantile,
    "mixed": mixed.Mixed,
    "gee": gee.Gee,
    "cox": cox.Cox,
    "finegray": fine_gray.FineGray,
    "conditionallogit": conditional.Conditional,
}
# What each model becomes with random effects.
WITH_EFFECTS: dict[type[Adapter], type[Adapter]] = {
    linear.Ols: mixed.Mixed,
    mixed.Mixed: mixed.Mixed,
    generalised.Logit: generalised_mixed.MixedLogit,
    generalised.Probit: generalised_mixed.MixedProbit,
    generalised.Poisson: generalised_mixed.MixedPoisson,
}
# The names in statsmodels.formula.api, and common spellings.
_ALIASES = {
    "mnlogit": "multinomial",
    "ordered": "ordinal",
    "quantreg": "quantile",
    "mixedlm": "mixed",
    "phreg": "cox",
    "clogit": "conditionallogit",
    "negbin": "negativebinomial",
}


def model_kind(model: Any) -> type[Adapter]:
    if isinstance(model, type) and hasattr(model, "fit"):
        known = (kind for kind in MODELS.values() if kind.library is model)
        return next(known, None) or adapter_of(model)
    if isinstance(model, str):
        model = model.lower().replace("_", "").replace(" ", "")
        model = _ALIASES.get(model, model)
    check_choice(model, MODELS, "model")
    return MODELS[model]
