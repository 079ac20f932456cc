"""Switches and kinks in the state of a model without a clock, against closed forms and SciPy with events."""

import math

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

import mckendrick as mk
from mckendrick import Infection, Inflow, Outflow, Transition

SEED = {"S": 0.999, "I": 0.001, "R": 0}
DAYS = np.arange(0, 401, 10.0)


def close(got, expected, rtol=1e-6):
    assert got == pytest.approx(np.asarray(expected), abs=rtol * np.abs(expected).max(), rel=0)


def exactly(rates, span, start, method="DOP853", **options):
    return solve_ivp(rates, span, start, method, dense_output=True, rtol=1e-12, atol=1e-18, **options)


def by_events(rates, function, times, start, **options):
    """For ``rates(t, y, above)`` whose solution crosses the zeros of `function` and never slides."""

    def event(t, y, above):
        return function(t, y)

    t, y, above, values = times[0], start, function(times[0], start) > 0, np.empty((len(start), len(times)))
    while t < times[-1]:
        event.terminal, event.direction = True, -1 if above else 1
        piece = exactly(rates, (t, times[-1]), y, events=event, args=(above,), **options)
        if (inside := (times >= t) & (times <= piece.t[-1])).any():
            values[:, inside] = piece.sol(times[inside])
        t, y, above = piece.t[-1], piece.y[:, -1], not above
    return values


def outbreak(*flows, **parameters):
    return mk.Model(compartments=list("SIR"), infected=["I"], parameters=parameters, flows=list(flows))


def distancing(force="where(I > K, 0.05, 0.3)*I", *others):
    return outbreak(Infection("S", "I", force), Transition("I", "R", 0.1), *others, K=0.02)


def held_at(level, times, start=(0.999, 0.001)):
    """S, I and the incidence. I rises to `level`, stays while S falls steadily to 1/3, and then declines."""

    def free(t, y):
        return [-0.3 * y[0] * y[1], 0.3 * y[0] * y[1] - 0.1 * y[1]]

    rise = exactly(free, (0, 100), start, events=lambda t, y: y[1] - level)
    arrives, left = rise.t_events[0][0], rise.y_events[0][0, 0]
    leaves = arrives + (left - 1 / 3) / (0.1 * level)
    fall = exactly(free, (leaves, leaves + times[-1]), [1 / 3, level])
    sliding = (times >= arrives) & (times < leaves)
    s, i = np.where(times < arrives, rise.sol(np.minimum(times, arrives)), fall.sol(np.maximum(times, leaves)))
    s, i = np.where(sliding, left - 0.1 * level * (times - arrives), s), np.where(sliding, level, i)
    return s, i, np.where(sliding, 0.1 * level, 0.3 * s * i)


def system(parameters=None, **changes):
    """Each compartment grows at the rate 100 + its change and shrinks at the rate 100, so a change may be negative."""
    flows = [
        x for name, rate in changes.items() for x in (Inflow(name, f"100 + ({rate})"), Outflow(name, f"100/{name}"))
    ]
    return mk.Model(compartments=list(changes), parameters=parameters or {}, flows=flows)


# Crossings


@pytest.mark.parametrize("rtol", [1e-3, 1e-6, 1e-10])
def test_vaccination_that_prevalence_triggers(rtol):
    def rates(t, y, above):
        return [-0.3 * y[0] * y[1] - 0.01 * above * y[0], 0.3 * y[0] * y[1] - 0.1 * y[1]]

    solution = mk.simulate(distancing("0.3*I", Transition("S", "R", "0.01*(I > K)")), DAYS, SEED, rtol)
    for name, expected in zip("SI", by_events(rates, lambda t, y: y[1] - 0.02, DAYS, [0.999, 0.001]), strict=True):
        close(solution[name], expected, rtol)


