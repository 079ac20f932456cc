"""The outputs of one model at many values of its numeric parameters."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import NamedTuple

import numpy as np

from ..arrays import Array
from ..errors import ModelError
from ..inference.evidence import Evidence
from ..lowering.batch import Batch
from ..lowering.states import Given, State
from ..model.model import Model
from ..periodic.floquet import Seasonal
from ..periodic.thresholds import thresholds_of
from ..results.effective import effective_along, effective_at_rest
from ..results.quantities import Course, Quantity, in_endemic_state, quantity, require_steady
from ..results.starts import Initial, Origin
from ..results.thresholds import Steady
from ..steady.invasion import require_infection
from .outputs import EFFECTIVE, ENDEMIC, MOVING, STEADY, THRESHOLDS, Output, check_spelling

Results = Iterator[tuple[str, Array]]  # each output, at all points of a batch


class Chunk(NamedTuple):
    """Results for consecutive points. An output that could not be computed is NaN, and the point has a reason."""

    values: dict[str, Array]
    reasons: dict[int, str]

    @classmethod
    def blank(cls, outputs: Mapping[str, Output], count: int) -> Chunk:
        return cls({name: np.full((count, *x.shape), np.nan, x.dtype) for name, x in outputs.items()}, {})

    def put(self, rows: Array, part: Chunk) -> None:
        """Fill in some `rows`."""
        for name, values in part.values.items():
            self.values[name][rows] = values
        self.reasons.update((int(rows[row]), why) for row, why in part.reasons.items())


class Settings(NamedTuple):
    t: Array | None
    initial: Initial | None
    rtol: float
    at: State | None


class Computation:
    """A mistake common to all points is raised here. `columns` are the parameters on which some output depends."""

    def __init__(self, model: Model, outputs: Mapping[str, Output], settings: Settings) -> None:
        equations, (t, initial, rtol, at) = model._equations, settings
        self.model, self.outputs, self.settings = model, outputs, settings
        self.kinds = {x.kind for x in outputs.values()}
        self.quantities = {name: self._quantity(name, x) for name, x in outputs.items() if self._is_expression(x)}
        graphs = [*(link.rate for link in equations.links), *equations.ends.values()]
        graphs += [graph for x in self.quantities.values() for graph in x.graphs]
        self.columns = set(equations.columns(graphs))
        self.states: list[Given | None] = []
        if self.kinds & MOVING.keys():
            if t is None or initial is None:
                raise ModelError("trajectories need t= and initial=. For a steady value ask for 'endemic.X'.")
            self.origin = Origin(model, initial, at)
            self.states.append(self.origin.given)
            self.columns.update(self.origin.columns)
            moving = [x for name, own in self.quantities.items() if outputs[name].kind in MOVING for x in own.graphs]
            self.course = Course(equations, list(dict.fromkeys(moving)))
        if not self.kinds.isdisjoint(STEADY):
            steady = self.solver(Batch(model))
            steady.require_background()
            self.states.append(steady.at)
            self.columns.update(equations.columns(list(steady.at.graphs.values())) if steady.at else ())
        if any(x.kind in THRESHOLDS or (x.text and name not in self.quantities) for name, x in outputs.items()):
            require_infection(Batch(model))
        start = None if t is None else float(t[0])
        self.evidence = {
            name: Evidence(model, x.data, initial, start, rtol, at) for name, x in outputs.items() if x.data
        }
        self.columns.update(*(x.columns for x in self.evidence.values()))

    def _is_expression(self, output: Output) -> bool:
        keyword = output.text == EFFECTIVE and EFFECTIVE not in self.model._equations.scope
        return output.kind in (ENDEMIC, *MOVING) and not keyword

    def _quantity(self, name: str, output: Output) -> Quantity:
        check_spelling(output, self.model._equations)
        found = quantity(self.model._equations, output.text, f"output {name:.60}")
        if output.kind == ENDEMIC:
            require_steady(found.graphs, f"output {name:.60}")
        return found

    def solver(self, batch: Batch) -> Steady | Seasonal:
        """Of the steady outputs, a periodic model has only the thresholds."""
        return (thresholds_of if self.kinds & set(STEADY) <= set(THRESHOLDS) else Steady)(batch, self.settings.at)

    def compute(self, valid: Batch, outputs: Mapping[str, Output]) -> Chunk:
        """In the shapes of `outputs`, which may have more strata than this model gives them."""
        chunk, rows = Chunk.blank(outputs, len(valid)), valid.living()
        for stage in self._stages() if rows.size else ():
            batch = Batch(self.model, valid.values[rows])
            for name, result in stage(batch):
                own = ("t", *(self.quantities[name].axes if name in self.quantities else ()))
                shape = [
                    n if x in own else 1 for x, n in zip(outputs[name].dimensions, outputs[name].shape, strict=True)
                ]
                chunk.values[name][rows[batch.alive]] = result.reshape(len(rows), *shape)[batch.alive]
                undefined = batch.alive & np.isnan(result).reshape(len(rows), -1).any(axis=1)
                valid.fail(rows[undefined], ModelError(f"the output {name:.60} has no value: it is NaN"))
            for row, error in batch.failures.items():
                valid.fail([rows[row]], error)
        chunk.reasons.update((row, str(error)) for row, error in sorted(valid.failures.items()))
        return chunk

    def _stages(self) -> Iterator[Callable[[Batch], Results]]:
        """A point that fails in one of these still goes through the others."""
        if not self.kinds.isdisjoint(STEADY):
            yield self._steady
        if not self.kinds.isdisjoint(MOVING):
            yield self._moving
        yield from (partial(self._likelihood, name) for name in self.evidence)

    def _steady(self, batch: Batch) -> Results:
        steady = self.solver(batch)
        for kind in STEADY:
            for name in (name for name, x in self.outputs.items() if x.kind == kind and batch.alive.any()):
                if isinstance(steady, Seasonal):
                    yield name, getattr(steady, kind)
                elif name in self.quantities:
                    yield name, in_endemic_state(steady, self.quantities[name].graphs)
                else:
                    yield name, effective_at_rest(steady) if kind == ENDEMIC else getattr(steady, kind)

    def _moving(self, batch: Batch) -> Results:
        t, _, rtol, _ = self.settings
        assert t is not None
        wanted, start = {name: x for name, x in self.outputs.items() if x.kind in MOVING}, self.origin.start(batch, t)
        if self.course.graphs and batch.alive.any():
            values = self.course.values(batch, start, t, rtol)[0].swapaxes(1, 2)
            for name in (name for name in wanted if name in self.quantities):
                cells = [self.course.graphs.index(x) for x in self.quantities[name].graphs]
                yield name, MOVING[wanted[name].kind](values[..., cells])
        if wanted.keys() - self.quantities.keys() and batch.alive.any():
            values = effective_along(batch, start, t, rtol)
            yield from ((name, MOVING[x.kind](values)) for name, x in wanted.items() if name not in self.quantities)

    def _likelihood(self, name: str, batch: Batch) -> Results:
        yield name, self.evidence[name].log_likelihood(batch)
