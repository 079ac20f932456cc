"""`%`, `floor` and schedules that repeat, against the same dates written out."""

import math
import pickle

import numpy as np
import pytest
from scipy.integrate import quad

import mckendrick as mk
from mckendrick import Infection, Inflow, Model, Outflow, Transition


def counter(rate, **parameters):
    return Model(compartments=["N"], parameters=parameters, flows=[Inflow("N", rate)])


def integral(rate, end, start=0, **parameters):
    return mk.simulate(counter(rate, **parameters), [start, end], {"N": 0}, rtol=1e-9)["N"][-1]


@pytest.mark.parametrize(
    ("rate", "end", "expected"),
    [
        ("t % 365 < 0.01", 36500, 1),
        ("100 <= t % 365 < 100.5", 36500, 50),
        ("t % 2", 9, 8.5),
        ("floor(t)", 10.5, 50),
        ("floor(t) % 7 == 6", 700, 100),
        ("(t % 365) % 7 < 1", 3650, 530),
        ("(0.3 - t) % 0.1 < 0.025", 10, 2.5),
        ("floor(sqrt(t))", 16, 3 + 10 + 21),
        ("(t % 10)**2 < 1e-4", 1000, 1),
        ("exp(-((t % 365 - 100)/0.01)**2)", 3650, 0.1 * math.sqrt(math.pi)),
    ],
)
def test_no_jump_or_pulse_is_missed(rate, end, expected):
    assert integral(rate, end) == pytest.approx(expected, rel=1e-8)


def test_a_schedule_repeats_in_both_directions():
    steps = mk.Schedule([10, 10.25, 12], [4, 0, 1], period=3)
    assert steps([1.1, -0.5, 16]) == pytest.approx([4, 0, 4])
    assert integral(steps, 270, start=-30) == pytest.approx(200, rel=1e-8)
    ramps = mk.Schedule([1, 2], [0, 6], "linear", period=4)
    assert ramps([0, 1.5, 7]) == pytest.approx([2, 3, 4])
    assert integral(ramps, 40) == pytest.approx(120, rel=1e-8)


def test_a_period_can_be_swept():
    periods = np.array([2.0, 4, 5, 0.5])
    for rate in ("t % P < 1", mk.Schedule([0, 1], [1, 0], period="P")):
        with pytest.warns(mk.McKendrickWarning) if rate != "t % P < 1" else np.errstate():
            result = mk.sweep(counter(rate, P=3), {"P": periods}, ["final.N"], t=[0, 20], initial={"N": 0})
        assert result["final.N"][:3] == pytest.approx(20 / periods[:3], rel=1e-6)
    assert "the period P must exceed 1" in result.status[3]


def test_a_threshold_that_follows_a_repeating_schedule():
    def level(target):
        flows = [Inflow("N", "where(N < target, 3, 0)"), Outflow("N", 1)]
        model = Model(compartments=["N"], parameters={"target": target}, flows=flows)
        return mk.simulate(model, np.arange(0, 12, 0.7), {"N": 0})["N"]

    written = mk.Schedule(range(0, 13, 2), [1, 2, 1, 2, 1, 2, 1], "linear")
    assert level(mk.Schedule([0, 2], [1, 2], "linear", period=4)) == pytest.approx(level(written), abs=4e-6)


