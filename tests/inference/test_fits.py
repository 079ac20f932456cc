"""Fits against SciPy by hand and closed forms, and what a doubtful fit says."""

import pickle

import numpy as np
import pytest
from boarding_school import DATA, DAYS, IN_BED, SCHOOL, START, assert_close, course, log_likelihood, slopes
from numpy.testing import assert_allclose
from scipy import optimize, stats

import mckendrick as mk
from mckendrick.inference import search

BOUNDS = {"beta": (0.5, 4), "gamma": (0.1, 1)}


@pytest.fixture(scope="module")
def school():
    return mk.fit(SCHOOL, [DATA], BOUNDS, initial=START, start=0)


def test_the_boarding_school_with_standard_errors(school):
    options = {"xatol": 1e-7, "fatol": 1e-10}
    best = optimize.minimize(lambda x: -log_likelihood(x), [1.7, 0.5], method="Nelder-Mead", options=options)
    covariance = np.linalg.inv(-slopes(lambda x: slopes(log_likelihood, x, 1e-4), best.x, 1e-4))
    assert_allclose(list(school.parameters.values()), best.x, rtol=1e-6)
    assert_close(school.covariance, covariance, 1e-4)
    assert_allclose(list(school.standard_errors.values()), np.sqrt(covariance.diagonal()), rtol=1e-4)
    assert school.log_likelihood == pytest.approx(-best.fun, abs=1e-6)
    assert school.converged and not school.problems
    assert school.model == SCHOOL.with_parameters(**school.parameters)
    assert_close(pickle.loads(pickle.dumps(school)).expected[0], course(*best.x)[1, 1:], 1e-5)


@pytest.mark.parametrize(
    "bounds",
    [
        {"beta": (0, np.inf), "gamma": (0.01, np.inf)},
        {"beta": (-50, 50), "gamma": (-50, 50)},
        {"beta": (1e-6, 1e3), "gamma": (1e-6, 1e3)},
    ],
    ids=["open", "mostly invalid", "wide"],
)
def test_the_bounds_do_not_change_the_answer(school, bounds):
    found = mk.fit(SCHOOL.with_parameters(beta=3, gamma=0.2), DATA, bounds, START, 0)
    assert found.parameters == pytest.approx(school.parameters, rel=1e-5)
    assert found.standard_errors == pytest.approx(school.standard_errors, rel=1e-2)


def test_a_profile_maximises_over_the_others(school):
    values, profile = school.profile("gamma", [0.5, 0.45])
    for gamma, ours in zip(values, profile, strict=True):
        best = optimize.minimize_scalar(lambda beta, gamma=gamma: -log_likelihood([beta, gamma]), (1.6, 1.8), tol=1e-6)
        assert ours == pytest.approx(-best.fun, abs=1e-5)
    with pytest.warns(mk.McKendrickWarning, match="too low at gamma = -1,"):
        assert school.profile("gamma", [-1, 0]).log_likelihood[0] == -np.inf
    default = school.profile("beta").log_likelihood - school.log_likelihood
    assert_allclose(default[[0, 10, 20]], [-4.5, 0, -4.5], atol=0.2)


def test_a_reporting_rate_and_a_spread_have_their_closed_forms():
    sick = course(1.5, 0.5)[1, 1:]
    found = mk.fit(SCHOOL, mk.Observed("rho*I", DAYS, IN_BED, "poisson"), {"rho": (0, 5)}, START, 0)
    assert found.parameters["rho"] == pytest.approx(IN_BED.sum() / sick.sum(), rel=1e-6)
    assert found.standard_errors["rho"] == pytest.approx(np.sqrt(IN_BED.sum()) / sick.sum(), rel=1e-4)
    found = mk.fit(SCHOOL, mk.Observed("I", DAYS, IN_BED, "normal", sd="s"), {"s": (0.1, 1000)}, START, 0)
    assert found.model.parameters["s"] == pytest.approx(np.sqrt(np.mean((IN_BED - sick) ** 2)), rel=1e-5)


