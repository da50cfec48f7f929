"""The time zone at the end of a written time."""

import re

# Hours east of Greenwich. A name says whether it is summer, so no calendar is needed.
_HOURS = {
    **{"Z": 0, "UT": 0, "UTC": 0, "GMT": 0, "WET": 0, "WEST": 1, "BST": 1, "CET": 1, "CEST": 2},
    **{"MEZ": 1, "MESZ": 2, "EET": 2, "EEST": 3, "MSK": 3, "TRT": 3, "IDT": 3},
    **{"WAT": 1, "CAT": 2, "SAST": 2, "EAT": 3, "GST": 4, "PKT": 5, "IST": 5.5, "NPT": 5.75},
    **{"ICT": 7, "WIB": 7, "WITA": 8, "WIT": 9, "HKT": 8, "SGT": 8, "MYT": 8, "PHT": 8},
    **{"JST": 9, "KST": 9, "AWST": 8, "ACST": 9.5, "ACDT": 10.5, "AEST": 10, "AEDT": 11},
    **{"NZST": 12, "NZDT": 13, "HST": -10, "HDT": -9, "AKST": -9, "AKDT": -8, "PST": -8},
    **{"PDT": -7, "MST": -7, "MDT": -6, "CST": -6, "CDT": -5, "EST": -5, "EDT": -4, "AST": -4},
    **{"ADT": -3, "NST": -3.5, "NDT": -2.5, "BRT": -3, "ART": -3, "COT": -5, "PET": -5},
}
# Names that several places use: the one taken, and the name that settles it if it also occurs.
SHARED_NAMES = {
    "CST": ("North America's Central Time", "CDT"),
    "AST": ("Atlantic Time", "ADT"),
    "BST": ("British Summer Time", "GMT"),
    "IST": ("India's time", ""),
    "GST": ("the Gulf's time", ""),
}
_OFFSET = re.compile(r"(?:GMT|UTC?)? ?([+-])(\d\d?)(?::?([0-5]\d))?(?: \(.*\)| [A-Z]{3,4})?")
_WIDEST = 14 * 60  # minutes: no time zone is further from UTC


def minutes_east(zone: str) -> int | None:
    """None if it is no zone. "GMT+4" is east of Greenwich, though POSIX would put it west."""
    zone = zone.upper().replace("−", "-")
    if found := _OFFSET.fullmatch(zone):
        minutes = 60 * int(found[2]) + int(found[3] or 0)
        return None if minutes > _WIDEST else -minutes if found[1] == "-" else minutes
    hours = _HOURS.get(zone.strip("()"))
    return None if hours is None else round(60 * hours)
