"""The method of cells: against a pass over all cohorts, closed forms and SciPy."""

import math
from itertools import pairwise

import numpy as np
import pytest
from applied_models import applied_case, only_by
from reducible_models import reducible_case
from scipy.integrate import quad, solve_ivp

import mckendrick as mk
from mckendrick.lowering.batch import ONLY, Batch
from mckendrick.trajectory.cells.calendar import common_measure
from mckendrick.trajectory.cells.plan import cell_plan
from mckendrick.trajectory.cells.run import CellRun
from mckendrick.trajectory.extrapolation import weights
from mckendrick.trajectory.request import Request

EDGES, MIXING = np.array([0, 0.75, 2, 3]), np.array([[3, 1, 0.5, 0], [1, 2, 1, 1], [0.5, 1, 4, 1], [0, 1, 1, 2]])
DEATHS, END, DATE = np.array([0.1, 0.02, 0.05, 0.3]), 5, 0.3141


def by_cells(*arguments, **options):
    with only_by("cells"):
        return mk.simulate(*arguments, **options)


def error(found, expected):
    return np.abs(found - expected).max() / np.abs(expected).max()


def chain(stages, waning):
    """S, stages of infection of which the last is infectious, and R. Contacts halve at DATE."""
    names = ["S", *(f"I{i}" for i in range(stages)), "R"]
    flows = [mk.Inflow("S", 1), mk.Infection("S", "I0", f"where(t < {DATE}, 2, 1)*contact(C, {names[-2]}, N)")]
    flows += [mk.Transition(x, y, 3) for x, y in pairwise(names[1:])]
    flows += [mk.Outflow(x, "mu") for x in names] + [mk.Transition("R", "S", waning)] * bool(waning)
    parameters = {"C": mk.ContactMatrix(MIXING, EDGES), "mu": mk.Bands(EDGES, DEATHS), "N": " + ".join(names)}
    model = mk.Model({"a": END}, [f"{x}(a)" for x in names], names[1:-1], parameters, flows)
    return model, dict.fromkeys(names, 0.05) | {"S": "1 - a/10"}


def over_all_cohorts(stages, waning, steps):
    """The same rule with every cohort updated at every step: the totals at the last node."""
    size, offsets = stages + 2, np.append(0, np.cumsum(steps))
    cuts = END - offsets[offsets < END + 1e-9][::-1]
    middles = (cuts[:-1] + cuts[1:]) / 2
    people = np.full((len(middles), size), 0.05) * np.diff(cuts)[:, None]
    people[:, 0] = (1 - middles / 10) * np.diff(cuts)
    flows = np.zeros((size, size))
    for source, target, rate in [*((i, i + 1, 3) for i in range(1, size - 1)), (size - 1, 0, waning)]:
        flows[[source, target], source] += -rate, rate
    infection = np.zeros((size, size))
    infection[:2, 0] = -1, 1

    def matrices(state, time):
        band = np.searchsorted(EDGES, middles) - 1
        force = (1 + (time < DATE)) * MIXING @ (np.bincount(band, state[:, -2]) / np.bincount(band, state.sum(axis=1)))
        return flows + force[band, None, None] * infection - DEATHS[band, None, None] * np.eye(size)

    for start, step in zip(offsets, steps, strict=False):
        halfway = people + step / 2 * np.einsum("cij,cj->ci", matrices(people, start + step / 2), people)
        people = halfway = np.vstack([step * np.eye(size)[:1], halfway[:-1]])
        middles = np.append(step / 2, middles[:-1] + step)
        for _ in range(30):
            implicit = np.eye(size) - step / 2 * matrices(people, start + step / 2)
            people = np.linalg.solve(implicit, halfway[..., None])[..., 0]
    return people.sum(axis=0)


def run_of(model, solution, rtol):
    batch, start = Batch(model), solution._start
    plan = cell_plan(batch.equations, Request.sizes(batch.equations, solution))
    return CellRun(plan, batch, start.totals, start.groups[0][1], solution.t, rtol)


