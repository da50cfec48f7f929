"""A `Spec` as a TOML file, and an inferred plan as one to edit."""

import codecs
import dataclasses
import json
import os
import re
import textwrap
import tomllib
from pathlib import Path
from typing import Any

from gerbil.errors import GerbilError, check_choice
from gerbil.plan import Plan, Role, Variable
from gerbil.plan.columns.misreadings import ROW_NAME
from gerbil.plan.notes import refusals
from gerbil.spec import Analysis, Censored, Ordinal, Spec, Trial

_FIELDS = [f.name for f in dataclasses.fields(Spec) if f.name != "ineligible"]
_EXAMPLES = {
    "transforms": 'income = "log"  # or "auto", "empirical", "none", "sqrt"',
    "missing_codes": "age = [-9, 999]",
    "bounds": "age = [18, 99]  # -inf or inf leaves an end open",
    "asked_if": "months = \"deployed == 'yes'\"",
    "derived": 'bmi = "weight / height ** 2"',
    "predictors": 'income = ["age", "sex"]  # only these',
    "exclude": 'days = ["region"]  # all but these',
}
_OF_CLUSTERS = {
    "crossed": ("area", "a grouping that cuts across the clusters"),
    "time": ("visit", "along which a cluster's rows are correlated; false if none"),
}
_TABLES = {"analysis": Analysis, "trial": Trial}
_TABLE_EXAMPLES = {
    "analysis": ['formula = "y ~ x * b"', 'model = "logit"'],
    "trial": ['arm = "arm"', 'reference = "placebo"', 'visits = ["v1", "v2"]', 'strategy = "j2r"'],
}
_TYPE_HELP = """\
# "continuous", "binary", "ordinal", "categorical", "semicontinuous" or "count"; or
# { type = "ordinal", levels = ["low", "middle", "high"] }; or
# { type = "censored", event = "died" }"""


def read_spec(path: str | os.PathLike[str]) -> Spec:
    name = Path(path).name
    try:
        fields = tomllib.loads(_text(Path(path).read_bytes()))
        for field in fields:
            check_choice(field, _FIELDS, "section")
        fields["types"] = {column: _type(kind) for column, kind in fields.get("types", {}).items()}
        for section, kind in _TABLES.items():
            if isinstance(given := fields.get(section), list) and kind is Analysis:
                fields[section] = [_table(kind, section, options) for options in given]
            elif given is not None:
                fields[section] = _table(kind, section, given)
        for ends in fields.get("bounds", {}).values():
            ends[:] = [None if end in (-float("inf"), float("inf")) else end for end in ends]
        return Spec(**fields)
    except GerbilError as error:
        raise GerbilError(f"{name}: {error}") from None
    except (
        tomllib.TOMLDecodeError,
        TypeError,
        AttributeError,
        RecursionError,
    ) as error:
        raise GerbilError(
            f"{name} is not a valid spec in TOML: {error}. `gerbil spec FILE` writes one to "
            "start from."
        ) from None


def _table(kind: type, section: str, options: dict[str, Any]) -> Any:
    for option in options:
        check_choice(option, [f.name for f in dataclasses.fields(kind)], f"{section} option")
    return kind(**options)


def _text(raw: bytes) -> str:
    # Windows PowerShell writes UTF-16 for `gerbil spec FILE > spec.toml`.
    is_utf16 = raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        text = raw.decode("utf-16" if is_utf16 else "utf-8-sig")
    except UnicodeDecodeError as error:
        line = raw[: error.start].count(b"\n") + 1
        raise GerbilError(f"Line {line} is not UTF-8. Save the file in that encoding.") from None
    return re.sub(r"\r\n?", "\n", text)


def _type(kind: Any) -> Any:
    if not isinstance(kind, dict):
        return kind
    check_choice(name := kind.pop("type", None), ("ordinal", "censored"), "type with options")
    return (Ordinal if name == "ordinal" else Censored)(**kind)


def _value(value: Any) -> str:
    if isinstance(value, Ordinal | Censored):
        options = {"type": type(value).__name__.lower()} | vars(value)
        entries = (f"{k} = {_value(v)}" for k, v in options.items() if v is not None)
        return "{ " + ", ".join(entries) + " }"
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(_value, value))}]"
    if isinstance(value, bool | int | float):
        return repr(value).lower()
    return json.dumps(str(value), ensure_ascii=False).replace("\x7f", "\\u007f")


