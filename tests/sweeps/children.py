"""What the child processes of the tests run. One that finds a fault exits with an error."""

import os
import random
import resource
import signal
import sys
import threading
import time

import numpy as np
import pytest
import threadpoolctl
from sweeps.cases import bits, sis, small_study

import mckendrick as mk

CPU_TO_STOP = 3  # seconds that work may go on after Ctrl-C before it counts as a hang; all of it takes far longer


def sweep_until_killed(store, seed, events):
    """SIGKILL at a random moment soon after `events` operations on the store's files."""
    delay, folder = random.Random(seed).choice([0, 0.0003, 0.001]), str(store)

    def watch(event, arguments):
        nonlocal events
        if event in ("open", "os.rename", "os.mkdir") and folder in str(arguments[0]) and "r" not in arguments[1:2]:
            events -= 1
            if events == 0:
                signal.setitimer(signal.ITIMER_REAL, delay) if delay else os.kill(os.getpid(), signal.SIGKILL)

    signal.signal(signal.SIGALRM, lambda *_: os.kill(os.getpid(), signal.SIGKILL))
    sys.addaudithook(watch)
    mk.sweep(**small_study(), store=store, chunk_size=2, threads=2)


def sweep_with_room_for(size, store):
    """The system takes `size` bytes of a file and refuses the rest, as a disk does when it fills."""
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, size))
    with pytest.raises(mk.DataError, match=r"cannot (write to|create) the store \(File too large"):
        mk.sweep(**small_study(t=np.linspace(0, 5, 600)), store=store, chunk_size=7)


def sweep_shard(store, shard, barrier):
    barrier.wait()
    mk.sweep(**small_study(), store=store, chunk_size=2, shard=shard, threads=1)


def sweep_until_rename(store, renames):
    """SIGKILL just before one of the renames by which a store changes."""

    def watch(event, arguments):
        nonlocal renames
        if event == "os.rename" and f"{os.sep}next{os.sep}" not in str(arguments[1]):  # not Zarr's, inside a draft
            renames -= 1
            if renames == 0:
                os.kill(os.getpid(), signal.SIGKILL)

    sys.addaudithook(watch)
    mk.sweep(**small_study(), store=store, chunk_size=35, threads=1)


def sweep_then_fork(folder):
    """The parent uses threads, BLAS and Zarr's event loop, none of which exist in the child."""
    expected = bits(mk.sweep(**small_study(), threads=2, chunk_size=4, store=folder / "parent.zarr"))
    if (child := os.fork()) == 0:
        signal.alarm(200)
        same = False
        try:
            same = bits(mk.sweep(**small_study(), threads=2, chunk_size=4, store=folder / "child.zarr")) == expected
        finally:
            os._exit(not same)
    assert os.waitpid(child, 0)[1] == 0


def blas_threads():
    return {x["num_threads"] for x in threadpoolctl.threadpool_info() if x["user_api"] == "blas"}


def seasonal():
    return sis(beta="b*(1 + 0.5*sin(60*t))", b=0.2)


def seasonal_by_age():
    return mk.models.sveir(k="0.5*(1 + 0.5*sin(6*t))")


LONG_JOBS = {
    "simulation": lambda: mk.simulate(seasonal(), [0, 1e5], {"I": 1}, rtol=1e-10),
    "simulation with a clock": lambda: mk.simulate(seasonal_by_age(), [0, 3000], {"i": 1e-4}, rtol=1e-9),
    "trajectories on one thread": lambda: _trajectories(1),
    "trajectories on two threads": lambda: _trajectories(2),
    "steady states": lambda: _steady_states(mk.models.sveir(), "delta", "endemic.i"),
    "steady states without a clock": lambda: _steady_states(mk.models.varicella(xi=0.001), "p", "endemic.I"),
}


def _trajectories(threads):
    points = mk.grid(b=np.linspace(0.15, 0.25, 10**5))
    mk.sweep(seasonal(), points, ["final.I"], t=[0, 5000], initial={"I": 1}, threads=threads)


def _steady_states(model, name, output):
    mk.sweep(model, mk.grid(**{name: np.linspace(0.8, 1, 10**7)}), [output], threads=2, chunk_size=10**6)


def interrupt(job):
    """Ctrl-C once the job is well under way. The system ends a process that computes on regardless."""
    start = time.process_time()

    def press():
        while time.process_time() < start + 0.6:
            time.sleep(0.01)
        limit = int(time.process_time()) + 1 + CPU_TO_STOP
        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
        resource.setrlimit(resource.RLIMIT_CPU, (limit, limit))
        os.kill(os.getpid(), signal.SIGINT)

    signal.signal(signal.SIGINT, signal.default_int_handler)
    finger = threading.Thread(target=press, daemon=True)
    with pytest.raises(KeyboardInterrupt):
        finger.start()
        LONG_JOBS[job]()
    finger.join()
    assert threading.active_count() == 1
    assert mk.r0(sis()) == pytest.approx(2)
