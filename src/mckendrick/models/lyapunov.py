"""The Lyapunov functionals that are known for the built-in models.

Each recipe takes the equilibrium that attracts, and gives an expression and the weights in it. ``Phi_X`` stands for
X* Φ(X/X*), with Φ(x) = x - 1 - log(x).
"""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from ..errors import ModelError
from ..model.expression import STATE, TIME, evaluate
from ..model.model import Model
from ..model.piecewise import Piecewise
from .hiv import hiv
from .sei import sei
from .varicella import varicella

if TYPE_CHECKING:
    from ..results.equilibria import Equilibrium

Functional = tuple[str, dict[str, Any]]


def _unknown(which: str) -> ModelError:
    return ModelError(f"no Lyapunov functional is known for {which}. Pass your own as an expression: functional=...")


def _sei(state: Equilibrium) -> Functional:
    weight = {"w_I": state.observe("integral(beta2*S)/mu_I")}
    return "integral(Phi_S) + Phi_E + w_I*Phi_I", weight  # Phi_X is X where X* = 0


def _varicella(state: Equilibrium) -> Functional:
    if not state.infected:
        weights = {"w_I": "(mu + k - beta2*S_star)/k", "w_R": "alpha*w_I/(mu + alpha)", "w_Q": "r2*w_R/(mu + d + r2)"}
        return "E + w_I*I + w_Q*Q + w_R*R", weights
    weights = {
        "w_I": "beta1*S_star*I_star/(k*E_star)",
        "w_R": "alpha*w_I/(mu + alpha)",  # as R* (mu + alpha) = r1 I* + r2 Q*
        "w_Q": "r2*w_R/(mu + d + r2)",
    }
    return "Phi_S + Phi_E + w_I*Phi_I + w_Q*Phi_Q + w_R*Phi_R", weights


def _chance_of_onset(state: Equilibrium) -> Piecewise:
    """Θ(b), the chance that someone infected for the time b will become infectious."""
    equations, latent = state.model._equations, state._profiles["E"]
    nodes = -np.cos(np.pi * (np.arange(12) + 0.5) / 12)
    edges = latent.edges[:-1]
    ages = edges[:-1, None] + np.diff(edges)[:, None] * (1 + nodes) / 2
    known = equations.known(state.model._values, 1) | {equations.scope["b"]: ages}
    onsets = evaluate([equations.expression("theta", "b", "theta")], known)[0] * latent(ages)
    parts = Piecewise.through(edges, nodes, onsets, 0.0).integrals(np.append(ages, edges[-1]))
    reliable = max(1, int((latent(ages).min(axis=1) > 1e-9 * latent(0.0)).sum()))
    chance = np.cumsum(parts[::-1])[::-1].reshape(ages.shape)[:reliable] / latent(ages[:reliable])
    return Piecewise.through(edges[: reliable + 1], nodes, chance, chance[-1, -1])


def _hiv(state: Equilibrium) -> Functional:
    if state.model.parameters["beta_E"] != 0:
        raise _unknown("hiv with latent infectivity")
    if not state.infected:
        raise _unknown("hiv with R0 < 1")
    chance = _chance_of_onset(state)
    weights = {"K": float(chance(0.0)), "Theta": chance}
    return "K*Phi_S1 + K*integral(Phi_S2) + integral(Theta*Phi_E) + Phi_I", weights


# Each definition, its recipe, and what the proof assumes of a solution: (expression that must not be positive, words).
KNOWN: list[tuple[Callable[[], Model], Callable[[Equilibrium], Functional], tuple[tuple[str, str], ...]]] = [
    (sei, _sei, ()),
    (hiv, _hiv, ()),
    (
        varicella,
        _varicella,
        (
            ("abs(V - V_star) - 1e-5*(S_star + V_star)", "V starts at its steady value"),
            ("where(I_star > 0, 0, S - (1 + 1e-5)*S_star)", "S is at most its disease-free value"),
        ),
    ),
]


def recipe_for(model: Model) -> tuple[Callable[[Equilibrium], Functional], tuple[tuple[str, str], ...]]:
    """The recipe and the assumptions for a model that has the flows of a built-in one, and rates that are fixed."""
    for definition, recipe, assumptions in KNOWN:
        known = definition()
        if (model.flows, model.compartments) == (known.flows, known.compartments):
            if any(model._equations.scope[name].depends & (STATE | TIME) for name in known.parameters):
                raise _unknown(f"{definition.__name__} with rates that depend on time or on the state")
            return recipe, assumptions
    raise _unknown("this model")
