"""Checks on the raw arguments of `Model`."""

from __future__ import annotations

import dataclasses
import itertools
import keyword
import math
import re
import unicodedata
from collections import Counter
from collections.abc import Collection, Iterable, Mapping
from typing import Any

from .. import limits
from ..arrays import is_number
from ..errors import ModelError, unknown
from .contacts import ContactMatrix
from .flows import Flow, Infection, Parameter, label
from .parser import RESERVED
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


def check_names(**groups: Iterable[object]) -> None:
    """Every name can stand in an expression, and means one thing."""
    seen: dict[str, str] = {}
    for what, names in groups.items():
        for name in names:
            if not isinstance(name, str) or not name.isidentifier():
                raise ModelError(f"{name!r} cannot name a {what}: use letters, digits and underscores")
            if (plain := unicodedata.normalize("NFKC", name)) != name:
                raise ModelError(f"{name!r} cannot name a {what}: expressions read it as {plain!r}, so write that")
            if name in RESERVED or keyword.iskeyword(name):
                raise ModelError(f"{name!r} cannot name a {what}: the word is reserved in expressions")
            if name in seen:
                raise ModelError(f"{name!r} is defined twice, as a {seen[name]} and as a {what}")
            seen[name] = what


def checked_value(value: Any, place: str, may_be_infinite: bool = False) -> Parameter:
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
    hint = " Give values by age as Bands(edges, values)." * (isinstance(value, list | tuple) or hasattr(value, "ndim"))
    raise ModelError(
        f"{place} must be a number, an expression, a function of age, Bands, a Schedule or a ContactMatrix, "
        f"not {type(value).__name__}.{hint}"
    )


def clock_ends(ages: Mapping[str, Any], parameters: Mapping[str, Parameter]) -> dict[str, float]:
    ends = {}
    for clock, given in ages.items():
        if isinstance(given, str) and given not in parameters:
            raise unknown(f"parameter at the upper end of clock {clock}:", given, parameters)
        end = parameters[given] if isinstance(given, str) else given
        if not is_number(end) or not end > 0:
            raise ModelError(f"the upper end of clock {clock} must be a positive number or math.inf, not {end!r}")
        ends[clock] = math.inf if isinstance(end, int) and end > 1e300 else float(end)
    return ends


def split_compartments(compartments: object, clocks: Collection[str]) -> list[tuple[str, str | None]]:
    """Each of ``"S(a)"`` or ``"I"`` as a name and its clock."""
    result = []
    for text in as_list(compartments, "compartments", limits.COMPARTMENTS):
        match = re.fullmatch(r"(\w+)\s*(?:\(\s*(\w+)\s*\))?", text.strip()) if isinstance(text, str) else None
        if not match:
            raise ModelError(f"cannot read the compartment {text!r}: write a name, or a name and one clock as 'S(a)'")
        if match[2] and match[2] not in clocks:
            raise ModelError(f"compartment {text}: {unknown('clock', match[2], clocks)} List clocks in ages=.")
        result.append((match[1], match[2]))
    if not result:
        raise ModelError("a model needs at least one compartment")
    return result


def checked_infected(infected: object, compartments: Collection[str]) -> tuple[str, ...]:
    names = as_list(infected, "infected", limits.COMPARTMENTS)
    for name in names:
        if not isinstance(name, str) or name not in compartments:
            raise unknown("infected compartment", name, compartments)
        if names.count(name) > 1:
            raise ModelError(f"infected lists {name} twice")
    return tuple(names)


def checked_flows(flows: object, compartments: Collection[str], infected: Collection[str]) -> tuple[Flow, ...]:
    result = []
    for flow in as_list(flows, "flows", limits.FLOWS):
        if not isinstance(flow, Flow):
            raise ModelError(f"a flow must be an Inflow, Infection, Transition or Outflow, not {flow!r}")
        for field in dataclasses.fields(flow)[:-1]:
            name = getattr(flow, field.name)
            if not isinstance(name, str) or name not in compartments:
                raise ModelError(f"{label(flow)}: {unknown('compartment', name, compartments)}")
        if flow.source == flow.target:
            raise ModelError(f"{label(flow)}: source and target are the same")
        if isinstance(flow, Infection) and infected and flow.target not in infected:
            raise ModelError(f"{label(flow)}: an Infection must end in an infected compartment; list {flow.target}")
        rate = checked_value(flow.rate, f"{label(flow)}: the rate")
        if isinstance(rate, ContactMatrix):
            raise ModelError(f"{label(flow)}: a ContactMatrix must be a parameter, used as contact(C, ...)")
        result.append(dataclasses.replace(flow, rate=rate))
    return tuple(result)
