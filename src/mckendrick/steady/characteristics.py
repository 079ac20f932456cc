"""Densities along single characteristics, on which the drives are known functions of age."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from ..arrays import Array
from ..errors import SolverError
from ..kernels import poll
from ..kernels.age import Walk
from ..kernels.common import Status
from ..lowering.form import Clock, Form
from ..lowering.program import Section
from ..model.expression import Node, variable
from .walk_plan import plain_tables


class Characteristics:
    """Integrates x' = A(a) x on `clock`. `along` gives each drive in terms of the age and the variable `birth`."""

    def __init__(self, form: Form, clock: Clock, birth: Node, along: Mapping[Node, Node]) -> None:
        first = [variable("first", name) for name in clock.names]
        tables = plain_tables(clock, Section([*form.parameters, birth, *first], first), along)
        self._walk = Walk(tables, poll, active=np.ones(len(first), np.uint8), wanted=np.empty(0, np.uint8))

    def follow(self, parameters: Array, births: Array, first: Array, breaks: Array, tolerance: float) -> Array:
        """The densities [characteristic, compartment] at the last of its `breaks`, given them at the `first`.

        `parameters` is one row for all, and `births` has the time of birth on each characteristic.
        """
        values = np.column_stack([np.repeat(parameters, len(births), axis=0), births, first])
        last = np.empty(first.shape)
        if (self._walk.run(values, breaks, tolerance, last=last)["status"] != Status.DONE).any():
            raise SolverError("a rate is not finite at some age that these densities pass through")
        return last
