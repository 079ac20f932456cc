"""Switches and kinks in the state of models with a clock, against closed forms and ODE reductions."""

import math

import numpy as np
import pytest
from scipy.integrate import quad, solve_ivp
from scipy.optimize import brentq

import mckendrick as mk
from mckendrick import Infection, Inflow, Model, Outflow, Transition
from mckendrick.trajectory.cohorts.marching import Run

DAYS = np.array([0, 13.7, 30, 41.3, 60, 100])
START = {"S": "0.0999*(a < 10)", "I": "1e-4*(a < 10)", "R": 0}


def gap(found, exact):
    return np.abs(found - np.asarray(exact)).max() / np.abs(exact).max()


def switched(rates, functions, y, times, steps=100):
    """y' = rates(t, y, above) by SciPy, where `above` says which of the `functions` of t and y are positive."""
    t, above, arcs = times[0], [f(times[0], y) > 0 for f in functions], []
    while t < times[-1]:
        events = [lambda t, y, above, f=f: f(t, y) for f in functions]
        for event, side in zip(events, above, strict=True):
            event.terminal, event.direction = True, -1 if side else 1
        arc = solve_ivp(
            rates, [t, times[-1]], y, "DOP853", dense_output=True, events=events, args=(above,),
            rtol=1e-12, atol=1e-15, max_step=(times[-1] - times[0]) / steps,
        )  # fmt: skip
        arcs.append((t, arc.sol))
        t, y = arc.t[-1], arc.y[:, -1]
        above = [side != bool(len(found)) for side, found in zip(above, arc.t_events, strict=True)]
    return np.array([next(sol for start, sol in reversed(arcs) if start <= t)(t) for t in times]).T


def sir(force="0.3*P", recovery=0.1, vaccination=0, end=200, **parameters):
    """Nobody reaches the end of the clock, so the totals obey an ODE."""
    flows = [Infection("S", "I", force), Transition("I", "R", recovery), Transition("S", "R", vaccination)]
    return Model(
        ages={"a": end},
        compartments=["S(a)", "I(a)", "R(a)"],
        infected=["I"],
        parameters={"P": "integral(I)"} | parameters,
        flows=flows,
    )


def sir_totals(flows, functions, times=DAYS, steps=100):
    """`flows(s, i, above)` gives the numbers infected, recovering and vaccinated in unit time."""

    def rates(t, y, above):
        infected, recovering, vaccinated = flows(*y[:2], above)
        return [-infected - vaccinated, infected - recovering, recovering + vaccinated, infected]

    return switched(rates, functions, [0.999, 0.001, 0, 0], times, steps)


def triggered(limit, times=DAYS, rate=0.02):
    return sir_totals(lambda s, i, on: (0.3 * s * i, 0.1 * i, rate * on[0] * s), [lambda t, y: y[1] - limit], times)


def worst(sol, exact):
    return max(gap(sol[name], x) for name, x in zip(sol, exact, strict=False))


def doses(rate):
    return Model(ages={"a": 100}, compartments=["S(a)", "V(a)"], flows=[Transition("S", "V", rate)])


@pytest.mark.parametrize("times", [[0, 0.05, 0.1, 0.3], [0, 0.08, 0.3], [0, 0.0799, 0.0801, 2]])
def test_doses_for_the_old_until_the_stock_is_gone(times):
    model = doses("(a >= 60)*1e6/integral((a >= 60)*S)*(integral(V) < 8e4)")
    sol = mk.simulate(model, times, {"S": "1e4*(a < 90)", "V": 0})
    assert gap(sol["V"], np.minimum(1e6 * sol.t, 8e4)) < 1e-6


def test_a_stock_that_is_a_compartment():
    flows = [Transition("S", "V", "1e6/integral(S)*(Stock > 0)"), Outflow("Stock", "1e6/Stock*(Stock > 0)")]
    model = Model(ages={"a": 100}, compartments=["S(a)", "V(a)", "Stock"], flows=flows)
    sol = mk.simulate(model, [0, 0.05, 0.1, 0.3], {"S": "1e4*(a < 90)", "V": 0, "Stock": 8e4})
    assert worst(sol, [[9e5, 8.5e5, 8.2e5, 8.2e5], [0, 5e4, 8e4, 8e4], [8e4, 3e4, 0, 0]]) < 1e-6


@pytest.mark.parametrize("test", ["Time > 0.7", "integral(N) > 0.7"])
def test_a_switch_in_the_inflow_of_a_total(test):
    flows = [Inflow("N", 1), Inflow("Time", 1), Inflow("X", test)]
    model = Model(ages={"a": 8}, compartments=["N(a)", "Time", "X"], flows=flows)
    assert gap(mk.simulate(model, [0, 0.5, 2], {"N": 0, "Time": 0, "X": 0})["X"], [0, 0, 1.3]) < 1e-6


LEFT = 1e6 / 365


