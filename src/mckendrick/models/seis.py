"""Saturating incidence without immunity (Wang and Li)."""

from __future__ import annotations

from ..model.flows import Infection, Inflow, Outflow, Parameter, Transition
from ..model.model import Model

DEFAULTS: dict[str, Parameter] = {
    "A": 10,
    "mu": 0.02,
    "beta": 0.004,
    "epsilon": 0.5,
    "gamma": 0.3,
    "alpha": 0.05,
    "phi": "1 + 0.01*I**2",
}


def seis(**parameters: Parameter) -> Model:
    """SEIS with the saturating incidence ``beta*S*I/phi(I)``.

    Parameters
    ----------
    A : default 10
        Recruits per unit time.
    mu : default 0.02
        Natural death rate.
    alpha : default 0.05
        Death rate from the disease.
    beta : default 0.004
        Transmission coefficient.
    epsilon : default 0.5
        Rate of becoming infectious.
    gamma : default 0.3
        Rate of recovery.
    phi : default "1 + 0.01*I**2"
        Saturation: an expression in ``I`` that is 1 at 0 and does not decrease.

    Returns
    -------
    Model
        Rates are per unit of time.

    Raises
    ------
    ModelError
        If a value is wrong, or no expression uses a keyword.

    Examples
    --------
    >>> round(mk.endemic(mk.models.seis())["I"], 5)
    18.40225
    """
    return Model(
        compartments=["S", "E", "I"],
        infected=["E", "I"],
        parameters=DEFAULTS,
        flows=[
            Inflow("S", "A"),
            Infection("S", "E", "beta*I/phi"),
            Transition("E", "I", "epsilon"),
            Transition("I", "S", "gamma"),
            Outflow("S", "mu"),
            Outflow("E", "mu"),
            Outflow("I", "mu + alpha"),
        ],
    ).with_parameters(**parameters)
