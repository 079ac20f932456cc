"""What a sweep computes at each point."""

from __future__ import annotations

import copy
from collections.abc import Collection
from contextlib import nullcontext
from typing import Any

from numpy.typing import ArrayLike

from ..arrays import Array
from ..errors import ModelError, within
from ..lowering.batch import Batch
from ..lowering.states import State
from ..model.model import Model
from ..results.starts import Initial, names_in_states
from ..steady.plan import steady_plan
from ..trajectory.follow import checked_rtol, checked_times
from .computation import Chunk, Computation, Settings
from .layout import POINT, STATUS, TIME
from .outputs import COURSE, SPECTRAL, named_outputs
from .points import Points
from .variants import Variant, Variants

VALUES_IN_A_CHUNK = 1_000_000  # of any one working array
KEPT = 32  # variants whose models stay in memory


class Study:
    """A model, what `points` vary in it, and the outputs. A mistake common to all points is raised here.

    It keeps no values of the points but those of their labelled axes, so it is cheap to send to a worker.
    """

    def __init__(
        self,
        model: Model,
        points: Points,
        outputs: Any,
        t: ArrayLike | None = None,
        initial: Initial | None = None,
        rtol: float = 1e-6,
        at: State | None = None,
    ) -> None:
        strata = Batch(model).equations.strata
        self.model, self.names, self.labels, self.rtol = model, points.names, points.labels, checked_rtol(rtol)
        self.t, self.initial, self.at = None if t is None else checked_times(t), initial, at
        self.outputs = named_outputs(outputs)
        mentioned = names_in_states(initial=initial, at=at).union(*(x.names for x in self.outputs.values()))
        self.variants = Variants(model, points, mentioned)
        self._computations: dict[Variant, Computation] = {}
        samples = [self._computation(x) for x in self.variants.samples()]
        self.variants.require_used([x.model for x in samples], [x.columns for x in samples])
        for sample in samples:
            self._check_head_counts(sample)
        for name, output in self.outputs.items():
            axes = strata.ordered(*(x.quantities[name].axes for x in samples if name in x.quantities))
            times = (len(self.t),) if output.kind == COURSE and self.t is not None else ()
            self.outputs[name] = output._replace(
                dimensions=(TIME,) * len(times) + axes, shape=times + strata.shape(axes)
            )
        used = strata.ordered(*(x.dimensions for x in self.outputs.values()))
        self.strata = {name: list(strata.labels[name]) for name in used}
        for name in self.strata.keys() & {*self.outputs, POINT, STATUS}:
            raise ModelError(
                f"the stratum {name} has the name of an output, or of a column of every sweep. Rename one."
            )
        self.chunk_sizes = self._chunk_sizes(samples[0])

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_computations": {}}

    def narrowed(self, names: Collection[str]) -> Study:
        """The study with only these outputs. A new `Study` would refuse a parameter that only the others use."""
        part = copy.copy(self)
        part.outputs = {name: output for name, output in self.outputs.items() if name in names}
        return part

    def _computation(self, variant: Variant) -> Computation:
        if (found := self._computations.get(variant)) is None:
            place, settings = self.variants.describe(variant), Settings(self.t, self.initial, self.rtol, self.at)
            with within(place) if place else nullcontext():
                found = Computation(self.variants.model_of(variant), self.outputs, settings)
            self._computations = dict([*self._computations.items(), (variant, found)][-KEPT:])  # other threads read it
        return found

    def _check_head_counts(self, computation: Computation) -> None:
        """Those that do not fit a clock do so at no point, unless its end varies."""
        model, equations = computation.model, computation.model._equations
        ends = [list(equations.numbers)[i] for i in equations.columns(list(equations.ends.values()))]
        for state in filter(None, computation.states) if self.variants.varied.keys().isdisjoint(ends) else ():
            for name in state.graphs:
                state.spread(name, model._values)

    def _chunk_sizes(self, sample: Computation) -> tuple[int, int]:
        """The fewest points that repay the overhead of a chunk, and the most that keep its memory and time modest."""
        clock_of, fewest, most = self.model._equations.clock_of, 1024, 4096
        if any(x.steady for x in self.outputs.values()):
            plan_size = max(len(clock_of) + 4, steady_plan(sample.model._equations).columns.differentiated)
            most = min(most, VALUES_IN_A_CHUNK // plan_size**2)
            fewest = fewest * 100 // max(100, plan_size**2)
        if not sample.kinds.isdisjoint(SPECTRAL) and self.model.ages:
            fewest, most = fewest // 2, most // 8
        if any(x.moving for x in self.outputs.values()):
            times = max(
                [0 if self.t is None else len(self.t), *(len(x.values) for y in self.outputs.values() for x in y.data)]
            )
            records = max(len(clock_of), sum(len(x.graphs) for x in sample.quantities.values()))
            most = min(most, VALUES_IN_A_CHUNK // (times * records))
            if densities := sum(map(bool, clock_of.values())):  # a rough guide to the cost
                fewest, most = max(4, 256 // densities**2), min(most, 256)
        return max(1, min(fewest, most)), max(1, most)

    def compute(self, points: Array) -> Chunk:
        """The outputs at `points`, given as `Points.rows`. No point's result depends on the others."""
        chunk = None
        for variant, rows in self.variants.groups(points):
            try:
                computation = self._computation(variant)
            except ModelError as error:  # each choice was checked, but not every combination
                part = Chunk({}, dict.fromkeys(range(len(rows)), str(error)))
            else:
                part = computation.compute(self.variants.batch(computation.model, points[rows]), self.outputs)
                if len(rows) == len(points):
                    return part
            chunk = chunk or Chunk.blank(self.outputs, len(points))
            chunk.put(rows, part)
        return chunk or Chunk.blank(self.outputs, 0)
