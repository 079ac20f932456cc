"""Populations, and any other quantity by age."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import numpy as np
from numpy.typing import ArrayLike

from ..arrays import Array, increasing, is_number
from ..errors import DataError, ModelError
from ..model.contacts import persons_in
from ..model.head_counts import HeadCounts
from ..model.slips import warn
from ..model.tables import Bands
from .ages import Ages
from .cells import cell, is_datum, is_missing, listing, quoted, readings
from .codes import OLDEST, first_code
from .selection import Where
from .series import AGE, VALUE, Request, Series, pick, read_series
from .sheet import Sheet
from .sources import Source, read_sheet
from .vocabulary import POPULATION_COLUMNS

_ROUNDED = 1e-3  # relative; how far a printed total may be from the sum of its rounded parts
_MANY_BANDS = 10  # one that holds as many people as so many others together is hardly a band


def read_bands(
    path: Source,
    column: str | None = None,
    *,
    edges: ArrayLike | None = None,
    outside: float | None = None,
    sex: str | None = None,
    year: int | str | None = None,
    sheet: str | None = None,
    decimal: str | None = None,
    where: Where | None = None,
    age: str | int | None = None,
) -> Bands:
    """Any quantity by age, such as a fertility or a vaccination rate. Nothing is rescaled.

    Parameters
    ----------
    path : path, data frame, dict of columns or rows
        A table of ages and values, or one column of values.
    column : str, optional
        Needed if several columns hold numbers.
    edges : array_like, optional
        The lower ends of the bands. Needed if the table has no ages; otherwise they must agree with it.
    outside : float, optional
        The value at ages that the table does not cover. Without it the ages must start at 0, and the last value
        holds at all later ages.
    sex : {"female", "male", "both"}, optional
        Needed if the table has several and none is both sexes together.
    year : int or str, optional
        A year, or a period such as ``"2015-2020"``. Needed if the table has several.
    where : dict, optional
        Keeps the rows with these values in these columns, as in ``{"name": "Kenya"}``.
    age : str or int, optional
        The name of the column of ages, or its number from 1. Needed if it cannot be recognised.
    sheet : str, optional
        Needed if a workbook has several sheets with data.
    decimal : {".", ","}, optional
        Needed if the numbers leave the decimal mark in doubt, as ``1,234`` does.

    Returns
    -------
    Bands
        One value for each band. Ages and values keep the units of the table.

    Raises
    ------
    DataError
        If the table is damaged or ambiguous. The message gives the cause, and the argument that settles it.

    Warns
    -----
    McKendrickWarning
        If a value for an unknown age is left out.

    Examples
    --------
    >>> fertility = mk.read_bands({"age": ["15-29", "30-44"], "rate": [0.06, 0.05]}, outside=0)
    >>> fertility([10, 20, 44.5, 45])
    array([0.  , 0.06, 0.05, 0.  ])
    """
    if outside is not None and not is_number(outside):
        raise DataError(f"outside must be a number, not {outside!r}")
    table, request = read_sheet(path, sheet, decimal), Request(column, sex, year, where, age)
    with blaming(table):
        if _is_one_column(table):
            return _bare(table, edges, outside=outside, **request._asdict())
        series = pick(table, read_series(table, request))
        _unknown(series)
        ages = _without_total(series, in_years=False)
        check_edges(table, ages.edges, edges)
        lower = ages.edges.tolist()
        values = [table.number(label.row, VALUE, series.title or "the value") for label in ages.labels]
        if outside is None:
            ages.check_start(" Pass outside= with the value at the other ages.")
            return Bands(lower, values)
        if lower[0] > 0:
            lower, values = [0, *lower], [outside, *values]
        if math.isfinite(ages.end):
            lower, values = [*lower, ages.end], [*values, outside]
        return Bands(lower, values)


def read_population(
    path: Source,
    edges: ArrayLike | None = None,
    *,
    column: str | None = None,
    sex: str | None = None,
    year: int | str | None = None,
    sheet: str | None = None,
    decimal: str | None = None,
    max_age: float | None = None,
    where: Where | None = None,
    age: str | int | None = None,
) -> HeadCounts:
    """The number of people in each age band.

    Parameters
    ----------
    path : path, data frame, dict of columns or rows
        A table of ages and persons, or one column of persons.
    edges : array_like, optional
        The lower ends of the bands into which to sum the table. Needed if it has no ages.
    column : str, optional
        Needed if several columns could hold the population.
    sex : {"female", "male", "both"}, optional
        Needed if the table has several and none is both sexes together. Without such a total, "both" adds the two.
    year : int or str, optional
        A year, or a period such as ``"2015-2020"``. Needed if the table has several.
    where : dict, optional
        Keeps the rows with these values in these columns, as in ``{"name": "Kenya"}``.
    age : str or int, optional
        The name of the column of ages, or its number from 1. Needed if it cannot be recognised.
    sheet : str, optional
        Needed if a workbook has several sheets with data.
    decimal : {".", ","}, optional
        Needed if the numbers leave the decimal mark in doubt, as ``1,234`` does.
    max_age : float, optional
        Where the last band ends, for a model with an unbounded clock. By default its label says, or it is open.

    Returns
    -------
    HeadCounts
        `Bands` of the persons in each band, not a density: ``values.sum()`` is the whole population. As `initial`
        or `at`, each count is spread over its band. Ages are in years, and counts keep the unit of the table, which
        may be thousands.

    Raises
    ------
    DataError
        If the table is damaged or ambiguous, a subtotal is not the sum of its bands, or one of `edges` lies inside a
        band. The message gives the cause, and the argument that settles it.

    Warns
    -----
    McKendrickWarning
        If people of unknown age are left out, the bands do not add up to the table's total, or an age is above 130.

    Examples
    --------
    >>> mk.read_population([["0-4", 300], ["5-17", 900], ["18+", 4000]], edges=[0, 18]).values
    array([1200., 4000.])
    """
    table, request = read_sheet(path, sheet, decimal), Request(column, sex, year, where, age)
    with blaming(table):
        if _is_one_column(table):
            people = _bare(table, edges, **request._asdict())
            if np.array_equal(people.values, people.edges):
                raise table.error("the only column holds the ages. The numbers of people are missing.")
        else:
            found = read_series(table, request, counts=True)
            sexes = ["female", "male"] if {"female", "male"} <= {x.sex for x in found} else []
            parts = [[x for x in found if x.sex == sex] for sex in sexes] or [found]
            (ages, counts), *others = (_counts(pick(table, part, POPULATION_COLUMNS)) for part in parts)
            for other, more in others:
                if not np.array_equal(other.edges, ages.edges):
                    raise table.error("the sexes have different age bands, so they cannot be added. Read each alone.")
                counts = counts + more
            people = Bands(ages.edges, counts)
            if max_age is None and ages.labels[-1].band.ends and people.edges[-1] < ages.end <= OLDEST:
                max_age = ages.end  # a later end, as in 85-999, only says that the band is open
        lower = people.edges if edges is None else increasing(edges, "edges")
        return HeadCounts(lower, persons_in(people, lower), max_age)


def _counts(series: Series) -> tuple[Ages, Array]:
    """The people in each band, checked against every sum that the table prints."""
    table, ages = series.sheet, _without_total(series, in_years=True)
    ages.check_start()
    ages.question_oldest("For a table in another unit, use read_bands and HeadCounts(edges, values).")
    counts = np.array([table.amount(label.row, VALUE, "the population") for label in ages.labels])
    _question_last(table, ages, counts)
    edges = [*ages.edges.tolist(), ages.end]
    for label in series.subtotals:
        end = math.inf if label.band.is_open else next((x for x in label.band.ends[::-1] if x in edges), None)
        if label.band.lower in edges and end is not None:
            parts = counts[(ages.edges >= label.band.lower) & (ages.edges < end)]
            if not _adds_up(parts, printed := table.amount(label.row, VALUE, "the population")):
                cause = f"the ages {quoted(label.text)} overlap other bands, whose sum is {parts.sum():.9g}"
                raise table.error(f"{cause} and not {printed:.9g}", label.row)
    parts = np.append(counts, _unknown(series))
    totals = {table.number(row, VALUE, "the total"): row for row in series.totals if readings(row.at(VALUE))}
    if totals and not any(_adds_up(parts, printed) for printed in totals):
        cause = f"the total is {max(totals):.9g}, but the bands add up to {parts.sum():.9g}. Is a row missing?"
        warn(str(table.error(cause, totals[max(totals)])))
    return ages, counts


def _adds_up(parts: Array, printed: float) -> bool:
    """Whether a printed sum is that of its parts, each of which may have been rounded to a whole number."""
    rounding = len(parts) / 2 if np.array_equal(parts, parts.round()) else 0
    return math.isclose(sum(parts.tolist()), printed, rel_tol=_ROUNDED, abs_tol=rounding)


def _unknown(series: Series) -> float:
    """What the table gives for an unknown age. No band can hold it, so a warning says that it is left out."""
    total = 0.0
    for row in series.of_unknown_age:
        if not is_missing(row.at(VALUE)) and (value := series.sheet.number(row, VALUE, "the value")):
            warn(str(series.sheet.error(f"{value:.9g} of unknown age ({quoted(row.at(AGE))}) are left out", row)))
            total += value
    return total


def _is_sum(values: Sequence[float] | Array) -> bool:
    """Whether the last value is the total of the others."""
    return values[-1] > 0 and math.isclose(values[-1], sum(map(float, values[:-1])), rel_tol=_ROUNDED)


def _without_total(series: Series, in_years: bool) -> Ages:
    """The ages of a series. A last one that looks like a code is left out if the sum confirms that it is the total."""
    labels = series.labels
    ordered = sorted(labels, key=lambda label: label.band.lower)
    if first_code([label.band for label in ordered], in_years) is not None and _is_sum(
        [series.sheet.number(label.row, VALUE, series.title or "the value") for label in ordered]
    ):
        labels = ordered[:-1]
    return Ages(series.sheet, labels, in_years)


def _question_last(table: Sheet, ages: Ages, people: Array) -> None:
    """Warn of a total whose code could also be an age."""
    last = ages.labels[-1]
    if len(people) > _MANY_BANDS and not last.band.ends and _is_sum(people):
        cause = f"age {quoted(last.text)} has as many people as all the others together. If that is the total"
        warn(str(table.error(f"{cause}, remove the row. If not, write the age as {last.text}+.", last.row)))


@contextmanager
def blaming(table: Sheet) -> Iterator[None]:
    """Report what a constructor refuses as a fault of the table."""
    try:
        yield
    except ModelError as problem:
        raise table.error(str(problem)) from None


def check_edges(table: Sheet, labelled: Array, edges: ArrayLike | None) -> None:
    if edges is not None and not np.array_equal(increasing(edges, "edges"), labelled):
        raise table.error(f"edges= differs from the ages in the table, which are {listing(map(cell, labelled))}")


def _is_one_column(table: Sheet) -> bool:
    return all(len(row.cells) == 1 or not any(map(is_datum, row.cells)) for row in table.rows)


def _bare(table: Sheet, edges: ArrayLike | None, **unusable: object) -> Bands:
    """The numbers of a table with one column, below its title or name."""
    if edges is None:
        raise table.error("there is one column and no ages. Add a column of ages, or pass edges=.")
    for name, value in unusable.items():
        if value is not None:
            raise table.error(f"there is just one column of numbers, so leave out {name}=")
    start = next((i for i, row in enumerate(table.rows) if is_datum(row.cells[0])), 0)
    return Bands(edges, [table.number(row, 0, "the value") for row in table.rows[start:]])
