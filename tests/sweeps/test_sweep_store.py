"""A sweep on disk: its layout, its restart, and all that may go wrong on the way."""

import errno
import json
import os
import random
import shutil
import signal
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from sweeps import children
from sweeps.cases import (
    AtOnce,
    bits,
    contents,
    exit_codes,
    finished_chunks,
    logistic,
    processes,
    sis,
    sis_r0,
    small_study,
)

import mckendrick as mk
from mckendrick import kernels
from mckendrick.sweeps import memory, opening
from mckendrick.sweeps import store as stores

FORMAT_1 = Path(__file__).parent / "format_1"  # never written again: every later version must open it


def test_a_store_holds_the_bits_of_a_sweep_in_memory(whole):
    assert bits(mk.open_sweep(whole)) == bits(mk.sweep(**small_study()))


def test_xarray_reads_the_values_and_the_record(whole):
    data, expected = xr.open_zarr(whole), mk.sweep(**small_study()).to_xarray()
    for name in ("r0", "I"):
        xr.testing.assert_equal(data[name].compute(), expected[name])
    assert mk.Model.from_dict(json.loads(data.attrs["model"])) == sis()
    assert json.loads(data.attrs["initial"]) == {"S": 9, "I": 1}
    stamp = {"mckendrick_format": 1, "mckendrick_version": mk.__version__, "rtol": 1e-6, "outputs": ["r0", "I"]}
    assert stamp.items() <= data.attrs.items()


def test_listed_points_and_failures_survive_the_store(path):
    study = small_study(points={"beta": [0.2, -1, 0.3, np.nan, 0.4], "gamma": [0.9] * 5})
    for _ in range(2):  # a run that computes nothing still tells of the failures
        with pytest.warns(mk.McKendrickWarning, match="2 of 5 points failed"):
            result = mk.sweep(**study, store=path, chunk_size=2)
    data = xr.open_zarr(path)
    assert data["I"].dims == ("point", "t") and "beta" in data.coords
    assert data["status"].values.tolist() == result.status.tolist() and "negative" in result.status[1]
    np.testing.assert_allclose(data["r0"], [2, np.nan, 3, np.nan, 4], rtol=1e-10)


def test_a_second_run_computes_only_what_is_missing(whole, copy, computed):
    (copy / "I" / "c.1.1.0").unlink()
    unfinished = mk.open_sweep(copy)
    assert np.argwhere(unfinished.status == "pending").tolist() == [[1, 2], [1, 3]]
    assert (np.isnan(unfinished["r0"]) == (unfinished.status == "pending")).all()
    assert unfinished.counts() == {"ok": 33, "failed": 0, "pending": 2}
    mk.sweep(**small_study(), store=copy)
    np.testing.assert_allclose(computed, [[0.225, 0.5], [0.225, 0.7]])
    assert contents(copy) == contents(whole)


@pytest.mark.parametrize(
    ("changes", "difference"),
    [
        ({"model": sis(mu=0.1000001)}, "model.parameters.mu: 0.1 there, 0.1000001 here"),
        ({"points": mk.grid(beta=np.linspace(0.15, 0.46, 5), gamma=np.linspace(0.1, 1.3, 7))}, "other values of beta"),
        ({"points": mk.grid(beta=[0.2], gamma=[0.9])}, "5 beta x 7 gamma"),
        ({"points": mk.grid(beta=[0.2])}, "swept parameters"),
        ({"outputs": ["r0"]}, "outputs"),
        ({"t": [0, 1, 2, 3, 4, 6]}, "times"),
        ({"initial": {"S": 9, "I": 2}}, "initial.I"),
        ({"rtol": 1e-7}, "rtol"),
    ],
)
def test_another_study_is_refused_and_the_store_untouched(changes, difference, whole, copy):
    with pytest.raises(mk.DataError, match=f"different study .*{difference}"):
        mk.sweep(**small_study(**changes), store=copy)
    assert contents(copy) == contents(whole) and os.listdir(copy.parent) == [copy.name]


def test_a_function_is_recognised_by_its_values(path, computed):
    def run(age):
        model = mk.models.sei(max_age=60, m=lambda a: np.where(a < age, 0.01, 0.03))
        return mk.sweep(model, {"delta": [2]}, ["r0"], store=path)

    assert bits(run(30)) == bits(run(30)) and len(computed) == 1
    with pytest.raises(mk.DataError, match=r"parameters\.m has other values"):
        run(30.01)


