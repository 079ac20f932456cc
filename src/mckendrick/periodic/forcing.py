"""The period of a model's rates, and the model with its rates averaged over it.

Each part of a rate is, at best, a periodic function plus a constant *drift* times t. A wave or a floor of a part that
drifts brings in a period. The rates are periodic if no other function sees a drift and none is left at the end, as in
``t - floor(t)``.
"""

from __future__ import annotations

from fractions import Fraction
from functools import lru_cache
from math import gcd, lcm

import numpy as np

from ..arrays import Array, equal_rows, is_number
from ..errors import ModelError
from ..lowering.batch import Batch
from ..model.equations import Equations
from ..model.expression import AGE, TIME, Node, T, evaluate, leaves, postorder, rebuild
from .variants import parameter, variant, with_links

CYCLES_PER_UNIT = {"sin": 1 / (2 * np.pi), "cos": 1 / (2 * np.pi), "floor": 1.0}  # of their argument
SAME = 1e-9  # the relative difference up to which two drifts, periods or values of a rate are equal
MOST_WAVES = 1000  # the largest denominator in the ratio of two periods
SAMPLES = 1024  # times in a period, for a mean or a comparison
_SHARES = (np.arange(SAMPLES) + 1 / np.pi) / SAMPLES  # of a period; at no round date, where a rate may jump
FORCING = parameter("share of the forcing")

NO_PERIOD = (
    "this model depends on time t without a period, so it has no R0, growth rate or cycle. Use with_parameters to "
    "replace the forced rate by a constant, or repeat it with % or Schedule(period=)."
)


def checked_period(period: float | None) -> float | None:
    if period is not None and not (is_number(period) and 0 < period < np.inf):
        raise ModelError(f"period must be a positive length of time, not {period!r}")
    return None if period is None else float(period)


def periods(batch: Batch, given: float | None = None) -> Array:
    """The period of the rates at each point, or the one `given`. Points that do not have it fail."""
    frequencies, drifts = _frequencies(batch)
    batch.fail(np.flatnonzero(drifts), ModelError(NO_PERIOD))
    if given is not None:
        wrong = ModelError(f"the rates of this model do not repeat after period={given:g}")
        batch.fail(np.flatnonzero(~_repeats(batch, given)), wrong)
        return np.full(len(batch), given)
    result = np.full(len(batch), np.nan)
    for rows in equal_rows(frequencies):
        try:
            result[rows] = _common_period(frequencies[rows[0]])
        except ModelError as error:
            batch.fail(rows, error)
    return result


def _frequencies(batch: Batch) -> tuple[Array, Array]:
    """[point, wave], and whether the rates drift."""
    rates, known = [link.rate for link in batch.equations.links], batch.equations.known(batch.values)
    still, drifts, waves = np.zeros(len(batch)), np.zeros(len(batch), bool), []
    found = {T: still + 1}
    with np.errstate(all="ignore"):
        for x in postorder(rates):
            if x is T or not x.depends & TIME:
                continue
            own, drift = [found.get(arg, still) for arg in x.args], still
            if x.op in CYCLES_PER_UNIT:
                waves.append(np.abs(own[0]) * CYCLES_PER_UNIT[x.op])
                drift = own[0] if x.op == "floor" else still
            elif x.op in ("add", "sub"):
                drift = own[0] + own[1] if x.op == "add" else own[0] - own[1]
                drift = np.where(np.abs(drift) > SAME * np.abs(own[0]), drift, 0)
            elif x.op == "neg":
                drift = -own[0]
            elif x.op in ("mul", "div") and not x.args[1].depends:
                factor = evaluate([x.args[1]], known)[0]
                drift = np.where(own[0] == 0, 0, own[0] * factor if x.op == "mul" else own[0] / factor)
            elif x.op == "mul" and not x.args[0].depends:
                drift = own[1] * evaluate([x.args[0]], known)[0]
            else:
                drifts |= np.any(own, axis=0)
            found[x] = drift
    drifts |= np.any([found.get(rate, still) for rate in rates], axis=0)
    return np.column_stack([still, *waves]), drifts | ~np.isfinite([still, *waves]).all(axis=0)


