"""The largest eigenvalues of an operator that is known by its products, and only to about 1e-7.

Ageing makes the period map nearly nilpotent, so that noise spreads into a ring of false eigenvalues. ARPACK must be
told how many to find, and stalls if that number reaches into the ring. This Arnoldi keeps whatever has converged.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ..arrays import Array

FEWEST_VECTORS, MOST_VECTORS = 16, 70  # the former are spent even if the verdict is clear, for some lesser eigenvalues
SEPARATED = 100  # the most by which a power of the map may magnify: past it, noise drowns the lesser eigenvalues
CONVERGED = 1e-7  # the residual of a Ritz pair, over its value
NEGLIGIBLE = 0.1  # a multiplier that need not be known, even if it is the largest
INSIDE = 0.999  # a modulus that is surely below 1 on a finer level too

Product = Callable[[Array], Array]


def arnoldi(
    product: Product, first: Array, tolerance: float, enough: Callable[[Array, float, int], bool]
) -> tuple[Array, Array] | None:
    """The largest eigenvalues with their vectors, once they are `enough`; or None.

    That is asked of those that have converged, a bound on the modulus of the next, and the number of products.
    """
    most = min(MOST_VECTORS, len(first))
    basis, hessenberg = np.empty((most + 1, len(first))), np.zeros((most + 1, most))
    if not (length := np.linalg.norm(first)) > 0:
        return (np.empty(0), np.empty((len(first), 0))) if length == 0 else None
    basis[0] = first / length
    for count in range(1, most + 1):
        new = product(basis[count - 1])
        if not np.isfinite(new).all():
            return None
        for _ in range(2):  # Gram-Schmidt, which is exact to rounding the second time
            hessenberg[:count, count - 1] += (shares := basis[:count] @ new)
            new = new - shares @ basis[:count]
        hessenberg[count, count - 1] = length = np.linalg.norm(new)
        values, vectors = np.linalg.eig(hessenberg[:count, :count])
        order = np.argsort(-np.abs(values), kind="stable")
        values, vectors, residuals = values[order], vectors[:, order], length * np.abs(vectors[-1, order])
        known = int(np.append(residuals <= tolerance * np.abs(values), False).argmin())
        bound = float((np.abs(values) + residuals)[known:][:1].max(initial=0))
        if not length or enough(values[:known], bound, count):
            return values[:known], basis[:count].T @ vectors[:, :known]
        basis[count] = new / length
    return None


def leading_subspace(image: Product, size: int, power: int) -> tuple[Array, Array] | None:
    """An orthonormal basis for the leading multipliers, with all outside the unit circle; and the map on it.

    A `power` of the map has the same vectors, further apart.
    """

    def repeated(y: Array) -> Array:
        for _ in range(power):
            y = image(y)
        return y

    def enough(values: Array, bound: float, count: int) -> bool:
        if power > 1 and np.abs(values).max(initial=0) > SEPARATED:
            return True
        if not values.size:
            return count >= FEWEST_VECTORS and bound < NEGLIGIBLE**power
        return bound < (INSIDE if count >= FEWEST_VECTORS else NEGLIGIBLE) ** power

    found = arnoldi(repeated, repeated(image(np.random.default_rng(0).random(size))), CONVERGED, enough)
    if found is None or not found[0].size:
        return found and (found[1], np.empty((0, 0)))
    if power > 1 and np.abs(found[0]).max() > SEPARATED:
        return leading_subspace(image, size, 1)
    values, vectors = found
    basis = np.linalg.qr(np.hstack([vectors[:, values.imag >= 0].real, vectors[:, values.imag > 0].imag]))[0]
    return basis, basis.T @ np.column_stack([image(y) for y in basis.T])
