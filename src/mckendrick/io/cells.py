"""What the text of one cell can mean: a number, an age band, a date, a sex or a year."""

from __future__ import annotations

import math
import re
import unicodedata
from collections.abc import Iterable
from functools import lru_cache
from typing import NamedTuple

from ..arrays import is_number
from .vocabulary import AND_OVER, AND_UNDER, LINKS, MISSING, TO, TOTALS, UNDER, YEARS

_MOST_LISTED = 12
_LONGEST = 400  # characters in a number or a label; the largest double has 309 digits
# Not NFKC, which would turn a number and its footnote mark, 5¹, into 51.
_PLAIN: dict[int, int | None] = {
    **{wide: wide - 0xFEE0 for wide in range(0xFF01, 0xFF5F)},
    **dict.fromkeys(map(ord, "\u00a0\u2007\u2009\u202f\u3000"), ord(" ")),
    **dict.fromkeys(map(ord, "\u2010\u2011\u2012\u2013\u2014\u2212"), ord("-")),
    **dict.fromkeys(map(ord, "\u200b\u200e\u200f\u2060\ufeff")),
}
_NUMERALS = {
    mark: re.compile(
        rf"[-+]?(?=\{mark}?\d)(?:\d*|[1-9]\d{{0,2}}([{other} '’])\d{{3}}(?:\1\d{{3}})*)(?:\{mark}\d*)?(?:e[-+]?\d+)?",
        re.ASCII | re.IGNORECASE,
    )
    for mark, other in (".,", ",.")
}
_AGE = r"(\d+(?:\.\d+)?)"
_BANDS = [  # each form, and whether its upper end counts completed years, so that 0-4 ends at 5
    (re.compile(form, re.ASCII), completed)
    for form, completed in [
        (rf"{_AGE} ?(?:{TO}|_|\.\.) ?{_AGE}", True),
        (rf"()(?:<=|≤|y_le) ?{_AGE}", True),
        (rf"(){_AGE} ?{AND_UNDER}", True),
        (rf"\[{_AGE} ?[,;-] ?{_AGE}\]", True),
        (rf"[\[(]{_AGE} ?[,;-] ?{_AGE}[)\[\]]", False),
        (rf"{_AGE} ?{TO} ?{UNDER} ?{_AGE}", False),
        (rf"()(?:{UNDER}|y_lt) ?{_AGE}", False),
        (rf"{_AGE} ?{AND_OVER}()", False),
        (rf"(?:>=|≥|y_ge) ?{_AGE}()", False),
        (rf"[\[(]{_AGE} ?[,;] ?(?:\+?inf|∞|\+|) ?[)\[\]]()", False),
    ]
]
_YEARS = re.compile(rf"{YEARS}|^y(?=\d)")  # Eurostat writes Y5, Y5-9, Y_LT1 and Y_GE85
_MARK = re.compile(r"(?:[*†‡¹²³⁰⁴-⁹⁽⁾]+|[(\[](?:(?:note )?\d\d?|[a-h])[)\]]| \d\))$", re.IGNORECASE)
_INDENT = re.compile(r"^\.+(?=.*[a-z+])")  # the US Census Bureau writes ".5 to 9 years"
_NOTE_NUMBERS = re.compile(r"(?<=[^\W\d]{3})(?: \d\d?)+$")  # as in "Age group 3 5"
_FLAG = re.compile(r"(?<=\d) ?(?:[*†‡]+|\([a-z]{1,3}\)|\[[a-z]{1,3}\])$", re.IGNORECASE)
_YEAR = r"(?:1[6-9]|2[01])\d\d"
_PERIOD = re.compile(rf"({_YEAR})(?: ?(?:[-/]|to) ?({_YEAR}|\d\d))?(?:[.,]0+|年)?")
_YEAR_IN_TEXT = re.compile(rf"(?<![a-zA-Z\d]){_YEAR}(?:[-/](?:{_YEAR}|\d\d(?![-/])))?(?![a-zA-Z\d])")
_MONTH = r"(?:jan|f[eé]b|f[eé]v|m[aä]r|mrz|a[pvb]r|ma[yi]|jun|jui|jul|aug|ao[uû]|ago|sep|o[ck]t|nov|d[eéi][cz]|ene)"
_DATE = re.compile(
    rf"\d{{1,4}}([-/.])\d\d?\1\d{{1,4}}(?:[ t].*)?|\d\d?/\d+|(?:\d+[-/. ]+)?{_MONTH}[a-z]*\.?(?:[-/., ]+\d+)*"
)


class Stored(str):
    """A number that a workbook or an array held as a number, so its decimal mark is not in doubt."""


class Band(NamedTuple):
    """An age label. `ends` holds the ages at which it may end: 0-5 is followed by 5-10 or by 6-10."""

    lower: float
    ends: tuple[float, ...] = ()  # empty for a bare age

    @property
    def is_open(self) -> bool:
        return math.inf in self.ends


