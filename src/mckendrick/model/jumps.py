"""Where expressions jump, bend or change fast, along age or time."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

from .. import limits
from ..arrays import Array
from ..errors import ModelError
from .crossings import crossings, spread
from .expression import ONE, ZERO, Node, evaluate, gradients, leaves, postorder, substitute
from .operations import OPERATIONS
from .stairs import ZERO_LEVEL, Sawtooth, on_treads, sawtooth, walls_around

COARSE = 64  # every such sample is enough for a curve without waves
FADED = 30  # e-folds
UNBOUNDED_PERIODS = 256  # of recurring pulses that are located on an unbounded clock
TREAD_SAMPLES = np.linspace(1e-9, 1 - 1e-9, 9)  # shares of the way between two steps of a floor


class Jumps:
    """The special points of `roots` along the leaf `axis`.

    Jumps come from tables and from conditions that involve only `axis` and parameters. Landmarks are the centres of
    bumps and ramps, such as the 30 in ``exp(-((a - 30)/0.01)**2)``, which sampling alone could step over. They are
    the zeros and extrema of what a function sharpens, which may also be a wave, as in ``exp(-500*sin(pi*t)**2)``.
    The steps of `floor` are found first, and the rest between them.
    """

    def __init__(self, roots: Sequence[Node], axis: Node) -> None:
        self.axis = axis
        self.fixed, self.fixed_landmarks = [np.empty(0)], [np.empty(0)]
        self.linear: list[Node] = []
        self.centres: list[Node] = []
        self.curved: list[Node] = []
        self.bent: list[Node] = []  # what is sharpened, and has neither waves nor a formula for its centre
        self.recurring: list[tuple[Node, Node, list[Node]]] = []  # a pulse, what it sharpens, and its waves' phases
        self.floors: list[Sawtooth | Node] = []  # the argument of each, or else what changes sign; inner ones first
        self.levels: list[tuple[Sawtooth, Array]] = []  # what jumps between their steps, and at which values
        self.repeated_centres: list[Sawtooth] = []
        self.parts: list[Node] = []  # the largest subexpressions that depend on the axis alone
        self.hidden = False  # whether some switch depends on more than the axis, so that it cannot be located
        along: dict[Node, list[Node]] = {}  # with the phases of the waves in each
        for x in postorder(roots):
            if x is axis or (x.depends == axis.depends and any(arg in along for arg in x.args)):
                phases = x.args if x.op in ("sin", "cos") else (y for arg in x.args for y in along.get(arg, ()))
                along[x] = list(dict.fromkeys(phases))
            else:
                self.parts += [arg for arg in x.args if arg in along]
            if x.op == "contact" and x.data[0] == axis.data:
                self.fixed.append(x.data[1].edges[1:])
            if x.op == "table" and x.args[0] is axis:
                self.fixed.append(x.data.jumps)
                self.fixed_landmarks.append(x.data.landmarks)
            elif x.op == "table" and x in along and (phase := sawtooth(x.args[0], axis)):
                self.levels.append((phase, x.data.jumps))
            switch = OPERATIONS[x.op].switch if x.op in OPERATIONS else None
            if x in along and switch:
                self._note_switch(x, switch(*x.args))
            elif switch and x.depends not in (0, 1, 2):
                self.hidden = True
        self._note_landmarks(along)
        self.parts = list(dict.fromkeys(self.parts + [x for x in roots if x in along]))
        self.steep = [x for x in self.parts if any(map(_may_have_pole, postorder([x])))]
        turning = [*self.curved, *self.bent, *(x for _, operand, phases in self.recurring for x in (operand, *phases))]
        turning += [x for x in self.floors if isinstance(x, Node)]
        self.slopes = {x: slope.get(axis, ZERO) for x, slope in zip(turning, gradients(turning, [axis]), strict=True)}
        self.sources = [*self.linear, *self.curved, *(x for x in along if x.op == "floor")]
        self.sources += [x.intercept + x.slope * axis for x, _ in self.levels]
        placed = [*self.sources, *self.centres, *self.bent, *(x for x, *_ in self.recurring)]
        self.moves = bool(leaves([*placed, *(x for tooth in self.repeated_centres for x in tooth)], "parameter"))

    def _note_switch(self, x: Node, condition: Node) -> None:
        if x.op == "floor":
            self.floors.append(sawtooth(x.args[0], self.axis) or condition)
        elif zero := self._zero(condition):
            self.linear.append(zero)
        elif self.floors and (tooth := sawtooth(condition, self.axis)):
            self.levels.append((tooth, ZERO_LEVEL))
        else:
            self.curved.append(condition)

    def _note_landmarks(self, along: dict[Node, list[Node]]) -> None:
        """Sort what is sharpened by how its landmarks are found. In `along`, arguments come first."""
        centred: set[Node] = set()  # the nodes that hold a landmark with a formula
        for x in along:
            if centred.intersection(x.args):
                centred.add(x)
            for operand in (y for y in _sharpened(x) if y in along):
                if along[operand]:
                    self.recurring.append((x, operand, along[operand]))
                elif leaves([operand], "floor") and (tooth := sawtooth(operand, self.axis)):
                    self.repeated_centres.append(tooth)
                    centred.add(x)
                elif (zero := self._centre(operand)) is None:
                    self.bent += [] if operand in centred else [operand]
                elif zero is not ZERO and x.op != "div":
                    self.centres.append(zero)
                    centred.add(x)
        if any(x.op == "pow" for x in along):  # a high power times an exponential can underflow at all samples
            self.centres += filter(None, (self._zero(x.args[0] + FADED) for x in along if x.op == "exp"))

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
        walls = self._walls(known, low, high)
        if self.floors:
            found = np.hstack([found, walls[:, 1:-1], *(x.reaches(levels, known, walls) for x, levels in self.levels)])
        if (self.bent or self.recurring or self.repeated_centres) and (landmarks or self.curved):
            marks = np.hstack([marks, self._pulses(known, low, high, walls)])
        for condition in self.curved:
            samples = np.hstack([self._samples(walls), _inside(found, low, high), _inside(marks, low, high)])
            found = np.hstack([found, self._turns(condition, known, samples, exact=True)[0]])
        result = _inside(np.hstack([found, marks]) if landmarks else found, low, high)
        limits.require(result.shape[1], limits.JUMPS, f"jumps in the rates along {self.axis.data or 't'}")
        return result

    def _walls(self, known: Mapping[Node, Array], low: float, high: Array) -> Array:
        """For each point: `low`, the steps of the floors, and `high`."""
        walls = walls_around(np.empty((len(high), 0)), low, high)
        for x in self.floors:
            if isinstance(x, Sawtooth):
                steps = x.reaches(None, known, walls)
            else:
                steps = self._turns(x, known, self._samples(walls), exact=True)[0]
            walls = walls_around(_inside(np.hstack([walls, steps]), low, high), low, high)
        return walls

    @staticmethod
    def _samples(walls: Array, stride: int = 1) -> Array:
        """Samples of the whole range, and of each part between two steps."""
        even = spread(walls[0, 0], walls[:, -1], stride)
        return np.hstack([even, on_treads(walls, TREAD_SAMPLES)]) if walls.shape[1] > 2 else even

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

    def _turns(self, x: Node, known: Mapping[Node, Array], samples: Array, exact: bool) -> tuple[Array, Array]:
        """The zeros and the extrema of `x`. The extrema are samples too, since a narrow window has one."""
        extrema = crossings(lambda at: self._along([self.slopes[x]], known, at)[0], samples, exact)
        zeros = crossings(lambda at: self._along([x], known, at)[0], np.hstack([samples, extrema]), exact)
        if zeros.shape[1] > limits.JUMPS:
            raise ModelError(f"a condition or a pulse changes too often; the limit is {limits.JUMPS:,} times")
        return zeros, extrema

    def _pulses(
        self, known: Mapping[Node, Array], low: float, high: Array, walls: Array, periods: int | None = None
    ) -> Array:
        """The landmarks that have no single formula. Those of waves are sought in the first `periods`, if given."""
        found, start = [np.empty((len(high), 0))], np.full((len(high), 1), float(low))
        found += [x.reaches(ZERO_LEVEL, known, walls) for x in self.repeated_centres]
        for operand in self.bent:
            samples = self._samples(walls, COARSE)
            samples[:, 0] += 1e-9 * (samples[:, 1] - low)  # a slope may not exist at the start
            found += self._turns(operand, known, samples, exact=False)
        for shape, operand, phases in self.recurring:
            with np.errstate(all="ignore"):
                period = 2 * np.pi / np.abs(self._along([self.slopes[x] for x in phases], known, start)).min(axis=0)
                values = self._along([shape], known, start + period * np.linspace(0, 1, 65))[0]
                narrow = ~(np.abs(np.diff(values)).max(axis=1) < np.ptp(values, axis=1) / 4)
            if narrow.any():
                count = periods or np.where(np.isfinite(high), np.inf, UNBOUNDED_PERIODS)
                samples = spread(low, np.fmin(high, low + count * period[:, 0]))
                found += [np.where(narrow[:, None], x, np.inf) for x in self._turns(operand, known, samples, False)]
        return np.hstack(found)

    def scale(self, known: Mapping[Node, Array], low: float, high: float, jumps: Array) -> Array:
        """For each point, the shortest distance over which a smooth part makes a third of its whole change.

        `jumps` has one row for all points, or one for each.
        """
        count = max((len(values) for values in known.values()), default=1)
        result = np.full(count, high - low)
        if not self.parts:
            return result
        marks = self._direct(known, result, self.fixed_landmarks, self.centres)
        highs = np.full(count, high)
        marks = np.hstack([marks, self._pulses(known, low, highs, self._walls(known, low, highs), 1)])
        parts = list(dict.fromkeys([*self.parts, *(x for x, *_ in self.recurring)]))  # a part may hide the first pulses
        walls = np.column_stack([np.full(count, low), np.broadcast_to(jumps, (count, jumps.shape[-1])), highs])
        anchors = np.hstack(
            [walls[:, :: walls.shape[1] // 16 + 1], np.where((marks > low) & (marks < high), marks, low)]
        )
        steps = (high - low) * 2.0 ** np.arange(-24, 0.1, 0.5)
        margin = 1e-10 * (high - low)
        side = np.repeat([1, -1], anchors.shape[1])  # together, since one side alone may miss most of the change
        start = np.clip(np.tile(anchors, 2) + side * margin, low + margin, high - margin)
        piece = walls[0].searchsorted(start) if jumps.ndim == 1 else (walls[:, None] < start[..., None]).sum(axis=2)
        left, right = (np.take_along_axis(walls, x, 1)[..., None] for x in (piece - 1, piece))
        at = np.clip(start[..., None] + side[:, None] * steps, left + margin / 2, right - margin / 2)
        for part, values in zip(parts, self._along(parts, known, at), strict=True):
            values = np.nan_to_num(values, posinf=0, neginf=0)
            size = np.abs(values).max(axis=(1, 2), keepdims=True)
            whole = np.ptp(values, axis=(1, 2), keepdims=True) + 1e-9 * size
            moved = np.abs(values - values[..., :1]) > whole / 3
            first = moved.argmax(axis=2)
            smooth = first > 8  # a singularity has no scale; the quadrature is graded for it
            result = np.minimum(result, np.where(smooth, steps[first], np.inf).min(axis=1))
            if (sharp := (moved.any(axis=2) & ~smooth).any(axis=1)).any():
                result[sharp] = np.minimum(result, self._flicker(part, known, walls, whole[:, 0]))[sharp]
        return result

    def pole(self, known: Mapping[Node, Array], walls: Array) -> Array:
        """For each point, the largest p < 1 such that a part grows as distance**-p towards one of `walls`; or 0.

        `walls` has one row for all points, or one for each. The first wall is the start of the axis.
        """
        walls = np.atleast_2d(walls)[..., None]
        distances = np.maximum(np.abs(walls), 1e-3) * [1e-8, 1e-10, 1e-12]
        at = np.concatenate([walls + distances, (walls - distances)[:, 1:]], axis=1)
        result = np.zeros(1)
        for values in self._along(self.steep, known, at):
            with np.errstate(all="ignore"):
                power = np.diff(np.log10(np.abs(values))).min(axis=2) / 2
            result = np.maximum(result, np.where((power > 0.01) & (power < 0.99), power, 0).max(axis=1))
        return result

    def _flicker(self, part: Node, known: Mapping[Node, Array], walls: Array, whole: Array) -> Array:
        """The scale of an oscillation so fast that it looks singular, which it then does at an arbitrary place too."""
        piece = np.diff(walls).argmax(axis=1)[:, None]
        left, right = (np.take_along_axis(walls, x, 1) for x in (piece, piece + 1))
        steps = (right - left) * np.append(0, 2.0 ** np.arange(-44, -16, 0.5))
        values = self._along([part], known, left + (right - left) / np.pi + steps)[0]
        return np.where(np.abs(values - values[:, :1]) > whole / 3, steps, np.inf).min(axis=1)


def _sharpened(x: Node) -> Sequence[Node]:
    """The arguments whose gentle change can make `x` a narrow bump or a steep ramp."""
    if x.op == "div" or (x.op == "mul" and x.args[0] is x.args[1]):
        return x.args[1:]
    return x.args if x.op in ("tanh", "exp", "pow") else ()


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