@pytest.mark.parametrize(
    ("rate", "flow"),
    [
        ("min(0.2, 0.004/I)", lambda i: min(0.2 * i, 0.004)),
        ("min(0.2*I, 0.004)/I", lambda i: min(0.2 * i, 0.004)),
        ("0.004/max(I, 0.02)", lambda i: min(0.2 * i, 0.004)),
        ("abs(I - 0.02)", lambda i: abs(i - 0.02) * i),
        ("sqrt(max(I - 0.02, 0))", lambda i: math.sqrt(max(i - 0.02, 0)) * i),
        ("where(I > 0.02, (I - 0.02)**1.5, 0)", lambda i: max(i - 0.02, 0) ** 1.5 * i),
    ],
)
def test_treatment_with_a_kink(rate, flow):
    def rates(t, y, above):
        return [-0.4 * y[0] * y[1], 0.4 * y[0] * y[1] - 0.1 * y[1] - flow(y[1])]

    solution = mk.simulate(outbreak(Infection("S", "I", "0.4*I"), Transition("I", "R", f"0.1 + {rate}")), DAYS, SEED)
    close(solution["I"], by_events(rates, lambda t, y: y[1] - 0.02, DAYS, [0.999, 0.001])[1])


def test_a_compartment_that_only_an_overflow_fills():
    model = mk.Model(compartments=["X", "Y"], flows=[Inflow("X", "X"), Inflow("Y", "max(X - 3, 0)")])
    close(mk.simulate(model, [0, 1, 2], {"X": 1, "Y": 0}, 1e-11)["Y"], [0, 0, math.e**2 - 9 + 3 * math.log(3)], 1e-11)


def test_a_threshold_that_is_crossed_in_every_season():
    def rates(t, y, above):
        new = 500 * (1 + 0.1 * math.cos(2 * math.pi * t)) * y[0] * y[1]
        return [0.1 - new - (0.1 + 0.2 * above) * y[0], new - 50 * y[1]]

    force = Infection("S", "I", f"{mk.seasonal(500, 0.1)}*I")
    model = outbreak(Inflow("S", 0.1), force, Transition("I", "R", 50), Outflow("S", "0.1 + 0.2*(I > 0.002)"))
    times = np.linspace(0, 15, 61)
    expected = by_events(rates, lambda t, y: y[1] - 0.002, times, [0.1, 0.001], max_step=0.02)
    close(mk.simulate(model, times, {"S": 0.1, "I": 0.001, "R": 0})["I"], expected[1])


@pytest.mark.parametrize("depth", [1e-2, 1e-5, 1e-8])
def test_a_crossing_and_return_within_one_step(depth):
    """X is a parabola, which one step could cover."""
    model = system({"depth": depth}, X="2*(3.3 - t)", Y="(X > 1 + 3.3**2 - depth)/sqrt(depth)")
    close(mk.simulate(model, [0, 6], {"X": 1, "Y": 1}, 1e-4)["Y"], [1, 3], 1e-4)


def test_a_threshold_that_moves_much_faster_than_the_state():
    model = mk.Model(compartments=["X", "Y"], flows=[Inflow("Y", "X < sin(2*pi*t)")])
    close(mk.simulate(model, [0, 200], {"X": 0.99, "Y": 0})["Y"], [0, 200 * math.acos(0.99) / math.pi])


def test_a_comparison_of_something_that_jumps():
    model = system(X="1", Y="X > where(X > 3, 5, 2)")
    close(mk.simulate(model, [0, 1.5, 3, 6], {"X": 1, "Y": 1})["Y"], [1, 1.5, 2, 4])


# Sliding


@pytest.mark.parametrize(
    "flows",
    [
        ["where(I > K, 0.05, 0.3)*I"],
        ["0.3*I*(I < K)"],
        ["(0.05*(I > K) + 0.3*(I <= K))*I"],
        ["0.05*I*(I >= 0.02)", Infection("S", "I", "0.3*I*(2*K > 2*I)")],
        ["0.05*I*(I/(S + I + R) > K)", Infection("S", "I", "0.3*I*(I <= K)")],
        ["where(log(I/K) > 0, 0.05, 0.3)*I"],
        ["0.3*I/(1 + 5*(I > K))"],
        ["min(where(I > K, 0.05, 0.4), 0.3)*I"],
        ["where(max(I, 0.01) > K and S > 0.1, 0.05, 0.3)*I"],
    ],
    ids=lambda flows: flows[0],
)
def test_distancing_that_holds_prevalence_at_its_threshold(flows):
    solution, (s, i, incidence) = mk.simulate(distancing(*flows), DAYS, SEED), held_at(0.02, DAYS)
    close(solution["S"], s)
    close(solution["I"], i)
    close(solution.incidence, incidence)
    close(solution.cumulative_incidence, 0.999 - s)


