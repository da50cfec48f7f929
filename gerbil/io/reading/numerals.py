"""One number as people write it: with a decimal mark, thousands, and a currency or percent sign."""

import re
import unicodedata
from typing import Any, NamedTuple

_STYLES = {
    mark: re.compile(
        rf"[+-]?((\d+([{mark}]\d*)?|[{mark}]\d+|"
        rf"[1-9]\d{{0,2}}([{other} '’]\d{{3}})+([{mark}]\d+)?{lakhs})(e[+-]?\d+)?|inf(inity)?)",
        re.ASCII | re.IGNORECASE,
    )
    for mark, other, lakhs in [(".", ",", r"|[1-9]\d?(,\d\d)+,\d{3}(\.\d+)?"), (",", ".", "")]
}
_SYMBOL = r"(?:US|AU?|CA?|NZ|HK|SG?|MX|NT|R)?\$|[£¥￥¢฿\u20a0-\u20c0]"
_WORD = r"kr\.?|Kr\.|zł|Kč|Ft|lei|руб\.?|Rs\.?|Rp\.?|S?Fr\.|RM|[Ee]uros?|円|元|원"
_CODE = (
    "USD|EUR|GBP|CHF|JPY|CNY|RMB|INR|CAD|AUD|NZD|SEK|NOK|DKK|ISK|PLN|CZK|HUF|RON|RUB|UAH|TRY|BRL"
    "|MXN|ARS|CLP|COP|ZAR|NGN|KES|GHS|EGP|ILS|AED|SAR|PKR|BDT|KRW|HKD|SGD|TWD|THB|IDR|MYR|PHP|VND"
)
# Letters in front need a space or a point: "EUR27" and "RM101" are names.
_BEFORE = re.compile(
    rf"([+-]?) ?({_SYMBOL}|%|(?:{_WORD}|{_CODE})(?:(?= )|(?<=\.))) ?([-+(]?[\d.,].*)"
)
_AFTER = re.compile(rf"(.*[\d.,)-]) ?({_SYMBOL}|[%‰]|{_WORD}|{_CODE})")
_DIGIT_OR_INFINITY = re.compile(r"\d|inf", re.IGNORECASE)


class Numeral(NamedTuple):
    """`marks` are the decimal marks under which `digits` is a number."""

    digits: Any
    marks: str
    unit: str = ""


def numeral(cell: Any) -> Numeral | None:
    """For a cleaned cell."""
    if not isinstance(cell, str):
        is_real = isinstance(cell, int | float) and not isinstance(cell, bool)
        return Numeral(cell, ".,") if is_real else None
    if not _DIGIT_OR_INFINITY.search(cell):
        return None
    text = _signed(cell)
    if marks := _marks(text):
        return Numeral(text, marks)
    if found := _BEFORE.fullmatch(text):
        text, unit = found[1] + _signed(found[3]), found[2]
    elif found := _AFTER.fullmatch(text):
        text, unit = _signed(found[1]), found[2]
    else:
        return None
    return Numeral(text, marks, unit) if (marks := _marks(text)) else None


def value_of(digits: Any, mark: str) -> int | float:
    if not isinstance(digits, str):
        return digits
    text = re.sub("[ '’,]" if mark == "." else "[ '’.]", "", digits).replace(",", ".")
    return int(text) if text.lstrip("+-").isdigit() and len(text) < 300 else float(text)


def _marks(text: str) -> str:
    return "." * bool(_STYLES["."].fullmatch(text)) + "," * bool(_STYLES[","].fullmatch(text))


def _signed(text: str) -> str:
    """With plain punctuation, and any minus sign in front."""
    if not text.isascii():
        text = re.sub("[．，－％＄]", lambda c: unicodedata.normalize("NFKC", c[0]), text)
        text = text.replace("−", "-").replace("–", "-")
    if text.endswith((",-", ".-")):  # a price with no cents
        return text[:-1] + "00"
    if text.endswith("-") or (text.startswith("(") and text.endswith(")")):
        return "-" + text.strip("()-")
    return text
