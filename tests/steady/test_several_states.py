"""Models with more than one endemic state, or one that no branch from the disease-free state reaches."""

import warnings
from itertools import pairwise
from math import exp, inf, sqrt

import numpy as np
import pytest
from steady.oracles import close, root

import mckendrick as mk
from mckendrick import Infection, Inflow, Model, Outflow, Transition
from mckendrick.results import thresholds
from mckendrick.steady import endemic


def sis(force, recovery=0.9, size=1.0, aged=False):
    """S + I is `size` in every steady state. `force` and `recovery` are written in the share infected, i."""
    flows = [Inflow("S", 0.1 * size), Infection("S", "I", force), Transition("I", "S", recovery)]
    flows += [Outflow("S", 0.1), Outflow("I", 0.1)]
    if aged:
        return Model({"a": inf}, ["S(a)", "I(a)"], ["I"], {"i": f"integral(I)/{size}"}, flows)
    return Model(None, ["S", "I"], ["I"], {"i": f"I/{size}"}, flows)


def shares(model, size=1.0):
    return [state["I"] / size for state in mk.equilibria(model)]


@pytest.mark.parametrize("aged", [False, True])
@pytest.mark.parametrize("size", [1e-6, 1e9])
@pytest.mark.parametrize("beta", [0.5, 0.6399, 0.64001, 0.65, 0.8, 0.9999, 1.0, 1.0001, 1.5])
def test_backward_bifurcation_has_both_endemic_states(beta, size, aged):
    model = sis(f"{beta}*i*(1 + 4*i)", size=size, aged=aged)
    square = 25 - 16 / beta  # beta*(1 + 4i)*(1 - i) = 1
    expected = [i for i in ((3 - sqrt(square)) / 8, (3 + sqrt(square)) / 8) if i > 0] if square > 0 else []
    assert mk.r0(model) == close(beta)
    assert shares(model, size) == close([0, *expected])
    found = mk.endemic(model)
    assert ([found["I"] / size] if found else []) == close(expected[-1:])


@pytest.mark.parametrize("aged", [False, True])
@pytest.mark.parametrize("beta", [4.01, 6, 1e3])
def test_incidence_of_second_order_is_endemic_although_r0_is_zero(beta, aged):
    model = sis(f"{beta}*i**2", aged=aged)
    half = sqrt(0.25 - 1 / beta)
    assert mk.r0(model) == 0
    assert shares(model) == close([0, 0.5 - half, 0.5 + half])
    assert mk.endemic(model)["I"] == close(0.5 + half)


@pytest.mark.parametrize("aged", [False, True])
def test_incidence_of_order_below_one_has_an_endemic_state_but_no_r0(aged):
    model = sis("0.5*sqrt(i)", aged=aged)
    with pytest.raises(mk.ModelError, match="no finite derivative"):
        mk.r0(model)
    assert mk.disease_free(model)["S"] == close(1)
    assert mk.endemic(model)["I"] == close((sqrt(2) - 1) ** 2)


@pytest.mark.parametrize("capacity", [0.1, 1e-4, 1e-10])
def test_a_treatment_capacity_makes_a_kink_and_two_states(capacity):
    model = sis("2*i", f"0.9 + 1.1/max(1, i/{capacity})")
    half = sqrt(1 - 8.8 * capacity) / 4  # 2i(1 - i) = i + 1.1*capacity
    assert mk.r0(model) == close(2 / 2.1)
    assert shares(model) == close([0, 0.55 * capacity / (0.25 + half), 0.25 + half])
    assert mk.endemic(model)["I"] == close(0.25 + half)


@pytest.mark.parametrize("step", [0.003, 0.2])
def test_the_most_infected_state_lies_beyond_a_sharp_switch(step):
    model = sis(f"i*where(i < {step}, 1.001, 5)")
    assert shares(model) == close([0, 1 - 1 / 1.001, 0.8])
    assert mk.endemic(model)["I"] == close(0.8)


def test_three_endemic_states():
    def excess(i):
        return (1.02 + 3 * i**4 / (0.3**4 + i**4)) * (1 - i) - 1

    model = sis("i*(1.02 + 3*i**4/(0.3**4 + i**4))")
    expected = [root(excess, *ends) for ends in ((0, 0.08), (0.08, 0.4), (0.4, 1))]
    assert shares(model) == close([0, *expected])
    assert mk.endemic(model)["I"] == close(expected[-1])


def test_an_imperfect_vaccine_bends_the_branch_backwards():
    flows = [Inflow("S", 0.01), Transition("S", "V", 0.5), Transition("V", "S", 0.02), Transition("I", "S", 1)]
    flows += [Infection("S", "I", "6*I"), Infection("V", "I", "0.6*I"), *(Outflow(x, 0.01) for x in "SVI")]
    model = Model(None, list("SVI"), ["I"], {}, flows)

    def excess(i):
        ratio = 0.5 / (0.03 + 0.6 * i)
        return (1 - i) * (6 + 0.6 * ratio) / (1 + ratio) - 1.01

    assert mk.r0(model) == close(1 + excess(0) / 1.01)
    assert shares(model) == close([0, root(excess, 0, 0.2), root(excess, 0.2, 1)])


