"""The rows below a header: which are data, which head a section, and which are notes or summaries."""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence

from .cells import is_datum, is_label, is_missing, is_total, key, readings, unflagged, words, year_named
from .headings import Column, carried, sexes_named
from .sheet import Row, Sheet, is_note
from .vocabulary import AVERAGES, OPEN_AGES, UNKNOWN_AGES, YEAR_COLUMNS

_FOOTNOTE = re.compile(r"\d\d?[).]? ?[^\W\d]+ [^\W\d]")


def has_data(texts: Iterable[str]) -> bool:
    return any(is_datum(unflagged(text)) and not year_named(text) for text in texts)


def is_age(text: str) -> bool:
    """Whether the cell can stand in a column of ages."""
    return is_datum(text) or is_total(text) or key(text) in UNKNOWN_AGES | OPEN_AGES


def is_section(row: Row, age: int) -> bool:
    """Whether the row is one cell that heads the rows below it, such as "Males" or "2020/22"."""
    texts = list(filter(None, row.cells))
    if len(texts) != 1 or (len(row.cells) > age + 1 and year_named(texts[0])):  # the latter heads a column
        return False
    return bool(year_named(texts[0])) or not (texts[0][0].isdigit() or is_datum(texts[0]) or key(texts[0]) in OPEN_AGES)


def without_notes(rows: list[Row], age: int) -> list[Row]:
    """Up to the first line of prose after the last age with a value. Numbered footnotes may follow it."""
    end = len(rows)
    for i in reversed(range(len(rows))):
        row = rows[i]
        values = [unflagged(x) for j, x in enumerate(row.cells) if j != age and x]
        if has_data(x for j, x in enumerate(row.cells) if j not in (0, age)):  # whatever became of its age
            break
        if is_label(row.at(age)) or (is_age(row.at(age)) and any(readings(x) or is_missing(x) for x in values)):
            break
        is_footnote = len(row.cells) == 1 and _FOOTNOTE.match(row.cells[0]) and not is_datum(row.cells[0])
        if i and (is_note(row) or is_footnote):
            end = i
    if end and len(rows[end - 1].cells) == 1 and year_named(rows[end - 1].cells[0]):
        return [*rows[: end - 1], rows[end - 1]._replace(cells=[*rows[end - 1].cells, "."])]  # no section: cut short
    return rows[:end]


def fitted(sheet: Sheet, rows: list[Row], header: Sequence[Row], width: int) -> list[Row]:
    """Rows of the header's width. Flags may stand under empty cells at its end."""
    room = max((row.length for row in header), default=width)
    rows = [
        row._replace(cells=row.cells[:width])
        if width < len(row.cells) <= room and not any(map(is_datum, row.cells[width:]))
        else row
        for row in rows
    ]
    sheet.check_width(rows, width)
    return rows


def without_summaries(rows: list[Row], age: int, columns: Sequence[Column]) -> list[Row]:
    """Drops a median age, and a row of sums that is labelled in another column than that of the ages."""
    averages = {text for text in {row.at(age) for row in rows} if AVERAGES & set(words(text))}
    rows = [row for row in rows if row.at(age) not in averages]
    if rows:
        at, text = next((i, text) for i, text in enumerate(rows[-1].cells) if text)
        alone = at != age and is_total(text) and not any(row.at(at) == text for row in rows[:-1])
        if alone and (
            key(columns[at].title) in YEAR_COLUMNS or not any(sexes_named([row.at(at) for row in rows[:-1]]))
        ):
            return rows[:-1]
    return rows


def filled_down(rows: list[Row], age: int) -> list[Row]:
    """A name or a year to the left of the ages may be written only where they start again."""
    for i in range(age):
        filled = [row for row in rows if row.at(i)]
        starts = [row for row in rows if row.at(age) == rows[0].at(age)]
        if filled == starts and len(filled) < len(rows) and not has_data(row.at(i) for row in filled):
            texts = carried([row.at(i) for row in rows])
            rows = [
                row._replace(cells=[*row.cells[:i], x, *row.cells[i + 1 :]]) for row, x in zip(rows, texts, strict=True)
            ]
    return rows


def with_sections(columns: list[Column], rows: list[Row], sections: Sequence[Row]) -> tuple[list[Column], list[Row]]:
    """Adds the columns sex, year and section, for those kinds of heading that stand between the rows."""
    kinds = {row.line: _kind(row.cells[-1]) for row in sections}
    last = {kinds[row.line]: row.line for row in sections}
    taken = {key(column.title) for column in columns}
    for kind in ("sex", "year"):  # one heading above all the rows yields to those of the columns
        if last.get(kind, 0) < rows[0].line and any(getattr(column, kind) for column in columns):
            taken.add(kind)
    first = max((row.line for row in sections if row.line < rows[0].line), default=rows[0].line)
    used = [kind for kind in last if last[kind] >= first and kind not in taken]
    current, width, result = dict.fromkeys(used, ""), len(columns), []
    for row in sorted([*sections, *rows], key=lambda row: row.line):
        if row.line not in kinds:
            result.append(row._replace(cells=[*map(row.at, range(width)), *current.values()]))
        elif kinds[row.line] in current:
            current[kinds[row.line]] = row.cells[-1]
    return columns + [Column(width + i, kind, (kind,), (kind,)) for i, kind in enumerate(used)], result


def _kind(text: str) -> str:
    return "sex" if sexes_named([text])[0] else "year" if year_named(text) else "section"
