"""lme4's spelling of random effects: ``y ~ x + (1 + t | id)``."""

import re
from collections.abc import Collection, Iterator
from dataclasses import dataclass

from gerbil.errors import GerbilError

_TOKENS = re.compile(r"""'[^']*'|"[^"]*"|.""", re.DOTALL)
_NAME = re.compile(r"""\s*(?:Q\((['"])(.*)\1\)|(\w+))\s*""")


@dataclass(frozen=True)
class RandomTerms:
    formula: str  # of the fixed terms
    groups: list[str]  # the outermost first
    re_formula: str | None
    text: str  # of the random term


def random_terms(formula: str, flags: Collection[str] = ()) -> RandomTerms | None:
    """None if it has none. Between booleans, such as two of the `flags`, a bar is still "or"."""
    outcome, tilde, right = formula.partition("~")
    fixed, found = [], []
    for term in _parts(right, "+"):
        text = term.strip()
        sides = _parts(text[1:-1], "|") if text[:1] + text[-1:] == "()" else []
        names = [_NAME.fullmatch(part) for part in _parts(sides[-1], "/")] if sides else []
        if len(sides) < 2 or not all(names) or {side.strip() for side in sides} <= set(flags):
            fixed.append(term)
        else:
            found.append((sides, [name[2] or name[3] for name in names if name]))
    if not found:
        return None
    (sides, groups), slopes = found[0], found[0][0][0].strip()
    if len(found) > 1 or len(sides) > 2 or (len(groups) > 1 and slopes != "1"):
        raise GerbilError(
            f"The formula {formula!r} has random effects that gerbil cannot fit. It takes one "
            "term: (1 + t | id), with correlated effects, or (1 | school/pupil) for nested "
            "intercepts. Fit others with analyze."
        )
    rest = f"{outcome}{tilde} {'+'.join(fixed).strip() or '1'}"
    return RandomTerms(
        rest, groups, None if slopes == "1" else f"~ {slopes}", f"({'|'.join(sides)})"
    )


def _parts(text: str, separator: str) -> list[str]:
    """Split outside all brackets and quotes. A text whose brackets do not pair stays whole."""
    parts = [""]
    for token, depth in _with_depths(text):
        if depth < 0:
            return [text]
        if token == separator and not depth:
            parts.append("")
        else:
            parts[-1] += token
    return parts


def _with_depths(text: str) -> Iterator[tuple[str, int]]:
    depth = 0
    for token in _TOKENS.findall(text):
        depth += (token in ("(", "[", "{")) - (token in (")", "]", "}"))
        yield token, depth
