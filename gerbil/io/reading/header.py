"""Which rows at the top of a grid are a title, the names of the columns, or more header."""

import itertools
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from gerbil.errors import GerbilError, listed, warn
from gerbil.io.fields import unguarded
from gerbil.io.reading.grid import Grid
from gerbil.io.reading.likeness import CellKind, Top

TOP_ROWS = 100  # no later row has a say, so that a file need not be read whole
_LAST_HEADER, _MOST_EXTRA_ROWS = 50, 3  # rows of titles and of subheadings, well within TOP_ROWS
_SURVEYMONKEY = re.compile(r"(open-ended )?response", re.IGNORECASE)
_QUESTION_CODE = re.compile(r"[QV]\d", re.IGNORECASE)
_QUALTRICS = re.compile(r"""\{\s*["']ImportId["']""")


@dataclass
class Header:
    names: list[str]  # "" where a column has none
    first: int  # the grid's first row of data
    has_row_names: bool
    starts_with_numbers: bool  # in the first column


def find_header(grid: Grid, given: int | Sequence[int] | None) -> Header:
    if not grid.rows:
        raise GerbilError("The file is empty. Export it again.")
    stated = [] if given is None else _rows_at(grid, [given] if isinstance(given, int) else given)
    start = stated[0] if stated else 0
    rows, lines = grid.rows[start : start + TOP_ROWS], grid.lines[start:]
    top = Top(rows)
    has_row_names = _lacks_first_name(grid, rows, top, lines[0])
    if has_row_names:
        rows = [["", *rows[0]], *rows[1:]]
        top = Top(rows)
    row = 0
    if not stated and not has_row_names:
        row = _row_of_names(top, grid.after_gap)
        _report_doubts(top, row, grid)
    is_exact = isinstance(given, Sequence)
    end = stated[-1] - start + 1 if is_exact else _end_of_header(top, row, lines)
    if start + end >= len(grid.rows):
        raise GerbilError("The file has a header but no rows of data. Export it again.")
    names = [unguarded(cell) for cell in top.cells[row, : len(rows[row])]]
    if end > row + 1 and (is_exact or _has_subheadings(top, row)):
        names = _with_subheadings(names, list(map(unguarded, top.cells[row + 1])))
    starts_with_numbers = top.usual_kinds(end)[0] == CellKind.NUMBER
    return Header(_numbered(names, lines[row]), start + end, has_row_names, starts_with_numbers)


def _rows_at(grid: Grid, lines: Sequence[int]) -> list[int]:
    """A row with line breaks in its cells answers to any of its lines."""
    rows = []
    for line in sorted(lines):
        row = int(np.searchsorted(grid.lines, line))
        cells = grid.rows[row] if row < len(grid.rows) and grid.separator else []
        if row == len(grid.rows) or grid.lines[row] - "".join(cells).count("\n") > line:
            raise GerbilError(f"Line {line} is empty or past the end, so it is no header.")
        rows.append(row)
    return rows


def _lacks_first_name(grid: Grid, rows: list[list[str]], top: Top, line: int) -> bool:
    """Whether every row starts with its own name, as R's write.table has it."""
    width, firsts = len(rows[0]), top.cells[1:, 0].tolist()
    if (
        not grid.separator
        or {len(row) for row in rows[1:]} != {width + 1}
        or not (top.filled[0, :width].all() and top.filled[1:, 0].all())
        or not top.filled[1:, width].any()
        or len(set(firsts)) < len(firsts)
        or top.likeness(1).words[1:].any()  # the header, under a title
    ):
        return False
    counts_rows = firsts == [str(number) for number in range(1, len(rows))]
    if grid.is_quoted and (counts_rows or (grid.separator == " " and width > 1)):
        return True
    # Unquoted decimal commas also give every row one field too many.
    if (grid.separator == "," and not grid.is_quoted) or not (
        counts_rows or (width > 1 and top.likeness(1).fits)
    ):
        return False
    warn(
        f"The header on line {line} is one name short, so the first column is taken to hold the "
        "names of rows, as R writes them. If another column lacks its name, add that."
    )
    return True


