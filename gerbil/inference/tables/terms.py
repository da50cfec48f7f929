"""Terms and levels as a reader should see them: with a file's labels in place of its codes."""

import numbers
import re
from collections.abc import Hashable, Mapping
from typing import Any

import pandas as pd

ValueLabels = Mapping[Hashable, Mapping[Any, str]]
_LEVEL = re.compile(r"([^:\[\]]+)\[([TS]\.)?(-?[\d.]+)\]")
_INTERVAL = re.compile(r"Interval\(([^,()]+), ([^,()]+), closed='(\w+)'\)")
_COLUMN = re.compile(r"""(?:C\()?(?:Q\(['"](.*?)['"]\)|([^,()]+))""")


def level_name(level: Any, labels: Mapping[Any, str] | None = None) -> str:
    if isinstance(level, numbers.Real) and level in (labels or {}):
        return (labels or {})[level]
    return f"{level:.15g}" if isinstance(level, float) else str(level)


def _as_interval(found: re.Match[str]) -> str:
    """A level from pd.cut, as pandas prints it."""
    left, right = (found[3] in (side, "both") for side in ("left", "right"))
    return f"{'(['[left]}{found[1]}, {found[2]}{')]'[right]}"


def labelled_terms(names: pd.Index, labels: ValueLabels) -> list[str]:
    by_text = {str(name): own for name, own in labels.items()}

    def with_label(factor: re.Match[str]) -> str:
        column = _COLUMN.match(factor[1])
        own = by_text.get(column[1] or column[2], {}) if column else {}
        code = pd.to_numeric(factor[3], errors="coerce")
        return f"{factor[1]}[{factor[2] or ''}{own[code]}]" if code in own else factor[0]

    def part(value: Any, column: Hashable) -> str:
        if isinstance(value, str):
            return _INTERVAL.sub(_as_interval, _LEVEL.sub(with_label, value))
        if column in (None, "equation") or value in labels.get(column, {}):
            return level_name(value, labels.get(column)) if column in labels else str(value)
        return f"{column}={level_name(value)}" if names.nlevels > 1 else str(value)

    rows = (
        names
        if names.nlevels > 1
        else (name if isinstance(name, tuple) else (name,) for name in names)
    )
    return [":".join(map(part, row, [*names.names, *[None] * len(row)])) for row in rows]
