"""Each command, and the mistakes that a user can make on the command line."""

import json
import os
import re
import sys
from pathlib import Path

import numpy as np
import pytest
from sweeps.cases import contents, logistic, sis, sis_r0

import mckendrick as mk
from mckendrick import kernels
from mckendrick.cli import demo


def test_load_reads_the_same_file():
    assert mk.load("sis.toml") == sis()


def test_analyse_prints_the_analysis(run):
    assert run("analyse sis.toml") == (0, f"{mk.analyse(sis())}\n", "")


def test_a_closed_population_takes_its_size_from_the_study(run):
    flow = '{ kind = "infection", source = "S", target = "I", rate = "beta*I" }'
    cure = '{ kind = "transition", source = "I", target = "S", rate = 2 }'
    text = f'compartments = ["S", "I"]\ninfected = ["I"]\nflows = [{flow}, {cure}]\nparameters.beta = 0.1\n'
    Path("closed.toml").write_text(text + '[study]\nat = { S = 70 }\noutputs = ["r0"]\ngrid.beta = [0.2]')
    assert run("analyse closed.toml").out == f"{mk.analyse(mk.load('closed.toml'), at={'S': 70})}\n"
    assert run("sweep closed.toml").table["r0"].tolist() == pytest.approx([7])


def test_simulate_writes_the_totals(run):
    table = run("simulate sis.toml").table
    assert list(table) == ["t", "S", "I"]
    np.testing.assert_allclose(table["I"], logistic(0.2, 0.9, np.arange(6)), atol=1e-5)


def test_sweep_writes_the_table_and_plain_progress(run):
    done = run("sweep sis.toml --threads 2")
    table = done.table
    assert list(table) == ["beta", "gamma", "r0", "final.I", "status"]
    assert [line.split(",")[0] for line in done.out.splitlines()[1::2]] == ["0.2", "0.3", "0.4"]
    np.testing.assert_allclose(table["r0"], sis_r0(table["beta"], table["gamma"]), rtol=1e-10)
    np.testing.assert_allclose(table["final.I"], logistic(table["beta"], table["gamma"], 5), atol=1e-5)
    assert "6 of 6 points (100%)" in done.err and "\r" not in done.err
    assert run("sweep sis.toml --quiet") == (0, done.out, "")


@pytest.mark.parametrize("command", ["simulate", "sweep"])
def test_a_file_gets_what_standard_output_would(command, run):
    assert run(f"{command} sis.toml -o out.csv")[:2] == (0, "")
    assert Path("out.csv").read_text() == run(f"{command} sis.toml").out


def test_failed_points_are_one_warning(run, with_study):
    with_study('outputs = ["r0"]\ngrid.beta = [0.2, -1, -2]')
    done = run("sweep sis.toml -q --store run.zarr -o -")
    assert done.table["r0"].isna().tolist() == [False, True, True]
    assert done.err.startswith("mckendrick: warning: 2 of 3 points failed") and done.err.count("warning") == 1
    assert re.search(r"failed +2 of 3 points failed.*\n +beta=-1: .*negative", run("status run.zarr").out)


def test_shards_fill_a_store_and_status_follows_them(run):
    assert run("sweep sis.toml --store run.zarr --shard 1/3 -q") == (0, "", "")
    assert re.search(r"chunks +2 of 6\nfinished +2 of 6 points \(33%\)\nfailed +none", run("status run.zarr").out)
    partial = run("status run.zarr -o -")
    assert partial.table["status"].tolist() == ["pending", "ok", "pending"] * 2 and "unfinished" in partial.err
    assert run("sweep sis.toml --store run.zarr").err.startswith("2 of 6 points")
    assert run("status run.zarr -o -") == run("sweep sis.toml -q")


def test_status_tells_a_script_what_is_left(run):
    for index in (1, 4):
        run(f"sweep sis.toml --store run.zarr --shard {index}/6")
    done = run("status run.zarr --shards 6 --check")
    assert done.status == 3 and "unfinished of 6: 0,2-3,5\n" in done.out
    assert re.search(f"SIMD +{kernels.LEVEL}\n", done.out)
    done = run("status run.zarr --shards 3 --json")
    expected = {"finished": False, "points": {"ok": 2, "failed": 0, "pending": 4}, "unfinished_shards": [0, 2]}
    assert done.status == 0 and expected.items() <= json.loads(done.out).items()
    run("sweep sis.toml --store run.zarr")
    done = run("status run.zarr --shards 6 --verify --check")
    assert done.status == 0 and re.search("damaged +none\nshards +unfinished of 6: none", done.out)


def test_status_finds_damage_and_failed_points(run, with_study):
    with_study('outputs = ["r0"]\ngrid.beta = [0.2, -1, 0.3]')
    run("sweep sis.toml --store run.zarr")
    os.truncate("run.zarr/r0/c.2", 9)
    before = contents("run.zarr")
    assert run("status run.zarr --check").status == 4
    done = run("status run.zarr --verify --json --check --shards 3")
    report = json.loads(done.out)
    assert (done.status, report["damaged"], report["unfinished_shards"]) == (3, ["r0/c.2"], [2])
    assert [x["point"] for x in report["first_failures"]] == [1] and contents("run.zarr") == before
    assert run("status run.zarr --verify -o -").table["status"][2] == "pending"


