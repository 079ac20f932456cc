"""Life tables, as death rates by age."""

from __future__ import annotations

import itertools
import math
import re
import warnings
from collections.abc import Sequence

import numpy as np

from ..arrays import Array
from ..errors import DataError, McKendrickWarning
from ..model.tables import Bands
from .ages import Ages
from .cells import listing, words
from .selection import Where
from .series import VALUE, Request, Series, has_value, pick, read_series
from .sheet import Sheet
from .sources import Source, read_sheet
from .vocabulary import MEASURES, VALUE_COLUMNS

_SYMBOL = re.compile(r"(?<![a-z])([qmle]) ?\(x(?:, ?n)?\)", re.IGNORECASE)  # within a longer name
_OLD = 80  # years; from this age on a small population may have nobody left
_HIGHEST_RATE = 10.0  # per year; the tables of the Human Mortality Database reach 6 at the oldest ages
_CENTENARIAN = 100  # years; from this age on, one death in a few days of exposure can give any rate
_FEW_ALIVE = 0.01  # if fewer reach the last band, an estimate of its rate hardly changes the life expectancy
_LONG_TAIL = 0.25  # share of all years lived; in no national table does the last band hold as much
_DISAGREEMENT = 0.02  # relative, between the life expectancy of the rates and the printed one


def read_life_table(
    path: Source,
    sex: str | None = None,
    year: int | str | None = None,
    *,
    sheet: str | None = None,
    decimal: str | None = None,
    where: Where | None = None,
    age: str | int | None = None,
    quantity: str | None = None,
    column: str | None = None,
) -> Bands:
    """Death rates by age from a life table.

    Reads any table of age with ``qx``, ``mx`` or ``lx``, in that order of preference, in the layouts of statistical
    offices. ``qx`` becomes the constant rate ``-log(1 - qx)/width``, so the share alive at each edge is that of the
    table.

    Parameters
    ----------
    path : path, data frame, dict of columns or rows
        A text file or an .xlsx workbook, or the table itself.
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
    quantity : {"qx", "mx", "lx"}, optional
        The column to use. Needed to say what the values are if no heading does.
    column : str, optional
        The heading of the values. Needed if several columns could hold them, such as one for each country.

    Returns
    -------
    Bands
        Deaths per person and year, by age in years. The last band is open.

    Raises
    ------
    DataError
        If the table is damaged or ambiguous. The message gives the file, the line and the cause, and the
        argument that settles it.

    Warns
    -----
    McKendrickWarning
        If many reach the last band and its rate is in doubt, or the rates do not give the printed life expectancy.

    Examples
    --------
    >>> from pathlib import Path
    >>> _ = Path("deaths.csv").write_text("age,mx\\n<1,0.004\\n1-59,0.001\\n60+,0.05\\n")
    >>> round(mk.read_life_table("deaths.csv").life_expectancy, 1)
    76.8
    """
    if quantity not in (None, "qx", "mx", "lx"):
        raise DataError(f"quantity must be 'qx', 'mx' or 'lx', not {quantity!r}")
    table = read_sheet(path, sheet, decimal)
    found = _measures(table, read_series(table, Request(column, sex, year, where, age)), quantity)
    measure = next(iter(found))
    ages = found[measure].ages()
    ages.check_start()
    ages.question_oldest("For a table in another unit, use read_bands.")
    for name, other in found.items():
        if len(other.rows) > len(found[measure].rows) and len(other.labels) > len(ages.edges):
            raise table.error(f"{measure} stops at this age, but {name} goes on; a row is missing", ages.labels[-1].row)
    ages = _while_alive(ages, measure)
    if measure == "mx":
        rates, doubt = _from_rates(ages), ""
    else:
        dying = _from_probabilities(ages) if measure == "qx" else _from_survivors(ages)
        rates, doubt = _rates(dying, ages, found)
    result = Bands(ages.edges[: len(rates)], rates)
    if rates[-1] == 0:
        raise table.error("the death rate of the last band is 0, so nobody there would die", ages.labels[-1].row)
    if doubt := doubt or _doubt(result, ages, found):
        warnings.warn(f"{table.name}: {doubt}", McKendrickWarning, stacklevel=2)
    return result