def _row_of_names(top: Top, after_gap: list[bool]) -> int:
    """The first row of names that spans the data, past any title."""
    if list(map(str, top.texts(0))) == [str(k) for k in range(len(top.texts(0)))]:
        return 0  # as pandas writes an array
    searched = range(min(len(top), _LAST_HEADER))
    spanning = [row for row in searched if _spans(top, row)]
    row = spanning[0] if spanning else len(searched)
    for above in range(row):
        if _has_subheadings(top, above):
            return above
    if not spanning or (row and _is_data(top, row, after_gap)):
        # The header has blanks, so it spans less than the data do.
        above_data = itertools.takewhile(lambda k: not top.likeness(k).fits, range(row))
        unlike = [k for k in above_data if len(top.texts(k)) > 1 and CellKind.TEXT in top.kinds[k]]
        return max(unlike, key=lambda k: len(top.texts(k)), default=0)
    # In a narrow table, notes such as "Exported, today" span it too, but a gap follows them.
    for later in spanning[1:]:
        is_near = after_gap[later] and later - row < 10
        if is_near and top.likeness(later).words.any() and not top.likeness(later).fits:
            return later
    if _repeats(top, row) and row + 1 in spanning and not _repeats(top, row + 1):
        under = top.likeness(row + 1)
        if under.words.any() and not under.fits:
            return row + 1  # under the names of groups of columns
    return row


def _spans(top: Top, row: int) -> bool:
    if _is_comment(top, row) and row + 1 < len(top):
        under = top.likeness(row + 1)
        if _is_comment(top, row + 1) or (under.words.any() and not under.fits):
            return False
    is_wide = len(top.texts(row)) > 1 or len(top.spanned) == 1
    has_names = (top.kinds[row] > CellKind.NUMBER).any()
    return bool(is_wide and has_names and top.filled[row, top.spanned[1:]].all())


def _is_comment(top: Top, row: int) -> bool:
    return bool(re.match(r"#+( |$)", str(top.cells[row, 0])))


def _repeats(top: Top, row: int) -> bool:
    return len(set(top.texts(row))) < len(top.texts(row))


def _is_data(top: Top, row: int, after_gap: list[bool]) -> bool:
    like, widest = top.likeness(row), top.filled[:row].sum(axis=1).max()
    if widest < 2 or like.words.any():
        return False
    if like.labels.sum() > like.novelties.sum():
        return True
    # Years can be names, so numbers alone prove less.
    return bool(like.measures.any() and widest > len(top.spanned) / 2 and not after_gap[row])


def _has_subheadings(top: Top, row: int) -> bool:
    """Whether a question spans several columns, which the next row names."""
    if row + 2 >= len(top) or len(top.texts(row)) < 2:
        return False
    upper, lower = top.filled[row : row + 2, top.spanned]
    if upper.all() or not (upper | lower).all() or lower[0]:
        return False
    return not top.likeness(row + 1).fits and not top.likeness(row).fits


def _report_doubts(top: Top, row: int, grid: Grid) -> None:
    names, like, line = top.texts(row), top.likeness(row), grid.lines[row]
    numbers = [str(cell) for cell in top.cells[row, top.kinds[row] == CellKind.NUMBER]]
    if numbers == [str(k) for k in range(len(names))]:
        return
    if len(numbers) == len(names):
        raise GerbilError(
            "The first row holds only numbers. Add a header of column names, or give the header "
            "option."
        )
    above = [k for k in range(row) if not _is_comment(top, k)]
    is_plain_title = all(len(set(top.texts(k))) == 1 for k in above) and (
        grid.after_gap[row] or like.words.any()
    )
    are_years = len(numbers) > 1 and all(map(str.isdigit, numbers))
    are_years = are_years and all(int(a) < int(b) for a, b in itertools.pairwise(numbers))
    fits = like.labels.sum() if are_years else like.fits
    if above and not is_plain_title:
        warn(
            f"Line {line} is taken as the header, and what stands above it is left out: "
            f"{listed(top.texts(above[0]), 3)}. If the names are on another line, give the header "
            "option."
        )
    elif fits >= len(names) / 2 and not like.words.any():
        warn(
            f"Line {line} is taken as the header, but it looks like data: {listed(names, 3)}. Add "
            "a header of column names, or confirm this one with the header option."
        )


