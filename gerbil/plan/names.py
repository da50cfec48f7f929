"""Guesses from a column's name. Each one that changes the model is noted."""

import re
from collections.abc import Hashable

_CAMEL_CASE = re.compile(r"(?<=[a-z])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z]{2})")


def words(name: Hashable) -> list[str]:
    """In lower case, split at capitals and punctuation, and without trailing digits."""
    return re.findall(r"[^\W_]*[^\W\d_]", _CAMEL_CASE.sub(" ", str(name)).lower())


def has_word(name: Hashable, pattern: str) -> bool:
    return any(re.fullmatch(pattern, word) for word in words(name))


def guess_note(guess: str, confirming: str, refusing: str, obstacle: str = "") -> str:
    """`confirming` and `refusing` are arguments of `Spec`."""
    return (
        f"{guess}; to confirm this guess, say Spec({confirming}){obstacle}, and to refuse it, "
        f"Spec({refusing})"
    )
