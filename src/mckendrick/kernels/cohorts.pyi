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

class EventStepper:
    node: int
    position: float
    work: float
    records: Array
    trial: Array
    bands: Array
    least_bands: Array
    closest: Array
    closest_sizes: Array

    def __init__(self, stepper: Stepper, plan: Any, mesh: Any, columns: Any) -> None: ...
    def begin(
        self, values: Array, start: Array, strides: Array | None, out: Array, roughness: Array | None
    ) -> None: ...
    def hold(self, modes: Array) -> None: ...
    def restart(self) -> bool: ...
    def coming(self) -> float: ...
    def attempt(self, position: float) -> bool: ...
    def accept(self) -> None: ...
    def pass_jump(self) -> None: ...
    def march(self) -> bool: ...
