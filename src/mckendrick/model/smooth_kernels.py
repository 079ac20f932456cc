"""Contact rates that are smooth functions of two ages, and their reduction to a few integrals.

The kernel is interpolated in its first age: K(a, b) = Σ L_i(a) K(a_i, b), where L_i is 1 at a_i and 0 at the other
chosen ages. So each integral ∫K(a_i, b) x(b) db is the force of infection at one age, and is not negative. Gaussian
elimination with complete pivoting on samples of K chooses the ages, and stops at the rank that the tolerance needs.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import numpy as np

from .. import limits
from ..arrays import Array
from ..errors import ModelError
from .piecewise import NODES, Piecewise
from .tables import Table

Surface = Callable[[Array, Array], Array]

TOLERANCE = 1e-10  # of the largest value in a row and column: a hundredth of what R0 and equilibria promise
FAINTEST = 1e-3  # rows and columns below this share of the largest value are held to the tolerance of that share
PIECES = (4, 8, 16, 32, 64)  # the numbers of polynomial pieces along the clock that are tried in turn
CHECKS = 701  # ages along each side at which the result is compared with the kernel
CHECK_MARGIN = 10  # between the samples, interpolation may magnify the error by this
ADVICE = (
    "Widen or smooth its narrow features, move any factor of one age that jumps out of it, as in "
    "(a > 15)*contact(K, (a > 15)*I), or give it in bands as a ContactMatrix."
)


class Kernel(Table):
    """Contacts as a smooth function of two ages: ``contact(K, x)`` is the integral of K(a, b)·x(b) over b.

    Parameters
    ----------
    function : str or callable
        An expression in the model's clock, which is the age of the person at risk, and in `other`. Or a function of
        those two ages. Parameters that the expression names cannot be swept.
    other : str
        The name for the age of the contact.

    Raises
    ------
    ModelError
        If `function` is neither. One that is too rough, or negative, is refused when the model is built.

    Examples
    --------
    >>> mk.Kernel("0.02 + 0.3*exp(-((a - b)/5)**2)", other="b")
    <Kernel: 0.02 + 0.3*exp(-((a - b)/5)**2), with the contact's age b>
    """

    kind = "kernel"
    fields = ("function", "other")
    function: str | Callable[..., Any]
    other: str

    def __init__(self, function: str | Callable[..., Any], other: str = "b") -> None:
        if not isinstance(function, str) and (not callable(function) or isinstance(function, Table)):
            raise ModelError(f"a Kernel takes an expression or a function of two ages, not {function!r:.80}")
        if not isinstance(other, str) or not other.isidentifier():
            raise ModelError(f"other must be a name for the age of the contact, not {other!r:.80}")
        super().__init__(function=function, other=other)

    @property
    def _content(self) -> tuple[object, ...]:
        return self.kind, self.function, self.other

    def __repr__(self) -> str:
        if isinstance(self.function, str):
            return f"<Kernel: {self.function}, with the contact's age {self.other}>"
        return f"<Kernel: function {getattr(self.function, '__name__', 'of two ages')}>"


class Term(NamedTuple):
    at_risk: Piecewise  # L_i
    of_contact: Piecewise  # K(a_i, b)


class Smooth:
    """A `Kernel` in a sum of matrices. `on` gives it as a function of two ages of the clock that is named."""

    over: ClassVar[None] = None

    def __init__(self, on: Callable[[str], Surface], place: str) -> None:
        self.on, self.place = on, place
        self._terms: dict[str, list[Term]] = {}

    def terms(self, clock: str, end: float) -> list[Term]:
        if np.isinf(end):
            raise ModelError(f"{self.place}: a Kernel needs a clock with an end, but {clock} has none")
        if clock not in self._terms:
            self._terms[clock] = _separated(self.on(clock), end, self.place)
        return self._terms[clock]


def surface_of(function: Callable[..., Any], place: str) -> Surface:
    """A user's function of two ages or of two arrays of them, as a function of arrays."""

    def surface(first: Array, second: Array) -> Array:
        first, second = (x.copy() for x in np.broadcast_arrays(first, second))
        with np.errstate(all="ignore"):
            try:
                return np.asarray(function(first, second)).astype(float, casting="same_kind") + np.zeros(first.shape)
            except Exception:  # written for one pair of numbers at a time
                try:
                    return np.frompyfunc(lambda a, b: float(function(a, b)), 2, 1)(first, second).astype(float)
                except Exception as problem:
                    raise ModelError(f"{place}: the function of two ages failed: {problem!r}") from problem

    return surface


def _sampled(kernel: Surface, ages: Array, place: str) -> Array:
    values = kernel(ages[:, None], ages[None, :]) + np.zeros((len(ages), len(ages)))
    wrong = ~np.isfinite(values)
    if wrong.any() or (wrong := values < -TOLERANCE * FAINTEST * values.max()).any():
        i, j = np.argwhere(wrong)[0]
        raise ModelError(f"{place}: the Kernel is {values[i, j]:.4g} at the ages {ages[i]:.6g} and {ages[j]:.6g}")
    return np.maximum(values, 0)


def _scale(values: Array) -> Array:
    """The size against which the error of each entry counts."""
    least = FAINTEST * values.max() or 1.0
    return np.maximum(np.minimum(values.max(axis=1, keepdims=True), values.max(axis=0, keepdims=True)), least)


def _skeleton(values: Array) -> tuple[list[int], Array] | None:
    """Some rows, and the weights [row, chosen row] that make all rows of them. None if too many are needed."""
    rest, allowed = values.copy(), TOLERANCE * _scale(values)
    rows, weights = list[int](), np.empty((len(values), 0))
    while ((size := np.abs(rest)) > allowed).any():
        if len(rows) == limits.KERNEL_RANK:
            return None
        i, j = np.unravel_index(size.argmax(), size.shape)
        column = rest[:, j] / rest[i, j]
        rest -= np.outer(column, rest[i])
        rows, weights = [*rows, int(i)], np.column_stack([weights - np.outer(column, weights[i]), column])
    return rows, weights


def _separated(kernel: Surface, end: float, place: str) -> list[Term]:
    checks = end * (np.arange(CHECKS) + 0.382) / CHECKS
    exact = _sampled(kernel, checks, place)
    for count in PIECES:
        edges = np.linspace(0, end, count + 1)
        values = _sampled(kernel, (edges[:-1, None] + end / count * (1 + NODES) / 2).ravel(), place)
        if (skeleton := _skeleton(values)) is None:
            raise ModelError(f"{place}: the Kernel is too rough: it needs over {limits.KERNEL_RANK} terms. {ADVICE}")
        terms = [
            Term(*(Piecewise.through(edges, NODES, x.reshape(count, -1), x[-1]) for x in (weight, values[row])))
            for row, weight in zip(skeleton[0], skeleton[1].T, strict=True)
        ]
        error = exact.copy()
        for term in terms:
            error -= np.outer(term.at_risk(checks), term.of_contact(checks))
        excess = np.abs(error) / (CHECK_MARGIN * TOLERANCE * _scale(exact))
        if excess.max() <= 1:
            return terms
    i, j = np.unravel_index(excess.argmax(), excess.shape)
    raise ModelError(f"{place}: the Kernel is too rough near the ages {checks[i]:.3g} and {checks[j]:.3g}. {ADVICE}")
