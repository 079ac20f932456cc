"""What one chunk costs the process that coordinates a sweep, for each engine, with and without a store.

    python bench/chunk_overhead.py [--chunks 200] [--points 1024] [ENGINE ...]

The workers get the real task and return a result of the real size, but compute nothing. So the time per chunk is
that of the coordinator and the transport, and its inverse is the most chunks a second that any number of workers
could deliver. Each figure is the least of three runs, less that of a run of a few chunks, which removes the set-up.
A store is made in the temporary folder: set TMPDIR to measure another file system.
"""

import argparse
import contextlib
import shutil
import subprocess
import sys
import sysconfig
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor

import numpy as np

import mckendrick as mk
from mckendrick.cli.demo import childhood_infection
from mckendrick.sweeps import executors
from mckendrick.sweeps.computation import Chunk
from mckendrick.sweeps.study import Study

ENGINES = ("processes", "mpi", "dask")
OUTPUTS = ["r0", "endemic.I"]
WORKERS, FEW, REPEATS = 2, 10, 3


def answer_at_once(version, parcel, points, threads):
    """Stands in for `compute_chunk`. Random numbers compress as badly as computed ones."""
    return Chunk({name: np.random.default_rng().random(len(points)) for name in OUTPUTS}, {})


def grid(chunks, points):
    return mk.grid(coverage=np.linspace(0, 0.9, chunks), q=np.linspace(0.02, 0.08, points))


def least_seconds(work):
    """By the clock, and of this process's CPU."""
    times = []
    for _ in range(REPEATS):
        with tempfile.TemporaryDirectory() as folder:
            start = np.array([time.perf_counter(), time.process_time()])
            work(f"{folder}/run.zarr")
            times.append(np.array([time.perf_counter(), time.process_time()]) - start)
    return np.min(times, axis=0)


def sweeping(executor, chunks, points, stored):
    model, options = childhood_infection(), {"executor": executor, "chunk_size": points, "progress": False}
    return lambda path: mk.sweep(model, grid(chunks, points), OUTPUTS, store=path if stored else None, **options)


def computing(points):
    study = Study(childhood_infection(), mk.grid(coverage=[0.5], q=[0.1]), OUTPUTS)
    rows = np.column_stack(list(mk.sample(points, 1, coverage=(0, 0.9), q=(0.02, 0.08)).values()))
    return lambda _: study.compute(rows)


@contextlib.contextmanager
def dask_client():
    """The scheduler runs in this process, so its CPU time counts."""
    from distributed import Client, LocalCluster

    options = {"n_workers": WORKERS, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with LocalCluster(**options) as cluster, Client(cluster) as client:
        yield client


def measure(engine, opened, chunks, points):
    executors.compute_chunk = answer_at_once
    with opened as executor:
        for stored in (False, True):
            many, few = (least_seconds(sweeping(executor, count, points, stored)) for count in (chunks + FEW, FEW))
            clock, cpu = (many - few) / chunks
            where = "store" if stored else "memory"
            print(f"{engine:10}{where:8}{1e3 * clock:10.2f}{1e3 * cpu:10.2f}{1 / clock:17,.0f}", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("engines", nargs="*", metavar="ENGINE", default=ENGINES, help=", ".join(ENGINES))
    parser.add_argument("--chunks", type=int, default=200)
    parser.add_argument("--points", type=int, default=1024, help="in a chunk")
    parser.add_argument("--launched", action="store_true", help="measure on ranks that run under mpi4py.futures")
    options = parser.parse_args()
    sizes = options.chunks, options.points
    if unknown := set(options.engines) - set(ENGINES):
        parser.error(f"unknown engine {', '.join(unknown)}")
    if options.launched:
        from mpi4py.futures import MPIPoolExecutor

        return measure("mpi", MPIPoolExecutor(), *sizes)
    for points in (1, options.points):
        print(f"computing a chunk of {points} of the demo's points: {least_seconds(computing(points))[1]:.3f} s of CPU")
    print(f"\n{'engine':10}{'results':8}{'ms, clock':>10}{'ms, CPU':>10}{'chunks a second':>17}", flush=True)
    for engine in options.engines:
        if engine == "mpi":
            mpiexec = shutil.which("mpiexec", path=sysconfig.get_path("scripts")) or "mpiexec"
            launcher = [mpiexec, "-n", str(WORKERS + 1), sys.executable, "-m", "mpi4py.futures"]
            subprocess.run([*launcher, __file__, "--launched", *sys.argv[1:]], check=True)
        else:
            measure(engine, dask_client() if engine == "dask" else ProcessPoolExecutor(WORKERS), *sizes)


if __name__ == "__main__":
    main()
