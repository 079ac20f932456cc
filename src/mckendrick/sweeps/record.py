"""What a store records of its study, and whether two records are of the same study.

The nodes of a cluster may round ``exp`` and ``log`` differently, so numbers are compared to rounding error.
"""

from __future__ import annotations

import contextlib
import json
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..arrays import is_number
from ..errors import ModelError
from ..lowering.states import HasState, entries_of
from ..model.head_counts import HeadCounts, head_counts_in
from ..model.model import Model
from ..model.piecewise import Piecewise, fit, vectorised
from ..model.resolver import names_in
from ..model.smooth_kernels import Kernel, surface_of
from ..model.strata import plain_values
from ..model.tables import Bands, Table
from ..results.starts import EndemicStart
from . import layout
from .study import Study

ROUNDING = 1e-14  # relative, between numbers that the user gave
COMPUTED = 1e-10  # between numbers that a solver or a fit gave
ADDITIONS = ("definitions", "choices", "labels", "strata")  # attributes of format 2, each absent if it is empty
OCTAVES, STEPS = range(-10, 40), 64  # the ages at which functions are compared: 2**-10 to 2**40
KERNEL_AGES = (np.arange(128) + 0.382) / 128  # and those for a Kernel, as shares of the clock


def describe(study: Study) -> dict[str, Any]:
    """The attributes that define a study, besides its points and times. Nested ones are JSON text, as in netCDF."""
    nested = {"model": study.model.to_dict(), "initial": _state(study, "initial"), "at": _state(study, "at")}
    nested |= {key: x for key, x in _additions(study).items() if x}
    texts = {key: json.dumps(x, default=lambda value: _plain(value, study.model)) for key, x in nested.items()}
    return {"parameters": list(study.names), "outputs": list(study.outputs), "rtol": study.rtol} | texts


def _additions(study: Study) -> dict[str, Any]:
    """The `ADDITIONS`. A choice is known by the text of its label."""
    labels, choices = study.variants.labels, study.variants.choices
    outputs = {name: [y.to_dict() for y in x.data] or x.definition for name, x in study.outputs.items()}
    return {
        "definitions": {
            name: x
            for name, x in outputs.items()
            if x != name or layout.array_name(name) not in (name, f"output.{name}")
        },
        "choices": {axis: dict(zip(map(str, labels[axis]), x, strict=True)) for axis, x in choices.items()},
        "labels": list(study.labels),
        "strata": study.strata,
    }


def _state(study: Study, what: str) -> dict[str, Any] | None:
    state = getattr(study, what)
    if isinstance(state, EndemicStart):
        return {"own endemic state": state.before}
    if isinstance(state, HasState):
        return {name: {"kind": "computed", "values": [x]} if is_number(x) else x for name, x in state._state().items()}
    return None if state is None else {name: _entry(x, study.model) for name, x in entries_of(state, what).items()}


def _entry(value: Any, model: Model) -> Any:
    """An expression comes with the head counts that it uses, since plain `Bands` in their place would be a density."""
    scope = model._equations.scope
    tables = head_counts_in(*(scope[name] for name in names_in(value, "a state") if name in scope))
    return {"expression": value, "head_counts": list(tables.values())} if tables else value


def _plain(value: Any, model: Model) -> Any:
    if isinstance(value, Table):
        return value.to_dict()
    if is_number(value):
        return float(value)
    if not callable(value):
        raise ModelError(f"a state holds numbers, expressions, functions of age or Bands, not {value!r}")
    if any(isinstance(x, Kernel) and x.function is value for x in plain_values(model.parameters.values())):
        ages = max((end for end in model.ages.values() if end < np.inf), default=1) * KERNEL_AGES
        values = surface_of(value, "a Kernel")(ages[:, None], ages[None, :])
        return {"kind": "function", "values": np.nan_to_num(values @ (1 + KERNEL_AGES)).tolist()}
    for end in sorted(model.ages.values(), reverse=True):
        with contextlib.suppress(ModelError):  # it belongs to a shorter clock
            profile = value if isinstance(value, Piecewise) else fit(vectorised(value, "a function"), end, "a function")
            return {"kind": "function", "values": _fingerprint(profile, end)}
    return {"kind": "function", "values": []}  # one that nothing uses


