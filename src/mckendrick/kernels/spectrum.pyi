"""The Python interface of cext/spectrum/, which documents it."""

from collections.abc import Callable
from typing import NamedTuple

from ..arrays import Array

GRID_RATIO: float

class Requests(NamedTuple):
    line: Array
    frequency: Array

class Windings(NamedTuple):
    number: Array
    clearance: Array
    abandoned: Array

class Samples(NamedTuple):
    line: Array
    frequency: Array
    logarithm: Array

def log_determinants(matrices: Array, shifts: Array, totals: int) -> Array: ...

class Lines:
    def __init__(
        self,
        *,
        real: Array,
        base: Array,
        top: Array,
        highest: Array,
        neutral: Array,
        limit: Array,
        limit_roots: Array,
        totals: int,
        margin: float,
        neutral_margin: float,
        poll: Callable[[], None],
    ) -> None: ...
    def test_feedback(self, lines: Array, frequency: Array, jacobians: Array, level: float) -> Array: ...
    def add(self, lines: Array, frequency: Array, logarithm: Array) -> None: ...
    def next_samples(self, allowance: Array) -> Requests: ...
    def windings(self) -> Windings: ...
    def samples(self) -> Samples: ...
