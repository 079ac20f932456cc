"""Runs of a model with a clock and with switches in the state.

Extrapolation counts the error of every crossing that the meshes have. It cannot see one that they all lack: the exact
solution may pass a threshold at a peak that every mesh leaves just short of it, or before an output time at which every
mesh is still on the other side. So the guards are extrapolated as well, at the output times and at their lowest local
minima, and a guard whose limit is negative counts as an error.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...arrays import Array
from ...errors import SolverError
from ...kernels import poll
from ...kernels.cohorts import EventStepper
from ...lowering.batch import Batch
from ...lowering.states import Profiles
from .arcs import at_outputs
from .events import Crossing, EventLocator, Sliding, Unsolved
from .held import HeldModel
from .marching import Run, StepErrors
from .mesh import Mesh

CONFIRMATIONS = 3  # successive meshes that must slide, since one that is too coarse may stray to a threshold
SAME_TIME = 0.1  # of the time since the start: how well they must agree on when
SAFETY = 2  # the limit of a lowest guard is allowed this many times the change that second order predicts
# A guard that is missed by the share d at a peak is crossed for a time of order sqrt(d). Meanwhile the rate is wrong
# in order 1 at a jump, and in order d at a kink. Missed at an output, it has been crossed for a time of order d.
PEAK_POWER, OUTPUT_POWER, KINK_POWER = 0.5, 1.0, 1.0
UNMEASURED = np.arange(-2, 3)  # nodes around a crossing whose steps have no estimate of their error, and so stay short


class Minima(NamedTuple):
    """The lowest local minimum of each guard on one mesh."""

    step: float
    guards: Array
    sizes: Array


class Slide(NamedTuple):
    time: float
    meshes: int  # in a row that have slid at about that time


class SwitchedRun(Run):
    """Its records are those of the held model's plan, with the observed ones and the probes first."""

    def __init__(
        self, model: HeldModel, batch: Batch, totals: Array, profiles: Profiles, rtol: float, history: bool = False
    ) -> None:
        plan, self.places = model.history() if history else model.plan()
        totals = np.insert(totals, [self.places.first_mode] * self.places.switches, 0, axis=1)
        super().__init__(plan, batch, totals, profiles, rtol)
        self.model, index = model, np.arange(plan.records)
        parts = [self.places.observed, *(index[x] for x in (self.places.probes, self.places.guards))]
        self._order = np.concatenate([*parts, index[self.places.sizes], index[self.places.tests]])
        self._probes, self._guards, self._sizes = (
            np.argsort(self._order)[x] for x in (self.places.probes, self.places.guards, self.places.sizes)
        )
        self.crossings: dict[int, list[Crossing]] = {}  # of each point's last run
        self._minima: dict[int, list[Minima]] = {}  # on each point's last two meshes
        self._slides: dict[int, Slide] = {}
        self._doubted: dict[int, int] = {}  # the switch whose guard keeps a point's error up

    def _run(
        self, mesh: Mesh, rows: Array, tolerance: float, strides: Array | None, errors: StepErrors | None
    ) -> Array:
        kernel = EventStepper(self.plan, mesh, self._populated(mesh), tolerance, poll, self.places)
        result = np.full((len(rows), self.plan.records, len(mesh.outputs)), np.nan)
        recorded = np.empty((1, self.plan.records, mesh.recorded))
        for i, row in enumerate(rows.tolist()):
            if not self.batch.alive[row]:
                continue
            own = slice(i, i + 1)
            own_strides = None if strides is None else strides[own]
            own_errors = None if errors is None else StepErrors(errors.largest[own], errors.total[own])
            kernel.begin(self.batch.values[[row]], self.totals[[row]], own_strides, recorded, own_errors)
            locator = EventLocator(kernel, mesh, self.places, self.model.kinks)
            if self._completes(row, locator):
                result[i] = at_outputs(mesh, recorded[0], locator.samples, self.places.probes)[self._order]
                minima = Minima(mesh.step, kernel.lowest_guards.copy(), kernel.lowest_sizes.copy())
                self._minima[row] = [*self._minima.get(row, [])[-1:], minima]
            if errors is not None:
                nodes = np.searchsorted(mesh.positions, [x.position for x in locator.crossings])
                blocks = mesh.block_of[np.clip(nodes[:, None] + UNMEASURED, 0, len(mesh.block_of) - 1)]
                errors.largest[i, blocks[blocks >= 0]] = 1
            self.crossings[row] = locator.crossings
            self.work[row] += kernel.work
        return result

    def _completes(self, row: int, locator: EventLocator) -> bool:
        """Run the `locator` to its end, and note where and why it stops if it does."""
        mesh, earlier = locator.mesh, self._slides.pop(row, None)
        self.stopped[row] = np.nan
        try:
            locator.complete()
        except Unsolved:
            self.stopped[row] = mesh.start + locator.kernel.position * mesh.step
        except Sliding as sliding:
            elapsed = locator.kernel.position * mesh.step
            time, meshes = mesh.start + elapsed, 1
            if earlier and abs(time - earlier.time) <= SAME_TIME * elapsed + mesh.step:
                meshes += earlier.meshes
            self._slides[row], self._doubted[row] = Slide(time, meshes), sliding.switch
            if meshes >= CONFIRMATIONS:
                self.batch.fail([row], _sliding_error(self.model.labels[sliding.switch], time))
        else:
            return True
        return False

    def reviewed(self, rows: Array, finest: Array, values: Array, errors: Array) -> tuple[Array, Array]:
        values, errors, kink_power = values.copy(), errors.copy(), KINK_POWER * self.model.kinks
        # A rate that jumps near an output cannot be extrapolated, and one held just past its switch has no sign.
        probes, guards = finest[:, self._probes], finest[:, self._guards]
        values[:, self._probes] = np.where((guards < 0).any(axis=1, keepdims=True), np.abs(probes), probes)
        for i in np.flatnonzero(errors <= self.rtol).tolist():
            row, sizes = int(rows[i]), np.nan_to_num(np.abs(finest[i, self._sizes]), posinf=0)
            coarse, fine = self._minima[row]
            with np.errstate(all="ignore"):
                # Beside a threshold at 0 the size vanishes, so that of the output before counts too.
                at_outputs = -values[i, self._guards, 1:] / np.maximum(sizes[:, 1:], sizes[:, :-1])
                change = np.nan_to_num(fine.guards - coarse.guards, nan=0, posinf=0, neginf=0)
                lowest = fine.guards + SAFETY * np.minimum(change, 0) / ((coarse.step / fine.step) ** 2 - 1)
                at_peaks = -lowest / np.where(self.model.kinks, np.fmax(fine.sizes, sizes.max(axis=1)), fine.sizes)
            missed = np.maximum(
                _share(at_outputs).max(axis=1) ** (OUTPUT_POWER + kink_power),
                _share(at_peaks) ** (PEAK_POWER + kink_power),
            )
            errors[i] = max(errors[i], missed.max())
            if errors[i] > self.rtol:
                self._doubted[row] = int(missed.argmax())
        return values, errors

    def crosses(self, rows: Array) -> Array:
        return np.array([bool(self.crossings.get(row)) for row in rows.tolist()], bool)

    def reason(self, row: int, reason: str) -> str:
        if row in self._doubted:
            return f"the solution comes too close to {self.model.labels[self._doubted[row]]} to tell where it crosses"
        crossed = dict.fromkeys(self.model.labels[x.switch] for x in self.crossings.get(row, ()))
        return f"{reason} (the solution crosses {' and '.join(crossed)})" if crossed else reason


def _share(x: Array) -> Array:
    return np.clip(np.nan_to_num(x, posinf=0), 0, 1)


def _sliding_error(label: str, time: float) -> SolverError:
    return SolverError(
        f"by t = {time:.4g} the solution slides along {label}: each side drives it back to the threshold. "
        "A model with a clock is not followed there. Spread the switch over a range, as in "
        "min(max((x - low)/(high - low), 0), 1), or end the time span earlier."
    )
