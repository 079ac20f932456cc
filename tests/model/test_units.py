"""A model with time in days and ages in years equals the one with both in years."""

import math
import pickle

import numpy as np
import pytest

import mckendrick as mk
from mckendrick import Clock, Infection, Inflow, Model, Outflow, Transition

SURVEY = mk.ContactMatrix([[6, 2, 0.4], [1, 7, 0.8], [0.5, 2, 3]], [0, 18, 65])
YEAR = 365


def seir(clock, unit, rate="0.04*contact(C, I, S + I + R)"):
    """`unit` is the unit of time in days."""
    deaths = mk.Bands([0, 50], np.array([0.002, 0.03]) / YEAR * unit)
    flows = [Inflow("S", 100 / YEAR * unit), Infection("S", "I", f"{unit}*({rate})"), Transition("I", "R", 0.2 * unit)]
    flows += [Outflow(x, deaths) for x in "SIR"]
    parameters = {"C": SURVEY, "L": 90, "f": lambda a: np.exp(-a / 30)} if "f*" in rate else {"C": SURVEY, "L": 90}
    return Model({"a": clock}, ["S(a)", "I(a)", "R(a)"], ["I"], parameters, flows)


def both(*rate):
    return seir(Clock("L", speed=1 / YEAR), 1, *rate), seir("L", YEAR, *rate)


@pytest.mark.parametrize(
    "rate",
    [
        "0.04*contact(C, I, S + I + R)",
        "2e-4*(a > 5)*integral(f*I)",
        "1e-6*integral(I*S) + 1e-3*contact(C, I)/integral(sqrt(S) + a/40)",
        "1e-6*integral(S*contact(C, I))",
    ],
)
def test_steady_states(rate):
    days, years = both(rate)
    assert mk.r0(days) == pytest.approx(mk.r0(years), rel=1e-8)
    assert mk.growth_rate(days) * YEAR == pytest.approx(mk.growth_rate(years), rel=1e-8)
    one, other = (mk.endemic(x) or mk.disease_free(x) for x in (days, years))
    assert dict(one) == pytest.approx(dict(other), rel=1e-8)
    assert one.density("S", [0, 18, 90, 91]) == pytest.approx(other.density("S", [0, 18, 90, 91]), rel=1e-7)
    assert one.observe("integral(a*S**2)") == pytest.approx(other.observe("integral(a*S**2)"), rel=1e-8)


def test_trajectories_and_reports():
    times, ages = np.arange(0, 201, 50), [3, 30, 70]
    start = {"S": mk.HeadCounts([0, 20, 60], [2e3, 4e3, 2e3]), "I": "0.01*(a < 40)", "R": lambda a: a / 10}
    one, other = (mk.simulate(model, times / unit, start) for model, unit in zip(both(), (1, YEAR), strict=True))
    assert one["S"][0] == pytest.approx(8e3)
    for report, per_time in [
        (lambda x: x["I"], False),
        (lambda x: x.density("S", ages), False),
        (lambda x: mk.incidence_by_age(x, [0, 10, 65]), True),
        (lambda x: mk.force_of_infection(x, ages), True),
        (mk.mean_age_at_infection, False),
    ]:
        expected = report(other) / YEAR**per_time
        assert report(one) == pytest.approx(expected, abs=5e-6 * expected.max())


def test_a_state_passes_between_the_units():
    days, years = both()
    for model, state, span in [(days, mk.endemic(years), 10), (years, mk.endemic(days), 0.03)]:
        assert mk.simulate(model, [0, span], state)["I"] == pytest.approx(state["I"], rel=2e-6)


def test_the_end_can_be_swept():
    first, second = (mk.sweep(x, {"L": [40, 70]}, ["r0"])["r0"] for x in both())
    assert first == pytest.approx(second, rel=1e-8)


def test_clocks_of_different_speeds():
    flows = [Inflow("S", 2), Transition("S", "R", "0.1*(a > 1)"), Outflow("R", "s/50")]
    state = mk.disease_free(Model({"a": Clock(3, 0.25), "s": Clock(math.inf, 4)}, ["S(a)", "R(s)"], flows=flows))
    leave = 2 * -math.expm1(-0.8)
    assert [state["S"], state["R"]] == pytest.approx([8 + 10 * leave, leave * math.sqrt(math.pi / 0.16)], rel=1e-8)


def test_printed_and_stored():
    days = both()[0]
    assert str(days).startswith("(d/dt + 1/365*d/da) S = ") and "1/365*S(t, 0) =" in str(days)
    assert days.ages == {"a": 90}
    assert Model.from_dict(days.to_dict()) == days == pickle.loads(pickle.dumps(days))
    assert Model.from_dict(days.to_dict() | {"ages": {"a": {"end": "L", "speed": "1/365"}}}) == days


def test_rates_per_day_with_ages_in_years_get_a_warning():
    with pytest.warns(
        mk.McKendrickWarning, match=r"stay in I for 5 years.*Clock\(90, speed=1/365\).*every rate by 365"
    ):
        seir(90, 1)
    seir(Clock(90), 1)  # the suite turns a warning into an error


def test_mistakes_are_named():
    for speed in (0, -1, math.inf, "k", None):
        with pytest.raises(mk.ModelError, match="speed of a Clock"):
            Clock(90, speed)
    with pytest.raises(mk.ModelError, match="at age a = 50"):
        Model({"a": Clock(90, 0.01)}, ["S(a)"], flows=[Outflow("S", mk.Bands([0, 50], [1, -1]))])
