"""The walk by matrix exponentials, against closed forms and against the walk by panels."""

from itertools import pairwise

import numpy as np
import pytest
from scipy.special import gammainc

import mckendrick as mk
from mckendrick.lowering.batch import Batch
from mckendrick.steady.system import System
from mckendrick.steady.walker import Walker

DEATHS = mk.Bands([0, 1, 7.5, 30, 45, 60], [0.02, 0.002, 0.001, 0.01, 0.03, 0.2])
MATRICES = {
    "C": mk.ContactMatrix([[3, 1, 0.5], [1, 6, 0], [0.2, 1, 2]], [0, 5, 20]),
    "D": mk.ContactMatrix([[1, 2], [0.5, 1]], [0, 12]),
}
FORCE = "20*contact(C, I, S + I + R)"
SHIFTS = np.array([0, 0.3, 0.1 + 2j, -0.05 + 0.5j, 25j])


def sir(force=FORCE, more=(), end=80, births=100, **parameters):
    return mk.Model(
        ages={"a": end},
        compartments=["S(a)", "I(a)", "R(a)"],
        infected=["I"],
        parameters={"mu": DEATHS, "g": 30, **{x: m for x, m in MATRICES.items() if f"({x}," in force}, **parameters},
        flows=[
            mk.Inflow("S", births),
            mk.Infection("S", "I", force),
            mk.Transition("I", "R", "g"),
            *more,
            *(mk.Outflow(x, "mu") for x in "SIR"),
        ],
    )


MODELS = {
    "plain": sir,
    "a cycle": lambda: sir(more=[mk.Transition("R", "S", 0.1)]),
    "no last age": lambda: sir(end=np.inf),
    "two matrices": lambda: sir(f"{FORCE} + 0.002*(a < 33)*contact(D, I)"),
    "a population that is given": lambda: sir("20*contact(C, I, 100*(1 + (a < 40)))"),
    "a drive in an integrand": lambda: sir("0.005*contact(C, I*exp(-(a > 9)*integral(I)/50))"),
    "births that respond": lambda: sir(births="100 + 0.01*integral((a > 20)*(S + R))"),
    "no matrix": lambda: sir("0.02*integral(I)"),
}


def walked(model, shifts, v=None):
    system = System(Batch(model))
    v = np.linspace(0.05, 0.4, system.plan.size) if v is None else v
    part = system.plan.part(system.plan.everyone)
    assert system.walks_by_cells(part)
    return system.walk(np.zeros(len(shifts), int), np.tile(v, (len(shifts), 1)), 1e-10, part, shifts, strict=True)


@pytest.mark.parametrize("name", MODELS)
def test_cells_agree_with_panels(name, monkeypatch):
    model = MODELS[name]()
    with monkeypatch.context() as patch:
        patch.setattr(Walker, "panels", None)
        cells = walked(model, SHIFTS)

    def by_panels(self, values, breaks, tolerance, shifts, integrals, responses, memory):
        return self.panels.run(values, breaks, tolerance, shifts=shifts, integrals=integrals, responses=responses)

    monkeypatch.setattr(Walker, "by_cells", by_panels)
    panels = walked(model, SHIFTS)
    np.testing.assert_allclose(cells.integrals, panels.integrals, rtol=1e-11)
    scale = np.abs(panels.responses).max(axis=1, keepdims=True)
    assert scale.any(axis=2).all() and (np.abs(cells.responses - panels.responses) <= 1e-10 * scale).all()


def test_a_walk_does_not_depend_on_its_neighbours():
    shifts = np.append(SHIFTS, [1e6j, 3 + 1e3j, 0.01j, 1e-9])
    together = walked(sir(), shifts).responses
    for some in (slice(0, 1), slice(1, 3), slice(3, 6), slice(6, None)):
        np.testing.assert_array_equal(walked(sir(), shifts[some]).responses, together[some])


def test_points_with_breaks_of_their_own_do_not_depend_on_each_other():
    model = sir(more=[mk.Transition("S", "R", "0.5*(a > start)*(a < 20)")], start=1)
    starts = [0.3, 1, 5, 11.1, 19, 90, 2]
    together = mk.sweep(model, {"start": starts}, ["r0", "endemic.I"], progress=False)
    for i, start in enumerate(starts):
        alone = mk.sweep(model, {"start": [start]}, ["r0", "endemic.I"], progress=False)
        assert (alone["r0"][0], alone["endemic.I"][0]) == (together["r0"][i], together["endemic.I"][i])


@pytest.mark.parametrize("fast", [1, 1e4, 1e12])
def test_a_slow_rate_beside_a_fast_one_and_a_tiny_density_keep_their_accuracy(fast):
    model = mk.Model(
        ages={"a": 100},
        compartments=["A(a)", "B(a)"],
        parameters={"mu": mk.Bands([0, 50, 70], [1e-3, 8, 1e-3])},
        flows=[mk.Inflow("A", 1), mk.Transition("A", "B", fast), *(mk.Outflow(x, "mu") for x in "AB")],
    )
    state = mk.disease_free(model)
    assert state.observe("integral((a < 50)*(A + B))") == pytest.approx(-np.expm1(-0.05) / 1e-3, rel=1e-14)
    old = np.exp(-0.05 - 160) * -np.expm1(-0.03) / 1e-3
    assert state.observe("integral((a > 70)*B)") == pytest.approx(old, rel=1e-12, abs=0)


def test_the_end_of_a_long_chain_keeps_its_accuracy():

    names = [f"X{i}" for i in range(12)]
    model = mk.Model(
        ages={"a": 1},
        compartments=[f"{x}(a)" for x in names],
        parameters={"r": mk.Bands([0, 2], [0.05, 1])},
        flows=[mk.Inflow("X0", 1), *(mk.Transition(x, y, "r") for x, y in pairwise(names)), mk.Outflow(names[-1], "r")],
    )
    system = System(Batch(model))
    assert system._walkers(None, 0, False, False)[0].cells
    sizes = list(mk.disease_free(model).values())
    np.testing.assert_allclose(sizes, gammainc(np.arange(1, 13), 0.05) / 0.05, rtol=1e-12)


def test_what_cells_cannot_compute_is_still_explained():
    with pytest.raises(mk.SolverError, match="everyone must leave it in the end"):
        mk.r0(sir(end=np.inf, mu=mk.Bands([0, 50], [0.01, 0])))


def test_a_negative_rate_is_noticed():
    system = System(Batch(sir()))
    evaluation = system.evaluate(np.zeros(2, int), np.array([[0.1, 0.1, 0.1], [0.1, -0.01, 0.1]]))
    assert system.fault(evaluation, 0) is None and "negative" in str(system.fault(evaluation, 1))
