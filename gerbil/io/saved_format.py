"""The saved format, written down apart from the classes.

A file's content is a dict:

    rule      "rubin" or "ml"
    m         the number of imputations
    original  the table, with its missing codes blank and its derived columns added
    filled    by a column's position: (its filled rows, its original cells and then each
              imputation's cells for those rows)
    dtypes    by position, the NumPy dtype to give a completed column
    codebook  a Codebook
    assumption  in words, what was assumed in place of "missing at random"; or empty
    selections  None, or each imputation's Selection of the original's rows
    lineage   None if there is a record, which gives it; or else a Lineage
    record    None, or a dict: plan, options, fitted, log, seed, table, knowledge, dtypes, versions

A plan is a dict of what was decided: spec, variables (each a dict of `_DECISIONS`), sequence,
twins, constraints, skips and by. Nothing is inferred again on opening, so a later release keeps a
run's choices. The variables' values are read again from `original`, and so the codes of labels are
part of the format: they follow a declared order, or else first appearance.

Capitalised names are the tags of `PARTS`. If an attribute is renamed, map the stored name to it
there. To change what is stored, raise `FORMAT`, add to `migrations`, and add a file to tests/data.
"""

import dataclasses
import os
from typing import Any

import numpy as np

from gerbil._ext.inputs import OutcomePrior, Prior
from gerbil.engines.by_group import GroupFits
from gerbil.engines.fits import DonorFit, LatentFit
from gerbil.engines.gibbs.engine import Gibbs
from gerbil.engines.hotdeck import HotDeck
from gerbil.engines.interface import Log
from gerbil.engines.latent.interface import ParameterDraw
from gerbil.engines.latent.model.analysis import AnalysisModel
from gerbil.engines.latent.model.description import Equations, Model
from gerbil.engines.latent.model.encodings.empirical import Empirical
from gerbil.engines.latent.model.encodings.nested import Nested
from gerbil.engines.latent.model.encodings.pooled import Pooled
from gerbil.engines.latent.model.encodings.power import Power
from gerbil.engines.latent.model.encodings.two_part import TwoPart
from gerbil.engines.latent.model.structure import Parameters, Structure
from gerbil.engines.ml import ML
from gerbil.engines.registry import engine_for, fitting
from gerbil.io import archive
from gerbil.io.migrations import MIGRATIONS
from gerbil.io.packing import Part, within
from gerbil.plan import Plan, Role, spelling
from gerbil.plan.analysis.design import Design, Response
from gerbil.plan.analysis.program import Program
from gerbil.plan.clusters.grouping import clusters_of
from gerbil.plan.columns.outliers import drawn_in
from gerbil.plan.columns.terms import Basis
from gerbil.plan.constraints.deduction import deduced
from gerbil.plan.constraints.reading import read
from gerbil.plan.frames import blank_codes
from gerbil.plan.labels.codebook import Codebook
from gerbil.plan.model import Constraint, Copy, Survival
from gerbil.plan.scales import rounded_up
from gerbil.plan.stated import stated_plan
from gerbil.plan.thresholds import stride
from gerbil.run.cells import Filled, ImputedCells
from gerbil.run.congeniality import Knowledge
from gerbil.run.lineage import Lineage
from gerbil.run.record import Record
from gerbil.run.selection import Selection, shared
from gerbil.spec import Analysis, Censored, Ordinal, Spec, Trial

FORMAT = 7
_MOST_TRACED = 500  # points of one chain's trace


def _names(same: str, **renamed: str) -> dict[str, str]:
    """Each stored name's attribute."""
    return {name: name for name in same.split()} | renamed