def _fingerprint(profile: Piecewise, end: float) -> list[float]:
    """A weighted mean over each doubling of age. Unlike samples, it changes when a jump or a narrow peak moves."""
    weights, means = np.linspace(1, 2, STEPS), []
    with np.errstate(all="ignore"):
        for octave in OCTAVES:
            edges = np.linspace(0 if octave == OCTAVES[0] else 2.0**octave, 2.0 ** (octave + 1), STEPS + 1)
            edges = np.unique(np.minimum(edges, end))
            if len(edges) < 2 or (np.isnan(profile.coefficients[-1, 0]) and edges[-1] > profile.edges[-2]):
                break
            means.append(float(weights[: len(edges) - 1] @ profile.integrals(edges) / (edges[-1] - edges[0])))
    return means


def same_numbers(old: ArrayLike, new: ArrayLike) -> bool:
    return np.shape(old) == np.shape(new) and np.allclose(old, new, rtol=ROUNDING, atol=0, equal_nan=True)


def difference(old: Mapping[str, Any], new: Mapping[str, Any]) -> str | None:
    """The first way in which two results of `describe` differ, in words. The `new` may have more choices."""

    def unpacked(record: Mapping[str, Any]) -> dict[str, Any]:
        flat = {"swept parameters": ", ".join(record["parameters"]), "outputs": ", ".join(sorted(record["outputs"]))}
        flat |= {"rtol": record["rtol"], "model": json.loads(record["model"], object_hook=_as_in_a_rate)}
        return flat | {key: json.loads(record[key]) for key in ("initial", "at")}

    (before, was), (after, now) = ((unpacked(x), {key: addition(x, key) for key in ADDITIONS}) for x in (old, new))
    kept = [name for name in old["outputs"] if name in was["definitions"] or name in now["definitions"]]
    for flat, added in ((before, was), (after, now)):
        flat["output"] = {name: added["definitions"].get(name, name) for name in kept}
        flat["columns that are only labels"] = ", ".join(added["labels"])
        flat["labelled axes"] = ", ".join(added["choices"])
        flat["choice"] = {
            axis: {x: added["choices"].get(axis, {}).get(x) for x in own} for axis, own in was["choices"].items()
        }
    return _difference(before, after, "")


def addition(record: Mapping[str, Any], key: str) -> Any:
    """One of the `ADDITIONS`."""
    return json.loads(record.get(key, "{}"))


def _as_in_a_rate(table: dict[str, Any]) -> dict[str, Any]:
    """Rates read head counts as `Bands`, and a store may record them as either."""
    if table.get("kind") != HeadCounts.kind or not isinstance(table.get("edges"), list):
        return table
    return {"kind": Bands.kind} | {key: table[key] for key in Bands.fields}


def _difference(old: Any, new: Any, place: str) -> str | None:
    if isinstance(old, dict) and isinstance(new, dict):
        if old.get("kind") == new.get("kind") and old.get("kind") in ("function", "computed"):
            return None if _same_computed(old["values"], new["values"]) else f"{place} has other values"
        found = (_difference(old.get(key), new.get(key), f"{place}.{key}".lstrip(".")) for key in old | new)
    elif isinstance(old, list) and isinstance(new, list) and len(old) == len(new):
        found = (_difference(a, b, f"{place}[{i}]") for i, (a, b) in enumerate(zip(old, new, strict=True)))
    elif old == new or (is_number(old) and is_number(new) and same_numbers(old, new)):
        return None
    else:
        return f"{place}: {old!r:.80} there, {new!r:.80} here"
    return next(filter(None, found), None)


def _same_computed(old: list[float], new: list[float]) -> bool:
    """A fit is accurate relative to the largest value up to about each age, not to the value itself."""
    if len(old) != len(new):
        return False
    scale = np.maximum.accumulate(np.abs([*old, 0]))[1:]
    return bool(np.all(np.abs(np.subtract(old, new)) <= COMPUTED * scale))
