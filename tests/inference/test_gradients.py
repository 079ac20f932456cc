"""Gradients by each method for trajectories, against closed forms and differences of far more accurate solutions."""

import numpy as np
import pytest
from boarding_school import DATA, DAYS, IN_BED, SCHOOL, START, assert_close, log_likelihood, slopes
from numpy.testing import assert_allclose
from scipy import stats

import mckendrick as mk
from mckendrick.lowering.batch import Batch
from mckendrick.trajectory.follow import follow, starting_state
from mckendrick.trajectory.request import Request

TIMES = np.array([1.0, 2, 3, 5])


@pytest.mark.parametrize("rtol", [1e-3, 1e-6])
def test_the_gradient_of_the_boarding_school(rtol):
    x = np.array([1.6, 0.45])
    likelihood = mk.Likelihood(SCHOOL, DATA, ["beta", "gamma"], START, 0, rtol=rtol)
    assert_allclose(likelihood.gradient([x, x])[1], slopes(log_likelihood, x, 1e-5), rtol=1e-4)
    assert np.isnan(likelihood.gradient([-1, 1])).all() and likelihood.failures == 1


@pytest.mark.parametrize("rate", ["beta*I/763", "beta*I**0.9/763"], ids=["series", "Runge-Kutta"])
def test_a_pair_takes_the_same_steps(rate):
    model = mk.Model(**(SCHOOL.to_dict() | {"flows": [mk.Infection("S", "I", rate), SCHOOL.flows[1]]}))
    batch, times = Batch.varying(model, [0], np.array([[1.0], [4.0]])), np.array([0.0, 30])
    arguments = (
        Request.sizes(batch.equations, "I"),
        batch,
        starting_state(batch, START, times),
        times,
        1e-6,
        np.zeros(1),
    )
    assert np.ptp(follow(*arguments).work) > 0 == np.ptp(follow(*arguments, paired=True).work)


def decay(rate, **parameters):
    return mk.Model(compartments=["N"], parameters=parameters, flows=[mk.Outflow("N", rate)])


def gradient_of_squares(model, names, x, exact):
    """Ours, and that of the closed form `exact` by a complex step."""
    likelihood = mk.Likelihood(model, mk.Observed("N", TIMES, [2] * 4, "normal", sd=1), names, {"N": 1}, 0)
    steps = np.array(x) + 1e-30j * np.eye(len(x))
    return likelihood.gradient(x), [-0.5 * ((2 - exact(*z)) ** 2).sum().imag / 1e-30 for z in steps]


@pytest.mark.parametrize("k", [0.0, 1e-9, 0.3])
def test_a_rate_at_or_near_zero(k):
    assert_allclose(*gradient_of_squares(decay("k", k=1), ["k"], [k], lambda k: np.exp(-k * TIMES)), rtol=1e-4)


def test_a_parameter_that_is_tiny_by_its_unit():
    exact = lambda k: np.exp(-1e9 * k * TIMES)  # noqa: E731
    assert_allclose(*gradient_of_squares(decay("1e9*k", k=0), ["k"], [3e-10], exact), rtol=1e-4)


@pytest.mark.parametrize("k", [3, 99.999, 1e4, 1e7])
def test_a_dispersion_up_to_the_limit_of_poisson(k):
    y, mean = 60, 40 * np.exp(-1)
    data = mk.Observed("N", [1], [y], "negative_binomial", dispersion="k")
    likelihood = mk.Likelihood(decay(1), data, ["k"], {"N": 40}, 0)
    # The derivative of log Gamma(k + y) - log Gamma(k) is the sum of 1/(k + j) over j < y.
    exact = (1 / (k + np.arange(y))).sum() - np.log1p(mean / k) + (mean - y) / (k + mean)
    assert_allclose(likelihood.gradient([k]), [exact], rtol=1e-4)
    assert_allclose(likelihood([k]), stats.nbinom.logpmf(y, k, k / (k + mean)), rtol=1e-7)


