"""The [study] table."""

from pathlib import Path

import numpy as np
import pytest
from sweeps.cases import sis_r0

import mckendrick as mk
from mckendrick.cli.study_file import StudyFile

R0 = 'outputs = ["r0"]\n'


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ("[1, 0.5]", [1, 0.5]),
        ("{ from = 0, to = 0.7, step = 0.1 }", [0, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7]),
        ("{ from = 3e-4, to = 1e-4, step = -1e-4 }", [3e-4, 2e-4, 1e-4]),
        ("{ from = 0.1, to = 0.5, count = 5 }", [0.1, 0.2, 0.3, 0.4, 0.5]),
        ("{ from = 0.001, to = 1, count = 4, log = true }", [0.001, 0.01, 0.1, 1]),
    ],
)
def test_a_range_gives_the_numbers_that_one_would_type(text, values, with_study):
    with_study(f"grid.beta = {text}")
    assert StudyFile("sis.toml").points().columns["beta"].tolist() == values


def test_a_sample_is_that_of_the_library(run, with_study):
    with_study(R0 + '[study.sample]\nn = 8\nseed = 4\nmethod = "lhs"\nranges.beta = [0.1, 1, "log"]')
    beta = mk.sample(8, 4, beta=(0.1, 1, "log"), method="lhs")["beta"]
    np.testing.assert_allclose(run("sweep sis.toml").table["r0"], sis_r0(beta), rtol=1e-10)


@pytest.mark.parametrize("points", ["{ beta = [0.1, 0.3], gamma = [0.4, 0.9] }", '"points.csv"'])
def test_points_are_listed_or_in_a_file_beside_the_model(points, run, with_study):
    with_study(f"{R0}points = {points}")
    Path("own").mkdir()
    Path("sis.toml").rename("own/sis.toml")
    Path("own/points.csv").write_text(
        "# exported\r\nTwo points\r\nbeta;gamma\r\n0,1;0,4\r\n0,3;0,9\r\n", encoding="utf-8-sig"
    )
    assert run("sweep own/sis.toml").table["r0"].tolist() == pytest.approx([2, 3])


@pytest.mark.parametrize(
    ("table", "cause"),
    [
        ("0.1,0.4\n0.3,0.9", "line 1: the first row must name each parameter once"),
        ("beta,beta\n0.1,0.4", "once, but has 'beta'"),
        ("beta,gamma\n0.1,0.4\n0.3,", "line 3: gamma is missing"),
        ("beta,gamma\n0.1,0.4,7", "line 2: there are 3 cells"),
        ("beta\n0.1\nNA\n0.3", "line 3: beta is 'NA'"),
    ],
)
def test_a_wrong_file_of_points_names_the_line(table, cause, run, with_study):
    with_study(R0 + 'points = "points.csv"')
    Path("points.csv").write_text(table)
    assert cause in run("sweep sis.toml").error


def test_a_study_can_start_from_the_endemic_state(run, with_study):
    with_study('outputs = ["I"]\nt = [0, 300]\ninitial = "endemic"\ngrid.beta = [0.4]')
    assert run("sweep sis.toml").table["I"].tolist() == pytest.approx([5, 7.5], rel=1e-5)


