"""Small models whose roots and bifurcations have closed forms."""

import math

import mckendrick as mk


def blowflies(gamma=15.0, mu=2.0):
    """Nicholson's equation: about the steady state, λ + μ = μ(1 - log(γ/μ))·exp(-λ)."""
    return mk.Model(
        ages={"a": math.inf},
        compartments=["N(a)"],
        parameters={"mu": mu, "gamma": gamma, "A": "integral(where(a > 1, N, 0))"},
        flows=[mk.Inflow("N", "gamma*exp(mu)*A*exp(-A)"), mk.Outflow("N", "mu")],
    )


def backward(beta=1.5, nu=4.0):
    """With S + I = 1, endemic states solve β(1 - I)(1 + νI) = 1, which has a fold at β = 4ν/(1 + ν)²."""
    return mk.Model(
        compartments=["S", "I"],
        infected=["I"],
        parameters={"beta": beta, "nu": nu},
        flows=[
            mk.Inflow("S", 0.1),
            mk.Infection("S", "I", "beta*I*(1 + nu*I)"),
            mk.Transition("I", "S", 0.9),
            mk.Outflow("S", 0.1),
            mk.Outflow("I", 0.1),
        ],
    )


def closed_sirs(beta=3.0, waning=0.4, aged=False):
    """With `aged`, immunity has a clock that changes nothing."""
    return mk.Model(
        ages={"b": math.inf} if aged else None,
        compartments=["S", "I", "R(b)" if aged else "R"],
        infected=["I"],
        parameters={"beta": beta, "waning": waning},
        flows=[mk.Infection("S", "I", "beta*I"), mk.Transition("I", "R", 1), mk.Transition("R", "S", "waning")],
    )


def narrow_sveir(b=0.5, centre=15):
    """Those of one age do most of the infecting, which makes the endemic state oscillate."""
    return mk.models.sveir(k=1, h=f"b*exp(-((a - {centre})/5)**2)", b=b, psi=0.01, sigma=4, gamma=1, max_age=80)