@pytest.mark.parametrize(
    ("rate", "left"),
    [
        ("min(1e6/integral(S), 365)", LEFT * math.exp(-1)),
        ("1e6/max(integral(S), 1e6/365)", LEFT * math.exp(-1)),
        ("where(integral(S) > 0, 1e6/integral(S), 0)", 0),
    ],
)
def test_doses_until_the_eligible_run_out(rate, left):
    sol = mk.simulate(doses(rate), [0, 0.1, 0.2, 0.3], {"S": "1e4*(a < 20)", "V": 0})
    assert gap(sol["S"], [2e5, 1e5, left, 0]) < 1e-6


@pytest.mark.parametrize(("end", "rtol"), [(200, 1e-3), (200, 1e-8), (math.inf, 1e-6)])
def test_vaccination_that_prevalence_triggers(end, rtol):
    sol = mk.simulate(sir(vaccination="0.02*(P > 0.05)", end=end), DAYS, START, rtol)
    assert worst(sol, triggered(0.05)) < sol.error <= rtol


def test_several_switches_and_one_threshold_in_two_flows():
    model = sir("where(P > 0.05, 0.25, 0.3)*P", "min(0.1, 0.01/P)", "0.02*(P > 0.05) + abs(integral(S) - 0.5)/100")
    exact = sir_totals(
        lambda s, i, on: (
            (0.25 if on[0] else 0.3) * s * i,
            0.01 if on[1] else 0.1 * i,
            (0.02 * on[0] + (s - 0.5) * (0.01 if on[2] else -0.01)) * s,
        ),
        [lambda t, y: y[1] - 0.05, lambda t, y: y[1] - 0.1, lambda t, y: y[0] - 0.5],
    )
    sol = mk.simulate(model, DAYS, START)
    assert worst(sol, exact) < 1e-6
    assert gap(sol.cumulative_incidence, exact[3]) < 1e-6
    assert gap(sol.incidence, np.where(exact[1] > 0.05, 0.25, 0.3) * exact[0] * exact[1]) < 1e-6
    assert gap(sol.observe("max(P - 0.03, 0)"), np.maximum(exact[1] - 0.03, 0)) < 1e-6


@pytest.mark.parametrize("test", ["P > 0.001", "P >= 0.001", "integral(R) > 0", "0.001 < P < 2"])
def test_a_start_on_the_threshold(test):
    times = DAYS[:4]
    assert worst(mk.simulate(sir(vaccination=f"0.02*({test})"), times, START), triggered(0, times)) < 1e-6


def test_repeated_crossings_under_forcing():
    flows = [Inflow("N", "1 + sin(2*pi*t)"), Outflow("N", "where(integral(N) > 1, 1.1, 0.9)")]
    times = np.linspace(0, 10.3, 58)
    sol = mk.simulate(Model(ages={"a": math.inf}, compartments=["N(a)"], flows=flows), times, {"N": "0.9*exp(-a)"})

    def rates(t, y, on):
        return 1 + np.sin(2 * np.pi * t) - (1.1 if on[0] else 0.9) * y

    assert worst(sol, switched(rates, [lambda t, y: y[0] - 1], [0.9], times)) < 1e-6


@pytest.mark.parametrize("excess", [1e-3, 1e-5, -1e-5])
def test_a_threshold_next_to_the_peak(excess):
    peak = 1 - (1 + math.log(3 * 0.999)) / 3
    limit, times = peak * (1 - excess), np.array([0, 30, 45])
    sol = mk.simulate(sir(vaccination=f"0.002*(P > {limit})"), times, START, 1e-5)

    def flows(s, i, on):
        return 0.3 * s * i, 0.1 * i, 0.002 * on[0] * s

    assert worst(sol, sir_totals(flows, [lambda t, y: y[1] - limit], times, 1000)) < 1e-5


def test_a_jump_in_births_where_rates_depend_on_age():
    """Births fall to a fifth once the total is 1/2, and survival is exp(-a**2/2)."""
    flows = [Inflow("N", "where(Born > 0.5, 0.2, 1)"), Outflow("N", "a"), Inflow("Born", "integral(N)")]
    model = Model(ages={"a": 8}, compartments=["N(a)", "Born"], flows=flows)

    def alive(age):
        return math.sqrt(math.pi / 2) * math.erf(max(age, 0) / math.sqrt(2))

    when = brentq(lambda t: quad(alive, 0, t)[0] - 0.5, 0, 2, xtol=1e-14)
    sol = mk.simulate(model, [0, 1, 2, 3], {"N": 0, "Born": 0}, 1e-8)
    assert gap(sol["N"], [alive(t) - 0.8 * alive(t - when) for t in sol.t]) < 1e-8
    ages = np.array([0.1, 2 - when - 1e-6, 2 - when + 1e-6, 1.9])
    assert gap(sol.density("N", ages)[2], np.exp(-(ages**2) / 2) * [0.2, 0.2, 1, 1]) < 1e-7


def test_densities_and_the_effective_number_after_a_switch():
    times = DAYS[:4]
    sol, exact = mk.simulate(sir(vaccination="0.02*(P > 0.05)"), times, START), triggered(0.05, times)
    assert gap(sol.density("S", times + 5).diagonal(), exact[0] / 10) < 1e-6
    assert gap(mk.r_effective(sol), 3 * exact[0]) < 1e-5