def test_steps_in_age_equal_bands():
    def model(beta):
        flows = [Inflow("S", 1), Infection("S", "I", "beta*I"), Outflow("I", 1), Outflow("S", 0.02)]
        return Model({"a": 40}, ["S(a)", "I"], ["I"], {"beta": beta}, flows)

    edges = np.sort([*range(0, 40, 10), *np.arange(0.01, 40, 10)])
    steps = model("0.05*floor(a/10) + 20*(a % 10 < 0.01)")
    bands = model(mk.Bands(edges, 0.05 * (edges // 10) + 20 * (edges % 10 == 0)))
    assert mk.r0(steps) == pytest.approx(mk.r0(bands), rel=1e-8)
    assert mk.endemic(steps)["I"] == pytest.approx(mk.endemic(bands)["I"], rel=1e-8)
    exact = sum(quad(lambda a: a % 10 * math.exp(-0.02 * a), low, low + 10)[0] for low in range(0, 40, 10))
    assert mk.r0(model("a % 10")) == pytest.approx(exact, rel=1e-8)
    first, second = (mk.simulate(x, range(6), {"I": 0.1})["I"] for x in (steps, bands))
    assert first == pytest.approx(second, abs=2e-6 * second.max())


def test_school_terms_that_repeat():
    """Days. The values are from splitting on cohorts of 1, 1/2 and 1/4 day, extrapolated, and good to about 1e-6."""
    edges, end = [0, 2190, 3650, 7300], 27375
    holidays = [[2.089, 2.089, 2.086, 2.037], [2.089, 2.089, 2.086, 2.037], [2.086, 2.086, 2.086, 2.037], [2.037] * 4]
    start = {"S": mk.Bands(edges, [0.05, 0.01, 0.01, 0.008] / np.diff([*edges, end])), "E": 1e-4 / end, "I": 1e-4 / end}
    for term in (
        mk.Schedule([0, 7, 100, 116, 200, 252, 300, 308, 356], [0, 1, 0, 1, 0, 1, 0, 1, 0], period=365),
        "(7 <= t % 365 < 100) + (116 <= t % 365 < 200) + (252 <= t % 365 < 300) + (308 <= t - 365*floor(t/365) < 356)",
    ):
        parameters = {"C": mk.ContactMatrix(holidays, edges), "term": term, "pupil": "2190 <= a < 3650"}
        flows = [
            Inflow("S", 1 / end),
            Infection("S", "E", "contact(C, I) + term*7.247*pupil*integral(pupil*I)"),
            Transition("E", "I", 1 / 8),
            Outflow("I", 1 / 5),
        ]
        model = Model({"a": end}, ["S(a)", "E(a)", "I(a)"], ["E", "I"], parameters, flows)
        found = mk.simulate(model, range(3651), start)["I"][[365, 1825, 3650]]
        assert found == pytest.approx([1.489282e-5, 1.425633e-4, 7.725507e-5], abs=1.4e-9)


def test_new_functions_take_no_name_from_old_models():
    assert mk.r0(mk.models.seis(beta="sum*floor", sum=0.002, floor=2)) == pytest.approx(mk.r0(mk.models.seis()))
    assert integral("floor*t", 2, floor="floor(2.5)") == pytest.approx(4)


def test_calendars_are_printed_and_stored():
    model = counter("x*floor(t % 7)", x=mk.Schedule([0, 1], [1, 0], period=3), y=mk.Schedule([0], [1], period="P"), P=2)
    assert Model.from_dict(model.to_dict()) == model == pickle.loads(pickle.dumps(model))
    assert model != model.with_parameters(x=mk.Schedule([0, 1], [1, 0], period=4))
    assert "floor(t % 7)" in str(model) and "period 3>" in str(model)
    assert r"\bmod 7" in model._repr_latex_()


@pytest.mark.parametrize(
    ("words", "attempt"),
    [
        ("not of the compartments", lambda: counter("floor(N)")),
        ("age and time together", lambda: Model({"a": 9}, ["S(a)"], flows=[Outflow("S", "(t - a) % 1")])),
        ("unbounded clock a", lambda: Model({"a": math.inf}, ["S(a)"], flows=[Outflow("S", "a % 1")])),
        ("jumps too often", lambda: integral("t % 1e-9", 100)),
        ("division by 0", lambda: counter("t % 0")),
        ("floor is a function", lambda: counter("floor")),
        ("would never hold", lambda: mk.Schedule([0, 400], [0, 1], period=365)),
        ("positive number", lambda: mk.Schedule([0], [1], period=0)),
        ("unknown name 'year'", lambda: counter(mk.Schedule([0], [1], period="year"))),
        ("only numeric parameters", lambda: counter(mk.Schedule([0], [1], period="t"))),
    ],
)
def test_mistakes_are_named(words, attempt):
    with pytest.raises(mk.ModelError, match=words):
        attempt()


def test_one_instant_in_each_period_gets_a_warning():
    with pytest.warns(mk.McKendrickWarning, match="one exact time"):
        counter("t % 7 == 0")
