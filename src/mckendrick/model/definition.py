"""Checks on the raw arguments of `Model`."""

from __future__ import annotations

import dataclasses
import keyword
import math
import re
import unicodedata
from collections.abc import Collection, Iterable, Mapping
from typing import Any

from .. import limits
from ..arrays import is_number
from ..errors import ModelError, unknown
from .arguments import as_list, checked_value
from .contacts import ContactMatrix
from .flows import Flow, Infection, Migration, Parameter, label
from .parser import RESERVED
from .strata import Compartment

_COMPARTMENT = re.compile(r"(\w+)\s*(?:\((\s*\w+\s*(?:,\s*\w+\s*)*)\))?")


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


def split_compartments(compartments: object, clocks: Collection[str], strata: Collection[str]) -> list[Compartment]:
    """Each of ``"S(a, sex)"`` or ``"I"`` as a name, its clock and its strata."""
    result = []
    for text in as_list(compartments, "compartments", limits.COMPARTMENTS):
        match = _COMPARTMENT.fullmatch(text.strip()) if isinstance(text, str) else None
        indices = re.findall(r"\w+", match[2] or "") if match else []
        own = [x for x in indices if x in clocks]
        if not match or len(own) > 1 or len(set(indices)) < len(indices):
            raise ModelError(
                f"cannot read the compartment {text!r}: write a name, or a name and one clock as 'S(a)', "
                "with any strata as 'S(a, sex)'"
            )
        for index in indices:
            if index not in clocks and index not in strata:
                problem = unknown("clock or stratum" if strata else "clock", index, [*clocks, *strata])
                raise ModelError(f"compartment {text}: {problem} List clocks in ages=, and strata in strata=.")
        result.append(Compartment(match[1], own[0] if own else None, tuple(x for x in strata if x in indices)))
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
            raise ModelError(f"a flow must be an Inflow, Infection, Transition, Outflow or Migration, not {flow!r}")
        for field in dataclasses.fields(flow)[:-1]:
            name = getattr(flow, field.name)
            if not isinstance(name, str) or name not in compartments:
                raise ModelError(f"{label(flow)}: {unknown('compartment', name, compartments)}")
        if flow.source == flow.target and not isinstance(flow, Migration):
            raise ModelError(f"{label(flow)}: source and target are the same")
        if isinstance(flow, Infection) and infected and flow.target not in infected:
            raise ModelError(f"{label(flow)}: an Infection must end in an infected compartment; list {flow.target}")
        rate = checked_value(flow.rate, f"{label(flow)}: the rate")
        if isinstance(rate, ContactMatrix) and not isinstance(flow, Migration):
            raise ModelError(f"{label(flow)}: a ContactMatrix must be a parameter, used as contact(C, ...)")
        result.append(dataclasses.replace(flow, rate=rate))
    return tuple(result)
