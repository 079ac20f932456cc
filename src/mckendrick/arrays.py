"""Array types, and the checks and groupings that every layer applies to arrays."""

from __future__ import annotations

import numbers
import re
import sys
from collections.abc import Iterator
from operator import length_hint
from typing import Any, TypeGuard

import numpy as np
from numpy.typing import ArrayLike, NDArray

from . import limits
from .errors import ModelError

Array = NDArray[Any]
_CLOCK_TICKS = re.compile(r"(datetime|timedelta)64\[[mun]?s.*")  # as in pandas; they would count in seconds or less


def is_number(value: object) -> TypeGuard[float]:
    """Whether `value` is a real scalar. True and False are not."""
    if isinstance(value, np.ndarray):
        return value.ndim == 0 and value.dtype.kind in "fiu"
    return isinstance(value, numbers.Real) and not isinstance(value, bool)


def count_of(values: Any) -> int:
    """How many numbers an array, a list or a list of rows holds, without a copy of them."""
    if isinstance(size := getattr(values, "size", None), int):
        return size
    try:
        rows = isinstance(values, list | tuple) and len(values) > 0 and not isinstance(values[0], str)
        return length_hint(values) * max(length_hint(values[0]) if rows else 1, 1)
    except OverflowError:  # a range too long for len()
        return sys.maxsize


def finite_array(values: ArrayLike, what: str, ndim: int = 1) -> Array:
    """A read-only float copy of `values`, or a `ModelError` that names `what`."""
    try:
        limits.require(count_of(values), limits.ARRAY, "of them")
        if np.iscomplexobj(values):
            raise TypeError("some are complex")
        if _CLOCK_TICKS.fullmatch(str(getattr(values, "dtype", ""))):
            raise TypeError("they are dates or durations. Count them in the model's unit of time.")
        if np.ma.is_masked(values):
            raise TypeError("some are masked")
        array = np.array(values, dtype=float, order="C")
    except ModelError as problem:
        raise ModelError(f"{what}: {problem}") from None
    except (TypeError, ValueError, OverflowError) as problem:
        raise ModelError(f"{what} must be real numbers: {problem}") from None
    if array.ndim != ndim or array.size == 0:
        form = "a list of numbers" if ndim == 1 else "a table of numbers"
        raise ModelError(f"{what} must be {form}, not of shape {array.shape}")
    if not np.isfinite(array).all():
        where = np.argwhere(~np.isfinite(array))[0]
        raise ModelError(f"{what} must be finite, but entry {', '.join(map(str, where))} is {array[tuple(where)]}")
    array.flags.writeable = False
    return array


def increasing(values: ArrayLike, what: str) -> Array:
    """As `finite_array`, and each value is larger than the one before."""
    array = finite_array(values, what)
    falls = np.flatnonzero(np.diff(array) <= 0)
    if falls.size:
        raise ModelError(f"{what} must increase, but {array[falls[0] + 1]:g} follows {array[falls[0]]:g}")
    return array


def equal_rows(keys: Array) -> Iterator[Array]:
    """The indices of each set of equal rows in `keys`."""
    if (keys == keys[:1]).all():
        if len(keys):
            yield np.arange(len(keys))
        return
    labels = np.unique(keys, axis=0, return_inverse=True)[1].ravel()
    order = np.argsort(labels, kind="stable")
    yield from np.split(order, np.flatnonzero(np.diff(labels[order])) + 1)
