"""Taylor series for models without a clock: where they are used, and what they give."""

import math
import subprocess
import sys

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import mckendrick as mk
from mckendrick.kernels.ode import Integrator, Method
from mckendrick.trajectory.ode import driver as ode

TIMES = np.linspace(0, 6, 7)


@pytest.fixture
def methods(monkeypatch):
    """The methods that the kernel has been asked for."""
    used, real = set(), Integrator

    class Watched:
        def __init__(self, *arguments, **options):
            self.kernel = real(*arguments, **options)

        def run(self, *arguments, **options):
            used.add(options["method"])
            return self.kernel.run(*arguments, **options)

    monkeypatch.setattr(ode, "Integrator", Watched)
    return used


def growing(**inflows):
    return mk.Model(compartments=list(inflows), flows=[mk.Inflow(*pair) for pair in inflows.items()])


@pytest.mark.parametrize("rtol", [1e-2, 1e-6, 1e-11])
@pytest.mark.parametrize(
    ("inflow", "exact"),
    [
        ("2*N*(1 - N/50)", lambda t: 50 / (1 + 49 * np.exp(-2 * t))),
        ("3/N", lambda t: np.sqrt(1 + 6 * t)),
        ("N**3/(2*N*N)", lambda t: np.exp(t / 2)),
        ("(N + 1)*(N + 2)/(4 + 2*N)", lambda t: 2 * np.exp(t / 2) - 1),
        ("N*(1 + cos(3*(t - 1)))", lambda t: np.exp(t + (np.sin(3 * t - 3) + math.sin(3)) / 3)),
        ("2 - sin(-t/2)*cos(t/2)", lambda t: 1.5 + 2 * t - np.cos(t) / 2),
    ],
)
def test_closed_forms(methods, inflow, exact, rtol):
    solution = mk.simulate(growing(N=inflow), TIMES, {"N": 1}, rtol)
    assert solution["N"] == pytest.approx(exact(TIMES), abs=rtol * exact(TIMES).max())
    assert methods == {Method.SERIES}


@pytest.mark.parametrize("inflow", ["sqrt(N)", "tanh(N)", "exp(-t)", "t", "1 + sin(t*t)", "2 + cos(N)", "t > 2"])
def test_other_rates_take_the_pair(methods, inflow):
    mk.simulate(growing(N=inflow), TIMES, {"N": 1})
    assert methods == {Method.EXPLICIT_UNLESS_STIFF}


def test_a_rate_that_is_flat_at_the_start_is_not_missed(methods):
    """X is the time, so all terms of Y's series vanish up to order 64."""
    solution = mk.simulate(growing(X="1", Y="((X**4)**4)**4"), [0, 1.1], {"X": 0, "Y": 0})
    assert solution["Y"][-1] == pytest.approx(1.1**65 / 65, rel=1e-6)
    assert methods == {Method.SERIES, Method.EXPLICIT_UNLESS_STIFF}


def test_nobody_out_of_nobody(methods):
    solution = mk.simulate(growing(X="1", Y="X/(X + Y)"), [0, 1], {"X": 0, "Y": 0})
    assert solution["Y"][-1] == pytest.approx((math.sqrt(5) - 1) / 2, rel=1e-6)
    assert Method.EXPLICIT_UNLESS_STIFF in methods


def test_long_sums_and_a_long_chain_that_starts_empty(methods):
    names = [f"I{k}" for k in range(30)]
    sick = " + ".join(names)
    flows = [mk.Infection("S", "I0", f"0.8*({sick})/(S + R + {sick})")]
    flows += [mk.Transition(a, b, 10) for a, b in zip(names, [*names[1:], "R"], strict=True)]
    model = mk.Model(compartments=["S", *names, "R"], infected=names, flows=flows)

    def rates(_, y):
        moving = np.append(0.8 * y[0] * y[1:-1].sum() / y.sum(), 10 * y[1:-1])
        return np.append(0, moving) - np.append(moving, 0)

    start = dict.fromkeys([*names, "R"], 0) | {"S": 1, "I0": 0.01}
    solution = mk.simulate(model, TIMES, start, 1e-8)
    exact = solve_ivp(rates, (0, 6), [1, 0.01, *[0] * 30], "DOP853", TIMES, rtol=1e-12, atol=1e-16).y
    for name, values in zip(["S", *names, "R"], exact, strict=True):
        assert solution[name] == pytest.approx(values, abs=1e-8 * values.max())
    assert methods == {Method.SERIES}


@pytest.mark.parametrize("unit", [1e-12, 1e12])
def test_the_unit_of_time_does_not_overflow_the_terms(methods, unit):
    solution = mk.simulate(growing(N=f"N/{unit}"), TIMES * unit, {"N": 1e-200})
    assert solution["N"] / np.exp(TIMES) == pytest.approx(1e-200, rel=1e-6, abs=0)
    assert methods == {Method.SERIES}


def test_a_point_has_the_same_bits_among_others():
    """Alone, its coefficients are the same in all lanes, and take a shorter path."""
    model, values = mk.models.varicella(), np.linspace(0.5, 1.5, 37)
    together = mk.sweep(model, {"k": values}, ["I"], t=TIMES, initial={"I": 1})["I"]
    alone = mk.sweep(model, {"k": values[20:21]}, ["I"], t=TIMES, initial={"I": 1})["I"]
    assert (together[20] == alone[0]).all()


def test_the_series_spare_the_slow_import_of_scipy_integrate():
    script = """
import sys, mckendrick as mk
mk.simulate(mk.models.varicella(), [0, 1], {"I": 1})
sys.exit("scipy.integrate" in sys.modules)
"""
    assert subprocess.run([sys.executable, "-c", script]).returncode == 0


def test_outputs_within_a_step_are_exact_and_cost_no_steps(methods):
    model, times = growing(N="2*N*(1 - N/50)"), np.linspace(0, 6, 5001)
    dense, sparse = (mk.simulate(model, t, {"N": 1}, 1e-9) for t in (times, [0, 6]))
    assert dense["N"] == pytest.approx(50 / (1 + 49 * np.exp(-2 * times)), abs=50e-9)
    assert dense.work == sparse.work < 100
    assert methods == {Method.SERIES}
