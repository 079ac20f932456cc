"""The Python interface of cext/cohorts/, whose cohorts.pxd documents it."""

import enum
from collections.abc import Callable, Sequence
from typing import Protocol

import numpy as np

from ..arrays import Array
from ..lowering.program import Program

AGE_TABLE: np.dtype[np.void]
WINDOW: np.dtype[np.void]
BANDED_RATE: np.dtype[np.void]
BANDED_INTEGRAL: np.dtype[np.void]
ROW: np.dtype[np.void]
TERM: np.dtype[np.void]
STENCIL: np.dtype[np.void]
OUTCOME: np.dtype[np.void]
STENCIL_NODES: int
MOST_STEP_GROWTH: int

class TableKind(enum.IntEnum):
    WEIGHT = ...
    MEAN = ...
    WIDTH = ...
    INVERSE_WIDTH = ...

class TermKind(enum.IntEnum):
    DIAGONAL = ...
    OFF_DIAGONAL = ...
    UNIFORM_OFF_DIAGONAL = ...
    INTEGRAL = ...

class CoreSection(enum.IntEnum):
    CORE_SETUP = ...
    CORE_STEP = ...
    CORE_RECORD = ...

class PassSection(enum.IntEnum):
    PASS_SETUP = ...
    PASS_SCALARS = ...
    PASS_COHORTS = ...

class TableSection(enum.IntEnum):
    TABLE_SETUP = ...
    TABLE_VALUES = ...

class _Triangular(Protocol):
    rows: Array
    terms: Array
    integrals: Array
    undriven_rows: int
    undriven_integrals: int

class _Pass(Protocol):
    program: Program
    banded_integrals: Array
    plain_integrals: Array
    @property
    def triangular(self) -> _Triangular | None: ...

class _Clock(Protocol):
    functions: Program
    scalars: Program
    columns: Array
    edges: Array
    banded_rates: Array
    linear: bool
    @property
    def step(self) -> _Pass: ...
    @property
    def recording_step(self) -> _Pass: ...
    @property
    def restart(self) -> _Pass: ...

class _Plan(Protocol):
    core: Program
    parameters: int
    totals: int
    integrals: int
    drives: int
    records: int
    linear: bool
    @property
    def clocks(self) -> Sequence[_Clock]: ...

class _Grid(Protocol):
    width: float
    end: float
    ceiling: float
    cohorts: int
    open_cohort: int
    table_size: int
    tables: Array
    windows: Array
    phases: Array
    phase: Array
    shifts: Array
    cuts: Array
    is_jump: Array

class _Mesh(Protocol):
    step: float
    positions: Array
    times: Array
    halves: Array
    record_of: Array
    block_of: Array
    @property
    def grids(self) -> Sequence[_Grid]: ...

class _StepErrors(Protocol):
    @property
    def largest(self) -> Array: ...
    @property
    def total(self) -> Array: ...

class _Places(Protocol):
    @property
    def switches(self) -> int: ...
    @property
    def first_mode(self) -> int: ...
    @property
    def guards(self) -> slice: ...
    @property
    def sizes(self) -> slice: ...

def interpolate(times: Array, values: Array, targets: Array, stencils: Array) -> Array: ...

class Stepper:
    def __init__(
        self,
        plan: _Plan,
        mesh: _Mesh,
        initial: Sequence[Array],
        same_tables: Sequence[bool],
        concurrent: int,
        tolerance: float,
        poll: Callable[[], None],
    ) -> None: ...
    def run(
        self, parameters: Array, start: Array, strides: Array | None, out: Array, errors: _StepErrors | None
    ) -> Array: ...

class EventStepper:
    position: float
    work: float
    records: Array
    trial: Array
    deadbands: Array
    least_deadbands: Array
    lowest_guards: Array
    lowest_sizes: Array

    def __init__(
        self,
        plan: _Plan,
        mesh: _Mesh,
        initial: Sequence[Array],
        tolerance: float,
        poll: Callable[[], None],
        places: _Places,
    ) -> None: ...
    def begin(
        self, parameters: Array, start: Array, strides: Array | None, out: Array, errors: _StepErrors | None
    ) -> None: ...
    def hold(self, modes: Array) -> None: ...
    def restart(self) -> bool: ...
    def coming(self) -> float: ...
    def attempt(self, position: float) -> bool: ...
    def accept(self) -> None: ...
    def pass_jump(self) -> None: ...
    def march(self) -> bool: ...
