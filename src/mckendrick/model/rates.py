"""The check that no rate is negative or NaN, made by sampling."""

from __future__ import annotations

import math
from collections.abc import Mapping

import numpy as np

from ..arrays import Array
from .bounds import Interval, surely_sound
from .equations import Equations, Link
from .expression import AGE, BANDED, STATE, TIME, Node, T, evaluate, leaves, postorder, product, total, variable
from .jumps import Jumps

FAR = 200.0  # how much of an unbounded clock is sampled evenly; past it, NaN may be the overflow of a sound formula
BEYOND = FAR * 2.0 ** np.arange(0.5, 20.1, 0.5)
ROUNDING = 1e-13  # a rate this far below zero, relative to the size of its terms, is zero
SAMPLES = 257
MOST_VALUES = 4_000_000  # in one array; past this, only some compartments get a probe of their own


def sample_points(jumps: Array, low: float, high: Array, count: int) -> Array:
    """Even samples of (low, high), and both sides of every jump, for each point."""
    span = (high - low)[:, None]
    even = low + span * np.clip(np.linspace(0, 1, count), 1e-12, 1 - 1e-12)
    jumps = np.where(np.isfinite(jumps), jumps, even[:, :1] + 1e-11 * span)
    return np.hstack([even, jumps - 1e-11 * span, jumps + 1e-11 * span])


def _negative(root: Node, known: Mapping[Node, Array], values: Array) -> Array:
    """Where `values`, those of `root`, are below zero by more than rounding explains."""
    if not (values < 0).any():
        return values < 0
    size: dict[Node, Node] = {}
    tables: dict[Node, Array] = {}
    for x in postorder([root], known.__contains__):
        terms = [] if x in known else [size[arg] for arg in x.args]
        if x.op in ("add", "sub", "neg"):
            size[x] = total(terms)
        elif x.op == "mul":
            size[x] = product(terms)
        elif x.op in ("div", "ratio"):
            size[x] = terms[0] / x.args[1].call("abs")
        elif x.op == "where":
            size[x] = x.args[0].call("where", *terms[1:])
        elif x.op == "table" and x.data.coefficients.shape[1] > 2:  # a fit errs in proportion to its largest value
            size[x] = variable("size", len(tables))
            tables[size[x]] = np.abs(evaluate([x], known)[0][..., :SAMPLES]).max(axis=-1, keepdims=True)
        else:
            size[x] = x.call("abs")
    return (values < -ROUNDING * evaluate([size[root]], {**known, **tables})[0]) | np.isneginf(values)


