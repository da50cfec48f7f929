"""What each command does."""

import re
import sys
from argparse import Namespace
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd

from gerbil.api.imputations import Imputations
from gerbil.api.impute import impute as impute_table
from gerbil.api.load import load
from gerbil.cli.designs import design_of
from gerbil.compute.atomic import check_target, replacing
from gerbil.errors import GerbilError, optional
from gerbil.inference.formula.codes import source_of
from gerbil.inference.formula.design import Formula
from gerbil.inference.models import model_kind
from gerbil.inference.tables.files import table_suffix
from gerbil.inference.tables.summary import Summary
from gerbil.io.exports import writer_for
from gerbil.io.layouts import holds_imputations
from gerbil.io.reopening import is_exported_workbook, read_stacked
from gerbil.io.spec_file import read_spec, spec_text
from gerbil.plan import plan_of
from gerbil.plan.frames import known_columns
from gerbil.spec import Spec
from gerbil.spec.declarations import named_columns

_SAVED = ".gerbil"
_IMPUTING = ("spec", "m", "seed", "method", "apart", "checkpoint")
_READING_TEXT = ("header", "sep", "decimal", "dayfirst", "missing", "text")
_READING = (*_READING_TEXT, "sheet", "encoding", "not_applicable")
# The reading flags that mean something to a long file of each kind. Any other kind is text.
_HEEDED = {
    ".parquet": (),
    ".xlsx": (*_READING_TEXT, "sheet"),
    **dict.fromkeys([".dta", ".sav"], ("encoding", "not_applicable")),
}


def impute(arguments: Namespace) -> None:
    _check_output(arguments)
    saving = Path(arguments.output).suffix.lower() == _SAVED
    if not saving:
        writer_for(arguments.output)
    imputed = _imputations(arguments)
    (imputed.save if saving else imputed.export)(arguments.output)
    _done(arguments, f"{len(imputed)} imputations")


def fit(arguments: Namespace) -> None:
    _check_table_output(arguments)
    options = _given(arguments, ("groups", "status", "event"))
    if arguments.formula is not None:
        model_kind(arguments.model).split(options)
    elif not _is_whole_run(arguments.file) and _spec(arguments).analysis is None:
        raise GerbilError(f"{arguments.spec!r} declares no analysis. Add one, or give a FORMULA.")
    imputed = _imputations(arguments, arguments.formula, ())
    options |= {"subset": arguments.subset, "n_jobs": arguments.jobs}
    design = design_of(arguments, imputed._original.columns)
    result = imputed.fit(arguments.formula, arguments.model, design=design, **options)
    _show(arguments, result.summary(exponentiate=arguments.exponentiate))


def describe(arguments: Namespace) -> None:
    _check_table_output(arguments)
    imputed = _imputations(arguments, None, [*arguments.columns, *(arguments.by or ())])
    design = design_of(arguments, imputed._original.columns)
    options = _given(arguments, ("by", "medians", "categorical"))
    table = imputed.describe(arguments.columns, subset=arguments.subset, design=design, **options)
    _show(arguments, table)


def _check_table_output(arguments: Namespace) -> None:
    _check_output(arguments)
    if arguments.output is not None:
        table_suffix(arguments.output)


def _show(arguments: Namespace, table: Summary) -> None:
    if arguments.output is None:
        print(table)
        return
    table.export(arguments.output)
    _done(arguments, "the table")


def report(arguments: Namespace) -> None:
    _check_output(arguments)
    optional("matplotlib", "plot")
    _imputations(arguments).report(arguments.output, arguments.audit)
    _done(arguments, "the report")


def spec(arguments: Namespace) -> None:
    _check_output(arguments)
    declared = _spec(arguments)
    if _is_whole_run(arguments.file) or holds_imputations(table := _table(arguments)):
        raise GerbilError(
            f"{arguments.file!r} holds imputations. Give the table that they were made from."
        )
    text = spec_text(plan_of(table, declared))
    if arguments.output is None:
        print(text, end="")
        return
    with replacing(arguments.output) as temporary:
        temporary.write_text(text, "utf-8")


def _check_output(arguments: Namespace) -> None:
    if arguments.output is None:
        return
    output = check_target(arguments.output)
    for given in filter(None, (arguments.file, arguments.spec)):
        if output.exists() and Path(given).exists() and output.samefile(given):
            raise GerbilError(
                f"The output would overwrite the input {given!r}. Choose another name."
            )


