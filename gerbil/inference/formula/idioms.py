"""R's formula idioms, which Python would read as something else without a word."""

import ast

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
    return GerbilError(
        f"In {text!r}, Python reads | as a bitwise or. Add random effects as a term of their own, "
        f"such as + (1 | {groups}). For fixed effects write C({groups})."
    )
