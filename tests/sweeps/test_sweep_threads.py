"""A sweep on one machine: its values, its failures, its memory, its progress and its interruption."""

import io
import os
import re
import subprocess
import sys
import tracemalloc
import types

import numpy as np
import pytest
from sweeps import children
from sweeps.cases import aged_study, bits, exit_codes, logistic, processes, sis, sis_r0, small_study

import mckendrick as mk
from mckendrick.sweeps import report


def test_every_output_matches_its_closed_form():
    study = small_study(outputs=["r0", "growth_rate", "endemic.I", "I", "peak.I", "final.I"])
    result = mk.sweep(**study, threads=2, chunk_size=8)
    beta, gamma = np.meshgrid(*study["points"].columns.values(), indexing="ij")
    exact = logistic(beta[..., None], gamma[..., None], np.arange(6))
    np.testing.assert_allclose(result["r0"], sis_r0(beta, gamma), rtol=1e-8)
    np.testing.assert_allclose(result["growth_rate"], 10 * beta - gamma - 0.1, rtol=1e-6)
    np.testing.assert_allclose(result["endemic.I"], 10 * (1 - 1 / sis_r0(beta, gamma)), rtol=1e-8)
    for name, expected in {"I": exact, "peak.I": exact.max(axis=2), "final.I": exact[..., -1]}.items():
        np.testing.assert_allclose(result[name], expected, atol=1e-5)


STUDIES = {
    "no clock": lambda: small_study(outputs=["r0", "growth_rate", "endemic.I", "root", "I"]),
    "a clock": aged_study,
    "roots": lambda: aged_study(outputs=["root", "stable"]),
    "jumps": lambda: {
        "model": mk.models.sveir(psi="where(1 <= a < 5, w, 0)", w=0.3),
        "points": mk.sample(24, 1, w=(0, 1), delta=(0, 0.5)),
        "outputs": ["r0", "endemic.i"],
    },
}


@pytest.mark.parametrize("name", STUDIES)
def test_no_bit_depends_on_threads_or_chunks(name):
    study = STUDIES[name]()
    assert bits(mk.sweep(**study, threads=3, chunk_size=5)) == bits(mk.sweep(**study, threads=1))


def test_failed_points_get_one_warning_and_the_others_finish():
    beta = np.array([0.2, -1, np.nan, 0.3, -2, -3, np.inf, 0.4])
    with pytest.warns(mk.McKendrickWarning) as caught:
        result = mk.sweep(sis(), {"beta": beta}, ["r0", "I"], t=[0, 1], initial={"I": 1}, threads=2, chunk_size=2)
    good = np.isfinite(beta) & (beta > 0)
    assert len(caught) == 1 and caught[0].filename == __file__
    lines = str(caught[0].message).splitlines()
    assert lines[0].startswith("5 of 8 points failed")
    assert [line.split(":")[0].strip() for line in lines[1:]] == ["beta=-1", "beta=nan", "beta=-2", "and 2 more"]
    assert ((result.status == "ok") == good).all() and "negative" in result.status[1]
    assert np.isnan(result["r0"][~good]).all() and np.isnan(result["I"][~good]).all()
    np.testing.assert_allclose(result["r0"][good], sis_r0(beta[good]), rtol=1e-10)
    assert result.counts() == {"ok": 3, "failed": 5, "pending": 0}


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"threads": 0}, "threads must be a whole number"),
        ({"chunk_size": 2.5}, "chunk_size must be a whole number"),
        ({"progress": "yes"}, "progress must be"),
        ({"outputs": None}, "list of names"),
        ({"outputs": ["peak.J"]}, "unknown output 'peak.J'"),
        ({"shard": (0, 2)}, "needs a store"),
        ({"shard": (2, 2)}, "numbered from 0 to 1"),
        ({"shard": "0/2"}, "pair"),
        ({"store": 3}, "path of a folder"),
        ({"executor": "mpi"}, "executor must be"),
        ({"points": mk.grid(beta=np.ones(10**5), gamma=np.ones(10**5), mu=np.ones(10**5))}, "Give a store"),
    ],
)
def test_wrong_arguments_are_explained(changes, cause):
    with pytest.raises(mk.ModelError, match=cause):
        mk.sweep(**small_study(**changes))


def test_memory_beyond_the_results_does_not_grow_with_the_points():
    def spare(count):
        points = mk.grid(beta=np.linspace(0.1, 0.3, count), gamma=np.linspace(0.1, 1, 4096))
        tracemalloc.start()
        try:
            result = mk.sweep(sis(), points, ["r0"], threads=1)
            return tracemalloc.get_traced_memory()[1] - result["r0"].nbytes - result.status.nbytes
        finally:
            tracemalloc.stop()

    few = spare(2)
    assert spare(32) < few + 4 * 30 * 4096  # half a number for each further point


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.mark.parametrize(
    ("stream", "progress", "expected"),
    [
        (Terminal, None, r"(?s)\r.*100%.*35/35.*"),
        (Terminal, False, ""),
        (io.StringIO, None, ""),
        (io.StringIO, True, r"0 of 35 points \(0%\)\n(.* left\n)*35 of 35 points \(100%\) in .*\n"),
    ],
)
def test_progress_is_a_bar_on_a_terminal_and_lines_elsewhere(stream, progress, expected, monkeypatch):
    monkeypatch.setattr(sys, "stderr", stream())
    monkeypatch.setattr(report, "DELAY", 0)
    mk.sweep(**small_study(), progress=progress, chunk_size=12)
    assert re.fullmatch(expected, sys.stderr.getvalue())


def test_the_bar_shows_on_a_terminal_that_reports_no_size(monkeypatch):
    screen, device = os.openpty()
    with open(screen, "rb", buffering=0) as shown, open(device, "w") as terminal, monkeypatch.context() as patch:
        patch.setattr(sys, "stderr", terminal)
        mk.sweep(**small_study(), progress=True)
        assert b"0/35" in shown.readline()


def test_the_lines_of_a_long_sweep_are_occasional(monkeypatch, capsys):
    seconds = iter(range(10**6))
    monkeypatch.setattr(report, "time", types.SimpleNamespace(monotonic=lambda: next(seconds)))
    with report.shown(True, 400, 4000) as advance:
        for _ in range(3600):
            advance(1)
    lines = capsys.readouterr().err.splitlines()
    assert lines[1] == "405 of 4,000 points (10%) in 0:00:05, about 0:59:55 left"
    assert lines[-1] == "4,000 of 4,000 points (100%) in 1:00:00" and 12 < len(lines) < 24


@pytest.mark.parametrize("job", children.LONG_JOBS)
def test_ctrl_c_stops_a_long_job_and_all_its_threads(job):
    assert exit_codes(processes().Process(target=children.interrupt, args=(job,))) == [0]


def test_a_forked_child_sweeps_after_its_parent(tmp_path):
    assert exit_codes(processes().Process(target=children.sweep_then_fork, args=(tmp_path,))) == [0]


def test_nothing_heavy_is_imported_before_it_is_used():
    code = "import sys, mckendrick.cli; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout.split()
    heavy = "tqdm zarr xarray pandas scipy.stats distributed mpi4py matplotlib cloudpickle threadpoolctl asyncio"
    assert not set(heavy.split()) & set(loaded)
