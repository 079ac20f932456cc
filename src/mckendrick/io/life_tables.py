"""Life tables, as death rates by age."""

from __future__ import annotations

import math
import re
import warnings
from collections.abc import Sequence

import numpy as np

from ..arrays import Array
from ..errors import McKendrickWarning
from ..model.tables import Bands
from .ages import Ages
from .cells import words
from .series import Series, listing, read_series
from .sheet import Sheet
from .sources import Source, read_sheet

_MEASURES = {  # matched against a name without its spaces and punctuation
    "qx": r"n?qx.*|q|.*(?:probabilityofd(?:ying|eath)|deathprobability).*",
    "mx": r"n?mx.*|(?:central|agespecific)?(?:death|mortality)rates?",
    "lx": r"lx.*|l|(?:numberof)?survivors",
    "ex": r"ex(?:expectation.*)?|lifeexpectancy|expectationoflife.*",
}
_HIGHEST_RATE = 10.0  # per year; the tables of the Human Mortality Database reach 6 at the oldest ages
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
) -> Bands:
    """Death rates by age from a life table.

    Reads the files of the US Social Security Administration, the Human Mortality Database and the WHO as they are,
    and any table of age with ``qx``, ``mx`` or ``lx``, in that order of preference. ``qx`` becomes the constant rate
    ``-log(1 - qx)/width``, so the share alive at each edge is that of the table.

    Parameters
    ----------
    path : path, data frame, dict of columns or rows
        A text file or an .xlsx workbook, or the table itself.
    sex : {"female", "male", "both"}, optional
        Needed if the table has several and none is both sexes together.
    year : int or str, optional
        Needed if the table has several.
    sheet : str, optional
        Needed if a workbook has several sheets with data.
    decimal : {".", ","}, optional
        Needed if the numbers leave the decimal mark in doubt, as ``1,234`` does.

    Returns
    -------
    Bands
        Deaths per person and year. The last band is open.

    Raises
    ------
    DataError
        If the table is damaged or ambiguous. The message gives the file, the line and the cause.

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
    table = read_sheet(path, sheet, decimal)
    found = _measures(table, read_series(table, sex, year))
    measure = next(name for name in _MEASURES if name in found)
    ages = found[measure].ages()
    ages.check_start()
    ages.question_oldest("For a table in another unit, use read_bands.")
    for name, other in found.items():
        if len(other.rows) > len(ages.edges):
            raise table.error(f"{measure} stops at this age, but {name} goes on; a row is missing", ages.labels[-1].row)
    if measure == "mx":
        rates, doubt = _from_rates(found["mx"], ages), ""
    else:
        dying = _from_probabilities(found["qx"], ages) if measure == "qx" else _from_survivors(found["lx"], ages)
        rates, doubt = _rates(dying, ages, found)
    result = Bands(ages.edges[: len(rates)], rates)
    if rates[-1] == 0:
        raise table.error("the death rate of the last band is 0, so nobody there would die", ages.labels[-1].row)
    if doubt := doubt or _doubt(result, ages, found):
        warnings.warn(f"{table.name}: {doubt}", McKendrickWarning, stacklevel=2)
    return result


def _measures(table: Sheet, series: Sequence[Series]) -> dict[str, Series]:
    """The columns that hold qx, mx, lx and ex. Only the first of these that is present must be unique."""
    titles = "".join(word for row in table.rows[:3] for text in row.cells for word in words(text))
    unnamed = "mx" if "deathrates" in titles else ""  # the columns of such a table are named by sex alone
    found: dict[str, Series] = {}
    for measure, pattern in _MEASURES.items():
        matches = [x for x in series if re.fullmatch(pattern, "".join(words(x.name)).removesuffix("sexes") or unnamed)]
        if measure == "lx" and not found:
            matches = [x for x in matches if not _is_person_years(x)]
        if len(matches) > 1 and not found:
            raise table.error(f"several columns hold {measure}: {listing(x.title for x in matches)}. Keep one.")
        if len(matches) == 1:
            found[measure] = matches[0]
    if not found.keys() - {"ex"}:
        hint = " Lx with a capital counts years lived, not survivors." * any("Lx" in x.title for x in series)
        raise table.error(f"no column is named qx, mx or lx. There are: {listing(x.title for x in series)}.{hint}")
    return found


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
    rows = (label.row for label in series.ages().labels if label.band.lower == age)
    return next((series.sheet.amount(row, series.column, series.title) for row in rows), None)


def _column(series: Series, ages: Ages, name: str, most: float = math.inf, reason: str = "") -> Array:
    values = np.array([series.sheet.amount(label.row, series.column, name) for label in ages.labels])
    for i in np.flatnonzero(values > most):
        raise series.sheet.error(f"{name} is {values[i]:g}, {reason}", ages.labels[i].row)
    return values


def _from_rates(series: Series, ages: Ages) -> Array:
    reason = (
        "too high for deaths per person and year. Divide a rate per 1,000 by 1,000. "
        "M(x) in an actuarial table is not a death rate."
    )
    return _column(series, ages, "mx", _HIGHEST_RATE, reason)


def _from_probabilities(series: Series, ages: Ages) -> Array:
    ages.check_regular()
    dying = _column(series, ages, "qx", 1, "but a probability cannot be above 1. Is it per 100 or per 1,000?")
    for i in np.flatnonzero((dying[:-1] == 1) & (dying[1:] % 1 != 0)):
        raise series.sheet.error("qx is 1, so nobody survives, but the table goes on", ages.labels[i].row)
    return dying


def _from_survivors(series: Series, ages: Ages) -> Array:
    alive = _column(series, ages, "lx")
    for i in np.flatnonzero(np.diff(alive) > 0):
        cause = f"lx rises from {alive[i]:g} to {alive[i + 1]:g}, but survivors can only become fewer"
        raise series.sheet.error(cause, ages.labels[i + 1].row)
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