@pytest.mark.parametrize(("guess", "expected"), [(0.05, 3 - sqrt(5)), (0.9, 3 + sqrt(5)), (0, 0)])
def test_a_guess_chooses_among_the_states(guess, expected):
    state = mk.equilibrium(sis("0.8*i*(1 + 4*i)"), {"S": 1 - guess, "I": guess})
    assert state["I"] == close(expected / 8)


def test_a_guess_may_be_a_profile():
    state = mk.equilibrium(sis("0.8*i*(1 + 4*i)", aged=True), {"I": lambda a: 0.07 * exp(-0.1 * a)})
    assert state["I"] == close((3 + sqrt(5)) / 8)


@pytest.mark.parametrize("aged", [False, True])
def test_exactly_at_the_threshold_nothing_is_endemic(aged):
    model = sis("i", aged=aged)
    assert mk.growth_rate(model) == pytest.approx(0, abs=1e-12)
    assert mk.endemic(model) is None
    assert shares(model) == [0]


@pytest.mark.parametrize("aged", [False, True])
@pytest.mark.parametrize("excess", np.geomspace(1e-11, 1e-6, 6))
def test_next_to_the_threshold_the_state_is_right_or_there_is_a_warning(excess, aged, recwarn):
    found = mk.endemic(sis(f"{1 + excess}*i", aged=aged))
    warned = any("close to a bifurcation" in str(x.message) for x in recwarn)
    assert found["I"] == close(excess / (1 + excess), rel=1e-14 / excess if warned else 1e-8)
    assert not (warned and excess > 5e-7)


def sir(force, recovery=1, aged=False, **parameters):
    """With the recovery rate 1, S = 1 - 51*i in every steady state."""
    flows = [Inflow("S", 0.02), Infection("S", "I", force), Transition("I", "R", recovery)]
    flows += [Outflow(x, 0.02) for x in "SIR"]
    if aged:
        return Model({"a": inf}, [f"{x}(a)" for x in "SIR"], ["I"], {"i": "integral(I)", **parameters}, flows)
    return Model(None, list("SIR"), ["I"], {"i": "I", **parameters}, flows)


def highest_root(excess, top):
    grid = np.linspace(top, 1e-9, 200_001)
    first = np.flatnonzero(excess(grid) > 0)[0]
    return root(excess, grid[first], grid[first - 1])


@pytest.mark.parametrize("aged", [False, True])
@pytest.mark.parametrize(("middle", "swing"), [(2.4, -0.6), (2.0, -1.5), (3, 1.9), (3, 2.5)])
@pytest.mark.parametrize("steepness", [50, 1e4])
def test_a_steep_response_to_prevalence(steepness, middle, swing, aged):
    limits = np.linspace(0.001, 0.02, 7 if aged else 60)
    model = sir(f"({middle} + {swing}*tanh({steepness}*(i/K - 1)))*i", aged=aged, K=0.01)

    def expected(limit):
        def excess(i):
            return (middle + swing * np.tanh(steepness * (i / limit - 1))) * (1 - 51 * i) - 1.02

        return highest_root(excess, 1 / 51) if excess(np.linspace(0, 1 / 51, 200_001)).max() > 0 else 0

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "at some points, the most infected")
        assert list(mk.sweep(model, {"K": limits}, ["endemic.I"])["endemic.I"]) == close(list(map(expected, limits)))


@pytest.mark.parametrize("aged", [False, True])
@pytest.mark.parametrize("beta", [1.5, 2.2, 5])
def test_the_state_beyond_an_overload(beta, aged):
    assert mk.endemic(sis(f"{beta}*i", "where(i > 0.3, 0.5, 2)", aged=aged))["I"] == close(1 - 0.6 / beta)


def test_a_state_in_a_narrow_window_between_two_switches():
    assert mk.endemic(sis("i*where(0.79 < i < 0.81, 5, 1.1)"))["I"] == close(0.8)


@pytest.mark.parametrize("aged", [False, True])
@pytest.mark.parametrize(("force", "recovery"), [("where(i > 0.01, 0.5, 3)*i", 1), ("3*i", "where(i > 0.01, 9, 1)")])
def test_a_state_on_a_switch_is_refused_by_name(force, recovery, aged):
    with pytest.raises(mk.SolverError, match=r"lies on the switch .* > 0.01 in the flow"):
        mk.endemic(sir(force, recovery, aged))


