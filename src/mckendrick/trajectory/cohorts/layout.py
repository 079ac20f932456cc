"""The times and ages that every mesh for a point has to respect."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ...arrays import Array
from ...lowering.form import Form
from ...lowering.states import Profiles
from ...model.expression import Node, T, evaluate

AT_THE_END = 1e-9  # of the span: a jump this soon before the last output may be on it, but for rounding
HORIZON_SAMPLES = 33  # times past the last output at which the rates are checked to be finite


class Layout(NamedTuple):
    times: Array  # of the outputs
    time_jumps: Array
    age_jumps: Sequence[Array]  # for each clock, with the jumps of the initial densities
    ends: Sequence[float]  # of the clocks
    horizon: float  # the rates stay smooth from the last output until this time
    first_interval: float  # from the start to the first output after it
    fastest_rate: float = 0.0  # of leaving a density, at any age that a newborn can live to


def layout_for(form: Form, values: Array, profiles: Profiles, times: Array) -> Layout:
    """For the one point in `values`, which starts from the densities `profiles`."""
    known, ages, ends = form.equations.known(values), [], []
    for clock in form.clocks.values():
        end = form.equations.end(clock.name, values)
        initial = [profiles[name].jumps for name in clock.names if name in profiles]
        jumps = np.unique(np.concatenate([clock.jumps.locate(known, 0, end)[0], *initial]))
        ages.append(jumps[(jumps > 0) & (jumps < end[0])])
        ends.append(float(end[0]))
    changes = form.time_jumps.locate(known, times[0], times[-1:])[0]
    return Layout(times, changes, ages, ends, _horizon(form, known, times), times[1] - times[0])


def _horizon(form: Form, known: Mapping[Node, Array], times: Array) -> float:
    jumps, last, span = form.time_jumps, times[-1], times[-1] - times[0]
    if not form.equations.forced and not jumps.parts:
        return np.inf
    horizon = jumps.locate(known, last - AT_THE_END * span, np.array([last + span / 2])).min(initial=last + span / 2)
    at = {x: value[0] for x, value in known.items()} | {T: np.linspace(last, horizon, HORIZON_SAMPLES)}
    return float(horizon if all(np.isfinite(x).all() for x in evaluate(jumps.parts, at)) else last)


def poles(form: Form, values: Array, layout: Layout) -> Array:
    """For each point, the power of the sharpest pole of a rate in age or time; 0 if there is none."""
    result = np.zeros(len(values))
    axes = [(clock.jumps, 0, ages) for clock, ages in zip(form.clocks.values(), layout.age_jumps, strict=True)]
    for jumps, start, inner in [*axes, (form.time_jumps, layout.times[0], layout.time_jumps)]:
        if jumps.steep:
            result = np.maximum(result, jumps.pole(form.equations.known(values), np.append(start, inner)))
    return result
