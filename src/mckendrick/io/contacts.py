"""Contact matrices: bare, labelled, or one pair of bands a line."""

from __future__ import annotations

import itertools
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .. import limits
from ..arrays import Array
from ..errors import DataError
from ..model.contacts import ContactMatrix
from ..model.tables import Bands
from .ages import Ages, Label, check_count, read_label
from .bands import blaming, check_edges, read_population
from .cells import Band, band, is_date, is_datum, is_label, listing, quoted, readings, words
from .selection import Where, conditions, narrow
from .sheet import Row, Sheet
from .sources import Source, read_sheet
from .text import FilePath

_PARTICIPANT = frozenset("participant participants part respondent contactor individual ego from row i".split())
_CONTACT = frozenset("contact contacts contacted contactee cnt alter to column col j".split())
_LONG_WIDTH = 12  # most columns in a table with one pair a line
_SINGLE_YEARS = 40  # with more bands than this, labels 0, 1, 2, ... are ages and not the numbers of the rows

Place = tuple[Row, int]


class Grid(NamedTuple):
    """The values in order of age, and the edges if the labels give them."""

    values: Array
    edges: Array | None


def read_contact_matrix(
    path: Source,
    edges: ArrayLike | None = None,
    *,
    population: Bands | FilePath | ArrayLike | None = None,
    sheet: str | None = None,
    decimal: str | None = None,
    where: Where | None = None,
) -> ContactMatrix:
    """A contact matrix as it stands in the table: rows are the participant, columns their contacts.

    Parameters
    ----------
    path : path, data frame, dict of columns or array
        Bare numbers; or rows, columns or both labelled ``0-4``, ``[0,5)``, ``75+``; or one line for each pair, with
        the participant's band, the contact's band and the value.
    edges : array_like, optional
        The lower ends of the bands. Needed if the table has no ages; otherwise they must agree with it.
    population : Bands, path, data frame or array, optional
        Used only to check that rows and columns are not swapped. It does not change the values.
    sheet : str, optional
        Needed if a workbook has several sheets with data.
    decimal : {".", ","}, optional
        Needed if the numbers leave the decimal mark in doubt, as ``1,234`` does.
    where : dict, optional
        Keeps the rows with these values in these columns, as in ``{"country": "KEN", "setting": "home"}``.

    Returns
    -------
    ContactMatrix
        Its values have shape (bands, bands) and the unit of the table, usually contacts per person and day. Its edges
        are ages in years.

    Raises
    ------
    DataError
        If the table is damaged, ambiguous or not square. The message gives the file, the line and the cause.

    Warns
    -----
    McKendrickWarning
        If the transpose is much closer to reciprocal in `population`.

    Examples
    --------
    >>> from pathlib import Path
    >>> _ = Path("contacts.csv").write_text(",0-17,18+\\n0-17,8,3\\n18+,1,6\\n")
    >>> mk.read_contact_matrix("contacts.csv")
    <ContactMatrix: 2 bands, the last from age 18, leading eigenvalue 9>
    """
    table = read_sheet(path, sheet, decimal)
    if where := conditions(where):
        narrow(table, where)
    values, labelled = _long_form(table) or _square_form(table)
    with blaming(table):
        if labelled is not None:
            check_edges(table, labelled, edges)
            edges = labelled
        elif edges is None:
            raise table.error(f"the table gives no ages. Pass edges= with the lower ends of its {len(values)} bands.")
        matrix = ContactMatrix(values, edges)
        if population is not None:
            matrix.check_orientation(_people(population, matrix._bands))
    return matrix


def _people(population: Bands | FilePath | ArrayLike, edges: Array) -> Bands:
    if isinstance(population, Bands):
        return population
    try:
        return read_population(population, edges)
    except DataError as problem:  # its advice names the arguments of read_population
        raise DataError(f"population=read_population(...) failed: {problem}") from None


def _ages(table: Sheet, labels: Sequence[Label]) -> Ages:
    ages = Ages(table, labels)
    ages.check_start()
    ages.question_oldest("For a matrix in another unit, use ContactMatrix(values, edges).")
    return ages


def _counts(texts: Sequence[str]) -> bool:
    """Whether the labels only number the rows or columns, from 0 or from 1."""
    bands = [band(text) for text in texts]
    firsts = (0, 1) if len(texts) <= _SINGLE_YEARS else (1,)
    return any(bands == [Band(first + i) for i in range(len(texts))] for first in firsts)


