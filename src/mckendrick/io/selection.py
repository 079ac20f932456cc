"""Narrows a table to the rows and columns that the caller asks for, or says how to ask."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import TypeAlias

from ..errors import DataError, suggestion
from .cells import cell, is_date, is_datum, key, listing, quoted, readings, unmarked, words, year_named, years_in
from .headings import Column, sex_named, sexes_in, sexes_named
from .sheet import Row, Sheet
from .vocabulary import SEX_COLUMNS, YEAR_COLUMNS

Where: TypeAlias = Mapping[str, str | float]

_MOST_SHOWN = 4  # columns by which tables differ


def matching(wanted: object, texts: Iterable[str]) -> set[str]:
    """The texts that are `wanted`; failing that, those that differ only in spelling or in footnote marks."""
    text, present = cell(wanted), set(texts)
    if text in present:
        return {text}
    if number := readings(text):
        return {x for x in present if readings(x).get(".") == number.get(".", "")}
    spelled = words(text)
    return {x for x in present if spelled and words(x) == spelled} or {
        x for x in present if spelled and words(unmarked(x)) == spelled
    }


def conditions(where: Where | None) -> Where:
    if where is not None and not isinstance(where, Mapping):
        raise DataError(f"where must be a dict such as {{'country': 'Kenya'}}, not {where!r:.80}")
    return where or {}


def rows_where(sheet: Sheet, titles: Sequence[str], rows: list[Row], where: Where) -> tuple[list[Row], list[int]]:
    """The rows that meet every condition, and the columns that these name."""
    used = []
    for name, value in where.items():
        names = matching(name, titles)
        found = [i for i, title in enumerate(titles) if title in names]
        if len(found) != 1:
            cause = "several columns are named" if found else "there is no column"
            raise sheet.error(
                f"where=: {cause} {name!r}.{suggestion(name, titles)} There are: {listing(filter(None, titles))}"
            )
        present = list(dict.fromkeys(row.at(found[0]) for row in rows))
        spelled = [] if any(map(str.isdigit, cell(value))) else words(cell(value))  # a slip must not lose a row
        if not (texts := matching(value, present) | {x for x in present if spelled and words(x) == spelled}):
            raise sheet.error(
                f"no row has {name} = {value!r}.{suggestion(value, present)} There are: {listing(present)}"
            )
        rows = [row for row in rows if row.at(found[0]) in texts]
        used += found
    return rows, used


def narrow(table: Sheet, where: Where) -> None:
    """Leave the header and the rows that meet the conditions, without the columns that these name."""
    rows = table.rows
    start = next((i for i, row in enumerate(rows) if any(map(readings, row.cells[1:]))), 0)
    top = max(range(start + 1), key=lambda i: (sum(bool(matching(x, rows[i].cells)) for x in where), i < start, i))
    body, used = rows_where(table, rows[top].cells, rows[top + 1 :], where)
    table.rows = [
        Row(row.line, [x for i, x in enumerate(row.cells) if i not in used], row.length - len(used))
        for row in (rows[top], *body)
    ]
    table.rows = [row for row in table.rows if any(row.cells)]
    if not table.rows:
        raise table.error("where= leaves no column for the matrix")


def check_one_table(sheet: Sheet, columns: Sequence[Column], rows: Sequence[Row], age: int | None) -> None:
    """Refuse rows that repeat an age, if another column tells them apart."""
    ages = [row.at(age) if age is not None else "" for row in rows]
    counts = Counter(x for x in ages if age is None or is_datum(x))
    repeated, count = counts.most_common(1)[0] if counts else ("", 0)
    if count < 2:
        return
    twins = [row for row, text in zip(rows, ages, strict=True) if text == repeated]
    found = []
    for column in columns:
        texts = list(dict.fromkeys(row.at(column.position) for row in twins))
        numeric = any(map(readings, texts))
        if len(texts) > 1 and (
            not numeric or len({row.at(column.position) for row in rows}) <= count < len(rows) or age is None
        ):
            found.append((numeric, -len(texts), column.title, texts))
    if found:
        found = sorted(found, key=lambda x: x[:2])[:_MOST_SHOWN]
        shown = "; ".join(f"{title or '(no name)'}: {listing(texts)}" for *_, title, texts in found)
        example = {found[0][2]: str(found[0][3][0])}
        raise sheet.error(f"there is more than one table. Pass where=, as in where={example}. They differ in {shown}")
    if age is None:
        raise sheet.error(f"this row gives the same ages as {sheet.place(rows[0])}. Keep one.", rows[1])


def key_column(name: str, columns: Sequence[Column], rows: Sequence[Row], first_age: int) -> int | None:
    """The column that gives the sex or the year of each row, by its name or else by all that it holds."""
    for column in columns:
        heads_values = any(sex_named(text) or years_in(text) for text in column.texts[-1:])  # "Sex" above "Male"
        if not heads_values and any(key(x) in (SEX_COLUMNS if name == "sex" else YEAR_COLUMNS) for x in column.texts):
            return column.position
    for column in columns:
        if name == "sex" and sex_named(rows[0].at(column.position)):
            sexes = set(sexes_named(list({row.at(column.position) for row in rows})))
            if None not in sexes and {"male", "female"} <= sexes:
                return column.position
        if name == "year" and column.position < first_age and not column.title:
            texts = {row.at(column.position) for row in rows}
            if all(year_named(text) or is_date(text) for text in texts):
                return column.position
    return None


def row_tags(sheet: Sheet, name: str, rows: Sequence[Row], column: int) -> list[str]:
    """The sex or year of each row. A slip in one would otherwise drop that row from its table."""
    counts = Counter(row.at(column) for row in rows)
    texts = list(counts)
    known = dict(zip(texts, sexes_named(texts) if name == "sex" else map(year_named, texts), strict=True))
    if name == "sex":
        known = {x: tag or ("both" if words(x)[:1] == ["total"] else None) for x, tag in known.items()}
    tags = [known[row.at(column)] or row.at(column).casefold() for row in rows]
    counts = Counter(tags)
    for row, tag in zip(rows, tags, strict=True):
        if not tag:
            raise sheet.error(f"the {name} is missing", row)
        if counts[tag] == 1 and len(counts) < len(rows) and not known[row.at(column)]:
            raise sheet.error(f"cannot read the {name} {quoted(row.at(column))}, which no other row has", row)
    return tags


def mentioned(name: str, titles: Sequence[Row]) -> set[str]:
    """The sex or the year that the titles give to the whole table; nothing if they mention several."""
    said = {tag for row in titles for text in row.cells for tag in (sexes_in if name == "sex" else years_in)(text)}
    said = said - {"both"} or said  # "total" has other uses in a title
    return said if len(said) == 1 else set()


def choose(sheet: Sheet, name: str, wanted: object, tags: Iterable[str], counts: bool = False) -> list[str]:
    """The one sex or year to read; or, of `counts`, the two sexes to add."""
    present = list(dict.fromkeys(tags))
    parts = sorted(present) == ["female", "male"]
    if wanted is None:
        if "both" in present or len(present) == 1:
            return ["both"] if "both" in present else present
        adding = ", or both to add them" * (parts and counts)
        raise sheet.error(f"there is more than one {name}. Pass {name}= with one of: {listing(present)}{adding}")
    text = cell(wanted)
    choice = (sex_named if name == "sex" else year_named)(text) or text.casefold()
    if not present:
        raise sheet.error(f"the table does not say which {name} it is for, so leave out {name}={wanted!r}")
    if choice in present:
        return [choice]
    if choice == "both" and parts and counts:
        return present
    near = [x for x in present if (years_in(x) == {choice} and not year_named(x)) or x.casefold() == choice]
    if readings(choice):  # a code
        near = near or sorted(matching(choice, present))
    if len(near) == 1:
        return near
    reason = " Only read_population adds the sexes, because rates cannot be added." * (choice == "both" and parts)
    raise sheet.error(f"there is no {name} {wanted!r}. The table has: {listing(near or present)}.{reason}")
