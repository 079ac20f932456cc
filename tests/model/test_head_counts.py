"""Populations as states: the people are counted, not read as a density."""

import math
import pickle

import numpy as np
import pandas as pd
import pytest

import mckendrick as mk

TABLE = {"age": ["0-19", "20-59", "60+"], "persons": [2e5, 5e5, 2e5]}
PEOPLE = mk.read_population(TABLE)
COUNTS = mk.Bands(PEOPLE.edges, PEOPLE.values)


def outbreak(end=100, **parameters):
    return mk.Model(
        ages={"a": "end"},
        compartments=["S(a)", "I(a)"],
        infected=["I"],
        parameters={"b": 1e-4, "end": end, **parameters},
        flows=[mk.Infection("S", "I", "b*integral(I)"), mk.Outflow("I", 50)],
    )


def at_first(model, susceptible):
    return mk.simulate(model, [0, 0.01], {"S": susceptible, "I": 0})["S"][0]


def test_head_counts_stay_head_counts():
    sol = mk.simulate(outbreak(), [0, 0.01], {"S": PEOPLE, "I": 0})
    assert sol["S"][0] == pytest.approx(9e5)
    assert sol.density("S", [5, 30, 99])[0] == pytest.approx([1e4, 12500, 5000])
    assert mk.r0(outbreak(), at={"S": PEOPLE}) == pytest.approx(1e-4 * (9e5 - 2e5 / 40 / 50) / 50, rel=1e-8)


@pytest.mark.parametrize(
    ("state", "expected"),
    [("N", 9e5), ("0.99*N", 891e3), ("half", 45e4), ("N*(a < 30)", 325e3), (np.float64(0.5) * PEOPLE / 2, 225e3)],
)
def test_an_expression_in_head_counts_is_one_in_their_density(state, expected):
    assert at_first(outbreak(N=PEOPLE, half="N/2"), state) == pytest.approx(expected)


def test_plain_bands_of_the_same_numbers_remain_a_density():
    assert isinstance(PEOPLE, mk.Bands) and PEOPLE == COUNTS and hash(PEOPLE) == hash(COUNTS)
    for table, expected in [(COUNTS, 32e6), (PEOPLE, 9e5), (COUNTS, 32e6)]:
        assert at_first(outbreak(N=table), "N") == pytest.approx(expected)


@pytest.mark.parametrize("state", [PEOPLE, "N"])
def test_a_compartment_without_a_clock_gets_the_sum(state):
    flows = [mk.Infection("S", "I", "1e-4*I"), mk.Outflow("I", 50)]
    model = mk.Model(compartments=["S", "I"], infected=["I"], parameters={"N": PEOPLE}, flows=flows)
    assert mk.r0(model, {"S": state}) == pytest.approx(1.8)


def test_an_unbounded_clock_needs_an_upper_age():
    with pytest.raises(mk.ModelError, match=r"initial S: .*aged 60 and over.*max_age=100"):
        at_first(outbreak(math.inf), PEOPLE)
    with pytest.raises(mk.ModelError, match=r"at S: .*max_age=100"):
        mk.sweep(outbreak(math.inf), {"b": [1, 2]}, ["r0"], at={"S": PEOPLE})
    labelled = mk.read_population(TABLE | {"age": ["0-19", "20-59", "60-89"]})
    assert labelled == mk.read_population(TABLE, max_age=90) != PEOPLE
    for people in (labelled, mk.HeadCounts([0, 90], [9e5, 0])):
        assert at_first(outbreak(math.inf), people) == pytest.approx(9e5)
    assert at_first(outbreak(80), labelled) == pytest.approx(9e5)


@pytest.mark.parametrize(("end", "kept"), [(60, 7e5), (40, 45e4), (10, 1e5)])
def test_people_past_the_end_of_the_clock_are_counted_in_a_warning(end, kept):
    with pytest.warns(mk.McKendrickWarning, match=f"{9e5 - kept:.0f} of the 900000 people") as caught:
        assert at_first(outbreak(end), PEOPLE) == pytest.approx(kept)
    assert caught[0].filename == __file__