def test_an_equilibrium_at_the_start_is_recognised_by_its_values(path, computed):
    def run(delta):
        model = mk.models.sei(max_age=60)
        start = mk.endemic(model.with_parameters(delta=delta))
        return mk.sweep(model, {"mu_I": [2]}, ["final.I"], t=[0, 1], initial=start, store=path)

    assert bits(run(4)) == bits(run(4)) and len(computed) == 1
    with pytest.raises(mk.DataError, match=r"initial\.\w has other values"):
        run(4.001)


def test_a_folder_or_file_of_the_user_is_left_alone(tmp_path):
    (tmp_path / "notes.txt").write_text("mine")
    for place in (tmp_path, tmp_path / "notes.txt"):
        with pytest.raises(mk.DataError, match="not the store of a sweep"):
            mk.sweep(**small_study(), store=place)
    assert contents(tmp_path) == {"notes.txt": b"mine"}


def test_a_prepared_folder_is_filled_and_not_replaced(path, monkeypatch):
    path.mkdir()
    path.chmod(0o2770)
    monkeypatch.chdir(path)
    before = path.stat()
    assert mk.sweep(sis(), {"beta": [0.3]}, ["r0"], store=".")["r0"] == pytest.approx([3])
    assert (path.stat().st_ino, path.stat().st_mode) == (before.st_ino, before.st_mode) and "r0" in os.listdir()


@pytest.mark.parametrize("with_dask", [True, False])
def test_a_stored_result_works_in_xarray_as_one_in_memory(with_dask, whole, tmp_path, monkeypatch):
    if not with_dask:
        monkeypatch.setattr("mckendrick.sweeps.dataset.find_spec", lambda name: None)
    data, expected = mk.open_sweep(whole).to_xarray(), mk.sweep(**small_study()).to_xarray()
    assert bool(data.chunks) == with_dask and data.attrs["mckendrick_simd"] == kernels.LEVEL
    for use in (
        lambda x: x.where(x.r0 > 3),
        lambda x: x.reindex(beta=[0.15, 9]),
        lambda x: xr.concat([x, expected], "run"),
        lambda x: x.isel(beta=[4, 0, 0], gamma=slice(None, None, -2), t=3),
        lambda x: x.isel(beta=-1, gamma=2),
        lambda x: x.isel(beta=slice(0)),
    ):
        xr.testing.assert_equal(use(data).compute(), use(expected))
    data.to_netcdf(tmp_path / "run.nc", engine="scipy")
    xr.testing.assert_equal(xr.load_dataset(tmp_path / "run.nc"), expected)


def test_another_chunk_size_is_a_warning(whole, copy):
    with pytest.warns(mk.McKendrickWarning, match="chunk_size=5 has no effect.* 20 chunks of up to 2 points"):
        mk.sweep(**small_study(), store=copy, chunk_size=5)
    assert contents(copy) == contents(whole)


def test_a_sweep_killed_at_random_moments_resumes_to_the_same_bytes(whole, path):
    chance, expected, midway = random.Random(5), mk.open_sweep(whole), 0
    moments = [4, 25, *(chance.randrange(1, 24) for _ in range(6))]
    for seed, events in enumerate(moments):
        if seed == 2:  # the first two die while they create the store
            mk.sweep(**small_study(), store=path, chunk_size=2, shard=(0, 20))
        child = processes().Process(target=children.sweep_until_killed, args=(path, seed, events))
        assert exit_codes(child) in ([-signal.SIGKILL], [0])
        if path.exists():
            found = mk.open_sweep(path)
            done = found.status == "ok"
            assert (found["I"][done] == expected["I"][done]).all() and np.isnan(found["I"][~done]).all()
            midway += done.any() and not done.all()
    mk.sweep(**small_study(), store=path, chunk_size=2)
    assert midway >= 3
    assert contents(path) == contents(whole) and os.listdir(path.parent) == [path.name]