@pytest.mark.parametrize(("stages", "waning"), [(1, 0), (2, 0.7), (3, 0), (5, 0), (4, 0.7)])
def test_a_step_by_cells_is_that_over_all_cohorts_to_rounding(stages, waning):
    model, initial = chain(stages, waning)
    solution = by_cells(model, [0, 6], initial)
    steps = solution._recipe.calendar.steps
    assert np.ptp(steps) > 0.1 * steps.max()  # the date makes them unequal
    found = run_of(model, solution, 1e-14).level(solution._recipe, 1, ONLY)[0, :, -1]
    assert found == pytest.approx(over_all_cohorts(stages, waning, steps), rel=1e-12)


@pytest.mark.parametrize(("levels", "order"), [([2], 2), ([1, 2], 4), ([1, 2, 3], 6)])
def test_unequal_steps_keep_the_expansion_in_even_powers(levels, order):
    model, initial = chain(1, 0.7)
    solution = by_cells(model, [0, 1, 2], initial, rtol=1e-12)
    run = run_of(model, solution, 1e-14)

    def miss(used):
        extrapolated = sum(
            w * run.level(solution._recipe, k, ONLY)[0, 1] for w, k in zip(weights(used), used, strict=True)
        )
        return error(extrapolated, solution["I0"])

    assert math.log2(miss(levels) / miss([2 * k for k in levels])) == pytest.approx(order, abs=0.2)


@pytest.mark.parametrize("seed", [1, 3, 11, 17, 19])
def test_random_applied_models_agree_with_the_method_over_all_cohorts(seed):
    case = applied_case(seed, life=5, stay=0.1)
    found = by_cells(*case)
    with only_by("cohorts"):
        expected = mk.simulate(*case, rtol=1e-5)
    assert max(error(found[name], expected[name]) for name in found) < 1e-5


def test_a_campaign_on_calendar_days_with_weekly_outputs():
    begin, end, rate, t = 843 / 365.25, 857 / 365.25, 42, np.arange(0, 3000, 7) / 365.25
    flows = [mk.Inflow("S", 1), mk.Transition("S", "V", f"{rate}*(0.75 <= a < 5)*({begin} <= t < {end})")]
    model = mk.Model({"a": 9}, ["S(a)", "V(a)"], [], {}, flows)
    solution = by_cells(model, t, {"S": 1, "V": 0})

    def vaccinated(birth, time):
        return -math.expm1(-rate * max(min(end, time, birth + 5) - max(begin, birth + 0.75), 0))

    def total(time):
        kinks = [x - age for x in (begin, min(end, time)) for age in (0.75, 5) if x - age > time - 9]
        return quad(vaccinated, time - 9, time, (time,), points=kinks, epsabs=1e-11)[0]

    some = np.r_[118:126, 130 : len(t) : 9]
    assert error(solution["V"][some], np.array([total(x) for x in t[some]])) < 1e-6
    ages = np.array([0, 0.5, 0.75, 1, 4.5, 5, 7, 9])
    expected = np.array([[vaccinated(time - age, time) for age in ages] for time in t])
    assert np.abs(solution.density("V", ages) - expected).max() < 1e-6
    assert "_tracer" not in vars(solution)
    odd = [0.7654321, math.pi]
    expected = np.array([[vaccinated(time - age, time) for age in odd] for time in t])
    assert np.abs(solution.density("V", odd) - expected).max() < 1e-6


@pytest.mark.parametrize("rtol", [1e-4, 1e-7])
def test_a_smooth_death_rate_acts_on_a_population_with_steps(rtol):
    flows = [mk.Inflow("S", 1), mk.Transition("S", "R", "30*(a < 10)"), *(mk.Outflow(x, "mu") for x in "SR")]
    model = mk.Model({"a": 90}, ["S(a)", "R(a)"], [], {"mu": "1e-3 + 1e-4*exp(0.08*a)"}, flows)
    t = np.array([0, 0.37, 4.1, 11])
    solution = by_cells(model, t, {"S": mk.Bands([0, 61.3], [1, 3]), "R": 0}, rtol=rtol)

    def alive(age, time):
        first = max(age - time, 0)
        hazard = 1e-3 * (age - first) + (math.exp(0.08 * age) - math.exp(0.08 * first)) / 800
        return (1 if first < 61.3 else 3) * math.exp(-hazard)

    expected = [quad(alive, 0, 90, (time,), points=[time, 61.3 + time], epsabs=1e-10)[0] for time in t]
    assert error(solution["S"] + solution["R"], np.array(expected)) < rtol


