"""What a cycle with clocks has besides its totals: other records, and densities."""

from __future__ import annotations

import numpy as np

from ..arrays import Array
from ..errors import ModelError, SolverError
from ..lowering.batch import Batch
from ..lowering.form import Clock
from ..model.expression import TIME, Node
from ..model.piecewise import Piecewise
from ..trajectory.cells.densities import drives_of, linear_form
from ..trajectory.engines import LEAST_PEAK
from ..trajectory.history import sampled_history
from ..trajectory.request import Request
from ..trajectory.tracing import Tracer
from .ages import plan_for
from .cohorts import NO_RECORDS, CohortLadder, ladder_for
from .orbits import RESIDUAL, RTOL, SHARES, Orbit, carried
from .shooting import Shot, newton


def records(orbit: Orbit, request: Request, floors: Array) -> Array:
    """[record, time]. If they need other cells, the cycle is found again on those."""
    ladder, known = orbit.ladder, [x._replace(values=orbit.values) for x in orbit.shots]
    assert isinstance(ladder, CohortLadder)
    free, start = orbit.problem.phase is not None, ladder[len(known) - 1].unload(known[-1].x)
    if free and any(x.depends & TIME for group in request for x in group):
        raise ModelError("a cycle of a model with constant rates has no dates, so an expression on it cannot use t")
    needed = ladder_for(Batch(ladder.batch.model, orbit.values[None]), start, orbit.period, not free, request)
    assert isinstance(needed, CohortLadder)
    if not ladder.layout.serves_for(needed.layout):
        ladder, known = needed, [known[-1]._replace(x=needed[0].load(start))]
    shots: list[Shot] = []
    results, error = [], np.inf
    for index in range(len(ladder.levels)):
        guess = known[index] if index < len(known) else carried(ladder, index, shots[-1])
        if (equation := newton(ladder[index], orbit.problem, guess, None, RESIDUAL * RTOL)) is None:
            break
        shots.append(shot := equation.shot)
        results.append(ladder[index].record(request, shot.x, shot.period * SHARES, shot.values))
        limit, error = ladder.limit(results, floors + LEAST_PEAK)
        if error <= RTOL:
            return limit
    raise SolverError(f"this could be followed over the cycle only to an error of about {error:.1e}, not {RTOL:g}")


class PeriodicTracer(Tracer):
    """The drives repeat, so every characteristic can be followed from birth. That is done up to the age `oldest`."""

    def __init__(self, batch: Batch, orbit: Orbit, oldest: float) -> None:
        ladder, period = orbit.ladder, orbit.period
        assert isinstance(ladder, CohortLadder)
        plan = plan_for(batch.equations, NO_RECORDS, True)[0]
        form, exposures = linear_form(plan)

        def drives(times: Array) -> Array:
            levels = zip(ladder.weights(len(orbit.shots))[0], orbit.shots, strict=True)
            state = sum(
                weight * ladder[i].record(NO_RECORDS, shot.x, times * shot.period / period, shot.values, history=True)
                for i, (weight, shot) in enumerate(levels)
                if weight
            )
            return drives_of(plan, form, exposures, batch, np.asarray(state), times)

        walls = np.concatenate([[0], ladder.layout.jumps, [period]])
        once = sampled_history(form, walls, ladder.layout.step, ladder.levels[len(orbit.shots) - 1], drives)
        copies = period * np.arange(-np.ceil(oldest / period) - 1, 1)[:, None]
        self.batch, self.profiles, self.rtol, self.period = batch, dict[str, Piecewise](), RTOL, period
        self.form, self.history, self.first = form, once.drives, float(copies[0, 0])
        self.walls, self.stops = ((copies + x[:-1]).ravel() for x in (once.walls, once.stops))

    def _along(self, clock: Clock, time: Node) -> dict[Node, Node]:
        return super()._along(clock, time % self.period)
