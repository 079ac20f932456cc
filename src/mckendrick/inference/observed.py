"""Data, and what in a model they measure."""

from __future__ import annotations

import sys
from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .. import limits
from ..arrays import Array, count_of, finite_array
from ..errors import CheckedKeywords, DataError, ModelError, unknown, within
from ..model.equations import names_in
from .distributions import DISTRIBUTIONS

FIELDS = ("expression", "t", "values", "distribution", "increments", "ages", "trials", "dispersion", "sd")


class Observed(CheckedKeywords):
    """Data that scatter independently around an expression. As an output of `sweep` it is their log-likelihood.

    Parameters
    ----------
    expression : str
        A compartment, or anything that `Solution.observe` takes, in which ``incidence`` and ``cumulative_incidence``
        may stand too. It may name a fitted or swept parameter that the model lacks, such as a reporting rate.
    t : array_like of shape (n,), optional
        The time of each value, in the model's unit and in any order. Without it, the data describe the endemic state.
    values : array_like of shape (n,)
        NaN, None and masked values are missing, and are skipped.
    distribution : {"poisson", "negative_binomial", "binomial", "normal"}
        The expression is the mean, or for ``"binomial"`` the probability of success.
    increments : bool
        Whether the data scatter around the rise of the expression since the time before, as weekly cases do around that
        of ``cumulative_incidence``. The times must then increase. The first rise is from the start.
    ages : array_like of shape (n,), optional
        Only without `t`: the age of each value, in the unit of the clock. The expression is then one in densities at
        that age, such as ``"R/(S + I + R)"``.
    trials : int or array_like of shape (n,)
        For ``"binomial"``: how many were tested.
    dispersion : float, array_like of shape (n,) or str
        For ``"negative_binomial"``: the k in the variance mean + mean**2/k. An expression may name a fitted parameter.
    sd : float, array_like of shape (n,) or str
        For ``"normal"``: the standard deviation, in the unit of the values. It may be an expression too.

    Attributes
    ----------
    expression, t, values, distribution, increments, ages, trials, dispersion, sd
        As given, with numbers as read-only arrays of shape (n,), and NaN for what is missing.

    Raises
    ------
    DataError
        For a value that the distribution cannot give, such as a negative count or more successes than trials; for
        lengths that differ; or if all values are missing.
    ModelError
        If the distribution is unknown, or its keyword is missing, or that of another is given.

    Examples
    --------
    >>> mk.Observed("rho*cumulative_incidence", [7, 14, 21], [12, None, 85], "poisson", increments=True)
    <Observed: 2 poisson values of the rise of rho*cumulative_incidence, t from 7 to 21>
    """

    def __init__(
        self,
        expression: str,
        t: ArrayLike | None = None,
        values: ArrayLike | None = None,
        distribution: str | None = None,
        increments: bool = False,
        *,
        ages: ArrayLike | None = None,
        trials: ArrayLike | None = None,
        dispersion: ArrayLike | str | None = None,
        sd: ArrayLike | str | None = None,
    ) -> None:
        if not isinstance(expression, str):
            raise ModelError(f'Observed takes an expression first, such as "I", not {expression!r:.80}')
        self.expression, self.increments = expression, bool(increments)
        with within(self._place):
            if not isinstance(distribution, str) or distribution not in DISTRIBUTIONS:
                raise unknown("distribution", distribution, DISTRIBUTIONS)
            if values is None:
                raise ModelError("there are no values. For data on the endemic state, leave out t and write values=.")
            if increments not in (True, False):
                raise ModelError(f"increments must be True or False, not {increments!r:.80}")
            self.distribution, self.values = distribution, _with_gaps(values, "values")
            self.t, self.ages = (None if x is None else self._places(x, name) for name, x in (("t", t), ("ages", ages)))
            given = {"trials": trials, "dispersion": dispersion, "sd": sd}
            self.trials, self.dispersion, self.sd = (self._keyword(name, x) for name, x in given.items())
            self._check_design()
            self._check_values()

    @property
    def _place(self) -> str:
        return f"Observed {self.expression:.60}"

    @property
    def _shape(self) -> Any:
        """The value of the keyword that the distribution needs."""
        needs = DISTRIBUTIONS[self.distribution].needs
        return needs and getattr(self, needs)

    @property
    def _names(self) -> set[str]:
        return {name for x in (self.expression, self._shape) for name in names_in(x, self._place)}

    def _places(self, given: ArrayLike, what: str) -> Array:
        try:
            places = finite_array(np.atleast_1d(given) if np.isscalar(given) else given, what)
        except ModelError as problem:
            raise DataError(str(problem)) from None
        return self._one_each(places, what)

    def _one_each(self, array: Array, what: str) -> Array:
        if len(array) != len(self.values):
            raise DataError(f"there are {len(self.values)} values, but {what} has {len(array)}")
        return array

    def _keyword(self, name: str, given: Any) -> Any:
        if (given is None) == (name == DISTRIBUTIONS[self.distribution].needs):
            raise ModelError(f"the distribution {self.distribution} {'needs' if given is None else 'takes no'} {name}=")
        if given is None or (isinstance(given, str) and name != "trials"):
            return given
        numbers = _with_gaps(given, name)
        return np.broadcast_to(numbers, self.values.shape) if np.ndim(given) == 0 else self._one_each(numbers, name)

    def _check_design(self) -> None:
        if self.t is not None and self.ages is not None:
            band = "integral((5 <= a < 10)*R)"
            raise ModelError(f"ages are for the endemic state. At times t, observe each band of age, as in {band}.")
        if self.increments and self.t is None:
            raise ModelError("increments need the times t")
        if self.increments and self.t is not None:
            self._refuse(np.diff(self.t, prepend=-np.inf) <= 0, self.t, "with increments the times must increase")
        if self.ages is not None:
            self._refuse(self.ages < 0, self.ages, "ages cannot be negative")

    def _check_values(self) -> None:
        values, present = self.values, ~np.isnan(self.values)
        if not present.any():
            raise DataError("all values are missing")
        self._refuse(np.isinf(values), values, "values must be finite")
        if DISTRIBUTIONS[self.distribution].counts:
            self._refuse(present & ~_is_count(values), values, f"{self.distribution} values are whole numbers from 0")
        if self.trials is not None:
            self._refuse(present & ~_is_count(self.trials), self.trials, "trials are whole numbers from 0")
            self._refuse(values > self.trials, values, "there cannot be more successes than trials")
        elif isinstance(spread := self._shape, np.ndarray):
            rule = f"{DISTRIBUTIONS[self.distribution].needs} must be positive and finite"
            self._refuse(present & ~((spread > 0) & np.isfinite(spread)), spread, rule)

    @staticmethod
    def _refuse(wrong: Array, numbers: Array, rule: str) -> None:
        for index in np.flatnonzero(wrong)[:1]:
            raise DataError(f"{rule}, but entry {index} is {numbers[index]:.12g}")

    def to_dict(self) -> dict[str, Any]:
        """The arguments as plain data, which ``Observed(**data)`` reads. Those that were left out are absent.

        Returns
        -------
        dict
            Text, numbers and lists, by the name of the argument.

        Examples
        --------
        >>> mk.Observed("I", [1], [3], "poisson").to_dict()
        {'expression': 'I', 't': [1.0], 'values': [3.0], 'distribution': 'poisson', 'increments': False}
        """
        fields = ((name, getattr(self, name)) for name in FIELDS)
        return {name: x.tolist() if isinstance(x, np.ndarray) else x for name, x in fields if x is not None}

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Observed) and repr(self.to_dict()) == repr(other.to_dict())  # NaN equals NaN here

    def __hash__(self) -> int:
        return hash((self.expression, self.distribution))

    def __repr__(self) -> str:
        where = "in the endemic state" if self.t is None else f"t from {self.t.min():g} to {self.t.max():g}"
        what = f"{self.distribution} values of {'the rise of ' * self.increments}{self.expression}"
        return f"<Observed: {np.isfinite(self.values).sum()} {what}, {where}>"


