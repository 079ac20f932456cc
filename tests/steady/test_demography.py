"""Populations that are closed, reproduce, or regulate themselves."""

from math import exp, inf, log

import numpy as np
import pytest
from steady.oracles import area, close, root

import mckendrick as mk
from mckendrick import Infection, Inflow, Model, Outflow, Transition

CALLS = [mk.r0, mk.growth_rate, mk.disease_free, mk.endemic, mk.equilibria]
SIR = [Infection("S", "I", "3*I/(S + I + R)"), Transition("I", "R", 1)]


def deaths(names, rate):
    return [Outflow(name, rate) for name in names]


def ode(names, *flows):
    return Model(None, list(names), ["I"], {}, flows)


@pytest.mark.parametrize("call", CALLS)
@pytest.mark.parametrize("more", [[], [Transition("R", "S", 0.1)], deaths("SIR", 0.1), [Inflow("S", 0)]])
def test_a_closed_population_needs_its_state_named(call, more):
    with pytest.raises(mk.ModelError, match="at="):
        call(ode("SIR", *SIR, *more))


@pytest.mark.parametrize("size", [1e-6, 1, 1e9])
def test_r0_of_a_closed_population_is_that_of_the_named_state(size):
    at = {"S": 0.6 * size, "R": 0.4 * size}
    assert mk.r0(ode("SIR", *SIR), at) == close(1.8)
    assert mk.growth_rate(ode("SIR", *SIR), at) == close(0.8)
    assert dict(mk.disease_free(ode("SIR", *SIR), at)) == close(at | {"I": 0})
    assert mk.endemic(ode("SIR", *SIR), at) is None


@pytest.mark.parametrize("size", [1e-6, 1, 1e9])
def test_a_closed_population_keeps_its_size_in_the_endemic_state(size):
    model = ode("SIR", *SIR, Transition("R", "S", 0.25))
    expected = {"S": size / 3, "I": size * 2 / 15, "R": size * 8 / 15}
    assert dict(mk.endemic(model, {"S": size})) == close(expected)
    assert dict(mk.equilibrium(model, {"S": 0.4 * size, "I": 0.1 * size, "R": 0.5 * size})) == close(expected)
    assert [x["I"] for x in mk.equilibria(model, {"R": size})] == close([0, expected["I"]])


def test_a_closed_population_with_a_clock_of_immunity():
    flows = [Infection("S", "I", "0.003*I"), Transition("I", "R", 1), Transition("R", "S", "c/2")]
    model = Model({"c": inf}, ["S", "I", "R(c)"], ["I"], {}, flows)
    assert mk.r0(model, {"S": 1000}) == close(3)
    assert mk.endemic(model, {"S": 1000})["I"] == close(2000 / 3 / (1 + np.sqrt(np.pi)))


def test_a_closed_population_of_hosts_beside_vectors_that_are_born():
    flows = [Infection("S", "I", "0.01*W"), Transition("I", "S", 1), Inflow("U", 500), Infection("U", "W", "0.02*I")]
    model = Model(None, list("SIUW"), ["I", "W"], {}, flows + deaths("UW", 2))
    assert mk.r0(model, {"S": 200}) == close(np.sqrt(5))
    assert mk.endemic(model, {"S": 200})["I"] == close(800 / 7)


def test_a_named_state_must_be_free_of_disease():
    with pytest.raises(mk.ModelError, match="without disease"):
        mk.r0(ode("SIR", *SIR), {"S": 1, "I": 0.1})


def test_a_named_profile_is_taken_as_it_is():
    model = mk.models.sei(beta1=0, beta2="0.1*exp(-a/10)", mu_E=0, max_age=50)
    assert mk.r0(model, {"S": mk.Bands([0, 7], [2, 0])}) == close(2 * (1 - exp(-0.7)))


def lotka(fertility, end=inf, mortality=0.02):
    flows = [Inflow("N", f"integral(where(15 < a < 45, {fertility}, 0)*N)"), Outflow("N", mortality)]
    return Model({"a": end}, ["N(a)"], [], {}, flows)


STATIONARY = 0.02 / (exp(-0.3) - exp(-0.9))


@pytest.mark.parametrize("fertility", [0.04, STATIONARY * 1.0001, 0.3])
@pytest.mark.parametrize("end", [90, inf])
def test_a_population_that_grows_or_shrinks_has_no_equilibrium(fertility, end):
    growth = root(lambda x: fertility * area(lambda a: exp(-(0.02 + x) * a), 15, 45) - 1, -1, 1)
    assert mk.population_growth(lotka(fertility, end)) == close(growth)
    with pytest.raises(mk.ModelError, match=f"{'grows' if growth > 0 else 'shrinks'} at the rate {growth:.6g}"):
        mk.disease_free(lotka(fertility, end))