def test_a_store_in_the_current_folder(run, monkeypatch):
    os.mkdir("here")
    monkeypatch.chdir("here")
    assert run("sweep ../sis.toml --store . -q") == (0, "", "")
    assert run("status . -o -") == run("sweep ../sis.toml -q")


def test_a_scheduler_file_that_does_not_come_or_is_none(run):
    import dask
    import distributed  # noqa: F401  (if it came inside the block, its settings would be undone with it)

    with dask.config.set({"distributed.comm.timeouts.connect": "50ms"}):
        assert "no Dask scheduler wrote this file within 0.05 s" in run("sweep sis.toml --scheduler-file x.json").error
    Path("x.json").write_text('{"address": null}')
    assert "has no address" in run("sweep sis.toml --scheduler-file x.json").error


def test_a_changed_file_does_not_touch_the_store(run):
    run("sweep sis.toml --store run.zarr")
    before = contents("run.zarr")
    Path("sis.toml").write_text(Path("sis.toml").read_text().replace("mu = 0.1", "mu = 0.2"))
    assert "mu: 0.1 there, 0.2 here" in run("sweep sis.toml --store run.zarr").error
    assert contents("run.zarr") == before


def test_info_tells_the_version_the_simd_level_and_the_threads(run, monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", "5")
    fields = dict(line.split()[:2] for line in run("info").out.splitlines())
    assert {"mckendrick": mk.__version__, "SIMD": kernels.LEVEL, "threads": "5"}.items() <= fields.items()


def test_the_demo_prints_what_single_calls_give_and_saves_a_figure(run, monkeypatch):
    assert demo.COVERAGE.size * demo.RISK.size > 2000
    monkeypatch.setattr(demo, "RISK", demo.RISK[demo.COLUMNS])  # only the columns that the table shows
    monkeypatch.setattr(demo, "COLUMNS", slice(None))
    done = run("demo --figure map.png")
    assert (done.status, done.err) == (0, "") and "250 points" in done.out
    model = demo.childhood_infection().with_parameters(coverage=0.5, q=0.05)
    state = mk.endemic(model)
    row = next(line for line in done.out.splitlines() if line.split()[:1] == ["50%"])
    assert re.findall(r"([\d.]+) \( ?([\d.]+)\)", row)[2] == (
        f"{mk.r0(model):.2f}",
        f"{1e5 * state['I'] / sum(state.values()):.1f}",
    )
    enough = int(re.findall(r"(\d+)%", done.out.split("R0 < 1 from")[1])[2]) / 100
    assert mk.r0(model.with_parameters(coverage=enough)) < 1 < mk.r0(model.with_parameters(coverage=enough - 0.02))
    assert Path("map.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("", "required: COMMAND"),
        ("sweap sis.toml", "invalid choice"),
        ("analyse missing.toml", "missing.toml: cannot open"),
        ("simulate .", "cannot open"),
        ("sweep sis.toml --threads 0", "whole number from 1"),
        ("sweep sis.toml --shard 1", "give I/N"),
        ("sweep sis.toml --shard 2/2 --store run.zarr", "numbered from 0 to 1"),
        ("sweep sis.toml --shard 0/2", "needs a store"),
        ("sweep sis.toml --shard 0/2 --store run.zarr -o x.csv", "mckendrick status run.zarr -o x.csv"),
        ("sweep sis.toml --mpi --dask x", "not allowed with"),
        ("sweep sis.toml --store run.zarr -o nowhere/x.csv", "nowhere/x.csv: cannot write"),
        ("sweep sis.toml --store run.zarr -o .", "this is a folder"),
        ("sweep sis.toml --store run.zarr -o run.zarr", "name of the store"),
        ("sweep sis.toml -o sis.toml", "would replace the model file"),
        ("sweep sis.toml --store sis.toml", "not the store of a sweep"),
        ("sweep sis.toml --store sis.toml/run.zarr", "cannot create the store"),
        ("sweep sis.toml --dask nonsense://127.0.0.1:1", "cannot reach a Dask scheduler"),
        ("status run.zarr", "there is no store"),
        ("status run.zarr --shards 2 -o x.csv", "Give one of them"),
        ("demo --figure map.pngg", "Did you mean 'png'"),
        ("demo --figure nowhere/map.png", "cannot write"),
    ],
)
def test_a_mistake_gets_one_message_before_any_work(line, cause, run):
    before = contents(".")
    assert cause in run(line).error
    assert contents(".") == before and os.listdir() == ["sis.toml"]


@pytest.mark.parametrize(
    ("module", "line", "extra"),
    [
        ("mpi4py.MPI", "sweep sis.toml --mpi", "mpi"),
        ("distributed", "sweep sis.toml --dask 127.0.0.1:1", "dask"),
        ("zarr", "sweep sis.toml --store run.zarr", "store"),
        ("matplotlib.backend_bases", "demo --figure map.png", "plot"),
    ],
)
def test_a_missing_extra_names_the_install_command(module, line, extra, run, monkeypatch):
    monkeypatch.setitem(sys.modules, module, None)
    assert f'pip install ".[{extra}]"' in run(line).error
