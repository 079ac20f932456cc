"""The executors behind ``--mpi`` and ``--dask``."""

from __future__ import annotations

import signal
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from ..errors import McKendrickError
from ..extras import require
from .messages import STOPS, Stopped, say

Job = Callable[[Any], None]  # takes the executor


def on_mpi(job: Job) -> None:
    """Rank 0 runs `job`, and so reports a mistake only once. The other ranks work for it."""
    try:
        world = require("mpi4py.MPI", "mpi").COMM_WORLD
    except RuntimeError as problem:  # the wheel of mpi4py looks for a library when it is imported
        cause = str(problem).splitlines()[0]
        raise McKendrickError(f"mpi4py: {cause}. Load your cluster's MPI module, or install Open MPI") from problem
    if world.size == 1:
        say("warning: there is one MPI rank. Start several with the mpiexec or srun that mpi4py was built for.")
    if world.rank:
        for number in STOPS:  # a scheduler signals every rank, and rank 0 ends them all
            signal.signal(number, signal.SIG_IGN)
    pool = require("mpi4py.futures", "mpi").MPICommExecutor(world)
    with _aborting(world), pool as executor, _aborting(world):  # while the pool opens or closes, and while it works
        if executor is not None:
            job(executor)


@contextmanager
def _aborting(world: Any) -> Iterator[None]:
    """End every rank after a signal. An orderly end would wait for the chunks that are being computed."""
    try:
        yield
    except Stopped as stop:
        say(str(stop))
        world.Abort(stop.status)


def on_dask(job: Job, address: str) -> None:
    """Run `job` with a client of the scheduler at `address`. The cluster stays up."""
    distributed = require("distributed", "dask")
    try:
        client = distributed.Client(address, set_as_default=False)
    except (OSError, ValueError, RuntimeError) as problem:
        raise McKendrickError(f"cannot reach a Dask scheduler at {address!r} ({problem})") from problem
    with client:
        if not client.nthreads():
            say("the Dask cluster has no workers yet; waiting for some")
        job(client)
