"""Finds the columns of a table by age, and narrows them to one sex and one year."""

from __future__ import annotations

import itertools
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from .. import limits
from .ages import Ages, Label, check_count, read_label
from .cells import band, cell, is_datum, quoted, readings, sex_named, words, year_named
from .sheet import Row, Sheet

_AGE_NAMES = frozenset(
    "x age ages agex exactage âge alter edad agegroup agegroups agegrp agegrpstart ageband ageclass agerange "
    "ageinterval agestart startage agefrom agelower lowerage agemin loweragelimit groupname".split()
)
_FILLERS = frozenset("in year years yrs".split())
_STACKS = frozenset("indicator measure variable".split())  # a column that says what the numbers in its row are
_TOTALS = frozenset("total all allages".split())
_MOST_TITLES = 100
_MOST_LISTED = 12


class Key(NamedTuple):
    """Something by which one file may hold several tables."""

    name: str
    columns: tuple[str, ...]  # the names of a column that holds it
    named: Callable[[str], str | None]
    default: str | None


KEYS = (Key("sex", ("sex", "gender"), sex_named, "both"), Key("year", ("year", "period", "time"), year_named, None))


@dataclass
class Series:
    """One quantity by age: a column, or one block of a stacked column."""

    sheet: Sheet
    name: str  # without its sex and year
    title: str  # as written
    rows: list[Row]
    column: int
    age_column: int

    def labels(self) -> list[Label]:
        check_count(self.sheet, len(self.rows), limits.BANDS, "rows of ages")  # before the work of reading each
        return [read_label(self.sheet, row, self.age_column) for row in self.rows]

    def ages(self) -> Ages:
        return Ages(self.sheet, self.labels())

    @property
    def is_numeric(self) -> bool:
        return any(readings(row.at(self.column)) for row in self.rows)


def listing(names: Iterable[str]) -> str:
    """Names for an error message; of many, the first and last few."""
    shown = [quoted(name)[1:-1] or "(no name)" for name in names]
    half = _MOST_LISTED // 2
    return ", ".join(shown if len(shown) <= _MOST_LISTED else [*shown[:half], "...", *shown[-half:]])


def read_series(sheet: Sheet, sex: object = None, year: object = None) -> list[Series]:
    """Every quantity in the table, for the chosen sex and year."""
    titles, names, age_columns, rows = _layout(sheet)
    plain = ["".join(words(name)) for name in names]
    key_columns = [next((i for i, x in enumerate(plain) if x in key.columns), None) for key in KEYS]
    stack = next((i for i, x in enumerate(plain) if x in _STACKS), None)
    others = [i for i in range(len(names)) if i not in (*age_columns, *key_columns, stack)]
    columns = [i for i in others if names[i]] or others  # beside named columns, one without a name counts the rows
    for key, wanted, column in zip(KEYS, (sex, year), key_columns, strict=True):
        if column is not None:
            tags = _row_tags(sheet, key, rows, column)
            choice = _choose(sheet, key, wanted, tags)
            rows = [row for row, tag in zip(rows, tags, strict=True) if tag == choice]
        elif any(found := _column_tags(key, titles, names, columns)):
            choice = _choose(sheet, key, wanted, [tag for tag in found if tag])
            columns = [i for i, tag in zip(columns, found, strict=True) if tag in (choice, None)]
        elif wanted is not None:
            mentions = (word for row in titles for text in row.cells for word in words(text))
            said = {tag for word in mentions if (tag := _word_tag(key, word))}
            _choose(sheet, key, wanted, said if len(said) == 1 else ())
    blocks: dict[str, list[Row]] = {}
    for row in rows:
        blocks.setdefault("" if stack is None else row.at(stack), []).append(row)
    result = []
    for block, members in blocks.items():
        for i in columns:
            age_column = max((j for j in age_columns if j < i), default=age_columns[0])  # tables side by side
            name = block or " ".join(x for x in words(names[i]) if not any(_word_tag(key, x) for key in KEYS))
            result.append(Series(sheet, name, block or names[i], members, i, age_column))
    return result


