"""Wrote objects.pickle, with the package of commit 85da402 on the path. It is kept to show what the file holds."""

import pickle
from pathlib import Path

import numpy as np

import mckendrick as mk

childhood = mk.Model(
    ages={"a": 80},
    compartments=["S(a)", "I(a)", "R(a)"],
    infected=["I"],
    parameters={
        "C": mk.ContactMatrix([[6, 2, 1], [2, 9, 3], [1, 3, 5]], [0, 5, 20]),
        "mu": mk.Bands([0, 1, 60], [0.01, 0.001, 0.04]),
        "q": 0.05,
    },
    flows=[
        mk.Inflow("S", 1),
        mk.Infection("S", "I", "365*q*contact(C, I, S + I + R)"),
        mk.Transition("I", "R", 52),
        *(mk.Outflow(x, "mu") for x in "SIR"),
    ],
)
models = {name: getattr(mk.models, name)() for name in ("sei", "seis", "sveir", "hiv", "varicella")}
stored = {}
for name, model in (models | {"childhood": childhood}).items():
    state = mk.endemic(model) or mk.disease_free(model)
    aged = [x.split("(")[0] for x in model.compartments if "(" in x]
    stored[name] = {
        "model": model,
        "state": state,
        "r0": mk.r0(model),
        "totals": dict(state),
        "densities": {x: state.density(x, np.array([0.5, 7.0])).tolist() for x in aged},
        "stable": bool(mk.stability(model, state).stable),
    }
stored["forced"] = {"model": childhood.with_parameters(q=mk.Schedule([0, 2], [0.05, 0.03]))}
if __name__ == "__main__":
    Path(__file__).with_name("objects.pickle").write_bytes(pickle.dumps(stored, protocol=4))
