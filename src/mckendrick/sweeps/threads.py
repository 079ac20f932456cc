"""Chunks computed on this machine's threads. The kernels release the GIL, and no thread outlives a sweep."""

from __future__ import annotations

import contextlib
import itertools
import os
import queue
import threading
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import BrokenExecutor, Executor, Future, ThreadPoolExecutor
from pathlib import Path
from typing import TypeVar

import numpy as np

from ..arrays import Array
from ..errors import ModelError
from ..kernels import cancelled_by, poll
from .blas import one_blas_thread
from .cgroups import group_cpus
from .computation import Chunk
from .points import whole_number
from .study import Study

Rows = Callable[[int, int], Array]  # the points start:stop
Chunks = Generator[tuple[range, Chunk], None, None]  # in the order in which they finish; closing it stops the work
Result = TypeVar("Result")

PATIENCE = 0.5  # seconds between looks at the number of workers, and at signals that another thread received


def thread_count(threads: int | None = None) -> int:
    """`threads`, else OMP_NUM_THREADS, else the number of CPUs that this process may use."""
    if threads is not None:
        return whole_number(threads, "threads")
    if setting := os.environ.get("OMP_NUM_THREADS", "").split(",")[0].strip():
        if not setting.isdecimal() or int(setting) < 1:
            raise ModelError(f"OMP_NUM_THREADS must be a whole number from 1, not {setting!r}")
        return int(setting)
    allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return min(allowed, group_cpus(Path("/")))


def shrinking_spans(count: int, workers: int, fewest: int, most: int) -> Iterator[range]:
    """Large chunks first, to save overhead, and small ones last, so that the workers finish together."""
    start = 0
    while start < count:
        size = most if workers == 1 else min(most, max(fewest, (count - start) // (2 * workers)))
        yield range(start, min(start + size, count))
        start += size


def shrinking_pieces(spans: Iterable[range], count: int, workers: int, fewest: int) -> Iterator[range]:
    """The spans, which hold `count` points. Those that `shrinking_spans` would find too long are cut evenly."""
    for span in spans:
        cuts = 1 if workers == 1 else -(-len(span) // max(fewest, count // (2 * workers)))
        yield from (span[len(span) * i // cuts : len(span) * (i + 1) // cuts] for i in range(cuts))
        count -= len(span)


def as_finished(
    submit: Callable[[range], Future[Result]],
    spans: Iterable[range],
    workers: Callable[[], int],
    backlog: Callable[[], int] = lambda: 0,
) -> Generator[tuple[range, Result], None, None]:
    """Submit the spans. In flight are two for each worker, one to compute and one to start on next, and the backlog."""
    waiting = iter(spans)
    running: dict[Future[Result], range] = {}
    finished: queue.SimpleQueue[Future[Result]] = queue.SimpleQueue()  # `wait` would visit every future each time
    try:
        while True:
            while len(running) < 2 * workers() + backlog() and (span := next(waiting, None)) is not None:
                future = submit(span)
                running[future] = span
                future.add_done_callback(finished.put)
            if not running:
                return
            try:
                future = finished.get(timeout=PATIENCE)
            except queue.Empty:
                continue
            yield running.pop(future), future.result()
    except BrokenExecutor:
        running.clear()  # the pool is failing them itself, and hangs if it meets a cancelled one
        raise
    finally:
        with contextlib.suppress(Exception):  # a cluster that is gone has nothing to cancel
            for future in running:
                future.cancel()


def on_pool(study: Study, rows: Rows, spans: Iterable[range], pool: Executor, workers: int) -> Chunks:
    """Compute on a pool of threads in this process."""
    cancel, most = threading.Event(), study.chunk_sizes[1]

    def compute(span: range) -> Chunk:
        with cancelled_by(cancel):
            poll()
            return _in_pieces(study, rows, span, most)

    try:
        with one_blas_thread():
            yield from as_finished(lambda span: pool.submit(compute, span), spans, lambda: workers)
    finally:
        cancel.set()


def on_threads(study: Study, rows: Rows, spans: Iterable[range], threads: int) -> Chunks:
    """Compute on new threads, or on the calling one if one is enough."""
    if threads == 1:
        most = study.chunk_sizes[1]
        with one_blas_thread():
            for span in spans:
                yield span, _in_pieces(study, rows, span, most)
    else:
        with ThreadPoolExecutor(threads, "mckendrick") as pool:
            yield from on_pool(study, rows, spans, pool, threads)


def _in_pieces(study: Study, rows: Rows, span: range, most: int) -> Chunk:
    """However long the span, the working memory is that of `most` points."""
    return joined([study.compute(rows(start, min(start + most, span.stop))) for start in span[::most]])


def joined(chunks: list[Chunk]) -> Chunk:
    """Consecutive chunks as one."""
    if len(chunks) == 1:
        return chunks[0]
    names = list(chunks[0].values)
    starts = itertools.accumulate((len(chunk.values[names[0]]) for chunk in chunks[:-1]), initial=0)
    return Chunk(
        {name: np.concatenate([chunk.values[name] for chunk in chunks]) for name in names},
        {start + row: why for start, chunk in zip(starts, chunks, strict=True) for row, why in chunk.reasons.items()},
    )
