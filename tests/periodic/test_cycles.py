"""Cycles, their multipliers and their branches, against SciPy and closed forms."""

import math
import pickle
from itertools import pairwise

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import mckendrick as mk
from mckendrick import Infection, Inflow, Model, Outflow, Transition

both_ways = pytest.mark.parametrize("aged", [False, True])


def measles(aged=False, b1=0.05, season=None):
    """With rates that ignore age, the totals obey the same equations."""
    force = (season or mk.seasonal(1575, "b1")) + ("*integral(I)" if aged else "*I")
    flows = [Inflow("S", 0.02), Infection("S", "E", force), Transition("E", "I", 1 / 0.0279), Outflow("I", 100)]
    flows += [Outflow(x, 0.02) for x in "SEI"]
    return Model({"a": math.inf} if aged else None, [x + "(a)" * aged for x in "SEI"], ["E", "I"], {"b1": b1}, flows)


def shooting(rates, guess, times):
    """The periodic state near `guess`, and its multipliers. Rates may jump at the `times`."""

    def flow(logs):
        for span in pairwise(times):
            middle = sum(span) / 2
            logs = solve_ivp(
                lambda t, y, middle=middle: rates(t, middle, *np.exp(y)) / np.exp(y),
                span,
                logs,
                "DOP853",
                rtol=1e-12,
                atol=1e-12,
            ).y[:, -1]
        return logs

    def monodromy(logs):
        return np.column_stack([(flow(logs + x) - flow(logs - x)) / 2e-5 for x in 1e-5 * np.eye(len(logs))])

    logs = np.log(guess)
    matrix = monodromy(logs)
    logs -= np.linalg.solve(matrix - np.eye(len(logs)), flow(logs) - logs)
    return np.exp(logs), np.linalg.eigvals(matrix)


def measles_rates(beta):
    def rates(t, middle, s, e, i):
        new = beta(t, middle) * s * i
        return np.array([0.02 - new - 0.02 * s, new - e / 0.0279 - 0.02 * e, e / 0.0279 - 100.02 * i])

    return rates


def check(found, rates, times):
    first = np.array([x[0] for x in found.values()])
    state, multipliers = shooting(rates, first, times)
    assert np.abs(first - state).max() < 1e-6 * max(x.max() for x in found.values())
    assert first == pytest.approx(state, rel=1e-4)
    assert np.abs(found.multipliers[:, None] - multipliers).min(axis=1).max() < 1e-5 * max(1, abs(multipliers).max())
    assert abs(found.multipliers[0]) == pytest.approx(abs(multipliers).max(), rel=1e-5)


@both_ways
def test_the_annual_cycle_of_measles_doubles_its_period(aged):
    """By shooting with DOP853 at 1e-12."""
    model = measles(aged)
    found = mk.cycle(model)
    assert found.stable and found.period == 1 and found.t[0] == 0
    assert [found["S"][0], found["I"][0]] == pytest.approx([0.064317625, 0.000183936], rel=1e-5)
    assert min(abs(found.multipliers - (-0.83688598 + 0.26957766j))) < 1e-5
    branch = mk.continuation(model, "b1", (0.01, 0.13), start=found)
    (first,) = branch.bifurcations
    assert (first.kind, first.value) == ("period_doubling", pytest.approx(0.1148102, rel=1e-5))
    assert (branch.values[0], branch.values[-1], branch.stable[0], branch.stable[-1]) == (0.01, 0.13, 1, 0)


@both_ways
def test_the_unstable_annual_cycle_and_the_biennial_one(aged):
    model, rates = measles(aged, 0.2), measles_rates(lambda t, _: 1575 * (1 + 0.2 * np.cos(2 * np.pi * t)))
    annual, biennial = mk.cycle(model), mk.cycle(model, period=2)
    assert (annual.stable, biennial.stable, biennial.period) == (False, True, 2)
    assert abs(math.log(biennial["I"][0] / biennial["I"][120])) > 0.5
    check(annual, rates, [0, 1])
    check(biennial, rates, [0, 2])


@both_ways
def test_school_terms(aged):
    model = measles(aged, 0.1, "1575*where(0.1 <= t % 1 < 0.8, 1 + b1, 1 - b1)")
    check(mk.cycle(model), measles_rates(lambda _, t: 1575 * (1.1 if 0.1 < t < 0.8 else 0.9)), [0, 0.1, 0.8, 1])


def test_biennial_cycles_are_born_at_the_doubling_and_lead_back_to_it():
    model = measles(b1=0.11)
    doubling = mk.continuation(model, "b1", (0.11, 0.12)).bifurcations[0]
    born = mk.continuation(model, "b1", (0.11, 0.14), start=doubling)
    assert born.born_stable and born.values[-1] == 0.14 and (born.periods == 2).all()
    (end,) = mk.continuation(model, "b1", (0.11, 0.14), start=born.cycle(-1)).bifurcations
    assert (end.kind, end.value) == ("period_doubling", pytest.approx(0.1148102, rel=1e-5))