@pytest.mark.parametrize("rtol", [1e-2, 1e-10])
def test_a_slide_keeps_any_tolerance(rtol):
    close(mk.simulate(distancing(), DAYS, SEED, rtol)["I"], held_at(0.02, DAYS)[1], rtol)


@pytest.mark.parametrize("test", ["I > K", "I >= 0.02", "1 - (I < K)"])
def test_a_comparison_observed_during_a_slide_is_the_share_of_time_that_it_holds(test):
    s, i, _ = held_at(0.02, DAYS)
    close(mk.simulate(distancing(), DAYS, SEED).observe(test), np.where(i == 0.02, (0.3 - 0.1 / s) / 0.25, 0))


def test_a_start_on_the_threshold_slides_at_once():
    solution = mk.simulate(distancing(), DAYS, {"S": 0.98, "I": 0.02, "R": 0})
    close(solution.incidence, held_at(0.02, DAYS, (0.98, 0.02))[2])


@pytest.mark.parametrize(
    ("change", "end"),
    [
        ("where(X > 2, 3, 1)", 5),
        ("where(X < 2, -1, -0.5)", 1),
        ("where(X > 2, 1, -1)", 1),
        ("where(X >= 2, 1, -1)", 3),
        ("X > 2", 2),
        ("X >= 2", 3),
        ("where(X > 2, 4*t, 2*t)", 4),
    ],
)
def test_a_start_on_a_threshold_that_does_not_attract(change, end):
    close(mk.simulate(system(X=change), [0, 1], {"X": 2})["X"], [2, end])


def test_a_slide_along_a_threshold_that_moves_and_is_left_when_it_is_too_fast():
    times = np.linspace(0, 3, 13)
    solution = mk.simulate(system(X="where(X > 1 + t**2, -1, 2)"), times, {"X": 1})
    close(solution["X"], np.where(times < 1, 1 + times**2, 2 * times))


@pytest.mark.parametrize("level", ["where(t < 2, 2, 4)", mk.Schedule([0, 2], [2, 4])], ids=["where", "table"])
def test_a_threshold_that_jumps_in_time(level):
    solution = mk.simulate(system({"K": level}, X="where(X > K, -1, 1)"), range(7), {"X": 1})
    close(solution["X"], [1, 2, 2, 3, 4, 4, 4])


def test_a_threshold_that_a_table_moves():
    level = mk.Schedule([1, 3, 5], [2, 3, 2], "linear")
    solution = mk.simulate(system({"K": level}, X="where(X > K, -1, 1)"), np.arange(0.5, 6), {"X": 2})
    close(solution["X"], [2, 2.25, 2.75, 2.75, 2.25, 2])
    close(solution.observe("X > K"), [0.5, 0.25, 0.25, 0.75, 0.75, 0.5])


@pytest.mark.parametrize("removal", ["1e12*(I > K)", "where(I < K, 0, 1e12)"])
def test_a_slide_ends_on_time_however_strong_one_side_is(removal):
    """While I is held at 0.02, S decays at the rate 0.006 until it is 1/3."""

    def free(t, y):
        return [-0.3 * y[0] * y[1], 0.3 * y[0] * y[1] - 0.1 * y[1]]

    leaves = math.log(0.98 * 3) / 0.006
    s, i = exactly(free, (leaves, 400), [1 / 3, 0.02]).y[:, -1]
    solution = mk.simulate(distancing("0.3*I", Transition("I", "R", removal)), [0, 400], {"S": 0.98, "I": 0.02, "R": 0})
    close([solution[name][-1] for name in "SIR"], [s, i, 1 - s - i])


def test_a_slide_that_comes_to_rest_where_it_would_end():
    """The share of time above the threshold is Y/2, which decays to nothing."""
    flows = [Inflow("X", "1 + Y"), Outflow("X", "1 + 2*(X > 1)"), Outflow("Y", 1)]
    solution = mk.simulate(mk.Model(compartments=["X", "Y"], flows=flows), [0, 1, 1e4], {"X": 1, "Y": 1})
    close(solution.observe("X > 1")[:2], [0.5, 0.5 / math.e])
    close(solution["X"], [1, 1, 1])


