"""Quantities by age, against closed forms and against an epidemic whose densities follow from an ODE."""

import itertools

import numpy as np
import pytest
from scipy.integrate import quad, solve_ivp

import mckendrick as mk

MU, BETA, GAMMA = 0.05, 0.2, 0.95
FORCE = MU * (BETA / MU / (GAMMA + MU) - 1)  # mu*(R0 - 1)
EDGES = [0, 2.5, 7.3, 30]
SIR = mk.Model(
    ages={"a": np.inf},
    compartments=["S(a)", "I(a)", "R(a)"],
    infected=["I"],
    flows=[
        mk.Inflow("S", 1),
        mk.Infection("S", "I", f"{BETA}*integral(I)"),
        mk.Transition("I", "R", GAMMA),
        *(mk.Outflow(name, MU) for name in "SIR"),
    ],
)


def test_an_equilibrium_has_the_catalytic_closed_forms():
    eq, ages = mk.endemic(SIR), np.array([0, 1, 10, 40])
    escaping = np.exp(-(MU + FORCE) * np.array([*EDGES, np.inf]))
    assert mk.incidence_by_age(eq, EDGES) == pytest.approx(-np.diff(escaping) * FORCE / (MU + FORCE), rel=1e-8)
    assert mk.mean_age_at_infection(eq) == pytest.approx(1 / (MU + FORCE), rel=1e-8)
    assert mk.force_of_infection(eq, ages) == pytest.approx(np.full(4, FORCE), rel=1e-8)
    assert mk.seroprevalence(eq, ages, ["I", "R"]) == pytest.approx(-np.expm1(-FORCE * ages), abs=1e-8)


@pytest.fixture(scope="module")
def outbreak():
    """The solution; and from the ODE of the totals, the force of infection and the share who have escaped it."""
    sol = mk.simulate(SIR, [0, 1.7, 4, 12], {"I": f"0.01*exp(-{MU}*a)", "S": f"0.99*exp(-{MU}*a)", "R": 0})

    def slope(t, y):
        return [1 - (MU + BETA * y[1]) * y[0], (BETA * y[0] - GAMMA - MU) * y[1], BETA * y[1]]

    totals = solve_ivp(slope, (0, 12), [0.99 / MU, 0.01 / MU, 0], "DOP853", rtol=1e-12, atol=1e-14, dense_output=True)

    def escaped(t, a):
        return (0.99 if a >= t else 1) * np.exp(totals.sol(max(t - a, 0))[2] - totals.sol(t)[2])

    return sol, lambda t: BETA * totals.sol(t)[1], escaped


def susceptible(escaped, t, low, high, power=0):
    cuts = itertools.pairwise([low, np.clip(t, low, high), high])
    return sum(quad(lambda a: a**power * np.exp(-MU * a) * escaped(t, a), *cut, epsrel=1e-10)[0] for cut in cuts)


def within_promise(values, expected):
    return (np.abs(values - np.array(expected)) <= 1e-6 * np.max(expected, axis=0)).all()


def test_incidence_by_band_along_an_outbreak(outbreak):
    sol, force, escaped = outbreak
    bands = list(itertools.pairwise([*EDGES, np.inf]))
    expected = [[force(t) * susceptible(escaped, t, *band) for band in bands] for t in sol.t]
    assert within_promise(mk.incidence_by_age(sol, EDGES), expected)


def test_cumulative_incidence_balances_those_who_leave_each_band_uninfected(outbreak):
    sol, _, escaped = outbreak

    def infected_before(age, t):
        """Summed over cohorts: what the rate of infection removes, found as a double integral by Gauss's rule."""
        nodes, weights = np.polynomial.legendre.leggauss(24)
        cuts = itertools.pairwise([0, min(age, t), t])
        times = [(a + (b - a) * (1 + x) / 2, w * (b - a) / 2) for a, b in cuts for x, w in zip(nodes, weights)]  # noqa: B905
        return sum(w * outbreak[1](s) * susceptible(escaped, s, 0, age) for s, w in times if w)

    cumulative = mk.incidence_by_age(sol, [0, 2.5], cumulative=True)
    assert within_promise(cumulative[:, 0], [infected_before(2.5, t) for t in sol.t])
    assert cumulative.sum(axis=1) == pytest.approx(sol.cumulative_incidence, rel=2e-6)


def test_mean_age_along_an_outbreak(outbreak):
    sol, _, escaped = outbreak
    expected = [susceptible(escaped, t, 0, np.inf, 1) / susceptible(escaped, t, 0, np.inf) for t in sol.t]
    assert within_promise(mk.mean_age_at_infection(sol), expected)


def test_force_and_seroprevalence_along_an_outbreak(outbreak):
    (sol, force, escaped), ages = outbreak, [0.5, 3, 20]
    assert within_promise(mk.force_of_infection(sol, ages), [[force(t)] * 3 for t in sol.t])
    expected = np.array([[1 - escaped(t, a) for a in ages] for t in sol.t])
    assert mk.seroprevalence(sol, ages, ["I", "R"]) == pytest.approx(expected, abs=1e-6)