def test_the_cycle_around_an_unstable_endemic_state():
    """The period is that of a simulation over 1,200 years, up to the age 80. Those over 40 infect nobody."""
    found = mk.cycle(mk.models.sveir(k=1, h="0.5*exp(-((a - 15)/5)**2)", psi=0.01, sigma=4, gamma=1, max_age=40))
    assert found.stable and found.neutral == 1
    assert found.period == pytest.approx(21.630746, rel=1e-6)


def oscillator(growth, extra="0", **parameters):
    """Around (3, 3), the radius obeys r' = r*growth(r**2) and the angle turns at the rate 2."""
    x = "(X - 3)*g - 2*(Y - 3)"
    y = "(Y - 3)*g + 2*(X - 3)"
    flows = [Inflow("X", f"50*X + {x} + {extra}"), Inflow("Y", f"50*Y + {y}"), Outflow("X", 50), Outflow("Y", 50)]
    return Model(None, ["X", "Y"], [], {"q": "(X - 3)**2 + (Y - 3)**2", "g": growth, **parameters}, flows)


def hopf_point(model, bounds):
    return mk.continuation(model, "m", bounds, start=mk.equilibrium(model, {"X": 3, "Y": 3})).bifurcations[0]


def test_a_subcritical_hopf_point_and_the_fold_of_its_cycles():
    model = oscillator("m + q - q**2", m=0.1)
    branch = mk.continuation(model, "m", (-0.5, 0.2), start=hopf_point(model, (-0.5, 0.2)))
    assert branch.born_stable is False
    assert [(x.kind, pytest.approx(x.value, abs=1e-6)) for x in branch.bifurcations] == [("hopf", 0), ("fold", -0.25)]
    assert branch.periods == pytest.approx(np.full(len(branch), np.pi), rel=1e-6)
    last, q = branch.cycle(-1), (1 + math.sqrt(1.8)) / 2
    assert last.observe("q") == pytest.approx(np.full(241, q), rel=1e-6)
    assert last.multipliers == pytest.approx([math.exp(2 * np.pi * q * (1 - 2 * q))], abs=1e-6)


def test_an_unstable_free_cycle_from_a_guess():
    found, q = mk.cycle(oscillator("m + q - q**2", m=-0.16), {"X": 3.45, "Y": 3}, 3.1), 0.2
    assert found.stable is False and found.period == pytest.approx(np.pi, rel=1e-6)
    assert found.multipliers == pytest.approx([math.exp(2 * np.pi * q * (1 - 2 * q))], rel=1e-5)


def test_a_branch_from_a_simulation_ends_at_both_hopf_points():
    model = oscillator("m*(1 - m) - q", m=0.5)
    found = mk.cycle(model, mk.simulate(model, np.linspace(0, 40, 400), {"X": 3.1, "Y": 3}))
    ends = mk.continuation(model, "m", (-1, 2), start=found).bifurcations
    assert [(x.kind, pytest.approx(x.value, abs=1e-5)) for x in ends] == [("hopf", 0), ("hopf", 1)]


def test_a_torus_point():
    """The oscillator is linear, so the forced cycle has the multipliers exp(m ± 2i)."""
    (point,) = mk.continuation(
        oscillator("m", "sin(2*pi*t)", m=-0.2),
        "m",
        (-0.2, 0.3),
        start=mk.cycle(oscillator("m", "sin(2*pi*t)", m=-0.2), {"X": 3, "Y": 3}),
    ).bifurcations
    assert (point.kind, point.value) == ("torus", pytest.approx(0, abs=1e-6))
    assert point.multiplier == pytest.approx(np.exp(2j), abs=1e-5)


def test_a_closed_population_keeps_the_size_of_the_guess():
    flows = [Infection("S", "I", mk.seasonal(3, 0.5, "length") + "*I"), Transition("I", "S", 2)]
    model = Model(None, ["S", "I"], ["I"], {"length": 1}, flows)
    found = mk.cycle(model, {"S": 1.9, "I": 0.1})
    assert found["S"] + found["I"] == pytest.approx(np.full(241, 2))
    assert found.neutral == 1 and found.multipliers == pytest.approx([math.exp(2 - 6)], abs=1e-6)  # 1/I is linear
    branch = mk.continuation(model, "length", (0.5, 1), start=found)
    assert branch.periods == pytest.approx(branch.values)
    assert branch.cycle(0).multipliers == pytest.approx([math.exp(-2)], abs=1e-6)
    with pytest.raises(mk.ModelError, match="guess="):
        mk.cycle(model)


def test_the_branch_ends_where_the_infection_dies_out():
    model = mk.models.seis(beta=mk.seasonal("b", 0.5), b=0.002)
    (end,) = mk.continuation(model, "b", (0, 0.002)).bifurcations
    assert (end.kind, end.value) == ("transcritical", pytest.approx(mk.threshold(model, "b", (0, 0.002)), rel=1e-5))
    below = model.with_parameters(b=0.0005)
    assert not mk.cycle(below)["I"].any()
    assert min(abs(mk.cycle(below).multipliers - math.exp(mk.growth_rate(below)))) < 1e-5


