"""The commands and their options."""

from __future__ import annotations

import argparse
import re
from collections.abc import Callable
from typing import NoReturn

from ..version import __version__
from . import commands
from .demo import demo
from .status import status

MISUSED = 2


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(MISUSED, f"mckendrick: error: {message}. See {self.prog} --help.\n")


def parser() -> argparse.ArgumentParser:
    """Its result holds `command`, and the keyword arguments to call that with."""
    top = _Parser(prog="mckendrick", description="Age-structured epidemic models, from a TOML file.")
    top.add_argument("--version", action="version", version=f"mckendrick {__version__}")
    choices = top.add_subparsers(metavar="COMMAND", required=True)

    def add(command: Callable[..., int | None], summary: str, reads_file: bool = False) -> argparse.ArgumentParser:
        own = choices.add_parser(command.__name__, help=summary, description=summary, allow_abbrev=False)
        own.set_defaults(command=command)
        if reads_file:
            own.add_argument("file", metavar="FILE", help="a TOML file with a model and its [study]")
        return own

    add(commands.analyse, "print R0, the steady states and their stability", reads_file=True)

    own = add(commands.simulate, "write one trajectory as CSV", reads_file=True)
    own.add_argument("-o", "--output", metavar="CSV", help="write to this file, not to standard output")

    own = add(commands.sweep, "compute the study's outputs at all of its points", reads_file=True)
    own.add_argument("-o", "--output", metavar="CSV", help="write to this file; - is standard output")
    own.add_argument("--store", metavar="FOLDER", help="keep chunks in this Zarr store, and go on from those it has")
    own.add_argument("--shard", type=_shard, metavar="I/N", help="compute part I of N of the store, with I from 0")
    own.add_argument("--threads", type=_count, metavar="N", help="default: all CPUs; with --mpi or --dask, 1 a task")
    engine = own.add_mutually_exclusive_group()
    engine.add_argument("--mpi", action="store_true", help="compute on the other ranks that mpiexec or srun started")
    engine.add_argument("--dask", metavar="ADDRESS", help="compute on the Dask cluster with this scheduler")
    engine.add_argument("--scheduler-file", metavar="JSON", help="as --dask, with the scheduler that wrote this file")
    own.add_argument("-q", "--quiet", action="store_true", help="show no progress")

    own = add(status, "tell how far a store is")
    own.add_argument("store", metavar="FOLDER", help="the store of a sweep")
    form = own.add_mutually_exclusive_group()
    form.add_argument("-o", "--output", metavar="CSV", help="write its table to this file; - is standard output")
    form.add_argument("--json", action="store_true", dest="as_json", help="print the report as JSON")
    own.add_argument("--verify", action="store_true", help="read every chunk, and count a damaged one as unfinished")
    own.add_argument("--shards", type=_count, metavar="N", help="list which of N shards are unfinished")
    own.add_argument("--check", action="store_true", help="exit with 3 if it is unfinished, else 4 if points failed")

    own = add(demo, "run a small vaccination study")
    own.add_argument("--figure", metavar="FILE", help="also save a map of it, as .png, .pdf or .svg")

    add(commands.info, "print the version, the SIMD level, the threads and the extras")
    return top


def _count(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"give a whole number from 1, not {text!r}")
    return int(text)


def _shard(text: str) -> tuple[int, int]:
    if not (match := re.fullmatch(r"(\d+)/(\d+)", text)):
        raise argparse.ArgumentTypeError(f"give I/N, as in 0/8, not {text!r}")
    return int(match[1]), int(match[2])
