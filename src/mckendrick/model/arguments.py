"""Checks on the shape of any argument in a definition."""

from __future__ import annotations

import itertools
import math
from collections import Counter
from collections.abc import Iterable, Mapping
from typing import Any

from ..arrays import is_number
from ..errors import ModelError
from .tables import Table


def labelled(value: object, what: str) -> object:
    """A pandas Series as a dict from its labels to its values; anything else as it is."""
    if getattr(value, "ndim", None) != 1 or not hasattr(value, "index") or not hasattr(value, "items"):
        return value
    pairs = list(value.items())
    for name, count in Counter(name for name, _ in pairs).items():
        if count > 1:
            raise ModelError(f"{what} has {count} values for {name!r}")
    return dict(pairs)


def as_mapping(value: object, what: str) -> dict[str, Any]:
    if value is None:
        return {}
    value = labelled(value, what)
    if not isinstance(value, Mapping):
        raise ModelError(f"{what} must map names to values, as a dict or a TOML table does, not be {value!r:.80}")
    return dict(value)


def as_list(value: object, what: str, most: int) -> list[Any]:
    if isinstance(value, str | bytes | Mapping) or not isinstance(value, Iterable):
        raise ModelError(f"{what} must be a list, not {value!r}")
    items = list(itertools.islice(value, most + 1))
    if len(items) > most:
        raise ModelError(f"there are too many {what}; the limit is {most:,}")
    return items


def checked_value(value: Any, place: str, may_be_infinite: bool = False) -> Any:
    if is_number(value):
        try:
            number = float(value)
        except OverflowError:
            number = math.inf if value > 0 else -math.inf
        if math.isnan(number) or (math.isinf(number) and not may_be_infinite):
            raise ModelError(f"{place} is {'NaN' if math.isnan(number) else 'infinite'}")
        return number
    if isinstance(value, str | Table) or callable(value):
        return value
    several = isinstance(value, list | tuple | Mapping) or hasattr(value, "ndim")
    hint = " Give values by age as Bands(edges, values), and by stratum as By(stratum, values)." * several
    raise ModelError(
        f"{place} must be a number, an expression, a function of age, Bands, a Schedule, a ContactMatrix or By, "
        f"not {type(value).__name__}.{hint}"
    )
