"""Melts a table, in any layout, into one series of ages and values for each quantity that it holds."""

from __future__ import annotations

import math
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from .. import limits
from ..caching import cached_property
from ..errors import suggestion
from .ages import Ages, Label, check_count, read_label
from .cells import Band, cell, is_datum, is_missing, is_total, key, listing, readings, unflagged, words
from .headings import Column, name_of
from .layout import Layout, read_layout
from .nested import finest
from .selection import Where, check_one_table, choose, conditions, key_column, matching, mentioned, row_tags, rows_where
from .sheet import Row, Sheet
from .vocabulary import OPEN_AGES, QUANTITY_COLUMNS, TOTALS, UNKNOWN_AGES, VALUE_COLUMNS

AGE, VALUE = 0, 1  # the cells of a row of a series


class Request(NamedTuple):
    """The arguments by which a caller picks one table out of a file."""

    column: str | None = None
    sex: object = None
    year: object = None
    where: Where | None = None
    age: str | int | None = None


@dataclass
class Series:
    """One quantity by age, for one sex and one year."""

    sheet: Sheet
    names: tuple[str, ...]  # as the vocabulary lists them; none if the headings give only a sex or a year
    title: str  # as written
    rows: list[Row]
    sex: str | None
    is_stub: bool  # it stands to the left of the ages, as codes do

    @cached_property
    def _bands(self) -> tuple[list[Label], list[Label]]:
        check_count(self.sheet, len(self.rows), limits.BANDS, "rows of ages")  # before the work of reading each
        rest, remainders = TOTALS | UNKNOWN_AGES | OPEN_AGES, self._called(OPEN_AGES)
        labels = [read_label(self.sheet, row, AGE) for row in self.rows if key(row.at(AGE)) not in rest]
        if not labels:
            raise self.sheet.error("there are no rows of data below the header", self.rows[0])
        for row in remainders:
            last = max(filter(has_value, labels), key=lambda label: label.band.lower, default=labels[-1]).band
            start = last.ends[-1] if last.ends else last.lower + 1
            labels = [x for x in labels if x.band.lower < start]
            labels += [Label(Band(start, (math.inf,)), row.at(AGE), row)] * math.isfinite(start)
        return finest(labels, has_value)

    @property
    def labels(self) -> list[Label]:
        return self._bands[0]

    @property
    def subtotals(self) -> list[Label]:
        return self._bands[1]

    @property
    def totals(self) -> list[Row]:
        return self._called(TOTALS)

    @property
    def of_unknown_age(self) -> list[Row]:
        return self._called(UNKNOWN_AGES)

    def _called(self, names: Collection[str]) -> list[Row]:
        return [row for row in self.rows if key(row.at(AGE)) in names]

    def ages(self) -> Ages:
        return Ages(self.sheet, self.labels)

    @property
    def is_numeric(self) -> bool:
        return any(readings(row.at(VALUE)) for row in self.rows)


def has_value(label: Label) -> bool:
    return not is_missing(label.row.at(VALUE))


def read_series(sheet: Sheet, request: Request, counts: bool = False) -> list[Series]:
    """Every quantity in the requested table. Of `counts` that lack a total, sex="both" gives those of each sex."""
    layout = read_layout(sheet, request.age)
    age = layout.age_columns[0] if layout.age_columns else None
    stubs = [x for x in layout.columns if x.position not in layout.age_columns and x.position not in layout.across]
    where = conditions(request.where)
    titles = [  # of a heading in several rows, the part that is asked for
        next((text for name in where for text in matching(name, x.texts)), x.title) * (x.position not in layout.across)
        for x in layout.columns
    ]
    rows, used = rows_where(sheet, titles, layout.rows, where)
    first_age = min([*layout.age_columns, *layout.across])
    keys = {name: key_column(name, stubs, rows, first_age) for name in ("sex", "year")}
    stack = next((x.position for x in stubs if QUANTITY_COLUMNS.intersection(map(key, x.texts))), None)
    stubs = [x for x in stubs if x.position not in (*keys.values(), stack, *used)]
    columns = [layout.columns[i] for i in layout.across] or [x for x in stubs if x.title] or stubs
    columns, rows = _called(sheet, request.column, columns, rows, stack)
    sexes: dict[int, str] = {}  # by line
    for name, wanted in (("sex", request.sex), ("year", request.year)):
        if (at := keys[name]) is not None:
            rows = [row for row in rows if row.at(at) or age is None or _needs_key(row.at(age))] or rows
            tags = row_tags(sheet, name, rows, at)
            chosen = choose(sheet, name, wanted, tags, counts)
            if name == "sex":
                sexes = {row.line: tag for row, tag in zip(rows, tags, strict=True)}
            rows = [row for row, tag in zip(rows, tags, strict=True) if tag in chosen]
        elif tags := [tag for x in columns if (tag := getattr(x, name))]:
            columns = _tagged(columns, name, choose(sheet, name, wanted, tags, counts), asked=wanted is not None)
        elif wanted is not None:
            choose(sheet, name, wanted, mentioned(name, layout.titles))
    blocks: dict[tuple[str, str | None], list[Row]] = {}
    for row in rows:
        blocks.setdefault(("" if stack is None else row.at(stack), sexes.get(row.line)), []).append(row)
    if stack is not None:
        columns = [x for x in columns if VALUE_COLUMNS.intersection(x.names)] or columns
    result = []
    for (quantity, sex), members in blocks.items():
        check_one_table(sheet, stubs, members, age)
        for series in _melt(sheet, layout, columns, members):
            named = replace(series, names=(name_of(quantity),), title=quantity) if quantity else series
            result.append(replace(named, sex=sex or series.sex))
    return result