def test_a_chunk_that_does_not_fit_on_the_disk_does_not_count(path):
    study = small_study(t=np.linspace(0, 5, 600))
    assert exit_codes(processes().Process(target=children.sweep_with_room_for, args=(300, path))) == [0]
    assert not list(path.parent.iterdir())
    assert exit_codes(processes().Process(target=children.sweep_with_room_for, args=(20_000, path))) == [0]
    assert mk.open_sweep(path).counts()["pending"] == 35
    assert bits(mk.sweep(**study, store=path)) == bits(mk.sweep(**study))


def test_a_disk_that_reports_late_that_it_is_full_loses_no_finished_chunk(whole, path, monkeypatch):
    def sync(descriptor):
        if len(finished_chunks(path)) == 3:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    with monkeypatch.context() as patch, pytest.raises(mk.DataError, match=r"No space left.*run again"):
        patch.setattr(os, "fsync", sync)
        mk.sweep(**small_study(), store=path, chunk_size=2, threads=1)
    assert mk.open_sweep(path).counts()["ok"] == 6
    assert contents(path).items() < contents(whole).items()


@pytest.mark.parametrize("shards", [[(0, 3), (1, 3), (2, 3)], [None, None, (1, 2)]], ids=["apart", "overlapping"])
def test_shards_create_and_fill_one_store_at_the_same_time(shards, whole, path):
    if shards[0]:
        path.mkdir()
    context = processes()
    barrier = context.Barrier(len(shards))
    tasks = [context.Process(target=children.sweep_shard, args=(path, shard, barrier)) for shard in shards]
    assert exit_codes(*tasks) == [0] * len(shards)
    assert contents(path) == contents(whole) and os.listdir(path.parent) == [path.name]


def test_shards_share_out_even_a_small_sweep(path, computed):
    counts = []
    for index in range(3):
        result = mk.sweep(sis(), {"beta": [0.1, 0.2, 0.3, 0.4, 0.5, 0.6]}, ["r0"], store=path, shard=(index, 3))
        counts.append(result.counts()["ok"])
    assert counts == [2, 4, 6] and len(computed) == 6


def test_every_task_of_a_large_array_has_work_for_all_its_threads(path):
    points, tasks = mk.grid(beta=np.linspace(0.1, 0.3, 300), gamma=np.linspace(0.1, 1, 300)), []
    for index in (0, 63):
        executor = AtOnce(workers=16)
        result = mk.sweep(sis(), points, ["r0"], store=path, shard=(index, 64), executor=executor)
        tasks.append(executor.submitted)
    done, (beta, gamma) = result.status == "ok", points.columns.values()
    assert min(tasks) >= 16 and done.sum() == pytest.approx(2 * len(points) / 64, rel=0.25)
    np.testing.assert_allclose(result["r0"][done], sis_r0(beta[:, None], gamma)[done], rtol=1e-10)


def test_threads_that_share_a_chunk_write_the_bytes_of_one_thread(tmp_path):
    for threads in (1, 5):
        with pytest.warns(mk.McKendrickWarning, match="100 of 700 points failed"):
            points, path = {"beta": np.linspace(-0.0995, 0.5995, 700)}, tmp_path / str(threads)
            mk.sweep(sis(), points, ["r0"], store=path, chunk_size=700, threads=threads)
    assert contents(tmp_path / "1") == contents(tmp_path / "5")


def test_a_shard_without_chunks_says_so(copy):
    with pytest.warns(mk.McKendrickWarning, match="shard 20 of 64 has nothing to do.*at most 20 shards"):
        mk.sweep(**small_study(), store=copy, shard=(20, 64))


def test_results_larger_than_memory_go_to_disk_and_are_read_in_parts(path, monkeypatch):
    study = small_study(points=mk.grid(beta=np.linspace(0.15, 0.45, 1600)), outputs=["I"], t=np.linspace(0, 5, 2001))
    room = 1600 * 2001 * 8 // 2
    monkeypatch.setattr(memory, "machine_memory", lambda: room)
    with pytest.raises(mk.ModelError, match="Give a store"):
        mk.sweep(**study)
    tracemalloc.start()
    try:
        result = mk.sweep(**study, store=path, threads=1)
        assert tracemalloc.get_traced_memory()[1] < room
    finally:
        tracemalloc.stop()
    with pytest.raises(mk.ModelError, match="to_xarray"):
        result["I"]
    np.testing.assert_allclose(result.to_xarray()["I"][-1], logistic(0.45, 0.9, study["t"]), atol=1e-5)