def test_a_slide_along_a_curved_threshold():
    """Y = 1 + t, and X falls to 4/Y and stays there."""
    times = np.linspace(0, 20, 41)
    solution = mk.simulate(system(X="where(X*Y > 4, -3, 1)", Y="1"), times, {"X": 1, "Y": 1})
    close(solution["X"], np.minimum(1 + times, 4 / (1 + times)))


def test_two_regions_slide_at_once():
    levels, flows = {"1": 0.02, "2": 0.03}, []
    for k, level in levels.items():
        flows += [Infection(f"S{k}", f"I{k}", f"where(I{k} > {level}, 0.05, 0.3)*I{k}"), Outflow(f"I{k}", 0.1)]
    model = mk.Model(compartments=["S1", "I1", "S2", "I2"], infected=["I1", "I2"], flows=flows)
    solution = mk.simulate(model, DAYS, {"S1": 0.999, "I1": 0.001, "S2": 0.999, "I2": 0.001})
    close(solution["I2"], held_at(0.03, DAYS)[1])
    close(solution.incidence, held_at(0.02, DAYS)[2] + held_at(0.03, DAYS)[2])


def test_two_slides_that_act_on_each_other():
    """At X = Y = 2 the shares of time p and q solve 1 - 2p + q/2 = 0 and 1 - 3q + p = 0."""
    model = system(X="1 - 2*(X > 2) + (Y > 2)/2", Y="1 - 3*(Y > 2) + (X > 2)")
    solution = mk.simulate(model, [0, 10], {"X": 1, "Y": 1})
    close([solution.observe(test)[-1] for test in ("X > 2", "Y > 2")], [7 / 11, 6 / 11])


def test_a_stiff_model_slides_in_few_steps():
    """H follows I within a microsecond, and acts on nothing."""
    flows = [*distancing().flows, Inflow("H", "1e7*I"), Outflow("H", 1e7)]
    model = mk.Model(compartments=list("SIRH"), infected=["I"], parameters={"K": 0.02}, flows=flows)
    solution = mk.simulate(model, DAYS, SEED | {"H": 0.001})
    close(solution["H"], held_at(0.02, DAYS)[1])
    assert solution.work < 10_000


def test_a_sweep_over_the_threshold_gives_each_point_its_own_result():
    def run(levels, **options):
        return mk.sweep(distancing(), {"K": levels}, ["I"], t=DAYS, initial=SEED, **options)["I"]

    levels = np.linspace(0.005, 0.2, 12)
    together = run(levels, threads=2, chunk_size=5)
    for level, result in zip(levels, together, strict=True):
        close(result, held_at(level, DAYS)[1])
    assert np.array_equal(run(levels[::-1]), together[::-1])
    assert np.array_equal(run(levels[3:4]), together[3:4])


# Doses and stocks


def vaccination(rate, *others):
    return mk.Model(compartments=["S", "V"], flows=[Transition("S", "V", rate), *others])


@pytest.mark.parametrize("cap", [365, 1e8])
@pytest.mark.parametrize("rate", ["min(1e6/S, {0})", "min(1e6, {0}*S)/S", "1e6/max(S, 1e6/{0})"])
def test_a_fixed_number_of_doses_until_the_eligible_run_out(rate, cap):
    left = 1e6 / cap
    solution = mk.simulate(vaccination(rate.format(cap)), [0, 0.1, 0.2, 0.3], {"S": 2e5, "V": 0})
    close(solution["S"], [2e5, 1e5, left / math.e, 0])


@pytest.mark.parametrize(
    "rate",
    ["1e6/S*(S > 0)", "(S > 0)*1e6/S", "where(S > 0, 1e6/S, 0)", "where(S == 0, 0, 1e6/S)", "2e6/(2*S)*(1 - (S <= 0))"],
)
@pytest.mark.parametrize("births", [0, 1e5])
@pytest.mark.parametrize("start", [0, 2e5])
def test_doses_that_stop_at_an_empty_compartment(rate, births, start):
    times = np.linspace(0, 1, 11)
    solution = mk.simulate(vaccination(rate, Inflow("S", births)), times, {"S": start, "V": 0})
    close(solution["S"], np.maximum(start + (births - 1e6) * times, 0))
    close(solution["V"], np.minimum(1e6 * times, start + births * times))


