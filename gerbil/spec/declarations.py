"""`Spec`, checked as far as it can be without the data."""

import dataclasses
from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from gerbil.errors import GerbilError, check_choice
from gerbil.spec.analysis import Analysis, named
from gerbil.spec.expression import Expression
from gerbil.spec.trial import Trial
from gerbil.spec.types import TRANSFORMS, TYPE_NAMES, Censored, Ordinal, as_list

_MOST_CLUSTERS = 2  # the multilevel model has at most three levels, with the rows
_LISTS = ("order", "ignore")
_SWITCHES = {"infer_skips": False, "infer_constraints": True}
_MAPS_TO_LISTS = ("predictors", "exclude", "missing_codes")
_MAPS = ("types", "transforms", "asked_if", "bounds", "derived", "ineligible", *_MAPS_TO_LISTS)


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Spec:
    """What you know about a table. Every field is optional, and overrides an inference.

    Parameters
    ----------
    types : dict
        Column to "continuous", "binary", "ordinal", "categorical", "semicontinuous" or "count",
        or to an `Ordinal` or a `Censored`.
    transforms : dict
        Column to "auto", "empirical", "none", "log" or "sqrt".
    order : list
        Columns whose conditional models come first, in this sequence.
    predictors : dict
        Column to the only columns that its model may use.
    exclude : dict
        Column to the columns that it is not linked with.
    asked_if : dict
        Column to the condition under which it was asked, such as ``"deployed == 'yes'"``.
    ineligible : DataFrame or dict
        Column to a boolean mask that is True in the rows where it does not apply.
    missing_codes : dict
        Column to the values that mean "missing".
    bounds : dict
        Column to the (low, high) range of its imputations. None leaves an end open, and an end
        may be the name of another column.
    derived : dict
        Column, new or existing, to the expression that gives it, such as ``"kg / m ** 2"``.
    weights : column name
        The survey weights. They predict every imputed column.
    ignore : list
        Columns to carry through untouched.
    infer_skips : bool
        Obey the skip rules that the blanks show, as if they were in `asked_if`. By default they
        get a warning, and their cells are filled.
    constraints : list of str
        Rules that every imputed row must obey, such as ``"end >= start"``, ``"a + b + c == 100"``
        or ``"not (sex == 'm' and pregnant == 'yes')"``.
    infer_constraints : bool
        Also keep the rules that the observed rows show: orders, sums, products, sets of dummies
        and binned copies. `plan` lists them.
    clusters : column name, or list of them
        What the rows are grouped in, such as ``"school"``, or ``["district", "school"]`` with the
        outermost first. By default a column that plainly is one is taken. ``[]`` says that the
        rows are independent.
    crossed : column name
        A second grouping that cuts across the clusters, as home areas do across schools.
    time : column name, or False
        When each of a cluster's rows was recorded. Rows that are close in time are then more
        alike. By default a column that plainly is one is taken. False says that there is none.
    analysis : Analysis, or list of them
        The models that you will fit. Their products, curves and random slopes are then kept.
    trial : Trial
        A trial's arms and visits, and what is assumed of those who leave it.

    Notes
    -----
    - Under the "auto" transform an incomplete column gets the power that fits best given its
      predictors, or the empirical transform if none fits. A complete column predicts through a
      spline.
    - After those in `order`, the models go from least to most missing, with gated columns after
      their gates.
    - `predictors` limits a column's own model, and later columns may still use that column.
      `exclude` cuts the link both ways. In a wide table each column keeps only its best predictors
      among those allowed.
    - `weights` are a predictor, so that imputations keep what they say about the answers. The
      models are not weighted: to weight an analysis, use a `SurveyDesign`. Leave strata and other
      design columns in the table, so that they predict too.

    Examples
    --------
    >>> spec = Spec(types={"visits": "count"}, bounds={"age": (18, 99)}, ignore=["id"])
    """

    types: Mapping[Any, str | Ordinal | Censored] = field(default_factory=dict)
    transforms: Mapping[Any, str] = field(default_factory=dict)
    order: Sequence[Hashable] = ()
    predictors: Mapping[Any, Sequence[Hashable]] = field(default_factory=dict)
    exclude: Mapping[Any, Sequence[Hashable]] = field(default_factory=dict)
    asked_if: Mapping[Any, str] = field(default_factory=dict)
    ineligible: Any = field(default_factory=dict)
    missing_codes: Mapping[Any, Sequence[Any]] = field(default_factory=dict)
    bounds: Mapping[Any, tuple[Any, Any]] = field(default_factory=dict)
    derived: Mapping[Any, str] = field(default_factory=dict)
    weights: Hashable | None = None
    ignore: Sequence[Hashable] = ()
    infer_skips: bool = False
    constraints: Sequence[str] = ()
    infer_constraints: bool = True
    clusters: Any = None
    crossed: Hashable | None = None
    time: Hashable | None = None
    analysis: Analysis | Sequence[Analysis] | None = None
    trial: Trial | None = None

    def __post_init__(self) -> None:
        for name in (*_LISTS, "constraints"):
            object.__setattr__(self, name, as_list(getattr(self, name)))
        for name in _MAPS:
            given = getattr(self, name)
            if given is not None and not hasattr(given, "items"):
                raise GerbilError(f"Spec's {name} must be a dict keyed by column, not {given!r}.")
            items = () if given is None else given.items()
            listing = name in _MAPS_TO_LISTS
            object.__setattr__(self, name, {k: as_list(v) if listing else v for k, v in items})
        for column, kind in self.types.items():
            if not isinstance(kind, Ordinal | Censored):
                check_choice(kind, TYPE_NAMES, f"type for column {column!r}")
        for column, transform in self.transforms.items():
            check_choice(transform, TRANSFORMS, f"transform for column {column!r}")
        for column, pair in self.bounds.items():
            if not isinstance(pair, tuple | list) or len(pair) != 2:
                raise GerbilError(f"The bounds of {column!r} must be a (low, high) pair.")
        for column, text in [*self.asked_if.items(), *self.derived.items()]:
            Expression(text, column)
        for text in self.constraints:
            Expression(text, "constraints")
        if len(set(self.order)) != len(self.order):
            raise GerbilError("Spec's order names a column twice. List each one once.")
        for name in ("weights", "crossed", "time"):
            if not isinstance(getattr(self, name), Hashable):
                raise GerbilError(f"Spec's {name} must be the name of a column.")
        if self.clusters is not None:
            object.__setattr__(self, "clusters", _as_clusters(self.clusters))
        if self.crossed is not None and self.crossed in (self.clusters or ()):
            raise GerbilError(f"Column {self.crossed!r} is in both clusters and crossed. Keep one.")
        if isinstance(self.analysis, list | tuple):
            object.__setattr__(self, "analysis", list(self.analysis) or None)
        if not all(isinstance(analysis, Analysis) for analysis in analyses_of(self)):
            raise GerbilError(
                "Spec's analysis must be a gerbil.Analysis, as in gerbil.Analysis('y ~ x * b'), or "
                "a list of them."
            )
        if not isinstance(self.trial, Trial | None):
            raise GerbilError("Spec's trial must be a gerbil.Trial.")
        for name in _SWITCHES:
            if not isinstance(value := getattr(self, name), bool | np.bool_):
                raise GerbilError(f"Spec's {name} must be True or False, not {value!r}.")
            object.__setattr__(self, name, bool(value))

    def _given(self) -> dict[str, Any]:
        values = {f.name: getattr(self, f.name) for f in dataclasses.fields(self)}
        values["ineligible"] = {
            column: f"<{int(np.sum(mask))} rows>" for column, mask in self.ineligible.items()
        }
        switches = {k: values[k] for k, usual in _SWITCHES.items() if values[k] != usual}
        switches |= {"clusters": []} if self.clusters == [] else {}
        given = {k: v for k, v in values.items() if k not in _SWITCHES and v not in (None, [], {})}
        return given | switches

    def __repr__(self) -> str:
        return f"Spec({', '.join(f'{name}={value!r}' for name, value in self._given().items())})"

    def _repr_html_(self) -> str:
        rows: list[tuple[str, str, str]] = []
        for name, value in self._given().items():
            pairs = value.items() if isinstance(value, dict) else [("", value)]
            rows += [(name, str(column), str(setting)) for column, setting in pairs]
        if not rows:
            return "<p>Spec: nothing declared, everything inferred</p>"
        return pd.DataFrame(rows, columns=["Spec", "column", "value"]).to_html(index=False)


