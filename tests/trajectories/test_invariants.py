"""What must stay the same: people, fractions, and results under a change of size, processor or batch."""

import math
import os
import subprocess
import sys

import numpy as np
import pytest
from unclipped import unclipped_totals

import mckendrick as mk
from mckendrick.kernels import LEVELS

SEED = "1e-3*(a/10)**2*exp(-a/10)"
SWEEPS = {
    "cohorts": (mk.models.sei(max_age=100, beta2="b*(0.2 + exp(-a/25))", b=0.1), "b", 0.02, 0.2, 19),
    "tables": (mk.models.sei(max_age=60, m="c*exp(a/20)", beta1="exp(-a/c/1e3)/50", c=0.01), "c", 0.005, 0.02, 11),
    "no clock": (mk.models.varicella(), "beta1", 1e-4, 3e-3, 150),
}


def gap(got, want):
    return np.abs(got - want).max() / np.abs(want).max()


def test_people_are_conserved_across_two_clocks_and_a_total():
    model = mk.Model(
        ages={"a": math.inf, "b": math.inf},
        compartments=["S(a)", "V(a)", "I(b)", "R"],
        infected=["I"],
        flows=[
            mk.Infection("S", "I", "(0.5 + exp(-a/7))*integral(2*b*exp(-b/2)*I)"),
            mk.Transition("S", "V", "where(2.5 < a < 6, 0.2, 0)"),
            mk.Transition("I", "R", "b/(1 + b)"),
            mk.Transition("R", "S", 0.1),
        ],
    )
    sol = mk.simulate(model, np.arange(21), {"S": "exp(-a/10)/10", "V": 0, "I": "0.01*exp(-b)", "R": 0}, rtol=1e-4)
    assert sol["R"].max() > 0.09
    assert np.abs(sum(sol.values()) / 1.01 - 1).max() < 1e-6  # far below rtol


@pytest.mark.parametrize("rate", ["40", "40*exp(-t/50)", "1e6", "min(40, 2/S)", "2/S*(S > 0)"])
def test_a_compartment_without_a_clock_empties_without_turning_negative(rate):
    """The rates take the series, the pair, the implicit method and event location in turn."""
    model = mk.Model(compartments=["S", "V"], flows=[mk.Transition("S", "V", rate)])
    sizes = unclipped_totals(model, np.linspace(0, 10, 41), {"S": 1, "V": 0}, 1e-4)
    assert sizes.min() >= 0
    assert sizes[0, -1] < 1e-100


@pytest.mark.parametrize("rate", ["40", "where(a > 0.3, 400, 0)"])
def test_a_compartment_with_a_clock_empties_without_turning_negative_beyond_the_tolerance(rate):
    model = mk.Model(ages={"a": 20}, compartments=["S(a)", "V(a)"], flows=[mk.Transition("S", "V", rate)])
    sizes = unclipped_totals(model, np.linspace(0, 5, 21), {"S": "a < 1", "V": 0}, 1e-4)
    assert sizes.min() >= -1e-4
    assert sizes[0, -1] < 1e-4


def test_counts_give_the_fractions_whatever_the_demography():
    t, ages, people = np.arange(0, 21, 2), [0.5, 3, 11, 27.5, 55], "(2 + cos(a/9))"
    fractions = mk.simulate(mk.models.sveir(max_age=60), t, {"s": f"1 - {SEED}", "v": 0, "i": SEED, "r": 0})
    counts = mk.simulate(
        mk.models.sveir_counts(max_age=60, mu="0.01 + a/2000", fertility="where(15 <= a < 45, 0.07, 0)"),
        t,
        {"S": f"{people}*(1 - {SEED})", "V": 0, "I": f"{people}*{SEED}", "R": 0},
    )
    assert gap(counts.observe("integral(I/(S + V + E + I + R))"), fractions["i"]) < 2e-6
    densities = {name: counts.density(name, ages) for name in "SVEIR"}
    for name, density in densities.items():
        assert gap(density / sum(densities.values()), fractions.density(name.lower(), ages)) < 1e-5


@pytest.mark.parametrize("size", [1e-6, 1e9])
def test_the_size_of_the_population_changes_nothing_else(size):
    def solutions(n):
        aged = mk.models.sei(max_age=100, Lambda=n, beta1=0, beta2=f"0.1*(0.2 + exp(-a/25))/{n}")
        plain = mk.models.varicella(A=50 * n, beta1=6e-4 / n, beta2=2e-4 / n)
        return [mk.simulate(model, np.arange(41), {"I": 0.01 * n}) for model in (aged, plain)]

    for scaled, unit in zip(solutions(size), solutions(1), strict=True):
        assert max(gap(scaled[name] / size, unit[name]) for name in unit) < 1e-6
        assert scaled.work < 1.2 * unit.work


@pytest.mark.parametrize("case", SWEEPS)
def test_threads_chunks_and_order_do_not_change_a_bit(case):
    model, name, *span = SWEEPS[case]
    values = np.linspace(*span)

    def run(x, **options):
        return mk.sweep(model, {name: x}, ["I"], t=np.arange(31), initial={"I": 0.01}, **options)["I"]

    whole, order = run(values, threads=1), np.random.default_rng(0).permutation(len(values))
    assert np.array_equal(run(values, threads=3, chunk_size=5), whole)
    assert np.array_equal(run(values[order], threads=2), whole[order])
    assert np.array_equal(run(values[3:4]), whole[3:4])
    assert (
        gap(whole[3], mk.simulate(model.with_parameters(**{name: values[3]}), np.arange(31), {"I": 0.01})["I"]) < 2e-6
    )


def test_every_simd_level_agrees(tmp_path):
    script = f"""
import sys, numpy as np, mckendrick as mk
mixing = mk.ContactMatrix([[3, 1], [1, 2]], [0, 12.5])
names = ["S(a)", "I(a)"]
flows = [mk.Inflow("S", 1), mk.Infection("S", "I", "contact(C, I, S + I)"), mk.Transition("I", "S", 1)]
banded = mk.Model(ages={{"a": 30}}, compartments=names, infected=["I"], parameters={{"C": mixing}}, flows=flows)
runs = [(mk.models.sei(), "I", 0.01), (mk.models.sveir(), "i", {SEED!r}), (mk.models.hiv(), "I", 1),
        (banded, "I", 0.01), (mk.models.varicella(), "I", 1), (mk.models.seis(epsilon=1e6), "I", 1)]
np.save(sys.argv[1], [mk.simulate(model, range(21), {{name: x}})[name] for model, name, x in runs])
"""
    for level in LEVELS:
        command = [sys.executable, "-c", script, tmp_path / f"{level}.npy"]
        subprocess.run(command, env=os.environ | {"MCKENDRICK_SIMD": level}, check=True)
    results = np.array([np.load(tmp_path / f"{level}.npy") for level in LEVELS])
    assert (np.ptp(results, axis=0).max(axis=1) < 1e-8 * results[0].max(axis=1)).all()
