"""The Python interface of cext/age/, which documents it."""

from collections.abc import Callable
from typing import Any

from ..arrays import Array

GUIDE_LENGTH: int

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
