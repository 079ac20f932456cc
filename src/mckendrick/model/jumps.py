"""Where expressions jump, bend or change fast, along age or time."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

from .. import limits
from ..arrays import Array
from ..errors import ModelError
from .expression import ONE, ZERO, Node, evaluate, gradients, leaves, postorder, substitute
from .operations import OPERATIONS

SAMPLES = 4097  # to bracket the sign changes of a condition that is not linear


class Jumps:
    """The special points of `roots` along the leaf `axis`.

    Jumps come from tables and from conditions that involve only `axis` and parameters. Landmarks are the centres of
    bumps and ramps, such as the 30 in ``exp(-((a - 30)/0.01)**2)``, which sampling alone could step over.
    """

    def __init__(self, roots: Sequence[Node], axis: Node) -> None:
        self.axis = axis
        self.fixed, self.fixed_landmarks = [np.empty(0)], [np.empty(0)]
        self.linear: list[Node] = []
        self.centres: list[Node] = []
        self.curved: list[Node] = []
        self.parts: list[Node] = []  # the largest subexpressions that depend on the axis alone
        self.hidden = False  # whether some switch depends on more than the axis, so that it cannot be located
        along: set[Node] = set()
        for x in postorder(roots):
            if x is axis or (x.depends == axis.depends and any(arg in along for arg in x.args)):
                along.add(x)
            else:
                self.parts += [arg for arg in x.args if arg in along]
            if x.op == "contact" and x.data[0] == axis.data:
                self.fixed.append(x.data[1].edges[1:])
            if x.op == "table" and x.args[0] is axis:
                self.fixed.append(x.data.jumps)
                self.fixed_landmarks.append(x.data.landmarks)
            switch = OPERATIONS[x.op].switch if x.op in OPERATIONS else None
            if x in along and switch:
                zero = self._zero(switch(*x.args))
                (self.linear if zero else self.curved).append(zero or switch(*x.args))
            elif switch and x.depends not in (0, 1, 2):
                self.hidden = True
            elif x in along and (x.op in ("tanh", "exp", "pow") or (x.op == "mul" and x.args[0] is x.args[1])):
                zero = self._centre(x.args[0])
                self.centres += [zero] if zero and zero is not ZERO else []
        self.parts = list(dict.fromkeys(self.parts + [x for x in roots if x in along]))
        self.steep = [x for x in self.parts if any(map(_may_have_pole, postorder([x])))]
        self.slopes = [slope.get(axis, ZERO) for slope in gradients(self.curved, [axis])]
        self.sources = [*self.linear, *self.curved]
        self.moves = bool(leaves([*self.sources, *self.centres], "parameter"))

    def _zero(self, x: Node) -> Node | None:
        """Where `x` vanishes, if it is linear in the axis."""
        if any(y.depends and y.op not in ("add", "sub", "mul", "div", "neg", self.axis.op) for y in postorder([x])):
            return None
        slope = gradients([x], [self.axis])[0].get(self.axis)
        if slope is None or slope.depends:
            return None
        return -substitute([x], {self.axis: ZERO})[0] / slope

    def _centre(self, x: Node) -> Node | None:
        """Where `x` vanishes, also if it is a linear function of one logarithm, as in a lognormal bump."""
        logs = [y for y in postorder([x]) if y.op == "log" and y.depends]
        if len(logs) != 1:
            return self._zero(x)
        if substitute([x], {logs[0]: ONE})[0].depends:
            return None
        level = self._zero(substitute([x], {logs[0]: self.axis})[0])
        return level and self._zero(logs[0].args[0] - level.call("exp"))

    def locate(self, known: Mapping[Node, Array], low: float, high: Array, landmarks: bool = False) -> Array:
        """The sorted jumps strictly between `low` and `high` for each point, padded with infinity."""
        found = self._direct(known, high, self.fixed, self.linear)
        marks = self._direct(known, high, self.fixed_landmarks, self.centres) if landmarks or self.curved else found
        for condition, slope in zip(self.curved, self.slopes, strict=True):
            even = np.linspace(0, 1, SAMPLES)
            far = np.append(0, np.geomspace(1e-4, 1e6, SAMPLES - 1))
            samples = low + np.where(np.isfinite(high)[:, None], np.minimum(high - low, 1e300)[:, None] * even, far)
            samples = np.hstack([samples, _inside(found, low, high), _inside(marks, low, high)])
            samples = np.hstack([samples, self._crossings(slope, known, samples)])  # a narrow window has an extremum
            found = np.hstack([found, self._crossings(condition, known, samples)])
        result = _inside(np.hstack([found, marks]) if landmarks else found, low, high)
        limits.require(result.shape[1], limits.JUMPS, f"jumps in the rates along {self.axis.data or 't'}")
        return result

    @staticmethod
    def _direct(known: Mapping[Node, Array], high: Array, fixed: list[Array], moving: list[Node]) -> Array:
        same = np.concatenate(fixed)
        result = np.empty((len(high), len(same) + len(moving)))
        result[:, : len(same)] = same
        for i, values in enumerate(evaluate(moving, known) if moving else ()):
            result[:, len(same) + i] = values
        return result

    def _along(self, roots: Sequence[Node], known: Mapping[Node, Array], at: Array) -> list[Array]:
        shaped = {x: values.reshape(-1, *[1] * (at.ndim - 1)) for x, values in known.items()}
        return [values + np.zeros(at.shape) for values in evaluate(roots, shaped | {self.axis: at})]

    def _crossings(self, x: Node, known: Mapping[Node, Array], samples: Array) -> Array:
        samples = np.sort(samples, axis=1)
        values = self._along([x], known, samples)[0]
        valid = np.isfinite(samples) & ~np.isnan(values)
        sign = np.sign(values)
        change = (sign[:, 1:] != sign[:, :-1]) & valid[:, 1:] & valid[:, :-1]
        first = np.argsort(~change, axis=1, kind="stable")[:, : change.sum(axis=1).max()]
        left, right, start, real = (np.take_along_axis(y, first, 1) for y in (samples, samples[:, 1:], sign, change))
        if first.shape[1] > SAMPLES // 4 and np.isfinite(samples[:, SAMPLES - 1]).all():
            finer = np.hstack([samples, (samples[:, 1:] + samples[:, :-1]) / 2])
            if SAMPLES < samples.shape[1] < 4 * first.shape[1] < 4 * limits.JUMPS:
                return self._crossings(x, known, finer)
        if first.shape[1] >= limits.JUMPS:
            raise ModelError(f"a condition changes too often; the limit is {limits.JUMPS:,} times")
        left = np.where(real, left, 0)
        right = np.where(real & (start != 0), right, left)
        for _ in range(60 if first.size else 0):
            middle = (left + right) / 2
            same = np.sign(self._along([x], known, middle)[0]) == start
            left, right = np.where(same, middle, left), np.where(same, right, middle)
        return np.where(real, right, np.inf)

    def scale(self, known: Mapping[Node, Array], low: float, high: float, jumps: Array) -> Array:
        """For each point, the shortest distance over which a smooth part makes a third of its whole change."""
        count = max((len(values) for values in known.values()), default=1)
        result = np.full(count, high - low)
        if not self.parts:
            return result
        marks = self._direct(known, result, self.fixed_landmarks, self.centres)
        walls = np.concatenate([[low], jumps, [high]])
        some = walls[:: len(walls) // 16 + 1]
        anchors = np.hstack([np.tile(some, (count, 1)), np.where((marks > low) & (marks < high), marks, low)])
        steps = (high - low) * 2.0 ** np.arange(-24, 0.1, 0.5)
        margin = 1e-10 * (high - low)
        side = np.repeat([1, -1], anchors.shape[1])  # together, since one side alone may miss most of the change
        start = np.clip(np.tile(anchors, 2) + side * margin, low + margin, high - margin)
        piece = np.searchsorted(walls, start)
        inside = walls[piece - 1, None] + margin / 2, walls[piece, None] - margin / 2
        at = np.clip(start[..., None] + side[:, None] * steps, *inside)
        for part, values in zip(self.parts, self._along(self.parts, known, at), strict=True):
            values = np.nan_to_num(values, posinf=0, neginf=0)
            size = np.abs(values).max(axis=(1, 2), keepdims=True)
            whole = np.ptp(values, axis=(1, 2), keepdims=True) + 1e-9 * size
            moved = np.abs(values - values[..., :1]) > whole / 3
            first = moved.argmax(axis=2)
            smooth = first > 8  # a singularity has no scale; the quadrature is graded for it
            result = np.minimum(result, np.where(smooth, steps[first], np.inf).min(axis=1))
            if (moved.any(axis=2) & ~smooth).any():
                result = np.minimum(result, self._flicker(part, known, walls, whole[:, 0]))
        return result

    def pole(self, known: Mapping[Node, Array], walls: Array) -> Array:
        """For each point, the largest p < 1 such that a part grows as distance**-p towards one of `walls`; or 0.

        The first wall is the start of the axis.
        """
        distances = np.outer(np.maximum(np.abs(walls), 1e-3), [1e-8, 1e-10, 1e-12])
        at = np.concatenate([walls[:, None] + distances, (walls[:, None] - distances)[1:]])
        result = np.zeros(1)
        for values in self._along(self.steep, known, at[None]):
            with np.errstate(all="ignore"):
                power = np.diff(np.log10(np.abs(values))).min(axis=2) / 2
            result = np.maximum(result, np.where((power > 0.01) & (power < 0.99), power, 0).max(axis=1))
        return result

    def _flicker(self, part: Node, known: Mapping[Node, Array], walls: Array, whole: Array) -> Array:
        """The scale of an oscillation so fast that it looks singular, which it then does at an arbitrary place too."""
        piece = np.diff(walls).argmax()
        steps = (walls[piece + 1] - walls[piece]) * np.append(0, 2.0 ** np.arange(-44, -16, 0.5))
        at = walls[piece] + (walls[piece + 1] - walls[piece]) / np.pi + steps
        values = self._along([part], known, np.tile(at, (len(whole), 1)))[0]
        return np.where(np.abs(values - values[:, :1]) > whole / 3, steps, np.inf).min(axis=1)


def _may_have_pole(x: Node) -> bool:
    if x.op == "table":
        return bool(x.data.coefficients.shape[1] > 1)
    return x.op in ("div", "pow", "log") and bool(x.args[x.op == "div"].depends)


def _inside(points: Array, low: float, high: Array) -> Array:
    """The distinct `points` in (low, high), sorted in each row and padded with infinity."""
    if not points.size:
        return points
    points = np.sort(np.where((points > low) & (points < high[:, None]), points, np.inf), axis=1)
    with np.errstate(invalid="ignore"):
        points[:, 1:][np.diff(points, axis=1) <= 1e-14 * np.abs(points[:, :-1])] = np.inf
    points.sort(axis=1)
    return points[:, : np.isfinite(points).sum(axis=1).max()]
