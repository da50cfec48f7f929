"""The pass that gives a plan its clusters, declared or found."""

from collections.abc import Hashable
from dataclasses import replace

import numpy as np

from gerbil.errors import GerbilError, listed
from gerbil.plan.clusters import finding
from gerbil.plan.clusters.grouping import clusters_of, grouped, is_within
from gerbil.plan.clusters.sharing import differing, filled_from_clusters
from gerbil.plan.columns.identifiers import is_named_as_id
from gerbil.plan.model import Plan, Role, Variable
from gerbil.plan.names import guess_note
from gerbil.plan.size import has_many_effects


def with_clusters(plan: Plan, obstacle: str = "") -> Plan:
    """An `obstacle` says what must change before found clusters can be modelled."""
    if plan.spec.crossed is not None and not plan.spec.clusters:
        raise GerbilError(
            f"Column {plan.spec.crossed!r} is crossed with no clusters. Name the other grouping in "
            "Spec's clusters, or name this one there."
        )
    plan = _with_found(plan, obstacle) if plan.spec.clusters is None else _with_declared(plan)
    if not plan.clusters:
        return plan
    free = (v for v in plan.variables if v.modelled and v not in plan.rules)
    plan = plan.changed(_with_depth(plan, v, []) for v in free)
    for variable in plan.rules:
        # A cell that another row filled would pass for an answer, and so prove its missing gate.
        gates = [gate.depth for gate in plan.inputs(variable.condition) if len(gate.targets)]
        if variable.modelled:
            variable = _with_depth(plan, variable, gates)
        elif variable.formula:
            depths = [*gates, *(v.depth for v in plan.inputs(variable.formula))]
            variable = variable.changed(depth=plan.shared_depth(depths))
        plan = plan.changed([variable])
    return filled_from_clusters(plan)


def _with_declared(plan: Plan) -> Plan:
    names = list(plan.spec.clusters)
    plan = plan.changed(clusters=clusters_of(plan.frame, plan.spec))
    for clusters in plan.clusters:
        variable = plan.variables[clusters.column]
        if len(clusters) < 3 or len(clusters) == plan.n:
            problem = "puts each row on its own" if len(clusters) > 2 else "has under 3 values"
            raise GerbilError(
                f"Column {variable.name!r} {problem}, so it cannot name clusters. Take it out of "
                "Spec's clusters."
            )
        notes = [
            f"{len(variable.blank):,} rows have no cluster, so it stays blank, and each of them is "
            "taken as a cluster of its own; fill it if you can"
        ] * bool(len(variable.blank))
        plan = plan.changed([_as_clusters(variable, f"{len(clusters):,} clusters").noted(*notes)])
    if len(names) == 2 and len(plan.clusters[0]) == len(plan.clusters[1]):
        raise GerbilError(
            f"Each {names[0]!r} has only one {names[1]!r}. List the outermost first, as in "
            f"clusters={names[::-1]!r}, or name just one."
        )
    if plan.spec.crossed is not None:
        _check_crossed(plan)
    return _with_recurring_labels_noted(plan, *names) if len(names) == 2 else plan


def _check_crossed(plan: Plan) -> None:
    (inner, *_, crossed), name = plan.clusters, plan.spec.crossed
    if is_within(inner.codes, crossed.codes) and is_within(crossed.codes, inner.codes):
        raise GerbilError(
            f"Column {name!r} groups the rows just as Spec's clusters do. Leave crossed out."
        )


def _with_recurring_labels_noted(plan: Plan, outer: Hashable, inner: Hashable) -> Plan:
    """Labels that only number each outer cluster's own would be about as many as one has."""
    cells, outers = plan.clusters[:2]
    labels, most = plan.frame[inner].nunique(), np.bincount(outers.codes[cells.rows()]).max()
    if len(cells) - len(plan[inner].blank) == labels:
        return plan
    text = f"a label that recurs in another {outer!r} is taken as another cluster"
    remedy = f"; if it is the same one, say Spec(clusters={outer!r}, crossed={inner!r})"
    return plan.changed(
        [plan[inner].because(text).noted(*[text + remedy] * int(labels > 2 * most))]
    )