def _measures(table: Sheet, series: Sequence[Series], quantity: str | None) -> dict[str, Series]:
    """The columns that hold qx, mx, lx and ex. The first is the one to use, and only it must be unique."""
    titles = "".join(word for row in table.rows[:3] for text in row.cells for word in words(text))
    unnamed = "mx" if "deathrates" in titles else None  # the columns of such a table are named by sex alone
    held = [(x, _measure(x) if x.names else unnamed) for x in series]
    if quantity and not any(measure in ("qx", "mx", "lx") for _, measure in held):
        values = pick(table, [x for x, measure in held if not measure], VALUE_COLUMNS)
        held.append((values, quantity))
    found: dict[str, Series] = {}
    for name in sorted(MEASURES, key=lambda name: name != quantity):
        matches = [x for x, measure in held if measure == name]
        matches = [x for x in matches if x.is_numeric] or matches[:1]  # the others hold flags
        if name == "lx" and not found:
            matches = [x for x in matches if not _is_person_years(x)]
        if len(matches) > 1 and not found:
            shown = listing(x.title for x in matches)
            raise table.error(f"several columns hold {name}. Pass column= with one of: {shown}")
        if len(matches) == 1:
            found[name] = matches[0]
    if not found.keys() - {"ex"} or (quantity and quantity not in found):
        hint = " Lx with a capital counts years lived, not survivors." * any("Lx" in x.title for x in series)
        hint = hint or " If one holds them under another name, pass quantity= to say which it is." * (not quantity)
        shown = listing(x.title for x in series)
        raise table.error(f"no column is named {quantity or 'qx, mx or lx'}. There are: {shown}.{hint}")
    return found


def _measure(series: Series) -> str | None:
    if symbol := _SYMBOL.search(series.title):
        return f"{symbol[1].lower()}x"
    return next((x for x, pattern in MEASURES.items() if any(re.fullmatch(pattern, y) for y in series.names)), None)


def _while_alive(ages: Ages, measure: str) -> Ages:
    """Without the oldest ages, if they have no value or a rate of 0 because hardly anybody reaches them."""
    given = list(itertools.takewhile(has_value, ages.labels))
    values = np.array([ages.sheet.amount(label.row, VALUE, measure) for label in given])
    count = len(values) if measure == "lx" else len(np.trim_zeros(values, "b"))
    if not 0 < count < len(ages.labels) or ages.edges[count] < _OLD:
        return ages
    with np.errstate(all="ignore"):
        if measure == "mx":
            alive = np.exp(-values[:count] @ np.diff(ages.edges[: count + 1]))
        else:
            alive = np.prod(1 - values) if measure == "qx" else values[-1] / values[0]
    return Ages(ages.sheet, given[:count]) if alive < _FEW_ALIVE else ages


def _is_person_years(series: Series) -> bool:
    """Lx differs from lx in letter case alone, which people change; but survivors start from a power of ten."""
    if not re.search(r"(?<![A-Za-z])L(?![a-wyzA-WYZ])", series.title):
        return False
    first = _value(series, 0)
    return not first or not math.log10(first).is_integer()


def _value(series: Series | None, age: float) -> float | None:
    """The entry for the band that starts at `age`, if there is one."""
    if series is None or not series.is_numeric:
        return None
    rows = (label.row for label in series.ages().labels if label.band.lower == age and has_value(label))
    return next((series.sheet.amount(row, VALUE, series.title) for row in rows), None)


def _column(ages: Ages, name: str, most: float | Array = math.inf, reason: str = "") -> Array:
    values = np.array([ages.sheet.amount(label.row, VALUE, name) for label in ages.labels])
    for i in np.flatnonzero(values > most):
        raise ages.sheet.error(f"{name} is {values[i]:g}, {reason}", ages.labels[i].row)
    return values


def _from_rates(ages: Ages) -> Array:
    reason = (
        "too high for deaths per person and year. Divide a rate per 1,000 by 1,000. "
        "M(x) in an actuarial table is not a death rate."
    )
    return _column(ages, "mx", np.where(ages.edges < _CENTENARIAN, _HIGHEST_RATE, math.inf), reason)


