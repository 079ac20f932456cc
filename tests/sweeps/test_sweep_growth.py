"""A store that gains outputs or points."""

import os
import shutil
import signal
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from sweeps import children
from sweeps.cases import bits, contents, exit_codes, logistic, processes, sis, sis_r0, small_study

import mckendrick as mk
from mckendrick.sweeps.store import Store
from mckendrick.sweeps.study import Study

HERE = Path(__file__).parent  # its stores are never written again: every later version must open them
COARSE = mk.grid(beta=np.linspace(0.15, 0.45, 3), gamma=[1.3, 0.3])  # 6 of the 35 points, to rounding error


@pytest.fixture
def work(monkeypatch):
    """At how many points each output is computed in this process."""
    counts, compute = {}, Study.compute

    def counted(self, points):
        counts.update({name: counts.get(name, 0) + len(points) for name in self.outputs})
        return compute(self, points)

    monkeypatch.setattr(Study, "compute", counted)
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    return counts


def assert_exact(result):
    beta, gamma = np.ix_(*result.points.columns.values())
    np.testing.assert_allclose(result["r0"], sis_r0(beta, gamma), rtol=1e-10)
    np.testing.assert_allclose(result["I"], logistic(beta[..., None], gamma[..., None], result.t), atol=2e-5)
    assert (result.status == "ok").all()


def test_a_store_gains_a_trajectory_with_the_settings_that_it_needs(path, work):
    before = mk.sweep(**small_study(outputs=["r0"], t=None, initial=None, rtol=0.01), store=path, chunk_size=7)["r0"]
    result = mk.sweep(**small_study(), store=path, chunk_size=14)
    assert work == {"r0": 35, "I": 35} and (result["r0"] == before).all()
    assert_exact(result)
    assert not list(path.rglob("earlier"))


def test_a_grid_is_refined(path, work):
    first = mk.sweep(**small_study(points=COARSE), store=path, chunk_size=4)
    lazy = first.to_xarray()
    result = mk.sweep(**small_study(), store=path, chunk_size=7)
    assert work == {"r0": 35, "I": 35}
    assert_exact(result)
    assert_exact(first)  # which reads the store only now
    assert (lazy["I"] == first["I"]).all()


def test_listed_points_are_found_wherever_they_stand_and_keep_their_failures(path, work):
    def run(beta, gamma, outputs):
        with pytest.warns(mk.McKendrickWarning, match="points failed"):
            return mk.sweep(sis(), {"beta": beta, "gamma": gamma}, outputs, store=path, chunk_size=2)

    run([0.2, -1, 0.3, np.nan], [0.9, 0.9, 0.4, 0.9], ["r0"])
    beta, gamma = [0.3, 0.2, np.nan, 0.3, -1, 0.2, 0.2], [0.9, 0.9, 0.9, 0.4, 0.9, 0.4, 0.9]
    result = run(beta, gamma, ["endemic.I", "r0"])
    assert work == {"r0": 4 + 2, "endemic.I": 7}
    np.testing.assert_allclose(result["r0"], [3, 2, np.nan, 6, np.nan, 4, 2], rtol=1e-10)
    np.testing.assert_allclose(result["endemic.I"], 10 * (1 - 1 / result["r0"]), rtol=1e-8)
    with pytest.warns(mk.McKendrickWarning):
        assert result.status.tolist() == mk.sweep(sis(), {"beta": beta, "gamma": gamma}, ["r0"]).status.tolist()


def test_a_store_grows_again_before_it_is_finished_and_shows_what_it_has(path, work):
    mk.sweep(**small_study(points=COARSE, outputs=["r0"]), store=path, chunk_size=2)
    half = mk.sweep(**small_study(outputs=["r0"]), store=path, chunk_size=7, shard=(0, 5))
    assert half.counts() == {"ok": 7 + 4, "failed": 0, "pending": 24} and np.isfinite(half["r0"]).sum() == 11
    third = mk.sweep(**small_study(), store=path, chunk_size=7, shard=(1, 5))
    assert (third.status == "ok").sum() == 7 and np.isfinite(third["r0"]).sum() == 18
    assert_exact(mk.sweep(**small_study(), store=path))
    assert work == {"r0": 35, "I": 35}


def test_an_earlier_chunk_that_is_damaged_is_not_carried_over(path, work):
    mk.sweep(**small_study(points=COARSE), store=path, chunk_size=2)
    os.truncate(path / "I" / "c.1.0.0", 9)
    with pytest.warns(mk.McKendrickWarning, match="computed again: 1"):
        assert_exact(mk.sweep(**small_study(), store=path, chunk_size=14))
    assert work == {"r0": 37, "I": 37}


