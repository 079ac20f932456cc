"""Varicella with a waning vaccine, quarantine and relapse (Chen, Yan, Wang, Lu and Liu, 2020)."""

from __future__ import annotations

from ..model.flows import Infection, Inflow, Outflow, Parameter, Transition
from ..model.model import Model

DEFAULTS: dict[str, Parameter] = {
    "A": 50,
    "p": 0.6,
    "mu": 0.015,
    "d": 0.002,
    "xi": 0.03,
    "beta1": 6e-4,
    "beta2": 2e-4,
    "k": 0.9,
    "omega": 0.5,
    "r1": 0.7,
    "r2": 1.1,
    "alpha": 0.004,
}


def varicella(**parameters: Parameter) -> Model:
    """``S, V, E, I, Q, R`` without a clock. ``R`` counts as infected, because it relapses.

    Parameters
    ----------
    A : default 50
        Recruits per unit time.
    p : default 0.6
        The share of them vaccinated.
    mu : default 0.015
        Natural death rate.
    d : default 0.002
        Death rate from the disease.
    xi : default 0.03
        Rate at which the vaccine wanes.
    beta1 : default 0.0006
        Transmission from ``I``.
    beta2 : default 0.0002
        Transmission from ``E``.
    k : default 0.9
        Rate of becoming infectious.
    omega : default 0.5
        Rate of quarantine.
    r1 : default 0.7
        Rate of recovery from ``I``.
    r2 : default 1.1
        Rate of recovery from ``Q``.
    alpha : default 0.004
        Relapse rate.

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
    >>> round(mk.r0(mk.models.varicella()), 6)
    2.21209
    """
    return Model(
        compartments=["S", "V", "E", "I", "Q", "R"],
        infected=["E", "I", "Q", "R"],
        parameters=DEFAULTS,
        flows=[
            Inflow("S", "(1 - p)*A"),
            Inflow("V", "p*A"),
            Transition("V", "S", "xi"),
            Infection("S", "E", "beta1*I + beta2*E"),
            Transition("E", "I", "k"),
            Transition("I", "Q", "omega"),
            Transition("I", "R", "r1"),
            Transition("Q", "R", "r2"),
            Transition("R", "I", "alpha"),
            *(Outflow(name, "mu") for name in "SVER"),
            *(Outflow(name, "mu + d") for name in "IQ"),
        ],
    ).with_parameters(**parameters)
