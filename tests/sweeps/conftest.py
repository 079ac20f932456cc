import shutil

import pytest
from sweeps.cases import small_study

import mckendrick as mk
from mckendrick.sweeps.study import Study


@pytest.fixture(scope="session")
def whole(tmp_path_factory):
    """The store of an undisturbed run, in 20 chunks."""
    path = tmp_path_factory.mktemp("whole") / "run.zarr"
    mk.sweep(**small_study(), store=path, chunk_size=2, threads=1)
    return path


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.zarr"


@pytest.fixture
def copy(whole, path):
    return shutil.copytree(whole, path)


@pytest.fixture
def computed(monkeypatch):
    """The points that are computed in this process."""
    rows, compute = [], Study.compute
    monkeypatch.setattr(Study, "compute", lambda self, points: rows.extend(points.tolist()) or compute(self, points))
    return rows
