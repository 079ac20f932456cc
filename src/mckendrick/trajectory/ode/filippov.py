"""What a solution does at a threshold: it crosses, turns back or slides.

Let g be a switching function that is 0 now, and take dg/dt with the switch held on each side in turn. If both have the
same sign, the solution goes to that side. If each side pushes it to the other, it slides along g = 0 (Filippov).
Otherwise the comparison decides as it is written. Several thresholds are settled one at a time until none changes.
"""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from ...arrays import Array
from ...errors import SolverError
from .regimes import SwitchedPlan, SwitchValues, Threshold

NEAR = 1e-11  # a switching function is 0 within this share of its terms, which covers the rounding of a long run
PARALLEL = 1e-9  # directions that differ by less are the same
ADVICE = "Make the switch gradual, with tanh for example."


class Mode(NamedTuple):
    sides: Array  # of each switch; those that slide have their threshold's positive side
    sliding: tuple[Threshold, ...] = ()
    touching: tuple[int, ...] = ()  # the switches that were at their thresholds when the mode was chosen


def unfollowable(plan: SwitchedPlan, switches: Iterable[int], t: float, reason: str) -> SolverError:
    names = " and ".join(dict.fromkeys(map(plan.label, switches)))
    return SolverError(f"cannot follow {names} past t = {t:.6g}: {reason}. {ADVICE}")


class ModeChoice:
    """The choice at time `t` for one row of parameter `values`. It moves `state` onto the thresholds that it is at."""

    def __init__(self, plan: SwitchedPlan, values: Array, t: float, state: Array) -> None:
        self.plan, self.values, self.t, self.state = plan, values, t, state

    def after(self, old: Mode, lag: float, drift: float) -> Mode:
        """The mode that follows `old`. The event is known to within the time `lag`, and a slide to within `drift`."""
        sides, here = old.sides.copy(), self._evaluate(old.sides[None])
        slid = np.zeros(len(sides), bool)
        slid[[i for threshold in old.sliding for i in threshold.switches]] = True
        for _ in sides:  # repeated, since a switching function may depend on the sides of inner switches
            approach = np.where(sides, here.derivatives[0], -here.derivatives[0])  # towards the other side
            late = np.where(~slid & (approach > 0) & (approach < np.inf), lag * approach, 0)
            near = np.abs(here.values[0]) <= (NEAR + 2 * drift * slid) * here.sizes[0] + late
            near &= np.isfinite(here.values[0])
            wrong = ~near & (sides != here.tests[0])
            if not wrong.any():
                break
            sides ^= wrong
            here = self._evaluate(sides[None])
        touching = np.flatnonzero(near).tolist()
        if not touching:
            return Mode(sides)
        here = self._zero_emptied(touching, sides, here, lag)
        thresholds = self._thresholds(touching, sides, here)
        sliding = self._settle(thresholds, sides, here.tests[0], [x for x in old.sliding if x in thresholds])
        for threshold in sliding:
            self._project(threshold.switches[0], sides)
        return Mode(sides, sliding, tuple(touching))

    def _evaluate(self, sides: Array) -> SwitchValues:
        return self.plan.evaluate(self.values, sides, self.t, self.state)

    def _zero_emptied(self, touching: list[int], sides: Array, here: SwitchValues, lag: float) -> SwitchValues:
        """Set to 0 what runs out within `lag`, if that is where the thresholds are. Returns the new values."""
        emptied = here.normals[0, touching, :-1].any(axis=0) & (np.abs(self.state) <= -lag * here.changes[0])
        if emptied.any():
            there = self.plan.evaluate(self.values, sides[None], self.t, np.where(emptied, 0, self.state))
            if (np.abs(there.values) <= np.abs(here.values) + NEAR * here.sizes)[0, touching].all():
                self.state[emptied] = 0
                return there
        return here

    def _thresholds(self, touching: list[int], sides: Array, here: SwitchValues) -> list[Threshold]:
        """Switches share a threshold if their functions change in proportion, in all directions or in all modes.

        The latter joins ``I > 20`` and ``I/N > 0.02`` in a closed population of 1000.
        """
        if len(touching) == 1:
            return [Threshold((touching[0],), (True,))]
        derivatives = self._evaluate(np.vstack([sides, sides ^ np.eye(len(sides), dtype=bool)[touching]])).derivatives.T
        found: list[Threshold] = []
        for i in touching:
            for k, (switches, aligned) in enumerate(found):
                first = switches[0]
                sign = _proportion(here.normals[0, first], here.normals[0, i]) or _proportion(
                    derivatives[first], derivatives[i]
                )
                if sign:
                    found[k] = Threshold((*switches, i), (*aligned, sign > 0))
                    break
            else:
                found.append(Threshold((i,), (True,)))
        return found

    def _settle(
        self, thresholds: list[Threshold], sides: Array, written: Array, sliding: list[Threshold]
    ) -> tuple[Threshold, ...]:
        """Sets `sides`, and returns the thresholds along which the solution slides."""
        for _ in range(2 * len(thresholds) + 1):
            before = sides.tolist(), set(sliding)
            for threshold in thresholds:
                members = list(threshold.switches)
                sliding = [x for x in sliding if x != threshold]
                below, above = self._derivatives(threshold, sides, sliding)
                if below > 0 > above:
                    sliding.append(threshold)
                if below > 0 or above < 0:
                    sides[members] = threshold.sides(not below > 0)
                else:
                    sides[members] = written[members]
            if len(thresholds) == 1 or before == (sides.tolist(), set(sliding)):
                return tuple(sorted(sliding))
        switches = (x.switches[0] for x in thresholds)
        raise unfollowable(self.plan, switches, self.t, "where their thresholds meet, each reverses the other")

    def _derivatives(self, threshold: Threshold, sides: Array, sliding: list[Threshold]) -> Array:
        """dg/dt on the negative and the positive side of `threshold`, during a slide along the others."""
        choices = np.tile(sides, (2, 1 + len(sliding), 1))
        choices[0][:, threshold.switches], choices[1][:, threshold.switches] = map(threshold.sides, (True, False))
        for j, other in enumerate(sliding, 1):
            choices[:, j, other.switches] = other.sides(True)
        derivatives = self._evaluate(choices.reshape(-1, len(sides))).derivatives.reshape(choices.shape)
        result = derivatives[:, 0, threshold.switches[0]].copy()
        others = [x.switches[0] for x in sliding]
        for side, table in enumerate(derivatives if sliding and np.isfinite(derivatives[..., others]).all() else ()):
            effects = table[1:] - table[0]
            weights = np.linalg.lstsq(effects[:, others].T, -table[0, others], rcond=0)[0]
            result[side] += np.clip(weights, 0, 1) @ effects[:, threshold.switches[0]]
        return result

    def _project(self, switch: int, sides: Array) -> None:
        """A Newton step onto the threshold, in the component that weighs most in its function."""
        here = self._evaluate(sides[None])
        normal = here.normals[0, switch, :-1]
        if (terms := np.abs(normal * self.state)).any():
            self.state[terms.argmax()] -= here.values[0, switch] / normal[terms.argmax()]


def _proportion(first: Array, second: Array) -> int:
    """The sign of the factor between two vectors, or 0 if there is none."""
    first, second = first / np.abs(first).max(), second / np.abs(second).max()
    return next((sign for sign in (1, -1) if np.abs(first - sign * second).max() < PARALLEL), 0)
