"""`sweep`."""

from __future__ import annotations

import warnings
from collections.abc import Iterable
from contextlib import closing
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..errors import McKendrickWarning
from ..model.model import Model
from ..solve.profiles import State
from .points import as_points
from .result import OK, SweepResult
from .study import Study
from .threads import on_threads, shrinking_spans, thread_count


def sweep(
    model: Model,
    points: Any,
    outputs: Iterable[str],
    t: ArrayLike | None = None,
    initial: State | None = None,
    rtol: float = 1e-6,
    threads: int | None = None,
    *,
    at: State | None = None,
) -> SweepResult:
    """Compute `outputs` at many values of the numeric parameters.

    Examples
    --------
    >>> mk.sweep(mk.models.seis(), {"beta": [0.002, 0.004]}, ["r0"])["r0"].round(4)
    array([2.5988, 5.1975])
    """
    points, threads = as_points(points), thread_count(threads)
    study = Study(model, points.names, outputs, t, initial, rtol, at)
    values = {name: np.empty((len(points), *x.shape), x.dtype) for name, x in study.outputs.items()}
    status = np.full(len(points), OK, object)
    with closing(on_threads(study, points, shrinking_spans(len(points), threads, *study.chunk_sizes), threads)) as chunks:
        for span, chunk in chunks:
            for name, x in chunk.values.items():
                values[name][span.start : span.stop] = x
            for row, reason in chunk.reasons.items():
                status[span.start + row] = reason
    if (failed := np.flatnonzero(status != OK)).size:
        warnings.warn(f"{len(failed)} of {len(points)} points failed: {status[failed[:3]]}", McKendrickWarning, 2)
    shaped = {name: x.reshape(points.shape + x.shape[1:]) for name, x in values.items()}
    return SweepResult(points, study.t, shaped, status.reshape(points.shape))
