"""The Python interface of cext/ode/, which documents it."""

import enum
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..arrays import Array
from ..lowering.program import Program
from ..trajectory.ode.methods import ButcherTableau
from ..trajectory.ode.series import SeriesPlan
from ..trajectory.ode.system import OdeSystem

JUMP_MARGIN: float
ENTRY: np.dtype[np.void]
RULE: np.dtype[np.void]
OUTCOME: np.dtype[np.void]

class Method(enum.IntEnum):
    EXPLICIT_UNLESS_STIFF = ...
    IMPLICIT = ...
    EXPLICIT = ...
    SERIES = ...

class Sections(enum.IntEnum):
    SETUP = ...
    VALUES = ...
    JACOBIAN = ...

class RuleKind(enum.IntEnum):
    COMBINATION = ...
    INTEGRAL = ...
    PRODUCT = ...
    QUOTIENT = ...

class Progress(NamedTuple):
    status: int
    time: float
    trial: float
    steps: int

class Integrator:
    def __init__(
        self,
        system: OdeSystem,
        *,
        poll: Callable[[], None],
        tableau: ButcherTableau | None = None,
        series: SeriesPlan | None = None,
    ) -> None: ...
    def run(
        self,
        values: Array,
        start: Array,
        out: Array,
        *,
        stops: Array,
        times: Array,
        method: Method,
        tolerance: float,
        fewest: int,
        most_steps: Array,
        paired: bool = False,
    ) -> Array: ...

class EventLocator:
    def __init__(
        self, system: OdeSystem, guards: Program, *, poll: Callable[[], None], tableau: ButcherTableau
    ) -> None: ...
    def advance(
        self,
        values: Array,
        state: Array,
        out: Array,
        *,
        floors: Array,
        t: float,
        trial: float,
        stops: Array,
        method: Method,
        tolerance: float,
        fewest: int,
        most_steps: int,
    ) -> Progress: ...
