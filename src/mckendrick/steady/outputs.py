"""The outputs of a steady plan's core program, by name."""

from __future__ import annotations

from typing import NamedTuple

from ..arrays import Array


class Columns(NamedTuple):
    """Where each quantity lies among the outputs. Up to `differentiated`, these are also the rows of the Jacobian."""

    changes: slice  # of the totals per unit time
    drives: slice  # as the totals and integrals imply them
    # The measures: what a constraint can hold fixed, or a continuation follow.
    infected: int
    headcounts: Array  # of each population
    births: Array  # of each population; 0 unless it reproduces
    switching: Array  # the switching functions
    differentiated: int
    sizes: slice  # of the compartments
    observables: slice  # those that the plan was asked for
    rates: slice  # of the flows that do not leave a density
    width: int


class Outputs:
    """The outputs for one point or for many. Indexing picks points. `Columns` says what each property is."""

    __slots__ = ("array", "columns")

    def __init__(self, array: Array, columns: Columns) -> None:
        self.array, self.columns = array, columns

    def __getitem__(self, points: Array | int | slice) -> Outputs:
        return Outputs(self.array[points], self.columns)

    def __setitem__(self, points: Array, other: Outputs) -> None:
        self.array[points] = other.array

    @property
    def changes(self) -> Array:
        return self.array[..., self.columns.changes]

    @property
    def drives(self) -> Array:
        return self.array[..., self.columns.drives]

    @property
    def infected(self) -> Array:
        return self.array[..., self.columns.infected]

    @property
    def headcount(self) -> Array:
        """The size of all populations together."""
        total: Array = self.array.take(self.columns.headcounts, -1).sum(axis=-1)
        return total

    @property
    def switching(self) -> Array:
        return self.array[..., self.columns.switching]

    @property
    def differentiated(self) -> Array:
        """The outputs that have a row in the Jacobian."""
        return self.array[..., : self.columns.differentiated]

    @property
    def sizes(self) -> Array:
        return self.array[..., self.columns.sizes]

    @property
    def observables(self) -> Array:
        return self.array[..., self.columns.observables]

    @property
    def rates(self) -> Array:
        return self.array[..., self.columns.rates]

    def at(self, columns: Array) -> Array:
        return self.array[..., columns]
