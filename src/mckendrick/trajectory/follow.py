"""Trajectories of a batch, by the method that suits the model."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from .. import limits
from ..arrays import Array, increasing, is_number
from ..errors import ModelError, SolverError
from ..lowering.batch import Batch
from ..lowering.states import Given, Start, State
from ..steady.disease_free import complete
from .engines import Followed, engine_for
from .request import Request, probed_links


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


def starting_state(batch: Batch, initial: State | Given, times: Array) -> Start:
    """The whole state at the first time. What is left out is at rest under the rates just before it."""
    if batch.equations.forced:
        batch.check_rates((times[0], times[-1]))
    before = times[0] - 1e-13 * np.abs(times).max()
    given = initial if isinstance(initial, Given) else Given(batch.equations, initial, "initial")
    return complete(batch, given, before if batch.equations.forced else 0.0)


def follow(
    request: Request, batch: Batch, start: Start, times: Array, rtol: float, floors: Array, paired: bool = False
) -> Followed:
    """Each observed record is right to `rtol` times its peak, or its entry of `floors` if that is larger.

    For `paired` points, see pairs.py.
    """
    engine = engine_for(request, batch, rtol)
    records, errors, work, recipe = (engine.record_pairs if paired else engine.record)(request, start, times, floors)
    for link, probe in zip(probed_links(batch.equations), records[:, request.observed :].swapaxes(0, 1), strict=True):
        negative = probe < -max(10 * rtol, 1e-6) * np.abs(probe).max(axis=1, keepdims=True)
        for row in np.flatnonzero(negative.any(axis=1)).tolist():
            time = times[negative[row].argmax()]
            batch.fail([row], ModelError(f"{link.label}: the rate is negative at t = {time:.6g}"))
    return Followed(records[:, : request.observed], errors, work, recipe)


def non_negative(batch: Batch, sizes: Array, rtol: float) -> Array:
    """Totals [point, compartment, time] without the tiny negative values that extrapolation leaves."""
    if (sizes < 0).any():
        wrong = (sizes.min(axis=2) < -2 * rtol * np.abs(sizes).max(axis=2)).any(axis=1)
        batch.fail(np.flatnonzero(wrong), SolverError("a total became negative: some rate must be negative on the way"))
    return np.maximum(sizes, 0)
