"""Columns and values as expressions and formulas write them."""

import keyword
from typing import Any

import numpy as np

from gerbil.plan.codecs import Labels, Numbers, Times
from gerbil.plan.model import Plan, Variable


def can_be_named(variable: Variable) -> bool:
    """Whether an expression can spell the column and its values."""
    labels = getattr(variable.codec, "labels", ())
    numeric = getattr(variable.codec, "numeric", False)
    return "`" not in str(variable.name) and (numeric or all(isinstance(x, str) for x in labels))


def quoted(column: Any) -> str:
    text = str(column)
    plain = text.isidentifier() and text.isascii() and not keyword.iskeyword(text)
    return text if plain else f"`{text}`"


def name(variable: Variable) -> str:
    return quoted(variable.name)


def can_be_term(plan: Plan, variable: Variable) -> bool:
    """Whether a formula can take it as it is, in every row, with no rule to keep."""
    plain = isinstance(variable.codec, Numbers) or variable.kind == "binary"
    typed = variable.kind in ("continuous", "binary", "ordinal", "count")
    ruled = any(variable in plan.members(rule) for rule in plan.constraints)
    return plain and typed and not (ruled or variable.condition or variable.skipped.any())


def term(variable: Variable) -> str:
    """As a formula names it."""
    name = str(variable.name)
    return name if name.isidentifier() and not keyword.iskeyword(name) else f"Q({name!r})"


def literal(variable: Variable, value: float) -> str:
    codec = variable.codec
    assert codec is not None
    label: Any = value if isinstance(codec, Numbers) else codec.decode(np.array([value]))[0]
    if isinstance(codec, Times) or isinstance(label, str):
        return repr(str(label))
    return repr(int(label) if label % 1 == 0 else float(label))


def as_number(variable: Variable) -> tuple[str, np.ndarray]:
    """How a column that is not categorical counts in a sum, and those numbers."""
    codec, values = variable.codec, variable.values
    assert codec is not None
    if not isinstance(codec, Labels) or codec.numeric:
        return name(variable), codec.operand(values).values
    if codec.ordered:
        return f"place({name(variable)})", values + 1
    # Of two labels, the one that is last in the alphabet counts, as "yes" should.
    counted = max(variable.support, key=lambda value: literal(variable, value))
    flags = np.where(np.isnan(values), np.nan, values == counted)
    return f"({name(variable)} == {literal(variable, counted)})", flags


def number(value: float) -> str:
    return f"{value:.12g}"


def linear(terms: list[str], coefficients: np.ndarray, constant: float = 0.0) -> str:
    pairs = zip(coefficients, terms, strict=True)
    parts = [(k, term if abs(k) == 1 else f"{number(abs(k))} * {term}") for k, term in pairs]
    parts += [(constant, number(abs(constant)))] * bool(constant or not parts)
    parts.sort(key=lambda part: part[0] < 0)
    text = "".join(f" {'-' if k < 0 else '+'} {part}" for k, part in parts)
    return text[3:] if text[1] == "+" else f"-{text[3:]}"


def equation(left: str, right: str, slack: float = 0.0) -> str:
    if not slack:
        return f"{left} == {right}"
    subtracted = f"({right})" if " " in right or right[0] == "-" else right
    return f"abs({left}{f' - {subtracted}' * (right != '0')}) <= {number(slack)}"
