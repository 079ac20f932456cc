"""What the text of one cell can mean: a number, an age band, a date, a sex or a year."""

from __future__ import annotations

import math
import re
import unicodedata
from typing import NamedTuple

from ..arrays import is_number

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
_OPEN = r"(?:\+|plus|(?:and|or|&) ?(?:over|older|above|more|up))"
_BANDS = [  # each form, and whether its upper end counts completed years, so that 0-4 ends at 5
    (re.compile(form, re.ASCII), completed)
    for form, completed in [
        (rf"{_AGE} ?(?:-|to|_|\.\.) ?{_AGE}", True),
        (rf"\[{_AGE} ?[,;-] ?{_AGE}\]", True),
        (rf"[\[(]{_AGE} ?[,;-] ?{_AGE}[)\[\]]", False),
        (rf"{_AGE} ?(?:-|to) ?(?:<|under) ?{_AGE}", False),
        (rf"()(?:<|under|less than) ?{_AGE}", False),
        (rf"{_AGE} ?{_OPEN}()", False),
        (rf"(?:>=|≥) ?{_AGE}()", False),
        (rf"[\[(]{_AGE} ?[,;] ?(?:\+?inf|∞|\+|) ?[)\[\]]()", False),
    ]
]
_YEARS = re.compile(r"^aged?s? ?|(?<![a-z])(?:years?|yrs?|y)\b(?: old| of age)?")
_MONTH = r"(?:jan|f[eé]b|f[eé]v|m[aä]r|mrz|a[pvb]r|ma[yi]|jun|jui|jul|aug|ao[uû]|ago|sep|o[ck]t|nov|d[eéi][cz]|ene)"
_DATE = re.compile(
    rf"\d{{1,4}}([-/.])\d\d?\1\d{{1,4}}(?:[ t].*)?|\d\d?/\d+|(?:\d+[-/. ]+)?{_MONTH}[a-z]*\.?(?:[-/., ]+\d+)*"
)
_SEXES = {
    "female": "female females f women woman",
    "male": "male males m men man",
    "both": "both bothsexes btsx total all persons",
}
_SEX_OF = {word: sex for sex, spellings in _SEXES.items() for word in spellings.split()}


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
    if is_number(value):
        return Stored(value if isinstance(value, int) else repr(float(value)).removesuffix(".0"))
    text = "" if value is None else str(value)
    return (text if text.isascii() else unicodedata.normalize("NFC", text.translate(_PLAIN))).strip()


def quoted(text: str) -> str:
    """A cell as an error message shows it."""
    return repr(text if len(text) <= 60 else text[:57] + "...")


def words(text: str) -> list[str]:
    """The words and numbers in a name, in lower case."""
    return re.findall(r"[^\W_]+", text.casefold())


def readings(text: str) -> dict[str, float]:
    """The number that `text` is under each decimal mark that fits it."""
    result = {}
    for mark, numeral in _NUMERALS.items():
        if len(text) <= _LONGEST and (match := numeral.fullmatch(text)):
            result[mark] = float(text.replace(match[1] or " ", "").replace(mark, "."))
    return result


def band(text: str) -> Band | None:
    """The band that a label such as ``0-4``, ``[0,5)``, ``<1 year``, ``age 7`` or ``75+`` names."""
    label = " ".join(_YEARS.sub("", text.casefold()).split()) if len(text) <= _LONGEST else ""
    if re.fullmatch(_AGE, label, re.ASCII):
        return Band(float(label))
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


def sex_named(text: str) -> str | None:
    """One of female, male and both, if that is all the cell says."""
    return _SEX_OF.get("".join(words(text)))


def year_named(text: str) -> str | None:
    """The year, or period such as 2015-2019, if that is all the cell says."""
    match = re.fullmatch(r"((?:1[6-9]|2[01])\d\d(?:-\d{2,4})?)(?:[.,]0+)?", text)
    return match[1] if match else None
