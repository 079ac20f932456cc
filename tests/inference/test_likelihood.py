"""Likelihoods against scipy.stats on solutions obtained another way, and the data that are refused."""

import pickle

import numpy as np
import pandas as pd
import pytest
from boarding_school import DATA, DAYS, IN_BED, SCHOOL, START, assert_close, course, log_likelihood
from scipy import stats

import mckendrick as mk

X = np.array([1.6, 0.45])
S, I = course(*X)
CASES = np.array([1, 6, 12, 40, 80, 110, 90, 35, 20, 5, 4, 1, 0, 1])


def of(data, names=("beta", "gamma"), **options):
    return mk.Likelihood(SCHOOL, data, names, **({"initial": START, "start": 0} | options))


def test_a_vector_gives_a_number_and_an_array_keeps_its_shape():
    likelihood = of([DATA])
    assert isinstance(likelihood(X), float)
    assert_close(likelihood(np.array([[X, 1.1 * X]])), [[log_likelihood(X), log_likelihood(1.1 * X)]], 1e-7)
    assert likelihood([X, 1.1 * X])[0] == likelihood(X) == pickle.loads(pickle.dumps(likelihood))(X)


@pytest.mark.parametrize(
    ("data", "more", "expected"),
    [
        (
            mk.Observed("rho*cumulative_incidence", DAYS, CASES, "negative_binomial", True, dispersion="k"),
            {"rho": 0.5, "k": 7},
            stats.nbinom.logpmf(CASES, 7, 7 / (7 - 0.5 * np.diff(S))),
        ),
        (mk.Observed("I/763", DAYS, IN_BED, "binomial", trials=700), {}, stats.binom.logpmf(IN_BED, 700, I[1:] / 763)),
        (
            mk.Observed("I", DAYS, IN_BED, "normal", sd="c*sqrt(I)"),
            {"c": 2},
            stats.norm.logpdf(IN_BED, I[1:], 2 * np.sqrt(I[1:])),
        ),
        (
            mk.Observed("log(incidence)", DAYS, CASES, "normal", sd=DAYS),
            {},
            stats.norm.logpdf(CASES, np.log(1.6 * S * I / 763)[1:], DAYS),
        ),
        (mk.Observed("I", [9, 2, 9], [170, 8, 189], "poisson"), {}, stats.poisson.logpmf([170, 8, 189], I[[9, 2, 9]])),
    ],
    ids=["reported cases", "binomial", "spread by state", "incidence", "any order"],
)
def test_each_distribution_has_its_constants(data, more, expected):
    assert_close(of(data, ["beta", "gamma", *more])([*X, *more.values()]), expected.sum(), 1e-7)


@pytest.mark.parametrize(
    "values",
    [[1, np.nan, 12], [1, None, 12], np.ma.masked_equal([1, -9, 12], -9), pd.Series([1, None, 12], dtype="Int64")],
)
def test_a_missing_rise_is_skipped_and_still_ends_an_interval(values):
    data = mk.Observed("cumulative_incidence", DAYS[:3], values, "poisson", increments=True)
    expected = stats.poisson.logpmf([1, 12], -np.diff(S)[[0, 2]]).sum()
    assert_close(of([data, DATA])(X), expected + log_likelihood(X), 1e-7)


def test_one_stratum_can_be_observed():
    model = mk.Model(
        strata={"sex": ["f", "m"]}, compartments=["N(sex)"], parameters={"k": 1}, flows=[mk.Outflow("N", "k")]
    )
    data, initial = (
        [mk.Observed(x, [1], [2], "poisson") for x in ("N[m]", "sum((sex == 'f')*N)", "N")],
        {"N": mk.By("sex", [3, 5])},
    )
    expected = stats.poisson.logpmf(2, np.exp(-0.5) * np.array([5, 3, 8])).sum()
    assert_close(mk.Likelihood(model, data, ["k"], initial, 0)([0.5]), expected, 1e-7)
    with pytest.raises(mk.ModelError, match="a value for each sex"):
        mk.Likelihood(model, mk.Observed("2*N", [1], [2], "poisson"), ["k"], initial, 0)


def test_the_start_is_by_default_the_first_time():
    data = mk.Observed("I", DAYS + 2000, IN_BED, "poisson")
    assert_close(of(data, start=None)(X), stats.poisson.logpmf(IN_BED, I[:-1]).sum(), 1e-7)


def test_a_name_that_only_the_start_uses_is_a_parameter():
    assert_close(of(DATA, ["beta", "gamma", "I0"], initial=START | {"I": "I0"})([*X, 3]), log_likelihood([*X, 3]), 1e-7)