PARTS: dict[str, tuple[type, dict[str, str]]] = {
    # What the user said
    "Spec": (
        Spec,
        _names(
            "types transforms order predictors exclude asked_if ineligible missing_codes bounds "
            "derived weights ignore infer_skips constraints infer_constraints clusters crossed "
            "time analysis trial"
        ),
    ),
    "Analysis": (
        Analysis,
        _names(
            "formula model status event entry strata ties groups re_formula offset exposure distr"
        ),
    ),
    "Trial": (Trial, _names("arm reference visits strategy outcome subject visit")),
    "Ordinal": (Ordinal, _names("levels")),
    "Censored": (Censored, _names("event side limit lower upper")),
    "Gibbs": (Gibbs, _names("burn_in chains spacing max_iterations mend as_printed")),
    "ML": (ML, _names("max_iterations")),
    "HotDeck": (HotDeck, _names("groups max_sweeps bootstrap as_printed")),
    # What was found
    "Codebook": (
        Codebook,
        _names(
            "value_labels missing_codes column_labels not_applicable untraced scales non_answers "
            "limits"
        ),
    ),
    "Twin": (Copy, _names("source copy line pairs")),
    "Constraint": (
        Constraint,
        _names("text found scale tolerance tight outputs skips_blanks total", stand_in="proxy"),
    ),
    "Knowledge": (
        Knowledge,
        _names("sources left_out unlinked curved combined products analyses by"),
    ),
    "Selection": (Selection, _names("bits order index")),
    "Lineage": (
        Lineage,
        _names(
            "run steps types orders clusters weights analyses knowledge added products inputs "
            "events reference_based plan convergence"
        ),
    ),
    "Survival": (Survival, _names("event censored hazard")),
    "Log": (Log, _names("facts convergence traces trace_step donor_use")),
    # The fitted model
    "DonorFit": (DonorFit, _names("groups bootstrap as_printed rates")),
    "LatentFit": (LatentFit, _names("model parameters")),
    "Model": (
        Model,
        _names(
            "structures equations sparse analysis outcome_priors trial constraints mended restarted"
        ),
    ),
    "Equations": (Equations, _names("predictors prior anchors fixed_knots")),
    "Prior": (Prior, _names("ridge cauchy df squares max_variance")),
    "OutcomePrior": (OutcomePrior, _names("ridge cauchy")),
    "ParameterDraw": (ParameterDraw, _names("levels stages")),
    "Core": (AnalysisModel, _names("design order left_out", focal="incomplete_predictors")),
    "Design": (Design, _names("program kinds responses predictors random_depths")),
    "Response": (Response, _names("analyses columns family transform random_terms outcome_terms")),
    "Program": (Program, _names("steps constants table_starts points heights outputs inputs")),
    "GroupFits": (GroupFits, _names("keys fits logs")),
    "Parameters": (Parameters, _names("coefficients variances knots blank_rates")),
    "Structure": (Structure, _names("bases encodings")),
    "Basis": (Basis, _names("form points scores knots centre mixing straight")),
    "Empirical": (
        Empirical,
        _names("support counts segments knots estimated closed whole low high"),
    ),
    "Nested": (Nested, _names("levels counts")),
    "Pooled": (Pooled, _names("common rare counts")),
    "Power": (Power, _names("power centre scale whole low high")),
    "TwoPart": (TwoPart, _names("any_amount amount")),
}
_DECISIONS = _names(
    "kind role reasons notes transform support whole low high unlinked depth survival",
    strays="outliers",
)
_TAGS = {kind: tag for tag, (kind, _) in PARTS.items()}


def save(
    path: str | os.PathLike[str],
    cells: ImputedCells,
    rule: str,
    record: Record | None,
    lineage: Lineage,
) -> None:
    content = {
        "rule": rule,
        "m": cells.m,
        "original": cells.original,
        "filled": {k: (filled.rows, filled.pool) for k, filled in cells.filled.items()},
        "dtypes": cells.dtypes,
        "codebook": cells.codebook,
        "assumption": cells.assumption,
        "selections": cells.selections,
        "lineage": None if record else lineage,
        "record": record and _stored_record(record),
    }
    archive.write(path, _as_parts(content), FORMAT)


def restore(
    path: str | os.PathLike[str],
) -> tuple[ImputedCells, str, Record | None, Lineage | None]:
    with archive.opened(path, FORMAT) as (number, content):
        for older in range(number, FORMAT):
            MIGRATIONS[older](content)
        content = _as_objects(content)
        original, m = content["original"], content["m"]
        n, pools = len(original), content["filled"]
        filled = {k: Filled(at, pool.iloc[:n], pool.iloc[n:]) for k, (at, pool) in pools.items()}
        if m < 1 or any(len(pool) != n + m * len(rows) for rows, pool in pools.values()):
            raise ValueError("the imputed cells do not fit the table")
        rest = (content[name] for name in ("dtypes", "codebook", "assumption"))
        cells = ImputedCells(original, m, filled, *rest)
        if selections := content["selections"]:
            cells.selections = shared(selections)
            if len(selections) != m or max(own.positions().max() for own in selections) >= n:
                raise ValueError("the imputations' rows do not fit the table")
        cells.frame(m - 1)
        record = content["record"] and _record(cells, content["record"])
        return cells, {"rubin": "rubin", "ml": "ml"}[content["rule"]], record, content["lineage"]


