import pytest
from stability_cases import backward, blowflies, closed_sirs, narrow_sveir

import mckendrick as mk


def test_an_unstable_endemic_state_is_reported_with_lasting_cycles():
    report = mk.analyse(narrow_sveir(), starts=2)
    assert (report.fates, report.bounded, report.persists) == ({"oscillates": 2}, True, True)
    level = report.equilibria[1][0].infected
    assert all(0 < trial.lowest < 0.5 * level and trial.highest > 2 * level for trial in report.trials)
    for words in ("R0 = 4.273086", "unstable, with 2 unstable roots", "lowest level", "evidence, not proof"):
        assert words in str(report)


@pytest.mark.parametrize(
    ("model", "fate"),
    [
        (mk.models.sei(max_age=100), "settles"),
        (mk.models.hiv(beta1=1e-4), "dies out"),
        (mk.models.varicella(beta1=1e-5), "dies out"),
        (blowflies(15), "settles"),
        (blowflies(40), "oscillates"),
    ],
)
def test_random_starts_meet_the_fate_that_the_roots_predict(model, fate):
    assert mk.analyse(model, starts=2).fates == {fate: 2}


def test_both_fates_of_a_backward_bifurcation_are_seen():
    report = mk.analyse(backward(0.8, 30), starts=24)
    assert [result.stable for _, result in report.equilibria] == [True, False, True]
    assert report.fates.keys() == {"dies out", "settles"}
    assert report.persists is False


def test_a_closed_population_keeps_the_size_that_is_named():
    report = mk.analyse(closed_sirs(), at={"S": 2}, starts=3)
    assert report.fates == {"settles": 3}
    assert [trial.largest for trial in report.trials] == pytest.approx([2] * 3)
    with pytest.raises(mk.ModelError, match="at="):
        mk.analyse(closed_sirs())


def test_a_growing_population_is_unbounded_and_says_why():
    growing = mk.Model(compartments=["N"], flows=[mk.Inflow("N", "0.2*N"), mk.Outflow("N", 0.1)])
    report = mk.analyse(growing, starts=2)
    assert report.bounded is False
    assert "grows at the rate 0.1" in " ".join(str(report).split())


def test_a_forced_model_is_followed_for_the_time_given():
    model = mk.models.seis(beta="0.004*(1 + 0.5*cos(t))")
    assert mk.analyse(model, starts=2, horizon=600).fates == {"oscillates": 2}
    with pytest.raises(mk.ModelError, match="horizon"):
        mk.analyse(model)


def test_the_seed_fixes_the_starts():
    first, again, other = (mk.analyse(mk.models.seis(), starts=2, seed=seed).trials for seed in (1, 1, 2))
    assert first == again != other


def closed(compartments, *flows, ages=None, **parameters):
    infected = [name[0] for name in compartments if name[0] in "EI"]
    return mk.Model(ages, compartments, infected, parameters, flows)


def closed_sir(beta=0.3, *more, **parameters):
    flows = [mk.Infection("S", "I", f"{beta}*I/(S + I + R)"), mk.Transition("I", "R", 0.1), *more]
    return closed(list("SIR"), *flows, **parameters)


OUTBREAKS = {
    "SIR": closed_sir(),
    "near the threshold": closed_sir(0.101),
    "a very fast rise": closed_sir(30),
    "waning at the rate 0": closed_sir(0.3, mk.Transition("R", "S", "omega"), omega=0),
    "SEIR": closed(
        list("SEIR"), mk.Infection("S", "E", "3e-7*I"), mk.Transition("E", "I", 0.2), mk.Transition("I", "R", 0.1)
    ),
    "a clock of infection": closed(
        ["S", "I(x)", "R"],
        mk.Infection("S", "I", "3e-7*integral(I)"),
        mk.Transition("I", "R", "0.02*x"),
        ages={"x": 60},
    ),
    "nobody leaves the clock": closed(
        ["S", "I(x)"], mk.Infection("S", "I", "2.5e-6*integral(x*exp(-x)*I)"), ages={"x": float("inf")}
    ),
}


@pytest.mark.parametrize("name", OUTBREAKS)
def test_an_outbreak_in_a_closed_population_dies_out(name):
    report = mk.analyse(OUTBREAKS[name], {"S": 1e6}, starts=3)
    assert (report.fates, report.persists) == ({"dies out": 3}, False)
    assert "persists from" not in str(report)


def test_an_outbreak_in_a_closed_population_by_age_dies_out():
    flows = [mk.Infection("S", "I", "0.003*integral(I)"), mk.Transition("I", "R", 1)]
    model = closed(["S(a)", "I(a)", "R(a)"], *flows, ages={"a": 80})
    report = mk.analyse(model, {"S": mk.HeadCounts([0, 20], [300, 600])}, starts=2)
    assert report.fates == {"dies out": 2}
    assert [trial.largest for trial in report.trials] == pytest.approx([900, 900], rel=1e-3)


@pytest.mark.parametrize("horizon", [0.01, 30])
def test_an_outbreak_that_outlasts_the_given_horizon_is_not_said_to_persist(horizon):
    report = mk.analyse(closed_sir(), {"S": 1e6}, starts=3, horizon=horizon)
    assert (report.fates, report.persists, report.horizon) == ({"undecided": 3}, None, horizon)
    assert "persists from" not in str(report)


def test_an_infection_without_recovery_persists_in_a_closed_population():
    assert mk.analyse(closed(["S", "I"], mk.Infection("S", "I", "I")), {"S": 1}, starts=2).persists


def test_a_campaign_that_ends_does_not_burn_an_infection_out():
    flows = [mk.Infection("S", "I", "3*I"), mk.Transition("I", "S", 1), mk.Transition("S", "V", "0.1*(t < 1)")]
    assert mk.analyse(closed(list("SIV"), *flows), {"S": 1}, starts=2, horizon=100).persists


def test_a_mistake_in_at_is_reported_by_that_name_also_in_a_forced_model():
    notes = mk.analyse(closed_sir("(0.3 + 0.1*sin(t))"), {"s": 1}, horizon=10).notes
    assert any("at: unknown compartment 's'" in note for note in notes)
