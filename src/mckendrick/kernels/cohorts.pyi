"""The Python interface of cext/cohorts/, which documents it."""

from collections.abc import Callable
from typing import Any

from ..arrays import Array

def interpolate(times: Array, values: Array, targets: Array, places: Array) -> Array: ...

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
