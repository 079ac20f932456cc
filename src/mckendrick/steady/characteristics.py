"""Densities along single characteristics, on which the drives are known functions of age."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from ..arrays import Array
from ..errors import SolverError
from ..kernels import poll
from ..kernels.age import Walk
from ..lowering.form import Clock, Form
from ..model.expression import Node
from .plan import TracePlan


class Characteristics:
    """Integrates x' = A(a) x on `clock`. `along` gives each drive in terms of the age and the variable `birth`."""

    def __init__(self, form: Form, clock: Clock, birth: Node, along: Mapping[Node, Node]) -> None:
        plan = TracePlan(form, clock, birth, along)
        self._walk = Walk(plan, np.ones(len(clock.names), np.uint8), np.empty(0, np.uint8), 0, False, poll)

    def follow(self, parameters: Array, births: Array, first: Array, breaks: Array, tolerance: float) -> Array:
        """The densities [characteristic, compartment] at the last of its `breaks`, given them at the `first`.

        `parameters` is one row for all, and `births` has the time of birth on each characteristic.
        """
        values = np.column_stack([np.repeat(parameters, len(births), axis=0), births, first])
        outcome, last = self._walk.run(
            values, breaks, np.empty(0, complex), tolerance, np.empty((len(births), 0)), np.empty((0, 0, 0)),
            np.empty((0, 0, 0)),
        )  # fmt: skip
        if outcome[:, 0].any():
            raise SolverError("a rate is not finite at some age that these densities pass through")
        return last
