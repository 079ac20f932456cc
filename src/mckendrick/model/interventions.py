"""Rates that change with time, as text in the expression language."""

from __future__ import annotations

import math
from collections.abc import Sequence

from ..arrays import is_number
from ..errors import ModelError
from .parser import Text

Amount = float | str


def _term(value: Amount, what: str, low: float = -math.inf) -> str:
    """`value` as text that is safe inside a larger expression. A number must be finite and at least `low`."""
    if isinstance(value, str):
        text = Text(value, what).text
        return text if text.isidentifier() else f"({text})"
    if not is_number(value):
        raise ModelError(f"{what} must be a number or text, not {value!r}. Make a table a parameter, and name it here.")
    if not abs(value) < 1e308:
        raise ModelError(f"{what} must be finite, not {value!r}")
    if value < low:
        raise ModelError(f"{what} must be at least {low:g}, not {value!r}")
    text = repr(float(value)).removesuffix(".0")
    return f"({text})" if text.startswith("-") else text


def _window(axis: str, low: Amount, high: Amount, names: tuple[str, str], least: float = -math.inf) -> str:
    first = _term(low, names[0], least)
    if is_number(high) and high == math.inf:
        return f"{first} <= {axis}"
    last = _term(high, names[1], least)
    if is_number(low) and is_number(high) and not low < high:
        raise ModelError(f"{names[1]} ({high:g}) must come after {names[0]} ({low:g})")
    return f"{first} <= {axis} < {last}"


def seasonal(mean: Amount, amplitude: Amount, period: Amount = 1, peak: Amount = 0) -> str:
    """The expression ``mean*(1 + amplitude*cos(2*pi*(t - peak)/period))``.

    Each argument is a number or an expression. Name a parameter to be able to sweep it.

    Parameters
    ----------
    mean : float or str
        The average over a period. It may depend on age.
    amplitude : float or str
        The swing relative to the mean, from 0 to 1.
    period : float or str
        In the model's unit of time.
    peak : float or str
        A time at which the value is highest.

    Returns
    -------
    str
        An expression, to use as a rate or a parameter, or to add to another.

    Raises
    ------
    ModelError
        If an argument is neither a number nor text, or a number is out of its range.

    Examples
    --------
    >>> mk.seasonal("b", 0.2, peak=0.1)
    'b*(1 + 0.2*cos(2*pi*(t - 0.1)/1))'
    >>> model = mk.models.seis(beta=mk.seasonal(0.004, "swing"), swing=0.2)
    """
    level, swing = _term(mean, "the mean", 0), _term(amplitude, "the amplitude", 0)
    length, shift = _term(period, "the period"), _term(peak, "the time of the peak")
    if is_number(amplitude) and amplitude > 1:
        raise ModelError(f"the amplitude is relative to the mean, so it is at most 1, not {amplitude:g}")
    if is_number(period) and period <= 0:
        raise ModelError(f"the period must be positive, not {period:g}")
    return f"{level}*(1 + {swing}*cos(2*pi*(t - {shift})/{length}))"


def campaign(
    start: Amount,
    end: Amount,
    *,
    rate: Amount | None = None,
    coverage: Amount | None = None,
    ages: Sequence[Amount] | None = None,
    clock: str = "a",
) -> str:
    """An expression for a rate that acts from `start` until `end`, and is 0 at other times.

    Solvers stop at both times, however short the campaign is. Each value is a number or an expression. Name a
    parameter to be able to sweep it.

    Parameters
    ----------
    start, end : float or str
        In the model's unit of time. With `rate`, `end` may be ``math.inf``.
    rate : float or str, optional
        Per head and unit time.
    coverage : float or str, optional
        In place of `rate`: the share, below 1, that the campaign reaches of those who are eligible throughout.
    ages : pair, optional
        The eligible ages, from the first up to the second, which may be ``math.inf``.
    clock : str
        The clock to which `ages` refers.

    Returns
    -------
    str
        An expression, to use as a rate or a parameter, or to add to another.

    Raises
    ------
    ModelError
        Unless there is just one of `rate` and `coverage`, or if a number is out of its range.

    Examples
    --------
    >>> mk.campaign(10, 10.02, rate="r", ages=(1, 15))
    'where(10 <= t < 10.02 and 1 <= a < 15, r, 0)'
    >>> model = mk.models.sveir(psi="0.01 + " + mk.campaign("day", "day + 7/365", coverage=0.8), day=10)
    """
    conditions = [_window("t", start, end, ("the start of the campaign", "the end of the campaign"))]
    if ages is not None:
        try:
            low, high = () if isinstance(ages, str) else ages
        except (TypeError, ValueError):
            raise ModelError(f"ages must be a pair such as (1, 15), not {ages!r}") from None
        if not isinstance(clock, str) or not clock.isidentifier():
            raise ModelError(f"clock must be the name of a clock, not {clock!r}")
        conditions.append(_window(clock, low, high, ("the lower age", "the upper age"), 0))
    if rate is not None and coverage is None:
        level = _term(rate, "the rate of the campaign", 0)
    elif coverage is not None and rate is None:
        share = _term(coverage, "the coverage", 0)
        if is_number(coverage) and coverage >= 1:
            raise ModelError(f"the coverage is a share below 1, not {coverage:g}: no finite rate reaches everyone")
        if is_number(end) and end == math.inf:
            raise ModelError("a campaign without an end has no coverage. Give rate= instead.")
        level = f"-log(1 - {share})/({_term(end, 'the end')} - {_term(start, 'the start')})"
    else:
        raise ModelError("a campaign needs either rate= or coverage=, but not both")
    return f"where({' and '.join(conditions)}, {level}, 0)"
