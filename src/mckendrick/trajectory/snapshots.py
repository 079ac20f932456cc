"""The densities of a trajectory at one time, as piecewise polynomials in age.

A density is smooth between the ages at which a rate jumps and the ages to which earlier jumps have been carried: those
of the initial densities, and those that a jump in time or a crossing left at age 0 or at a jump in age. Each piece is
interpolated at Gauss points, and halved until its highest terms hold a negligible number of people.
"""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
from numpy.polynomial import chebyshev, legendre

from ..arrays import Array
from ..errors import SolverError
from ..lowering.states import Profiles, support
from ..model.piecewise import Piecewise
from .tracing import Tracer

NODES = legendre.leggauss(8)[0]
HIGHEST_TERMS = np.linalg.inv(chebyshev.chebvander(NODES, len(NODES) - 1))[-2:].T  # from the values at the nodes
MOST_PIECES = 20_000  # of one density
PIECE_ERROR = 0.1  # of rtol: the share of a compartment that the highest terms of one piece may hold
TAIL = 1e-3  # of rtol: the share of an initial density that is cut off an unbounded clock
NARROWEST = 1e-9  # of the oldest age: marks as close as this are one, and a piece as narrow is not halved


def snapshot(tracer: Tracer, time: float, sizes: Mapping[str, float]) -> Profiles:
    """The densities named in `sizes` at `time`, each to the tracer's `rtol` times its entry."""
    profiles: Profiles = {}
    for name, clock in tracer.form.clocks.items():
        if names := [x for x in clock.names if x in sizes]:
            allowed = PIECE_ERROR * tracer.rtol * np.array([sizes[x] for x in names])
            profiles |= _fitted(tracer, name, names, time, allowed)
    return profiles


def _breaks(tracer: Tracer, name: str, time: float) -> Array:
    """0, the oldest age, and the ages between at which a density of the clock `name` may jump or bend."""
    clock, equations, values = tracer.form.clocks[name], tracer.batch.equations, tracer.batch.values
    initial, elapsed = [tracer.profiles[x] for x in clock.names if x in tracer.profiles], time - tracer.first
    end = equations.end(name, values)
    if np.isinf(end[0]):
        end = np.array([elapsed + max((support(x, TAIL * tracer.rtol) for x in initial), default=0)])
    fixed = np.append(0, clock.jumps.locate(equations.known(values), 0, end)[0])
    carried = fixed[:, None] + (time - tracer.walls[tracer.walls <= time])
    inner = np.unique(np.concatenate([fixed, carried.ravel(), *(elapsed + x.jumps for x in initial)]))
    edges = np.append(0, inner[(inner > NARROWEST * end[0]) & (inner < end[0])])
    return np.append(edges[np.diff(edges, append=end[0]) > NARROWEST * end[0]], end[0])


def _landmarks(tracer: Tracer, name: str, time: float, oldest: float) -> Array:
    """The ages at which a density of the clock `name` may have a narrow peak."""
    clock, known = tracer.form.clocks[name], tracer.batch.equations.known(tracer.batch.values)
    marks = np.concatenate(
        [
            clock.jumps.locate(known, 0, np.array([oldest]), landmarks=True)[0],
            time - tracer.form.time_jumps.locate(known, tracer.first, np.array([time]), landmarks=True)[0],
            *(time - tracer.first + tracer.profiles[x].landmarks for x in clock.names if x in tracer.profiles),
        ]
    )
    return marks[(marks > 0) & (marks < oldest)]


def _fitted(tracer: Tracer, name: str, names: list[str], time: float, allowed: Array) -> Profiles:
    breaks = _breaks(tracer, name, time)
    oldest = breaks[-1]
    landmarks = _landmarks(tracer, name, time, oldest)
    edges = np.unique(np.concatenate([breaks, landmarks, oldest * 0.5 ** np.arange(5)]))
    edges = edges[np.diff(edges, append=np.inf) > NARROWEST * oldest]
    low, high, lows, pieces = edges[:-1], edges[1:], [], []
    while low.size:
        if low.size > MOST_PIECES:
            raise SolverError(f"the densities at t = {time:g} are too rough in age. Give simulate a looser rtol.")
        ages = (low[:, None] + (high - low)[:, None] * (1 + NODES) / 2).ravel()
        densities = tracer.densities(name, np.full(ages.size, time), ages)
        values = np.stack([densities[x].reshape(len(low), -1) for x in names], axis=1)
        missed = np.abs(values @ HIGHEST_TERMS).max(axis=2) * (high - low)[:, None]
        good = (missed <= allowed).all(axis=1) | (high - low < NARROWEST * oldest)
        lows.append(low[good])
        pieces.append(values[good])
        middle = (low + high)[~good] / 2
        low, high = np.append(low[~good], middle), np.append(middle, high[~good])
    order = np.argsort(np.concatenate(lows))
    edges, values = np.append(np.concatenate(lows)[order], np.nextafter(oldest, np.inf)), np.concatenate(pieces)[order]
    profiles = {x: Piecewise.through(edges, NODES, values[:, i], 0.0, breaks[1:]) for i, x in enumerate(names)}
    for profile in profiles.values():
        profile.landmarks = landmarks
    return profiles