def test_a_start_may_be_bands_or_an_expression(run):
    bands = '{ kind = "bands", edges = [0, 10], values = [2, 0] }'
    text = f'model = "sveir"\n[study]\nt = [0, 0.5]\nrtol = 1e-4\n[study.initial]\nr = {bands}\nv = "a/100"'
    Path("ages.toml").write_text(text)
    assert run("simulate ages.toml").table.loc[0, ["r", "v"]].tolist() == pytest.approx([20, 50], rel=1e-4)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ('output = ["r0"]', "sis.toml: unknown key in [study]: 'output'. Did you mean 'outputs'?"),
        ("grid.beta = [1]", "[study] needs outputs"),
        ("outputs = 3\ngrid.beta = [1]", "study.outputs: give a list of names"),
        ('outputs = [["r0"]]\ngrid.beta = [1]', "unknown output"),
        ('outputs = ["R0"]\ngrid.beta = [1]', "Did you mean 'r0'?"),
        ('outputs = ["I"]\ngrid.beta = [1]', "trajectories need t"),
        (R0, "the file has none"),
        (R0 + "grid.beta = [1]\npoints.beta = [1]", "has grid and points"),
        (R0 + "grid = [1]", "study.grid: this table must map names"),
        (R0 + "grid.bta = [1]", "Did you mean 'beta'?"),
        (R0 + "[study.grid]\nbeta = [1]\nrtol = 1e-8", "belongs above"),
        (R0 + 'grid.beta = [1, "2"]', "study.grid: beta: '2' is not a number; leave out the quotes"),
        (R0 + "grid.beta = [true]", "True is not a number"),
        (R0 + "grid.beta = { from = 0, to = 1 }", "either count or step"),
        (R0 + "grid.beta = { from = 0, to = 1, steps = 3 }", "Did you mean 'step'?"),
        (R0 + "grid.beta = { from = 0, to = 1, step = 0.3 }", "no whole number of steps of 0.3"),
        (R0 + "grid.beta = { from = 0, to = 1, step = 0 }", "no whole number of steps"),
        (R0 + "grid.beta = { from = 0, to = 1, step = -1 }", "no whole number of steps"),
        (R0 + "grid.beta = { from = 0, to = inf, count = 3 }", "to must be a finite number"),
        (R0 + "grid.beta = { from = 1, to = 1, count = 3 }", "both 1"),
        (R0 + "grid.beta = { from = 0, to = 1, count = 2.5 }", "count must be a whole number"),
        (R0 + "grid.beta = { from = 0, to = 1, step = 1e-15 }", "memory"),
        (R0 + "grid.beta = { from = 0, to = 1, count = 3, log = true }", "ends above 0"),
        (R0 + 'grid.beta = { from = 1, to = 2, count = 3, log = "false" }', "without quotes"),
        (R0 + "sample = { n = 8, ranges.beta = [0, 1] }", "a sample needs seed"),
        (R0 + "sample = { n = 8, seed = 1, beta = [0, 1] }", "unknown key 'beta'"),
        (R0 + 'points = "missing.csv"', "there is no file"),
        (R0 + 'grid.beta = [1]\nrtol = "tight"', "rtol must be"),
        (R0 + "grid.beta = [1]\nchunk_size = 0", "chunk_size must be"),
        (R0 + 'grid.beta = [1]\ninitial = "steady"', 'or "endemic"'),
        (R0 + "grid.beta = [1", "not valid TOML"),
    ],
)
def test_a_wrong_study_gets_one_message(text, cause, run, with_study):
    with_study(text)
    assert cause in run("sweep sis.toml").error


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("initial.I = 1", "[study] needs t"),
        ("t = [0, 1]", "[study] needs initial"),
        ("t = 50\ninitial.I = 1", "study.t: give a list of numbers"),
        ("t = [1, 0]\ninitial.I = 1", "must increase"),
        ("t = [0, 1]\ninitial.J = 1", "unknown compartment 'J'"),
    ],
)
def test_a_wrong_simulation_gets_one_message(text, cause, run, with_study):
    with_study(text)
    assert cause in run("simulate sis.toml").error


@pytest.mark.parametrize(
    "people",
    [
        '{ kind = "population", file = "people.csv", max_age = 90 }',
        '{ kind = "population", edges = [0, 20], values = [300, 600], max_age = 90 }',
    ],
)
@pytest.mark.parametrize("state", ["{people}", '"N"'])
def test_a_population_in_a_study_holds_head_counts(run, people, state):
    Path("people.csv").write_text("age,n\n0-19,300\n20+,600\n")
    study = f"[study]\nt = [0, 1]\ninitial = {{ S = {state.format(people=people)} }}\n"
    Path("sei.toml").write_text(f'ages = {{ a = inf }}\ncompartments = ["S(a)"]\n[parameters]\nN = {people}\n{study}')
    assert run("simulate sei.toml").table["S"].tolist() == pytest.approx([900, 900])


def test_a_study_gives_the_horizon_that_a_forced_model_needs(run):
    Path("seis.toml").write_text('model = "seis"\n[parameters]\ngamma = "0.3 + 0.1*sin(t)"\n[study]\nhorizon = 50\n')
    assert "followed for 50 time units" in run("analyse seis.toml").out


def test_advice_on_a_file_of_points_names_no_option_of_the_readers(run, with_study):
    Path("points.csv").write_text("beta;gamma\n1,234;1\n")
    with_study('outputs = ["r0"]\npoints = "points.csv"')
    assert run("sweep sis.toml").error.endswith("Save the points as CSV, with commas and decimal points.\n")
