"""Names that the examples in docstrings take for granted."""

import numpy as np
import pytest

import mckendrick as mk


@pytest.fixture(autouse=True)
def _docstring_names(request, doctest_namespace, monkeypatch):
    doctest_namespace.update(mk=mk, np=np)
    if isinstance(request.node, pytest.DoctestItem):
        monkeypatch.chdir(request.getfixturevalue("tmp_path"))
