"""The product with a contact matrix as one operation: its values, its derivatives, and the size of its graph."""

import numpy as np
import pytest

import mckendrick as mk
from mckendrick.lowering.batch import ONLY, Batch
from mckendrick.lowering.program import Program, Section
from mckendrick.model.expression import evaluate, gradients, matvec, postorder, variable
from mckendrick.steady.system import System


def matrix(bands, seed=0):
    return mk.ContactMatrix(
        np.random.default_rng(seed).uniform(0, 20 / bands, (bands, bands)), np.arange(bands) * 60 / bands
    )


def sis(force, **matrices):
    return mk.Model(
        ages={"a": 60},
        compartments=["S(a)", "I(a)", "W"],
        infected=["I", "W"],
        parameters=matrices,
        flows=[
            mk.Inflow("S", 1),
            mk.Infection("S", "I", force),
            mk.Transition("I", "S", 3),
            mk.Inflow("W", "integral(I)"),
            mk.Outflow("W", 2),
        ],
    )


@pytest.mark.parametrize("points", [1, 3, 37])
@pytest.mark.parametrize("bands", [1, 7, 8, 19])
def test_programs_and_numpy_multiply_alike(bands, points):
    table, x = matrix(bands), [variable("x", i) for i in range(bands)]
    inputs = np.random.default_rng(1).normal(size=(points, bands))
    outputs = matvec(table, [y * y for y in matvec(table, x)])[::2]
    expected = ((inputs @ table.values.T) ** 2 @ table.values.T)[:, ::2]
    np.testing.assert_allclose(Program([Section(x, outputs)])(inputs), expected, rtol=1e-12)
    np.testing.assert_allclose(
        np.transpose(evaluate(outputs, dict(zip(x, inputs.T, strict=True)))), expected, rtol=1e-12
    )
    slopes = [found[x[0]] for found in gradients(outputs, x)]
    expected = (2 * (inputs @ table.values.T) * table.values[:, 0] @ table.values.T)[:, ::2]
    np.testing.assert_allclose(Program([Section(x, slopes)])(inputs), expected, rtol=1e-10)


def test_an_entry_of_zero_takes_nothing_from_its_band():
    x = [variable("x", i) for i in range(2)]
    outputs = matvec(mk.ContactMatrix([[2, 0], [1, 3]], [0, 1]), x)
    found = Program([Section(x, outputs)])(np.array([[1, np.nan], [1, 2]]))
    np.testing.assert_array_equal(found, [[2, np.nan], [2, 7]])


@pytest.mark.parametrize(
    "force",
    [
        "contact(C, I, S + I)/(1 + contact(D, I))",
        "0.1*contact(C, I*contact(D, S))",
        "contact(C, W*S + I, S + I)",
        "0.1*min(contact(C, I), 0.5*sqrt(contact(C, I)))+ 0*contact(D, I)",
    ],
)
def test_the_jacobian_is_that_of_the_equations(force):
    system = System(Batch(sis(force, C=matrix(5), **{"D": matrix(3, 1)} if "D" in force else {})))
    size = system.plan.size
    v, rows = np.linspace(0.2, 0.7, size), np.zeros(size, int)
    found = system.evaluate(ONLY, v[None], part=system.plan.part(system.plan.everyone))
    above, below = (system.evaluate(rows, v + step * np.eye(size)).residual for step in (1e-5, -1e-5))
    np.testing.assert_allclose(found.jacobian[0, :size], (above - below).T / 2e-5, rtol=1e-7, atol=1e-8)
    above, below = (system.evaluate(ONLY, v[None], factor=1 + step).residual for step in (1e-5, -1e-5))
    np.testing.assert_allclose(found.by_factor[:, :size], (above - below) / 2e-5, rtol=1e-7, atol=1e-8)


def test_r0_with_200_bands_is_that_of_the_next_generation_matrix():
    table, width, rate = matrix(200), 0.3, 3
    left = -np.expm1(-rate * width) / rate  # of those infected evenly over a band, at its end
    later = np.subtract.outer(np.arange(200), np.arange(200))
    present = np.tril(left**2 * np.exp(-rate * width * np.abs(later - 1)), -1) + np.eye(200) * (width - left) / rate
    expected = np.linalg.eigvals(table.values @ present / width).real.max()
    assert mk.r0(sis("contact(C, I, S + I)", C=table)) == pytest.approx(expected, rel=1e-12)


def test_a_plan_grows_only_as_the_number_of_bands():
    def nodes(bands):
        return len(postorder(System(Batch(sis("contact(C, I, S + I)", C=matrix(bands)))).plan._chain.slopes))

    assert nodes(80) < 4.1 * nodes(20)


def test_dividing_the_bands_changes_neither_a_branch_nor_its_points():
    coarse = matrix(2)
    fine = mk.ContactMatrix(np.kron(coarse.values, np.ones((6, 6))), range(0, 60, 5))
    one, other = (mk.continuation(sis("q*contact(C, I)", C=x, q=0.02), "q", (0.015, 0.03)) for x in (coarse, fine))
    np.testing.assert_allclose(other.values, one.values, rtol=1e-6)
    np.testing.assert_allclose(other["I"], one["I"], rtol=1e-6)
