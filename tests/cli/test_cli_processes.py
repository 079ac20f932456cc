"""The command as a process: signals, pipes and MPI."""

import contextlib
import os
import re
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from sweeps.cases import PATIENCE, environment, finished_chunks, script, sis_r0, three_ranks, wait_until

import mckendrick as mk

ENDLESS = """outputs = ["r0"]\nchunk_size = 50
grid.beta = { from = 0.1, to = 0.3, count = 4000 }
grid.gamma = { from = 0.1, to = 1, count = 50 }"""


@contextlib.contextmanager
def started(*command, stdout=subprocess.PIPE):
    def as_in_a_terminal():
        signal.signal(signal.SIGINT, signal.SIG_DFL)  # a shell makes a background job ignore it

    pipes = {"stdin": subprocess.PIPE, "stdout": stdout, "stderr": subprocess.PIPE, "text": True}
    buffered = environment() | {"PYTHONUNBUFFERED": ""}
    with subprocess.Popen(command, env=buffered, preexec_fn=as_in_a_terminal, **pipes) as process:
        try:
            yield process
        finally:
            process.kill()


def on_three_ranks(*arguments):
    return started(*three_ranks(), "-m", "mckendrick", "sweep", "--mpi", *arguments)


def stop_midway(process, number):
    """Its stderr, after a check that every chunk which was finished before the signal is kept."""
    wait_until(lambda: len(finished_chunks("run.zarr")) >= 3 or process.poll() is not None)
    before = len(finished_chunks("run.zarr"))
    process.send_signal(number)
    errors = process.communicate(timeout=PATIENCE)[1]
    result = mk.open_sweep("run.zarr")
    done, (beta, gamma) = result.status == "ok", result.points.columns.values()
    assert 50 * before <= done.sum() < done.size and before >= 3
    np.testing.assert_allclose(result["r0"][done], sis_r0(beta[:, None], gamma)[done], rtol=1e-10)
    return errors


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT], ids=lambda x: x.name)
def test_a_signal_keeps_the_finished_chunks(number, with_study):
    with_study(ENDLESS)
    with started(script("mckendrick"), "sweep", "sis.toml", "--store", "run.zarr", "--threads", "2", "-q") as process:
        errors = stop_midway(process, number)
    advice = "run.zarr keeps the finished chunks: run the same command to go on."
    assert (process.returncode, errors) == (128 + number, f"mckendrick: stopped by {number.name}. {advice}\n")


def test_mpi_ranks_write_the_table_once(run):
    with on_three_ranks("sis.toml", "-q") as process:
        assert process.communicate(timeout=PATIENCE)[0] == run("sweep sis.toml").out
    assert process.returncode == 0


def test_mpi_ranks_report_a_mistake_once():
    with on_three_ranks("missing.toml") as process:
        errors = process.communicate(timeout=PATIENCE)[1]
    assert process.returncode == 1 and errors.count("missing.toml") == 1 and "Traceback" not in errors


def test_sigterm_ends_all_mpi_ranks_and_keeps_the_finished_chunks(with_study):
    with_study(ENDLESS)
    with on_three_ranks("sis.toml", "--store", "run.zarr") as process:
        assert "Traceback" not in stop_midway(process, signal.SIGTERM)
    assert process.returncode != 0


# The last rank cannot import a module. Its exit status is hidden, as from a launcher that ignores one, such as srun.
BROKEN_RANK = """
import os, sys, time
from mckendrick.cli import main
if "2" in (os.environ.get("OMPI_COMM_WORLD_RANK"), os.environ.get("PMI_RANK")):
    sys.modules[sys.argv[1]] = None
    try:
        main(["sweep", "sis.toml", "--mpi"])
    finally:
        time.sleep(1000)
main(["sweep", "sis.toml", "--mpi"])
"""


@pytest.mark.parametrize("module", ["numpy", "mpi4py.futures"], ids=["before MPI starts", "after"])
def test_a_rank_that_fails_at_import_ends_the_job(module):
    with started(*three_ranks(), "-c", BROKEN_RANK, module) as process:
        try:
            errors = process.communicate(timeout=PATIENCE)[1]
        finally:
            process.terminate()  # which the launcher passes on to the ranks
    assert process.returncode == 1 and re.search(f"rank 2 on .* ends the job: .*{module}", errors), errors


def test_a_rank_that_waits_for_the_others_to_start_hears_sigterm():
    """Inside MPI, as inside this stand-in, Python's handlers do not run."""
    Path("mpi4py").mkdir()
    Path("mpi4py/__init__.py").touch()
    Path("mpi4py/MPI.py").write_text("print('waiting', flush=True)\nsum(range(10**15))")
    with started(sys.executable, "-m", "mckendrick", "sweep", "sis.toml", "--mpi") as process:
        assert process.stdout.readline() == "waiting\n"
        process.terminate()
        assert process.wait(PATIENCE) == -signal.SIGTERM


def test_a_closed_pipe_ends_the_command_quietly():
    reader, writer = os.pipe()
    os.close(reader)
    with open(writer) as pipe, started(script("mckendrick"), "simulate", "sis.toml", stdout=pipe) as process:
        assert process.communicate(timeout=PATIENCE)[1] == ""
    assert process.returncode == 128 + signal.SIGPIPE


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="no device that is always full")
def test_a_full_disk_behind_standard_output_is_one_message():
    with open("/dev/full", "w") as full, started(script("mckendrick"), "simulate", "sis.toml", stdout=full) as process:
        errors = process.communicate(timeout=PATIENCE)[1]
    assert (process.returncode, errors) == (1, "mckendrick: error: cannot write the output: No space left on device\n")
