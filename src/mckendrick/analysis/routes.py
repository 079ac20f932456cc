"""R0 split among the infectious compartments, by first-order perturbation of the next-generation operator.

With a weight w_j on the infectiousness of each, the operator K is linear in every weight. If u and v are its left and
right eigenvectors for R0, with u·v = 1, the part of compartment j is u·(dK/dw_j)·v.
"""

from __future__ import annotations

import copy
import warnings

import numpy as np

from ..arrays import Array
from ..errors import McKendrickWarning, SolverError
from ..lowering.batch import Batch
from ..lowering.populations import compartments_in
from ..lowering.states import State
from ..model.equations import Equations, Link
from ..model.expression import ZERO, Node, node, substitute
from ..model.model import Model
from ..results.thresholds import Steady
from ..steady.disease_free import backgrounds
from ..steady.invasion import invade
from ..steady.system import PROMISED

TIE = PROMISED  # eigenvalues that are closer than the accuracy of R0 cannot be told apart
SAME_PARTS = 1e-6  # relative to R0; a repeated eigenvalue is known only to the square root of the rounding error


def r0_by_route(model: Model, at: State | None = None) -> dict[str, float]:
    """R0 split among the infected compartments that cause new infections. The parts add up to R0.

    A part is the derivative of R0 by a weight on that compartment's infectiousness. Where all new infections start
    alike, that is the number of them that one case causes while in the compartment. Of strains that spread
    independently, the one with the largest number has all of R0.

    Parameters
    ----------
    model : Model
    at : mapping or Equilibrium, optional
        As for `r0`.

    Returns
    -------
    dict of float
        The part of each infectious compartment, by its name. Like R0, it has no unit.

    Raises
    ------
    ModelError
        As for `r0`.
    SolverError
        As for `r0`, and if the force of infection is not a sum over the infected compartments.

    Warns
    -----
    McKendrickWarning
        If several strains or groups tie for R0, and split it differently. The mean of their splits is returned.

    Examples
    --------
    >>> {name: round(part, 6) for name, part in mk.r0_by_route(mk.models.sei(max_age=100)).items()}
    {'E': 0.28828, 'I': 3.384729}
    """
    batch = Batch(model)
    steady = Steady(batch, at)
    r0 = float(batch.checked(steady.r0)[0])
    equations, names = _weighted(batch.equations)
    if r0 == 0 or not names:
        return dict.fromkeys(names, 0.0)
    weights = 1 + np.eye(len(names) + 1, len(names), -1)  # the model itself, and then each weight doubled
    moved = Batch(model, np.hstack([np.repeat(batch.values, len(weights), axis=0), weights]))
    moved.equations = equations
    given = None if at is None else Steady(moved, at).at
    operators = moved.checked([invade(background).generation for background in backgrounds(moved, given)])[0]
    infectious = np.flatnonzero(operators.any(axis=(0, 1)))  # the other unknowns add only eigenvalues of zero
    operators = operators[:, infectious[:, None], infectious]
    left, right = _leading_subspaces(operators[0])
    splits = np.linalg.eigvals(left @ (operators[1:] - operators[0]) @ right)  # [compartment, tied eigenvalue]
    parts = splits.real.mean(axis=1)
    if not abs(parts.sum() - r0) <= SAME_PARTS * r0:
        raise SolverError(
            f"R0 = {r0:.6g} cannot be split, since the parts add up to {parts.sum():.6g}: near the disease-free state "
            "the force of infection is not a sum over the infected compartments"
        )
    spreads = np.abs(splits - parts[:, None]).max(axis=1)
    if tied := [name for name, spread in zip(names, spreads, strict=True) if spread > SAME_PARTS * r0]:
        warnings.warn(
            f"{splits.shape[1]} strains or groups tie for R0 = {r0:.8g}, so its split among {', '.join(tied)} is not "
            "unique: the least change gives all of it to one of them. The mean of their splits is returned.",
            McKendrickWarning,
            stacklevel=2,
        )
    return dict(zip(names, (parts + 0.0).tolist(), strict=True))


def _weighted(equations: Equations) -> tuple[Equations, list[str]]:
    """`equations` with a further parameter for each compartment that causes infections, and those compartments."""
    scope, infections = equations.scope, [link for link in equations.links if link.infects]
    owner = {name: equations.strata.owner[name].name for name in equations.infected}  # its strata share a weight
    weights = {name: node("parameter", data=f"weight of {owner[name]}") for name in equations.infected}
    weighted = {scope[name]: weight * scope[name] for name, weight in weights.items()}
    causes = compartments_in([link.rate for link in infections])
    for link in infections:
        if link.source in weights and substitute([link.rate], dict.fromkeys(weighted, ZERO))[0] is not ZERO:
            causes.add(link.source)

    def rate(link: Link) -> Node:
        if link.source in weights:  # to first order, this flow is proportional to its source
            return weights[link.source] * link.rate if link.source in causes else link.rate
        return substitute([link.rate], weighted)[0]

    names = {owner[name]: weight for name, weight in weights.items() if name in causes}
    result = copy.copy(equations)
    result.numbers = equations.numbers | {weight.data: weight for weight in names.values()}
    result.links = tuple(link._replace(rate=rate(link)) if link.infects else link for link in equations.links)
    return result, list(names)


def _leading_subspaces(matrix: Array) -> tuple[Array, Array]:
    """Rows and columns that span the left and right invariant subspaces of the Perron root and those tied with it.

    Their product is the identity. They come from the Schur form, since tied roots may share one eigenvector.
    """
    from scipy import linalg

    balanced, (scale, _) = linalg.matrix_balance(matrix, permute=False, separate=True)
    roots = np.diagonal(linalg.schur(balanced, "complex")[0])
    root = roots[roots.real.argmax()]
    form, basis, count = linalg.schur(balanced, "complex", sort=lambda x: abs(x - root) <= TIE * abs(root))
    left = basis[:, :count].conj().T
    if count < len(matrix):
        coupling = linalg.solve_sylvester(form[:count, :count], -form[count:, count:], form[:count, count:])
        left = left + coupling @ basis[:, count:].conj().T
    return left / scale, scale[:, None] * basis[:, :count]