@pytest.mark.parametrize("end", [90, inf])
def test_a_stationary_population_is_given_per_unit_birth_rate(end):
    model = lotka(STATIONARY, end)
    assert mk.population_growth(model) == pytest.approx(0, abs=1e-12)
    assert mk.disease_free(model)["N"] == close(50 * (1 - exp(-0.02 * end)))
    assert mk.disease_free(model).density("N", [0, 50]) == close([1, exp(-1)])
    assert mk.disease_free(model, {"N": "where(a < 10, 7, 0)"})["N"] == close(70)


@pytest.mark.parametrize("call", CALLS)
def test_every_call_reports_the_growth_of_the_population(call):
    with pytest.raises(mk.ModelError, match=r"grows at the rate 0\.01,"):
        call(mk.models.sveir_counts(mu=0.0025))


def test_births_that_balance_deaths_without_a_clock():
    model = ode("SIR", *SIR, Inflow("S", "0.02*(S + I + R)"), *deaths("SIR", 0.02))
    assert mk.r0(model) == close(3 / 1.02)
    for at, size in ((None, 50), ({"S": 1e9}, 1e9)):
        assert dict(mk.endemic(model, at)) == close({"S": 0.34 * size, "I": 0.66 * size / 51, "R": 33 * size / 51})


def test_births_that_replace_deaths_from_disease_too():
    model = ode("SIR", *SIR, Inflow("S", "0.02*(S + I + R) + 0.48*I"), *deaths("SIR", 0.02), Outflow("I", 0.48))
    assert dict(mk.endemic(model, {"S": 102})) == close({"S": 51, "I": 1, "R": 50})


def test_a_disease_that_holds_a_growing_population_in_check():
    model = ode("SI", Inflow("S", "0.5*S"), Infection("S", "I", "0.01*I"), Outflow("S", 0.2), Outflow("I", 2))
    assert dict(mk.equilibrium(model, {"S": 150, "I": 20})) == close({"S": 200, "I": 30})


def test_a_disease_that_wipes_out_its_hosts_is_reported():
    flows = [Inflow("S", "0.1*N/(1 + N)"), Infection("S", "I", "3*I/N"), *deaths("SI", 0.02), Outflow("I", 1)]
    with pytest.raises(mk.SolverError, match="wipes out its hosts"):
        mk.endemic(Model(None, ["S", "I"], ["I"], {"N": "S + I"}, flows))


def test_population_growth_needs_births_in_proportion():
    with pytest.raises(mk.ModelError, match="proportional"):
        mk.population_growth(mk.models.seis())


@pytest.mark.parametrize("size", [1e-6, 700, 1e9])
@pytest.mark.parametrize("crowding", ["births", "deaths"])
@pytest.mark.parametrize("beta", [0.8, 1.5001, 5])
def test_logistic_demography(size, crowding, beta):
    share = f"(S + I)/{size}"
    birth, death = (f"(0.9 - 0.4*{share})", "0.5") if crowding == "births" else ("0.5", f"0.1 + 0.4*{share}")
    flows = [Inflow("S", f"{birth}*(S + I)"), Infection("S", "I", f"{beta}*I/{size}"), Outflow("I", 1)]
    model = ode("SI", *flows, *deaths("SI", death))
    assert mk.disease_free(model)["S"] == close(size)
    assert mk.r0(model) == close(beta / 1.5)

    def infected(n):
        return n - (1.5 if crowding == "births" else 1.1 + 0.4 * n) / beta

    if beta > 1.5:
        n = root(lambda n: 0.4 * n * (1 - n) - infected(n), 0, 1)
        assert mk.endemic(model)["I"] == close(size * infected(n))
    assert len(mk.equilibria(model)) == 2 + (beta > 1.5)  # with the empty state


@pytest.mark.parametrize("size", [1e-6, 1, 1e9])
@pytest.mark.parametrize("eggs", [1.01, 15, 1e4])
def test_births_that_fall_with_the_number_of_adults(size, eggs):
    flows = [Inflow("N", f"{2 * eggs}*exp(2)*A*exp(-A/{size})"), Outflow("N", 2)]
    model = Model({"a": inf}, ["N(a)"], [], {"A": "integral((a > 1)*N)"}, flows)
    assert [x["N"] for x in mk.equilibria(model)] == close([0, size * log(eggs) * exp(2)])
    assert mk.disease_free(model).observe("A") == close(size * log(eggs))
    counted = Model(model.ages, model.compartments, ["N"], model.parameters, flows)
    assert mk.r0(counted) == close(eggs)
    assert mk.endemic(counted)["N"] == close(size * log(eggs) * exp(2))


def test_of_the_states_of_an_allee_effect_the_largest_is_disease_free():
    model = Model(None, ["N"], [], {}, [Inflow("N", "5*N**2/(4 + N**2)"), Outflow("N", 1)])
    assert [x["N"] for x in mk.equilibria(model)] == close([0, 1, 4])
    assert mk.disease_free(model)["N"] == close(4)


