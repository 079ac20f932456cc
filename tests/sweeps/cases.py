"""Studies and checks that the tests of sweeps and of the command line share, also with their child processes."""

import multiprocessing
import os
import shutil
import sys
import sysconfig
import time
from concurrent.futures import Executor, Future
from pathlib import Path

import numpy as np
import pytest

import mckendrick as mk

PATIENCE = 240  # seconds after which something that takes a few counts as hung
# Both keep the ranks on loopback. Open MPI must also be told to run as root, and with more ranks than cores.
MPICH = {"HYDRA_IFACE": "lo", "UCX_TLS": "self,sm", "FI_PROVIDER": "tcp", "FI_TCP_IFACE": "lo"}
OPEN_MPI = {
    "OMPI_MCA_pml": "ob1",
    "OMPI_MCA_btl": "self,vader",
    "OMPI_MCA_oob_tcp_if_include": "lo",
    "OMPI_MCA_rmaps_base_oversubscribe": "1",
    "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
    "OMPI_ALLOW_RUN_AS_ROOT": "1",
    "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
}
DASK = {
    "host": "127.0.0.1",
    "dashboard_address": "127.0.0.1:0",
    "scheduler_kwargs": {"dashboard": False},
    "threads_per_worker": 1,
}


def sis(**changes):
    """With N = 1/mu people: R0 = beta*N/(gamma + mu), and the endemic I is N*(1 - 1/R0)."""
    return mk.Model(
        compartments=["S", "I"],
        infected=["I"],
        parameters={"beta": 0.2, "gamma": 0.9, "mu": 0.1},
        flows=[
            mk.Inflow("S", 1),
            mk.Infection("S", "I", "beta*I"),
            mk.Transition("I", "S", "gamma"),
            mk.Outflow("S", "mu"),
            mk.Outflow("I", "mu"),
        ],
    ).with_parameters(**changes)


def sis_r0(beta, gamma=0.9):
    return 10 * np.asarray(beta) / (gamma + 0.1)


def logistic(beta, gamma, t):
    """I(t) of `sis` from S = 9 and I = 1."""
    rate = 10 * beta - gamma - 0.1
    return 1 / (beta / rate + (1 - beta / rate) * np.exp(-rate * t))


def small_study(**changes):
    """35 points, with a number and a trajectory at each."""
    points = mk.grid(beta=np.linspace(0.15, 0.45, 5), gamma=np.linspace(0.1, 1.3, 7))
    study = {"model": sis(), "points": points, "outputs": ["r0", "I"], "t": range(6), "initial": {"S": 9, "I": 1}}
    return study | changes


def aged_study(**changes):
    """Both solvers, on a model with a clock."""
    points = mk.grid(delta=[2, 4, 6], mu_I=[0.8, 1, 1.3, 1.7])
    outputs = ["r0", "endemic.I", "I"]
    model = mk.models.sei(max_age=60)
    return {"model": model, "points": points, "outputs": outputs, "t": range(4), "initial": {"I": 0.01}} | changes


class AtOnce(Executor):
    """Computes each task when it is submitted."""

    def __init__(self, workers=None):
        self._max_workers, self.submitted = workers, 0

    def submit(self, function, /, *arguments):
        self.submitted += 1
        future = Future()
        future.set_result(function(*arguments))
        return future


def bits(result):
    return {name: (x.shape, x.tobytes()) for name, x in result.items()}, result.status.tolist()


def contents(folder):
    """Every file below a folder."""
    return {str(x.relative_to(folder)): x.read_bytes() for x in Path(folder).rglob("*") if x.is_file()}


def finished_chunks(store):
    return [x for x in Path(store).glob("status/c.*") if x.suffix != ".partial"]


def wait_until(condition):
    deadline = time.monotonic() + PATIENCE
    while not condition():
        assert time.monotonic() < deadline, "the condition never held"
        time.sleep(0.01)


def processes():
    """Children that start from a clean process which has the imports done, so that they cost little."""
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["mckendrick.cli", "zarr", "pytest", "scipy.integrate"])
    return context


def exit_codes(*children):
    try:
        for child in children:
            child.start()
        for child in children:
            child.join(PATIENCE)
        return [child.exitcode for child in children]
    finally:
        for child in children:
            if child.is_alive():
                child.kill()


def script(name):
    """A command of this environment, also if that is not activated."""
    return shutil.which(name, path=os.pathsep.join([sysconfig.get_path("scripts"), os.environ["PATH"]]))


def three_ranks():
    """The start of a command that runs Python under MPI."""
    launcher = script("mpiexec") or pytest.skip("no MPI is installed")
    return [launcher, "-n", "3", sys.executable]


def environment():
    """For a process that imports this module, and whose MPI stays on loopback."""
    path = [str(Path(__file__).parents[1]), *filter(None, [os.environ.get("PYTHONPATH")])]
    cached = {"PYTHONDONTWRITEBYTECODE": ""}  # or each process compiles the whole package again
    return os.environ | MPICH | OPEN_MPI | cached | {"PYTHONPATH": os.pathsep.join(path)}