def test_an_outbreak_returns_from_a_trough_of_1e_minus_56():
    """Nobody reaches the end of the clock or feels an age, so the totals obey SIR equations."""
    beta, gamma, mu = 365, 52, 0.0115
    flows = [mk.Inflow("S", mu), mk.Infection("S", "I", f"{beta}*integral(I)"), mk.Transition("I", "R", gamma)]
    model = mk.Model({"a": 100}, ["S(a)", "I(a)", "R(a)"], ["I"], {}, flows + [mk.Outflow(x, mu) for x in "SIR"])
    t = np.arange(0, 30 * 52 + 1) / 52

    def rates(_, y):
        return [mu - mu * y[0] - beta * y[0] * math.exp(y[1]), beta * y[0] - gamma - mu]

    exact = solve_ivp(rates, (0, 30), [1, math.log(1e-6)], "DOP853", t, rtol=1e-13, atol=1e-14, max_step=0.05).y
    assert exact[1].min() < math.log(1e-56) and exact[1, 520:].max() > -5
    solution = by_cells(model, t, {"S": mk.Bands([0, 50], [0.02, 0]), "I": mk.Bands([0, 50], [2e-8, 0]), "R": 0})
    assert error(solution["I"], np.exp(exact[1])) < 1e-6


@pytest.mark.parametrize("oldest", [3.0, 2.6])
def test_a_band_that_is_empty_until_people_age_into_it(oldest):
    """Everyone meets only those over 3, of whom the same share is infected as of all, once there are any."""
    flows = [mk.Infection("S", "I", "4*contact(C, I, S + I)"), mk.Transition("I", "S", 1)]
    model = mk.Model({"a": 9}, ["S(a)", "I(a)"], ["I"], {"C": mk.ContactMatrix([[0, 1], [0, 1]], [0, 3])}, flows)
    t = np.linspace(0, 3, 11)
    solution = by_cells(
        model, t, {x: mk.Bands([0, oldest], [share / oldest, 0]) for x, share in (("S", 0.9), ("I", 0.1))}
    )
    first = 0.1 * np.exp(-np.minimum(t, 3 - oldest))
    assert error(solution["I"], 0.75 / (1 + (0.75 / first - 1) * np.exp(-3 * np.maximum(t - 3 + oldest, 0)))) < 1e-6


def test_a_point_of_a_sweep_depends_on_that_point_alone():
    model, t, initial = applied_case(3, life=5, stay=0.1)
    betas = model.parameters["beta"] * np.array([1, 0.2, 3, 1.01])
    with only_by("cells"):
        swept = mk.sweep(model, {"beta": betas}, ["I"], t=t, initial=initial)["I"]
        alone = [mk.sweep(model, {"beta": [beta]}, ["I"], t=t, initial=initial)["I"][0] for beta in betas]
    assert np.array_equal(swept, alone) and np.isfinite(swept).all()


def test_ten_times_the_span_takes_at_most_twelve_times_the_work():
    model, initial = chain(2, 0.7)
    short, long = (by_cells(model, np.linspace(0, span, 11), initial).work for span in (10, 100))
    assert long <= 12 * short


@pytest.mark.parametrize(
    "rate", ["0.1*a", "0.1*(a < t)", "where(integral(I) > 0.1, 1, 2)", "integral(exp(-a)*I)", "integral(I*I)"]
)
def test_what_cells_cannot_hold_is_left_to_the_other_method(rate):
    model = mk.Model({"a": 5}, ["S(a)", "I(a)"], [], {}, [mk.Transition("S", "I", rate)])
    assert cell_plan(model._equations, Request(())) is None


