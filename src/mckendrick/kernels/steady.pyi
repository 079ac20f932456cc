"""The Python interface of cext/steady/, which documents it."""

import enum
from typing import NamedTuple

import numpy as np

from ..arrays import Array
from ..lowering.program import Program

DERIVATIVE: np.dtype[np.void]
PRODUCT: np.dtype[np.void]

class Variable(enum.IntEnum):
    FACTOR = ...
    TOTAL = ...
    INTEGRAL = ...
    COMPONENT = ...

class Side(enum.IntEnum):
    STEP = ...
    TANGENT = ...

class Assembled(NamedTuple):
    residual: Array  # [point, unknown]
    values: Array  # [point, output]
    jacobian: Array  # [point, differentiated output, unknown and part]
    by_factor: Array  # [point, differentiated output]

class Border(NamedTuple):  # one more unknown, and one more equation
    column: Array  # [point, differentiated output]: the derivatives by that unknown
    row: Array  # [point, unknown and then that one]: the gradient of that equation
    missing: Array  # [point]: how far it is short of its target

class LinearSystem(NamedTuple):
    matrix: Array  # [point, equation, unknown]
    sides: Array  # [point, equation, Side]
    scale: Array  # [point, unknown]: its size, or 0 if it cannot move

class Prediction(NamedTuple):
    v: Array  # [branch, unknown]
    factor: Array  # [branch]

class Guesses(NamedTuple):
    owners: Array  # [guess]: its branch
    v: Array  # [guess, unknown]
    finished: Array  # [branch]: whether it was followed to its end

def newton_system(
    jacobian: Array,
    residual: Array,
    v: Array,
    unknowns: Array,
    equations: Array,
    missing: Array | None = ...,
    border: Border | None = ...,
) -> LinearSystem: ...
def solve_scaled(matrix: Array, right: Array, scale: Array) -> Array: ...
def advance(v: Array, unknowns: Array, step: Array, residual: Array, totals: int) -> Array: ...

class Assembler:
    def __init__(
        self,
        program: Program,
        derivatives: Array,
        products: Array,
        matrices: Array,
        *,
        inputs: int,
        totals: int,
        size: int,
        differentiated: int,
    ) -> None: ...
    def run(
        self,
        parameters: Array,
        index: Array,
        times: Array,
        factor: Array,
        v: Array,
        integrals: Array,
        responses: Array,
        parts: int,
    ) -> Assembled: ...

class Branches:
    def __init__(
        self,
        origin: Array,
        first: Array,
        self_sustaining: Array,
        s: Array,
        unknowns: Array,
        last_factor: float,
        saturated: float,
        last_s: Array,
    ) -> None: ...
    def prediction(self, active: Array) -> Prediction: ...
    def border(self, active: Array, infected: Array, gradient: Array, by_factor: Array) -> Border: ...
    def update(self, active: Array, v: Array, step: Array, tangent: Array, change: Array) -> Array: ...
    def results(self) -> Guesses: ...