def _long_form(table: Sheet) -> Grid | None:
    """The matrix, if two columns repeat the same age labels."""
    start = next((i for i, row in enumerate(table.rows) if sum(is_datum(x) or is_date(x) for x in row.cells) > 2), None)
    if start is None or (width := len(table.rows[start].cells)) > _LONG_WIDTH:
        return None
    while start and sum(bool(band(x)) for x in table.rows[start - 1].cells) == 2 and _repeats(table.rows, start - 1):
        start -= 1  # a pair whose value is damaged
    body, above = table.rows[start:], table.rows[start - 1].cells if start else []
    names = above if len(above) >= width and not any(map(is_datum, above)) else [""] * width
    seen = [{row.at(i) for row in body} for i in range(width)]
    repeating = [i for i in range(width) if 1 < len(seen[i]) < len(body) and any(map(is_datum, seen[i]))]
    alike = (x for x in itertools.combinations(repeating, 2) if _mostly_equal(seen[x[0]], seen[x[1]]))
    if (pair := next(alike, None)) is None:
        return None
    leaning = [bool(_CONTACT & set(words(names[i]))) - bool(_PARTICIPANT & set(words(names[i]))) for i in pair]
    if len(body) <= width and not any(leaning) and all(map(readings, seen[pair[1]])):
        return None  # a small square matrix with repeated values
    table.check_width(body, len(names))
    others = [i for i in range(width) if i not in pair and any(map(readings, seen[i]))]
    others = [i for i in others if names[i]] or others
    others = [i for i in others if len(seen[i]) > 1] or others
    if len(others) != 1:
        found = listing(names[i] for i in others) or "none"
        raise table.error(f"beside the two columns of ages there must be one of numbers, but there are: {found}")
    return _from_pairs(table, names, body, pair[::-1] if leaning[0] > leaning[1] else pair, others[0])


def _repeats(rows: Sequence[Row], index: int) -> bool:
    """Whether each age label in a row occurs again below it, in the same column."""
    labels = [(i, text) for i, text in enumerate(rows[index].cells) if band(text)]
    return all(any(row.at(i) == text for row in rows[index + 1 :]) for i, text in labels)


def _mostly_equal(first: set[str], second: set[str]) -> bool:
    return 2 * len(first & second) > len(first | second)


def _from_pairs(table: Sheet, names: Sequence[str], body: Sequence[Row], pair: Sequence[int], column: int) -> Grid:
    check_count(table, len({band(x) for x in {row.at(pair[0]) for row in body}}), limits.CONTACT_BANDS)
    labels: dict[Band, Label] = {}
    rows: dict[tuple[Band, ...], Row] = {}
    for row in body:
        both = [read_label(table, row, i) for i in pair]
        key = tuple(labels.setdefault(label.band, label).band for label in both)
        if rows.setdefault(key, row) is not row:
            cause = f"the pair {listing(x.text for x in both)} occurs again, after {table.place(rows[key])}"
            first = rows[key]
            others = [x for i, x in enumerate(names) if x and i not in (*pair, column) and row.at(i) != first.at(i)]
            advice = f": pass where= with a value for {listing(others)}" if others else ""
            raise table.error(f"{cause}. Keep the rows of one setting, place and time{advice}.", row)
    ordered = sorted(labels.values(), key=lambda label: label.band.lower)
    edges = None if _counts([label.text for label in ordered]) else _ages(table, ordered).edges
    values = []
    for participant, contact in itertools.product(ordered, repeat=2):
        if (participant.band, contact.band) not in rows:
            cause = f"there is no row for participants {quoted(participant.text)} and contacts {quoted(contact.text)}"
            raise table.error(f"{cause}. Write 0 if they have none.")
        values.append(table.amount(rows[participant.band, contact.band], column, "the number of contacts"))
    return Grid(np.reshape(values, (len(ordered), -1)), edges)


def _square_form(table: Sheet) -> Grid:
    header, body, side = _square_layout(table)
    size = len(body)
    check_count(table, size, limits.CONTACT_BANDS)
    values = np.array([[table.amount(row, side + j, f"entry {j + 1}") for j in range(size)] for row in body])
    across = [(header, len(header.cells) - size + j) for j in range(size)] if header else []
    down = [(row, 0) for row in body] if side else []
    rows, columns = _axis(table, down), _axis(table, across)
    if not (known := rows or columns):
        names = [[row.at(i).casefold() for row, i in places] for places in (down, across)]
        if names[0] != names[1] and sorted(names[0]) == sorted(names[1]):
            raise table.error("the rows and the columns have the same names in different orders", header)
        return Grid(values, None)
    rows, columns = rows or known, columns or known
    for first, second in zip(rows.labels, columns.labels, strict=True):
        if first.band.lower != second.band.lower:
            cause = f"the rows have a band {quoted(first.text)} where the columns have {quoted(second.text)}"
            raise table.error(cause, first.row)
    return Grid(values[np.ix_(rows.order, columns.order)], known.edges)


