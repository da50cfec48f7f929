"""Names that both Stata and SPSS allow."""

import re

from gerbil.errors import listed
from gerbil.io.exports.stack import Stack
from gerbil.io.layouts import LongLayout

_RESERVED = re.compile(  # by Stata, then by SPSS
    r"byte|double|float|if|in|int|long|str(l|\d+)|using|with|all|and|by|eq|ge|gt|le|lt|ne|not|or|to"
)
_ROOM = 6  # for a number that tells like names apart


def legal_names(stack: Stack, layout: LongLayout, longest: int) -> list[str]:
    """For each column, and then each recorded copy. `longest` counts bytes."""
    given = [str(name) for name in stack.cells.original.columns]
    keys = (layout.number, layout.row, layout.rule, layout.assumption, layout.incomplete)
    used, legal = {key.lower() for key in keys if key}, {}
    # A name that is legal goes first, so that no other column takes it.
    for name in sorted(given, key=lambda name: _stem(name, longest) != name):
        legal[name] = _unused(_stem(name, longest), used, longest)
    if renamed := [f"{name} as {legal[name]}" for name in given if legal[name] != name]:
        stack.say(
            f"Some names are not legal in this format, so it holds {listed(renamed, len(renamed))}."
        )
    names = [legal[name] for name in given]
    for source in stack.sources[len(given) :]:
        stem = cut(legal[str(source)], longest - len(layout.recorded.format("")))
        names.append(_unused(layout.recorded.format(stem), used, longest))
    stack.advise_on_survival(names)
    return names


def cut(text: str, size: int) -> str:
    """The whole characters that fit in so many bytes."""
    return text.encode(errors="replace")[:size].decode(errors="ignore")


def _stem(name: str, longest: int) -> str:
    stem = "".join(c if c.isalpha() or c in "0123456789" else "_" for c in name)
    if not stem[:1].isalpha() or _RESERVED.fullmatch(stem.lower()):
        stem = f"v_{stem}"
    return cut(stem, longest)


def _unused(stem: str, used: set[str], longest: int) -> str:
    name, number = stem, 1
    while name.lower() in used:
        number += 1
        name = f"{cut(stem, longest - _ROOM)}_{number}"
    used.add(name.lower())
    return name
