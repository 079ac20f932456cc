"""The period map, which takes a state at t = 0 to the state a period later, on ever finer levels."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np

from ..arrays import Array, equal_rows
from ..lowering.batch import ONLY, Batch
from ..lowering.states import Start
from ..trajectory.engines import OdeEngine
from ..trajectory.request import Request

LAGS = np.array([1 / 16, 1 / 2])  # shares of the period at which a map also reports the sizes of the compartments


class PeriodMap(ABC):
    """A state is a vector, in which the compartments `names` have so many `slots` each."""

    nudge: float  # the relative step of a difference quotient
    power: int = 1  # applications of the map that are worth making between two steps of a Krylov method
    vacant: int = 0  # slots that never hold anybody

    def __init__(self, batch: Batch, names: Sequence[str], slots: Sequence[int]) -> None:
        self.batch, self.names, self.slots = batch, list(names), np.array(slots)
        self.size, self._firsts = int(self.slots.sum()), np.cumsum(slots) - self.slots
        self.request = Request.sizes(batch.equations, self.names)

    def sums(self, x: Array) -> Array:
        """The size of each compartment, along the last axis."""
        return np.add.reduceat(x, self._firsts, axis=-1)

    def spread(self, by_compartment: Array) -> Array:
        """The value of each compartment in all its slots."""
        return np.repeat(by_compartment, self.slots, axis=-1)

    @abstractmethod
    def __call__(self, x: Array, periods: Array, values: Array, lagged: bool = False) -> tuple[Array, Array]:
        """For each row: the state reached, and if `lagged` the sizes [compartment, lag]. NaN where a run fails."""

    @abstractmethod
    def record(self, request: Request, x: Array, times: Array, values: Array) -> Array:
        """[record, time] from one state `x` at the first of the `times`, which is 0."""

    @abstractmethod
    def load(self, start: Start) -> Array:
        """The state of a batch of one, as a vector."""

    @abstractmethod
    def unload(self, x: Array) -> Start:
        """The reverse, well enough to start a search on another level."""


class Ladder(ABC):
    """The period maps of one model, from coarse to fine."""

    levels: list[int]
    adaptive: bool  # whether the first level is already about as good as the last

    @abstractmethod
    def __getitem__(self, index: int) -> PeriodMap: ...

    @abstractmethod
    def limit(self, results: Sequence[Array], floors: Array) -> tuple[Array, float]:
        """What the `results` [record, time] of the first levels tend to, and its error over each record's peak."""

    @abstractmethod
    def weights(self, count: int) -> Array:
        """Two rows of weights on the first `count` levels: the best estimate of the limit, and the next best."""

    @abstractmethod
    def first_of(self, batch: Batch) -> PeriodMap:
        """The first level for a variant of the model with the same states."""

    def finer(self) -> Ladder | None:
        """The ladder to try if the first level was too coarse to have the solution."""
        return None


class OdeMap(PeriodMap):
    """For a model without a clock."""

    def __init__(self, batch: Batch, rtol: float, nudge: float) -> None:
        names = list(batch.equations.clock_of)
        super().__init__(batch, names, [1] * len(names))
        self.rtol, self.nudge = rtol, nudge

    def _records(self, request: Request, x: Array, times: Array, values: Array) -> Array:
        batch = Batch(self.batch.model, values)
        records = OdeEngine(batch, self.rtol).record(request, Start(x, []), times, np.zeros(request.observed)).records
        return np.where(batch.alive[:, None, None], records[:, : request.observed], np.nan)

    def __call__(self, x: Array, periods: Array, values: Array, lagged: bool = False) -> tuple[Array, Array]:
        shares = np.concatenate([[0], LAGS if lagged else [], [1]])
        sizes = np.empty((*x.shape, len(shares)))
        for rows in equal_rows(periods[:, None]):
            sizes[rows] = self._records(self.request, x[rows], periods[rows[0]] * shares, values[rows])
        return sizes[..., -1], sizes[..., 1:-1]

    def record(self, request: Request, x: Array, times: Array, values: Array) -> Array:
        return np.asarray(self._records(request, x[None], times, values[None])[0])

    def load(self, start: Start) -> Array:
        return np.array(start.totals[0])

    def unload(self, x: Array) -> Start:
        return Start(x[None], [(ONLY, {})])


class OdeLadder(Ladder):
    """Two tolerances, each with its own difference quotient. Their disagreement is the estimate of the error."""

    adaptive = True
    SETTINGS = ((1e-9, 2e-5), (1e-10, 5e-6))  # rtol and nudge

    def __init__(self, batch: Batch) -> None:
        self._maps = [OdeMap(batch, *setting) for setting in self.SETTINGS]
        self.levels = [1, 2]

    def __reduce__(self) -> tuple[object, ...]:
        return OdeLadder, (self[0].batch,)

    def __getitem__(self, index: int) -> PeriodMap:
        return self._maps[index]

    def limit(self, results: Sequence[Array], floors: Array) -> tuple[Array, float]:
        gaps = np.abs(results[-1] - results[0]).max(axis=1) / np.maximum(np.abs(results[-1]).max(axis=1), floors)
        return results[-1], float(gaps.max()) if len(results) > 1 else np.inf

    def weights(self, count: int) -> Array:
        return np.eye(count)[[-1, 0]]

    def first_of(self, batch: Batch) -> PeriodMap:
        return OdeMap(batch, *self.SETTINGS[0])
