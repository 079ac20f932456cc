"""The executors behind ``--mpi`` and ``--dask``. This module must load where NumPy or the kernels do not."""

from __future__ import annotations

import json
import platform
import time
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext, suppress
from pathlib import Path
from typing import Any

from ..errors import McKendrickError
from ..extras import require
from .messages import FAILED, Stopped, ending_on_signals, say

Job = Callable[[Any], None]  # takes the executor
POLL = 0.1  # seconds between looks for a scheduler's file


def on_mpi(job: Job) -> None:
    """Rank 0 runs `job`, and so reports a mistake only once. The other ranks work for it."""
    with ending_on_signals():
        world = _world()
    if world.size == 1:
        say("warning: there is one MPI rank. Start several with the mpiexec or srun that mpi4py was built for.")
    mistake = None
    with (
        _aborting(world),  # while the pool opens or closes
        ending_on_signals() if world.rank else nullcontext(),
        require("mpi4py.futures", "mpi").MPICommExecutor(world) as executor,
        _aborting(world),  # while it works
    ):
        try:
            if executor is not None:
                job(executor)
        except (McKendrickError, OSError, MemoryError) as problem:  # the other ranks are well, and can end in order
            mistake = problem
    if mistake:
        raise mistake


def _world() -> Any:
    """Start MPI. That waits until every rank does."""
    try:
        return require("mpi4py.MPI", "mpi").COMM_WORLD
    except RuntimeError as problem:  # the wheel of mpi4py looks for a library when it is imported
        cause = str(problem).splitlines()[0]
        raise McKendrickError(f"mpi4py: {cause}. Load your cluster's MPI module, or install Open MPI") from problem


@contextmanager
def _aborting(world: Any) -> Iterator[None]:
    """End every rank after a signal or a failure. An orderly end would wait for chunks, or for a rank that is lost."""
    try:
        yield
    except Stopped as stop:
        say(str(stop))
        world.Abort(stop.status)
    except Exception as problem:
        _abort(world, problem)
        raise


def abort_ranks(problem: Exception) -> None:
    """End the job of a rank that failed before it started MPI. The others wait for it, and would for ever."""
    with suppress(McKendrickError), ending_on_signals():  # without MPI, only the launcher can end them
        _abort(_world(), problem)


def _abort(world: Any, problem: Exception) -> None:
    if world.size > 1:
        if not isinstance(problem, McKendrickError | ImportError):
            traceback.print_exception(problem)
        say(f"error: rank {world.rank} on {platform.node()} failed, which ends the job: {problem}")
        world.Abort(FAILED)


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


def scheduler_address(file: str) -> str:
    """The address in the file of a Dask scheduler that may still be starting. Dask itself would wait for ever."""
    require("distributed", "dask")
    from dask import config, utils

    patience = utils.parse_timedelta(config.get("distributed.comm.timeouts.connect"))
    deadline = time.monotonic() + patience
    while True:
        try:
            content = json.loads(Path(file).read_bytes())
            break
        except (FileNotFoundError, ValueError) as problem:  # not yet written, or only in part
            if time.monotonic() > deadline:
                raise McKendrickError(f"{file}: no Dask scheduler wrote this file within {patience:g} s") from problem
        time.sleep(POLL)
    address = content.get("address") if isinstance(content, dict) else None
    if not address or not isinstance(address, str):
        raise McKendrickError(f"{file}: this is not the file of a Dask scheduler, since it has no address")
    return address
