"""Chunks computed by an executor of the caller's: a pool of processes, MPI ranks or a Dask cluster."""

from __future__ import annotations

import math
import os
import pickle
import sys
import time
from collections.abc import Iterable, Iterator, Mapping
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from functools import lru_cache
from typing import Any

from ..arrays import Array
from ..errors import McKendrickError, ModelError
from ..model.flows import label
from ..version import __version__
from .study import Chunk, Study
from .threads import Chunks, Rows, as_finished, joined, on_pool, on_threads, shrinking_spans, thread_count

ASSUMED_WORKERS = 64  # of an executor that does not tell
SMALLER = 16  # times, that a chunk may be than what repays its overhead, rather than leave a worker idle
RECOUNT = 5.0  # seconds after which the workers are counted again: those of Dask come and go


class Workers:
    """Whoever computes a study: `executor`, with `threads` in each task, or else that many threads here."""

    def __init__(self, study: Study, executor: Any, threads: int | None) -> None:
        self.study, self.executor = study, executor
        self.threads = 1 if executor is not None and threads is None else thread_count(threads)
        self._client, self._counted = None, (-math.inf, 0)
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

    def spans(self, points: int, chunk_size: int | None) -> Iterator[range]:
        """A division of the points that suits these workers."""
        if chunk_size:
            return shrinking_spans(points, 1, chunk_size, chunk_size)
        workers, threads = self.count(), 1 if self.executor is None else self.threads
        fewest, most = (threads * size for size in self.study.chunk_sizes)
        fewest = min(fewest, max(fewest // SMALLER, -(-points // workers)))
        return shrinking_spans(points, workers, fewest, most)

    def compute(self, rows: Rows, spans: Iterable[range]) -> Chunks:
        if self.executor is None:
            yield from on_threads(self.study, rows, spans, self.threads)
            return

        def submit(span: range) -> Future[Chunk]:
            task = compute_chunk, __version__, self._parcel, rows(span.start, span.stop), self.threads
            return self.executor.submit(*task) if self._client is None else _on_dask(self._client, *task)

        with _reported():
            if isinstance(self.executor, ThreadPoolExecutor):
                yield from on_pool(self.study, rows, spans, self.executor, self.count())
            else:
                yield from as_finished(submit, spans, self.count)


def _on_dask(client: Any, *task: Any) -> Future[Chunk]:
    """A future whose result is fetched in the background, and computed again if its worker dies first.

    Those of ``client.get_executor()`` fail if a worker dies just after it has delivered.
    """
    import asyncio

    async def fetched(future: Any) -> Chunk:
        return await future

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


@lru_cache(maxsize=2)
def _unpacked(parcel: bytes) -> Study:
    return pickle.loads(parcel)[1]


def compute_chunk(version: str, parcel: bytes, points: Array, threads: int) -> Chunk:
    """The task that a worker runs."""
    if version != __version__:
        raise McKendrickError(f"a worker has mckendrick {__version__}, but the sweep was started with {version}")
    size = -(-len(points) // threads)
    spans = shrinking_spans(len(points), threads, size, size)
    parts = dict(on_threads(_unpacked(parcel), lambda start, stop: points[start:stop], spans, threads))
    return joined([parts[span] for span in sorted(parts, key=lambda span: span.start)])