def _common_period(frequencies: Array) -> float:
    waves = np.unique(frequencies[np.isfinite(frequencies) & (frequencies > 0)])
    if not waves.size:
        raise ModelError("at these parameter values the rates have no period of their own. Give any, as period=1.")
    ratios = [Fraction(x / waves[0]).limit_denominator(MOST_WAVES) for x in waves]
    if not np.allclose(np.array(ratios, float) * waves[0], waves, rtol=SAME, atol=0):
        listed = ", ".join(f"{1 / x:.9g}" for x in waves)
        raise ModelError(f"this model depends on time t with the periods {listed}, which have no common multiple")
    return float(lcm(*(x.denominator for x in ratios)) / gcd(*(x.numerator for x in ratios)) / waves[0])


def _parts(equations: Equations, allowed: int) -> list[Node]:
    """The largest parts of the rates that depend on time, and on nothing but what is `allowed`."""

    def inside(x: Node) -> bool:
        return not x.depends & ~allowed

    return [x for x in postorder((x.rate for x in equations.links), inside) if inside(x) and x.depends & TIME]


def _repeats(batch: Batch, period: float) -> Array:
    """Whether the rates are the same a `period` later, at many times and ages."""
    parts, result = _parts(batch.equations, AGE | TIME), np.ones(len(batch), bool)
    known = batch.equations.known(batch.values, 1) | dict.fromkeys(
        leaves(parts, "age"), period * _SHARES[::-1] * np.sqrt(7)
    )
    now, later = (evaluate(parts, known | {T: period * (_SHARES * np.pi + shift)}) for shift in (0, 1))
    for x, y in zip(now, later, strict=True):
        result &= np.abs(x - y).max(axis=-1) <= SAME * np.abs(x).max(axis=-1)
    return result


@lru_cache(maxsize=64)
def _blended(equations: Equations, steady: bool) -> tuple[Equations, list[Node]]:
    """With each function of time drawn towards its mean by FORCING, or replaced by it; and those functions."""
    means: dict[Node, Node] = {}

    def blend(x: Node) -> Node:
        mean = means.setdefault(x, parameter(f"mean {len(means)}"))
        return mean if steady else mean + FORCING * (x - mean)

    new: dict[Node, Node] = {}

    def rewritten(x: Node) -> Node:
        return blend(x) if x.depends == TIME else new[x]

    for x in postorder((link.rate for link in equations.links), lambda x: x.depends == TIME):
        if x.op == "where" and x.depends != TIME and x.args[0].depends == TIME:
            share = blend(x.args[0].call("ne", 0))
            new[x] = share * rewritten(x.args[1]) + (1 - share) * rewritten(x.args[2])
        elif x.depends != TIME:
            new[x] = rebuild(x, [rewritten(arg) for arg in x.args])
    links = [link._replace(rate=rewritten(link.rate)) for link in equations.links]
    return with_links(equations, links, [*means.values(), *([] if steady else [FORCING])]), list(means)


def averaged(batch: Batch, period: Array | float, steady: bool = True) -> Batch:
    """The model with each function of time replaced by its mean, from which searches start.

    Unless `steady`, a last parameter leads from that model at 0, where it is set, to the true one at 1.
    """
    equations, parts = _blended(batch.equations, steady)
    known = batch.equations.known(batch.values, 1)
    lengths = np.reshape(period, (-1, 1))
    times = (lengths[:1] if (lengths == lengths[0]).all() else lengths) * _SHARES
    means = [x.mean(axis=-1) + np.zeros(len(batch)) for x in evaluate(parts, known | {T: times})]
    return variant(batch, equations, *means, *([] if steady else [0.0]))
