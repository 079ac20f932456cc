"""R0, as the spectral radius of the next-generation matrix.

At the disease-free state, the Jacobian of the infected part of the steady equations is V + factor*F: F holds the new
infections, and V all other transitions. The next-generation matrix is -V⁻¹F. It acts on totals and drives, since the
age walk has already integrated the densities out.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..arrays import Array
from ..errors import ModelError
from ..kernels.common import Status
from ..kernels.steady import solve_scaled
from ..lowering.batch import Batch
from ..lowering.graph import closure
from ..lowering.populations import unlisted_source
from .disease_free import Background, require_people
from .growth import eigenvalues
from .outputs import Outputs
from .plan import Measures
from .system import EXACT, Evaluation

LOPSIDED, BALANCING_ROUNDS = 1e3, 3  # V is rescaled, in so many rounds, if an entry exceeds its diagonal by this factor
RANK_ONE = 1e-14  # how closely K² must equal trace(K)*K for the trace to be the only eigenvalue
INVERSE_SHIFT = 1e-9  # keeps the matrix of inverse iteration regular; two iterations then reach rounding

IMPORTED = (
    "this model has no disease-free state: some flow brings in infection when nobody is infected. "
    "Set that rate to zero to ask about invasion."
)
NO_SLOPE = (
    "as the infected tend to zero, some rate has no limit or no finite derivative. A fixed number treated, as in c/I, "
    "needs a cap such as min(g, c/I)."
)


class Invasion(NamedTuple):
    r0: Array
    generation: Array  # the next-generation operator on the unknowns of the infected part
    values: Outputs  # in the disease-free state
    imported: Array  # where there is no such state
    gradient: Array  # of the number infected, by the unknowns of the infected part


def require_infection(batch: Batch) -> None:
    if not batch.equations.infected or not any(link.infects for link in batch.equations.links):
        raise ModelError("R0 needs infected compartments and new infections: list infected=, and add an Infection flow")


def require_listed(batch: Batch, rows: Array) -> None:
    """Transmission from a compartment that is not listed as infected would be left out of the linearisation."""
    if found := unlisted_source(batch.equations):
        names = " or ".join(found[1])
        batch.fail(rows, ModelError(f"{found[0].label}: infection comes from {names}, so list that in infected="))


def require_r0(background: Background, invasion: Invasion) -> None:
    require_listed(background.system.batch, background.rows)
    fail, rows, r0 = background.system.batch.fail, background.rows, invasion.r0
    fail(rows[np.isinf(r0)], ModelError("R0 is not finite: some infectious compartment has no way out"))
    fail(rows[np.isnan(r0)], ModelError(f"R0 does not exist: {NO_SLOPE}"))


def invade(background: Background, required: bool = True) -> Invasion:
    """R0 and what goes with it. Points without a finite R0 fail if it is `required`.

    Their steady states may exist all the same.
    """
    system, rows, v, gauge = background
    invasion, actual = next_generation(background, Measures.INFECTED)
    # Where nobody leaves the clock, the number infected has no derivative. Infectivity may still fade.
    endless = actual.walked.ended(Status.DIVERGED, Status.NOT_FINITE)
    if endless.any():
        system.report(rows[~endless], actual.take(~endless))
        unmeasured, actual = next_generation(Background(system, rows[endless], v[endless], gauge), Measures.NONE)
        infinite, resting = actual.walked.ended(Status.DIVERGED), system.evaluate(rows[endless], v[endless])
        system.report(rows[endless], resting)
        system.report(rows[endless][~infinite], actual.take(~infinite))
        invasion.generation[endless], invasion.imported[endless] = unmeasured.generation, unmeasured.imported
        invasion.r0[endless] = np.where(infinite, np.inf, unmeasured.r0)
        invasion.values[endless], invasion.gradient[endless] = resting.values, np.nan
    else:
        system.report(rows, actual)
    require_people(system, rows[~invasion.imported], invasion.values[~invasion.imported])
    if required:
        require_r0(background, invasion)
    return invasion


def next_generation(background: Background, measures: Measures) -> tuple[Invasion, Evaluation]:
    """No point fails here. The evaluation, which is at the infection factor 1, shows any faults."""
    system, rows, v, _ = background
    plan = system.plan
    part = plan.part(plan.infected, measures)
    walked = system.walk(rows, v, EXACT, part, strict=True)
    without, actual = system.assemble(rows, v, 0.0, walked), system.assemble(rows, v, 1.0, walked)
    linearised = actual
    if system.walks and (without.values.drives != actual.values.drives).any():  # the factor is a drive of its own
        states = [np.concatenate([v[:, : plan.totals], x.values.drives], axis=1) for x in (without, actual)]
        without, linearised = (
            system.assemble(rows, state, factor, system.walk(rows, state, EXACT, part, strict=True))
            for state, factor in zip(states, (0.0, 1.0), strict=True)
        )
    imported = np.asarray((linearised.values.at(plan.imports) > 0).any(axis=1))
    transitions, jacobian = part.of(without.jacobian), part.of(linearised.jacobian)
    with np.errstate(invalid="ignore"):
        new = jacobian - transitions
        generation = _solved(transitions, new)
        for point in np.flatnonzero(np.isinf(generation).any(axis=(1, 2))):  # a dead end may infect nobody
            harmless = ~closure(transitions[point] != 0)[new[point].any(axis=0)].any(axis=0)
            drained = np.where(harmless, -np.eye(len(harmless)), transitions[point])
            generation[point] = _solved(drained[None], new[point, None])[0]
    stuck, smooth = np.isinf(generation).any(axis=(1, 2)), np.isfinite(jacobian).all(axis=(1, 2))
    r0 = np.where(smooth, np.where(stuck, np.inf, spectral_radius(generation)), np.nan)
    gradient = linearised.jacobian[:, plan.columns.infected, part.unknowns]
    return Invasion(r0, generation, linearised.values, imported, gradient), actual


def _solved(transitions: Array, new: Array) -> Array:
    return solve_scaled(*_balanced(-transitions, new, np.abs(np.diagonal(transitions, axis1=1, axis2=2))))


def _balanced(matrix: Array, right: Array, diagonal: Array) -> tuple[Array, Array, Array]:
    """The arguments of `solve_scaled`, with the unknowns in units in which no entry dwarfs the diagonal."""
    scale = np.ones_like(diagonal)
    with np.errstate(all="ignore"):
        coupling = np.abs(matrix) / np.where(diagonal > 0, diagonal, np.inf)[:, :, None]
        for _ in range(BALANCING_ROUNDS if (coupling > LOPSIDED).any() else 0):
            scale = np.where(
                coupling.max(axis=(1, 2))[:, None] > LOPSIDED, np.maximum((coupling * scale[:, None]).max(axis=2), 1), 1
            )
    return matrix, right, scale


def spectral_radius(matrices: Array) -> Array:
    """The Perron root. A matrix of rank one, which is the usual case, needs only its trace."""
    infectious = np.asarray(matrices.any(axis=1))  # the row of an unknown that infects nobody changes no eigenvalue
    matrices = np.where(infectious[:, :, None], matrices, 0)
    with np.errstate(all="ignore"):
        trace = np.trace(matrices, axis1=1, axis2=2)
        square = matrices @ matrices
        other = ~(np.abs(square - trace[:, None, None] * matrices) <= RANK_ONE * np.abs(square)).all(axis=(1, 2))
    if other.any():
        trace[other] = eigenvalues(matrices[other]).real.max(axis=1, initial=0)
    return trace + 0.0


def leading_vector(matrices: Array, roots: Array) -> Array:
    """An eigenvector for each Perron root, by inverse iteration."""
    size = matrices.shape[1]
    shifted = (1 + INVERSE_SHIFT) * np.eye(size) - matrices / roots[:, None, None]
    vector = np.ones((len(matrices), size, 1))
    for _ in range(2):
        vector = matrices @ np.linalg.solve(shifted, vector)
        vector /= np.abs(vector).max(axis=1, keepdims=True, initial=0)
    return vector[:, :, 0]
