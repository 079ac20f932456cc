"""Contact matrices."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from .. import limits
from ..arrays import Array, finite_array
from ..errors import ModelError
from .tables import Table, band_edges


class ContactMatrix(Table):
    """Contacts per person and unit time between age bands, for use in ``contact(C, x)``.

    Parameters
    ----------
    values : array_like, shape (n, n)
        Rows are the person at risk, columns their contacts.
    edges : array_like, shape (n,)
        The lower ends of the bands, increasing from 0. The last band is open.

    Examples
    --------
    >>> mk.ContactMatrix([[8, 3], [1, 6]], edges=[0, 18])
    <ContactMatrix: 2 bands, the last from age 18, leading eigenvalue 9>
    """

    kind = "contact_matrix"
    fields = ("values", "edges")
    values: Array
    edges: Array

    def __init__(self, values: ArrayLike, edges: ArrayLike) -> None:
        matrix = finite_array(values, "the values of a ContactMatrix", ndim=2)
        if matrix.shape[0] != matrix.shape[1]:
            raise ModelError(f"a ContactMatrix must be square, not of shape {matrix.shape}")
        if matrix.min() < 0:
            row, column = np.unravel_index(matrix.argmin(), matrix.shape)
            raise ModelError(f"a ContactMatrix cannot be negative, but entry {row}, {column} is {matrix.min():g}")
        super().__init__(values=matrix, edges=band_edges(edges, len(matrix), "a ContactMatrix", limits.CONTACT_BANDS))

    @property
    def leading_eigenvalue(self) -> float:
        """The spectral radius, to which R0 is proportional when nothing else depends on age."""
        return float(np.abs(np.linalg.eigvals(self.values)).max())

    def __repr__(self) -> str:
        bands = f"{len(self.edges)} bands, the last from age {self.edges[-1]:g}"
        return f"<ContactMatrix: {bands}, leading eigenvalue {self.leading_eigenvalue:.4g}>"
