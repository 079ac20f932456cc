"""Trajectories of a batch, by the method that suits the model."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .. import limits
from ..arrays import Array, increasing, is_number
from ..errors import ModelError, SolverError
from ..plan.motion import MotionPlan
from . import ode
from .batch import Batch
from .cohorts import Controller, Recipe
from .disease_free import complete
from .marching import Run
from .profiles import Given, Start, State


class Followed(NamedTuple):
    records: Array  # [point, record, time]
    errors: Array  # estimated, relative to each record's peak
    work: Array  # steps, or with clocks: passes over one cohort of one compartment
    recipe: Recipe | None  # for a batch of one with clocks


def checked_times(t: ArrayLike) -> Array:
    if hasattr(t, "__len__") and np.ndim(t[:1] if isinstance(t, range) else t) == 1 and len(t) > limits.OUTPUT_TIMES:  # type: ignore[arg-type]
        raise ModelError(f"there are more than {limits.OUTPUT_TIMES} output times")
    times = increasing(t, "the output times t")
    if len(times) < 2:
        raise ModelError("t needs the start and at least one later time, as in t=[0, 50]")
    return times


def checked_rtol(rtol: float) -> float:
    if not is_number(rtol) or not limits.SMALLEST_RTOL <= rtol < 1:
        raise ModelError(f"rtol must be at least {limits.SMALLEST_RTOL:g} and less than 1, not {rtol!r}")
    return float(rtol)


def starting_state(batch: Batch, initial: State, times: Array) -> Start:
    """The whole state at the first time. What is left out is at rest under the rates just before it."""
    if batch.equations.forced:
        batch.check_rates((times[0], times[-1]))
    before = times[0] - 1e-13 * np.abs(times).max()
    return complete(batch, Given(batch.equations, initial, "initial"), before if batch.equations.forced else 0.0)


def follow(plan: MotionPlan, batch: Batch, start: Start, times: Array, rtol: float, floors: Array) -> Followed:
    """Each observed record is right to `rtol` times its peak, or its entry of `floors` if that is larger."""
    totals = np.hstack([start.totals, np.zeros((len(batch), plan.totals - start.totals.shape[1]))])
    recipe = None
    if plan.clocks:
        records = np.full((len(batch), plan.records, len(times)), np.nan)
        errors, work = np.full(len(batch), np.inf), np.zeros(len(batch))
        for rows, profiles in start.groups:
            controller = Controller(Run(plan, batch, totals, profiles, rtol), times, floors + 1e-280, records, errors)
            controller.solve(batch.living(rows))
            work, recipe = work + controller.run.work, controller.recipes.get(0)
    else:
        records, errors, work = ode.integrate(plan, batch, totals, times, rtol)
    for label, probe in zip(plan.probe_labels, records[:, plan.observed :].swapaxes(0, 1), strict=True):
        negative = probe < -max(10 * rtol, 1e-6) * np.abs(probe).max(axis=1, keepdims=True)
        for row in np.flatnonzero(negative.any(axis=1)).tolist():
            batch.fail([row], ModelError(f"{label}: the rate is negative at t = {times[negative[row].argmax()]:.6g}"))
    return Followed(records[:, : plan.observed], errors, work, recipe)


def non_negative(batch: Batch, sizes: Array, rtol: float) -> Array:
    """Totals [point, compartment, time] without the tiny negative values that extrapolation leaves."""
    if (sizes < 0).any():
        wrong = (sizes.min(axis=2) < -2 * rtol * np.abs(sizes).max(axis=2)).any(axis=1)
        batch.fail(np.flatnonzero(wrong), SolverError("a total became negative: some rate must be negative on the way"))
    return np.maximum(sizes, 0)