def _end_of_header(top: Top, row: int, lines: list[int]) -> int:
    """The first row of data, past any rows of questions, options or units."""
    end, limit = row + 1 + _has_subheadings(top, row), min(len(top), row + 1 + _MOST_EXTRA_ROWS)
    for extra in range(end, limit):
        if all(_QUALTRICS.match(str(cell)) for cell in top.texts(extra)):
            end = extra + 1
    while end < limit and _describes(top, end):
        end += 1
    for extra in range(row + 1, end):
        warn(
            f"Line {lines[extra]} is left out as a row of units or descriptions: "
            f"{listed((str(cell)[:40] for cell in top.texts(extra)), 3)}. If it is data, give "
            f"{_only_up_to(lines[row], lines[extra - 1])}."
        )
    if end < limit and (like := top.likeness(end)).novelties.sum() > 1 and not like.fits:
        warn(
            f"Line {lines[end]} is read as data, but is unlike the rows under it: "
            f"{listed(top.texts(end), 3)}. If it is part of the header, give "
            f"{_only_up_to(lines[row], lines[end])}."
        )
    return end


def _only_up_to(first: int, last: int) -> str:
    return f"the header option as {sorted({first, last})} (--header {first}-{last})"


def _describes(top: Top, row: int) -> bool:
    like = top.likeness(row)
    if like.measures.any() or row + 1 == len(top):
        return False
    if like.words.sum() >= max(2, (top.usual_kinds(row + 1) == CellKind.NUMBER).sum() / 3):
        return True
    if like.labels.any():
        return False
    if any(_SURVEYMONKEY.fullmatch(str(cell)) for cell in top.texts(row)):
        return True
    if _asks_questions(top, row):
        return True
    over_measures = (like.words | like.dashes).sum()
    signs = over_measures + like.novelties.sum()
    if over_measures or like.holes[0]:
        return bool(signs and signs + like.holes.any() > 1)
    questions = [
        cell.endswith(("?", ":")) or len(cell) > max(len(str(c)) for c in top.cells[row + 1 :, k])
        for k, cell in enumerate(top.cells[row])
        if like.novelties[k]
    ]
    return len(questions) > 1 and sum(questions) > len(questions) / 2


def _asks_questions(top: Top, row: int) -> bool:
    """Over free text, no label recurs to show that a row is unlike the rest."""
    phrases = np.array([" " in str(cell) for cell in top.cells[row]])
    asks = np.array([[str(cell).endswith("?") for cell in cells] for cells in top.cells])
    is_question = phrases & asks[row] & (asks.sum(axis=0) == 1)
    has_codes = sum(bool(_QUESTION_CODE.match(str(name))) for name in top.cells[row - 1]) > 1
    if has_codes:
        return bool((is_question | (phrases & top.likeness(row).words)).any())
    return bool(is_question.sum() > max(1, len(top.texts(row)) / 2))


def _with_subheadings(names: list[str], subheadings: list[str]) -> list[str]:
    """Each column under a question that spans several is "question: option"."""
    names = names + [""] * (len(subheadings) - len(names))
    is_spanned = [not name and bool(sub) for name, sub in zip(names, subheadings, strict=True)]
    joined, question = [], ""
    for place, (name, sub) in enumerate(zip(names, subheadings, strict=True)):
        question = name or question
        is_shared = sub and any(is_spanned[place : place + 2])
        joined.append(": ".join(filter(None, (question, sub))) if is_shared else name)
    return joined


def _numbered(names: list[str], line: int) -> list[str]:
    repeated = [name for name, count in Counter(names).items() if name and count > 1]
    if not repeated:
        return names
    taken, numbered, added = set(names), [], []
    for name in names:
        if name in repeated and name in numbered:
            name = next(new for k in itertools.count(1) if (new := f"{name}.{k}") not in taken)
            taken.add(name)
            added.append(name)
        numbered.append(name)
    warn(
        f"The header on line {line} repeats {listed(repeated, 3)}, so the later columns are named "
        f"{listed(added, 3)}. If the names are on another line, give the header option."
    )
    return numbered
