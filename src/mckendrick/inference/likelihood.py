"""The log-likelihood as a function of a vector of parameters."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..arrays import Array, is_number
from ..errors import CheckedKeywords, McKendrickError, ModelError
from ..lowering.batch import Batch, column_of
from ..lowering.states import State
from ..model.model import Model
from ..model.slips import warn
from ..results.starts import Initial, names_in_states, with_numbers
from ..trajectory.follow import checked_rtol
from .evidence import Evidence
from .gradient import PROMISED, Slopes, slopes
from .observed import Observed, as_data

VALUES_AT_ONCE = 1_000_000  # of points times data, in one batch


class Likelihood(CheckedKeywords):
    """The log-likelihood of data, with its constants, as a function of some parameters. It can be pickled.

    Call it with one vector of shape (len(names),) for a float, or with an array of shape (..., len(names)) for an array
    of shape (...). Those points are solved together. One that cannot be solved gives -inf, and is counted.

    Parameters
    ----------
    model : Model
    data : Observed or list of Observed
        Several are independent, so their log-likelihoods add up.
    names : list of str
        Numeric parameters of the model, or names that only `data` or `initial` use.
    initial : mapping, Equilibrium or EndemicStart, optional
        The state at `start`, as for `simulate`. Data at times need it.
    start : float, optional
        In the model's unit of time. By default the first time in the data.
    rtol : float
        As for `simulate`.
    at : mapping or Equilibrium, optional
        As for `endemic`.

    Attributes
    ----------
    model : Model
        With a parameter, of the value 1, for each of the `names` that it lacked.
    data, names : tuple
        As given.
    failures : int
        How many points could not be solved so far. Each copy in another process counts its own.
    last_failure : str or None
        Why the latest of them failed.

    Raises
    ------
    ModelError
        For a mistake common to all points, such as a name that nothing uses, or a vector of the wrong length.
    DataError
        If the data begin before `start`, or lie past the end of a clock.

    Examples
    --------
    >>> data = mk.Observed("I", [2, 4, 6], [2, 5, 13], "poisson")
    >>> likelihood = mk.Likelihood(mk.models.seis(), data, ["beta"], initial={"I": 1}, start=0)
    >>> round(likelihood([0.004]), 3)
    -5.608
    >>> likelihood([[0.004], [-1]]).round(3), likelihood.failures
    (array([-5.608,   -inf]), 1)
    """

    def __init__(
        self,
        model: Model,
        data: Observed | Iterable[Observed],
        names: Iterable[str],
        initial: Initial | None = None,
        start: float | None = None,
        *,
        rtol: float = 1e-6,
        at: State | None = None,
    ) -> None:
        self.data, self.names = as_data(data), _checked_names(names)
        if start is not None and not (is_number(start) and np.isfinite(start)):
            raise ModelError(f"start must be a time, not {start!r:.80}")
        mentioned = names_in_states(initial=initial, at=at).union(*(x._names for x in self.data))
        self.model = with_numbers(model, [name for name in self.names if name in mentioned])
        self._columns = [column_of(self.model, name) for name in self.names]
        self._settings = initial, start, checked_rtol(rtol), at
        self._evidence = Evidence(self.model, self.data, *self._settings)
        for name, column in zip(self.names, self._columns, strict=True):
            if column not in self._evidence.columns:
                raise ModelError(f"nothing uses the parameter {name!r}, so the likelihood does not depend on it")
        self.failures = 0
        self.last_failure: str | None = None

    def __getstate__(self) -> dict[str, Any]:
        return {name: x for name, x in vars(self).items() if name != "_evidence"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._evidence = Evidence(self.model, self.data, *self._settings)

    def _points(self, x: ArrayLike) -> Array:
        try:
            if np.iscomplexobj(x):
                raise TypeError
            points = np.array(x, float, ndmin=1)
        except (TypeError, ValueError):
            raise ModelError(f"a point is a vector of the values of {', '.join(self.names)}, not {x!r:.80}") from None
        if points.shape[-1] != len(self.names):
            raise ModelError(f"the last axis must hold {', '.join(self.names)}, but the shape is {points.shape}")
        return points

    def _batch(self, points: Array) -> Batch:
        return Batch.varying(self.model, self._columns, points)

    def _count(self, errors: Iterable[McKendrickError]) -> None:
        for error in errors:
            self.failures, self.last_failure = self.failures + 1, str(error)

    def __call__(self, x: ArrayLike) -> Any:
        points = self._points(x)
        rows, size = points.reshape(-1, len(self.names)), VALUES_AT_ONCE // sum(len(x.values) for x in self.data) + 1
        result = np.empty(len(rows))
        for first in range(0, len(rows), size):
            batch = self._batch(rows[first : first + size])
            result[first : first + size] = np.fmax(self._evidence.log_likelihood(batch), -np.inf)  # in place of NaN
            self._count(batch.failures.values())
        return float(result[0]) if points.ndim == 1 else result.reshape(points.shape[:-1])

    def _slopes(self, x: Array, around: Array | None = None) -> Slopes:
        found = slopes(self._evidence, self._batch, x, x[None] if around is None else around)
        self._count([found.failure] if found.failure else [])
        return found

    def gradient(self, x: ArrayLike) -> Array:
        """The derivatives of the log-likelihood by `names`. What the model expects is differentiated to 1e-4.

        They are NaN where the likelihood is -inf. At the edge of what the model allows, such as a rate of 0, a
        derivative is the one-sided one.

        Parameters
        ----------
        x : array_like of shape (..., len(names))
            The values of the parameters.

        Returns
        -------
        ndarray
            In the shape of `x`, per unit of each parameter.

        Raises
        ------
        ModelError
            If the last axis of `x` has the wrong length.

        Warns
        -----
        McKendrickWarning
            If a parameter moves a jump, so that its perturbations cannot share a mesh, and the noise may exceed 1e-4.

        Examples
        --------
        >>> data = mk.Observed("I", [2, 4, 6], [2, 5, 13], "poisson")
        >>> mk.Likelihood(mk.models.seis(), data, ["gamma"], initial={"I": 1}, start=0).gradient([0.2]).round(2)
        array([2.37])
        """
        points = self._points(x)
        result = np.empty(points.shape)
        for index in np.ndindex(points.shape[:-1]):
            found = self._slopes(points[index])
            result[index] = found.gradients[0]
            for i in np.flatnonzero(found.noise[0] > PROMISED):
                warn(
                    f"the derivative by {self.names[i]} may be off by {found.noise[0, i]:.0e} of itself. Tighten rtol."
                )
        return result

    def __repr__(self) -> str:
        count = sum(np.isfinite(x.values).sum() for x in self.data)
        return f"<Likelihood of {count} values, in {', '.join(self.names)}>"


def _checked_names(names: Iterable[str]) -> tuple[str, ...]:
    listed = tuple(names) if isinstance(names, Iterable) and not isinstance(names, str) else (names,)
    if not listed or not all(isinstance(x, str) for x in listed) or len(set(listed)) < len(listed):
        raise ModelError(f"names must list at least one parameter, and each once, not {names!r:.80}")
    return listed