@pytest.mark.parametrize("power", [1.3, 2, 6])
def test_a_heavy_tailed_life(power):
    model = mk.models.sei(m=f"{power}/(10 + a)", beta1=0, beta2=1, mu_E=0)
    assert mk.r0(model) == close(10 / (power - 1))
    assert mk.disease_free(model).density("S", [1, 90]) == close([1.1**-power, 10.0**-power])
    assert mk.endemic(model)["S"] == close(1)


@pytest.mark.parametrize("model", [mk.models.sei(m=0), mk.models.sei(m="1/(1 + a)"), mk.models.seis(mu=0)])
def test_a_population_that_piles_up_is_an_error(model):
    with pytest.raises(mk.SolverError, match=r"does not converge|without bound"):
        mk.r0(model)


def test_a_death_rate_that_is_infinite_at_the_last_age():
    model = mk.models.sei(m="2/(80 - a)", beta1=0, beta2=0.3, mu_E=0, max_age=80)
    assert mk.r0(model) == close(8)
    assert mk.endemic(model)["S"] == close(1 / 0.3)


def test_a_count_of_the_dead_does_not_prevent_a_steady_state():
    flows = [Inflow("S", 1), Infection("S", "I", "0.5*I"), Outflow("S", 0.1), Transition("I", "D", 1)]
    assert dict(mk.endemic(ode("SID", *flows))) == close({"S": 2, "I": 0.8, "D": inf})


@pytest.mark.parametrize("call", CALLS)
def test_a_forced_model_has_no_steady_state(call):
    with pytest.raises(mk.ModelError, match="depends on time"):
        call(mk.models.seis(beta="0.004*(1 + 0.1*tanh(t))"))


@pytest.mark.parametrize("call", CALLS[:4])
def test_a_rate_that_turns_negative_at_great_age_is_refused(call):
    with pytest.raises(mk.ModelError, match=r"S -> E.*negative"):
        call(mk.models.sei(m=0.001, beta2="0.01*(1 - a/500)", beta1=0))


@pytest.mark.parametrize("births", ["mu*100", "mu*(S + I + R)"])
def test_a_parameter_of_zero_can_close_a_population(births):
    flows = [*SIR, Transition("R", "S", "waning"), Inflow("S", births), *deaths("SIR", "mu")]
    model = Model(None, list("SIR"), ["I"], {"mu": 0, "waning": 0.25}, flows)
    with pytest.raises(mk.ModelError, match="at="):
        mk.r0(model)
    assert dict(mk.endemic(model, {"S": 15})) == close({"S": 5, "I": 2, "R": 8})
    assert mk.endemic(model.with_parameters(waning=0), {"S": 15}) is None


def test_an_infection_without_recovery_takes_over_a_closed_population():
    model = ode("SI", Infection("S", "I", "0.1*I"))
    with pytest.raises(mk.ModelError, match="no way out"):
        mk.r0(model, {"S": 30})
    assert mk.growth_rate(model, {"S": 30}) == close(3)
    assert dict(mk.endemic(model, {"S": 30})) == close({"S": 0, "I": 30})


@pytest.mark.parametrize("at", [None, {"S": 200}])
def test_vectors_born_in_proportion_to_their_hosts(at):
    hosts = [Transition("I", "S", 1)] if at else [Inflow("S", 2), Transition("I", "S", 0.99), *deaths("SI", 0.01)]
    vectors = [Inflow("U", "2.5*(S + I)"), Infection("U", "W", "0.02*I"), *deaths("UW", 2)]
    model = Model(None, list("SIUW"), ["I", "W"], {}, [Infection("S", "I", "0.01*W"), *hosts, *vectors])
    assert mk.r0(model, at) == close(np.sqrt(5))
    assert mk.endemic(model, at)["I"] == close(800 / 7)


def test_two_sexes_are_one_population():
    def sexes(fertility):
        flows = [*(Inflow(name, f"{fertility}*F*M/(F + M)") for name in "FM"), Outflow("F", 0.1), Outflow("M", 0.1)]
        return Model(None, ["F", "M"], [], {}, flows)

    assert mk.population_growth(sexes(0.5)) == close(0.15)
    assert dict(mk.disease_free(sexes(0.2))) == close({"F": 5, "M": 5})


@pytest.mark.parametrize("offset", [-3e-15, 0, 3e-15])
@pytest.mark.parametrize("rate", [0, 0.01, 0.05])
def test_a_growth_rate_that_the_search_hits_exactly_is_returned(rate, offset):
    """The rates are the first trials of the search. The fertility solves Lotka's equation for them."""
    net = 0.02 + rate + offset
    flows = [mk.Inflow("N", "f*integral(N)"), mk.Outflow("N", 0.02)]
    model = mk.Model({"a": 50}, ["N(a)"], parameters={"f": net / -np.expm1(-50 * net)}, flows=flows)
    assert mk.population_growth(model) == pytest.approx(rate, abs=1e-12)
