"""Aged susceptibles with an infectious latent stage (Wang, 2026)."""

from __future__ import annotations

import math

from ..model.flows import Infection, Inflow, Outflow, Parameter, Transition
from ..model.model import Model

DEFAULTS: dict[str, Parameter] = {
    "Lambda": 1,
    "m": "0.005 + 5e-5*exp(0.09*a)",
    "beta1": "0.05*exp(-((a - 20)/15)**2)",
    "beta2": "0.1*(0.2 + exp(-a/25))",
    "delta": 4,
    "mu_E": 0.02,
    "mu_I": 1,
    "max_age": math.inf,
}


def sei(**parameters: Parameter) -> Model:
    """Susceptibles ``S(a)`` infected by the latent ``E`` and the infectious ``I``.

    Parameters
    ----------
    Lambda : default 1
        Births per unit time.
    m : default "0.005 + 5e-5*exp(0.09*a)"
        Death rate of susceptibles.
    beta1 : default "0.05*exp(-((a - 20)/15)**2)"
        Transmission from ``E``, by age of the susceptible.
    beta2 : default "0.1*(0.2 + exp(-a/25))"
        Transmission from ``I``, by age of the susceptible.
    delta : default 4
        Rate of becoming infectious.
    mu_E : default 0.02
        Rate of removal from ``E``.
    mu_I : default 1
        Rate of removal from ``I``.
    max_age : default inf
        The end of the clock.

    Returns
    -------
    Model
        Ages and times share one unit, and rates are per that unit.

    Raises
    ------
    ModelError
        If a value is wrong, or no expression uses a keyword.

    Examples
    --------
    >>> round(mk.r0(mk.models.sei(max_age=100)), 6)
    3.67301
    """
    return Model(
        ages={"a": "max_age"},
        compartments=["S(a)", "E", "I"],
        infected=["E", "I"],
        parameters=DEFAULTS,
        flows=[
            Inflow("S", "Lambda"),
            Infection("S", "E", "beta1*E + beta2*I"),
            Transition("E", "I", "delta"),
            Outflow("S", "m"),
            Outflow("E", "mu_E"),
            Outflow("I", "mu_I"),
        ],
    ).with_parameters(**parameters)