@pytest.mark.parametrize("damage", [lambda x: x[:-5], lambda x: x[:30] + bytes([x[30] ^ 1]) + x[31:]])
def test_a_chunk_damaged_later_is_never_returned_and_is_computed_again(damage, whole, copy, computed):
    file = copy / "I" / "c.2.0.0"
    file.write_bytes(damage(file.read_bytes()))
    with pytest.raises(mk.DataError, match=r"c\.2\.0\.0 is damaged"):
        mk.open_sweep(copy)["I"]
    with pytest.warns(mk.McKendrickWarning, match=r"computed again: 1, .*c\.2\.0\.0"):
        mk.sweep(**small_study(), store=copy)
    assert len(computed) == 2 and contents(copy) == contents(whole)


@pytest.mark.parametrize("damage", [os.remove, lambda file: os.truncate(file, 0)], ids=["lost", "emptied"])
@pytest.mark.parametrize("file", ["r0/c.1.1", "status/c.1.1"])
def test_a_chunk_that_is_lost_or_emptied_is_pending(file, damage, whole, copy):
    before = mk.open_sweep(copy).to_xarray()
    damage(copy / file)
    with pytest.raises(mk.DataError, match=r"c\.1\.1"):
        before.load()
    result = mk.open_sweep(copy)
    data = result.to_xarray()
    assert result.counts()["pending"] == 2 and data.status[1, 2:4].values.tolist() == ["pending"] * 2
    assert (data.r0.isnull() == (data.status == "pending")).all()
    mk.sweep(**small_study(), store=copy)
    assert contents(copy) == contents(whole)


@pytest.mark.parametrize(
    ("damage", "cause"),
    [
        (shutil.rmtree, "there is no store"),
        (lambda x: (x / "zarr.json").write_text("{"), "damaged"),
        (lambda x: (x / "beta" / "c.0").unlink(), "values of beta are missing"),
        (
            lambda x: (x / "zarr.json").write_text('{"zarr_format": 3, "node_type": "group"}'),
            "not the store of a sweep",
        ),
    ],
)
def test_a_damaged_store_is_explained(damage, cause, copy):
    damage(copy)
    with pytest.raises(mk.DataError, match=cause):
        mk.open_sweep(copy)


def test_a_later_format_is_refused(copy):
    record = json.loads((copy / "zarr.json").read_text())
    record["attributes"]["mckendrick_format"] = stores.FORMAT + 1
    (copy / "zarr.json").write_text(json.dumps(record))
    with pytest.raises(mk.DataError, match="Upgrade mckendrick"):
        mk.open_sweep(copy)


def format_1_study():
    return small_study(points=mk.grid(gamma=[0.4, 0.9], beta=[0.2, -1, 0.3]), outputs=["r0", "I", "root"], t=[0, 1, 2])


def test_a_store_of_format_1_opens():
    result = mk.open_sweep(FORMAT_1)
    assert result.points.columns["beta"].tolist() == [0.2, -1, 0.3] and result.t.tolist() == [0, 1, 2]
    assert result.status[:, ::2].tolist() == [["ok", "ok"], ["ok", "pending"]] and "negative" in result.status[0, 1]
    np.testing.assert_allclose(result["r0"], [[4, np.nan, 6], [2, np.nan, np.nan]], rtol=1e-10)
    np.testing.assert_allclose(result["I"][0, 2], logistic(0.3, 0.4, result.t), atol=1e-5)
    np.testing.assert_allclose(result["root"][0], [-0.1, np.nan, -0.1], rtol=1e-6)
    for name in result:
        np.testing.assert_array_equal(result.to_xarray()[name], result[name])


def test_a_later_version_continues_a_store_of_format_1_and_says_so(path, computed, monkeypatch):
    monkeypatch.setattr(opening, "__version__", "99")
    with pytest.warns(mk.McKendrickWarning) as caught:
        result = mk.sweep(**format_1_study(), store=shutil.copytree(FORMAT_1, path))
    assert "begun by mckendrick 0.1.0, and is continued by 99" in str(caught[0].message)
    assert computed == [[0.9, 0.3]] and result["r0"][1, 2] == pytest.approx(sis_r0(0.3))