def test_the_force_through_a_contact_matrix_takes_the_row_of_the_person_at_risk():
    matrix = np.array([[3.0, 0.5], [2.0, 1.0]])
    model = mk.Model(
        ages={"a": 50},
        compartments=["S(a)", "I(a)"],
        infected=["I"],
        parameters={"C": mk.ContactMatrix(matrix, [0, 10])},
        flows=[mk.Inflow("S", 1), mk.Infection("S", "I", "(1 + a + t)*contact(C, I, S + I)/100")],
    )
    sol = mk.simulate(model, [2, 3], {"S": 1, "I": mk.Bands([0, 10], [0.25, 1])})
    force = mk.force_of_infection(sol, [0, 9, 10, 45, 51])[0]
    assert force[:4] == pytest.approx(np.array([3, 12, 13, 48]) / 100 * np.repeat(matrix @ [0.2, 0.5], 2), rel=1e-6)
    assert np.isnan(force[4])


def test_sources_split_the_incidence_and_have_their_own_force():
    eq = mk.endemic(mk.models.sveir())
    parts = [mk.incidence_by_age(eq, EDGES, source=name) for name in "sv"]
    assert sum(parts) == pytest.approx(mk.incidence_by_age(eq, EDGES), rel=1e-8)
    leaky = quad(lambda a: mk.force_of_infection(eq, a, source="s") * eq.density("v", a), 2.5, 7.3, points=[5])[0]
    assert parts[1][1] == pytest.approx(0.2 * leaky, rel=1e-7)


def test_the_force_without_a_clock_is_the_rate_of_the_flow():
    sol = mk.simulate(mk.models.seis(), range(5), {"I": 1})
    assert within_promise(mk.force_of_infection(sol), 0.004 * sol["I"] / (1 + 0.01 * sol["I"] ** 2))


def test_those_born_infected_count_at_age_zero():
    model = mk.Model(
        ages={"a": 10},
        compartments=["S(a)", "I"],
        infected=["I"],
        flows=[mk.Inflow("S", 1), mk.Inflow("I", "0.5*I"), mk.Infection("S", "I", "0.1*I"), mk.Outflow("I", 1)],
    )
    sol = mk.simulate(model, [0, 1], {"S": 1, "I": 2})
    assert mk.incidence_by_age(sol, [0, 4])[0] == pytest.approx([1 + 0.2 * 4, 0.2 * 6], rel=1e-6)
    assert mk.mean_age_at_infection(sol)[0] == pytest.approx(0.2 * 50 / 3, rel=1e-6)


def test_without_infections_there_is_no_mean_age():
    assert np.isnan(mk.mean_age_at_infection(mk.disease_free(SIR)))
    assert np.isnan(mk.mean_age_at_infection(mk.simulate(SIR, [0, 1], {}))).all()


def test_the_mean_age_is_missing_only_while_transmission_is_stopped():
    model = mk.models.sei(max_age=100, beta1=0, beta2="where(1 < t < 2, 0, 0.05)")
    ages = mk.mean_age_at_infection(mk.simulate(model, [0, 1.5, 3], {"I": 0.01, "S": 1}))
    assert np.isnan(ages).tolist() == [False, True, False]
    assert ages[0] == pytest.approx(50, rel=1e-6)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: mk.incidence_by_age(None, [0]), "no endemic state"),
        (lambda: mk.incidence_by_age(mk.endemic(SIR), [5, 10]), "0"),
        (lambda: mk.incidence_by_age(mk.endemic(SIR), [0, 10, 5]), "must increase"),
        (lambda: mk.incidence_by_age(mk.endemic(SIR), [0], cumulative=True), "no cumulative incidence"),
        (lambda: mk.incidence_by_age(mk.endemic(SIR), [0], source="R"), "no Infection flow leaves R"),
        (lambda: mk.mean_age_at_infection(mk.endemic(mk.models.seis())), "no age at infection"),
        (lambda: mk.mean_age_at_infection(mk.endemic(mk.models.hiv())), "source='S2'"),
        (lambda: mk.force_of_infection(mk.endemic(mk.models.sveir()), [1]), "source='s'"),
        (lambda: mk.force_of_infection(mk.endemic(SIR)), "needs ages"),
        (lambda: mk.force_of_infection(mk.endemic(SIR), [-1]), "negative"),
        (lambda: mk.seroprevalence(mk.endemic(SIR), [1], "r"), "Did you mean 'R'"),
        (lambda: mk.seroprevalence(mk.endemic(SIR), [1], "R", among=["S", "I"]), "lacks R"),
        (lambda: mk.seroprevalence(mk.endemic(mk.models.sei()), [1], "S"), "have no age"),
    ],
)
def test_a_question_that_does_not_apply_is_explained(call, cause):
    with pytest.raises(mk.ModelError, match=cause):
        call()