def _tagged(columns: Sequence[Column], name: str, chosen: Sequence[str], asked: bool) -> list[Column]:
    """The columns of the chosen sex or year, and those that have none and hold something else."""
    mine, plain = ([x for x in columns if getattr(x, name) in tags] for tags in (chosen, [None]))
    if asked:
        plain = [x for x in plain if x.names not in {y.names for y in columns if getattr(y, name)}]
    elif plain and chosen in (["female"], ["male"]):  # one sex must not pass for everybody
        mine = [x._replace(names=x.names or tuple(chosen)) for x in mine]
    return sorted(mine + plain, key=lambda column: column.position)


def _needs_key(age: str) -> bool:
    """A total, or a row that only heads a region, may come without a sex or a year."""
    return is_datum(age) or not (is_missing(age) or is_total(age))


def _called(
    sheet: Sheet, name: str | None, columns: list[Column], rows: list[Row], stack: int | None
) -> tuple[list[Column], list[Row]]:
    """The columns with this `name` among their headings, or else the rows that have it as their quantity."""
    if name is None:
        return columns, rows
    quantities = [] if stack is None else list(dict.fromkeys(row.at(stack) for row in rows))
    if stack is not None and (texts := matching(name, quantities)):
        return columns, [row for row in rows if row.at(stack) in texts]
    titles, plain = matching(name, (x.title for x in columns)), "".join(words(cell(name)))
    found = [x for x in columns if x.title in titles]
    if exact := [x for x in found if x.sex or x.year]:
        return exact, rows
    found += [
        x
        for x in columns
        if x not in found and (x.sex or x.year or not found) and (matching(name, x.texts) or plain in x.names)
    ]
    if found:
        return found, rows
    shown = quantities or list(dict.fromkeys(x.title for x in columns))
    raise sheet.error(f"there is no column {name!r}.{suggestion(name, shown)} There are: {listing(shown)}")


def _melt(sheet: Sheet, layout: Layout, columns: Sequence[Column], rows: Sequence[Row]) -> Iterator[Series]:
    def entry(row: Row, age: str, column: Column) -> Row:
        return Row(row.line, [age, unflagged(row.at(column.position))], math.inf)

    if layout.across:
        groups: dict[tuple[str | None, ...], list[Column]] = {}
        for column in columns:
            groups.setdefault((column.sex, column.title), []).append(column)
        for group in groups.values():
            if len(groups) == 1 or any(is_datum(layout.across[x.position]) for x in group):
                entries = [entry(row, layout.across[x.position], x) for row in rows for x in group]
                yield Series(sheet, (), group[0].title, entries, group[0].sex, False)
        return
    for column in columns:
        before, after = ([i for i in layout.age_columns if (i < column.position) == side] for side in (True, False))
        on_right = layout.age_columns[-1] == len(layout.columns) - 1  # of each table that stands beside another
        age = after[0] if after and (on_right or not before) else before[-1]
        entries = [entry(row, row.at(age), column) for row in rows]
        yield Series(sheet, column.names, column.title, entries, column.sex, column.position < age)


def pick(sheet: Sheet, series: Sequence[Series], preferred: Collection[str] = ()) -> Series:
    """The one series with numbers; of several, the one with a `preferred` name or with none."""
    found = [x for x in series if x.is_numeric] or list(series)
    if any(not x.names for x in found):
        found = [x for x in found if not (x.is_stub and x.names) or set(x.names) & set(preferred)]
    if preferred:
        found = [x for x in series if set(x.names) & set(preferred) or (not x.names and x in found)] or found
        found = [x for x in found if x.is_numeric] or found
    if len(found) == 1:
        return found[0]
    if found:
        raise sheet.error(f"several columns hold numbers. Pass column= with one of: {listing(x.title for x in found)}")
    raise sheet.error("there is no column of values beside the ages")
