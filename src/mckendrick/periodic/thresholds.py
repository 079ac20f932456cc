"""`r0` and `growth_rate`, of steady and of periodic models."""

from __future__ import annotations

from ..lowering.batch import Batch
from ..lowering.states import State
from ..model.model import Model
from ..results.thresholds import Steady
from .floquet import Seasonal
from .forcing import checked_period


def thresholds_of(batch: Batch, at: State | None = None, period: float | None = None) -> Steady | Seasonal:
    """What gives the `r0` and the `growth_rate` of this batch."""
    period = checked_period(period)
    return Seasonal(batch, at, period) if batch.equations.forced else Steady(batch, at)


def r0(model: Model, at: State | None = None, period: float | None = None) -> float:
    """The basic reproduction number: the spectral radius of the next-generation operator.

    If the rates are periodic, it is the divisor of all new infections that makes the periodic disease-free state
    neutral. That can be far from the R0 of the mean rates.

    Parameters
    ----------
    model : Model
    at : mapping or Equilibrium, optional
        The disease-free state to invade. A closed population needs it. Values are as for `initial` in `simulate`. Of a
        population whose own flows are periodic, it gives only the size.
    period : float, optional
        After which the rates repeat, in the model's unit of time. By default it is read from them.

    Returns
    -------
    float
        New infections per case, without a unit. Where a cycle takes several generations, it is the number for one.
        It is good to 1e-8, or to 1e-6 for a periodic model.

    Raises
    ------
    ModelError
        If there is no disease-free state, R0 is not finite, or the rates depend on time without a period.
    SolverError
        If that accuracy cannot be reached.

    Examples
    --------
    >>> round(mk.r0(mk.models.seis()), 7)
    5.1975052
    >>> round(mk.r0(mk.models.seis(beta=mk.seasonal(0.004, 0.8, period=20))), 5)
    4.79891
    """
    batch = Batch(model)
    return float(batch.checked(thresholds_of(batch, at, period).r0)[0])


def growth_rate(model: Model, at: State | None = None, period: float | None = None) -> float:
    """The exponential rate at which a small outbreak grows, or dies out if negative.

    If the rates are periodic, it is the mean over a period: the Floquet exponent.

    Parameters
    ----------
    model : Model
    at : mapping or Equilibrium, optional
        As for `r0`.
    period : float, optional
        As for `r0`.

    Returns
    -------
    float
        Per unit time. The doubling time is log(2) divided by it.

    Raises
    ------
    ModelError, SolverError
        As for `r0`.

    Examples
    --------
    >>> round(mk.growth_rate(mk.models.sei(max_age=100)), 6)
    1.873724
    """
    batch = Batch(model)
    return float(batch.checked(thresholds_of(batch, at, period).growth_rate)[0])
