"""`sweep`."""

from __future__ import annotations

import math
import warnings
from collections.abc import Iterable, Mapping
from contextlib import closing
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..arrays import Array
from ..errors import McKendrickWarning, ModelError
from ..io.text import FilePath
from ..lowering.states import State
from ..model.model import Model
from ..results.starts import Initial
from .executors import Workers
from .growth import Remainder
from .layout import OK
from .memory import require_memory
from .opening import store_for
from .points import Points, as_points, whole_number
from .report import Tally, shown
from .result import StoredResult, SweepResult
from .store import Store
from .study import Study


def sweep(
    model: Model,
    points: Any,
    outputs: Iterable[str] | Mapping[str, Any],
    t: ArrayLike | None = None,
    initial: Initial | None = None,
    rtol: float = 1e-6,
    threads: int | None = None,
    executor: Any = None,
    store: FilePath | None = None,
    *,
    at: State | None = None,
    shard: tuple[int, int] | None = None,
    chunk_size: int | None = None,
    progress: bool | None = None,
    labels: Iterable[str] = (),
) -> SweepResult:
    """Compute `outputs` at many values of the parameters.

    On one kind of machine the results are the same, bit for bit, whatever the threads, executor, chunks and shards.

    Parameters
    ----------
    model : Model
    points : mapping, data frame or grid
        Equally long arrays of parameter values, as `sample` makes them, or a `grid`, whose shape the results keep.
        A column may be a dict of labelled choices, as for `grid`. A name that only `outputs` or `initial` use can
        be swept too.
    outputs : list of str, or dict
        A dict names its outputs. With X a compartment, any expression that `Solution.observe` takes, also in
        ``incidence`` and ``cumulative_incidence``, or ``r_effective``, they are: ``"r0"``, ``"growth_rate"``;
        ``"endemic.X"``, ``"stable"`` (1 or 0) and ``"root"`` (the rightmost), which describe the disease-free state
        where there is no endemic one; the trajectory ``"X"``, and ``"peak.X"`` and ``"final.X"``, its largest and its
        last value at the times `t`; and in a dict, an `Observed` or a list of them, for their log-likelihood.
    t, initial, rtol
        As for `simulate`. Only the outputs of a trajectory use them. `initial` may name swept parameters, or be an
        `EndemicStart`. An `Observed` has its own times, and starts at ``t[0]`` if there is a `t`.
    threads : int, optional
        By default ``OMP_NUM_THREADS``, else the CPUs that the process may use. With an executor: the threads in
        each of its tasks, by default 1.
    executor : concurrent.futures.Executor or distributed.Client, optional
        Computes the chunks, and stays open. ``mpi4py.futures.MPIPoolExecutor`` is one.
    store : path, optional
        A Zarr folder that receives each chunk as it finishes. Running again computes only what is missing,
        also with more outputs or more points than before.
    at : mapping or Equilibrium, optional
        As for `r0`.
    shard : (i, n), optional
        Compute only every n-th chunk of the store, from chunk i, with 0 <= i < n. Shards may run at the same time.
    chunk_size : int, optional
        The most points in one task and one file of the store. An existing store keeps its own, and warns.
    progress : bool, optional
        By default there is a bar if stderr is a terminal. True also prints occasional lines if it is not.
    labels : list of str, optional
        Columns of `points` that change nothing, such as a run number or a name. They are kept in the result.

    Returns
    -------
    SweepResult
        Each output has the shape of the points, then for a trajectory an axis of times, then one for each stratum with
        which it varies. Units are those of the single calls.

    Raises
    ------
    ModelError
        For a mistake common to all points, before any is computed.
    DataError
        If `store` holds a different study, which is left untouched, or cannot be written.

    Warns
    -----
    McKendrickWarning
        Once, if points failed. They have NaN and a reason in ``status``; the others finish. Also if a store
        has damaged chunks, which are computed again, or too few for this shard.

    Examples
    --------
    >>> mk.sweep(mk.models.seis(), {"beta": [0.002, 0.004]}, ["r0"])["r0"].round(4)
    array([2.5988, 5.1975])
    >>> points = mk.grid(beta=[0.002, 0.004], gamma=[0.1, 0.2, 0.3])
    >>> mk.sweep(mk.models.seis(), points, ["I", "peak.I"], t=range(11), initial={"I": 1})["I"].shape
    (2, 3, 11)
    >>> points = mk.grid(phi={"bilinear": 1, "saturating": "1 + I**2"})
    >>> outputs = {"cases": "final.cumulative_incidence"}
    >>> mk.sweep(mk.models.seis(), points, outputs, t=[0, 1], initial={"I": 1})["cases"].round(1)
    array([1.9, 1. ])
    """
    points, share = as_points(points, labels), shard_slice(shard, store)
    chunk_size = None if chunk_size is None else whole_number(chunk_size, "chunk_size")
    if progress not in (None, True, False):
        raise ModelError(f"progress must be True, False or None, not {progress!r}")
    study = Study(model, points, outputs, t, initial, rtol, at)
    workers, tally = Workers(study, executor, threads), Tally(points)
    if store is None:
        result = _in_memory(workers, points, chunk_size, tally, progress)
    else:
        opened = store_for(store, study, points, chunk_size, share.step or 1)
        tally, result = _stored(workers, opened, share, progress), StoredResult(opened)
    if tally.failed:
        warnings.warn(tally.failures(), McKendrickWarning, stacklevel=2)
    return result


