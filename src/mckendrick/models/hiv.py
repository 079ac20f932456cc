"""HIV with two clocks: time at high risk and time since infection (Wang, Wang and Nie, 2023)."""

from __future__ import annotations

import math

from ..model.flows import Infection, Inflow, Outflow, Parameter, Transition
from ..model.model import Model

DEFAULTS: dict[str, Parameter] = {
    "Lambda": 20,
    "p": 0.15,
    "mu": 0.02,
    "beta1": 9e-4,
    "beta2": "3e-4*(1 - exp(-a/4))",
    "omega": "0.3*a/(5 + a)",
    "theta": "0.4*(1 - exp(-b/3))",
    "gamma": 0.2,
    "kappa": 0.3,
    "beta_E": 0,
}


def hiv(**parameters: Parameter) -> Model:
    """Susceptibles ``S1`` and, at high risk, ``S2(a)``; latent ``E(b)``; infectious ``I``; AIDS ``J``.

    Parameters
    ----------
    Lambda : default 20
        Recruits per unit time.
    p, omega : default 0.15, ``0.3*a/(5 + a)``
        Rates of entering and leaving high risk.
    mu, kappa : default 0.02, 0.3
        Natural death rate, and the added one with AIDS.
    beta1, beta2 : default 9e-4, ``3e-4*(1 - exp(-a/4))``
        Transmission to ``S1`` and ``S2``.
    theta, gamma : default ``0.4*(1 - exp(-b/3))``, 0.2
        Rates of becoming infectious and of developing AIDS.
    beta_E : default 0
        Relative infectivity of the latent, by time since infection.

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
    >>> round(mk.r0(mk.models.hiv()), 6)
    2.220209
    """
    return Model(
        ages={"a": math.inf, "b": math.inf},
        compartments=["S1", "S2(a)", "E(b)", "I", "J"],
        infected=["E", "I", "J"],
        parameters=DEFAULTS,
        flows=[
            Inflow("S1", "Lambda"),
            Transition("S1", "S2", "p"),
            Transition("S2", "S1", "omega"),
            Infection("S1", "E", "beta1*(I + integral(beta_E*E))"),
            Infection("S2", "E", "beta2*(I + integral(beta_E*E))"),
            Transition("E", "I", "theta"),
            Transition("I", "J", "gamma"),
            *(Outflow(name, "mu") for name in ("S1", "S2", "E", "I")),
            Outflow("J", "mu + kappa"),
        ],
    ).with_parameters(**parameters)
