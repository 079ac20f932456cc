"""Finds the parts of a table by age: the ages, the header block above them, and the rows of data."""

from __future__ import annotations

import itertools
import re
from collections.abc import Sequence
from typing import NamedTuple

from ..errors import DataError
from .body import filled_down, fitted, has_data, is_age, is_section, with_sections, without_notes, without_summaries
from .cells import (
    band,
    cell,
    is_datum,
    is_label,
    is_missing,
    is_total,
    key,
    listing,
    readings,
    unflagged,
    words,
    year_named,
)
from .codes import OLDEST
from .headings import Column, read_columns
from .sheet import Row, Sheet
from .vocabulary import AGE_COLUMNS, AGE_WORDS, AVERAGES, UNITS_OF_AGE

_MOST_TITLES = 100  # rows above the data
_SAMPLE = 200  # rows from which to tell what a column holds
_FEWEST_BARE = 4  # numbers in a row that can pass for ages by their steps alone


class Layout(NamedTuple):
    """The ages stand either in `age_columns`, or `across` the header, where each column has its label."""

    titles: list[Row]
    columns: list[Column]
    rows: list[Row]
    age_columns: list[int]
    across: dict[int, str]


class _Found(NamedTuple):
    """The header is ``rows[top:start]``, and the data follow."""

    top: int
    start: int
    ages: list[int]


def read_layout(sheet: Sheet, age: str | int | None = None) -> Layout:
    """The parts of `sheet`. `age` is the name or the number of its column of ages, if the caller knows it."""
    rows = sheet.rows
    found = _named(rows) if age is None else _chosen(sheet, age)
    if found is None:
        if (top := next((i for i in range(len(rows[:_MOST_TITLES])) if _is_across(rows, i)), None)) is not None:
            return _across(sheet, top)
        found = _two_columns(rows) or _by_content(sheet)
    top, start, ages = found
    header = [row for row in rows[top:start] if row is rows[top] or not is_section(row, ages[0])]
    body = without_notes(rows[start:], ages[0])
    width = max(ages[-1] + 1, *(len(row.cells) for row in header or body[:1]))
    columns = _columns(sheet, top, header, width)
    sections = [row for row in rows[:start] if row not in header and is_section(row, ages[0])]
    repeats = [row.cells for row in header]  # a header may come again above each section
    body = [row for row in body if row.cells not in repeats]
    data = fitted(sheet, [row for row in body if not is_section(row, ages[0])], header, width)
    data = filled_down(without_summaries(data, ages[0], columns), ages[0])
    if not data:
        raise sheet.error("there are no rows of data below the header", rows[top])
    sections += [row for row in body if is_section(row, ages[0])]
    if sections and sections[-1].line > rows[top].line:
        columns, data = with_sections(columns, data, sections)
    return Layout(rows[:start], columns, data, ages, {})


def _columns(sheet: Sheet, top: int, header: Sequence[Row], width: int) -> list[Column]:
    """Between spaces, a row above the header lines up with it only if signs stand for its empty cells."""
    above = [row for row in sheet.rows[:top] if not sheet.spaced or is_missing(row.cells[0]) or len(row.cells) == 1]
    return read_columns(above, header, width)


def _named(rows: Sequence[Row]) -> _Found | None:
    """The column that has a usual name for ages. A title may also hold the word "age", so the lowest counts."""
    found = None
    for i, row in enumerate(rows[:_MOST_TITLES]):
        if found and i >= found.start and is_age(rows[found.start].at(found.ages[0])):
            break
        if (ages := _age_columns(row)) and not (found and has_data(row.cells)):
            goes_on = found is not None and i < found.start and key(row.at(found.ages[0])) == "x"  # below "Age"
            found = _Found(found.top if found and goes_on else i, _start(rows, i, ages[0]), ages)
    if found and any(
        i < len(rows) and _is_across(rows, i) and any(map(is_label, rows[i].cells)) for i in (found.top, found.start)
    ):
        below = rows[found.start : found.start + 1]
        is_matrix = any(is_age(row.at(found.ages[0])) for row in below) and not _is_across(rows, found.start)
        return found if is_matrix else None
    return found


def _age_columns(row: Row) -> list[int]:
    names = [key(" ".join(x for x in text.split() if key(x) not in UNITS_OF_AGE)) for text in row.cells]
    names = [re.sub(r"(?:in)?(?:years?|yrs)$", "", name) for name in names]
    found = [i for i, name in enumerate(names) if name in AGE_COLUMNS] if len(names) > 1 else []
    best = min(found, key=lambda i: names[i] == "x", default=0)  # R calls a column of row numbers X
    return [i for i in found if words(row.cells[i]) == words(row.cells[best])]


def _chosen(sheet: Sheet, age: str | int) -> _Found:
    rows = sheet.rows
    if type(age) is int and (found := _under_headings(rows, age - 1)):
        return found
    wanted = words(cell(age))
    lowest_first = reversed(list(enumerate(rows[:_MOST_TITLES])))
    for i, row in sorted(lowest_first, key=lambda x: has_data(x[1].cells)):
        named = [j for j, text in enumerate(row.cells) if wanted in (words(text), [key(text)]) and not is_datum(text)]
        if wanted and named and len(row.cells) > 1:
            return _Found(i, _start(rows, i, named[0]), named)
    raise _no_ages(sheet, f"there is no column of ages {age!r}.")


def _no_ages(sheet: Sheet, cause: str) -> DataError:
    rows = sheet.rows[:_MOST_TITLES]
    start = next((i for i, row in enumerate(rows) if len(row.cells) > 1 and has_data(row.cells)), 0)
    shown = rows[max(start - 1, 0)]
    advice = "Pass age= with the name of their column, or its number from 1."
    return sheet.error(f"{cause} {advice} The columns start with: {listing(shown.cells)}", shown)