@pytest.mark.parametrize(
    ("lengths", "measure"), [([1, 0.75, 4], 0.25), ([7 / 12, 1, 95], 1 / 12), ([365, 2190], 365), ([1, math.pi], None)]
)
def test_the_common_measure(lengths, measure):
    assert common_measure(np.array(lengths, float), 1e-12) == (measure and pytest.approx(measure, rel=1e-15))


def measles(amplitude):
    flows = [mk.Inflow("S", 0.02), mk.Infection("S", "E", f"1800*(1 + {amplitude}*cos(2*pi*t))*integral(I)")]
    flows += [mk.Transition("E", "I", 35.84), mk.Outflow("I", 100), mk.Outflow("S", 0.02)]
    return mk.Model({"a": 100}, ["S(a)", "E(a)", "I(a)"], ["E", "I"], {}, flows), {"S": "0.02*exp(-a/3)", "I": 1e-6}


def test_chaos_is_refused_without_a_pass_over_all_cohorts():
    model, initial = measles(0.28)
    with pytest.raises(mk.SolverError, match="chaotic"):
        by_cells(model, np.arange(300), initial)


def test_a_blow_up_is_refused_with_its_time():
    flows = [mk.Inflow("N", "integral(N)**2"), mk.Transition("N", "M", 50), mk.Transition("M", "N", 50)]
    model = mk.Model({"a": 100}, ["N(a)", "M(a)"], [], {}, flows)
    with pytest.raises(mk.SolverError, match=r"blows up.*t = (39\.[89]|40)"):
        by_cells(model, [0, 50], {"N": "0.05*(a < 1)", "M": "0.05*(a < 1)"})


@pytest.mark.parametrize("centre", [30, 31.25, 33.3])
def test_a_narrow_bump_in_a_smooth_death_rate_is_not_missed(centre):
    flows = [mk.Transition("S", "R", 50), *(mk.Outflow(x, f"0.01 + 20*exp(-((a - {centre})/0.02)**2)") for x in "SR")]
    model = mk.Model({"a": 100}, ["S(a)", "R(a)"], [], {}, flows)
    solution = mk.simulate(model, [0, 6], {"S": mk.Bands([0, 28, 29], [0, 1, 0]), "R": 0}, rtol=1e-4)
    assert solution["R"][1] == pytest.approx(math.exp(-0.06 - 0.4 * math.sqrt(math.pi)), rel=1e-4)


@pytest.mark.filterwarnings("ignore::mckendrick.McKendrickWarning")
def test_a_rate_at_one_age_does_nothing_and_a_floor_is_a_step():
    flows = [mk.Outflow("S", "50*(a == 5)"), mk.Outflow("N", "floor(a/5)")]
    solution = by_cells(mk.Model({"a": 10}, ["S(a)", "N(a)"], [], {}, flows), [0, 1], {"S": 1, "N": 1})
    assert [solution["S"][1], solution["N"][1]] == pytest.approx([9, 5 + 3 / math.e])
    assert by_cells(mk.Model({"a": 10}, ["S(a)"], [], {}, flows[:1]), [0, 1], {"S": 1})["S"][1] == pytest.approx(9)


def test_levels_that_agree_by_chance_on_a_steep_response_are_not_believed():
    """The force of infection nearly triples within a step of the first six levels."""
    case = reducible_case(11618)
    found = mk.simulate(mk.Model(**case.definition | {"ages": case.trajectory_ages}), case.t, case.initial, 1e-4)

    def rates(_, y):
        s, _, i, _ = y
        new = 4.396680222 * i / y.sum() * (1 + 1.741 / (1 + (0.05361 / i) ** 20)) * s
        return np.array([0.05497 - new - 0.02022 * s, 0.02022 * s, new - 0.31779244 * i, 0.2842 * i]) - 0.05497 * y

    expected = solve_ivp(rates, (0, 9), [x[0] for x in found.values()], "DOP853", case.t, rtol=1e-11, atol=1e-14).y
    assert max(map(error, found.values(), expected)) < 1e-4
