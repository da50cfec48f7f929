"""From flags to a survey design."""

import fnmatch
from argparse import Namespace
from collections.abc import Hashable

import pandas as pd

from gerbil.errors import GerbilError
from gerbil.inference.survey.design import SurveyDesign
from gerbil.inference.survey.selection import design_columns

_FLAGS = ("weights", "strata", "clusters", "fpc", "lonely", "replication", "rho", "scale", "mse")


def design_of(arguments: Namespace, columns: pd.Index) -> SurveyDesign | None:
    given = {name: value for name in _FLAGS if (value := getattr(arguments, name)) is not None}
    if "fpc" in given and given["fpc"] not in columns:
        number = pd.to_numeric(given["fpc"], errors="coerce")
        given["fpc"] = given["fpc"] if pd.isna(number) else float(number)
    if arguments.replicates:
        matches = (name for pattern in arguments.replicates for name in _matching(pattern, columns))
        given["replicates"] = [k for k in dict.fromkeys(matches) if k != arguments.weights]
    if not given:
        return None
    design_columns(design := SurveyDesign(**given), columns)
    return design


def _matching(pattern: str, columns: pd.Index) -> list[Hashable]:
    names = [name for name in columns if fnmatch.fnmatchcase(str(name), pattern)]
    if not names:
        raise GerbilError(
            f"No column matches --replicates {pattern!r}. Quote a pattern such as 'repwt*'."
        )
    return names
