"""R's formula idioms, which Python would read as something else without a word."""

import ast
import re

import pandas as pd

from gerbil.errors import GerbilError
from gerbil.inference.formula.design import Formula
from gerbil.spec.formulas import powered_factors


def check_idioms(formula: Formula, table: pd.DataFrame) -> None:
    flags = {str(name) for name, column in table.items() if column.dtype.kind == "b"}
    for factor in formula.factors:
        match factor.tree:
            case ast.BinOp(op=ast.BitOr()) as bar if not _is_logical(bar, flags):
                raise _bar_error(formula.text, ast.unparse(bar.right))
        for node in ast.walk(factor.tree):
            match node:
                case ast.BinOp(op=ast.BitXor()) if not _is_logical(node, flags):
                    raise GerbilError(
                        f"In {formula.text!r}, Python reads ^ as an exclusive or. Write a power as "
                        "I(x ** 2), and interactions as (a + b) ** 2."
                    )
    for name in powered_factors(formula.text):
        raise GerbilError(
            f"In {formula.text!r}, {name} ** 2 means only {name}. For its power write "
            f"I({name} ** 2)."
        )


def _is_logical(node: ast.AST, flags: set[str]) -> bool:
    match node:
        case ast.BinOp(left=left, right=right):
            return _is_logical(left, flags) and _is_logical(right, flags)
        case ast.UnaryOp(operand=operand):
            return _is_logical(operand, flags)
        case ast.Name(id=name):
            return name in flags
    return isinstance(node, ast.Compare | ast.Call)


def _bar_error(text: str, groups: str) -> GerbilError:
    found = re.search(r"\(([^()|]*)\|", text)
    slopes = found[1].strip() if found else "1"
    effects = "" if slopes == "1" else f", re_formula='~ {slopes}'"
    return GerbilError(
        f"In {text!r}, Python reads | as a bitwise or. For random effects leave that term out, and "
        f"pass model='mixed', groups={groups!r}{effects}. For fixed effects write C({groups})."
    )