def _is_count(x: Array) -> Array:
    return np.asarray(np.isfinite(x) & (x >= 0) & (x == np.round(x)))


def _with_gaps(given: Any, what: str) -> Array:
    """A read-only list of numbers, with NaN for those that are missing."""
    limits.require(count_of(given), limits.ARRAY, what)
    try:
        entries = np.ma.atleast_1d(np.ma.asarray(given))
        if entries.dtype.kind not in "fiubO":
            raise TypeError("they are text, dates or complex numbers")
        if entries.dtype == object and (pandas := sys.modules.get("pandas")):
            entries = np.ma.masked_where(pandas.isna(entries.data), entries)
        array: Array = np.where(np.ma.getmaskarray(entries), np.nan, entries.data).astype(float)
    except (TypeError, ValueError, OverflowError) as problem:
        raise DataError(f"{what} must be real numbers: {problem}") from None
    if array.ndim != 1 or not array.size:
        raise DataError(
            f"{what} must be a list of numbers, not of shape {array.shape}. Give each series its own Observed."
        )
    array.flags.writeable = False
    return array


def as_data(data: Observed | Iterable[Observed]) -> tuple[Observed, ...]:
    """One `Observed` or several."""
    listed = tuple(data) if isinstance(data, Iterable) and not isinstance(data, str) else (data,)
    if not listed or not all(isinstance(x, Observed) for x in listed):
        raise ModelError(f"data must be an Observed or a list of them, not {data!r:.80}")
    return listed