def _square_layout(table: Sheet) -> tuple[Row | None, list[Row], bool]:
    """The row of column labels, the rows of numbers, and whether these start with a label."""
    rows = _without_text_on_the_right(table.rows)
    _check_filled(table, rows)
    width = Counter(len(row.cells) for row in reversed(rows)).most_common(1)[0][0]
    start = next((i for i, row in enumerate(rows) if _holds_numbers(row, width)), 0)
    body, first = rows[start:], rows[start].cells
    cornered = len(first) == width - 1 or not readings(first[0])
    if len(body) == width + 1 and _are_labels(first):
        header, body, side = body[0], body[1:], False
    elif len(body) == width > 1 and cornered and _are_labels(first[1 - width :]) and _starts_with_labels(body[1:]):
        header, body, side = body[0], body[1:], True
    else:
        side = width > 1 and _starts_with_labels(body) and (len(body) != width or not readings(body[-1].cells[0]))
        above = rows[start - 1].cells if start else []
        fits = width - side <= len(above) <= width and all(above[side - width :]) and width > 1
        header = rows[start - 1] if fits else None  # type: ignore[assignment]
        if not fits and sum(bool(band(text)) for text in above) > 1:
            raise table.error(f"there are {len(above)} labels for {width - side} columns of numbers", rows[start - 1])
    table.check_width(body, width)
    if len(body) != width - side:
        cause = f"a contact matrix must be square, but there are {len(body)} rows of {width - side} numbers"
        is_cut = len(body) > width - side and all(width < row.length < np.inf for row in body)
        hint = "The last column is empty." if is_cut else "Is one missing, or are there totals or notes?"
        raise table.error(f"{cause} from here on. {hint}", body[0])
    return header, body, side


def _check_filled(table: Sheet, rows: Sequence[Row]) -> None:
    """Name the cause if the labels have no numbers at all below them, or the last column has none."""
    body = [row for row in rows if any(map(readings, row.cells)) and sum(map(is_label, row.cells)) < 2]
    pairs = [row for row in rows if len(row.cells) == sum(map(is_label, row.cells)) == 2]
    if not body and len(pairs) > 1:
        raise table.error("the column of values after the two ages is empty", pairs[0])
    if not body or (len(rows) == 1 < len(rows[0].cells) and _are_labels([x for x in rows[0].cells if is_datum(x)])):
        raise table.error("there is a header, but no rows of numbers below it", rows[-1])
    filled, above = max(len(row.cells) for row in body), rows[max(rows.index(body[0]) - 1, 0)]
    numbers = filled - (not readings(body[-1].at(0)))
    if len(body) == numbers + 1 and len(above.cells) > filled and is_datum(above.cells[-1]):
        raise table.error(f"the last column, {quoted(above.cells[-1])}, is empty", above)


def _without_text_on_the_right(rows: list[Row]) -> list[Row]:
    """Drops a named column of remarks after the last age, or moves it to the left if it holds the row labels."""
    top = next((i for i, row in enumerate(rows) if sum(map(is_datum, row.cells)) > 1), 0)
    *names, name = rows[top].cells
    last, body = len(names), rows[top + 1 :]
    ranged = any((found := band(text)) and found.ends for text in names[1:])
    if not ranged or is_datum(name) or is_date(name) or any(len(row.cells) > last + 1 for row in body):
        return rows
    if not any(is_datum(row.at(last)) for row in body):
        return rows[:top] + [row._replace(cells=row.cells[:last]) for row in rows[top:]]
    if not all(readings(row.at(last)) for row in body) and all(band(row.at(last)) for row in body):
        return rows[:top] + [row._replace(cells=[row.at(last), *row.cells[:last]]) for row in rows[top:]]
    return rows


def _holds_numbers(row: Row, width: int) -> bool:
    """Whether at least half of the cells after the first, which may be a label, are numbers."""
    return 2 * sum(bool(readings(text)) for text in row.cells[width > 1 :]) >= max(width - 1, 1)


def _are_labels(texts: Sequence[str]) -> bool:
    """Whether cells that may all be numbers are ages: they rise from 0, or count from 1."""
    lower = [found.lower if (found := band(text) or _bare_age(text)) else np.nan for text in texts]
    return _counts(texts) or (lower[0] == 0 and all(a < b for a, b in itertools.pairwise(lower)))


def _bare_age(text: str) -> Band | None:
    return next(map(Band, readings(text).values()), None)


def _starts_with_labels(rows: Sequence[Row]) -> bool:
    texts = [row.cells[0] for row in rows]
    return _are_labels(texts) or 2 * sum(not readings(text) for text in texts) > len(texts)


def _axis(table: Sheet, places: Sequence[Place]) -> Ages | None:
    """The ages along one side, unless its labels are names such as V1 or only count."""
    texts = [row.at(i) for row, i in places]
    if _counts(texts) or not any(is_datum(text) or is_date(text) for text in texts):
        return None
    return _ages(table, [read_label(table, *place) for place in places])