def test_a_dispersion_is_fitted_with_the_rest():
    data = mk.Observed("I", DAYS, IN_BED, "negative_binomial", dispersion="k")
    found = mk.fit(SCHOOL, data, BOUNDS | {"k": (0.1, 1000)}, START, 0)

    def by_hand(x):
        return stats.nbinom.logpmf(IN_BED, x[2], x[2] / (x[2] + course(*x[:2])[1, 1:])).sum()

    x, errors = (np.array(list(x.values())) for x in (found.parameters, found.standard_errors))
    assert np.abs(slopes(by_hand, x, 1e-5) * errors).max() < 1e-3


def test_a_fit_that_ends_on_a_bound_says_so(school):
    with pytest.warns(mk.McKendrickWarning, match="gamma ends on its bound 0.45"):
        found = mk.fit(SCHOOL, DATA, BOUNDS | {"gamma": (0.1, 0.45)}, START, 0)
    assert found.parameters["gamma"] == 0.45 and np.isnan(found.standard_errors["gamma"]) and found.converged
    assert found.log_likelihood == pytest.approx(school.profile("gamma", [0.45]).log_likelihood[0], abs=1e-6)
    assert "bound" in repr(found)


@pytest.mark.parametrize(("beta", "undetermined"), [("b*c", "b and c"), ("b + c*(t > 20)", "c")])
def test_a_singular_hessian_names_the_parameters(school, beta, undetermined):
    model, bounds = SCHOOL.with_parameters(beta=beta, b=1, c=1), {"b": (0.1, 10), "c": (0.1, 10), "gamma": (0.1, 1)}
    with pytest.warns(mk.McKendrickWarning, match=f"singular: the data do not determine {undetermined}$"):
        found = mk.fit(model, DATA, bounds, START, 0)
    assert found.standard_errors["c"] == np.inf
    assert found.standard_errors["gamma"] == pytest.approx(school.standard_errors["gamma"], rel=1e-3)


def test_a_dispersion_that_runs_off_to_infinity_is_not_determined():
    data = mk.Observed("1e4*I", DAYS, np.round(1e4 * course(1.6, 0.5)[1, 1:]), "negative_binomial", dispersion="k")
    with pytest.warns(mk.McKendrickWarning):
        found = mk.fit(SCHOOL, data, {"beta": (1, 2), "k": (1, np.inf)}, START, 0)
    assert found.standard_errors["k"] == np.inf and found.parameters["beta"] == pytest.approx(1.6)


def test_a_fit_that_is_cut_short_says_so(monkeypatch):
    monkeypatch.setattr(search, "ITERATIONS", 1)
    monkeypatch.setattr(search, "SEARCHES", 1)
    with pytest.warns(mk.McKendrickWarning, match="did not converge"):
        assert not mk.fit(SCHOOL, DATA, BOUNDS, START, 0).converged


def test_a_fit_without_any_possible_point_gives_the_cause():
    with pytest.raises(mk.SolverError, match="the rate is negative"):
        mk.fit(SCHOOL, DATA, {"gamma": (-2, -1)}, START, 0)


@pytest.mark.parametrize(
    ("bounds", "guess", "message"),
    [
        ({"beta": (4, 1)}, None, "low < high"),
        ({"beta": 1}, None, "low < high"),
        ({}, None, "at least one"),
        (BOUNDS, {"beta": 9}, "within its bounds"),
        (BOUNDS, {"gama": 0.5}, "Did you mean 'gamma'"),
    ],
)
def test_mistakes_are_named(bounds, guess, message):
    with pytest.raises(mk.ModelError, match=message):
        mk.fit(SCHOOL, DATA, bounds, START, 0, guess=guess)


def test_the_plot_has_the_data_and_the_fitted_curve(school):
    from matplotlib.figure import Figure

    points, curve = mk.plot.fit(school, ax=Figure().subplots()).lines
    assert_allclose(points.get_xydata(), np.column_stack([DAYS, IN_BED]))
    assert_close(curve.get_ydata()[::100], course(*school.parameters.values())[1, ::7], 1e-6)
