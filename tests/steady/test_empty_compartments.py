"""Rates at an empty compartment count with their limits, or the call says that there is none."""

import math

import pytest
from steady.oracles import close

import mckendrick as mk
from mckendrick import Infection, Inflow, Model, Outflow, Transition


def sir(force="0.0038*i", treatment="0", aged=False, **parameters):
    """Without disease S is 1000, so R0 is 3.8/(1.1 + the treatment per head). `i` is the number infected."""
    flows = [Inflow("S", 100), Infection("S", "I", force), Transition("I", "R", f"1 + {treatment}")]
    flows += [Outflow(x, 0.1) for x in "SIR"]
    if aged:
        return Model({"a": math.inf}, [f"{x}(a)" for x in "SIR"], ["I"], {"i": "integral(I)", **parameters}, flows)
    return Model(None, list("SIR"), ["I"], {"i": "I", **parameters}, flows)


@pytest.mark.parametrize("aged", [False, True])
@pytest.mark.parametrize(
    "treatment",
    [
        "min(3*i, 20)/i",
        "min(3, 20/i)",
        "min(g, 20/i)",
        "3*i/(1 + i)/i",
        "g*i/(i + i**2)",
        "20*(1 - exp(-g*i/20))/i",
        "log(1 + 3*i)/i",
        "6*(sqrt(1 + i) - 1)/i",
        "where(i > 0, min(g*i, 20)/i, 0)",
        "where(i == 0, 0, tanh(3*i)/i)",
        "3*(i > 0)",
        "3*(i > zero)",
        "3 + sqrt(i)",
        "3 + i**0.3",
    ],
)
def test_treatment_per_head_counts_with_its_limit(treatment, aged):
    model = sir(treatment=treatment, aged=aged, g=3, zero=0)
    assert mk.r0(model) == close(3.8 / 4.1)
    assert mk.growth_rate(model) == close(-0.3)
    assert mk.stability(model, mk.disease_free(model)).stable
    assert mk.r_effective(mk.disease_free(model)) == close(3.8 / 4.1)


@pytest.mark.parametrize("aged", [False, True])
@pytest.mark.parametrize(
    "force", ["max(0, i)", "max(i - zero, 0)", "abs(i)", "i*(i > 0)", "i*i/i", "(exp(i) - 1 - i)*2/i"]
)
def test_a_guarded_force_of_infection_counts_with_its_slope(force, aged):
    assert mk.r0(sir(f"0.0038*{force}", aged=aged, zero=0)) == close(3.8 / 1.1)


def two_stages(first, second, aged):
    flows = [Inflow("S", 1), Outflow("S", 1), Infection("S", "I", "8*(i + j)"), Transition("I", "J", 1)]
    flows += [Outflow("I", first), Outflow("J", f"1 + {second}")]
    if aged:
        sizes = {"i": "integral(I)", "j": "integral(J)", "n": "integral(I + J)"}
        return Model({"x": math.inf}, ["S", "I(x)", "J(x)"], ["I", "J"], sizes, flows)
    return Model(None, list("SIJ"), ["I", "J"], {"i": "I", "j": "J", "n": "I + J"}, flows)


@pytest.mark.parametrize("aged", [False, True])
def test_a_capacity_that_two_stages_share(aged):
    model = two_stages("min(3*n, 20)/(i + j)", "min(3*i + 3*j, 20)/n", aged)
    assert mk.r0(model) == close(8 / 4 * (1 + 1 / 4))


@pytest.mark.parametrize("aged", [False, True])
@pytest.mark.parametrize("treatment", ["3*j/n", "3*(i > j)", "0.01/i", "where(i > 0, 0.01/i, 0)", "0.01*sqrt(i)/i"])
def test_without_a_limit_there_is_no_r0(treatment, aged):
    model = two_stages(treatment, "0", aged)
    assert mk.disease_free(model)["S"] == close(1)
    for call in (mk.r0, mk.growth_rate):
        with pytest.raises(mk.ModelError, match="no limit"):
            call(model)


