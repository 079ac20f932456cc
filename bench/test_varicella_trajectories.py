"""Row 3: 20,000 trajectories of the varicella model, which has no clock, to an error of 1e-6."""

import numpy as np
import pytest
from peers import varicella_trajectories as peer
from peers.measures import error_over_peak

import mckendrick as mk

VALUES = np.linspace(3e-4, 1.2e-3, 20_000)  # of beta1: R0 from 1.4 to 3.8
# Each peer, its tolerance (picked with hindsight), and the spacing of the points that it is timed on.
PEERS = {
    "Numba": (peer.with_numba, 9e-7, 1),
    "diffrax": (peer.with_diffrax, 6e-7, 1),
    "SciPy": (peer.with_scipy, 6e-8, 200),
}


@pytest.fixture(scope="module")
def exact():
    return peer.with_numba(VALUES, 1e-11)


def test_mckendrick(race, exact):
    model, initial = mk.models.varicella(), dict(zip("SVEIQR", peer.START, strict=True))

    def run():
        return mk.sweep(model, {"beta1": VALUES}, ["I"], t=peer.TIMES, initial=initial)["I"]

    race(row="3", name="mckendrick", run=run, points=len(VALUES), error=lambda x: error_over_peak(x, exact), limit=1e-6)


@pytest.mark.parametrize("name", PEERS)
def test_peer(race, exact, name):
    solve, tolerance, spacing = PEERS[name]
    values = VALUES[::spacing].copy()
    race(
        row="3",
        name=name,
        run=lambda: solve(values, tolerance),
        points=len(values),
        error=lambda x: error_over_peak(x, exact[::spacing]),
        limit=1e-6,
    )