def _done(arguments: Namespace, what: str) -> None:
    if not arguments.quiet:
        print(f"gerbil: wrote {what} to {arguments.output}", file=sys.stderr)


def _spec(arguments: Namespace) -> Spec:
    return read_spec(arguments.spec) if arguments.spec else Spec()


def _given(arguments: Namespace, names: Iterable[str]) -> dict[str, Any]:
    return {name: value for name in names if (value := getattr(arguments, name)) not in (None, [])}


def _table(arguments: Namespace) -> pd.DataFrame:
    options = _given(arguments, _READING)
    if options.get("sep") == "\\t":
        options["sep"] = "\t"
    return read_stacked(arguments.file, **options)


def _is_whole_run(file: str) -> bool:
    """Whether the file holds imputations in some form other than one table."""
    return Path(file).suffix.lower() == _SAVED or is_exported_workbook(file)


def _refuse_ignored(arguments: Namespace, heeded: Iterable[str] = ()) -> None:
    ignored = _given(arguments, (name for name in (*_IMPUTING, *_READING) if name not in heeded))
    if flags := ["-m" if name == "m" else f"--{name.replace('_', '-')}" for name in ignored]:
        raise GerbilError(
            f"{arguments.file!r} is imputed already. Leave out {', '.join(flags)}, or give the "
            "table that it was made from."
        )


def _respelled(table: pd.DataFrame, wanted: Iterable[str]) -> pd.DataFrame:
    """Let a name stand for the one column that differs from it only in letter case."""
    for name in wanted:
        same = [column for column in table.columns if str(column).casefold() == name.casefold()]
        if len(same) == 1:
            table = table.rename(columns={same[0]: name})
    return table


def _shift(words: list[str]) -> dict[str, Any]:
    """The arguments of `Imputations.shift`."""
    try:
        column, amount, *conditions = words
        (where,) = conditions or (None,)
        how = "multiply" if amount.startswith("x") else None
        size = float(amount.removeprefix("x"))
        return {"column": column, "amount": size, "where": where, "how": how}
    except ValueError:
        raise GerbilError(
            "--shift takes a column, a number, and perhaps one quoted condition, not "
            f"{' '.join(words)!r}."
        ) from None


def _imputations(
    arguments: Namespace, formula: str | None = None, columns: Iterable[str] | None = None
) -> Imputations:
    """An analysis gives its `formula` and `columns`, to find a mistake before the long part."""
    shifts = list(map(_shift, arguments.shift or ()))
    imputed = _unshifted(arguments, formula, columns)
    for shift in shifts:
        imputed = imputed.shift(**shift)
    return imputed


def _unshifted(
    arguments: Namespace, formula: str | None, columns: Iterable[str] | None
) -> Imputations:
    if _is_whole_run(arguments.file):
        _refuse_ignored(arguments)
        return load(arguments.file)
    declared, table = _spec(arguments), _table(arguments)
    if holds_imputations(table):
        suffix = Path(arguments.file).suffix.lower()
        _refuse_ignored(arguments, _HEEDED.get(suffix, (*_READING_TEXT, "encoding")))
        return Imputations.from_long(table)
    if formula is not None:
        named = {str(name) for _, name in named_columns(declared)}
        table = _respelled(
            table, {*re.findall(r"\b[^\W\d]\w*\b(?![(.])", formula), *named} - set(table.columns)
        )
        Formula(formula, pd.Index([*table.columns, *declared.derived]), {"np": None})
    if columns is not None:
        known = pd.Index([*table.columns, *declared.derived])
        known_columns([source_of(name, known) or name for name in columns], known, "describe")
        design = design_of(arguments, known)
        taken = {name for _, name in named_columns(declared)}
        if idle := [name for name in (design.replicates if design else ()) if name not in taken]:
            declared = replace(declared, ignore=[*declared.ignore, *idle])
    m, method = 20 if arguments.m is None else arguments.m, arguments.method or "gibbs"
    running = {"n_jobs": arguments.jobs, "checkpoint": arguments.checkpoint, "rng": arguments.seed}
    running["progress"] = False if arguments.quiet else arguments.progress or "auto"
    return impute_table(table, declared, m, method=method, by=arguments.apart, **running)