CONTACTS = np.array([[0.5, 0.1], [0.1, 0.2]])


@pytest.mark.parametrize(
    ("test", "functions"),
    [
        ("integral(I) > 0.05", [lambda t, y: y[2] + y[3] - 0.05] * 2),
        ("integral(I) > where(a < 150, 0.05, 0.02)", [lambda t, y, k=k: y[2] + y[3] - k for k in (0.05, 0.02)]),
        ("contact(C, I) > 0.01", [lambda t, y, row=row: row @ y[2:] - 0.01 for row in CONTACTS]),
    ],
)
def test_triggers_with_a_contact_matrix(test, functions):
    model = sir("contact(C, I)", vaccination=f"0.02*({test})", end=300, C=mk.ContactMatrix(CONTACTS, [0, 150]))
    both = "((a < 10) + (150 < a < 160))"
    sol = mk.simulate(model, DAYS, {"S": f"0.05*{both}", "I": f"1e-4*{both}", "R": 0})
    functions = list(dict.fromkeys(functions))

    def rates(t, y, on):
        infected = y[:2] * (CONTACTS @ y[2:])
        return np.append(-infected - 0.02 * np.array(on) * y[:2], infected - 0.1 * y[2:])

    exact = switched(rates, functions, [0.5, 0.5, 1e-3, 1e-3], DAYS)
    assert worst(sol, [exact[:2].sum(axis=0), exact[2:].sum(axis=0)]) < 1e-6


@pytest.mark.parametrize("edge", [60.01, 57.3])
def test_an_age_limit_that_the_state_sets(edge):
    """S is 1 below the limit, so that those above it number (1 - exp(-t)) + (100 - edge - t)*exp(-t)."""
    flows = [Inflow("S", 1), Outflow("S", "a > Limit")]
    model = Model(ages={"a": 100}, compartments=["S(a)", "Limit"], flows=flows)
    sol = mk.simulate(model, [0, 1, 2], {"S": 1, "Limit": edge}, 1e-5)
    assert gap(sol["S"], edge + 1 + (99 - edge - sol.t) * np.exp(-sol.t)) < 1e-5


def test_each_point_of_a_sweep_over_the_threshold_stands_alone():
    model, limits = sir(vaccination="0.02*(P > K)", K=0.05), [0.01, 0.05, 0.2, 0.5]
    found = mk.sweep(model, {"K": limits}, ["S"], t=DAYS, initial=START)["S"]
    assert max(gap(x, triggered(limit)[0]) for x, limit in zip(found, limits, strict=True)) < 1e-6
    assert (mk.sweep(model, {"K": limits[2:0:-1]}, ["S"], t=DAYS, initial=START)["S"] == found[2:0:-1]).all()


def test_a_kink_on_which_the_solution_stays():
    model = sir(vaccination="abs(integral(S + I + R) - 1)")
    assert worst(mk.simulate(model, DAYS, START), triggered(1)) < 1e-6


def test_a_rate_that_has_no_value_past_its_kink():
    sol = mk.simulate(sir(vaccination="sqrt(max(integral(S) - 0.5, 0))**3/50"), DAYS, START)
    exact = sir_totals(lambda s, i, on: (0.3 * s * i, 0.1 * i, max(s - 0.5, 0) ** 1.5 / 50 * s), [])
    assert worst(sol, exact) < 1e-6


def with_latency():
    flows = [
        Infection("S", "E", "where(integral(I) > 0.02, 0.05, 0.3)*integral(I)"),
        Transition("E", "I", 0.3),
        Transition("I", "R", 0.1),
    ]
    return Model(ages={"a": 500}, compartments=[f"{x}(a)" for x in "SEIR"], infected=["E", "I"], flows=flows)


@pytest.mark.parametrize("model", [sir("where(P > 0.02, 0.05, 0.3)*P", end=500), with_latency()])
def test_sliding_is_refused_on_the_first_meshes_and_named(model, monkeypatch):
    meshes, populated = [], Run._populated
    monkeypatch.setattr(Run, "_populated", lambda run, mesh: meshes.append(mesh) or populated(run, mesh))
    with pytest.raises(mk.SolverError, match=r"slides along the switch integral\(I\) > 0.02 in the .*S -> "):
        mk.simulate(model, [0, 100, 400], dict.fromkeys(model._equations.clock_of, 0) | START)
    assert len(meshes) < 8


def test_sliding_spares_the_other_points_of_a_sweep():
    model = sir("where(P > K, 0.05, 0.3)*P", K=0.02)
    with pytest.warns(mk.McKendrickWarning, match="slides along"):
        found = mk.sweep(model, {"K": [0.02, 0.5]}, ["final.S"], t=DAYS, initial=START)["final.S"]
    assert found == pytest.approx([np.nan, triggered(1)[0, -1]], abs=1e-6, nan_ok=True)