def _layout(sheet: Sheet) -> tuple[list[Row], list[str], list[int], list[Row]]:
    """The rows above the header, the column names, the columns of ages, and the rows of data."""
    rows = sheet.rows
    headers = [(i, found) for i, row in enumerate(rows[:_MOST_TITLES]) if (found := _age_columns(row))]
    if headers:
        # A title may also hold the word "age", but it has no ages below it.
        top, ages = next((x for x in headers if _has_age(rows[x[0] + 1 : x[0] + 2], x[1][0])), headers[-1])
        titles, names, body = rows[:top], rows[top].cells, rows[top + 1 :]
        if body and not any(map(is_datum, body[0].cells)) and _has_age(body[1:2], ages[0]):
            names, body = _with_second_row(names, body[0]), body[1:]
    else:
        top = next((i for i, row in enumerate(rows) if _is_pair(row)), 0)
        if len(rows[top].cells) != 2:
            cause = "cannot find the ages. Name their column 'age', or give just two columns: age and value."
            raise sheet.error(cause, rows[top])
        named = top > 0 and len(rows[top - 1].cells) == 2
        titles, names, ages, body = rows[: top - named], rows[top - 1].cells if named else ["", ""], [0], rows[top:]
    sheet.check_width(body, len(names))
    body = [row for row in body if not _says_total(row.at(ages[0]))]
    by_year = "".join(words(names[0])) in KEYS[1].columns
    if by_year and [row for row in body if _says_total(row.at(0))] == body[-1:]:
        body = body[:-1]  # a spreadsheet labels its sums in the first column
    if not body:
        raise sheet.error("there are no rows of data below the header", rows[top])
    return titles, names, ages, body


def _says_total(text: str) -> bool:
    return "".join(words(text)) in _TOTALS


def _with_second_row(names: list[str], below: Row) -> list[str]:
    """The names, completed by the sexes in the row below them. Anything else there is a unit."""
    result, heading = [], ""
    for name, text in itertools.zip_longest(names, below.cells, fillvalue=""):
        heading = name or heading
        result.append(f"{heading} {sex}" if (sex := sex_named(text)) and text.casefold() != "persons" else name)
    return result


def _age_columns(row: Row) -> list[int]:
    names = ["".join(x for x in words(text) if x not in _FILLERS) for text in row.cells]
    found = [i for i, name in enumerate(names) if name in _AGE_NAMES] if len(names) > 1 else []
    best = min(found, key=lambda i: names[i] == "x", default=0)  # R calls a column of row numbers X
    return [i for i in found if names[i] == names[best]]


def _has_age(rows: Sequence[Row], column: int) -> bool:
    return any(is_datum(row.at(column)) for row in rows)


def _is_pair(row: Row) -> bool:
    """Whether a table with no header for its ages starts here. A damaged age must not pass for a title."""
    value = row.at(1)
    return bool(value and band(row.cells[0])) or bool(readings(value) and not year_named(value))


def _row_tags(sheet: Sheet, key: Key, rows: Sequence[Row], column: int) -> list[str]:
    """The sex or year of each row. A slip in one would otherwise drop that row from its table."""
    tags = [key.named(row.at(column)) or row.at(column).casefold() for row in rows]
    counts = Counter(tags)
    for row, tag in zip(rows, tags, strict=True):
        if not tag:
            raise sheet.error(f"the {key.name} is missing", row)
        if counts[tag] == 1 and len(counts) < len(rows) and not key.named(tag):
            raise sheet.error(f"cannot read the {key.name} {quoted(row.at(column))}, which no other row has", row)
    return tags


def _word_tag(key: Key, word: str) -> str | None:
    """The sex or year that a word in a longer text names. Letters, "all" and "persons" have other uses there."""
    return None if len(word) == 1 or word in ("all", "persons") else key.named(word)


def _column_tags(key: Key, titles: Sequence[Row], names: Sequence[str], columns: Sequence[int]) -> list[str | None]:
    """The sex or year of each column: from its name, or else from a heading above, which reaches to the next."""
    above: list[str | None] = [None] * len(names)
    for row in titles:
        heading = None
        for i in range(len(names)):
            heading = key.named(row.at(i)) if row.at(i) else heading
            above[i] = heading or above[i]
    own = [key.named(x) or next(filter(None, (_word_tag(key, word) for word in words(x))), None) for x in names]
    if set(own) <= {key.default, None}:  # "total" and "persons" name a sex only beside another
        own = [tag if "both" in name.casefold() else None for tag, name in zip(own, names, strict=True)]
    return [own[i] or above[i] for i in columns]


def _choose(sheet: Sheet, key: Key, wanted: object, tags: Iterable[str]) -> str:
    present = list(dict.fromkeys(tags))
    if wanted is None:
        if key.default in present or len(present) == 1:
            return key.default if key.default in present else present[0]
        raise sheet.error(f"there is more than one {key.name}. Pass {key.name}= with one of: {listing(present)}")
    choice = key.named(cell(wanted)) or cell(wanted).casefold()
    if not present:
        raise sheet.error(f"the table does not say which {key.name} it is for, so leave out {key.name}={wanted!r}")
    if choice not in present:
        raise sheet.error(f"there is no {key.name} {wanted!r}. The table has: {listing(present)}")
    return choice
