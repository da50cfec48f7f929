"""Columns of numbers, and the decimal mark that a file's columns settle among them."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from gerbil.errors import GerbilError, listed, warn
from gerbil.io.reading.cells import Column, is_placeholder
from gerbil.io.reading.choices import Certainty, likelihood_of_lists
from gerbil.io.reading.numerals import Numeral, numeral, value_of
from gerbil.io.reading.options import Options
from gerbil.plan.labels.limit_text import limit_of
from gerbil.plan.thresholds import MOST_ORDINAL_VALUES

LARGEST_EXACT = 2**53  # past it, a float skips whole numbers
PLAINLY_TEXT = 500  # distinct cells that are no numbers, after which the search can stop
_MOST_STRAYS = 5  # so few strays, among more values than a scale has, are typos
_ZERO_PADDED = re.compile(r"0\d+")
_NUMBER = re.compile(r"[\d.,]*\d")
_DATE_NAME = re.compile(r"(\b|_)(dates?|dob|datum|fecha|timestamp|born|birthday)(\b|_|\d)|date$")
_CODE_NAME = re.compile(r"id\b|id_|zip|post|plz|code|fips|inc|pay|salary|wage|price|cost|number")
# As spreadsheets count days.
_DAYS_1920_TO_2064, _DAYS_2010_TO_2035 = (7306, 60_000), (40_179, 49_310)


@dataclass
class Parsed:
    """Plain numbers that pandas has read. `marks` are the decimal marks that fit them."""

    name: str
    values: np.ndarray
    marks: set[str]


@dataclass
class Written:
    """Numbers whose value may still depend on the decimal mark."""

    column: Column
    numerals: dict[int, Numeral]  # by the place of the cell
    marks: set[str]
    lists: Certainty
    limits: list[int]  # the places of cells such as "<0.5"

    @property
    def name(self) -> str:
        return self.column.name


def find_numbers(column: Column) -> Written | None:
    """None if the column holds something else."""
    places = column.present()
    numerals: dict[int, Numeral] = {}
    strays: list[int] = []
    limits: dict[int, Numeral] = {}
    for place in places:
        if found := numeral(column.cells[place]):
            numerals[place] = found
        elif found := _limit(column.cells[place]):
            limits[place] = found
        elif not is_placeholder(column.cells[place]):
            strays.append(place)
            if is_text(len(strays), len(numerals), len(places)):
                return None
    if not numerals or any(_ZERO_PADDED.fullmatch(str(column.cells[k])) for k in numerals):
        return None  # a code's leading zeros are part of it
    lists = likelihood_of_lists(column.cells[k] for k in [*strays, *numerals])
    if strays:
        if lists != Certainty.CERTAIN:
            report_stray(column, strays, len(numerals), "numbers", refuse=True)
        return None
    if not _has_one_unit(column, numerals):
        return None
    written = numerals | limits
    marks = set(".,").intersection(*{found.marks for found in written.values()})
    if not marks:
        comma = next(place for place, found in written.items() if found.marks == ",")
        raise GerbilError(
            f"{column.where(comma)}, but decimal points elsewhere. Use one decimal mark."
        )
    return Written(column, written, marks, lists, list(limits))


def _limit(cell: object) -> Numeral | None:
    """The number in a cell such as "<0,5" or "89 or older"."""
    found = _NUMBER.search(cell) if isinstance(cell, str) else None
    return numeral(found[0]) if found and limit_of(_NUMBER.sub("1", found.string)) else None


def is_text(strays: int, others: int, cells: int) -> bool:
    """Whether a search among distinct cells has met so many strays that it can stop."""
    return strays > max(_MOST_STRAYS, cells / 2) or strays > max(PLAINLY_TEXT, others)


def report_stray(column: Column, strays: list[int], others: int, kind: str, refuse: bool) -> None:
    refused = refuse and others > MOST_ORDINAL_VALUES and len(strays) <= _MOST_STRAYS
    if not refused and others <= len(strays):
        return
    problem = (
        f"{column.where(strays[0])}, among {kind}. Correct it, list it in the missing option, or "
        "name the column in the text option."
    )
    if refused:
        raise GerbilError(problem)
    warn(f"{problem} It is read as labels.")


def _has_one_unit(column: Column, numerals: dict[int, Numeral]) -> bool:
    units = {found.unit.rstrip("."): place for place, found in reversed(numerals.items())}
    units.pop("", None)
    if len(units) > 1:
        warn(
            f"Column {column.name!r} mixes the units {listed(sorted(units))}, so it is read as "
            "labels. Convert it to one unit, or name it in the text option."
        )
        return False
    if "%" not in units:
        return True
    for place, (digits, marks, unit) in numerals.items():
        if not unit and 0 < abs(value_of(digits, marks[0])) <= 1:
            raise GerbilError(
                f"{column.where(place)}, among percentages, and it may be a share or a "
                "percentage. Write it with a percent sign, or name the column in the text option."
            )
    return True


def read_numbers(
    columns: Sequence[Parsed | Written], separator: str, options: Options
) -> dict[str, pd.Series]:
    """The columns by name, without those that prove to be text."""
    firm = _shown([c for c in columns if isinstance(c, Parsed) or not c.lists])
    context = firm, separator, options.decimal
    columns = [c for c in columns if isinstance(c, Parsed) or not _is_lists(c, *context)]
    if options.decimal and (odd := [c.name for c in columns if options.decimal not in c.marks]):
        raise GerbilError(
            f"The numbers in {listed(odd)} do not fit the decimal mark {options.decimal!r}. Change "
            "that option."
        )
    shown, series = _shown(columns), {}
    for column in columns:
        if isinstance(column, Written) and column.limits:
            mark = _mark_of(column, shown, separator, options.decimal)
            series[column.name] = _with_limits(column, mark)
            continue
        if isinstance(column, Parsed):
            values: np.ndarray | None = column.values
        else:
            values = _values(column, _mark_of(column, shown, separator, options.decimal))
        if values is None:
            continue
        values = _without_codes(values, options.missing)
        _warn_of_serial_dates(column.name, values)
        series[column.name] = pd.Series(_narrowed(values), copy=False)
    return series


def _shown(columns: Sequence[Parsed | Written]) -> set[str]:
    return {mark for column in columns if len(column.marks) == 1 for mark in column.marks}


def _is_lists(written: Written, firm: set[str], separator: str, decimal: str | None) -> bool:
    """Whether cells such as "1,2" are choices. `firm` are the marks that other columns prove."""
    if not written.lists or decimal == ",":
        return False
    likely = written.lists >= Certainty.LIKELY
    if decimal == "." or written.lists == Certainty.CERTAIN or (likely and firm == {"."}):
        return likely
    commas_are_usual = "," in firm or (separator != "," and "." not in firm)
    if commas_are_usual and not likely:
        return False
    as_lists = written.lists == Certainty.VERY_LIKELY or (likely and not commas_are_usual)
    place = next(place for place, found in written.numerals.items() if found.marks == ",")
    warn(
        f"{written.column.where(place)}, which may be a choice of several or a decimal. It is read "
        f"as {'text' if as_lists else 'a number'}. Name the column in the text option for the "
        "first, or give the decimal option for the second."
    )
    return as_lists


def _mark_of(written: Written, shown: set[str], separator: str, decimal: str | None) -> str:
    if len(written.marks) == 1:
        return next(iter(written.marks))
    texts = {k: n.digits for k, n in written.numerals.items() if isinstance(n.digits, str)}
    marked = {place: text for place, text in texts.items() if "." in text or "," in text}
    if decimal or not marked:
        return decimal or "."
    # Every mark is now followed by three digits, as in 1,234 or 1.234.
    where = f"{written.column.where(min(marked))}, whose mark may be for decimals or thousands"
    signs = {"." if "." in text else "," for text in marked.values()}
    sign, other = (".", ",") if signs == {"."} else (",", ".")
    zeros = [len(text) - len(text.rstrip("0")) for text in marked.values()]
    # Programs that pad decimals with zeros pad every number.
    is_round = min(zeros) >= 2 or (max(zeros) > 0 and len(marked) < len(written.numerals))
    unit = max(found.unit for found in written.numerals.values())
    is_money = unit not in ("", "%", "‰") and len(signs) == 1
    if len(shown) == 1 and not (is_money and sign in shown):
        return next(iter(shown))
    if is_money:
        if sign == "," and unit in ("$", "US$", "£", "¥", "₹"):
            return "."
        mark = other if is_round or unit not in ("$", "US$", "£") else sign
        is_sure = min(zeros) >= 2 and not shown
    elif not shown and separator != ";" and signs == {"."}:
        mark, is_sure = ".", not is_round
    else:
        raise GerbilError(f"{where}. Give the decimal option.")
    if not is_sure:
        taken = "decimals" if mark == sign else "thousands"
        warn(f"{where}. It is taken to be for {taken}. To be sure, give the decimal option.")
    return mark


def _values(written: Written, mark: str) -> np.ndarray | None:
    """None for IDs, which a float would round."""
    column = written.column
    numbers = [value_of(found.digits, mark) for found in written.numerals.values()]
    if all(isinstance(n, int) for n in numbers) and max(map(abs, numbers)) > LARGEST_EXACT:
        return None
    by_cell = np.full(len(column.cells), np.nan)
    by_cell[list(written.numerals)] = numbers
    # Tables of counts print a dash for zero.
    lacks_zero = min(numbers) in (1, 2) and all(n % 1 == 0 for n in numbers)
    for place in np.flatnonzero(np.isnan(by_cell) & ~column.absent).tolist():
        word = column.cells[place].lower()
        if word in ("none", "nil") or (lacks_zero and not word.strip("-–—")):
            warn(
                f"{column.where(place)}, among numbers. It is read as missing, and will be "
                "imputed. If it means zero, replace it with 0. If not, list it in the missing "
                "option."
            )
            break
    return by_cell[column.codes()]


def _with_limits(written: Written, mark: str) -> pd.Series:
    """As text with plain numbers, which `impute` takes as censored."""
    cells, texts = written.column.cells, {}
    for place, (digits, _, _) in written.numerals.items():
        is_plain = mark == "." and re.fullmatch(r"-?[\d.]+", str(digits))
        number = str(digits if is_plain else value_of(digits, mark))
        texts[place] = _NUMBER.sub(number, cells[place]) if place in written.limits else number
    return written.column.expand(list(texts), list(texts.values()))


def _without_codes(values: np.ndarray, missing: Sequence[str]) -> np.ndarray:
    """A missing code of -9 is also one where it is written -9.0."""
    codes = [float(code) for code in missing if re.fullmatch(r"-?(0|[1-9]\d*)(\.\d\d?)?", code)]
    return np.where(np.isin(values, codes), np.nan, values) if codes else values


def _narrowed(values: np.ndarray) -> np.ndarray:
    """As integers, if all are."""
    if values.dtype.kind == "i" or not all(
        (np.abs(part) <= LARGEST_EXACT).all() and (part == part.round()).all()
        for part in (values[:1000], values)
    ):
        return values
    return values.astype(np.int64)


def _warn_of_serial_dates(name: str, values: np.ndarray) -> None:
    words = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower()
    is_named = bool(_DATE_NAME.search(words))
    first, last = _DAYS_1920_TO_2064 if is_named else _DAYS_2010_TO_2035
    if any(((part < first) | (part > last)).any() for part in (values[:1000], values)):
        return
    days = np.unique(values[~np.isnan(values)])
    is_scattered = len(days) >= 10 and not (days % 1).any() and np.ptp(days) >= len(days)
    if len(days) and (is_named or (is_scattered and not _CODE_NAME.search(words))):
        date = pd.Timestamp(1899, 12, 30) + pd.Timedelta(days=int(days[0]))
        warn(
            f"Column {name!r} is read as numbers, but may hold a spreadsheet's serial dates: "
            f"{int(days[0])} would be {date:%Y-%m-%d}. If so, format the column as dates and save "
            "the file again, or name it in the text option."
        )
