"""examples/chickenpox.py has the published model, and its fit recovers a known risk of infection."""

import os
import runpy
from pathlib import Path

import numpy as np
import pytest
from matplotlib.figure import Figure

import mckendrick as mk

ROOT = Path(__file__).resolve().parents[2]
DATA = os.environ.get("MCKENDRICK_DATA") and Path(os.environ["MCKENDRICK_DATA"])


@pytest.fixture(scope="module")
def study():
    return runpy.run_path(str(ROOT / "examples" / "chickenpox.py"))


def test_the_fit_recovers_the_risk_behind_a_catalytic_survey(study, tmp_path):
    # With one band and one death rate the force of infection is the same at all ages, and known in closed form.
    mu, q, contacts = 0.25, 0.1, 10
    model = study["chickenpox"](mu, mk.ContactMatrix([[contacts]], [0]))
    force = mu * (365 * q * contacts * 26 / (26 + mu) / (52 + mu) - 1)
    ages, rates = np.arange(4) + 0.5, np.array([force, 26, 52])
    ill = sum(np.exp(-x * ages) * np.prod([y / (y - x) for y in rates if y != x]) for x in rates)
    rows = "".join(f"{age:.0f},{round(1e6 * (1 - share))},1000000\n" for age, share in zip(range(4), ill, strict=True))
    (tmp_path / "sera.csv").write_text("age,pos,ntot\n" + rows)
    fitted = study["fit"](model, tmp_path / "sera.csv", Figure().add_subplot())
    assert fitted.parameters["q"] == pytest.approx(q, abs=1e-5)


@pytest.mark.skipif(not DATA, reason="MCKENDRICK_DATA does not name the folder of published files")
def test_on_the_real_files_it_has_the_values_of_an_independent_solver(study):
    contacts = mk.read_contact_matrix(DATA / "polymod_uk_8.csv", study["POLYMOD_EDGES"])
    model = study["chickenpox"](mk.read_life_table(DATA / "ssa_female_2017.csv"), contacts)
    assert mk.r0(model) == pytest.approx(4.6591250844, rel=1e-8)
    assert mk.endemic(model)["I"] == pytest.approx(0.013502476674, rel=1e-8)
