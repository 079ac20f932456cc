"""Sweeps on pools, MPI ranks and a Dask cluster. All are real, and stay on loopback."""

import os
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from pathlib import Path
from unittest import mock

import dask
import numpy as np
import pytest
import threadpoolctl
from sweeps import children
from sweeps.cases import (
    DASK,
    PATIENCE,
    AtOnce,
    aged_study,
    bits,
    contents,
    environment,
    processes,
    sis,
    sis_r0,
    small_study,
    three_ranks,
)

import mckendrick as mk
from mckendrick import kernels
from mckendrick.cli import main
from mckendrick.sweeps import executors
from mckendrick.sweeps.store import Store
from mckendrick.sweeps.study import Study


@pytest.fixture(scope="module")
def pool():
    with ProcessPoolExecutor(2, processes()) as executor:
        yield executor


def after_chunks(count, action, monkeypatch):
    """Call `action` once the coordinator has stored `count` chunks."""
    written, write = [], Store.write

    def counted(self, span, chunk):
        write(self, span, chunk)
        written.append(span)
        if len(written) == count:
            action()

    monkeypatch.setattr(Store, "write", counted)


@pytest.mark.parametrize("options", [{}, {"chunk_size": 5, "threads": 2}])
def test_a_pool_of_processes_gives_the_bits_of_threads(options, pool):
    assert bits(mk.sweep(**aged_study(), executor=pool, **options)) == bits(mk.sweep(**aged_study(), threads=2))


def test_a_pool_of_threads_gives_the_same_bits_and_stays_open():
    with ThreadPoolExecutor(2) as executor:
        assert bits(mk.sweep(**small_study(), executor=executor, chunk_size=9)) == bits(mk.sweep(**small_study()))
        assert executor.submit(mk.r0, sis()).result() == pytest.approx(2)


def test_failures_on_workers_keep_their_place(pool):
    with pytest.warns(mk.McKendrickWarning, match="2 of 7 points failed"):
        result = mk.sweep(sis(), {"beta": [1, 1, 1, -1, 1, 1, -1]}, ["r0"], executor=pool, chunk_size=4, threads=2)
    assert np.flatnonzero(result.status != "ok").tolist() == np.flatnonzero(np.isnan(result["r0"])).tolist() == [3, 6]


def test_two_chunks_for_each_worker_are_in_flight_however_many_there_are(tmp_path, monkeypatch):
    def stop():
        raise KeyboardInterrupt

    executor, axis = AtOnce(workers=3), np.linspace(0.1, 0.3, 100)
    after_chunks(4, stop, monkeypatch)
    with pytest.raises(KeyboardInterrupt):
        points = mk.grid(beta=axis, gamma=axis, mu=axis)
        mk.sweep(sis(), points, ["r0"], executor=executor, store=tmp_path / "run.zarr", chunk_size=100)
    assert executor.submitted == 2 * 3 + 3


def test_a_modest_sweep_occupies_every_worker():
    executor = AtOnce(workers=4)
    mk.sweep(sis(), {"beta": np.linspace(0.1, 0.3, 800)}, ["r0"], executor=executor)
    assert executor.submitted >= 4


def test_a_task_uses_one_thread_and_one_for_blas(monkeypatch):
    seen, compute = [], Study.compute

    def watched(self, points):
        seen.append((threading.current_thread(), children.blas_threads()))
        return compute(self, points)

    mk.sweep(**small_study())  # loads every library that the solvers use
    monkeypatch.setattr(Study, "compute", watched)
    monkeypatch.setenv("OMP_NUM_THREADS", "8")
    with threadpoolctl.threadpool_limits(2):
        mk.sweep(**small_study(), executor=AtOnce(), chunk_size=20)
        assert children.blas_threads() == {2}
    assert seen == [(threading.current_thread(), {1})] * 2


def test_a_lambda_reaches_the_workers_with_its_present_values(pool):
    for level in (0.01, 0.02):
        model = mk.models.sei(max_age=60, m=lambda a, level=level: level + 0 * a)
        result = mk.sweep(model, {"delta": [4]}, ["r0"], executor=pool)
        assert result["r0"] == pytest.approx([mk.r0(mk.models.sei(max_age=60, m=level))], rel=1e-8)


def test_what_cannot_be_pickled_is_named_before_anything_starts(tmp_path, monkeypatch):
    lock, executor = threading.Lock(), AtOnce()
    locked = aged_study(model=mk.models.sei(max_age=60, m=lambda a: 0.01 + 0 * a + lock.locked()))
    with pytest.raises(mk.ModelError, match="parameter m cannot be pickled"):
        mk.sweep(**locked, executor=executor, store=tmp_path / "run.zarr")
    monkeypatch.setitem(sys.modules, "cloudpickle", None)
    with pytest.raises(mk.ModelError, match=r"initial S cannot be pickled.*pip install cloudpickle"):
        mk.sweep(**aged_study(initial={"S": lambda a: 1 + 0 * a}), executor=executor)
    assert executor.submitted == 0 and not list(tmp_path.iterdir())


def test_a_worker_of_another_version_is_refused(pool, monkeypatch):
    monkeypatch.setattr(executors, "__version__", "99")
    with pytest.raises(mk.McKendrickError, match="was started with 99"):
        mk.sweep(**small_study(), executor=pool)


