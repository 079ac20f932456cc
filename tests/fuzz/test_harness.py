"""A seed that is refused would leave the code behind that refusal unfuzzed."""

import warnings

import pytest
from fuzz import harness

import mckendrick as mk


@pytest.mark.parametrize("name", harness.TARGETS)
def test_every_seed_is_accepted(name, tmp_path):
    target, path = harness.TARGETS[name], harness.prepare(tmp_path)
    for seed in target.seeds:
        with warnings.catch_warnings(action="ignore", category=mk.McKendrickWarning):
            assert target.run(harness.overwrite(path, seed))