def _stored_record(record: Record) -> dict[str, Any]:
    return {
        "plan": _stored_plan(record.plan),
        "options": record.engine.options,
        "fitted": record.fitted,
        "log": _thinned(record.log),
        "seed": record.seed,
        "table": record.table,
        "knowledge": record.knowledge,
        "dtypes": record.dtypes,
        "versions": record.versions,
    }


def _record(cells: ImputedCells, stored: dict[str, Any]) -> Record:
    rest = ("fitted", "log", "seed", "table", "knowledge", "dtypes", "versions")
    plan = _plan(cells, stored["plan"])
    engine = fitting(engine_for(stored["options"]), plan)
    return Record(plan, engine, *(stored[name] for name in rest))


def _thinned(log: Log) -> Log:
    longest = max((trace.shape[1] for trace in log.traces.values()), default=1)
    step = stride(longest, _MOST_TRACED)
    traces = {index: trace[:, ::step] for index, trace in log.traces.items()}
    return dataclasses.replace(log, traces=traces, trace_step=step * log.trace_step)


def _stored_plan(plan: Plan) -> dict[str, Any]:
    masks = {name: plan[name].ineligible for name in plan.spec.ineligible}
    return {
        "spec": dataclasses.replace(plan.spec, ineligible=masks),
        "variables": [_fields(v, _DECISIONS) for v in plan.variables],
        "sequence": plan.model_order,
        "twins": plan.copies,
        "constraints": plan.constraints,
        "skips": plan.skips,
        "by": plan.by,
    }


def _plan(cells: ImputedCells, stored: dict[str, Any]) -> Plan:
    spec = stored["spec"]
    plan = stated_plan(blank_codes(cells.original, spec.missing_codes), spec, cells.codebook)
    variables = (
        variable.changed(**_attributes(decided | {"role": Role(decided["role"])}, _DECISIONS))
        for variable, decided in zip(plan.variables, stored["variables"], strict=True)
    )
    found = {name: stored[name] for name in ("constraints", "skips", "by")}
    found["copies"] = stored["twins"]
    plan = plan.changed(map(drawn_in, variables), model_order=stored["sequence"], **found)
    plan = plan.changed(clusters=clusters_of(plan.frame, spec))
    if sums := stored.get("sums"):
        plan = plan.changed(constraints=tuple(_as_constraint(plan, *terms) for terms in sums))
    return deduced(plan)


def _as_constraint(
    plan: Plan, terms: list[int], weights: np.ndarray, constant: float
) -> Constraint:
    """An older format's sum, of the variables' values. All its terms stay in the model."""
    members = plan.at(terms)
    texts, numbers = zip(*map(spelling.as_number, members), strict=True)
    lines = []
    for variable, number in zip(members, numbers, strict=True):
        ends = [np.nanargmin(variable.values), np.nanargmax(variable.values)]
        slope = np.ptp(variable.values[ends]) / np.diff(number[ends])[0]
        lines.append((slope, variable.values[ends[0]] - slope * number[ends[0]]))
    slopes, intercepts = np.array(lines).T
    weights, constant = weights * slopes, constant - weights @ intercepts
    slack = np.fmax.reduce(np.abs(weights @ np.array(numbers) - constant))
    slack = rounded_up(slack) if slack > 1e-13 * np.nanmax(np.abs(numbers)) else 0.0
    text = spelling.equation(spelling.linear([*texts], weights), spelling.number(constant), slack)
    return read(plan, text, found=True)


def _fields(value: Any, names: dict[str, str]) -> dict[str, Any]:
    return {name: getattr(value, attribute) for name, attribute in names.items()}


def _attributes(fields: dict[str, Any], names: dict[str, str]) -> dict[str, Any]:
    return {attribute: fields[name] for name, attribute in names.items()}


def _as_parts(value: Any) -> Any:
    if (tag := _TAGS.get(type(value))) is not None:
        return Part(tag, _as_parts(_fields(value, PARTS[tag][1])))
    return within(value, _as_parts)


def _as_objects(value: Any) -> Any:
    if isinstance(value, Part):
        kind, names = PARTS[value.tag]
        return kind(**_attributes(_as_objects(value.fields), names))
    return within(value, _as_objects)
