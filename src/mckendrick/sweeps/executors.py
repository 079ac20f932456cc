"""Chunks computed by an executor of the caller's: a pool of processes, MPI ranks or a Dask cluster."""

from __future__ import annotations

import math
import os
import pickle
import sys
import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import closing, contextmanager
from functools import lru_cache
from typing import Any

import numpy as np

from .. import kernels
from ..arrays import Array
from ..errors import McKendrickError, ModelError
from ..model.flows import label
from ..version import __version__
from .blocks import Blocks
from .computation import Chunk
from .memory import machine_memory
from .study import Study
from .threads import (
    Chunks,
    Rows,
    as_finished,
    joined,
    on_pool,
    on_threads,
    shrinking_pieces,
    shrinking_spans,
    thread_count,
)

ASSUMED_WORKERS = 64  # of an executor that does not tell, or of a Dask cluster, which may grow
SMALLER = 16  # times, that a chunk may be than what repays its overhead, rather than leave a worker idle
RECOUNT = 5.0  # seconds after which the workers are counted again: those of Dask come and go
# An adaptive cluster grows until the tasks that it holds would take 5 s. A task costs the coordinator 10 ms, so
# this many more ask for twice the workers that it can feed.
DASK_BACKLOG = 1024
# Dask gives a task up after four lost workers, though it may only have waited on nodes that were taken back.
DASK_ATTEMPTS = 4


