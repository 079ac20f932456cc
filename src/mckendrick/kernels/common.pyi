"""The Python interface of cext/common/, which documents it."""

import enum

import numpy as np

from ..arrays import Array
from ..lowering.program import Program

OPERATIONS: list[str]
INSTRUCTION: np.dtype[np.void]
POLYNOMIALS: np.dtype[np.void]
MATVEC: np.dtype[np.void]
INPUT: np.dtype[np.void]
BOUNDS: np.dtype[np.void]

class Status(enum.IntEnum):
    DONE = ...
    DIVERGED = ...
    NOT_FINITE = ...
    TOO_LONG = ...
    STIFF = ...
    NO_CONVERGENCE = ...

class Code:
    def __init__(
        self,
        *,
        instructions: Array,
        tables: Array,
        matvecs: Array,
        links: Array,
        inputs: Array,
        outputs: Array,
        sections: Array,
        data: Array,
        constants: int,
        uniform: int,
        registers: int,
    ) -> None: ...

def evaluate(program: Program, inputs: Array) -> Array: ...
