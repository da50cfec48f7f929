"""Multiple imputation of mixed-type data: ``gerbil.impute(df).fit("y ~ x")``."""

import importlib
from typing import TYPE_CHECKING, Any

from gerbil._locate import built_package
from gerbil._version import VERSION

__path__ = built_package(__path__)
__version__ = VERSION

if TYPE_CHECKING:
    from gerbil.api.bootstrap import Bootstrap, bootstrap
    from gerbil.api.dask import DaskImputations
    from gerbil.api.imputations import Imputations
    from gerbil.api.impute import impute
    from gerbil.api.load import load
    from gerbil.api.validate import validate
    from gerbil.diagnostics.missingness import Missingness, missingness
    from gerbil.engines.gibbs.engine import Gibbs
    from gerbil.engines.hotdeck import HotDeck
    from gerbil.engines.ml import ML
    from gerbil.errors import ConvergenceWarning, GerbilError, GerbilWarning
    from gerbil.inference.descriptive.curves import SurvivalCurves
    from gerbil.inference.descriptive.description import Description
    from gerbil.inference.pooling.joint import JointTest
    from gerbil.inference.prediction.validation import Validation
    from gerbil.inference.results.mi_results import MIResults
    from gerbil.inference.results.pool import pool
    from gerbil.inference.results.side_by_side import summary_col
    from gerbil.inference.results.tipping import TippingPoint
    from gerbil.inference.survey.design import SurveyDesign
    from gerbil.io.reading import read_table
    from gerbil.spec import Analysis, Censored, Ordinal, Spec, Trial

# Names load on first use, so that the command line starts at once.
_HOMES = {
    "Analysis": "spec",
    "Bootstrap": "api.bootstrap",
    "Censored": "spec",
    "ConvergenceWarning": "errors",
    "DaskImputations": "api.dask",
    "Description": "inference.descriptive.description",
    "GerbilError": "errors",
    "GerbilWarning": "errors",
    "Gibbs": "engines.gibbs.engine",
    "HotDeck": "engines.hotdeck",
    "Imputations": "api.imputations",
    "JointTest": "inference.pooling.joint",
    "MIResults": "inference.results.mi_results",
    "ML": "engines.ml",
    "Missingness": "diagnostics.missingness",
    "Ordinal": "spec",
    "Spec": "spec",
    "SurveyDesign": "inference.survey.design",
    "SurvivalCurves": "inference.descriptive.curves",
    "TippingPoint": "inference.results.tipping",
    "Trial": "spec",
    "Validation": "inference.prediction.validation",
    "bootstrap": "api.bootstrap",
    "impute": "api.impute",
    "load": "api.load",
    "missingness": "diagnostics.missingness",
    "pool": "inference.results.pool",
    "read_table": "io.reading",
    "summary_col": "inference.results.side_by_side",
    "validate": "api.validate",
}
__all__ = [
    "ML",
    "Analysis",
    "Bootstrap",
    "Censored",
    "ConvergenceWarning",
    "DaskImputations",
    "Description",
    "GerbilError",
    "GerbilWarning",
    "Gibbs",
    "HotDeck",
    "Imputations",
    "JointTest",
    "MIResults",
    "Missingness",
    "Ordinal",
    "Spec",
    "SurveyDesign",
    "SurvivalCurves",
    "TippingPoint",
    "Trial",
    "Validation",
    "bootstrap",
    "impute",
    "load",
    "missingness",
    "pool",
    "read_table",
    "summary_col",
    "validate",
]


def __getattr__(name: str) -> Any:
    if name in ("plot", "sklearn"):
        return importlib.import_module(f"gerbil.{name}")
    if name not in _HOMES:
        raise AttributeError(f"module 'gerbil' has no attribute {name!r}")
    globals()[name] = getattr(importlib.import_module(f"gerbil.{_HOMES[name]}"), name)
    return globals()[name]


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
