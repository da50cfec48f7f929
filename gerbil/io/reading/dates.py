"""Columns of dates and times."""

import datetime
import re
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from gerbil.errors import GerbilError, warn
from gerbil.io.reading.cells import Column, is_placeholder
from gerbil.io.reading.numbers import is_text, report_stray
from gerbil.io.reading.zones import SHARED_NAMES, minutes_east

_MONTHS = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"]
_MONTH = (
    r"(?P<month>jan(?:uary)?|feb(?:ruary)?|mar(?:ch)?|apr(?:il)?|may|june?|july?|aug(?:ust)?"
    r"|sep(?:t|tember)?|oct(?:ober)?|nov(?:ember)?|dec(?:ember)?)\.?"
)
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?"
_YEAR, _DAY = r"(?P<year>\d{4}|\d\d)", r"(?P<day>\d\d?)"
_YEAR_FIRST, _YEAR_LAST, *_NAMED = (
    re.compile(form + r"(?:(?:,? +|T)(?P<time>\d\d?:\d\d.*))?", re.IGNORECASE | re.ASCII)
    for form in (
        rf"(?P<year>\d{{4}})(?P<mark>[-/.])(?P<month>\d\d?)(?P=mark){_DAY}",
        rf"{_DAY}(?P<mark>[-/.])(?P<month>\d\d?)(?P=mark){_YEAR}",
        rf"{_WEEKDAY}{_DAY}[- ]?{_MONTH}[- ,]*{_YEAR}",
        rf"{_WEEKDAY}{_MONTH} {_DAY},? (?P<year>\d{{4}})",
    )
)
_TIME = re.compile(
    r"(\d\d?)(:\d\d)(:\d\d(?:[.,]\d+)?)? ?(?:([ap])\.? ?m\b\.?)? ?(.*)", re.IGNORECASE
)
_ISO_DAY = "[0-9]{4}-[0-9]{2}-[0-9]{2}"
_ISO_TIME = r"[ T][0-9]{2}:[0-9]{2}(?::[0-9]{2}(?:\.[0-9]+)?)?"
_ISO_ZONE = "(?:Z|[+-](?:0[0-9]|1[0-3]):[0-5][0-9])"
_ISO = re.compile(f"{_ISO_DAY}(?:{_ISO_TIME})?")
_FIRST_SHORT_YEAR = 1969  # as POSIX


class _Moment(NamedTuple):
    local: str  # in ISO 8601
    zone: str


def is_date(cell: Any) -> bool:
    return isinstance(cell, datetime.date) or _parts(cell) is not None


def _parts(cell: Any) -> re.Match[str] | None:
    if isinstance(cell, str):
        for form in (_YEAR_FIRST, _YEAR_LAST, *_NAMED):
            if found := form.fullmatch(cell):
                return found
    return None


def iso_times(texts: pd.Series) -> pd.Series | None:
    """What `read_dates` would give, if all are valid ISO 8601, and all or none have a zone."""
    for pattern, utc in [(_ISO.pattern, False), (_ISO_DAY + _ISO_TIME + _ISO_ZONE, True)]:
        if all(part.str.fullmatch(pattern, na=True).all() for part in (texts[:100], texts)):
            times = pd.to_datetime(texts, format="ISO8601", errors="coerce", utc=utc, cache=False)
            return times if times.count() == texts.count() else None
    return None