def test_an_executor_computes_the_remainder(path):
    mk.sweep(**small_study(points=COARSE, outputs=["r0"]), store=path, chunk_size=6)
    with ProcessPoolExecutor(1, processes()) as executor:
        assert_exact(mk.sweep(**small_study(), store=path, chunk_size=14, executor=executor))


@pytest.mark.parametrize(
    ("changes", "difference"),
    [
        ({"outputs": ["r0", "S"]}, "outputs"),
        ({"outputs": ["r0", "I", "S"], "t": range(7)}, "times"),
        ({"outputs": ["r0", "I", "S"], "rtol": 1e-3}, "rtol"),
        ({"outputs": ["r0", "I", "S"], "at": {"S": 5}}, "at"),
        ({"points": mk.grid(beta=np.linspace(0.15, 0.45, 6), gamma=np.linspace(0.1, 1.3, 7))}, "not among"),
    ],
)
def test_a_study_that_gains_but_also_loses_or_changes_is_refused(changes, difference, whole, copy):
    with pytest.raises(mk.DataError, match=rf"different study \([^)]*{difference}"):
        mk.sweep(**small_study(**changes), store=copy)
    assert contents(copy) == contents(whole)


def test_a_run_of_the_smaller_study_stops_without_harm(path, monkeypatch):
    write = Store.write

    def overtaken(self, span, chunk):
        monkeypatch.undo()
        mk.sweep(**small_study(), store=path, chunk_size=14)
        write(self, span, chunk)

    monkeypatch.setattr(Store, "write", overtaken)
    with pytest.raises(mk.DataError, match="another run has given the store more"):
        mk.sweep(**small_study(points=COARSE), store=path, threads=1)
    assert_exact(mk.open_sweep(path))


def test_shards_enlarge_one_store_at_the_same_time(path):
    mk.sweep(**small_study(points=COARSE, outputs=["r0"]), store=path, chunk_size=6)
    context, shards = processes(), [(0, 2), (1, 2), None]
    barrier = context.Barrier(len(shards))
    tasks = [context.Process(target=children.sweep_shard, args=(path, shard, barrier)) for shard in shards]
    assert exit_codes(*tasks) == [0] * len(shards)
    assert_exact(mk.open_sweep(path))


def test_a_kill_at_any_stage_of_growth_loses_nothing(tmp_path):
    expected = mk.sweep(**small_study(points=COARSE), store=tmp_path / "small", chunk_size=6)
    for renames in (1, 4, 10, 14, 16):  # the commit, arrays going out, arrays coming in, the metadata, a chunk
        path = shutil.copytree(tmp_path / "small", tmp_path / str(renames))
        child = processes().Process(target=children.sweep_until_rename, args=(path, renames))
        assert exit_codes(child) == [-signal.SIGKILL]
        found = mk.open_sweep(path)
        assert sorted(found["I"][found.status == "ok"].tolist()) == sorted(expected["I"].reshape(6, -1).tolist())
        assert_exact(mk.sweep(**small_study(), store=path))
        assert not list(path.rglob("*.partial"))


def test_a_prepared_folder_survives_a_kill_while_it_becomes_a_store(whole, path):
    path.mkdir()
    for renames in (1, 4):
        child = processes().Process(target=children.sweep_until_rename, args=(path, renames))
        assert exit_codes(child) == [-signal.SIGKILL]
    assert bits(mk.sweep(**small_study(), store=path)) == bits(mk.open_sweep(whole))


@pytest.mark.filterwarnings("ignore:.*(points failed|begun by)")
@pytest.mark.parametrize(("store", "left"), [("format_1", 3), ("format_1_growing", 2)])
def test_stores_of_earlier_versions_grow(store, left, path, work):
    """The first has 5 of 6 points. The second was made from it by shard 0 of 4 of this study, with chunk_size=2."""
    points = mk.grid(gamma=[0.4, 0.9], beta=[0.5, 0.2, -1, 0.3])
    study = small_study(points=points, outputs=["r0", "I", "root", "final.S"], t=[0, 1, 2])
    result = mk.sweep(**study, store=shutil.copytree(HERE / store, path))
    assert work["r0"] == left and "negative" in result.status[0, 2]
    np.testing.assert_allclose(result["r0"], [[10, 4, np.nan, 6], [5, 2, np.nan, 3]], rtol=1e-10)
    np.testing.assert_allclose(result["final.S"], 10 - result["I"][..., -1], atol=1e-4)
