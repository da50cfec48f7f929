"""The command line's arguments."""

import argparse
from pathlib import Path
from typing import Any, NoReturn

from gerbil._version import VERSION


class _Parser(argparse.ArgumentParser):
    formula: argparse.Action | None = None

    def parse_known_args(self, args: Any = None, namespace: Any = None) -> Any:
        """A formula is required, unless a spec or a saved run may declare the analysis.

        With nargs="?", argparse would miss a formula that comes after a flag.
        """
        if self.formula is None:
            return super().parse_known_args(args, namespace)
        self.formula.required = False
        try:
            found, rest = super().parse_known_args(args, namespace)
        finally:
            self.formula.required = True
        lacks_model = found.formula is None and not found.spec
        if lacks_model and Path(found.file).suffix.lower() != ".gerbil":
            self.error("give a FORMULA, or a --spec that declares an analysis")
        return found, rest

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"gerbil: error: {message}. See `{self.prog} --help`.\n")


def make_parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="gerbil", description="Multiple imputation of mixed-type data.", allow_abbrev=False
    )
    parser.add_argument("--version", action="version", version=f"gerbil {VERSION}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, summary: str) -> _Parser:
        sub = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        saved = ", or a saved .gerbil run" * (name != "spec")
        sub.add_argument(
            "file",
            metavar="FILE",
            help=f"a text, Excel, OpenDocument, Parquet, Stata, SPSS, SAS or R table{saved}",
        )
        sub.add_argument("--spec", metavar="TOML", help="what you know about the columns")
        return sub

    impute = command("impute", "impute a table, and write the imputations")
    impute.add_argument(
        "-o",
        "--output",
        required=True,
        metavar="OUT",
        help="a .csv, .tsv, .parquet, .dta, .sav, .xlsx or .gerbil file",
    )
    fit = command("fit", "impute a table, and print a pooled regression")
    fit.formula = fit.add_argument(
        "formula",
        metavar="FORMULA",
        help='such as "income ~ age + education"; leave it out to fit the spec\'s analysis',
    )
    _add_model(fit.add_argument_group("the model"))
    describe = command("describe", "impute a table, and print a paper's Table 1")
    _add_table(describe)
    for sub in (fit, describe):
        sub.add_argument("--subset", metavar="CONDITION", help='such as "age >= 18"')
        sub.add_argument(
            "-o", "--output", metavar="OUT", help="a .xlsx, .html, .tex or .txt file for the table"
        )
        _add_design(sub.add_argument_group("the survey design"))
    report = command("report", "impute a table, and write a page of diagnostics")
    report.add_argument("-o", "--output", required=True, metavar="OUT.html")
    report.add_argument("--audit", action="store_true", help="add a test on hidden cells")
    spec = command("spec", "write the inferred plan as a TOML spec to edit")
    spec.add_argument("-o", "--output", metavar="OUT.toml", help="by default it is printed")
    for sub in (impute, fit, describe, report):
        _add_imputing(sub.add_argument_group("imputing"))
        sub.add_argument(
            "--shift",
            nargs="+",
            action="append",
            metavar=("COLUMN AMOUNT", "CONDITION"),
            help="move a column's imputed cells by an amount, by a factor such as x1.2, or by an "
            "odds ratio if it has levels; in the rows of one condition; may be repeated",
        )
    for sub in (impute, fit, describe, report, spec):
        _add_reading(sub.add_argument_group("reading the file, where it is ambiguous"))
    return parser


def _add_model(group: argparse._ArgumentGroup) -> None:
    group.add_argument(
        "--model",
        default="ols",
        help=(
            "ols (the default), logit, probit, poisson, negativebinomial, multinomial, ordinal, "
            "quantile, mixed, gee, conditionallogit, cox or finegray"
        ),
    )
    group.add_argument("--groups", metavar="COLUMN", help="a mixed or GEE model's groups")
    group.add_argument("--status", metavar="COLUMN", help="a Cox model's event indicator")
    group.add_argument("--event", type=int, metavar="CODE", help="one of several competing causes")
    group.add_argument(
        "--exponentiate", action="store_true", help="show odds, rate or hazard ratios"
    )


def _add_table(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("columns", nargs="+", metavar="COLUMN", help="the table's rows")
    for name, meaning in [
        ("by", "what makes the groups"),
        ("medians", "amounts to give by their medians, and the others by their means"),
        ("categorical", "numeric columns whose values are levels"),
    ]:
        parser.add_argument(f"--{name}", nargs="+", action="extend", metavar="COLUMN", help=meaning)


def _add_design(group: argparse._ArgumentGroup) -> None:
    for name, meaning in [
        ("weights", "survey weights"),
        ("strata", "survey strata"),
        ("clusters", "survey clusters"),
        ("fpc", "each stratum's population of clusters, or the share sampled; may be a number"),
    ]:
        group.add_argument(f"--{name}", metavar="COLUMN", help=meaning)
    group.add_argument(
        "--lonely",
        choices=["fail", "certainty", "adjust", "average"],
        help="what to do with a stratum of one cluster (fail)",
    )
    group.add_argument(
        "--replicates",
        action="append",
        metavar="PATTERN",
        help='replicate weights, such as "repwt*"; may be repeated',
    )
    group.add_argument("--replication", choices=["brr", "fay", "jk1", "jkn", "bootstrap", "sdr"])
    group.add_argument("--rho", type=float, help="Fay's coefficient")
    group.add_argument("--scale", type=float, help="each replicate's multiplier, if it is unusual")
    group.add_argument(
        "--mse",
        action="store_const",
        const=True,
        help="measure replicates from the full sample's estimate",
    )


def _add_imputing(group: argparse._ArgumentGroup) -> None:
    group.add_argument("-m", type=int, help="the number of imputations (20)")
    group.add_argument("--seed", type=int, help="the same seed gives the same imputations")
    group.add_argument("--method", choices=["gibbs", "ml", "hotdeck"], help="by default gibbs")
    group.add_argument(
        "--apart",
        action="append",
        metavar="COLUMN",
        help="impute this column's groups apart; may be repeated",
    )
    group.add_argument(
        "--checkpoint", metavar="FOLDER", help="keep progress here, and resume from it if killed"
    )
    group.add_argument("--jobs", type=int, default=-1, help="threads (every core)")
    group.add_argument("-q", "--quiet", action="store_true", help="show no progress")
    group.add_argument("--progress", action="store_true", help="show it outside a terminal too")


def _header_lines(text: str) -> int | list[int]:
    first, dash, last = text.partition("-")
    try:
        return [int(first), int(last)] if dash else int(first)
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is no line or range such as 1-3") from None


def _add_reading(group: argparse._ArgumentGroup) -> None:
    group.add_argument("--sheet", help="a worksheet, or a table in a .zip, .rda or .xpt file")
    group.add_argument(
        "--header",
        type=_header_lines,
        metavar="LINE",
        help="the line of the column names, or all the header's lines, as in 1-3 or 1-1",
    )
    group.add_argument("--sep", metavar="CHARACTER", help="the separator between fields")
    group.add_argument("--encoding", help="such as cp1252")
    group.add_argument("--decimal", choices=[".", ","], metavar="MARK", help="a point or a comma")
    group.add_argument(
        "--dayfirst",
        action=argparse.BooleanOptionalAction,
        help="whether 01/02/2024 is in February",
    )
    group.add_argument(
        "--missing",
        action="append",
        default=[],
        metavar="TEXT",
        help="another spelling of missing; may be repeated",
    )
    group.add_argument(
        "--text",
        action="append",
        default=[],
        metavar="COLUMN",
        help="a column to keep as text; may be repeated",
    )
    group.add_argument(
        "--not-applicable",
        action="append",
        metavar="CODE",
        help="a missing code, or its label, that means not asked; may be repeated",
    )