def _key(name: Any) -> str:
    return str(name) if re.fullmatch(r"[A-Za-z0-9_-]+", str(name)) else _value(str(name))


def _comment(text: str) -> str:
    return "".join(c if c.isprintable() else " " for c in text)


def _found(plan: Plan) -> dict[str, tuple[dict[Any, Any], str]]:
    """By section, the entries that gerbil adds to the spec, and a comment for each."""
    declared = plan.spec.missing_codes
    hiding = {name: refusals(plan, name) for name in plan.codebook.non_answers}
    codes = {name: [*declared.get(name, ()), *own] for name, own in hiding.items() if own}
    return {
        "missing_codes": (codes, "no answer; delete this if it is one"),
        "asked_if": (dict(plan.skips), "found from its blanks; delete this to fill them all"),
    }


def _constraints(plan: Plan) -> list[str]:
    found = [rule.text for rule in plan.constraints if rule.found]
    return [f"  {_value(text)}," for text in plan.spec.constraints] + [
        f"  {_value(text)},  # found in the observed rows" for text in found
    ]


def _type_line(plan: Plan, variable: Variable) -> str:
    declared, reason = plan.spec.types.get(variable.name), variable.reasons[0]
    line = f"{_key(variable.name)} = {_value(declared or variable.kind)}"
    if declared is None and variable.kind == "count":
        line, reason = f"# {line}", f"{reason}; declared, it may pass {variable.support[-1]:g}"
    elif declared is None and variable.kind == "censored":
        line = f'{_key(variable.name)} = "continuous"'
    return f"{line}  # {_comment(f'{reason}; {len(variable.blank):,} missing')}"


def spec_text(plan: Plan) -> str:
    spec = plan.spec
    carried = (v for v in plan.variables if v.role == Role.CARRIED)
    unmodelled = [v for v in carried if v.reasons in ((), (ROW_NAME,))]
    lines = ["# What gerbil inferred. Edit it, and pass it back with --spec.", ""]
    is_unset = spec.weights is None
    lines.append('# weights = "final_weight"' if is_unset else f"weights = {_value(spec.weights)}")
    lines.append(
        '# clusters = ["district", "school"]  # what the rows are grouped in; [] if in nothing'
        if spec.clusters is None
        else f"clusters = {_value(spec.clusters)}  # what the rows are grouped in, outermost first"
    )
    for name, (example, meaning) in _OF_CLUSTERS.items():
        given = getattr(spec, name)
        line = f'# {name} = "{example}"' if given is None else f"{name} = {_value(given)}"
        lines.append(f"{line}  # {meaning}")
    lines.append("infer_skips = false  # the rules that were found are under [asked_if]")
    lines.append("infer_constraints = false  # the rules that were found are in `constraints`")
    lines += ["constraints = [  # rules that every imputed row obeys", *_constraints(plan), "]"]
    lines.append(f"order = {_value(spec.order)}  # columns whose models come first")
    lines.append("ignore = [  # carried through untouched")
    lines += [f"  {_value(name)}," for name in spec.ignore]
    for v in unmodelled:
        reason = [*v.reasons, *v.notes][0].split(", so")[0]
        lines.append(f"  {_value(v.name)},  # {_comment(reason)}")
    lines += ["]", "", "[types]", _TYPE_HELP]
    for v in plan.variables:
        if v.kind:
            for note in v.notes:
                lines += textwrap.wrap(
                    _comment(f"Check: {note}."), 98, initial_indent="# ", subsequent_indent="# "
                )
            lines.append(_type_line(plan, v))
    found = _found(plan)
    for section, example in _EXAMPLES.items():
        lines += ["", f"[{section}]", f"# {example}"]
        settings, why = found.get(section, ({}, ""))
        for name, value in {**getattr(spec, section), **settings}.items():
            if section == "bounds":
                ends = zip((-1, 1), value, strict=True)
                value = [sign * float("inf") if end is None else end for sign, end in ends]
            lines.append(f"{_key(name)} = {_value(value)}" + f"  # {why}" * (name in settings))
    for section, example_lines in _TABLE_EXAMPLES.items():
        if (declared := getattr(spec, section)) is None:
            lines += ["", *(f"# {line}" for line in (f"[{section}]", *example_lines))]
            continue
        several = isinstance(declared, list)
        for each in declared if several else [declared]:
            options = (f"{k} = {_value(v)}" for k, v in vars(each).items() if v is not None)
            lines += ["", f"[[{section}]]" if several else f"[{section}]", *options]
    return "\n".join(lines) + "\n"
