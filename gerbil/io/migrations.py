"""Each migration changes a saved file's content from one format to the next.

It sees only plain data and `Part`s, so that no change to a class can change what it does.
"""

from collections.abc import Iterator
from typing import Any

from gerbil.io.packing import Part


def _from_1(content: dict[str, Any]) -> None:
    """Format 2 added what is concluded from a file's labels, and found skip rules."""
    fields = "value_labels missing_codes column_labels not_applicable untraced scales non_answers"
    content["labels"] = {name: content["labels"].get(name, {}) for name in fields.split()}
    if record := content["record"]:
        record["plan"]["spec"].fields["infer_skips"] = False
        record["plan"]["skips"] = {}


def _from_2(content: dict[str, Any]) -> None:
    """Format 3 split a Run into the fitted model and a Log, and added constraints and clusters.

    Older sums stay under "sums", since it takes the table to spell them as constraints.
    """
    content["codebook"] = Part("Codebook", content.pop("labels") | {"limits": {}})
    if not (record := content["record"]):
        return
    run, plan = record.pop("run").fields, record["plan"]
    log = {name: run[name] for name in ("facts", "convergence", "traces", "donor_use")}
    record["log"] = Part("Log", log | {"trace_step": 1})
    record["options"], record["fitted"] = record.pop("engine"), run["fitted"]
    for variable in plan["variables"]:
        variable |= {name: tuple(variable[name]) for name in ("reasons", "notes")}
        variable["unlinked"], variable["strays"] = frozenset(variable["unlinked"]), ()
        variable["depth"] = 0
    plan["sequence"] = tuple(plan["sequence"])
    plan["twins"] = tuple(
        Part("Twin", {"source": source, "copy": copy, "line": line, "pairs": pairs})
        for source, copy, line, pairs in plan["twins"]
    )
    plan["spec"].fields |= {"constraints": [], "infer_constraints": True, "clusters": None}
    plan["constraints"], plan["sums"] = (), [terms[:3] for terms in plan["sums"]]


def _from_3(content: dict[str, Any]) -> None:
    """Format 4 added analyses, trials, survival times, groups imputed apart, and assumptions."""
    content["assumption"] = ""
    if record := content["record"]:
        record["plan"]["spec"].fields |= {"analysis": None, "trial": None}
        record["plan"]["by"] = ()
        record["knowledge"].fields |= {"analysis": None, "by": []}
        for variable in record["plan"]["variables"]:
            variable["survival"] = None


def _from_4(content: dict[str, Any]) -> None:
    """Format 5 has one kind of latent fit, which holds its whole model; and the plan has priors.

    Older files hold no predictors or priors. `extend` chooses them again, as those releases did.
    """
    if record := content["record"]:
        trial = record["plan"]["spec"].fields["trial"]
        record["fitted"] = _one_fit(record["fitted"], record["log"], trial)
        record["table"] = record["table"].assign(prior="")


def _one_fit(fit: Part | None, log: Part, trial: Part | None) -> Part | None:
    if fit is None or fit.tag == "DonorFit":
        return fit
    old = fit.fields
    if fit.tag == "GroupFits":
        pairs = zip(old["fits"], old["logs"], strict=True)
        return Part(fit.tag, old | {"fits": [_one_fit(*pair, trial) for pair in pairs]})
    flat = "structure" in old
    model = {
        "structures": {0: old["structure"]} if flat else old["structures"],
        "equations": (),
        "sparse": log.fields["facts"].get("sampler") == "collapsed",
        "analysis": old.get("core"),
        "outcome_prior": None,
        "trial": trial,
        "constraints": (),
        "mended": dict.fromkeys(old.get("mended", ()), "chosen by an earlier release"),
        "restarted": frozenset(),
    }
    stages = {"effects": old.get("effects"), "analysis": old.get("outcomes")}
    draws = []
    for k, levels in enumerate(old["parameters"]):
        own = {name: each[k] for name, each in stages.items() if each}
        draws.append(Part("ParameterDraw", {"levels": [levels] if flat else levels, "stages": own}))
    return Part("LatentFit", {"model": Part("Model", model), "parameters": draws})


def _from_5(content: dict[str, Any]) -> None:
    """Format 6 has crossed clusters, a time, and any number of analyses."""
    if record := content["record"]:
        record["plan"]["spec"].fields |= {"crossed": None, "time": None}
        knowledge = record["knowledge"].fields
        knowledge["analyses"] = _listed(knowledge.pop("analysis"))
        fit = record["fitted"]
        for own in fit.fields["fits"] if fit and fit.tag == "GroupFits" else [fit]:
            if own and own.tag == "LatentFit":
                _with_responses(own.fields["model"].fields, own.fields["parameters"])


def _listed(value: Any) -> list[Any]:
    return [] if value is None else [value]


def _with_responses(model: dict[str, Any], draws: list[Part]) -> None:
    prior = model.pop("outcome_prior")
    model["outcome_priors"] = ()
    if model["analysis"] is None:
        return
    design = model["analysis"].fields["design"].fields
    response = {name: design.pop(name) for name in ("family", "transform")}
    response |= {"analyses": [design.pop("analysis")], "columns": design.pop("responders")}
    for name, kind in {"random_terms": "random", "outcome_terms": "echo"}.items():
        response[name] = [k for k, own in enumerate(design["kinds"]) if own == kind]
    design["responses"] = [Part("Response", response)]
    if response["family"]:
        model["outcome_priors"] = tuple(_listed(prior))
    for stages in (draw.fields["stages"] for draw in draws):
        stages["analysis"] = [stages["analysis"]] if response["family"] else []


def _from_6(content: dict[str, Any]) -> None:
    """Format 7 holds imputations that were changed, and so may each have their own rows.

    Its analyses can name one of several causes.
    """
    content |= {"selections": None, "lineage": None}
    for analysis in _parts(content, "Analysis"):
        analysis.fields["event"] = None


def _parts(content: Any, tag: str) -> Iterator[Part]:
    if isinstance(content, Part):
        yield from [content] if content.tag == tag else _parts(content.fields, tag)
    elif isinstance(content, dict | list | tuple):
        for inner in content.values() if isinstance(content, dict) else content:
            yield from _parts(inner, tag)


MIGRATIONS = {1: _from_1, 2: _from_2, 3: _from_3, 4: _from_4, 5: _from_5, 6: _from_6}