def _as_clusters(variable: Variable, reason: str) -> Variable:
    return variable.changed(role=Role.CARRIED, kind="", reasons=(reason,), notes=())


def _with_found(plan: Plan, obstacle: str) -> Plan:
    if not any(len(v.targets) for v in plan.imputed):
        return plan
    found, by_values = finding.candidates(plan)
    obstacle, unnamed_obstacle = (obstacle or _width_obstacle(plan, c) for c in (found, by_values))
    chosen, unnamed = _chosen(plan, found, obstacle), _chosen(plan, by_values, unnamed_obstacle)
    names, others = ([c.variable.name for c in either] for either in (chosen, unnamed))
    if found and not names and not others:
        return _with_doubt_noted(plan, (finding.nested(found) or found[:1])[-1], obstacle)
    if chosen:
        variables = (
            _as_clusters(c.variable, f"{len(c.clusters):,} clusters, found as {c.evidence}")
            for c in (unnamed if names == others else chosen)
        )
        spec = replace(plan.spec, clusters=names)
        plan = plan.changed(variables, spec=spec, clusters=grouped(plan.frame, names))
    if names == others:
        return plan
    guess = "by the columns' names, the rows are taken as " + (
        f"clustered in {listed(names)}" if names else "independent, though it seems to group them"
    )
    note = guess_note(guess, f"clusters={names!r}", f"clusters={others!r}")
    return plan.changed([plan[(names or others)[-1]].noted(note)])


def _width_obstacle(plan: Plan, found: list[finding.Candidate]) -> str:
    """A wide table has many labels that could pass for clusters, so there the user must say."""
    likeliest = finding.nested(found)
    rest = plan.changed(_as_clusters(c.variable, "") for c in likeliest)
    if likeliest and has_many_effects(rest, likeliest[-1].clusters):
        return ", which a table this wide needs to be told"
    return ""


def _chosen(plan: Plan, found: list[finding.Candidate], obstacle: str) -> list[finding.Candidate]:
    free = [c for c in found if c.variable.name not in plan.spec.ignore]
    return [] if obstacle else finding.nested(free)


def _with_doubt_noted(plan: Plan, doubted: finding.Candidate, obstacle: str) -> Plan:
    variable = doubted.variable
    note = (
        f"it seems to group the rows into clusters, as {doubted.evidence}, and the rows are taken "
        "as independent all the same; to model the clusters, say "
        f"Spec(clusters={variable.name!r}){obstacle}, and if they are none, Spec(clusters=[])"
    )
    kept = variable.notes if variable.modelled or is_named_as_id(variable) else ()
    return plan.changed([variable.changed(notes=(*kept, note))])


def _with_depth(plan: Plan, variable: Variable, gates: list[int]) -> Variable:
    """It varies at least as finely as its incomplete gates, which have those depths."""
    for depth in range(len(plan.clusters), 0, -1):
        clusters = plan.clusters[depth - 1]
        if not all(plan.contains(gate, depth) for gate in gates):
            continue
        if (count := differing(clusters, variable)) is None:
            continue
        name = plan.variables[clusters.column].name
        if _renames(variable, clusters.codes):
            return _as_clusters(variable, f"another name for each {name!r}")
        variable = variable.changed(depth=depth).because(f"one value for each {name!r}")
        if not count or not len(variable.blank):
            return variable
        return variable.noted(
            f"it is taken to have one value for each {name!r}, and {count:,} rows that differ "
            "from their cluster's first are kept; correct them if they are mistyped"
        )
    return variable


def _renames(variable: Variable, codes: np.ndarray) -> bool:
    """Whether it is the clusters again under other labels, whose dummies would be their effects."""
    if variable.kind != "categorical" or not variable.complete:
        return False
    return is_within(np.searchsorted(variable.support, variable.values), codes)