def read_dates(column: Column, dayfirst: bool | None) -> pd.Series | None:
    """None if the column holds something else."""
    places = column.present()
    cells = [column.cells[place] for place in places]
    if all(isinstance(cell, str) and _ISO.fullmatch(cell) for cell in cells):
        return column.expand(places, _parsed(column, places, cells))
    dated: dict[int, re.Match[str]] = {}
    strays = []
    for place, cell in zip(places, cells, strict=True):
        if found := _parts(cell.isoformat() if isinstance(cell, datetime.date) else cell):
            dated[place] = found
        elif not is_placeholder(cell):
            strays.append(place)
            if is_text(len(strays), len(dated), len(places)):
                return None
    if strays:
        report_stray(column, strays, len(dated), "dates", refuse=False)
    if strays or not dated:
        return None
    if dayfirst is None:
        dayfirst = _day_is_first(column, dated)
    moments = [_moment(found, dayfirst) for found in dated.values()]
    places = list(dated)
    local = _parsed(column, places, [moment.local for moment in moments])
    if short := [place for place, found in dated.items() if len(found["year"]) == 2]:
        warn(
            f"{column.where(short[0])}, whose year has two digits. It is read as "
            f"{local[places.index(short[0])]:%Y-%m-%d}, and all such years as {_FIRST_SHORT_YEAR} "
            f"to {_FIRST_SHORT_YEAR + 99}. If that is wrong, save the years with four digits, or "
            "name the column in the text option."
        )
    zones = [moment.zone for moment in moments]
    return column.expand(places, _in_utc(column, places, local, zones) if any(zones) else local)


def _day_is_first(column: Column, dated: dict[int, re.Match[str]]) -> bool:
    unsure = {place: found for place, found in dated.items() if found.re is _YEAR_LAST}
    if not unsure or any(int(found["day"]) > 12 for found in unsure.values()):
        return True
    if any(int(found["month"]) > 12 for found in unsure.values()):
        return False
    if any(found["mark"] == "." for found in unsure.values()):
        return True  # wherever dates have points, the day comes first
    raise GerbilError(
        f"{column.where(min(unsure))}, whose day may come first or second. Give the dayfirst "
        "option."
    )


def _moment(found: re.Match[str], dayfirst: bool) -> _Moment:
    year, month, day = found["year"], found["month"], found["day"]
    if found.re is _YEAR_LAST and not dayfirst:
        month, day = day, month
    if not month.isdigit():
        month = _MONTHS.index(month[:3].lower()) + 1
    if len(year) == 2:
        year = _FIRST_SHORT_YEAR + (int(year) - _FIRST_SHORT_YEAR) % 100
    date = f"{year}-{month:0>2}-{day:0>2}"
    if not (time := _TIME.fullmatch(found["time"] or "")):
        return _Moment(date, "")
    hour, minutes, seconds, half, zone = time.groups("")
    if half and int(hour) <= 12:
        hour = str(int(hour) % 12 + 12 * (half.lower() == "p"))
    return _Moment(f"{date} {hour:0>2}{minutes}{seconds.replace(',', '.')}", zone)


def _parsed(column: Column, places: list[int], texts: list[str]) -> pd.DatetimeIndex:
    dates = pd.to_datetime(np.array(texts, object), format="ISO8601", errors="coerce")
    if dates.hasnans:
        raise GerbilError(
            f"{column.where(places[dates.isna().argmax()])}, which is no date. Correct it, list it "
            "in the missing option, or name the column in the text option."
        )
    return dates


def _in_utc(
    column: Column, places: list[int], local: pd.DatetimeIndex, zones: list[str]
) -> pd.DatetimeIndex:
    codes, distinct = pd.factorize(np.array(zones, object))
    names = [zone.upper().strip("()") for zone in distinct]
    offsets = [minutes_east(zone) if zone else 0 for zone in distinct]
    remedy = "Write its offset, as in +05:30, or name the column in the text option."
    for code, (name, offset) in enumerate(zip(names, offsets, strict=True)):
        meaning, settler = SHARED_NAMES.get(name, ("", ""))
        if offset is not None and name and (not meaning or (settler and settler in names)):
            continue
        where = column.where(places[(codes == code).argmax()])
        if offset is None:
            raise GerbilError(f"{where}, whose time zone {distinct[code]!r} is not known. {remedy}")
        if name:
            warn(f"{where}. Several zones are called {name}, and {meaning} is taken. {remedy}")
        else:
            warn(f"{where}, with no time zone where others have one. UTC is taken. {remedy}")
    return (local - np.array(offsets, "timedelta64[m]")[codes]).tz_localize("UTC")