@pytest.mark.parametrize("deaths", ["0.3", "0.1*a"])
def test_densities_under_seasonal_births(deaths):
    """The period and the end of the clock share no unit."""
    model = Model({"a": 5}, ["N(a)"], flows=[Inflow("N", mk.seasonal(1, 0.5, math.e)), Outflow("N", deaths)])
    found = mk.cycle(model)

    def exact(ages):
        hazard = 0.3 * ages if deaths == "0.3" else 0.05 * ages**2
        return (1 + 0.5 * np.cos(2 * np.pi * (found.t[:, None] - ages) / math.e)) * np.exp(-hazard)

    nodes, weights = np.polynomial.legendre.leggauss(30)
    ages, weights = 2.5 * (1 + nodes), 2.5 * weights
    assert found.stable and found["N"] == pytest.approx(exact(ages) @ weights, rel=1e-6)
    assert found.observe("integral(a*N)") == pytest.approx(exact(ages) @ (ages * weights), rel=2e-6)
    assert pickle.loads(pickle.dumps(found)).density("N", ages[::9]) == pytest.approx(exact(ages[::9]), abs=2e-6)


def test_contacts_strata_and_a_clock_in_years():
    """A simulation that has settled is on the cycle."""
    mixing = mk.ContactMatrix([[3, 1], [1, 2]], [0, 1])
    force = mk.seasonal("b", 0.4, 12) + "*contact(C, sum(I), sum(S + I))"
    flows = [Inflow("S", 1), Infection("S", "I", force), Outflow("I", 0.5), Outflow("S", 0.02)]
    parameters = {"C": mixing, "b": mk.By("sex", [0.3, 0.15])}
    model = Model({"a": mk.Clock(3, 1 / 12)}, ["S(a, sex)", "I(a, sex)"], ["I"], parameters, flows, {"sex": ["f", "m"]})
    found = mk.cycle(model)
    late = mk.simulate(model, [0, *(600 + found.t[::24])], {"I": 0.01}, 1e-7)
    assert found["I[m]"][::24] == pytest.approx(late["I[m]"][1:], rel=3e-6)
    assert found.incidence[::24] == pytest.approx(late.incidence[1:], rel=3e-6)
    assert found.density("S", [0.5, 2])[::24] == pytest.approx(late.density("S", [0.5, 2])[1:], rel=1e-5)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: mk.cycle(mk.models.seis()), mk.SolverError, "no cycle was found"),
        (lambda: mk.cycle(oscillator("-0.1 - q"), {"X": 3.5, "Y": 3}, 3), mk.SolverError, "no cycle was found"),
        (lambda: mk.cycle(measles(), period=2), mk.SolverError, "repeats sooner"),
        (lambda: mk.cycle(measles(), period=1.5), mk.ModelError, "do not repeat"),
        (lambda: mk.cycle(measles(season="1575*(1 + b1*(t > 1))")), mk.ModelError, "without a period"),
        (
            lambda: mk.cycle(measles(True, season="1575*(1 + b1*cos(t))*(1 + (integral(S) > 1))")),
            mk.ModelError,
            "state",
        ),
        (lambda: mk.continuation(measles(), "b1", (0.1, 0.2), mk.cycle(measles())), mk.ModelError, "outside the range"),
        (lambda: mk.continuation(measles(True), "b1", (0, 0.2), mk.cycle(measles())), mk.ModelError, "another model"),
    ],
)
def test_what_has_no_cycle_is_an_error(call, error, message):
    with pytest.raises(error, match=message):
        call()


def test_analyse_names_the_cycle():
    report = mk.analyse(measles(b1=0.2), starts=1, horizon=300)
    assert "1 approach a stable cycle of period 2, whose largest multiplier has the modulus 0.7" in str(report)


def test_the_diagram_shows_the_range_and_the_plane_the_multipliers():
    figures = pytest.importorskip("matplotlib.figure")
    model, (left, right) = oscillator("m - q", m=-0.1), figures.Figure().subplots(1, 2)
    branch = mk.continuation(model, "m", (-0.1, 0.04), start=hopf_point(model, (-0.1, 0.04)))
    low, high = mk.plot.bifurcation(branch, "X", ax=left).lines[:2]
    assert [low.get_ydata()[-1], high.get_ydata()[-1]] == pytest.approx([2.8, 3.2], rel=1e-4)
    _, decaying, neutral = mk.plot.multipliers(branch.cycle(-1), ax=right).lines
    assert [*decaying.get_xdata(), *neutral.get_xdata()] == pytest.approx([math.exp(-0.08 * np.pi), 1])


def test_a_branch_with_a_function_of_age_and_two_clocks():
    """The branch's last cycle is where a simulation settles."""
    flows = [Inflow("S", 1), Infection("S", "I", mk.seasonal("b", 0.3) + "*k*integral(I)"), Outflow("I", "3 + s")]
    model = Model({"a": 2, "s": 2}, ["S(a)", "I(s)"], ["I"], {"b": 5, "k": lambda a: np.exp(-a / 3)}, flows)
    last = mk.continuation(model, "b", (5, 5.01), start=mk.cycle(model)).cycle(-1)
    assert last["I"][0] == pytest.approx(mk.simulate(last.model, [0, 20], {"I": 0.1})["I"][-1], rel=3e-6)
