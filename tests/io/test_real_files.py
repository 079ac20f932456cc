"""The published files in the folder MCKENDRICK_DATA give the check values of its SOURCES.md."""

import os
from pathlib import Path

import numpy as np
import pytest

import mckendrick as mk

DATA = os.environ.get("MCKENDRICK_DATA") and Path(os.environ["MCKENDRICK_DATA"])
pytestmark = pytest.mark.skipif(not DATA, reason="MCKENDRICK_DATA does not name the folder of published files")
LIFE_TABLES = [
    ("ssa_female_2017.csv", 80.96, 0.05),
    ("hmd_sample.txt", 82.95, 0.05),
    ("who_sweden_2019.csv", 82.404, 0.4),
    ("who_nigeria_2019.csv", 62.619, 0.4),
]


@pytest.mark.parametrize(("name", "printed", "tolerance"), LIFE_TABLES)
def test_life_expectancy_is_the_printed_one(name, printed, tolerance):
    assert mk.read_life_table(DATA / name).life_expectancy == pytest.approx(printed, abs=tolerance)


@pytest.mark.parametrize(("name", "printed", "tolerance"), LIFE_TABLES)
def test_one_birth_a_year_on_an_unbounded_clock_sustains_the_life_expectancy(name, printed, tolerance):
    model = mk.Model(
        ages={"a": np.inf},
        compartments=["N(a)"],
        parameters={"mu": mk.read_life_table(DATA / name)},
        flows=[mk.Inflow("N", 1), mk.Outflow("N", "mu")],
    )
    assert mk.disease_free(model)["N"] == pytest.approx(printed, abs=tolerance)


@pytest.mark.parametrize(("sex", "printed"), [("male", 61.195), ("female", 64.101)])
def test_each_sex_has_its_own_life_expectancy(sex, printed):
    rates = mk.read_life_table(DATA / "who_nigeria_2019.csv", sex, 2019)
    assert rates.life_expectancy == pytest.approx(printed, abs=0.4)


@pytest.mark.parametrize(
    ("name", "edges", "eigenvalue"),
    [
        ("mistry_uk_85.csv", range(85), 14.5434),
        ("prem2021_belgium.csv", range(0, 80, 5), 16.9728),
        ("polymod_uk_8.csv", [0, 5, 18, 30, 40, 50, 60, 70], 12.3418),
    ],
)
def test_leading_eigenvalue(name, edges, eigenvalue):
    assert mk.read_contact_matrix(DATA / name, edges).leading_eigenvalue == pytest.approx(eigenvalue, abs=5e-5)


@pytest.mark.parametrize(("name", "total"), [("mistry_uk_pop.csv", 59_261_894), ("belgium_pop.csv", 11_727_682)])
def test_population_total(name, total):
    people = mk.read_population(DATA / name)
    assert people.values.sum() == total
    assert people.edges.tolist() == list(range(85))


def test_the_british_matrix_is_reciprocal_and_its_transpose_is_noticed():
    people = mk.read_population(DATA / "mistry_uk_pop.csv")
    matrix = mk.read_contact_matrix(DATA / "mistry_uk_85.csv", people.edges, population=people)
    assert matrix.reciprocity_error(people) < 1e-11
    with pytest.warns(mk.McKendrickWarning, match="transpose"):
        matrix.transpose().check_orientation(people)


def test_the_belgian_matrix_is_not_reciprocal_either_way():
    people = mk.read_population(DATA / "belgium_pop.csv")
    matrix = mk.read_contact_matrix(DATA / "prem2021_belgium.csv", range(0, 80, 5), population=people)
    assert matrix.reciprocity_error(people) == pytest.approx(0.31, abs=0.005)
    assert matrix.transpose().reciprocity_error(people) == pytest.approx(0.39, abs=0.005)


def test_serology_counts():
    pos, neg, tested = (mk.read_bands(DATA / "VZV-Flanders.dat", x, outside=0).values for x in ("pos", "neg", "ntot"))
    assert (pos.sum(), tested.sum()) == (1386, 1672)
    assert np.array_equal(pos + neg, tested)
