"""Runs of a model with a clock and with switches in the state.

Extrapolation counts the error of every crossing that the meshes have. It cannot see one that they all lack: the exact
solution may pass a threshold at a peak that every mesh leaves just short of it, or before an output time at which every
mesh is still on the other side. So the margins are extrapolated as well, at the output times and at their lowest local
minima, and a margin whose limit is negative counts as an error.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...arrays import Array
from ...errors import SolverError
from ...kernels import poll
from ...kernels.cohorts import EventStepper, Stepper
from ...lowering.batch import Batch
from ...lowering.states import Profiles
from .arcs import at_outputs
from .held import HeldModel
from .marching import Run
from .mesh import Mesh
from .passage import Crossing, Passage, Sliding, Unsolved

CONFIRMATIONS = 3  # successive meshes that must slide, since one that is too coarse may stray to a threshold
SAME_TIME = 0.1  # of the time since the start: how well they must agree on when
SAFETY = 2  # the limit of a lowest margin is allowed this many times the change that second order predicts
# A margin that is missed by the share d at a peak is crossed for a time of order sqrt(d). Meanwhile the rate is wrong
# in order 1 at a jump, and in order d at a kink. Missed at an output, it has been crossed for a time of order d.
PEAK_POWER, OUTPUT_POWER, KINK_POWER = 0.5, 1.0, 1.0


class Approach(NamedTuple):
    """The lowest local minimum of each margin on one mesh."""

    step: float
    margins: Array
    sizes: Array


class Slide(NamedTuple):
    time: float
    meshes: int  # in a row that have slid at about that time


class SwitchedRun(Run):
    """Its records are those of the held model's plan, with the observed ones and the probes first."""

    def __init__(
        self, model: HeldModel, batch: Batch, totals: Array, profiles: Profiles, rtol: float, history: bool = False
    ) -> None:
        plan, self.columns = model.history() if history else model.plan()
        totals = np.insert(totals, [self.columns.first_mode] * self.columns.switches, 0, axis=1)
        super().__init__(plan, batch, totals, profiles, rtol)
        self.model, index = model, np.arange(plan.records)
        parts = [self.columns.observed, *(index[x] for x in (self.columns.probes, self.columns.margins))]
        self._order = np.concatenate([*parts, index[self.columns.sizes], index[self.columns.tests]])
        self._probes, self._margins, self._sizes = (
            np.argsort(self._order)[x] for x in (self.columns.probes, self.columns.margins, self.columns.sizes)
        )
        self.crossings: dict[int, list[Crossing]] = {}  # of each point's last run
        self._approaches: dict[int, list[Approach]] = {}  # on each point's last two meshes
        self._slides: dict[int, Slide] = {}
        self._doubted: dict[int, int] = {}  # the switch whose margin keeps a point's error up

    def _run(self, mesh: Mesh, rows: Array, tolerance: float, strides: Array | None, roughness: Array | None) -> Array:
        stepper = Stepper(self.plan, mesh, self._populated(mesh), [True] * len(mesh.grids), 1, tolerance, poll)
        kernel = EventStepper(stepper, self.plan, mesh, self.columns)
        result = np.full((len(rows), self.plan.records, len(mesh.wanted)), np.nan)
        recorded = np.empty((1, self.plan.records, mesh.recorded))
        for i, row in enumerate(rows.tolist()):
            if not self.batch.alive[row]:
                continue
            own_strides, own_roughness = (None if x is None else x[i : i + 1] for x in (strides, roughness))
            kernel.begin(self.batch.values[[row]], self.totals[[row]], own_strides, recorded, own_roughness)
            passage = Passage(kernel, mesh, self.columns, self.model.kinks)
            if self._completes(row, passage):
                result[i] = at_outputs(mesh, recorded[0], passage.samples, self.columns.probes)[self._order]
                approach = Approach(mesh.step, kernel.closest.copy(), kernel.closest_sizes.copy())
                self._approaches[row] = [*self._approaches.get(row, [])[-1:], approach]
            if own_roughness is not None:  # the steps beside a crossing are not measured, so they stay short
                nodes = np.searchsorted(mesh.position, [x.position for x in passage.crossings])
                blocks = mesh.blocks[np.clip(nodes[:, None] + np.arange(-2, 3), 0, len(mesh.blocks) - 1)]
                own_roughness[0, blocks[blocks >= 0]] = 1
            self.crossings[row] = passage.crossings
            self.work[row] += kernel.work
        return result

    def _completes(self, row: int, passage: Passage) -> bool:
        """Make the `passage`, and note where and why it stops if it does."""
        mesh, earlier = passage.mesh, self._slides.pop(row, None)
        self.stopped[row] = np.nan
        try:
            passage.complete()
        except Unsolved:
            self.stopped[row] = mesh.start + passage.kernel.position * mesh.step
        except Sliding as sliding:
            elapsed = passage.kernel.position * mesh.step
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
        probes, margins = finest[:, self._probes], finest[:, self._margins]
        values[:, self._probes] = np.where((margins < 0).any(axis=1, keepdims=True), np.abs(probes), probes)
        for i in np.flatnonzero(errors <= self.rtol).tolist():
            row, sizes = int(rows[i]), np.nan_to_num(np.abs(finest[i, self._sizes]), posinf=0)
            coarse, fine = self._approaches[row]
            with np.errstate(all="ignore"):
                # Beside a threshold at 0 the size vanishes, so that of the output before counts too.
                at_outputs = -values[i, self._margins, 1:] / np.maximum(sizes[:, 1:], sizes[:, :-1])
                change = np.nan_to_num(fine.margins - coarse.margins, nan=0, posinf=0, neginf=0)
                lowest = fine.margins + SAFETY * np.minimum(change, 0) / ((coarse.step / fine.step) ** 2 - 1)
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
