"""Columns of text, in which a spelling of "missing" may be an answer."""

import numpy as np
import pandas as pd

from gerbil.errors import warn
from gerbil.io.fields import unguarded
from gerbil.io.reading.cells import Column
from gerbil.io.reading.options import Options

# ISO 3166 countries by their first letter, among which NA is Namibia.
_COUNTRIES = (
    "A:DEFGILMOQRSTUWXZ B:ABDEFGHIJLMNOQRSTVWYZ C:ACDFGHIKLMNORUVWXYZ D:EJKMOZ E:CEGHRST F:IJKMOR "
    "G:ABDEFGHILMNPQRSTUWY H:KMNRTU I:DELMNOQRST J:EMOP K:EGHIMNPRWYZ L:ABCIKRSTUVY "
    "M:ACDEFGHKLMNOPQRSTUVWXYZ N:CEFGILOPRUZ O:M P:AEFGHKLMNRSTWY Q:A R:EOSUW "
    "S:ABCDEGHIJKLMNORSTVXYZ T:CDFGHJKLMNORTVWZ U:AGMSYZ V:ACEGINU W:FS Y:ET Z:AMW"
)
# Among regions it is North America.
_PLACES = {"UK", "EU", "OC", "AN", "EUW", "EUNE", "OCE", "EMEA", "APAC", "LATAM", "ASIA", "ROW"}
_PLACES |= {group[0] + second for group in _COUNTRIES.split() for second in group[2:]}
_NAMES = ("Na", "Nan", "Nat")  # no program writes a missing value so
_MOST = 0.8  # of the other cells are places: not all, since the list of places may lack some


def read_labels(column: Column, options: Options) -> pd.Series:
    absent = column.absent.copy()
    for place in np.flatnonzero(column.absent).tolist():
        if column.cells[place] in options.missing or not (doubt := _doubt(column, place)):
            continue
        # Where blanks are the missing values, NA among places is a place.
        is_place = column.cells[place].upper() == "NA" and "" in column.cells
        absent[place] = not (is_place or column.name in options.text)
        if column.name not in options.text:
            warn(
                f"{column.where(place)}, which may be {doubt}. It is read as "
                f"{'a label' if is_place else 'missing'}. Name the column in the text option to "
                "keep it, or list it in the missing option to impute it."
            )
    if absent.all():
        return pd.Series(np.full(len(column.lines), np.nan))
    places = np.flatnonzero(~absent).tolist()
    return column.expand(places, [unguarded(column.cells[place]) for place in places])


def _doubt(column: Column, place: int) -> str:
    """What else a spelling of "missing" may mean here, if anything."""
    cell = column.cells[place]
    if column.absent.all():
        return ""
    if cell in _NAMES:
        return "a name or a symbol"
    if cell.upper() == "N/A" and "" in column.cells:
        return 'the answer "not applicable", since other cells are blank'
    if cell in ("NA", "na"):
        others = [str(column.cells[k]) for k in column.present()[:300]]
        known = sum(code.upper() in _PLACES and code.isupper() == cell.isupper() for code in others)
        if known >= _MOST * len(others):
            return "Namibia or North America"
    return ""
