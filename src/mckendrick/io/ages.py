"""From age labels to the edges of bands that leave no gap and do not overlap."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..arrays import Array
from ..model.slips import warn
from .cells import Band, band, is_date, quoted, readings
from .codes import OLDEST, first_code
from .sheet import Row, Sheet

_DAY_NUMBERS = (30_000, 60_000)  # how spreadsheets store the dates from 1982 to 2064
_AS_RANGES = "If the bands are meant to be unequal, write them as ranges such as 5-14."


class Label(NamedTuple):
    """An age band, with the cell that names it."""

    band: Band
    text: str
    row: Row


def read_label(sheet: Sheet, row: Row, column: int) -> Label:
    text = row.at(column)
    found = Band(sheet.amount(row, column, "the age")) if readings(text) else band(text)
    if is_date(text) or (found and not found.ends and _DAY_NUMBERS[0] < found.lower < _DAY_NUMBERS[1]):
        cause = f"the age {quoted(text)} looks like a band such as 5-9 that a spreadsheet turned into a date"
        raise sheet.error(f"{cause}. Format the column as text and enter the band again.", row)
    if found is None or not math.isfinite(found.lower):
        cause = f"cannot read {quoted(text)} as an age" if text else "the age is missing"
        raise sheet.error(f"{cause}. Write a number, or a band such as 0-4, [0,5), <1 or 75+.", row)
    return Label(found, text, row)


def check_count(sheet: Sheet, count: int, most: int, what: str = "age bands") -> None:
    if count > most:
        raise sheet.error(f"there are {count:,} {what}; the limit is {most:,}")


class Ages:
    """Labels in order of age. `order` gives the position that each had before. Unless `in_years`, any unit will do."""

    def __init__(self, sheet: Sheet, labels: Sequence[Label], in_years: bool = True) -> None:
        self.sheet = sheet
        self.order = sorted(range(len(labels)), key=lambda i: labels[i].band.lower)
        self.labels = [labels[i] for i in self.order]
        if len(labels) > 1 and (last := self.labels[-1]).text.endswith("-"):  # 85- is open, but a first 12- is not
            self.labels[-1] = last._replace(band=Band(last.band.lower, (math.inf,)))
        self.edges: Array = np.array([label.band.lower for label in self.labels])
        if (code := first_code([label.band for label in self.labels], in_years)) is not None:
            before, label = self.labels[code - 1 : code + 1]
            raise sheet.error(
                f"the age {quoted(label.text)} after {quoted(before.text)} looks like a code, such as for a total or "
                f"an unknown age. Remove it. If it is an age, write the bands as ranges, as in 0-29 and {label.text}+.",
                label.row,
            )
        # Among ranges, a bare age is a single year. Otherwise it is the lower end of a band.
        self.ranges = any(x.band.ends and (x.band.lower or x.band.ends != (1,)) for x in self.labels[:-1])
        for before, after in itertools.pairwise(self.labels):
            self._check_pair(before, after)
        if not self.ranges:
            self._check_steps()

    @property
    def end(self) -> float:
        """Where the last band ends, by its label or else by the width of the band before it."""
        last = self.labels[-1].band
        if last.ends:
            touching = len(self.labels) > 1 and self.labels[-2].band.ends == (last.lower, last.lower + 1)
            return last.ends[0] if touching and last.ends[0] > last.lower else last.ends[-1]
        if self.ranges or len(self.labels) == 1:
            return last.lower + 1
        return 2 * last.lower - self.edges[-2]

    def check_start(self, hint: str = "") -> None:
        if self.edges[0] != 0:
            first = self.labels[0]
            raise self.sheet.error(f"the ages start at {quoted(first.text)}, not at 0.{hint}", first.row)

    def question_oldest(self, advice: str) -> None:
        """Warn if a table that is expected in years goes on past any human life."""
        for label in [x for x in self.labels if x.band.lower > OLDEST][-1:]:
            cause = f"the ages go up to {quoted(label.text)}, which is no human age in years, and are taken as they are"
            warn(str(self.sheet.error(f"{cause}. {advice}", label.row)))

    def check_regular(self) -> None:
        """Bare ages rise in equal steps, except that an abridged table splits the first five years."""
        steps = np.diff(self.edges)
        usual = steps[self.edges[:-1] >= 5] if 5 in self.edges[:-1] else steps
        if self.ranges or not len(usual) or self.edges.tolist() == [0, 1, 5]:
            return
        for i in np.flatnonzero((steps > usual.min()) & ~np.isclose(steps, usual.min())):
            raise self._gap(self.labels[i], self.labels[i + 1], f" {_AS_RANGES}")

    def _gap(self, before: Label, after: Label, hint: str = "") -> Exception:
        cause = f"there is a gap in the ages between {quoted(before.text)} and {quoted(after.text)}.{hint}"
        return self.sheet.error(cause, after.row)

    def _check_pair(self, before: Label, after: Label) -> None:
        start = after.band.lower
        if before.band.lower == start:
            cause = f"age {start:g} occurs again, after {self.sheet.place(before.row)}. Keep one entry for each age."
            raise self.sheet.error(cause, after.row)
        ends = before.band.ends or ((before.band.lower + 1,) if self.ranges else (start,))
        if start < ends[0]:
            raise self.sheet.error(f"the ages {quoted(before.text)} and {quoted(after.text)} overlap", after.row)
        if start not in ends:
            raise self._gap(before, after)

    def _check_steps(self) -> None:
        """A long step in a run of equal ones is a lost row."""
        steps = [float(f"{step:.9g}") for step in np.diff(self.edges)]
        for i, step in enumerate(steps):
            if i == len(steps) - 1:
                lost = i >= 3 and steps[i - 3 : i] == [step / 2] * 3
            else:
                around = [steps[i - 1], steps[i + 1]] if i else steps[1:3]
                lost = len(around) == 2 and step > around[0] == around[1]
            if lost:
                raise self._gap(self.labels[i], self.labels[i + 1], f" {_AS_RANGES}")