def test_a_date():
    exact = lambda k, day: np.exp(-k * (TIMES - day) * (day.real < TIMES))  # noqa: E731
    assert_allclose(*gradient_of_squares(decay("k*(t > day)", k=1, day=1), ["k", "day"], [0.3, 1.5], exact), rtol=1e-4)


def test_a_switch_in_the_state():
    def exact(k, level):
        crossing = -np.log(level) / k
        return np.where(crossing.real > TIMES, np.exp(-k * TIMES), level * np.exp(-2 * k * (TIMES - crossing)))

    model = decay("where(N > level, k, 2*k)", k=1, level=0.5)
    assert_allclose(*gradient_of_squares(model, ["k", "level"], [0.3, 0.5], exact), rtol=1e-4)


def test_a_stiff_model():
    flows = [mk.Infection("S", "E", "beta*I/763"), mk.Transition("E", "I", 1e9), mk.Transition("I", "R", "gamma")]
    model = mk.Model(None, ["S", "E", "I", "R"], ["E", "I"], SCHOOL.parameters, flows)
    ours = mk.Likelihood(model, DATA, ["beta", "gamma"], START, 0).gradient([1.6, 0.45])
    assert_allclose(ours, slopes(log_likelihood, np.array([1.6, 0.45]), 1e-5), rtol=1e-4)


@pytest.mark.parametrize("susceptibility", ["1", "1 + 1e-9*a"], ids=["cells", "cohorts"])
def test_a_model_whose_ages_do_not_matter_has_the_gradient_of_the_one_without(susceptibility):
    flows = [mk.Infection("S", "I", f"({susceptibility})*beta*integral(I)/763"), mk.Transition("I", "R", "gamma")]
    model = mk.Model({"a": 40}, ["S(a)", "I(a)", "R(a)"], ["I"], SCHOOL.parameters, flows)
    initial, x = {"S": "762*(a < 10)/10", "I": "I0*(a < 10)/10", "R": 0}, np.array([1.6, 0.45, 2])
    ours = mk.Likelihood(model, mk.Observed("I", DAYS, IN_BED, "poisson"), ["beta", "gamma", "I0"], initial, 0)
    assert_allclose(ours.gradient(x), slopes(log_likelihood, x, 1e-5), rtol=1e-4)


def test_parameters_that_move_the_mesh_of_a_clock():
    """Births at the rate 1 into an empty population, which loses people from a day on and past an age."""
    flows = [mk.Inflow("N", 1), mk.Outflow("N", "k*(t > day)"), mk.Outflow("M", "k*(a > old)"), mk.Inflow("M", 1)]
    model = mk.Model({"a": 10}, ["N(a)", "M(a)"], [], {"k": 1, "day": 1, "old": 1}, flows)

    def exact(x):
        k, day, old = x
        since, past = np.maximum(TIMES - day, 0), np.maximum(TIMES - old, 0)
        both = np.minimum(TIMES, day) * np.exp(-k * since) + np.minimum(TIMES, old)
        return -0.5 * ((both - np.expm1(-k * since) / k - np.expm1(-k * past) / k) ** 2).sum()

    data, x = mk.Observed("integral(N + M)", TIMES, [0] * 4, "normal", sd=1), np.array([0.5, 1.5, 2.5])
    ours = mk.Likelihood(model, data, ["k", "day", "old"], {"N": 0, "M": 0}, 0).gradient(x)
    assert_allclose(ours, slopes(exact, x, 1e-5), rtol=1e-4)


def test_a_perturbation_of_a_state_at_rest_is_resolved():
    """The centre does not move, so any mesh suits it, and only the differences show which one they need."""
    model = mk.models.sei(max_age=100)
    rest, x = mk.endemic(model), [model.parameters["delta"]]
    data = mk.Observed("I", TIMES, [2] * 4, "normal", sd=1)
    ours = mk.Likelihood(model, data, ["delta"], rest, 0, rtol=1e-4).gradient(x)
    assert_close(ours, slopes(mk.Likelihood(model, data, ["delta"], rest, 0, rtol=1e-9), np.array(x), 4e-3), 1e-4)
