"""The Python interface of cext/ode/, which documents it."""

from collections.abc import Callable
from typing import Any

from ..arrays import Array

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
