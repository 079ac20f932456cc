"""What a sweep computes at each point."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..arrays import Array
from ..errors import ModelError, suggestion, unknown
from ..lowering.batch import Batch, column_of
from ..lowering.states import Given, State
from ..model.model import Model
from ..results.thresholds import Steady
from ..steady.invasion import require_infection
from ..trajectory.follow import checked_rtol, checked_times, follow, non_negative, starting_state
from ..trajectory.request import Request

# Outputs of the steady problem, cheapest first, and outputs of a trajectory. X stands for a compartment.
STEADY: dict[str, Callable[[Steady, str], Array]] = {
    "r0": lambda steady, _: steady.r0,
    "growth_rate": lambda steady, _: steady.growth_rate,
    "endemic.X": lambda steady, name: steady.endemic_sizes[name],
    "root": lambda steady, _: steady.root,
    "stable": lambda steady, _: steady.stable,
}
MOVING: dict[str, Callable[[Array], Array]] = {
    "X": lambda series: series,
    "peak.X": lambda series: series.max(axis=1),
    "final.X": lambda series: series[:, -1],
}
VALUES_IN_A_CHUNK = 1_000_000  # of any one working array


class Output(NamedTuple):
    kind: str
    compartment: str
    shape: tuple[int, ...]  # at one point
    dtype: type


class Chunk(NamedTuple):
    """Results for consecutive points. An output that could not be computed is NaN, and the point has a reason."""

    values: dict[str, Array]
    reasons: dict[int, str]


class Study:
    """A model, the parameters `names` that vary, and the outputs. A mistake common to all points is raised here."""

    def __init__(
        self,
        model: Model,
        names: Sequence[str],
        outputs: Iterable[str] | str,
        t: ArrayLike | None = None,
        initial: State | None = None,
        rtol: float = 1e-6,
        at: State | None = None,
    ) -> None:
        equations = Batch(model).equations
        self.model, self.names, self.rtol = model, tuple(names), checked_rtol(rtol)
        self.t = None if t is None else checked_times(t)
        self.initial, self.at = initial, at
        self.outputs = {name: self._output(name) for name in ([outputs] if isinstance(outputs, str) else outputs)}
        self.kinds = {output.kind for output in self.outputs.values()}
        if not self.outputs:
            raise ModelError('a sweep needs at least one output, such as outputs=["r0"]')
        graphs = [*(link.rate for link in equations.links), *equations.ends.values()]
        states: list[Given] = []
        if self.kinds & MOVING.keys():
            if t is None or initial is None:
                raise ModelError("trajectories need t= and initial=. For a steady value ask for 'endemic.X'.")
            states.append(Given(equations, initial, "initial"))
        if self.kinds & STEADY.keys():
            steady = Steady(Batch(model), at)
            states += [steady.at] if steady.at else []
            steady.require_background()
        if self.kinds & {"r0", "growth_rate"}:
            require_infection(Batch(model))
        used = equations.columns([*graphs, *(graph for state in states for graph in state.graphs.values())])
        self._columns = [column_of(model, name) for name in self.names]
        if set(self._columns).isdisjoint(equations.columns(list(equations.ends.values()))):
            for state in states:
                for name in state.graphs:
                    state.spread(name, model._values)  # head counts that do not fit a clock do so at no point
        for name, column in zip(self.names, self._columns, strict=True):
            if column not in used:
                raise ModelError(f"no rate uses the parameter {name!r}, so sweeping it would change nothing")

    def _output(self, name: str) -> Output:
        compartments = self.model._equations.strata.names
        known = {kind.replace("X", x): (kind, x) for kind in (*MOVING, *STEADY) for x in compartments}
        if not isinstance(name, str) or name not in known:
            kinds = [*STEADY, *MOVING]
            raise unknown("output", name, known if suggestion(name, known) else kinds)
        kind, compartment = known[name]
        shape = (len(self.t),) if kind == "X" and self.t is not None else ()
        return Output(kind, compartment, shape, complex if kind == "root" else float)

    @property
    def chunk_sizes(self) -> tuple[int, int]:
        """The fewest points that repay the overhead of a chunk, and the most that keep its memory and time modest."""
        plan_size = len(self.model._equations.clock_of) + 4
        fewest, most = 1024, 4096
        if self.kinds & STEADY.keys():
            plan_size = max(plan_size, Steady(Batch(self.model)).plan.columns.differentiated)
            most = min(most, VALUES_IN_A_CHUNK // plan_size**2)
            fewest = fewest * 100 // max(100, plan_size**2)
        if self.kinds & {"stable", "root"} and self.model.ages:
            fewest, most = fewest // 2, most // 8
        if self.kinds & MOVING.keys() and self.t is not None:
            most = min(most, VALUES_IN_A_CHUNK // (len(self.t) * len(self.model._equations.clock_of)))
            if densities := sum(map(bool, self.model._equations.clock_of.values())):  # a rough guide to the cost
                fewest, most = max(4, 256 // densities**2), min(most, 256)
        return max(1, min(fewest, most)), max(1, most)

    def compute(self, points: Array) -> Chunk:
        """The outputs at `points`, given as [point, swept parameter]. No point's result depends on the others."""
        valid = Batch.varying(self.model, self._columns, points)
        chunk = Chunk({name: np.full((len(points), *x.shape), np.nan, x.dtype) for name, x in self.outputs.items()}, {})
        rows = valid.living()
        for kinds, solve in ((STEADY, self._steady), (MOVING, self._moving)):
            if rows.size and self.kinds & kinds.keys():
                batch = Batch(self.model, valid.values[rows])
                for name, result in solve(batch):
                    chunk.values[name][rows[batch.alive]] = result[batch.alive]
                for row, error in batch.failures.items():
                    valid.fail([rows[row]], error)
        chunk.reasons.update((row, str(error)) for row, error in sorted(valid.failures.items()))
        return chunk

    def _steady(self, batch: Batch) -> Iterable[tuple[str, Array]]:
        steady = Steady(batch, self.at)
        for kind, function in STEADY.items():
            for name, output in self.outputs.items():
                if output.kind == kind and batch.alive.any():
                    yield name, function(steady, output.compartment)

    def _moving(self, batch: Batch) -> Iterable[tuple[str, Array]]:
        assert self.t is not None and self.initial is not None
        wanted = {name: output for name, output in self.outputs.items() if output.kind in MOVING}
        names = list(dict.fromkeys(output.compartment for output in wanted.values()))
        request = Request(tuple(map(batch.equations.size, names)))
        start = starting_state(batch, self.initial, self.t)
        sizes = non_negative(
            batch, follow(request, batch, start, self.t, self.rtol, np.zeros(len(names))).records, self.rtol
        )
        for name, output in wanted.items():
            yield name, MOVING[output.kind](sizes[:, names.index(output.compartment)])