def test_a_store_records_the_simd_levels_of_the_workers(tmp_path, monkeypatch):
    own, path = kernels.LEVEL, tmp_path / "run.zarr"
    monkeypatch.setattr(kernels, "LEVEL", "only here")
    with ProcessPoolExecutor(1, processes()) as executor:
        mk.sweep(**small_study(), executor=executor, store=path, shard=(0, 2))
    assert Store(path).levels == {own}
    mk.sweep(**small_study(), store=path)
    assert Store(path).levels == {own, "only here"}


def test_a_broken_pool_is_an_error_that_keeps_the_finished_chunks(tmp_path, monkeypatch):
    with ProcessPoolExecutor(1, processes()) as executor:
        after_chunks(3, lambda: executor.submit(signal.raise_signal, signal.SIGKILL).exception(PATIENCE), monkeypatch)
        with pytest.raises(mk.McKendrickError, match=r"executor failed \(BrokenProcessPool"):
            mk.sweep(**small_study(), executor=executor, store=tmp_path / "run.zarr", chunk_size=1)
    assert 3 <= mk.open_sweep(tmp_path / "run.zarr").counts()["ok"] <= 4


def test_mpi_ranks_give_the_bits_of_threads(tmp_path):
    launcher = [*three_ranks(), "-m", "mpi4py.futures"]
    command = [*launcher, Path(__file__).with_name("mpi_script.py"), tmp_path / "run.zarr"]
    run = subprocess.run(command, env=environment(), input="", capture_output=True, text=True, timeout=PATIENCE)
    assert (run.returncode, run.stdout) == (0, "the same bits on 2 workers\n"), run.stderr


def on_loopback(folder, **scheduler):
    return DASK | {"local_directory": folder, "scheduler_kwargs": DASK["scheduler_kwargs"] | scheduler}


@mock.patch.dict(os.environ)  # Dask sets OMP_NUM_THREADS here, for its workers to inherit
def test_a_dask_cluster_survives_a_killed_worker_and_serves_the_command_line(tmp_path, monkeypatch, capsys):
    from distributed import Client, LocalCluster

    file = tmp_path / "study.toml"
    file.write_text('model = "seis"\n[study]\noutputs = ["r0"]\ngrid.beta = [0.002, 0.004]')
    mk.sweep(**small_study(), store=tmp_path / "threads.zarr", chunk_size=2)
    options = on_loopback(tmp_path, scheduler_file=str(tmp_path / "scheduler.json"))
    with LocalCluster(n_workers=2, **options) as cluster, Client(cluster) as client:
        address, victim = client.run(os.getpid).popitem()
        after_chunks(5, lambda: os.kill(victim, signal.SIGKILL), monkeypatch)
        mk.sweep(**small_study(), executor=client, store=tmp_path / "dask.zarr", chunk_size=2)
        assert address not in client.nthreads()
        assert main(["sweep", str(file), "--dask", cluster.scheduler_address]) == 0
        assert main(["sweep", str(file), "--scheduler-file", str(tmp_path / "scheduler.json")]) == 0
    assert contents(tmp_path / "dask.zarr") == contents(tmp_path / "threads.zarr")
    table = capsys.readouterr().out
    assert main(["sweep", str(file)]) == 0 and 2 * capsys.readouterr().out == table


def cluster_in_this_process(workers, tmp_path, **scheduler):
    from distributed import LocalCluster

    return LocalCluster(n_workers=workers, processes=False, protocol="tcp://", **on_loopback(tmp_path, **scheduler))


@pytest.mark.parametrize("stored", [False, True])
def test_an_adaptive_dask_cluster_grows(stored, tmp_path, monkeypatch):
    """No task ends until there are three workers. Dask counts each as 0.5 s, and wants them all done in 5 s."""
    from distributed import Client

    compute, beta = Study.compute, np.linspace(0.1, 0.3, 32 * 1024)
    deadline = time.monotonic() + PATIENCE

    def held_back(self, points):
        while len(seen) < 3 and time.monotonic() < deadline:
            seen.update(list(cluster.scheduler.workers))
            time.sleep(0.01)
        return compute(self, points)

    seen = set()
    monkeypatch.setattr(Study, "compute", held_back)
    with (
        dask.config.set({"distributed.scheduler.default-task-durations": {"with_level": "500ms"}}),
        cluster_in_this_process(0, tmp_path) as cluster,
        Client(cluster) as client,
    ):
        cluster.adapt(minimum=0, maximum=3, interval="50ms")
        result = mk.sweep(sis(), {"beta": beta}, ["r0"], executor=client, store=tmp_path / "run" if stored else None)
    assert len(seen) >= 3
    np.testing.assert_allclose(result["r0"], sis_r0(beta), rtol=1e-10)


def test_a_task_that_dask_gives_up_is_submitted_again_but_not_for_ever(tmp_path, monkeypatch):
    """The scheduler gives a task up at the first lost worker, and each task loses its own while `losses` last."""
    from distributed import Client, get_worker

    compute, losses = Study.compute, [True]

    def on_a_node_that_is_taken_back(self, points):
        if losses and losses.pop():
            client.sync(cluster.scheduler.remove_worker, get_worker().address, stimulus_id="lost", close=False)
        return compute(self, points)

    monkeypatch.setattr(Study, "compute", on_a_node_that_is_taken_back)
    with cluster_in_this_process(5, tmp_path, allowed_failures=0) as cluster, Client(cluster) as client:
        assert mk.sweep(sis(), {"beta": [0.3]}, ["r0"], executor=client)["r0"] == pytest.approx([3])
        losses += [True] * 4
        with pytest.raises(mk.McKendrickError, match="4 Dask workers died while they held the points 0 to 0"):
            mk.sweep(sis(), {"beta": [0.3]}, ["r0"], executor=client)
