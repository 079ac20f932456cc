"""Vaccination with every rate by age, in fractions and in head counts."""

from __future__ import annotations

import math

from ..model.flows import Flow, Infection, Inflow, Outflow, Parameter, Transition
from ..model.model import Model

DEFAULTS: dict[str, Parameter] = {
    "k": "0.3 + exp(-((a - 10)/8)**2)",
    "h": "0.25*exp(-a/40)",
    "psi": "where(a < 1, 0, where(a < 5, 0.3, 0.01))",
    "sigma": 4,
    "gamma": "1 + a/100",
    "delta": 0.2,
    "epsilon": 0.3,
    "max_age": 100,
}
DEMOGRAPHY: dict[str, Parameter] = {
    "mu": 0.0125,
    "fertility": f"where(15 <= a < 45, {0.0125 / (math.exp(-0.0125 * 15) - math.exp(-0.0125 * 45))!r}, 0)",
}


def _disease(s: str, v: str, e: str, i: str, r: str, pressure: str) -> list[Flow]:
    return [
        Transition(s, v, "psi"),
        Infection(s, e, f"k*{pressure}"),
        Infection(v, e, f"delta*k*{pressure}"),
        Transition(e, i, "sigma"),
        Transition(i, r, "gamma"),
    ]


def sveir(**parameters: Parameter) -> Model:
    """The fractions ``s, v, e, i, r`` of each age, under the force of infection ``k*integral(h*(epsilon*e + i))``.

    Parameters
    ----------
    k : default "0.3 + exp(-((a - 10)/8)**2)"
        Susceptibility by age.
    h : default "0.25*exp(-a/40)"
        Infectivity by age.
    psi : default "where(a < 1, 0, where(a < 5, 0.3, 0.01))"
        Vaccination rate.
    sigma : default 4
        Rate of becoming infectious.
    gamma : default "1 + a/100"
        Rate of recovery.
    delta : default 0.2
        Relative susceptibility of the vaccinated.
    epsilon : default 0.3
        Relative infectivity of the latent.
    max_age : default 100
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
    >>> round(mk.r0(mk.models.sveir(max_age=80)), 6)
    2.189754
    """
    return Model(
        ages={"a": "max_age"},
        compartments=[f"{name}(a)" for name in "sveir"],
        infected=["e", "i"],
        parameters=DEFAULTS,
        flows=[Inflow("s", 1), *_disease("s", "v", "e", "i", "r", "integral(h*(epsilon*e + i))")],
    ).with_parameters(**parameters)


def sveir_counts(**parameters: Parameter) -> Model:
    """`sveir` in head counts ``S, V, E, I, R``, for a population that dies and reproduces.

    Parameters
    ----------
    mu : default 0.0125
        Death rate.
    fertility : default 0.0482 from age 15 to 45
        Births per head. The default keeps the population stationary under the default `mu`.
    **parameters
        Those of `sveir`.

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
    >>> round(mk.r0(mk.models.sveir_counts(max_age=80)), 6)
    2.189754
    """
    return Model(
        ages={"a": "max_age"},
        compartments=[f"{name}(a)" for name in "SVEIR"],
        infected=["E", "I"],
        parameters=DEFAULTS | DEMOGRAPHY,
        flows=[
            Inflow("S", "integral(fertility*(S + V + E + I + R))"),
            *_disease("S", "V", "E", "I", "R", "integral(h*(epsilon*E + I)/(S + V + E + I + R))"),
            *(Outflow(name, "mu") for name in "SVEIR"),
        ],
    ).with_parameters(**parameters)
