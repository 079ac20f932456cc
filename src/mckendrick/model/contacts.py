"""Contact matrices."""

from __future__ import annotations

import warnings

import numpy as np
from numpy.typing import ArrayLike

from .. import limits
from ..arrays import Array, finite_array, increasing, is_number
from ..caching import cached_property
from ..errors import McKendrickWarning, ModelError
from .tables import Bands, Table, band_edges, band_labels

_MUCH_BETTER = 0.5  # the transpose's reciprocity error, as a share of the matrix's own
_NEGLIGIBLE = 0.01  # a reciprocity error that rounding of the entries explains


def persons_in(population: Bands, edges: Array) -> Array:
    """The population summed into the bands that start at `edges`."""
    if population.values.min() < 0:
        raise ModelError(f"a population cannot be negative, but one band holds {population.values.min():g}")
    if (inside := np.setdiff1d(edges, population.edges)).size:
        raise ModelError(f"no band of the population starts at age {inside[0]:g}; give it in finer bands")
    with np.errstate(over="ignore"):
        return finite_array(np.add.reduceat(population.values, population.edges.searchsorted(edges)), "the population")


class ContactMatrix(Table):
    """Contacts per person and unit time between age bands or the labels of a stratum, for use in ``contact(C, x)``.

    Matrices on the same bands can be added, and multiplied or divided by a number.

    Parameters
    ----------
    values : array_like, shape (n, n)
        Rows are the person at risk, columns their contacts.
    edges : array_like, shape (n,)
        The lower ends of the bands, increasing from 0. The last band is open.
    over : str
        In place of `edges`: the stratum whose labels the rows and columns stand for. `values` may then be a
        `ContactMatrix` by age, as `read_contact_matrix` gives it.

    Raises
    ------
    ModelError
        If the values are not square, finite and at least 0, or the edges do not fit them.

    Examples
    --------
    >>> home = mk.ContactMatrix([[8, 3], [1, 6]], edges=[0, 18])
    >>> home + 0.5 * home
    <ContactMatrix: 2 bands, the last from age 18, leading eigenvalue 13.5>
    """

    kind = "contact_matrix"
    fields = ("values", "edges", "over")
    values: Array
    edges: Array | None
    over: str | None
    __array_ufunc__ = None  # a NumPy number then leaves the product to __rmul__

    def __init__(
        self, values: ArrayLike | ContactMatrix, edges: ArrayLike | None = None, over: str | None = None
    ) -> None:
        if (edges is None) == (over is None):
            raise ModelError("a ContactMatrix needs either edges, for age bands, or over, for a stratum, but not both")
        if not isinstance(over, str | None):
            raise ModelError(f"over must be the name of one stratum, not {over!r:.80}")
        values = values.values if isinstance(values, ContactMatrix) else values
        matrix = finite_array(values, "the values of a ContactMatrix", ndim=2)
        if matrix.shape[0] != matrix.shape[1]:
            raise ModelError(f"a ContactMatrix must be square, not of shape {matrix.shape}")
        if matrix.min() < 0:
            row, column = np.unravel_index(matrix.argmin(), matrix.shape)
            raise ModelError(f"a ContactMatrix cannot be negative, but entry {row}, {column} is {matrix.min():g}")
        if edges is not None:
            edges = band_edges(edges, len(matrix), "a ContactMatrix", limits.CONTACT_BANDS)
        super().__init__(values=matrix, edges=edges, over=over)

    @property
    def _bands(self) -> Array:
        if self.edges is None:
            raise ModelError(f"this matrix is over {self.over}, and has no ages. Do this before giving it over=.")
        return self.edges

    @cached_property
    def _nonzero_rows(self) -> list[list[tuple[int, float]]]:
        """For each row, the column and value of each entry that is not zero."""
        return [list(zip(np.flatnonzero(row).tolist(), row[row != 0].tolist(), strict=True)) for row in self.values]

    @property
    def labels(self) -> list[str]:
        """A name for each band, for a stratum of age groups.

        Examples
        --------
        >>> mk.ContactMatrix([[8, 3], [1, 6]], [0, 18]).labels
        ['0-17', '18+']
        """
        return band_labels(self._bands)

    def _with_values(self, values: Array) -> ContactMatrix:
        return ContactMatrix(values, self.edges, self.over)

    def __add__(self, other: object) -> ContactMatrix:
        if not isinstance(other, ContactMatrix):
            return self if is_number(other) and other == 0 else NotImplemented  # sum() starts from 0
        if self._content[2:] != other._content[2:] or self.values.shape != other.values.shape:
            raise ModelError(
                f"{self!r} and {other!r} have different bands, so they cannot be added. Regroup one, or make each a "
                "parameter and add them in the rate, as in contact(home + school, I)."
            )
        return self._with_values(self.values + other.values)

    __radd__ = __add__

    def __mul__(self, factor: object) -> ContactMatrix:
        return self._with_values(self.values * factor) if is_number(factor) else NotImplemented

    __rmul__ = __mul__

    def __truediv__(self, divisor: object) -> ContactMatrix:
        return self * (1 / float(divisor)) if is_number(divisor) else NotImplemented

    @property
    def leading_eigenvalue(self) -> float:
        """The spectral radius, to which R0 is proportional when nothing else depends on age.

        Examples
        --------
        >>> round(mk.ContactMatrix([[8, 3], [1, 6]], [0, 18]).leading_eigenvalue, 8)
        9.0
        """
        return float(np.abs(np.linalg.eigvals(self.values)).max())

    def transpose(self) -> ContactMatrix:
        """The matrix with rows and columns swapped, for a source whose columns are the participants.

        Returns
        -------
        ContactMatrix
            On the same bands, in the same unit.

        Examples
        --------
        >>> mk.ContactMatrix([[8, 1], [3, 6]], [0, 18]).transpose().values
        array([[8., 3.],
               [1., 6.]])
        """
        return self._with_values(self.values.T)

    def reciprocity_error(self, population: Bands | ArrayLike) -> float:
        """How far the contacts of band i with band j are from those of j with i, from 0 to 2.

        This is ``sum(abs(T - T.T)) / sum(T)``, where ``T[i, j] = N[i] * C[i, j]``.

        Parameters
        ----------
        population : Bands or array_like
            Persons in the matrix's bands, or `Bands` of persons in these or finer ones.

        Returns
        -------
        float
            Without a unit. It is 0 for a reciprocal matrix.

        Raises
        ------
        ModelError
            If the population does not fit the bands, or leaves one empty.

        Examples
        --------
        >>> mk.ContactMatrix([[8, 3], [1, 6]], [0, 18]).reciprocity_error([1000, 3000])
        0.0
        """
        total = self._shares(population)[:, None] * (self.values / (self.values.max() or 1))
        return float(np.abs(total - total.T).sum() / (total.sum() or 1))

    def check_orientation(self, population: Bands | ArrayLike) -> None:
        """Warn if rows and columns seem to be swapped.

        Parameters
        ----------
        population : Bands or array_like of shape (n,)
            As in `reciprocity_error`.

        Raises
        ------
        ModelError
            If the population does not fit the bands, or leaves one empty.

        Warns
        -----
        McKendrickWarning
            If the reciprocity error is above 0.01, and that of the transpose is less than half of it.

        Examples
        --------
        >>> mk.ContactMatrix([[8, 3], [1, 6]], [0, 18]).check_orientation([1000, 3000])
        """
        own, swapped = self.reciprocity_error(population), self.transpose().reciprocity_error(population)
        if own > _NEGLIGIBLE and swapped < _MUCH_BETTER * own:
            warnings.warn(
                f"the transpose of this contact matrix fits reciprocity much better (error {swapped:.2g} against "
                f"{own:.2g}). Rows must be the person at risk; if they are the contacts, transpose the matrix.",
                McKendrickWarning,
                stacklevel=3,
            )

    def make_reciprocal(self, population: Bands | ArrayLike) -> ContactMatrix:
        """The matrix in which ``N[i]*C[i, j]`` and ``N[j]*C[j, i]`` both become their mean.

        Parameters
        ----------
        population : Bands or array_like of shape (n,)
            As in `reciprocity_error`.

        Returns
        -------
        ContactMatrix
            On the same bands, in the same unit.

        Raises
        ------
        ModelError
            If the population does not fit the bands, or leaves one empty.

        Warns
        -----
        McKendrickWarning
            As for `check_orientation`.

        Examples
        --------
        >>> mk.ContactMatrix([[8, 4], [1, 6]], [0, 18]).make_reciprocal([1000, 2000]).values
        array([[8. , 3. ],
               [1.5, 6. ]])
        """
        self.check_orientation(population)
        shares = self._shares(population)[:, None]
        total = shares * self.values
        return self._with_values((total / 2 + total.T / 2) / shares)

    def regroup(self, edges: ArrayLike, population: Bands | ArrayLike) -> ContactMatrix:
        """The matrix on other bands, with the same total number of contacts.

        Merged rows are averaged over their people, and merged columns are added. A band that is split keeps its
        row, and shares its column in proportion to the population.

        Parameters
        ----------
        edges : array_like
            The lower ends of the new bands.
        population : Bands or array_like
            As in `reciprocity_error`. One of its bands must start at each old and each new edge.

        Returns
        -------
        ContactMatrix
            With a row and a column for each of `edges`, in the same unit.

        Raises
        ------
        ModelError
            If the edges do not increase from 0, or the population does not fit them.

        Warns
        -----
        McKendrickWarning
            As for `check_orientation`.

        Examples
        --------
        >>> mk.ContactMatrix([[8, 3], [1, 6]], [0, 18]).regroup([0], [1000, 3000]).values
        array([[8.]])
        """
        new = increasing(edges, "the new edges")
        band_edges(new, len(new), "a ContactMatrix", limits.CONTACT_BANDS)
        self.check_orientation(population)
        pieces = np.union1d(self._bands, new)
        common = np.zeros((len(new), len(self.values)))  # the people in both a new band and an old one
        bands = tuple(x.searchsorted(pieces, side="right") - 1 for x in (new, self._bands))
        common[bands] = self._shares(population, pieces)
        rows, columns = common / common.sum(axis=1, keepdims=True), common / common.sum(axis=0)
        return ContactMatrix(rows @ self.values @ columns.T, new)

    def _shares(self, population: Bands | ArrayLike, edges: Array | None = None) -> Array:
        """The persons in each band of `edges` or else in each row, relative to the largest."""
        own = self._bands if isinstance(population, Bands) or self.over is None else np.arange(len(self.values))
        edges = own if edges is None else edges
        if not isinstance(population, Bands):
            given = finite_array(population, "the population")
            if len(given) != len(own):
                raise ModelError(
                    f"the population has {len(given)} numbers for {len(own)} bands. "
                    "Give finer bands with their ages, as Bands or from read_population."
                )
            population = Bands(own, given)
        persons = persons_in(population, edges)
        shares = persons / (persons.max() or 1)
        if shares.min() == 0:
            raise ModelError(f"the population has nobody in the band from age {edges[shares.argmin()]:g}")
        return shares

    def __repr__(self) -> str:
        rows = f"rows over {self.over}" if self.edges is None else f"bands, the last from age {self.edges[-1]:g}"
        return f"<ContactMatrix: {len(self.values)} {rows}, leading eigenvalue {self.leading_eigenvalue:.4g}>"
