"""Answers such as "1,3" to a choice of several, which can pass for decimal commas."""

import enum
import re
from collections.abc import Iterable

_OPTION = r"(?:0|[1-9]\d?)"
_LIST = re.compile(rf"{_OPTION}(?:(?: ?[,;|] ?| ){_OPTION})*", re.ASCII)
_MOST_OPTIONS = 30  # a higher number after a comma is more likely a decimal part


class Certainty(enum.IntEnum):
    """That a column's cells are lists of options."""

    NONE = 0
    POSSIBLE = 1
    LIKELY = 2
    VERY_LIKELY = 3
    CERTAIN = 4


def could_be_list(cell: object) -> bool:
    if not _LIST.fullmatch(text := str(cell)):
        return False
    options = _options(text)
    return len(set(options)) == len(options)


def likelihood_of_lists(cells: Iterable[object]) -> Certainty:
    texts = []
    for cell in cells:
        if not could_be_list(cell):
            return Certainty.NONE
        texts.append(str(cell))
    several = [text for text in texts if not text.isdigit()]
    if not several:
        return Certainty.NONE
    if not all(re.fullmatch(r"\d+,\d+", text) for text in several):
        return Certainty.CERTAIN
    pairs = [_options(text) for text in several]
    alone = {int(text) for text in texts if text.isdigit()}
    options, seconds = {k for pair in pairs for k in pair}, {second for _, second in pairs}
    if max(options - alone, default=0) > _MOST_OPTIONS or seconds <= {0, 5, 25, 50, 75}:
        return Certainty.POSSIBLE
    if any(first > second for first, second in pairs):  # in the order of ticking, if at all
        return Certainty.LIKELY if options <= alone else Certainty.POSSIBLE
    if min(seconds) < 10 and seconds & {10, 20, 30}:
        return Certainty.CERTAIN  # no program writes both 1,2 and 1,10 as decimals
    seen_alone = len(pairs) > 1 and len(options & alone) > len(options) / 2
    return Certainty.VERY_LIKELY if seen_alone else Certainty.LIKELY


def _options(text: str) -> list[int]:
    return [int(option) for option in re.findall(r"\d+", text)]
