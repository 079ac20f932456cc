"""Chunks computed by an executor of the caller's: a pool of processes, MPI ranks or a Dask cluster."""

from __future__ import annotations

import math
import os
import pickle
import sys
import time
from collections.abc import Iterable, Iterator, Mapping
from concurrent.futures import Future, ThreadPoolExecutor
from functools import lru_cache
from typing import Any

from ..arrays import Array
from ..errors import McKendrickError, ModelError
from ..model.flows import label
from ..version import __version__
from .study import Chunk, Study
from .threads import Chunks, Rows, as_finished, joined, on_pool, on_threads, shrinking_spans, thread_count

ASSUMED_WORKERS = 64  # of an executor that does not tell
RECOUNT = 5.0  # seconds after which Dask is asked again for its workers, which come and go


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
            self._client, self.executor = executor, executor.get_executor(pure=False)
        if not isinstance(executor, ThreadPoolExecutor):
            self._parcel = _packed(study)
        elif self.threads > 1:
            raise ModelError("a ThreadPoolExecutor has its own number of threads: give either executor or threads")

    def count(self) -> int:
        """How many chunks can be computed at a time."""
        if self.executor is None:
            return self.threads
        if self._client is None:  # the standard pools and mpi4py's have no public name for it in common
            return getattr(self.executor, "_max_workers", None) or ASSUMED_WORKERS
        if time.monotonic() > self._counted[0] + RECOUNT:
            try:
                self._counted = time.monotonic(), sum(self._client.nthreads().values())
            except Exception as problem:
                raise _failure(problem) from problem
        return max(1, self._counted[1])

    def spans(self, points: int, chunk_size: int | None) -> Iterator[range]:
        """A division of the points that suits these workers."""
        fewest, most = self.study.chunk_sizes
        if chunk_size:
            fewest = most = chunk_size
        elif self.executor is not None:
            fewest, most = fewest * self.threads, most * self.threads
        return shrinking_spans(points, self.count(), fewest, most)

    def compute(self, rows: Rows, spans: Iterable[range]) -> Chunks:
        if self.executor is None:
            yield from on_threads(self.study, rows, spans, self.threads)
            return

        def submit(span: range) -> Future[Chunk]:
            return self.executor.submit(
                compute_chunk, __version__, self._parcel, rows(span.start, span.stop), self.threads
            )

        try:
            if isinstance(self.executor, ThreadPoolExecutor):
                yield from on_pool(self.study, rows, spans, self.executor, self.count())
            else:
                yield from as_finished(submit, spans, self.count)
        except McKendrickError:
            raise
        except Exception as problem:  # the engines share no base class
            raise _failure(problem) from problem


def _failure(problem: Exception) -> McKendrickError:
    return McKendrickError(f"the executor failed ({type(problem).__name__}: {problem}). A store keeps finished chunks.")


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
