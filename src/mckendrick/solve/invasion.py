"""Whether a disease can invade: R0 and the early growth rate."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..arrays import Array
from ..errors import ModelError
from ..kernels import compiled
from ..plan.populations import unlisted_source
from .batch import Batch
from .disease_free import Background, require_people
from .growth import eigenvalues
from .system import EXACT

IMPORTED = (
    "this model has no disease-free state: some flow brings in infection when nobody is infected. "
    "Set that rate to zero to ask about invasion."
)


class Invasion(NamedTuple):
    r0: Array
    generation: Array  # the next-generation operator on the unknowns of the infected part
    values: Array  # of the plan's core, in the disease-free state
    imported: Array  # where there is no such state
    measure: Array  # the derivative of the number infected by the unknowns of the infected part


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
    fail(rows[np.isinf(r0)], ModelError("R0 is not finite: some infected compartment has no way out"))
    fail(rows[np.isnan(r0)], ModelError("R0 does not exist: a rate has no finite derivative in the disease-free state"))


def invade(background: Background, required: bool = True) -> Invasion:
    """The next-generation operator is -V⁻¹F, where V + gain*F is the Jacobian of the infected part.

    Points without a finite R0 fail if it is `required`; their steady states may exist all the same.
    """
    system, rows, v, _ = background
    plan = system.plan
    part = plan.part(plan.infected, "infected")
    walked = system.walk(rows, v, EXACT, part, strict=True)
    quiet, live = system.close(rows, v, 0.0, walked), system.close(rows, v, 1.0, walked)
    system.report(rows, live)
    drives = slice(plan.totals, plan.size)
    if system.walks and (quiet.values[:, drives] != live.values[:, drives]).any():  # the gain is a drive of its own
        states = [np.concatenate([v[:, : plan.totals], x.values[:, drives]], axis=1) for x in (quiet, live)]
        quiet, live = (
            system.close(rows, state, gain, system.walk(rows, state, EXACT, part, strict=True))
            for state, gain in zip(states, (0.0, 1.0), strict=True)
        )
    sick = [i for i, owner in enumerate(plan.owner) if owner in plan.infected]
    imported = np.asarray((live.values[:, [*sick, plan.size]] > 0).any(axis=1))
    require_people(system, rows[~imported], live.values[~imported])
    passing = part.of(quiet.jacobian)
    scale = np.abs(np.diagonal(passing, axis1=1, axis2=2))
    with np.errstate(invalid="ignore"):
        generation = compiled.solve_scaled(*_balanced(-passing, part.of(live.jacobian) - passing, scale))
    stuck = np.isinf(generation).any(axis=(1, 2))
    smooth = np.isfinite(part.of(live.jacobian)).all(axis=(1, 2))
    r0 = np.where(smooth, np.where(stuck, np.inf, spectral_radius(generation)), np.nan)
    invasion = Invasion(r0, generation, live.values, imported, live.jacobian[:, plan.size, part.unknowns])
    if required:
        require_r0(background, invasion)
    return invasion


def _balanced(matrix: Array, right: Array, diagonal: Array) -> tuple[Array, Array, Array]:
    """The arguments of `solve_scaled`, with the unknowns in units in which no entry dwarfs the diagonal."""
    scale = np.ones_like(diagonal)
    with np.errstate(all="ignore"):
        coupling = np.abs(matrix) / np.where(diagonal > 0, diagonal, np.inf)[:, :, None]
        for _ in range(3 if (coupling > 1e3).any() else 0):
            scale = np.where(
                coupling.max(axis=(1, 2))[:, None] > 1e3, np.maximum((coupling * scale[:, None]).max(axis=2), 1), 1
            )
    return matrix, right, scale


def spectral_radius(matrices: Array) -> Array:
    """The Perron root. A matrix of rank one, which is the usual case, needs only its trace."""
    infectious = np.asarray(matrices.any(axis=1))  # the row of an unknown that infects nobody changes no eigenvalue
    matrices = np.where(infectious[:, :, None], matrices, 0)
    with np.errstate(all="ignore"):
        trace = np.trace(matrices, axis1=1, axis2=2)
        square = matrices @ matrices
        other = ~(np.abs(square - trace[:, None, None] * matrices) <= 1e-14 * np.abs(square)).all(axis=(1, 2))
    if other.any():
        trace[other] = eigenvalues(matrices[other]).real.max(axis=1, initial=0)
    return trace + 0.0


def leading_vector(matrices: Array, roots: Array) -> Array:
    """An eigenvector for each Perron root, by inverse iteration."""
    size = matrices.shape[1]
    shifted = (1 + 1e-9) * np.eye(size) - matrices / roots[:, None, None]
    vector = np.ones((len(matrices), size, 1))
    for _ in range(2):
        vector = matrices @ np.linalg.solve(shifted, vector)
        vector /= np.abs(vector).max(axis=1, keepdims=True, initial=0)
    return vector[:, :, 0]
