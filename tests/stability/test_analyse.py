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
