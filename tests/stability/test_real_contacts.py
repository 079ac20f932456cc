"""Roots of a childhood infection with the published life table and contact matrix in the folder MCKENDRICK_DATA."""

import os
from pathlib import Path

import pytest

import mckendrick as mk

DATA = os.environ.get("MCKENDRICK_DATA") and Path(os.environ["MCKENDRICK_DATA"])
pytestmark = pytest.mark.skipif(not DATA, reason="MCKENDRICK_DATA does not name the folder of published files")


def test_asking_for_more_roots_never_loses_the_first():
    model = mk.Model(
        ages={"a": 100},
        compartments=["S(a)", "E(a)", "I(a)", "R(a)"],
        infected=["E", "I"],
        parameters={
            "C": mk.read_contact_matrix(DATA / "prem2021_belgium.csv", edges=range(0, 80, 5)),
            "mu": mk.read_life_table(DATA / "ssa_female_2017.csv"),
        },
        flows=[
            mk.Inflow("S", 1e4),
            mk.Infection("S", "E", "36.5*contact(C, I, S + E + I + R)"),
            mk.Transition("E", "I", 36.5),
            mk.Transition("I", "R", 365 / 7),
            *(mk.Outflow(x, "mu") for x in "SEIR"),
        ],
    )
    assert mk.stability(model, mk.endemic(model)).roots[0] == pytest.approx(-0.14527463634 + 0.05764677794j, abs=1e-6)
