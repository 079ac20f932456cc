"""Grids, lists and samples of points, and their division into chunks."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from sweeps.cases import sis, sis_r0

import mckendrick as mk
from mckendrick.sweeps.blocks import Blocks
from mckendrick.sweeps.threads import shrinking_spans, thread_count


def test_results_keep_the_shape_of_a_grid():
    beta, gamma = np.array([0.1, 0.2, 0.3]), np.array([0.5, 0.9])
    result = mk.sweep(sis(), mk.grid(gamma=gamma, beta=beta), ["r0"])
    np.testing.assert_allclose(result["r0"], sis_r0(beta, gamma[:, None]), rtol=1e-10)


@pytest.mark.parametrize("form", [dict, lambda x: pd.DataFrame(x, index=[7, 3])])
def test_listed_points_are_taken_row_by_row(form):
    result = mk.sweep(sis(), form({"beta": [0.1, 0.3], "gamma": [0.4, 0.9]}), ["r0"])
    np.testing.assert_allclose(result["r0"], [2, 3], rtol=1e-10)


def test_a_grid_is_not_expanded():
    axis = np.arange(10.0**4)
    points = mk.grid(a=axis, b=axis, c=axis, d=axis)
    assert points.rows(10**16 - 2, 10**16).tolist() == [[9999, 9999, 9999, 9998], [9999] * 4]


@pytest.mark.parametrize(
    ("points", "cause"),
    [
        ({}, "at least one parameter"),
        ({"beta": [1, 2], "gamma": [1]}, "beta has 2, gamma has 1"),
        ({"beta": 0.1}, "with_parameters"),
        ({"beta": []}, "list of numbers"),
        ({"beta": ["0.1"]}, "real numbers"),
        ({"beta": [1j]}, "real numbers"),
        ({"bta": [0.1]}, "Did you mean 'beta'"),
        ([0.1, 0.2], "not list"),
    ],
)
def test_wrong_points_are_explained(points, cause):
    with pytest.raises(mk.ModelError, match=cause):
        mk.sweep(sis(), points, ["r0"])


@pytest.mark.parametrize("method", ["sobol", "lhs"])
def test_a_sample_has_one_point_in_each_stratum(method):
    points = mk.sample(64, 3, x=(2, 4), y=(1e-4, 1, "log"), z=stats.norm(1, 2), method=method)
    for share in ((points["x"] - 2) / 2, np.log10(points["y"]) / 4 + 1, stats.norm(1, 2).cdf(points["z"])):
        assert sorted(np.floor(64 * share)) == list(range(64))


def test_a_sobol_sample_is_also_even_in_two_dimensions():
    points = mk.sample(64, 3, x=(0, 1), y=(0, 1))
    assert (np.histogram2d(points["x"], points["y"], 8, [[0, 1], [0, 1]])[0] == 1).all()


@pytest.mark.parametrize("method", ["sobol", "lhs"])
def test_the_seed_decides_a_sample(method):
    first, again, other = (mk.sample(10, seed, {"n": (0, 1)}, method=method)["n"].tolist() for seed in (1, 1, 2))
    assert first == again != other
    assert len(first) == 10


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"n": 0}, "n must be a whole number"),
        ({"n": 10**15}, "memory"),
        ({"seed": None}, "seed must be a whole number"),
        ({"method": "sobel"}, "Did you mean 'sobol'"),
        ({"x": (1, 0)}, "range of x must be finite and rise"),
        ({"x": (0, 1, "log")}, "above 0"),
        ({"x": (0, 1, 5)}, r"range of x must be \(low, high\)"),
        ({"x": stats.norm}, "frozen"),
        ({"x": stats.norm(0, -1)}, "distribution of x"),
        ({"ranges": {"x": (0, 1)}}, "twice"),
    ],
)
def test_a_wrong_sample_is_explained(changes, cause):
    with pytest.raises(mk.ModelError, match=cause):
        mk.sample(**{"n": 8, "seed": 1, "x": (0, 1)} | changes)


def test_the_chunks_of_a_store_are_boxes_of_consecutive_points():
    random = np.random.default_rng(0)
    for _ in range(200):
        whole, most = tuple(random.integers(1, 8, random.integers(1, 5)).tolist()), int(random.integers(1, 90))
        blocks, numbers = Blocks.of_size(whole, most), np.arange(np.prod(whole)).reshape(whole)
        spans = [blocks.span(index) for index in range(len(blocks))]
        assert [point for span in spans for point in span] == list(range(numbers.size))
        for index, span in enumerate(spans):
            box = tuple(slice(i * n, (i + 1) * n) for i, n in zip(blocks.place(index), blocks.shape, strict=True))
            assert numbers[box].ravel().tolist() == list(span)
            assert len(span) <= most and blocks.holding(span[-1]) == index


def test_chunks_shrink_towards_the_end():
    spans = list(shrinking_spans(10_000, 4, 10, 500))
    sizes = [len(span) for span in spans]
    assert [point for span in spans for point in span] == list(range(10_000))
    assert sizes == sorted(sizes, reverse=True) and (sizes[0], sizes[-2]) == (500, 10)


def test_threads_come_from_the_argument_then_the_environment_then_the_affinity_and_quota(monkeypatch):
    monkeypatch.setattr("os.sched_getaffinity", lambda _: {0, 4, 9}, raising=False)
    monkeypatch.setenv("OMP_NUM_THREADS", "5,2")
    assert (thread_count(7), thread_count()) == (7, 5)
    monkeypatch.setenv("OMP_NUM_THREADS", "many")
    with pytest.raises(mk.ModelError, match="OMP_NUM_THREADS"):
        thread_count()
    monkeypatch.delenv("OMP_NUM_THREADS")
    for quota, expected in ((8, 3), (2, 2)):
        monkeypatch.setattr("mckendrick.sweeps.threads.group_cpus", lambda root, quota=quota: quota)
        assert thread_count() == expected
