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
    p : default 0.15
        Rate of entering high risk.
    omega : default "0.3*a/(5 + a)"
        Rate of leaving high risk, by the time spent there.
    mu : default 0.02
        Natural death rate.
    kappa : default 0.3
        Added death rate with AIDS.
    beta1 : default 0.0009
        Transmission to ``S1``.
    beta2 : default "3e-4*(1 - exp(-a/4))"
        Transmission to ``S2``.
    theta : default "0.4*(1 - exp(-b/3))"
        Rate of becoming infectious, by time since infection.
    gamma : default 0.2
        Rate of developing AIDS.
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
