"""The check that no rate is negative or NaN, made by sampling."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from ..arrays import Array
from .equations import Equations, Link
from .expression import AGE, BANDED, STATE, TIME, Node, T, evaluate, leaves, postorder
from .jumps import Jumps

FAR = 200.0  # how much of an unbounded clock is sampled; the solvers check the ages that they reach
ROUNDING = 1e-13  # a rate this far below zero, relative to its largest value, is zero


def sample_points(jumps: Array, low: float, high: Array, count: int) -> Array:
    """Even samples of (low, high), and both sides of every jump, for each point."""
    span = (high - low)[:, None]
    even = low + span * np.clip(np.linspace(0, 1, count), 1e-12, 1 - 1e-12)
    jumps = np.where(np.isfinite(jumps), jumps, even[:, :1] + 1e-11 * span)
    return np.hstack([even, jumps - 1e-11 * span, jumps + 1e-11 * span])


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

    def problems(self, values: Array, span: tuple[float, float] | None = None) -> dict[int, str]:
        """What is wrong, for each row of parameter `values` that has a fault. Forced rates need a `span` of time."""
        found: dict[int, str] = {}
        for link in self.equations.links:
            if span is None and link.rate.depends & TIME:
                continue
            columns = self.equations.columns([link.rate, *self.equations.ends.values()])
            same = (values[:, columns] == values[0, columns]).all()
            batch = 1 if link.rate.depends & TIME and self.jumps else 64 if self.jumps or span else 4096
            for start in range(0, 1 if same else len(values), batch):
                for row, text in self._check(link, values[start : start + (1 if same else batch)], span).items():
                    for i in range(len(values)) if same else [start + row]:
                        found.setdefault(i, text)
        return found

    def _check(self, link: Link, values: Array, span: tuple[float, float] | None) -> dict[int, str]:
        # Axes: point, size of the probe, compartment that the probe favours, time, age.
        equations, rate = self.equations, link.rate
        flat, known = equations.known(values), equations.known(values, 4)
        states = leaves([rate], "total") + leaves([rate], "density")
        for i, x in enumerate(states):
            known[x] = np.array([1e-9, 1e9])[:, None, None, None] * (1e-6 + np.eye(len(states))[i, :, None, None])
        if span and rate.depends & TIME:
            last = np.full(len(values), span[1])
            times = sample_points(self.time_jumps.locate(flat, span[0], last, True)[:, :256], span[0], last, 509)
            known[T] = times[:, None, None, :, None]
        for x in leaves([rate], "age") + [equations.scope[x.data[0]] for x in leaves([rate], "contact")]:
            end = equations.end(x.data, values)
            jumps = self.jumps[x.data].locate(flat, 0, end, True)
            end = np.where(np.isfinite(end), end, FAR)
            known[x] = sample_points(jumps, 0, end, 33 if T in known else 257)[:, None, None, None, :]
        for x in postorder([rate]):
            if x.op in ("integral", "contact"):  # only the sign matters, so a mean will do
                known[x] = np.atleast_1d(evaluate(x.args[:1], known)[0]).mean(axis=-1, keepdims=True)
        result = evaluate([rate], known)[0] + np.zeros((len(values), 1, 1, 1, 1))
        size = np.abs(np.nan_to_num(result, posinf=0, neginf=0)).max(axis=(3, 4), keepdims=True)
        wrong = ~(result >= -ROUNDING * size)
        if not rate.depends & (AGE | BANDED | STATE):
            wrong |= np.isinf(result)
        wrong = wrong.all(axis=1)
        rows = np.flatnonzero(wrong.any(axis=(1, 2, 3)))
        return {int(row): self._describe(link, known, result, row, np.argwhere(wrong[row])[0]) for row in rows}

    def _describe(self, link: Link, known: Mapping[Node, Array], result: Array, row: int, at: Array) -> str:
        value = result[row, 0, at[0], at[1], at[2]]
        what = "negative" if value < 0 else "NaN" if np.isnan(value) else "infinite"
        if what == "negative" and not link.rate.depends & STATE:
            what += f" ({value:.4g})"
        if link.rate.depends & AGE and link.source:
            clock = str(self.equations.clock_of[link.source])
            what += f" at age {clock} = {round(known[self.equations.scope[clock]][row, 0, 0, 0, at[2]], 8):.6g}"
        if link.rate.depends & TIME:
            what += f" at t = {round(known[T][row, 0, 0, at[1], 0], 8):.6g}"
        under = set(postorder([link.rate]))
        names = [name for name in self.equations.parameter_names if self.equations.scope[name] in under]
        return f"{link.label}: the rate is {what}." + f" It uses {', '.join(names)}." * bool(names)
