"""Chunks computed on this machine's threads. The kernels release the GIL, and no thread outlives a sweep."""

from __future__ import annotations

import itertools
import numbers
import os
import threading
from collections.abc import Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait

from ..errors import ModelError
from ..kernels import cancelled_by
from .points import Points
from .study import Chunk, Study


def thread_count(threads: int | None = None) -> int:
    """`threads`, else OMP_NUM_THREADS, else the number of CPUs that this process may use."""
    if threads is not None:
        if isinstance(threads, bool) or not isinstance(threads, numbers.Integral) or threads < 1:
            raise ModelError(f"threads must be a whole number from 1, not {threads!r}")
        return int(threads)
    if setting := os.environ.get("OMP_NUM_THREADS", "").split(",")[0].strip():
        if not setting.isdecimal() or int(setting) < 1:
            raise ModelError(f"OMP_NUM_THREADS must be a whole number from 1, not {setting!r}")
        return int(setting)
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def shrinking_spans(count: int, threads: int, fewest: int, most: int) -> Iterator[range]:
    """Large chunks first, to save overhead, and small ones last, so that the threads finish together."""
    start = 0
    while start < count:
        size = most if threads == 1 else min(most, max(fewest, (count - start) // (2 * threads)))
        yield range(start, min(start + size, count))
        start += size


def on_threads(study: Study, points: Points, spans: Iterable[range], threads: int) -> Iterator[tuple[range, Chunk]]:
    """Each span with its results, as they finish. Closing the iterator stops the threads."""
    if threads == 1:
        for span in spans:
            yield span, study.compute(points.rows(span.start, span.stop))
        return
    cancel, waiting = threading.Event(), iter(spans)

    def compute(span: range) -> tuple[range, Chunk]:
        with cancelled_by(cancel):
            return span, study.compute(points.rows(span.start, span.stop))

    running: set[Future[tuple[range, Chunk]]] = set()
    pool = ThreadPoolExecutor(threads, "mckendrick")
    try:
        while running := running | {pool.submit(compute, x) for x in itertools.islice(waiting, 2 * threads - len(running))}:
            done, running = wait(running, return_when=FIRST_COMPLETED)
            for future in done:
                yield future.result()
    finally:
        cancel.set()
        pool.shutdown(cancel_futures=True)