def test_points_that_cannot_be_solved_are_counted():
    likelihood = of(mk.Observed("rho*I", DAYS, IN_BED, "poisson"), ["beta", "rho"])
    values = likelihood([[-1, 1], [1.5, 1], [np.nan, 1], [1.5, 0], [1.5, -1]])
    assert np.isneginf(values).tolist() == [True, False, True, True, True]
    assert likelihood.failures == 3, "a mean of 0 is solved, and makes the data impossible"
    assert "no poisson values" in likelihood.last_failure


def test_a_callable_rate_is_not_sampled_again():
    calls = []
    model = mk.models.sei(max_age=100, m=lambda a: calls.append(1) or 0.02 + 0 * a)
    likelihood = mk.Likelihood(model, mk.Observed("I", [1], [0.1], "normal", sd=1), ["delta"], {"I": 0.01}, 0)
    calls.clear()
    assert np.isfinite(likelihood([[2], [3]])).all() and not calls


@pytest.mark.parametrize("speed", [1, 2])
def test_serology_by_age_follows_the_closed_form(speed):
    """With a constant force of infection, the susceptible share is exp(-force*age)."""
    flows = [mk.Inflow("S", 1), mk.Infection("S", "I", "beta*integral(I)"), mk.Transition("I", "R", 5)]
    flows += [mk.Outflow(x, 0.1) for x in "SIR"]
    model = mk.Model({"a": mk.Clock(np.inf, speed)}, ["S(a)", "I(a)", "R(a)"], ["I"], {"beta": 1}, flows)
    ages, positive = np.array([1, 5, 20]), [9, 30, 49]
    sera = mk.Observed(
        f"1 - {speed}*S*exp(0.1*a/{speed})", values=positive, distribution="binomial", trials=50, ages=speed * ages
    )
    prevalence = mk.Observed("I", None, [0.1, 0.2], "normal", sd=0.1)

    def expected(beta):
        force = beta / 5.1 - 0.1
        shares = 1 - np.exp(-force * ages)
        return stats.binom.logpmf(positive, 50, shares).sum() + stats.norm.logpdf([0.1, 0.2], force / beta, 0.1).sum()

    likelihood = mk.Likelihood(model, [sera, prevalence], ["beta"])
    assert_close(likelihood([[1.2], [2]]), [expected(1.2), expected(2)], 1e-8)
    assert_close(likelihood.gradient([1.2]), [(expected(1.2 + 1e-5) - expected(1.2 - 1e-5)) / 2e-5], 1e-6)
    assert likelihood([0.3]) == -np.inf and not likelihood.failures


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        (([1, 2], [3, -1], "poisson"), {}, "entry 1 is -1"),
        (([1, 2], [3, 2.5], "negative_binomial"), {"dispersion": 2}, "whole numbers"),
        (([1, 2], [3, 9], "binomial"), {"trials": [5, 8]}, "more successes than trials"),
        (([1, 2], [3, 4], "binomial"), {"trials": [5, None]}, "trials are whole"),
        (([1, 2], [3, np.inf], "normal"), {"sd": 1}, "finite"),
        (([1, 2], [3, 4], "normal"), {"sd": [1, 0]}, "sd must be positive"),
        (([1, 2], [3], "poisson"), {}, "t has 2"),
        (([1, np.nan], [3, 4], "poisson"), {}, "t must be finite"),
        (([1, 2], [None, np.nan], "poisson"), {}, "all values are missing"),
        (([1, 2], ["3", "4"], "poisson"), {}, "real numbers"),
        (([2, 1], [3, 4], "poisson", True), {}, "must increase"),
        (([-1, 2], [3, 4], "poisson"), {}, "before the start"),
        (([0, 2], [3, 4], "poisson", True), {}, "start must be earlier"),
    ],
)
def test_impossible_data_are_refused(arguments, options, message):
    with pytest.raises(mk.DataError, match=message):
        of(mk.Observed("I", *arguments, **options))


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: mk.Observed("I", [1], [1], "poison"), "Did you mean 'poisson'"),
        (lambda: mk.Observed("I", [1], [1], "normal"), "needs sd="),
        (lambda: mk.Observed("I", [1], [1], "poisson", sd=1), "takes no sd="),
        (lambda: mk.Observed("I", [1], [1], "poisson", ages=[1]), "each band of age"),
        (lambda: of(DATA, ["bta"]), "Did you mean 'beta'"),
        (lambda: of(DATA, ["beta", "beta"]), "each once"),
        (lambda: of(mk.Observed("rho*I", [1], [1], "poisson")), "unknown name 'rho'"),
        (lambda: of(DATA, initial=None), "need initial="),
        (lambda: of(IN_BED), "must be an Observed"),
        (lambda: of(DATA)([1, 2, 3]), "last axis must hold beta, gamma"),
    ],
)
def test_mistakes_are_named(mistake, message):
    with pytest.raises(mk.ModelError, match=message):
        mistake()