def _from_probabilities(ages: Ages) -> Array:
    ages.check_regular()
    dying = _column(ages, "qx", 1, "but a probability cannot be above 1. Is it per 100 or per 1,000?")
    for i in np.flatnonzero((dying[:-1] == 1) & (dying[1:] % 1 != 0)):
        raise ages.sheet.error("qx is 1, so nobody survives, but the table goes on", ages.labels[i].row)
    return dying


def _from_survivors(ages: Ages) -> Array:
    alive = _column(ages, "lx")
    for i in np.flatnonzero(np.diff(alive) > 0):
        cause = f"lx rises from {alive[i]:g} to {alive[i + 1]:g}, but survivors can only become fewer"
        raise ages.sheet.error(cause, ages.labels[i + 1].row)
    return 1 - np.divide(np.append(alive[1:], 0), alive, out=np.zeros_like(alive), where=alive > 0)


def _rates(dying: Array, ages: Ages, found: dict[str, Series]) -> tuple[Array, str]:
    """The rates that give these probabilities of dying, up to the first band that nobody leaves alive."""
    last = int(np.argmax(np.append(dying[:-1], 1) == 1))
    edges, start = ages.edges[: last + 1], float(ages.edges[last])
    width = float(np.append(ages.edges, ages.end)[last + 1]) - start
    with np.errstate(over="ignore"):
        rates = -np.log1p(-dying[:last]) / np.diff(edges)
    doubt = ""
    if dying[last] < 1 and 0 < width < math.inf:
        rate = -math.log1p(-dying[last]) / width
    elif remaining := _value(found.get("ex"), start):
        rate = 1 / remaining  # before mx, because the WHO's ex is not 1/mx there
    elif given := _value(found.get("mx"), start):
        rate = given
    elif last < len(dying) - 1:
        rate = 2 / width  # all die within this band, on average halfway through
    elif not rates.any():
        raise ages.sheet.error(
            "the table gives no death rate for its last band, nor any before it", ages.labels[-1].row
        )
    else:
        rate = _extrapolated(edges, rates)
        if (alive := np.prod(1 - dying[:last])) > _FEW_ALIVE:
            doubt = (
                f"the table gives no death rate from age {start:g}, which {alive:.0%} reach, so {rate:.3g} was "
                "estimated from the bands before. Add a column mx or ex to set it."
            )
    rates = np.append(rates, rate)
    for i in np.flatnonzero(~np.isfinite(rates)):
        raise ages.sheet.error("the death rate of this band is too large to represent", ages.labels[i].row)
    return rates, doubt


def _extrapolated(edges: Array, rates: Array) -> float:
    """One over the mean remaining life, if the rate keeps growing as it does between the last two bands (Gompertz)."""
    from scipy.special import hyperu

    if len(rates) < 2 or not 0 < rates[-2] < rates[-1]:
        return float(rates[rates > 0][-1])
    with np.errstate(all="ignore"):
        growth = np.log(rates[-1] / rates[-2]) / ((edges[-1] - edges[-3]) / 2)
        at_edge = rates[-1] * np.exp(growth * (edges[-1] - edges[-2]) / 2)
        return float(growth / hyperu(1, 1, at_edge / growth))  # U(1, 1, z) = exp(z) E1(z)


def _doubt(rates: Bands, ages: Ages, found: dict[str, Series]) -> str:
    """Why the table seems cut short or misunderstood; empty if it does not."""
    with np.errstate(all="ignore"):
        expectancy, start = rates.life_expectancy, rates.edges[-1]
        beyond = np.exp(-rates.values[:-1] @ np.diff(rates.edges)) / rates.values[-1]
    printed = _value(found.get("ex"), 0)
    if printed and abs(expectancy - printed) > _DISAGREEMENT * printed:
        return f"the death rates give a life expectancy of {expectancy:.2f}, but the table says {printed:.2f}"
    if not printed and not ages.labels[-1].band.is_open and beyond > _LONG_TAIL * expectancy:
        return (
            f"the table stops at age {start:g} with many still alive, and its last rate now holds at all later ages. "
            f"If rows are not missing, write the last age as {start:g}+."
        )
    return ""
