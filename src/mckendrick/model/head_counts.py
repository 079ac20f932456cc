"""Populations: tables of the persons in each age band, which a state spreads into a density."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..arrays import is_number
from ..caching import cached_property
from ..errors import ModelError
from .expression import Node, leaves
from .piecewise import Piecewise
from .tables import Bands


class HeadCounts(Bands):
    """The number of people in each age band, as `read_population` returns it.

    In `initial`, `at` or `guess`, alone or in an expression, each count is spread evenly over its band, and a
    compartment without a clock gets their sum. Anywhere else it is the `Bands` of the counts. It can be multiplied
    and divided by a number.

    Parameters
    ----------
    edges, values : array_like of shape (n,)
        The lower ends of the bands, increasing from 0, and the people in each.
    max_age : float, optional
        Where the last band ends, unless the clock ends sooner. An unbounded clock needs it.

    Raises
    ------
    ModelError
        As for `Bands`, and if a count is negative or `max_age` is not past the last edge.

    Examples
    --------
    >>> people = mk.HeadCounts([0, 20, 60], [200, 500, 200])
    >>> mk.simulate(mk.models.sei(max_age=100), [0, 1], {"S": 0.5 * people})["S"][:1].round(3)
    array([450.])
    """

    kind = "population"
    fields = ("edges", "values", "max_age")
    max_age: float | None
    __array_ufunc__ = None  # a NumPy number then leaves the product to __rmul__

    def __init__(self, edges: ArrayLike, values: ArrayLike, max_age: float | None = None) -> None:
        super().__init__(edges, values)
        if self.values.min() < 0:
            raise ModelError(f"a population cannot be negative, but one band holds {self.values.min():g}")
        self.__dict__["max_age"] = None if max_age is None else self._checked_end(max_age)

    def _checked_end(self, max_age: object) -> float:
        if not is_number(max_age) or not self.edges[-1] < max_age < 1e300:
            raise ModelError(
                f"max_age must be a finite age above {self.edges[-1]:g}, where the last band starts, not {max_age!r}"
            )
        return float(max_age)

    def density(self, max_age: float | None = None) -> Bands:
        """The counts spread evenly over their bands, for use in a rate or an integral.

        Parameters
        ----------
        max_age : float, optional
            Where the last band ends. By default the table's own `max_age`.

        Returns
        -------
        Bands
            People per unit of age, and zero from `max_age`.

        Raises
        ------
        ModelError
            If there is no `max_age`, or it is not past the last edge.

        Examples
        --------
        >>> mk.HeadCounts([0, 20, 60], [200, 500, 200]).density(100)([10, 70, 100])
        array([10.,  5.,  0.])
        """
        edges = np.append(self.edges, self._checked_end(self.max_age if max_age is None else max_age))
        return Bands(edges, np.append(self.values / np.diff(edges), 0))

    def _spread(self, end: float) -> tuple[Piecewise, float]:
        """The density on a clock that stops at `end`, and the number of people who are older than that."""
        last, upper = self.edges[-1], min(end, self.max_age or math.inf)
        if math.isinf(upper) and self.values[-1]:
            raise ModelError(
                f"the {self.values[-1]:.6g} people aged {last:g} and over cannot be spread over an unbounded clock. "
                "Give the population an upper age, as in read_population(..., max_age=100), or end the clock."
            )
        edges = np.append(self.edges, upper if last < upper < math.inf else 2 * last + 1)
        older = self.values @ np.clip((edges[1:] - end) / np.diff(edges), 0, 1)
        density = np.append(self.values / np.diff(edges), 0)
        inside = edges < end
        edges, density = edges[inside], density[inside]
        return Piecewise(edges, density[:, None], edges[1:][np.diff(density) != 0]), float(older)

    @cached_property
    def _piecewise(self) -> Piecewise:
        return Counts(Bands(self.edges, self.values)._piecewise, self)

    @cached_property
    def _content(self) -> tuple[object, ...]:
        return Bands(self.edges, self.values)._content  # programs compare a population with Bands of its counts

    def __eq__(self, other: object) -> bool:
        return super().__eq__(other) and getattr(other, "max_age", self.max_age) == self.max_age

    __hash__ = Bands.__hash__

    def __mul__(self, factor: Any) -> HeadCounts:
        return HeadCounts(self.edges, self.values * factor, self.max_age) if is_number(factor) else NotImplemented

    __rmul__ = __mul__

    def __truediv__(self, divisor: Any) -> HeadCounts:
        return self * (1 / float(divisor)) if is_number(divisor) else NotImplemented

    def __repr__(self) -> str:
        last = f"the last from age {self.edges[-1]:g}" + (f" to {self.max_age:g}" if self.max_age else "")
        return f"<HeadCounts: {self.values.sum():.6g} people in {len(self.edges)} bands, {last}>"


class Counts(Piecewise):
    """The counts as a function of age, by which a graph still knows them for head counts."""

    def __init__(self, steps: Piecewise, people: HeadCounts) -> None:
        super().__init__(steps.edges[:-1], steps.coefficients, steps.jumps)
        self.people = people


def head_counts_in(*roots: Node) -> dict[Node, HeadCounts]:
    """The tables under `roots` that hold head counts."""
    return {x: x.data.people for x in leaves(roots, "table") if isinstance(x.data, Counts)}