def test_the_open_band_follows_a_swept_end_of_the_clock():
    ends = np.array([70, 100])
    found = mk.sweep(outbreak(), {"end": ends}, ["r0"], at={"S": PEOPLE})["r0"]
    assert found == pytest.approx(1e-4 * (9e5 - 2e5 / (ends - 60) / 50) / 50, rel=1e-8)


@pytest.mark.parametrize("copy", [lambda x: pickle.loads(pickle.dumps(x)), lambda x: mk.Model.from_dict(x.to_dict())])
@pytest.mark.parametrize(("end", "max_age"), [(100, None), (math.inf, 90)])
def test_a_copy_keeps_the_meaning(copy, end, max_age):
    assert at_first(copy(outbreak(end, N=mk.read_population(TABLE, max_age=max_age))), "N") == pytest.approx(9e5)


def test_a_store_tells_head_counts_from_a_density_only_where_that_matters(tmp_path):
    def run(name, table, state):
        return mk.sweep(outbreak(N=table), {"b": [1, 2]}, ["r0"], at={"S": state}, store=tmp_path / name)["r0"]

    assert run("unused", COUNTS, 1).tolist() == run("unused", PEOPLE, 1).tolist()
    for name, old, new in [("named", "N", "N"), ("given", COUNTS, PEOPLE)]:
        run(name, COUNTS, old)
        with pytest.raises(mk.DataError, match=r"at\.S"):
            run(name, PEOPLE, new)
    assert run("again", PEOPLE, "N").tolist() == run("again", PEOPLE, "N").tolist()


def test_a_rate_that_integrates_head_counts_is_questioned():
    def model(people, force="contact(C, I, N)"):
        return outbreak(N=people, C=mk.ContactMatrix([[1]], [0]), b=force)

    for force in ("contact(C, I, N)", "1/integral(N)"):
        with pytest.warns(mk.McKendrickWarning, match="density"):
            model(PEOPLE, force)
    model(PEOPLE.density(100))
    model(PEOPLE, "contact(C, I/N)")


@pytest.mark.parametrize("max_age", [60, math.inf, "old", math.nan])
def test_an_upper_age_lies_above_the_last_edge(max_age):
    with pytest.raises(mk.DataError, match="max_age must be"):
        mk.read_population(TABLE, max_age=max_age)


def test_a_series_is_a_state(tmp_path):
    model, state = mk.models.seis(), {"S": 400, "E": 10, "I": 20}
    series = pd.Series(state)
    assert mk.simulate(model, [0, 1], series)["I"].tolist() == mk.simulate(model, [0, 1], state)["I"].tolist()
    assert mk.equilibrium(model, series)["I"] == pytest.approx(mk.endemic(model)["I"])
    assert mk.r0(model, series[["S"]]) == pytest.approx(0.8 * mk.r0(model))
    options = {"t": [0, 1], "store": tmp_path / "store"}
    first, again = (
        mk.sweep(model, {"beta": [0.004]}, ["final.I", "r0"], initial=x, at=y, **options)["final.I"]
        for x, y in [(series, series[["S"]]), (state, {"S": 400})]
    )
    assert first.tolist() == again.tolist()


@pytest.mark.parametrize(
    ("state", "words"),
    [
        (pd.Series([1, 2], ["I", "I"]), "initial has 2 values for 'I'"),
        (pd.Series([1, 2, 3]), "unknown compartment 0"),
        (pd.Series({"I": math.nan}), "initial I is NaN"),
        (pd.DataFrame({"I": [1]}), "one row"),
        ({"S": pd.Series([1, 2])}, "Bands"),
    ],
)
def test_a_series_that_is_no_state_is_refused(state, words):
    with pytest.raises(mk.ModelError, match=words):
        mk.simulate(mk.models.seis(), [0, 1], state)
