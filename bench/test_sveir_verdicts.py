"""Row 5: stability verdicts of SVEIR, across its threshold and its Hopf boundary."""

import numpy as np
import pytest
from peers import sveir_collocation
from threadpoolctl import threadpool_limits

import mckendrick as mk
from mckendrick.sweeps.threads import thread_count

RANDOM = np.random.default_rng(0)
POINTS = {"b": RANDOM.uniform(0.1, 0.6, 1000), "psi": RANDOM.uniform(0.005, 0.1, 1000)}


def collocation(size):
    with threadpool_limits(1):
        return sveir_collocation.verdicts(POINTS, size, thread_count())


@pytest.fixture(scope="module")
def error():
    """The share of verdicts that differ from those of a fine collocation."""
    exact = collocation(28)
    return lambda verdicts: np.mean(verdicts != exact)


def test_ours(race, error):
    model = mk.models.sveir(**sveir_collocation.MODEL)
    race("5", "mckendrick", lambda: mk.sweep(model, POINTS, ["stable"])["stable"], 1000, error, 0)


def test_collocation(race, error):
    size = next(size for size in range(12, 29) if error(collocation(size)) == 0)
    race("5", f"collocation, {size} nodes", lambda: collocation(size), 1000, error, 0, rounds=2)