class RateCheck:
    """Evaluates each rate at sampled ages, times and states.

    A rate that depends on the state is refused only if it is wrong both when one compartment is tiny and when it
    is huge: logistic births, say, are negative only in states that need never occur.
    """

    def __init__(self, equations: Equations) -> None:
        self.equations = equations
        rates = [link.rate for link in equations.links]
        self.jumps = {clock: Jumps(rates, equations.scope[clock]) for clock in equations.ends}
        self.time_jumps = Jumps(rates, T)
        self._counted = False  # whether sampling has shown that the jumps in age are within their limit at any values
        self._proven: dict[bool, tuple[object, Array]] = {}  # a span, and bounds on values within which all is sound

    def problems(self, values: Array, span: tuple[float, float] | None = None) -> dict[int, str]:
        """What is wrong, for each row of parameter `values` that has a fault. Forced rates need a `span` of time."""
        found: dict[int, str] = {}
        for test, text in self.equations.requirements.items():
            failed = evaluate([test], self.equations.known(values))[0] + np.zeros(len(values)) == 0
            found = dict.fromkeys(np.flatnonzero(failed).tolist(), text) | found
        if found:  # the rates of those rows have no meaning
            rest = np.setdiff1d(np.arange(len(values)), list(found))
            later = self.problems(values[rest], span) if rest.size else {}
            return found | {int(rest[row]): text for row, text in later.items()}
        proven_span, box = self._proven.get(span is None, (False, values[:1]))
        if proven_span == span and ((box[0] <= values) & (values <= box[1])).all():
            return found
        many = len(values) > 1 or self.equations.strata.labels  # then bounds come first, and a solver counts the jumps
        ranges = self._ranges(values, span) if many or span or self._counted else None
        doubtful = self._doubtful(ranges, span)
        if ranges and not doubtful and (span or self._counted):
            self._widen_proof(np.vstack([values, box]) if proven_span == span else values, span)
        for link in doubtful:
            columns = self.equations.columns([link.rate, *self.equations.ends.values()])
            same = (values[:, columns] == values[0, columns]).all()
            batch = 1 if link.rate.depends & TIME and self.jumps else 64 if self.jumps or span else 4096
            for start in range(0, 1 if same else len(values), batch):
                for row, text in self._check(link, values[start : start + (1 if same else batch)], span).items():
                    for i in range(len(values)) if same else [start + row]:
                        found.setdefault(i, text)
        if not ranges:
            fixed = not self.equations.columns(list(self.equations.ends.values()))
            self._counted = fixed and not any(x.curved or x.recurring or x.floors for x in self.jumps.values())
        return found

    def _doubtful(self, ranges: dict[Node, Interval] | None, span: tuple[float, float] | None) -> list[Link]:
        """The links that have to be sampled."""
        links = [link for link in self.equations.links if span or not link.rate.depends & TIME]
        if not ranges:
            return links
        sound = surely_sound([link.rate for link in links], ranges)
        return [link for link, proven in zip(links, sound, strict=True) if not proven]

    def _widen_proof(self, values: Array, span: tuple[float, float] | None) -> None:
        """A fit asks about thousands of nearby points, one at a time. Keep the box around `values` if it is sound."""
        box = np.array([values.min(axis=0), values.max(axis=0)])
        if not self._doubtful(self._ranges(box, span), span):
            self._proven[span is None] = span, box

    def _ranges(self, values: Array, span: tuple[float, float] | None) -> dict[Node, Interval]:
        """Bounds on everything that `_check` would try."""
        equations, extremes = self.equations, zip(values.min(axis=0).tolist(), values.max(axis=0).tolist(), strict=True)
        ranges = dict(zip(equations.numbers.values(), extremes, strict=True)) | {T: span or (0, 0)}
        for clock, end in equations.oldest.items():
            last = (ranges[end][1] if end in ranges else end.data) / equations.speeds[clock]
            ranges[equations.scope[clock]] = 0, last if math.isfinite(last) else 1e100
        return ranges | {equations.scope[name]: (1e-15, 1.1e9) for name in equations.clock_of}

    def _check(self, link: Link, values: Array, span: tuple[float, float] | None) -> dict[int, str]:
        # Axes: point, size of the probe, compartment that the probe favours, time, age.
        equations, rate = self.equations, link.rate
        flat, known = equations.known(values), equations.known(values, 4)
        if span and rate.depends & TIME:
            last = np.full(len(values), span[1])
            times = sample_points(self.time_jumps.locate(flat, span[0], last, True)[:, :256], span[0], last, 509)
            known[T] = times[:, None, None, :, None]
        count = 33 if T in known else SAMPLES
        for x in leaves([rate], "age"):
            end = equations.end(x.data, values)
            jumps = self.jumps[x.data].locate(flat, 0, end, True)
            ages = sample_points(
                jumps[:, :256] if T in known else jumps, 0, np.where(np.isfinite(end), end, FAR), count
            )
            if np.isinf(end).any():
                ages = np.hstack([ages, np.where(np.isinf(end)[:, None], BEYOND, ages[:, :1])])
            known[x] = ages[:, None, None, None, :]
        states = leaves([rate], "total") + leaves([rate], "density")
        lengths = [max((x.shape[axis] for x in known.values()), default=1) for axis in (0, 3, 4)]
        probes = 1e-6 + np.eye(len(states))[:, : max(MOST_VALUES // (2 * math.prod(lengths)), 1)]
        for x, probe in zip(states, probes, strict=True):
            known[x] = np.array([1e-9, 1e9])[:, None, None, None] * probe[:, None, None]
        for x in postorder([rate]):
            if x.op in ("integral", "contact"):  # only the sign matters: that of the worst age, if any is negative
                inside = np.atleast_1d(evaluate(x.args[:1], known)[0])
                lowest = np.where(_negative(x.args[0], known, inside), inside, 0).min(axis=-1, keepdims=True)
                with np.errstate(all="ignore"):
                    known[x] = np.where(lowest < 0, lowest, inside[..., :count].mean(axis=-1, keepdims=True))
        result = evaluate([rate], known)[0] + np.zeros((len(values), 1, 1, 1, 1))
        wrong = np.isnan(result)
        if rate.depends & AGE and link.source:
            clock = str(equations.clock_of[link.source])
            bounded = np.isfinite(equations.end(clock, values)).reshape(-1, 1, 1, 1, 1)
            wrong &= bounded | (known[equations.scope[clock]] <= FAR)
        wrong |= _negative(rate, known, result)
        if not rate.depends & (AGE | BANDED | STATE):
            wrong |= np.isinf(result)
        wrong = np.asarray(wrong.all(axis=1))
        rows = np.flatnonzero(wrong.any(axis=(1, 2, 3))).tolist()
        return {row: self._describe(link, known, result, row, np.argwhere(wrong[row])[0]) for row in rows}

    def _describe(self, link: Link, known: Mapping[Node, Array], result: Array, row: int, at: Array) -> str:
        value = result[row, 0, at[0], at[1], at[2]]
        what = "negative" if value < 0 else "NaN" if np.isnan(value) else "infinite"
        if what == "negative" and not link.rate.depends & STATE:
            what += f" ({value:.4g})"
        if link.rate.depends & AGE and link.source:
            clock = str(self.equations.clock_of[link.source])
            age = known[self.equations.scope[clock]][row, 0, 0, 0, at[2]] * self.equations.speeds[clock]
            what += f" at age {clock} = {round(age, 8):.6g}"
        if link.rate.depends & TIME:
            what += f" at t = {round(known[T][row, 0, 0, at[1], 0], 8):.6g}"
        under = set(postorder([link.rate]))
        names = [name for name in self.equations.parameter_names if self.equations.scope[name] in under]
        return f"{link.label}: the rate is {what}." + f" It uses {', '.join(names)}." * bool(names)
