"""The parts of a definition to and from plain data: dictionaries, lists, text and numbers."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from typing import Any

from .. import limits
from ..errors import ModelError, check_keys, unknown, within
from .contacts import ContactMatrix
from .definition import as_list, as_mapping
from .flows import KINDS, Flow, Parameter
from .head_counts import HeadCounts
from .tables import Bands, Schedule, Table

KEYS = ("ages", "compartments", "infected", "parameters", "flows")
TABLES: dict[str, Any] = {table.kind: table for table in (Bands, HeadCounts, Schedule, ContactMatrix)}
OPTIONAL = ("interpolation", "max_age", "period")


def _construct(kinds: Mapping[str, Any], data: object, place: str) -> Any:
    """The flow or table that a mapping with a ``kind`` describes."""
    entries = as_mapping(data, place)
    kind = entries.pop("kind", None)
    with within(place):
        if not isinstance(kind, str) or kind not in kinds:
            raise unknown("kind", kind, kinds)
        fields = kinds[kind].fields if kinds is TABLES else [x.name for x in dataclasses.fields(kinds[kind])]
        check_keys(entries, fields)
        if missing := [key for key in fields if key not in entries and key not in OPTIONAL]:
            raise ModelError(f"{kind} needs {' and '.join(missing)}")
        if "rate" in entries:
            entries["rate"] = value_from_data(entries["rate"], "rate")
        return kinds[kind](**entries)


def value_from_data(value: Any, place: str) -> Any:
    """A parameter from its plain form: a mapping with a ``kind`` is a table, anything else is itself."""
    return _construct(TABLES, value, place) if isinstance(value, Mapping) else value


def value_to_data(value: Parameter) -> Any:
    return value.to_dict() if isinstance(value, Table) else value


def arguments_from_data(data: object) -> dict[str, Any]:
    arguments = as_mapping(data, "a model definition")
    check_keys(arguments, KEYS, "key in the model definition:")
    parameters = as_mapping(arguments.get("parameters"), "parameters")
    arguments["parameters"] = {name: value_from_data(x, f"parameter {name}") for name, x in parameters.items()}
    flows = as_list(arguments.get("flows", ()), "flows", limits.FLOWS)
    arguments["flows"] = [_construct(KINDS, flow, f"flow {i + 1}") for i, flow in enumerate(flows)]
    return arguments


def flow_to_data(flow: Flow) -> dict[str, Any]:
    fields = {x.name: value_to_data(getattr(flow, x.name)) for x in dataclasses.fields(flow)}
    return {"kind": type(flow).__name__.lower(), **fields}