def cell(value: object) -> str:
    """The trimmed text of any value."""
    if type(value) is not str and is_number(value):
        return Stored(value if isinstance(value, int) else repr(float(value)).removesuffix(".0"))
    text = "" if value is None else str(value)
    return (text if text.isascii() else unicodedata.normalize("NFC", text.translate(_PLAIN))).strip()


def quoted(text: str) -> str:
    """A cell as an error message shows it."""
    return repr(text if len(text) <= 60 else text[:57] + "...")


def listing(names: Iterable[str]) -> str:
    """Names for an error message; of many, the first and last few."""
    shown = [quoted(name)[1:-1] or "(no name)" for name in names]
    half = _MOST_LISTED // 2
    return ", ".join(shown if len(shown) <= _MOST_LISTED else [*shown[:half], "...", *shown[-half:]])


def _folded(text: str) -> str:
    """In lower case and without accents."""
    if text.isascii():
        return text.lower()
    return "".join(x for x in unicodedata.normalize("NFD", text.casefold()) if not unicodedata.combining(x))


def words(text: str) -> list[str]:
    """The words and numbers in a name, in lower case and without accents."""
    return re.findall(r"[^\W_]+", _folded(text).replace("%", " percent "))


def unmarked(text: str) -> str:
    """A name or a label without the marks of footnotes at its end."""
    return _NOTE_NUMBERS.sub("", _MARK.sub("", text).rstrip()) if len(text) <= _LONGEST else text


def unflagged(text: str) -> str:
    """A value without a flag such as ``*`` or ``(p)``. A raised digit stays, because it could be a power."""
    return text if isinstance(text, Stored) else _FLAG.sub("", text)


@lru_cache(maxsize=4096)
def key(text: str) -> str:
    """A name as the vocabulary lists it: without footnote marks, remarks in brackets, small words and spaces."""
    found = words(re.sub(r"(?<=.)\([^()]*\)", "", unmarked(text)))
    return "".join([x for x in found if x not in LINKS or x == "sexes"] or found)


def readings(text: str) -> dict[str, float]:
    """The number that `text` is under each decimal mark that fits it."""
    result = {}
    for mark, numeral in _NUMERALS.items():
        if len(text) <= _LONGEST and (match := numeral.fullmatch(text)):
            result[mark] = float(text.replace(match[1] or " ", "").replace(mark, "."))
    return result


@lru_cache(maxsize=4096)
def band(text: str) -> Band | None:
    """The band that a label such as ``0-4``, ``[0,5)``, ``<1 year``, ``age 7`` or ``75+`` names."""
    if len(text) > _LONGEST or not any(map(str.isdigit, text)):
        return None
    return _band(text) or _band(_MARK.sub("", text)) or _band(unmarked(text)) or _band(_INDENT.sub("", text))


def _band(text: str) -> Band | None:
    label = " ".join(_YEARS.sub("", _folded(text)).split())
    if re.fullmatch(rf"{_AGE}-?", label, re.ASCII):  # whether 12- is the first or the last band, its place will show
        return Band(float(label.rstrip("-")))
    for form, completed in _BANDS:
        if match := form.fullmatch(label):
            lower, upper = float(match[1] or 0), float(match[2] or math.inf)
            return Band(lower, (upper, upper + 1) if completed else (upper,)) if lower <= upper else None
    return None


def is_datum(text: str) -> bool:
    """Whether the cell is a number or an age label."""
    return bool(readings(text) or band(text))


def is_date(text: str) -> bool:
    return len(text) <= _LONGEST and bool(_DATE.fullmatch(text.casefold())) and any(map(str.isdigit, text))


def is_missing(text: str) -> bool:
    """Whether the cell is empty, or holds a sign that there is no value."""
    return text.casefold() in MISSING


def is_total(text: str) -> bool:
    return key(text) in TOTALS


def year_named(text: str) -> str | None:
    """The year, or period such as 2015-2019 or 2015/19, if that is all the cell says."""
    if not (match := _PERIOD.fullmatch(_MARK.sub("", text).rstrip())):
        return None
    first, last = match.groups()
    if last and last < first[2:] and len(last) == 2:
        return f"{first}-{last}"  # a month, or the next century
    return f"{first}-{first[: 4 - len(last)]}{last}" if last else first


def years_in(text: str) -> set[str]:
    """The years and periods that a longer text or a date mentions."""
    return {year for found in _YEAR_IN_TEXT.findall(text) if (year := year_named(found))}


def is_label(text: str) -> bool:
    """Whether the cell can only be an age: 5-9 or "5 years", but not 5 or 2015-2019."""
    return not readings(text) and not year_named(text) and band(text) is not None
