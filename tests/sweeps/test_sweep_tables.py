"""A sweep's result as a dataset, a data frame and CSV."""

import csv
import io
import os
import sys

import numpy as np
import pandas as pd
import pytest
from sweeps.cases import logistic, sis, sis_r0, small_study

import mckendrick as mk
from mckendrick.sweeps import result as results
from mckendrick.sweeps.tables import write_csv


@pytest.fixture(scope="module", params=["memory", "store"])
def result(request, tmp_path_factory):
    store = tmp_path_factory.mktemp("tables") / "run.zarr" if request.param == "store" else None
    return mk.sweep(**small_study(), store=store, chunk_size=14)


def test_a_dataset_names_the_axes(result):
    data = result.to_xarray()
    assert (data["r0"].dims, data["I"].dims) == (("beta", "gamma"), ("beta", "gamma", "t"))
    assert float(data["I"].sel(beta=0.45, gamma=0.1, t=2)) == pytest.approx(logistic(0.45, 0.1, 2), rel=1e-5)
    assert (data["status"].values == "ok").all()


def test_a_frame_has_a_row_for_each_point_and_time(result):
    frame = result.to_pandas()
    assert list(frame) == ["beta", "gamma", "t", "r0", "I", "status"] and len(frame) == 35 * 6
    np.testing.assert_allclose(frame["I"], logistic(frame["beta"], frame["gamma"], frame["t"]), atol=1e-5)
    np.testing.assert_allclose(frame["r0"], sis_r0(frame["beta"], frame["gamma"]), rtol=1e-10)


def test_csv_keeps_every_digit_of_the_frame(result, tmp_path, monkeypatch):
    monkeypatch.setattr(results, "ROWS", 50)
    result.to_csv(tmp_path / "run.csv")
    read = pd.read_csv(tmp_path / "run.csv", converters=dict.fromkeys(["beta", "gamma", "t", "r0", "I"], float))
    pd.testing.assert_frame_equal(read, result.to_pandas(), check_exact=True)


def test_listed_points_share_one_dimension():
    data = mk.sweep(sis(), {"beta": [0.1, 0.3], "gamma": [0.4, 0.9]}, ["r0"]).to_xarray()
    assert data["r0"].dims == data["gamma"].dims == ("point",)
    assert data["gamma"].values.tolist() == [0.4, 0.9]


@pytest.mark.parametrize("stored", [False, True])
def test_names_that_collide_are_kept_apart(stored, tmp_path):
    model, store = sis(beta="r0*status/10", r0=2, status=1), tmp_path / "run.zarr" if stored else None
    result = mk.sweep(model, mk.grid(r0=[2, 3], status=[2]), ["r0"], store=store)
    row = {"parameter.r0": 3, "parameter.status": 2, "r0": pytest.approx(6), "status": "ok"}
    assert result.to_pandas().iloc[1].to_dict() == row
    assert result.to_xarray()["r0"].dims == ("parameter.r0", "parameter.status")


def test_an_unknown_output_lists_the_known_ones(result):
    with pytest.raises(mk.ModelError, match="Known: r0, I"):
        result["endemic.S"]


def rows_of(part):
    write_csv(text := io.StringIO(), [part])
    return list(csv.reader(io.StringIO(text.getvalue())))


@pytest.mark.parametrize(
    "text", ["=1+1", "+1", "-beta is negative", "@x", "\t=1", " =1", "TRUE", "MAR1", "sept2", "August1"]
)
def test_text_that_a_spreadsheet_would_evaluate_is_marked(text):
    assert rows_of({text: np.array([text], object), "x": np.array([-1.5])}) == [[f"'{text}", "x"], [f"'{text}", "-1.5"]]


@pytest.mark.parametrize("text", ["beta1", "E1", "decay", "marker2", 'flow S -> I: "a", b\nc'])
def test_other_text_is_left_as_it_is(text):
    assert rows_of({text: np.array([text], object)}) == [[text], [text]]


def test_a_complex_column_becomes_two():
    assert rows_of({"root": np.array([-0.5 + 2j])}) == [["root.real", "root.imag"], ["-0.5", "2.0"]]


def test_a_file_with_greek_names_is_marked_as_utf8(tmp_path):
    write_csv(tmp_path / "x.csv", [{"β": np.ones(1)}])
    assert (tmp_path / "x.csv").read_bytes() == "β\n1.0\n".encode("utf-8-sig")


def test_a_table_that_fails_midway_leaves_the_old_file(tmp_path):
    def parts():
        yield {"x": np.ones(3)}
        raise KeyboardInterrupt

    (tmp_path / "x.csv").write_text("old")
    with pytest.raises(KeyboardInterrupt):
        write_csv(tmp_path / "x.csv", parts())
    assert [(x.name, x.read_text()) for x in tmp_path.iterdir()] == [("x.csv", "old")]


def test_links_and_pipes_are_written_through(tmp_path):
    (tmp_path / "link").symlink_to("x.csv")
    os.mkfifo(tmp_path / "pipe")
    with open(os.open(tmp_path / "pipe", os.O_RDONLY | os.O_NONBLOCK)) as reader:
        for name in ("link", "pipe"):
            write_csv(tmp_path / name, [{"x": np.ones(1)}])
        assert reader.read() == (tmp_path / "x.csv").read_text() == "x\n1.0\n"


@pytest.mark.parametrize(
    ("module", "use"),
    [
        ("xarray", lambda path: mk.sweep(**small_study()).to_xarray()),
        ("pandas", lambda path: mk.sweep(**small_study()).to_pandas()),
        ("zarr", lambda path: mk.sweep(**small_study(), store=path)),
        ("zarr", mk.open_sweep),
    ],
)
def test_a_missing_extra_names_the_install_command(module, use, tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(mk.McKendrickError, match=r'pip install "\.\[store\]"'):
        use(tmp_path / "run.zarr")
    assert not list(tmp_path.iterdir())
