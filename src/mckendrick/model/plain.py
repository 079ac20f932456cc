"""The parts of a definition to and from plain data: dictionaries, lists, text and numbers."""

from __future__ import annotations

import dataclasses
import inspect
from collections.abc import Callable, Mapping
from typing import Any

from .. import limits
from ..errors import ModelError, check_keys, unknown, within
from .arguments import as_list, as_mapping
from .clocks import Clock
from .contacts import ContactMatrix
from .flows import KINDS, Flow, Parameter
from .head_counts import HeadCounts
from .smooth_kernels import Kernel
from .strata import By
from .tables import Bands, Schedule, Table

KEYS = ("ages", "strata", "compartments", "infected", "parameters", "flows")
TABLES: dict[str, Any] = {table.kind: table for table in (Bands, HeadCounts, Schedule, ContactMatrix, Kernel, By)}


def _construct(kinds: Mapping[str, Any], data: object, place: str) -> Any:
    """The flow or table that a mapping with a ``kind`` describes."""
    entries = as_mapping(data, place)
    kind = entries.pop("kind", None)
    with within(place):
        if not isinstance(kind, str) or kind not in kinds:
            raise unknown("kind", kind, kinds)
        fields = kinds[kind].fields if kinds is TABLES else [x.name for x in dataclasses.fields(kinds[kind])]
        check_keys(entries, fields)
        required = [x.name for x in inspect.signature(kinds[kind].__init__).parameters.values() if x.default is x.empty]
        if missing := [key for key in fields if key not in entries and key in required]:
            raise ModelError(f"{kind} needs {' and '.join(missing)}")
        if "rate" in entries:
            entries["rate"] = value_from_data(entries["rate"], "rate")
        return kinds[kind](**entries)


def value_from_data(value: Any, place: str) -> Any:
    """A parameter from its plain form: a mapping with a ``kind`` is a table, anything else is itself."""
    if isinstance(value, Mapping) and value.get("kind") == By.kind:
        return by_from_data(value, place, value_from_data)
    return _construct(TABLES, value, place) if isinstance(value, Mapping) else value


def by_from_data(data: Mapping[str, Any], place: str, read: Callable[[Any, str], Any]) -> By:
    """`read` turns each value into a parameter. The values may also be one table, with a band for each label."""
    values = data.get("values")
    if isinstance(values, list):
        values = [read(x, f"{place}: value {i + 1}") for i, x in enumerate(values)]
    elif isinstance(values, Mapping) and values.get("kind") in ("bands", "population", "life_table"):
        values = read(values, place)
    elif isinstance(values, Mapping):
        values = {label: read(x, f"{place}: value {label}") for label, x in values.items()}
    return _construct(TABLES, {**data, "values": values} if "values" in data else data, place)


def _clock_from_data(value: Any, name: str) -> Any:
    if not isinstance(value, Mapping):
        return value
    with within(f"clock {name}"):
        check_keys(value, ("end", "speed"))
        if "end" not in value:
            raise ModelError("a clock needs its end, as in { end = 100, speed = 0.5 }")
        return Clock(**value)


def clock_to_data(clock: float | str | Clock) -> Any:
    return dataclasses.asdict(clock) if isinstance(clock, Clock) else clock


def value_to_data(value: Parameter) -> Any:
    return value.to_dict() if isinstance(value, Table) else value


def arguments_from_data(data: object) -> dict[str, Any]:
    arguments = as_mapping(data, "a model definition")
    check_keys(arguments, KEYS, "key in the model definition:")
    arguments["ages"] = {
        name: _clock_from_data(x, name) for name, x in as_mapping(arguments.get("ages"), "ages").items()
    }
    parameters = as_mapping(arguments.get("parameters"), "parameters")
    arguments["parameters"] = {name: value_from_data(x, f"parameter {name}") for name, x in parameters.items()}
    flows = as_list(arguments.get("flows", ()), "flows", limits.FLOWS)
    arguments["flows"] = [_construct(KINDS, flow, f"flow {i + 1}") for i, flow in enumerate(flows)]
    return arguments


def flow_to_data(flow: Flow) -> dict[str, Any]:
    fields = {x.name: value_to_data(getattr(flow, x.name)) for x in dataclasses.fields(flow)}
    return {"kind": type(flow).__name__.lower(), **fields}
