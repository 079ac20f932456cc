"""The Python interface of cext/spectrum/, which documents it."""

from collections.abc import Callable

from ..arrays import Array

RUNG_RATIO: float

def log_determinants(matrices: Array, shifts: Array, totals: int) -> Array: ...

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