def shard_slice(shard: Any, store: FilePath | None) -> slice:
    """The chunks of a shard. They are dealt in turn, since neighbouring points cost about the same."""
    if shard is None:
        return slice(None)
    if not isinstance(shard, tuple | list) or len(shard) != 2:
        raise ModelError(f"shard must be a pair (i, n), not {shard!r}")
    index, count = whole_number(shard[0], "the shard's index", 0), whole_number(shard[1], "the number of shards")
    if index >= count:
        raise ModelError(f"there is no shard {index} of {count}: they are numbered from 0 to {count - 1}")
    if store is None:
        raise ModelError("a shard computes part of a sweep, so it needs a store to put it in")
    return slice(index, None, count)


def _in_memory(workers: Workers, points: Points, size: int | None, tally: Tally, progress: bool | None) -> SweepResult:
    outputs, count = workers.study.outputs, len(points)
    each = 8 + sum(math.prod(x.shape) * np.dtype(x.dtype).itemsize for x in outputs.values())
    require_memory(count * each, "the results", "Give a store, which keeps them on disk.")
    values: dict[str, Array] = {name: np.empty((count, *x.shape), x.dtype) for name, x in outputs.items()}
    status = np.empty(count, object)
    status.fill(OK)  # np.full would make a string for each point
    chunks = workers.compute(points.rows, workers.spans(count, size))
    with shown(progress, 0, count) as advance, closing(chunks):
        for span, chunk in chunks:
            for name, x in chunk.values.items():
                values[name][span.start : span.stop] = x
            for row, reason in chunk.reasons.items():
                status[span.start + row] = reason
            tally.add(span, chunk.reasons)
            advance(len(span))
    shaped = {name: x.reshape(points.shape + x.shape[1:]) for name, x in values.items()}
    dimensions = {name: x.dimensions for name, x in outputs.items()}
    return SweepResult(points, workers.study.t, shaped, status.reshape(points.shape), dimensions, workers.study.strata)


def _stored(workers: Workers, store: Store, share: slice, progress: bool | None) -> Tally:
    """Compute the unfinished and the damaged chunks of a shard."""
    blocks, rows, remainder = store.blocks, store.points.rows, None
    own = np.arange(len(blocks))[share]
    if not own.size:
        advice = f"Use at most {len(blocks):,} shards, or a new store with a smaller chunk_size."
        message = f"shard {share.start} of {share.step} has nothing to do: the store has {len(blocks):,} chunks."
        warnings.warn(f"{message} {advice}", McKendrickWarning, stacklevel=3)
    if damaged := store.verify(own):
        message = f"damaged files of the store are computed again: {len(damaged):,}, the first being {damaged[0]}"
        warnings.warn(message, McKendrickWarning, stacklevel=3)
    tally, missing = store.tally(own[store.done[own]]), own[~store.done[own]]
    if store.earlier:
        remainder, rows = Remainder(workers.study, store), partial(Remainder.rows, store)
        workers = Workers(remainder, workers.executor, workers.threads)
    total = tally.finished + sum(len(blocks.span(index)) for index in missing)
    chunks = workers.compute_whole(rows, blocks, missing)
    with shown(progress, tally.finished, total) as advance, closing(chunks):
        for span, chunk in chunks:
            if remainder:
                remainder.complete(chunk, store, int(blocks.holding(span.start)))
            store.record_levels(workers.levels)
            store.write(span, chunk)
            tally.add(span, chunk.reasons)
            advance(len(span))
    store.tidy()
    return tally