def test_an_empty_compartment_fills_when_births_outrun_the_doses():
    solution = mk.simulate(vaccination("2/S*(S > 0)", Inflow("S", "t")), range(5), {"S": 0.5, "V": 0})
    close(solution["S"], [0.5, 0, 0, 0.5, 2])


def test_a_stock_that_runs_out():
    solution = mk.simulate(vaccination("1e6/S*(V < 8e4)"), [0, 0.05, 0.08, 0.3], {"S": 3e5, "V": 0})
    close(solution["V"], [0, 5e4, 8e4, 8e4])


def shared_doses(rate, births, times):
    flows = [Transition("S", "V", rate), Transition("R", "V", rate), Transition("S", "R", 0.7), Inflow("S", births)]
    return mk.simulate(mk.Model(compartments=list("SRV"), flows=flows), times, {"S": 2, "R": 1, "V": 0})


@pytest.mark.parametrize(("rate", "births"), [("1/(S + R)*(S + R > 0)", 0), ("min(1/(S + R), 1e7)", 0.2)])
def test_doses_shared_between_two_compartments_until_both_are_empty(rate, births):
    times = np.linspace(0, 5, 8)
    solution = shared_doses(rate, births, times)
    close(solution["V"], np.minimum(times, 3 + births * times))
    close(solution["S"] + solution["R"], np.maximum(3 - (1 - births) * times, 0))


def test_doses_during_an_outbreak():
    def rates(t, y, left):
        return [(-0.3 * y[0] * y[1] - 0.01) * left, 0.3 * y[0] * y[1] * left - 0.1 * y[1]]

    during = exactly(rates, (0, 100), [0.999, 0.001], args=(True,))
    end = brentq(lambda t: during.sol(t)[0], 0, 100, xtol=1e-13)
    solution = mk.simulate(distancing("0.3*I", Transition("S", "R", "K/2/S*(S > 0)")), DAYS, SEED)
    close(solution["I"], during.sol(np.minimum(DAYS, end))[1] * np.exp(-0.1 * np.maximum(DAYS - end, 0)))


# Refusals


def test_ever_faster_crossings_are_refused_by_name():
    """The measure acts on I only through E, so I swings about the threshold and never slides."""
    flows = [Infection("S", "E", "where(I > 0.002, 0.05, 0.5)*I"), Transition("E", "I", 0.3), Outflow("I", 0.2)]
    model = mk.Model(compartments=list("SEI"), infected=["E", "I"], flows=flows)
    with pytest.raises(mk.SolverError, match=r"switch I > 0\.002 in the .*S -> E past t = .* crossed the threshold"):
        mk.simulate(model, [0, 400], {"S": 1, "E": 0, "I": 1e-4})


def test_two_slides_whose_effects_do_not_add_up_are_refused_by_name():
    model = system(X="1 - 2*(X > 2)", Y="1 - 2*(Y > 2)", Z="(X > 2)*(Y > 2)")
    with pytest.raises(mk.SolverError, match=r"switch X > 2 .* and the switch Y > 2 .* do not add up"):
        mk.simulate(model, [0, 5], {"X": 1, "Y": 1.5, "Z": 1})


def test_doses_shared_between_empty_compartments_that_refill_are_refused_by_name():
    with pytest.raises(mk.SolverError, match=r"switch S \+ R > 0 in the flow S -> V past t = 3\.75"):
        shared_doses("1/(S + R)*(S + R > 0)", 0.2, [0, 5])


def test_a_blow_up_far_from_any_threshold_is_still_called_one():
    with pytest.raises(mk.SolverError, match=r"blows up.* near t = 1\b"):
        mk.simulate(mk.Model(compartments=["N"], flows=[Inflow("N", "N*max(N, 0.5)")]), [0, 2], {"N": 1})
