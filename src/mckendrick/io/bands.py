"""Populations, and any other quantity by age."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import numpy as np
from numpy.typing import ArrayLike

from ..arrays import Array, increasing, is_number
from ..errors import DataError, ModelError, suggestion
from ..model.contacts import persons_in
from ..model.head_counts import HeadCounts
from ..model.slips import warn
from ..model.tables import Bands
from .ages import Ages
from .cells import cell, is_datum, quoted, words
from .codes import OLDEST, first_code
from .series import Series, listing, read_series
from .sheet import Sheet
from .sources import Source, read_sheet

_POPULATION_NAMES = ("population", "pop", "persons", "people", "count", "value", "n", "", "sexes")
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
    sex, year, sheet, decimal : optional
        As in `read_life_table`.

    Raises
    ------
    DataError
        If the table is damaged or ambiguous.

    Examples
    --------
    >>> fertility = mk.read_bands({"age": ["15-29", "30-44"], "rate": [0.06, 0.05]}, outside=0)
    >>> fertility([10, 20, 44.5, 45])
    array([0.  , 0.06, 0.05, 0.  ])
    """
    if outside is not None and not is_number(outside):
        raise DataError(f"outside must be a number, not {outside!r}")
    table = read_sheet(path, sheet, decimal)
    with blaming(table):
        if _is_one_column(table):
            return _bare(table, edges, column=column, outside=outside, sex=sex, year=year)
        series = _pick(table, read_series(table, sex, year), column)
        ages = _without_total(series, in_years=False)
        check_edges(table, ages.edges, edges)
        lower = ages.edges.tolist()
        values = [table.number(label.row, series.column, series.title or "the value") for label in ages.labels]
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
    sex, year, sheet, decimal : optional
        As in `read_life_table`.
    max_age : float, optional
        Where the last band ends, for a model with an unbounded clock. By default its label says, or it is open.

    Returns
    -------
    HeadCounts
        `Bands` of the persons in each band, not a density: ``values.sum()`` is the whole population. As `initial`
        or `at`, each count is spread over its band.

    Raises
    ------
    DataError
        If the table is damaged or ambiguous, or one of `edges` lies inside a band.

    Examples
    --------
    >>> mk.read_population([["0-4", 300], ["5-17", 900], ["18+", 4000]], edges=[0, 18]).values
    array([1200., 4000.])
    """
    table = read_sheet(path, sheet, decimal)
    with blaming(table):
        if _is_one_column(table):
            people = _bare(table, edges, column=column, sex=sex, year=year)
            if np.array_equal(people.values, people.edges):
                raise table.error("the only column holds the ages. The numbers of people are missing.")
        else:
            series = _pick(table, read_series(table, sex, year), column, _POPULATION_NAMES)
            ages = _without_total(series, in_years=True)
            ages.check_start()
            ages.question_oldest("For a table in another unit, use read_bands and HeadCounts(edges, values).")
            people = Bands(ages.edges, [table.amount(x.row, series.column, "the population") for x in ages.labels])
            _question_last(table, ages, people.values)
            if max_age is None and ages.labels[-1].band.ends and people.edges[-1] < ages.end <= OLDEST:
                max_age = ages.end  # a later end, as in 85-999, only says that the band is open
        lower = people.edges if edges is None else increasing(edges, "edges")
        return HeadCounts(lower, persons_in(people, lower), max_age)


def _is_sum(values: Sequence[float] | Array) -> bool:
    """Whether the last value is the total of the others."""
    return values[-1] > 0 and math.isclose(values[-1], sum(map(float, values[:-1])), rel_tol=_ROUNDED)


def _without_total(series: Series, in_years: bool) -> Ages:
    """The ages of a series. A last one that looks like a code is left out if the sum confirms that it is the total."""
    labels = series.labels()
    ordered = sorted(labels, key=lambda label: label.band.lower)
    if first_code([label.band for label in ordered], in_years) is not None and _is_sum(
        [series.sheet.number(label.row, series.column, series.title or "the value") for label in ordered]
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


def _pick(table: Sheet, series: Sequence[Series], column: str | None, preferred: Sequence[str] = ()) -> Series:
    titles = [x.title for x in series]
    if column is None:
        found = [x for x in series if x.is_numeric] or list(series)
        found = [x for x in series if x.name in preferred and (x.name or x in found)] or found
    else:
        wanted = cell(column)
        found = [x for x in series if x.title == wanted]
        found = found or [x for x in series if words(wanted) in (words(x.title), words(x.name))]
    if len(found) == 1:
        return found[0]
    if found:
        raise table.error(f"several columns hold numbers. Pass column= with one of: {listing(x.title for x in found)}")
    if column is None:
        raise table.error("there is no column of values beside the ages")
    raise table.error(f"there is no column {column!r}.{suggestion(column, titles)} There are: {listing(titles)}")
