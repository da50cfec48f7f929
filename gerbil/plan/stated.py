"""What a table, its codebook and a `Spec` state, with nothing inferred."""

import numpy as np
import pandas as pd

from gerbil.errors import GerbilError, listed
from gerbil.plan.codecs import Labels, codec_for
from gerbil.plan.columns.censoring import with_ranges
from gerbil.plan.frames import known_columns
from gerbil.plan.labels.codebook import Codebook
from gerbil.plan.model import Plan, Variable
from gerbil.plan.skips import rules
from gerbil.spec import Censored, Ordinal, Spec
from gerbil.spec.declarations import groupings_of, named_columns


def stated_plan(blanked: pd.DataFrame, spec: Spec, codebook: Codebook) -> Plan:
    """From a frame whose missing codes are blank. Every column is still carried through."""
    plan = _read(blanked, spec, codebook)
    left_alone = set_aside(plan)
    return rules.settled(rules.with_rules(with_ranges(plan, left_alone)), left_alone)


def _read(blanked: pd.DataFrame, spec: Spec, codebook: Codebook) -> Plan:
    available = dict.fromkeys([*blanked.columns, *spec.derived])
    for field, name in named_columns(spec):
        known_columns([name], available, f"Spec's {field}")
    frame = blanked.copy(deep=False)
    for name in spec.derived:
        if name not in frame.columns:
            frame[name] = np.nan
        elif frame[name].isna().all():
            frame[name] = np.full(len(frame), np.nan)
        elif frame[name].dtype.kind not in "iufb":
            raise GerbilError(f"The derived column {name!r} must hold numbers. Drop or rename it.")
    columns = (frame.iloc[:, k].rename(name) for k, name in enumerate(frame.columns))
    variables = [_variable(column, k, spec, codebook) for k, column in enumerate(columns)]
    return Plan(frame, spec, codebook, tuple(variables))


def _variable(column: pd.Series, index: int, spec: Spec, codebook: Codebook) -> Variable:
    declared = spec.types.get(column.name)
    levels = declared.levels if isinstance(declared, Ordinal) else None
    is_scale = column.name in codebook.scales
    codec = codec_for(column, list(column.cat.categories) if is_scale else levels)
    remarks = []
    if declared == "ordinal" and isinstance(codec, Labels) and not codec.ordered:
        if isinstance(column.dtype, pd.CategoricalDtype):
            order = list(column.dtype.categories)
        else:
            order = sorted(codec.labels, key=None if codec.numeric else str)
        codec = Labels(column, order)
        coded = column.name in codebook.value_labels
        if not (codec.numeric or coded) and len(order) > 2 and order == sorted(order, key=str):
            remarks.append(
                f"its levels are taken in alphabetical order ({listed(order, 4)}); give the true "
                "order with gerbil.Ordinal([...])"
            )
    values = codec.encode(column) if codec else np.where(column.isna(), np.nan, 0.0)
    blank = np.flatnonzero(np.isnan(values))
    return Variable(column.name, index, codec, values, blank, notes=tuple(remarks))


def set_aside(plan: Plan) -> dict[int, str]:
    """The columns that the `Spec` keeps out of the model, with the reason."""
    reasons = {plan[name].index: "in Spec's ignore" for name in plan.spec.ignore}
    for name, declared in plan.spec.types.items():
        if isinstance(declared, Censored):
            reason = f"describes the censoring of {name!r}"
            reasons |= {plan[c].index: reason for c in declared.columns}
    reasons |= {plan[name].index: "the clusters" for name in groupings_of(plan.spec)}
    if clash := [name for name in plan.spec.derived if plan[name].index in reasons]:
        raise GerbilError(f"Column {clash[0]!r} is both derived and ignored. Choose one.")
    return reasons
