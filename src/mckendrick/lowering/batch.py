"""A model at many parameter values, and what went wrong at which of them."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from typing import TypeVar

import numpy as np

from ..arrays import Array, is_number
from ..errors import McKendrickError, ModelError, unknown
from ..model.model import Model

Result = TypeVar("Result")
ONLY = np.zeros(1, int)  # the rows of a batch of one point


class Batch:
    """Rows of numeric parameters. A point that fails keeps its first error, and later stages skip it."""

    def __init__(self, model: Model, values: Array | None = None) -> None:
        if not isinstance(model, Model):
            raise ModelError(f"expected a Model, not {type(model).__name__}")
        self.model, self.equations = model, model._equations
        self.values = model._values if values is None else np.ascontiguousarray(values)
        self.failures: dict[int, McKendrickError] = {}
        self.alive = np.ones(len(self.values), bool)

    @classmethod
    def varying(cls, model: Model, columns: Sequence[int], points: Array, check: bool = True) -> Batch:
        """`model` with the parameters `columns` set to each row of `points`. Those that `Model` would refuse fail."""
        values = np.repeat(model._values, len(points), axis=0)
        values[:, columns] = points
        batch = cls(model, values)
        if check:
            batch._check_values(columns)
        return batch

    def __reduce__(self) -> tuple[object, ...]:
        """Graphs cannot be pickled, so the model builds them anew."""
        return Batch, (self.model, self.values)

    def __len__(self) -> int:
        return len(self.values)

    def fail(self, rows: Iterable[int], error: McKendrickError | Callable[[int], McKendrickError]) -> None:
        """Record `error`, or ``error(row)``, for each of `rows`."""
        for row in rows:
            if self.alive[row]:
                self.failures[int(row)] = error if isinstance(error, McKendrickError) else error(row)
                self.alive[row] = False

    def living(self, rows: Array | None = None) -> Array:
        return self.alive.nonzero()[0] if rows is None else rows[self.alive[rows]]

    def _check_values(self, columns: Iterable[int]) -> None:
        for column in columns if self.equations.ends or not np.isfinite(self.values).all() else ():
            name, x = list(self.equations.numbers)[column], self.values[:, column]
            if self.equations.numbers[name] in self.equations.oldest.values():
                self.fail(np.flatnonzero(~(x > 0)), ModelError(f"{name} ends a clock, so it must be positive"))
            else:
                self.fail(np.flatnonzero(~np.isfinite(x)), ModelError(f"parameter {name} is NaN or infinite"))
        self.check_rates()

    def check_rates(self, span: tuple[float, float] | None = None) -> None:
        rows = self.living()
        problems = self.model._rate_check.problems(self.values[rows], span) if rows.size else {}
        for index, text in problems.items():
            self.fail([rows[index]], ModelError(text))

    def checked(self, result: Result) -> Result:
        """`result`, unless a point failed: then its error is raised."""
        for error in self.failures.values():
            raise error
        return result


def column_of(model: Model, name: str) -> int:
    """The place of a numeric parameter in a batch's values."""
    numbers = list(model._equations.numbers)
    if isinstance(name, str) and name in model.parameters and name not in numbers:
        if is_number(model.parameters[name]):
            raise ModelError(
                f"the parameter {name} shapes a Kernel, so it cannot be varied within one call. Loop over "
                f"with_parameters({name}=...), or move a mere factor out of the Kernel, as in contact({name}*K, I)."
            )
        raise ModelError(
            f"the parameter {name} is not a number, so it cannot be varied. Make it one with "
            f"with_parameters({name}=...), or put a numeric parameter in its expression and vary that."
        )
    if name not in numbers:
        raise unknown("numeric parameter", name, numbers)
    return numbers.index(name)