class Workers:
    """Whoever computes a study: `executor`, with `threads` in each task, or else that many threads here."""

    def __init__(self, study: Study, executor: Any, threads: int | None) -> None:
        self.study, self.executor = study, executor
        self.threads = 1 if executor is not None and threads is None else thread_count(threads)
        self._client, self._counted = None, (-math.inf, 0)
        self.levels: set[str] = set()  # of SIMD, on which the chunks so far were computed
        if executor is None:
            return
        if isinstance(executor, type) or not callable(getattr(executor, "submit", None)):
            raise ModelError(f"executor must be a concurrent.futures executor or a Dask Client, not {executor!r}")
        if (dask := sys.modules.get("distributed")) and isinstance(executor, dask.Client):
            if executor.asynchronous:
                raise ModelError("sweep waits for its results, so it needs a Dask Client that is not asynchronous")
            self._client = executor
        if not isinstance(executor, ThreadPoolExecutor):
            self._parcel = _packed(study)
        elif self.threads > 1:
            raise ModelError("a ThreadPoolExecutor has its own number of threads: give either executor or threads")

    def count(self) -> int:
        """How many chunks can be computed at a time."""
        if self.executor is None:
            return self.threads
        if time.monotonic() > self._counted[0] + RECOUNT:
            with _reported():
                if self._client is not None:
                    count = max(1, sum(self._client.nthreads().values()))
                else:  # the standard pools and mpi4py's have no public name for it in common
                    count = getattr(self.executor, "_max_workers", None) or ASSUMED_WORKERS
            self._counted = time.monotonic(), count
        return self._counted[1]

    def _division(self, points: int) -> tuple[int, int, int]:
        """The workers to plan for, and the fewest and the most points in a task."""
        workers, threads = self.count(), 1 if self.executor is None else self.threads
        fewest, most = (threads * size for size in self.study.chunk_sizes)
        fewest = min(fewest, max(fewest // SMALLER, -(-points // workers)))
        return workers if self._client is None else max(workers, ASSUMED_WORKERS), fewest, most

    def spans(self, points: int, chunk_size: int | None) -> Iterator[range]:
        """A division of the points that suits these workers."""
        if chunk_size:
            return shrinking_spans(points, 1, chunk_size, chunk_size)
        return shrinking_spans(points, *self._division(points))

    def compute_whole(self, rows: Rows, blocks: Blocks, indices: Array) -> Chunks:
        """These chunks of a store. Where they are too few to occupy the workers, several share one."""
        points = sum(len(blocks.span(index)) for index in indices)
        workers, fewest, _ = self._division(max(1, points))
        begun: dict[range, dict[range, Chunk]] = {}
        with closing(self.compute(rows, shrinking_pieces(map(blocks.span, indices), points, workers, fewest))) as parts:
            for piece, part in parts:
                span = blocks.span(int(blocks.holding(piece.start)))
                begun.setdefault(span, {})[piece] = part
                if sum(map(len, begun[span])) == len(span):
                    yield span, _in_order(begun.pop(span))

    def compute(self, rows: Rows, spans: Iterable[range]) -> Chunks:
        if self.executor is None:
            self.levels.add(kernels.LEVEL)
            yield from on_threads(self.study, rows, spans, self.threads)
        elif isinstance(self.executor, ThreadPoolExecutor):
            self.levels.add(kernels.LEVEL)
            with _reported():
                yield from on_pool(self.study, rows, spans, self.executor, self.count())
        else:
            with _reported():
                yield from self._elsewhere(rows, spans)

    def _elsewhere(self, rows: Rows, spans: Iterable[range]) -> Chunks:
        each = sum(math.prod(x.shape) * np.dtype(x.dtype).itemsize for x in self.study.outputs.values())
        backlog, room = 0 if self._client is None else DASK_BACKLOG, machine_memory() // 4

        def submit(span: range) -> Future[tuple[str, Chunk]]:
            nonlocal backlog
            points = rows(span.start, span.stop)
            backlog = min(backlog, room // (len(self._parcel) + points.nbytes + each * len(span)))  # all may arrive
            task = with_level, compute_chunk, __version__, self._parcel, points, self.threads
            return self.executor.submit(*task) if self._client is None else _on_dask(self._client, span, *task)

        with closing(as_finished(submit, spans, self.count, lambda: backlog)) as results:
            for span, (level, chunk) in results:
                self.levels.add(level)
                yield span, chunk


def _on_dask(client: Any, span: range, *task: Any) -> Future[Any]:
    """A future whose result is fetched in the background, and computed again if its worker dies first.

    Those of ``client.get_executor()`` fail if a worker dies just after it has delivered.
    """
    import asyncio

    from distributed import KilledWorker

    async def fetched(future: Any, attempts: int = DASK_ATTEMPTS) -> Any:
        try:
            return await future
        except KilledWorker as problem:
            if attempts == 1:
                raise McKendrickError(
                    f"{DASK_ATTEMPTS * (problem.allowed_failures + 1)} Dask workers died while they held the points "
                    f"{span.start:,} to {span[-1]:,}. Their logs may tell why: too little memory, or too short a "
                    f"time limit. A store keeps finished chunks."
                ) from problem
        finally:
            future.release()  # a traceback may hold it, and the cluster would keep its result, or compute that again
        return await fetched(client.submit(*task, pure=False), attempts - 1)

    return asyncio.run_coroutine_threadsafe(fetched(client.submit(*task, pure=False)), client.loop.asyncio_loop)


@contextmanager
def _reported() -> Iterator[None]:
    try:
        yield
    except McKendrickError:
        raise
    except Exception as problem:  # the engines share no base class
        cause = f"{type(problem).__name__}: {problem}"
        raise McKendrickError(f"the executor failed ({cause}). A store keeps finished chunks.") from problem


def _packed(study: Study) -> bytes:
    try:
        from cloudpickle import dumps

        advice = "Write it as an expression or as Bands."
    except ImportError:
        dumps, advice = pickle.dumps, "Write it as an expression, or for a lambda: pip install cloudpickle"
    try:
        return dumps((os.urandom(16), study))  # unique, or a worker could reuse a function that has since changed
    except Exception as problem:
        for place, value in _ingredients(study):
            try:
                dumps(value)
            except Exception as cause:
                raise ModelError(f"{place} cannot be pickled for the workers ({cause}). {advice}") from cause
        raise ModelError(f"the study cannot be pickled for the workers ({problem})") from problem


def _ingredients(study: Study) -> Iterator[tuple[str, object]]:
    """All that may be a user's function, with its name in messages."""
    yield from ((f"{label(flow)}: the rate", flow.rate) for flow in study.model.flows)
    for what, values in (("parameter", study.model.parameters), ("initial", study.initial), ("at", study.at)):
        if isinstance(values, Mapping):
            yield from ((f"{what} {name}", value) for name, value in values.items())
            yield what, getattr(values, "model", None)
    for axis, choices in study.variants.choices.items():
        yield from ((f"{axis}={label}", x) for label, x in zip(study.variants.labels[axis], choices, strict=True))


@lru_cache(maxsize=2)
def _unpacked(parcel: bytes) -> Study:
    return pickle.loads(parcel)[1]


def compute_chunk(version: str, parcel: bytes, points: Array, threads: int) -> Chunk:
    """The task that a worker runs."""
    if version != __version__:
        raise McKendrickError(f"a worker has mckendrick {__version__}, but the sweep was started with {version}")
    size = -(-len(points) // threads)
    spans = shrinking_spans(len(points), threads, size, size)
    return _in_order(dict(on_threads(_unpacked(parcel), lambda start, stop: points[start:stop], spans, threads)))


def with_level(task: Callable[..., Chunk], *arguments: Any) -> tuple[str, Chunk]:
    """The worker's SIMD level, which may not be the coordinator's, and the result of its task."""
    return kernels.LEVEL, task(*arguments)


def _in_order(parts: Mapping[range, Chunk]) -> Chunk:
    return joined([parts[span] for span in sorted(parts, key=lambda span: span.start)])
