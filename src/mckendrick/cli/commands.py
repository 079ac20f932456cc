"""One function for each command. Results go to standard output or a file, and all else to stderr."""

from __future__ import annotations

import os
import platform
import sys
from typing import Any

import mckendrick as mk

from .. import kernels
from ..errors import DataError, ModelError, within
from ..sweeps.run import shard_slice
from ..sweeps.tables import Destination, require_writable, write_csv
from ..sweeps.threads import thread_count
from . import engines
from .messages import Stopped
from .study_file import StudyFile

EXTRAS = {"plot": "matplotlib", "files": "openpyxl", "store": "zarr", "mpi": "mpi4py", "dask": "distributed"}


def analyse(file: str) -> None:
    study = StudyFile(file)
    with within(file):
        print(mk.analyse(study.model, **study.arguments("at", "horizon")))


def simulate(file: str, output: str | None) -> None:
    study, destination = StudyFile(file), destination_of(output, file)
    with within(file):
        solution = mk.simulate(study.model, **study.arguments("rtol", required=("t", "initial")))
    write_csv(destination, [{"t": solution.t, **solution}])


def sweep(
    file: str,
    output: str | None,
    store: str | None,
    shard: tuple[int, int] | None,
    threads: int | None,
    mpi: bool,
    dask: str | None,
    scheduler_file: str | None,
    quiet: bool,
) -> None:
    def job(executor: Any) -> None:
        shard_slice(shard, store)
        if shard and output:
            raise ModelError(
                f"a shard has only part of the table. Afterwards run: mckendrick status {store} -o {output}"
            )
        if store and output and os.path.realpath(store) == os.path.realpath(output):
            raise DataError(f"{output}: the table cannot have the name of the store")
        study, destination = StudyFile(file), destination_of(output, file)
        with within(file):
            arguments = study.arguments("t", "initial", "at", "rtol", "chunk_size", required=("outputs",))
            arguments |= {"points": study.points(), "threads": threads, "executor": executor, "progress": not quiet}
        try:
            result = mk.sweep(study.model, store=store, shard=shard, **arguments)
        except Stopped as stop:
            kept = f"{store} keeps the finished chunks: run the same command to go on."
            stop.advice = kept if store else "With --store, a sweep keeps its finished chunks."
            raise
        if output or not store:
            result.to_csv(destination)

    if mpi:
        engines.on_mpi(job)
    elif dask is not None:
        engines.on_dask(job, dask)
    elif scheduler_file is not None:
        engines.on_dask(job, engines.scheduler_address(scheduler_file))
    else:
        job(None)


def info() -> None:
    from importlib import metadata

    def installed(package: str, extra: str) -> str:
        try:
            return f"{package} {metadata.version(package)}"
        except metadata.PackageNotFoundError:
            return f'not installed: pip install ".[{extra}]"'

    fields = {
        "mckendrick": mk.__version__,
        "SIMD": f"{kernels.LEVEL} (this processor and build run {', '.join(kernels.LEVELS)})",
        "threads": str(thread_count()),
        "Python": f"{platform.python_version()} on {platform.system()} {platform.machine()}",
        "NumPy": metadata.version("numpy"),
        "SciPy": metadata.version("scipy"),
    }
    print_fields(fields | {f"[{extra}]": installed(package, extra) for extra, package in EXTRAS.items()})


def print_fields(fields: dict[str, str]) -> None:
    width = max(map(len, fields)) + 2
    for name, text in fields.items():
        print(name.ljust(width) + text.replace("\n", "\n" + " " * width))


def destination_of(output: str | None, source: str | None = None) -> Destination:
    """Where a table goes. That is checked before the table is computed."""
    if output is None or output == "-":
        return sys.stdout
    if source and os.path.exists(output) and os.path.exists(source) and os.path.samefile(output, source):
        raise DataError(f"{output}: the table would replace the model file. Choose another name.")
    require_writable(output)
    return output