@pytest.mark.parametrize("aged", [False, True])
@pytest.mark.parametrize("recovery", ["where(i > 1e-3, 0.2, 1)", "0.2*(i > 1e-3) + (1000*i <= 1)"])
def test_a_state_beyond_an_overload_that_lies_close_to_the_threshold(recovery, aged):
    state = mk.endemic(sir("1.021*i", recovery, aged))
    assert state["I"] == close(0.02 / 0.22 * (1 - 0.22 / 1.021))


@pytest.mark.parametrize("recovery", ["where(I > 0.55, 0.5, 9)", "4.75 - 4.25*tanh(300*(I - 0.55))"])
def test_an_overload_that_no_branch_reaches(recovery):
    """With fast recovery I stays below E/9, however high the transmission."""
    flows = [Infection("S", "E", "30*I"), Transition("E", "I", 1), Transition("I", "S", recovery)]
    state = mk.endemic(Model(None, list("SEI"), ["E", "I"], {}, flows), {"S": 1})
    assert state["I"] == close((1 - 0.5 / 30) / 1.5)


def test_a_switch_in_the_susceptibles():
    assert mk.endemic(sir("where(S < 0.3, 8, 1.5)*i"))["S"] == close(1.02 / 8)


def test_a_lower_state_does_not_stand_in_for_one_on_a_switch():
    model = sis("i*where(i < 0.3, 1.1, where(i < 0.5, 4, 1))")
    with pytest.raises(mk.SolverError, match="lies on the switch"):
        mk.endemic(model)
    with pytest.warns(mk.McKendrickWarning, match="lies on the switch"):
        assert shares(model) == close([0, 1 - 1 / 1.1])


def test_reinfection_brings_the_branch_back_long_after_it_has_levelled_off():
    """A small core group is saturated at once. The rest pass on infection only after they are infected twice."""
    flows = [Inflow("C", 1e-5), Infection("C", "I", "1e6*I"), Inflow("S", 1), Transition("S", "P", "40*I")]
    flows += [Infection("P", "I", "40*I"), *(Outflow(x, 1) for x in "CSPI")]

    def excess(i):
        return 10 / (1 + 1e6 * i) + 1600 * i / (1 + 40 * i) ** 2 - 1

    assert mk.endemic(Model(None, list("CSPI"), ["I"], {}, flows))["I"] == close(highest_root(excess, 1))


def superinfection(stages):
    """J takes over hosts from I, but kills them sooner, so fewer are infected when both are present."""
    chain = [*(f"E{i}" for i in range(stages)), "J"]
    flows = [Inflow("S", 1), Infection("S", "I", "5*I"), *(Infection(x, chain[0], "8*J") for x in "SI")]
    flows += [Outflow("S", 1), Outflow("I", 1), Outflow("J", 4)]
    flows += [Transition(x, y, 200) for x, y in pairwise(chain)]
    return Model(None, ["S", "I", *chain], ["I", *chain], {}, flows)


@pytest.mark.parametrize("stages", [0, 8])
def test_an_unstable_most_infected_state_comes_with_a_warning_if_another_is_stable(stages):
    with pytest.warns(mk.McKendrickWarning, match="unstable, while one with .* infected is stable"):
        state = mk.endemic(superinfection(stages))
    assert (state["I"], state["J"]) == close((0.8, 0))


@pytest.mark.parametrize("stages", [9, 30])
@pytest.mark.parametrize("end", [inf, 2500])
def test_a_long_chain_of_latent_stages(stages, end):
    names, rate = ["S", *(f"E{i}" for i in range(stages)), "I"], 40 * stages
    flows = [Inflow("S", 0.02), Infection("S", "E0", "600*integral(I)"), Outflow("I", 60)]
    flows += [*(Outflow(x, 0.02) for x in names), *(Transition(x, y, rate) for x, y in pairwise(names[1:]))]
    model = Model({"a": end}, [f"{x}(a)" for x in names], names[1:], {}, flows)
    r0 = 600 / 60.02 * (rate / (rate + 0.02)) ** stages
    assert mk.r0(model) == close(r0)
    assert mk.stability(model, mk.disease_free(model), roots=1).stable is False
    assert mk.endemic(model)["S"] == close(1 / r0)


@pytest.mark.parametrize("force", ["2*i", "2*i*(1 + i)"])
def test_a_point_with_r0_above_one_and_no_state_found_fails(force, monkeypatch):
    polish = endemic.polish
    monkeypatch.setattr(endemic, "polish", lambda *given, **options: polish(*given, **options).take(slice(0)))
    with pytest.warns(mk.McKendrickWarning):
        result = mk.sweep(sir(force, "g", g=1), {"g": [1, 3]}, ["endemic.I"])
    assert "endemic state" in result.status[0]
    assert result.status[1] == "ok"


def test_a_growth_rate_that_contradicts_r0_is_refused(monkeypatch):
    rates = thresholds.growth_rates
    monkeypatch.setattr(thresholds, "growth_rates", lambda *given: -rates(*given))
    with pytest.raises(mk.SolverError, match="disagree"):
        mk.growth_rate(sis("2*i"))