def named_columns(spec: Spec) -> Iterator[tuple[str, Hashable]]:
    """Every (field, column) that must exist in the table or be derived."""
    for name in (*_LISTS, *_MAPS):
        yield from ((name, column) for column in getattr(spec, name))
    for name in ("predictors", "exclude"):
        yield from ((name, c) for others in getattr(spec, name).values() for c in others)
    for kind in spec.types.values():
        if isinstance(kind, Censored):
            yield from (("types", column) for column in kind.columns)
    yield from (("clusters", column) for column in spec.clusters or ())
    single = {"weights": spec.weights, "crossed": spec.crossed, "time": time_of(spec)}
    yield from ((name, column) for name, column in single.items() if column is not None)


def analyses_of(spec: Spec) -> list[Analysis]:
    given: Any = spec.analysis
    return [] if given is None else given if isinstance(given, list) else [given]


def groupings_of(spec: Spec) -> list[Hashable]:
    """The columns that name clusters, nested or crossed."""
    return [*(spec.clusters or ()), *[spec.crossed] * (spec.crossed is not None)]


def time_of(spec: Spec) -> Hashable | None:
    return None if spec.time is False else spec.time


def as_spec(spec: Any) -> Spec:
    if isinstance(spec, Spec):
        return _with_groups_as_clusters(spec)
    if spec is None or isinstance(spec, Mapping):
        return Spec(types=spec or {})
    raise GerbilError(f"spec must be a gerbil.Spec or a dict of types, not {type(spec).__name__}.")


def _with_groups_as_clusters(spec: Spec) -> Spec:
    named_groups = [groups for a in analyses_of(spec) if (groups := named(a, "groups"))]
    if spec.clusters is None:
        nested = ([name for name in groups if name != spec.crossed] for groups in named_groups)
        spec = dataclasses.replace(spec, clusters=max(nested, key=len, default=None) or None)
    subject = [spec.trial.subject] if spec.trial else []
    for groups in named_groups:
        if groups[-1] not in (*groupings_of(spec), *subject):
            raise GerbilError(
                f"The Analysis groups the rows by {groups[-1]!r}, and Spec's clusters do not. List "
                "it there or as crossed, or leave clusters out."
            )
    return spec


def _as_clusters(given: Any) -> list[Hashable]:
    names = [] if given is False else as_list(given)
    if len(names) > _MOST_CLUSTERS or not all(isinstance(name, Hashable) for name in names):
        raise GerbilError(
            "Spec's clusters must be the name of a column, or of two nested ones with the "
            "outermost first. One that cuts across them goes in crossed."
        )
    if len(set(names)) < len(names):
        raise GerbilError("Spec's clusters names a column twice. List each one once.")
    return names
