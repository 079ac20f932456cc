"""The Python interface of cext/cells/, which documents it."""

import enum
from collections.abc import Callable, Sequence

import numpy as np

from ..arrays import Array
from ..trajectory.cells.mesh import Mesh
from ..trajectory.cells.plan import CellPlan

ENTRY: np.dtype[np.void]
PRODUCT: np.dtype[np.void]
TERM: np.dtype[np.void]
RUN: np.dtype[np.void]
STENCIL: np.dtype[np.void]
NODE: np.dtype[np.void]
OUTCOME: np.dtype[np.void]
CELLS_IN_A_RUN: int
SMALL_SIZE: int

class Kind(enum.IntEnum):
    INTEGRAL = ...
    CONTACT = ...
    LOWEST = ...

class CellStepper:
    def __init__(
        self,
        plan: CellPlan,
        mesh: Mesh,
        people: Sequence[Array],
        tolerance: float,
        poll: Callable[[], None],
        weights: Array | None = None,
        reached: Array | None = None,
    ) -> None: ...
    def run(self, values: Array, start: Array, out: Array) -> Array: ...

def interpolate(times: Array, values: Array, targets: Array, stencils: Array) -> Array: ...
def integrate_pieces(breaks: Array, antiderivatives: Array, beyond: float, ages: Array, slack: float) -> Array: ...
