"""Rates and densities that are infinite at one age: the answer is right, or a warning or an error says otherwise."""

from math import exp, gamma, inf

import numpy as np
import pytest

import mckendrick as mk
from mckendrick import limits


def delayed(weight, **parameters):
    flows = [mk.Inflow("S", 1), mk.Outflow("S", 1), mk.Infection("S", "I", "integral(k*I)"), mk.Outflow("I", 0.1)]
    return mk.Model({"a": inf}, ["S", "I(a)"], ["I"], {"k": weight, **parameters}, flows)


def pole(age, power):
    return f"where(a > {age}, abs(a - {age})**(-{power}), 0)"


def r0_of(age, power):
    return exp(-0.1 * age) * gamma(1 - power) * 0.1 ** (power - 1)


@pytest.mark.parametrize(
    ("weight", "expected"),
    [
        (pole(0, 0.7), r0_of(0, 0.7)),
        (pole(2, 0.3), r0_of(2, 0.3)),
        (lambda a: a**-0.5, r0_of(0, 0.5)),
        (lambda a: a**-0.95, r0_of(0, 0.95)),
    ],
)
def test_r0_is_exact_and_quiet_where_the_pole_can_be_approached(weight, expected):
    assert mk.r0(delayed(weight)) == pytest.approx(expected, rel=1e-9)


@pytest.mark.parametrize(("age", "power"), [(0, 0.9), (2, 0.5), (30.3, 0.5)])
def test_a_small_loss_draws_a_warning(age, power):
    with pytest.warns(mk.McKendrickWarning, match="infinite at some age"):
        assert mk.r0(delayed(pole(age, power))) == pytest.approx(r0_of(age, power), rel=1e-6)


@pytest.mark.parametrize("solve", [mk.r0, mk.growth_rate, mk.endemic])
@pytest.mark.parametrize(("age", "power"), [(0, 0.97), (2, 0.7)])
def test_a_large_loss_is_refused(solve, age, power):
    with pytest.raises(mk.SolverError, match="too sharply"):
        solve(delayed(pole(age, power)))


def test_a_sweep_fails_only_the_points_with_a_sharp_pole():
    with pytest.warns(mk.McKendrickWarning):
        result = mk.sweep(delayed(pole(2, "p"), p=0.1), {"p": [0.2, 0.8, 0.3]}, ["r0"])
    assert result["r0"] == pytest.approx([r0_of(2, 0.2), np.nan, r0_of(2, 0.3)], rel=1e-9, nan_ok=True)
    assert "too sharply" in result.status[1]


@pytest.mark.parametrize(
    ("weight", "text"),
    [(lambda a: 1 / a, "integral is infinite"), (lambda a: abs(a - 2.37) ** -0.5, "too rough .* near age 2.37")],
)
def test_a_callable_that_cannot_be_followed_is_refused(weight, text):
    with pytest.raises(mk.ModelError, match=text):
        delayed(weight)


@pytest.mark.parametrize(("power", "rtol"), [(0.5, 1e-5), (0.9, 1e-3)])
def test_an_initial_density_with_a_pole_keeps_its_total(power, rtol):
    model = mk.Model({"a": inf}, ["N(a)"], flows=[mk.Outflow("N", "a")])
    found = mk.simulate(model, [0, 1], {"N": f"a**(-{power})*exp(-a)"}, rtol=rtol)["N"] / gamma(1 - power)
    assert found == pytest.approx([1, 2 ** (power - 1) * exp(-0.5)], abs=rtol)


def gathered(age, power, rtol):
    """The error, over `rtol`, in what a steady density adds to a total through a weight with a pole."""
    flows = [mk.Inflow("N", 1), mk.Outflow("N", 1), mk.Inflow("Y", f"integral({pole(age, power)}*N)")]
    solution = mk.simulate(mk.Model({"a": inf}, ["Y", "N(a)"], flows=flows), [0, 1, 3], {"N": "exp(-a)", "Y": 0}, rtol)
    return abs(solution["Y"][-1] / (3 * exp(-age) * gamma(1 - power)) - 1) / rtol


@pytest.mark.parametrize(("age", "power", "rtol"), [(0, 0.5, 1e-4), (0, 0.7, 1e-2), (2, 0.5, 1e-2)])
def test_a_trajectory_allows_for_the_low_order_at_a_pole(age, power, rtol):
    assert gathered(age, power, rtol) < 1


@pytest.mark.parametrize(("age", "power"), [(0, 0.9), (2, 0.7)])
def test_a_trajectory_that_converges_too_slowly_is_refused(monkeypatch, age, power):
    monkeypatch.setattr(limits, "COHORT_STEPS", 1e8)
    with pytest.raises(mk.SolverError, match="could not reach"):
        gathered(age, power, 1e-2)


def poured(time, power, rtol):
    """The error, over `rtol`, in a total without a clock whose inflow has a pole in time."""
    model = mk.Model(compartments=["N"], flows=[mk.Inflow("N", pole(time, power).replace("(a", "(t"))])
    found = mk.simulate(model, [0, time + 1], {"N": 1}, rtol)["N"][-1]
    return abs(found / (1 + 1 / (1 - power)) - 1) / rtol


@pytest.mark.parametrize(("time", "power", "rtol"), [(0, 0.5, 1e-6), (2, 0.5, 1e-6), (2, 0.8, 2e-2)])
def test_a_pole_in_time_is_followed_without_a_clock(time, power, rtol):
    assert poured(time, power, rtol) < 1


@pytest.mark.parametrize(("time", "power", "rtol"), [(0, 0.9, 1e-2), (2, 0.9, 1e-2), (2, 0.5, 1e-8)])
def test_what_lies_within_rounding_of_a_pole_in_time_counts_as_error(time, power, rtol):
    with pytest.raises(mk.SolverError, match="too sharply"):
        poured(time, power, rtol)
