"""The Python interface of cext/age/, which documents it."""

import enum
from collections.abc import Callable

import numpy as np

from ..arrays import Array
from ..steady.cell_plan import CellTables
from ..steady.walk_plan import WalkTables

RULE: np.dtype[np.void]
PLACE: np.dtype[np.void]
ENTRY: np.dtype[np.void]
PARTITION: np.dtype[np.void]
BANDED: np.dtype[np.void]
DIRECTION: np.dtype[np.void]
OUTCOME: np.dtype[np.void]
COEFFICIENT: np.dtype[np.void]
TERM: np.dtype[np.void]
PANEL_NODES: int
CACHE_LENGTH: int

class Stage(enum.IntEnum):
    DENSITY = ...
    SETUP = ...
    FIXED = ...
    RATES = ...
    INTEGRANDS = ...
    SLOPES = ...

class CellStage(enum.IntEnum):
    CELL_SETUP = ...
    CELL_RATES = ...

class Kind(enum.IntEnum):
    DIAGONAL = ...
    RATE = ...
    INTEGRATES = ...

class CellWalk:
    def __init__(self, tables: CellTables, poll: Callable[[], None], parts: int) -> None: ...
    def run(self, values: Array, breaks: Array, shifts: Array | None, integrals: Array, responses: Array) -> Array: ...

class Walk:
    def __init__(
        self,
        tables: WalkTables,
        poll: Callable[[], None],
        active: Array,
        wanted: Array,
        needed: Array | None = ...,
        parts: int = ...,
        strict: bool = ...,
    ) -> None: ...
    def run(
        self,
        values: Array,
        breaks: Array,
        tolerance: float,
        *,
        shifts: Array | None = ...,
        caches: Array | None = ...,
        integrals: Array | None = ...,
        responses: Array | None = ...,
        last: Array | None = ...,
        panel_ends: Array | None = ...,
        panel_densities: Array | None = ...,
    ) -> Array: ...
