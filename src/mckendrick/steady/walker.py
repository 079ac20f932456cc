"""The two ways to walk a clock behind one call: by cells where they suit, and by panels otherwise."""

from __future__ import annotations

import numpy as np

from ..arrays import Array
from ..caching import cached_property
from ..kernels import poll
from ..kernels.age import CellWalk, Walk
from .cell_plan import CellPlan
from .walk_plan import WalkPlan


class Walker:
    """The arguments after the plans are those of `Walk`, in cext/age/walk.pxi."""

    def __init__(
        self, plan: WalkPlan, cells: CellPlan | None, active: Array, wanted: Array, needed: Array | None, parts: int,
        strict: bool,
    ) -> None:  # fmt: skip
        self._plan, self._options = plan, (active, wanted, needed, parts, strict)
        tables = cells and cells.tables(active, wanted, needed, parts)
        self.cells = CellWalk(tables, poll, parts) if tables else None

    @cached_property
    def panels(self) -> Walk:
        return Walk(self._plan.tables, poll, *self._options)

    def by_cells(
        self, values: Array, breaks: Array, tolerance: float, shifts: Array | None, integrals: Array, responses: Array,
        memory: bool,
    ) -> Array:  # fmt: skip
        """As `Walk.run`. Where the cells give no finite result, the panels find one or say why there is none.

        They also find the `memory`, if that is asked for and ends in a wide cell.
        """
        assert self.cells is not None
        outcomes = self.cells.run(values, breaks, shifts, integrals, responses)
        unknown = outcomes["status"] | np.isnan(outcomes["memory"]) if memory else outcomes["status"]
        if (again := unknown.nonzero()[0]).size:
            found = integrals[again], responses[again]
            outcomes[again] = self.panels.run(
                values[again],
                breaks[again] if len(breaks) > 1 else breaks,
                tolerance,
                shifts=None if shifts is None else shifts[again],
                integrals=found[0],
                responses=found[1],
            )
            integrals[again], responses[again] = found
        return outcomes
