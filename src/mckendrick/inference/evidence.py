"""Data beside a model: what a batch of points expects of them, and how likely they are then."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..arrays import Array
from ..errors import DataError, ModelError
from ..lowering.batch import Batch
from ..lowering.states import State
from ..model.equations import Equations
from ..model.expression import Node, postorder
from ..model.model import Model
from ..results.quantities import Course, by_age_in_endemic_state, in_endemic_state, quantity, require_steady
from ..results.starts import Initial, Origin
from ..results.thresholds import Steady
from .distributions import DISTRIBUTIONS
from .observed import Observed

STEADY_NOISE = 1e-11  # of an endemic state, as a rule: its integrals converge far beyond the promise


class Expected(NamedTuple):
    """For each `Observed`, an array [point, graph, value]: its expression, and its spread if that is one too."""

    values: list[Array]
    noise: Array  # [point], relative to their peaks, in the difference of two points


class _Series:
    """One `Observed`, with its expressions resolved."""

    def __init__(self, equations: Equations, data: Observed) -> None:
        self.data, self.place, self.distribution = data, data._place, DISTRIBUTIONS[data.distribution]
        self.present = np.flatnonzero(~np.isnan(data.values))
        self.values, shape = data.values[self.present], data._shape
        self.shape = shape[self.present] if isinstance(shape, np.ndarray) else None
        self.clock = None if data.ages is None else self._clock(equations)
        self.graphs = [self._graph(equations, x) for x in (data.expression, shape) if isinstance(x, str)]
        if data.t is None:
            require_steady(self.graphs, self.place)
        if any(x.op == "contact" for x in postorder(self.graphs, lambda x: x.op == "integral")):
            raise ModelError(f"{self.place}: contact(...) can be observed only inside an integral")

    def _clock(self, equations: Equations) -> str:
        declared = equations.strata.declared
        named = {declared[x].clock if x in declared else x for x in self.data._names} & equations.ends.keys()
        if len(clocks := named or equations.ends.keys()) != 1:
            raise ModelError(f"{self.place}: with ages=, the expression must be one in the densities of one clock")
        clock = str(next(iter(clocks)))
        assert self.data.ages is not None
        if (oldest := self.data.ages[self.present].max()) > equations.reach[clock]:
            raise DataError(
                f"{self.place}: the age {oldest:g} is past the end of the clock, {equations.reach[clock]:g}"
            )
        return clock

    def _graph(self, equations: Equations, text: str) -> Node:
        axes, graphs = quantity(equations, text, self.place, self.clock)
        if axes:
            raise ModelError(
                f"{self.place}: this has a value for each {' and '.join(axes)}. Add them up with sum(...)."
            )
        return graphs[0]

    def log_likelihood(self, batch: Batch, expected: Array, rtol: float) -> Array:
        """For each point. One at which the distribution does not exist fails."""
        log_density, _, needs, lowest, highest = self.distribution
        mean, shape = expected[:, 0, self.present], self.shape
        inside = np.minimum(np.maximum(mean, lowest), highest)
        if not (np.isfinite(mean).all() and (inside == mean).all()):  # the solver's error may take it a little outside
            scale = highest if np.isfinite(highest) else np.abs(mean).max(axis=1, keepdims=True)
            sound = np.isfinite(mean) & (np.abs(inside - mean) <= 2 * rtol * scale)
            self._fail(batch, ~sound, mean, f"which no {self.data.distribution} values can scatter around")
        if len(self.graphs) > 1:
            shape = expected[:, 1, self.present]
            self._fail(batch, ~((shape > 0) & np.isfinite(shape)), shape, f"but as {needs} it must be positive")
        return log_density(self.values, inside, shape).sum(axis=1)

    def information(self, expected: Array) -> Array:
        """For each pair of points after the first, the Fisher information on a step from one to the other."""
        values = expected[..., self.present]
        weights = self.distribution.information(values[0, 0], values[0, 1] if len(self.graphs) > 1 else self.shape)
        return np.asarray(np.nansum((values[3::2, 0] - values[2::2, 0]) ** 2 * weights, axis=1))

    def _fail(self, batch: Batch, wrong: Array, values: Array, why: str) -> None:
        for row in batch.living(np.flatnonzero(wrong.any(axis=1))):
            entry = wrong[row].argmax()
            batch.fail(
                [row], ModelError(f"{self.place}: entry {self.present[entry]} gets {values[row, entry]:.6g}, {why}")
            )


class Evidence:
    """Trajectories begin at `start`, by default the first time in the data. `columns` are the parameters in use."""

    def __init__(
        self,
        model: Model,
        data: Sequence[Observed],
        initial: Initial | None,
        start: float | None,
        rtol: float,
        at: State | None,
    ) -> None:
        equations, self.rtol, self.at = model._equations, rtol, at
        self.series = [_Series(equations, x) for x in data]
        graphs = [*(link.rate for link in equations.links), *equations.ends.values()]
        graphs += [graph for x in self.series for graph in x.graphs]
        self.origin, self.steady = None, any(x.t is None for x in data)
        if self.steady:
            steady = Steady(Batch(model), at)
            steady.require_background()
            graphs += steady.at.graphs.values() if steady.at else ()
        self.columns = set(equations.columns(graphs))
        if timed := [x for x in self.series if x.data.t is not None]:
            if initial is None:
                raise ModelError(f"{timed[0].place}: data at times t need initial=, the state at the start")
            self.origin = Origin(model, initial, at)
            self.columns.update(self.origin.columns)
            self._plan_times(equations, timed, start)

    def _plan_times(self, equations: Equations, timed: list[_Series], start: float | None) -> None:
        wanted = np.concatenate([np.asarray(x.data.t) for x in timed])
        first = wanted.min() if start is None else start
        self.times = np.unique(np.append(first, wanted))
        if wanted.min() < first:
            raise DataError(f"the data begin at t = {wanted.min():g}, before the start at {first:g}")
        if len(self.times) < 2:
            raise DataError(f"all data are at the start, t = {first:g}. Give an earlier start.")
        graphs = list(dict.fromkeys(graph for x in timed for graph in x.graphs))
        self.course, self._places = Course(equations, graphs), dict[_Series, Any]()
        for x in timed:
            index = self.times.searchsorted(np.asarray(x.data.t))
            if x.data.increments and index[0] == 0 and x.present[0] == 0:
                raise DataError(
                    f"{x.place}: the first rise ends at t = {first:g}, so the start must be earlier. Give start=."
                )
            self._places[x] = np.array([[graphs.index(graph)] for graph in x.graphs]), index

    def expected(self, batch: Batch, paired: bool = False) -> Expected:
        """For `paired` points, see trajectory/pairs.py."""
        found = [np.full((len(batch), len(x.graphs), len(x.data.values)), np.nan) for x in self.series]
        noise = np.full(len(batch), STEADY_NOISE * self.steady)
        steady = Steady(batch, self.at) if self.steady else None
        for x, values in zip(self.series, found, strict=True):
            if steady and x.data.t is None and batch.alive.any():
                if x.clock:
                    values[:] = by_age_in_endemic_state(steady, x.graphs, x.clock, np.asarray(x.data.ages))
                else:
                    values[:] = in_endemic_state(steady, x.graphs)[..., None]
        if self.origin and batch.alive.any():
            course, errors = self.course.values(
                batch, self.origin.start(batch, self.times), self.times, self.rtol, paired
            )
            noise = np.maximum(noise, errors)
            for x, values in zip(self.series, found, strict=True):
                if x in self._places:
                    graphs, index = self._places[x]
                    values[:] = course[:, graphs, index]
                    if x.data.increments:
                        values[:, 0] = _rises(course[:, graphs[0, 0]], index, self.rtol)
        return Expected(found, noise)

    def information(self, expected: Expected) -> Array:
        """As `_Series.information`. It leaves out what the data say through their spread."""
        with np.errstate(all="ignore"):
            return np.sum(
                [x.information(values) for x, values in zip(self.series, expected.values, strict=True)], axis=0
            )

    def log_likelihood(self, batch: Batch, expected: Expected | None = None) -> Array:
        """For each point; NaN where it has failed."""
        pairs = zip(self.series, (expected or self.expected(batch)).values, strict=True)
        with np.errstate(all="ignore"):
            total = sum(x.log_likelihood(batch, values, self.rtol) for x, values in pairs)
        return np.where(batch.alive, total, np.nan)


def _rises(course: Array, index: Array, rtol: float) -> Array:
    """From the start to the first of the times `index`, and so on. A fall within the solver's error is none."""
    rises = course[:, index] - course[:, np.append(0, index[:-1])]
    return np.where((rises < 0) & (rises >= -2 * rtol * np.abs(course).max(axis=1, keepdims=True)), 0, rises)