def _start(rows: Sequence[Row], top: int, age: int) -> int:
    """The first row of data after a row of names. Further names, units and years may come between."""
    for i, row in enumerate(rows[top + 1 :], top + 1):
        has_values = any(is_datum(text) or (text and is_missing(text)) for text in row.cells)
        if not is_section(row, age) and (has_data(row.cells) or (is_age(row.at(age)) and has_values)):
            return i
    return len(rows)


def _two_columns(rows: Sequence[Row]) -> _Found | None:
    """A table of just ages and values. A damaged age must not pass for a title."""
    for i, row in enumerate(rows):
        if (row.at(1) and band(row.cells[0])) or (readings(row.at(1)) and not year_named(row.at(1))):
            return _Found(_top(rows, i, 0), i, [0]) if len(row.cells) == 2 else None
    return None


def _by_content(sheet: Sheet) -> _Found:
    """The one column with labels such as 5-9, or else the one with the word "age" in its name."""
    rows = sheet.rows
    sample = [row for row in rows[:_SAMPLE] if len(row.cells) > 1 and has_data(row.cells)]
    labelled, named = [], []
    for i in range(max((len(row.cells) for row in sample), default=0)):
        texts = [row.at(i) for row in sample]
        if 2 * sum(map(is_age, texts)) > len(texts) and (found := _under_headings(rows, i)):
            if any(map(is_label, texts)):
                labelled.append(found)
            said = {word for row in rows[found.top : found.start] for word in words(row.at(i))}
            if said & AGE_WORDS and not said & AVERAGES and len(set(texts)) > 1:
                named.append(found)
    for candidates in (labelled, [x for x in named if x in labelled], named):
        if len(candidates) == 1:
            return candidates[0]
    raise _no_ages(sheet, "several columns could hold the ages." if labelled or named else "cannot find the ages.")


def _under_headings(rows: Sequence[Row], age: int) -> _Found | None:
    """The table whose ages are in a known column, whatever its name."""
    for i, row in enumerate(rows[:_MOST_TITLES] if age >= 0 else []):
        text = row.at(age)
        if len(row.cells) > max(age, 1) and not year_named(text) and (is_datum(text) or has_data(row.cells[age:])):
            return _Found(_top(rows, i, age), i, [age])
    return None


def _top(rows: Sequence[Row], start: int, age: int) -> int:
    """Where the header starts: it has the rows that are empty above the ages, and one that names all the columns."""
    top = start
    for i in reversed(range(start)):
        row = rows[i]
        if len(row.cells) <= age + 1 and is_section(row, age):
            if top < start:
                break
        elif not row.at(age):
            top = i
        else:
            fits = len(row.cells) == len(rows[start].cells) or row.length == rows[start].length < float("inf")
            return i if len(row.cells) > 1 and (fits or age or AGE_WORDS & set(words(row.at(age)))) else top
    return top


def _is_across(rows: Sequence[Row], index: int) -> bool:
    """Whether the ages run along this row, with numbers below them."""
    row = rows[index]
    labels = {i: found for i, text in enumerate(row.cells) if (found := band(text)) and found.lower <= OLDEST}
    written = {labels[i] for i in labels if is_label(row.cells[i])}
    if len(labels) < 2 or any(is_label(below.at(i)) for below in rows[index + 1 : index + 2] for i in labels):
        return False
    if len(written) > 1:
        return index + 1 < len(rows)
    lower = [x.lower for x in labels.values()]
    lower = lower[: lower.index(0, 1)] if 0 in lower[1:] else lower  # the first of several runs
    steps = [b - a for a, b in itertools.pairwise(lower)]
    if index + 1 == len(rows) or len(lower) < _FEWEST_BARE - len(written) or lower[0] != 0 or min(steps) <= 0:
        return False
    if written:
        return written.pop().is_open
    is_regular = len(set(steps[2:] if lower[:3] == [0, 1, 5] else steps)) == 1
    return is_regular and not any(has_data(above.cells[1:]) for above in rows[:index])


def _across(sheet: Sheet, top: int) -> Layout:
    row, rows = sheet.rows[top], sheet.rows[top + 1 :]
    first = next(i for i, text in enumerate(row.cells) if band(text))
    across = {
        i: text for i, text in enumerate(row.cells) if is_age(text) or (i > first and any(map(str.isdigit, text)))
    }
    for i in range(first, len(row.cells)):
        if not row.cells[i] and any(readings(x.at(i)) for x in rows):
            across[i] = ""  # an age is missing, which must be reported
    body = [x for x in rows if any(readings(unflagged(x.at(i))) for i in across)]
    if not body:
        raise sheet.error("there are no rows of numbers below the ages", row)
    width = len(row.cells)
    columns = _columns(sheet, top, [row], width)
    for i in across:  # what is left of the headings names the quantity
        upper = columns[i].texts[:-1]
        columns[i] = columns[i]._replace(title=" ".join(upper), texts=upper, names=())
    data = fitted(sheet, body, [row], width)
    if len(data) > 1 and is_total(data[-1].at(0)) and any(data[-2].at(i) and not data[-1].at(i) for i in range(first)):
        data.pop()  # a spreadsheet's sums, which lack the keys of the other rows
    sections = [x for x in sheet.rows if is_section(x, 0) and not readings(x.at(first))]
    if sections and sections[-1].line > row.line:
        columns, data = with_sections(columns, data, sections)
    return Layout(sheet.rows[:top], columns, data, [], dict(sorted(across.items())))
