"""A grid of cells that knows where each came from, and which decimal mark they use."""

from __future__ import annotations

import math
import re
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from .. import limits
from ..caching import cached_property
from ..errors import DataError
from .cells import Stored, cell, is_date, is_datum, quoted, readings, unflagged

MOST_CELLS = limits.FILE_BYTES // 16  # a cell takes far more room in memory than in a file
_NOTE = re.compile(r"[#*©]|(?:sources?|notes?|footnotes?)\b", re.IGNORECASE)


def check_cells(count: int, name: str) -> None:
    if count > MOST_CELLS:
        raise DataError(f"{name}: the table has more than the limit of {MOST_CELLS:,} cells")


class Row(NamedTuple):
    """The cells of one line, without the empty ones at its end. `length` counts those too."""

    line: int
    cells: list[str]
    length: float

    def at(self, column: int) -> str:
        return self.cells[column] if column < len(self.cells) else ""


class Sheet:
    """The rows of a table that are not empty, without empty columns on their left or notes below them.

    `decimal` is the mark that the caller chose; `usual` is the one to assume for 1.234 if no cell settles it.
    `unit` is "line" for text, whose rows can lack cells, and "row" for a grid. In text that is `spaced`, the words of a
    title fall into columns by chance.
    """

    def __init__(
        self,
        name: str,
        lines: Iterable[tuple[int, Sequence[object]]],
        unit: str = "row",
        decimal: str | None = None,
        usual: str | None = None,
        spaced: bool = False,
    ) -> None:
        self.spaced = spaced
        self.name, self._unit, self._decimal, self._usual = name, unit, decimal, usual
        rows, count = [], 0
        for line, values in lines:
            count += len(values) + 1
            check_cells(count, name)
            cells = [cell(value) for value in values]
            while cells and not cells[-1]:
                cells.pop()
            if cells:
                rows.append(Row(line, cells, len(values) if unit == "line" else math.inf))
        while rows and is_note(rows[-1]):
            rows.pop()
        if not rows:
            raise self.error("there are no rows of numbers" if count > 2 else "the table is empty")
        margin = min(next(i for i, text in enumerate(row.cells) if text) for row in rows)
        self.rows = [Row(row.line, row.cells[margin:], row.length - margin) for row in rows] if margin else rows

    def error(self, cause: str, row: Row | None = None) -> DataError:
        return DataError(f"{self.name}{f', {self._unit} {row.line}' if row else ''}: {cause}")

    def place(self, row: Row) -> str:
        return f"{self._unit} {row.line}"

    def check_width(self, rows: Iterable[Row], width: int) -> None:
        """A cell too many or too few would move the others into the wrong columns."""
        for row in rows:
            if len(row.cells) > width or row.length < width:
                split = len(row.cells) > width and self._unit == "line" and any(map(is_datum, row.cells))
                hint = " A number with a comma in it needs quotes." * split
                raise self.error(f"there are {len(row.cells)} cells, but the table has {width} columns.{hint}", row)

    @cached_property
    def _mark(self) -> str | None:
        """The decimal mark of most of the cells that can be read in only one way."""
        marked = (x for row in self.rows for x in row.cells if ("." in x or "," in x) and not isinstance(x, Stored))
        votes = Counter(next(iter(found)) for found in map(readings, marked) if len(found) == 1)
        return votes.most_common(1)[0][0] if votes else None

    def number(self, row: Row, column: int, what: str) -> float:
        """The finite number in a cell. `what` names it in errors."""
        text = row.at(column)
        found = readings(text)
        if not found:
            hint = ": a spreadsheet has turned it into a date" if is_date(text) else ""
            cause = f"is {quoted(text)}, which is not a number{hint}" if text else "is missing"
            raise self.error(f"{what} {cause}", row)
        mark = "." if isinstance(text, Stored) or found.get(".") == found.get(",") else self._decimal or self._mark
        mark = mark or (None if "," in text else self._usual)
        if mark is None:
            either = " or ".join(f"{x:g}" for x in found.values())
            raise self.error(f"{what} is {quoted(text)}, which may be {either}. Pass decimal='.' or decimal=','.", row)
        if mark not in found:
            raise self.error(f"{what} is {quoted(text)}, but the decimal mark of this table is {mark!r}", row)
        if not math.isfinite(found[mark]):
            raise self.error(f"{what} is {quoted(text)}, which is too large", row)
        return found[mark]

    def amount(self, row: Row, column: int, what: str) -> float:
        """As `number`, and not below zero."""
        value = self.number(row, column, what)
        if value < 0:
            raise self.error(f"{what} is {value:g}, but cannot be negative", row)
        return value


def is_note(row: Row) -> bool:
    """Whether a last row is prose. One that starts like a number is a damaged row, and must not be dropped."""
    first = next(filter(None, row.cells))
    if _NOTE.match(first) and not first.startswith(("##", "#N", "#V", "#R", "#D")):  # a spreadsheet's error values
        return True
    return not first[0].isdigit() and not any(is_datum(unflagged(text)) or is_date(text) for text in row.cells)