def test_a_force_that_depends_on_which_stage_is_larger_has_no_r0():
    flows = [
        Inflow("S", 1),
        Infection("S", "E", "3*max(E, I)"),
        Transition("E", "I", 9),
        *(Outflow(x, 1) for x in "SI"),
    ]
    with pytest.raises(mk.ModelError, match="no finite derivative"):
        mk.r0(Model(None, list("SEI"), ["E", "I"], {}, flows))


def test_a_fixed_amount_of_treatment_still_has_an_endemic_state():
    flows = [Infection("S", "I", "2*I"), Transition("I", "S", "1 + where(I > 0, 0.08/I, 0)")]
    model = Model(None, ["S", "I"], ["I"], {}, flows)
    assert mk.endemic(model, {"S": 1})["I"] == close(0.4)  # 2I(1 - I) = I + 0.08


@pytest.mark.parametrize("rate", ["where(S > 0, 30/S, 0)", "min(30/S, 365)", "min(30, 365*S)/S"])
def test_a_fixed_number_of_doses_has_a_disease_free_state(rate):
    model = Model(None, ["S"], flows=[Inflow("S", 100), Outflow("S", f"0.1 + {rate}")])
    assert mk.disease_free(model)["S"] == close(700)


def test_a_measure_that_any_infection_triggers_leaves_the_disease_free_state_alone():
    model = sir()
    model = Model(None, list("SIR"), ["I"], model.parameters, [*model.flows, Transition("S", "R", "I > 0")])
    assert mk.r0(model) == close(3.8 / 1.1)


def fading(infectivity):
    flows = [Infection("S", "i", f"integral(({infectivity})*i)")]
    return Model({"x": math.inf}, ["S", "i(x)"], ["i"], {}, flows)


def test_infectivity_that_fades_while_nobody_leaves():
    model = fading("2.5*x*exp(-x)")
    assert mk.r0(model, {"S": 1}) == close(2.5)
    assert mk.growth_rate(model, {"S": 1}) == close(math.sqrt(2.5) - 1)
    assert mk.stability(model, mk.disease_free(model, {"S": 1})).stable is False


def test_infectivity_that_fades_and_revives():
    late = f"x**40*exp(-x)/{math.factorial(40)}"
    assert mk.r0(fading(f"500*exp(-1000*x) + 2*{late}"), {"S": 1}) == close(2.5)


def test_infectivity_that_never_fades_gives_no_finite_r0():
    with pytest.raises(mk.McKendrickError, match="R0 is not finite"):
        mk.r0(fading("1/(1 + x)"), {"S": 1})


def test_an_infected_compartment_without_a_way_out_that_infects_nobody():
    flows = [Infection("S", "I", "3*I"), Transition("I", "Chronic", 2)]
    assert mk.r0(Model(None, ["S", "I", "Chronic"], ["I", "Chronic"], {}, flows), {"S": 1}) == close(1.5)


@pytest.mark.parametrize("aged", [False, True])
@pytest.mark.parametrize("contact_rate", [0.3, 1e-5])
def test_a_threshold_whose_range_begins_at_an_infinite_r0(contact_rate, aged):
    flows = [Infection("S", "I", f"{contact_rate}*{'integral(I)' if aged else 'I'}/S"), Outflow("I", "g")]
    model = Model({"x": math.inf} if aged else {}, ["S", "I(x)" if aged else "I"], ["I"], {"g": 0.1}, flows)
    assert mk.threshold(model, "g", (0, 1), {"S": 1e6}) == close(contact_rate)


def test_a_threshold_whose_range_begins_without_a_disease_free_state():
    flows = [Inflow("S", 1), Outflow("S", "mu"), Infection("S", "I", "0.1*I"), Outflow("I", 2)]
    assert mk.threshold(Model(None, ["S", "I"], ["I"], {"mu": 1}, flows), "mu", (0, 1)) == close(0.05)
