"""The interface of cext/, which documents it. The other SIMD levels have the same."""

from collections.abc import Callable
from typing import Any

from ..arrays import Array

OPERATIONS: list[str]
GUIDE_LENGTH: int
RUNG_RATIO: float

def supported_level() -> int: ...
def evaluate(program: Any, inputs: Array) -> Array: ...
def interpolate(times: Array, values: Array, targets: Array, places: Array) -> Array: ...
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
def log_determinants(matrices: Array, shifts: Array, totals: int) -> Array: ...

class Walk:
    def __init__(
        self,
        plan: Any,
        active: Array,
        wanted: Array,
        parts: int,
        strict: bool,
        poll: Callable[[], None],
        needed: Array | None = ...,
    ) -> None: ...
    def run(
        self,
        values: Array,
        breaks: Array,
        shifts: Array,
        tolerance: float,
        integrals: Array,
        responses: Array,
        record: Array,
        guides: Array | None = ...,
    ) -> tuple[Array, Array]: ...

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

class Lines:
    def __init__(
        self,
        table: Array,
        limit: Array,
        instant: Array,
        totals: int,
        margin: float,
        blind: float,
        poll: Callable[[], None],
    ) -> None: ...
    def hear(self, point: Array, frequency: Array, matrices: Array, quiet: float) -> Array: ...
    def add(self, point: Array, frequency: Array, logarithm: Array) -> None: ...
    def wanted(self, allowance: Array) -> tuple[Array, Array]: ...
    def results(self) -> tuple[Array, Array, Array, Array]: ...

class Ode:
    def __init__(self, plan: Any, tableau: Array | None, poll: Callable[[], None]) -> None: ...
    def run(
        self,
        values: Array,
        start: Array,
        stops: Array,
        times: Array,
        tolerance: float,
        fewest: int,
        method: int,
        most_steps: Array,
        out: Array,
    ) -> tuple[Array, Array]: ...

class EventLocator:
    def __init__(self, plan: object, tableau: Array, poll: Callable[[], None]) -> None: ...
    def advance(
        self,
        values: Array,
        state: Array,
        floors: Array,
        t: float,
        trial: float,
        stops: Array,
        tolerance: float,
        fewest: int,
        method: int,
        most_steps: int,
        out: Array,
    ) -> tuple[int, float, float, int]: ...

class Stepper:
    def __init__(
        self,
        plan: Any,
        mesh: Any,
        initial: Any,
        same_tables: Any,
        tracks: int,
        tolerance: float,
        poll: Callable[[], None],
    ) -> None: ...
    def run(self, values: Array, start: Array, strides: Array | None, out: Array, roughness: Array | None) -> Any: ...
