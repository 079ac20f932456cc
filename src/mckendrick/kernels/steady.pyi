"""The Python interface of cext/steady/, which documents it."""

from typing import Any

from ..arrays import Array

def newton_system(
    jacobian: Array,
    residual: Array,
    v: Array,
    unknowns: Array,
    equations: Array,
    missing: Array | None = ...,
    column: Array | None = ...,
    border: Array | None = ...,
    right: Array | None = ...,
) -> tuple[Array, Array, Array]: ...
def solve_scaled(matrix: Array, right: Array, scale: Array) -> Array: ...
def advance(v: Array, unknowns: Array, step: Array, residual: Array, totals: int) -> Array: ...

class Closure:
    def __init__(self, plan: Any) -> None: ...
    def run(
        self,
        parameters: Array,
        index: Array,
        times: Array,
        gain: Array,
        v: Array,
        integrals: Array,
        responses: Array,
        parts: int,
    ) -> tuple[Array, Array, Array, Array]: ...

class Branches:
    trial: Array
    def __init__(
        self,
        origin: Array,
        first: Array,
        rivals: Array,
        load: Array,
        unknowns: Array,
        last_gain: float,
        saturated: float,
        last_load: Array,
    ) -> None: ...
    def bordering(
        self, active: Array, values: Array, jacobian: Array, by_gain: Array
    ) -> tuple[Array, Array, Array]: ...
    def update(self, active: Array, v: Array, step: Array, change: Array) -> Array: ...
    def results(self) -> tuple[Array, Array, Array]: ...
