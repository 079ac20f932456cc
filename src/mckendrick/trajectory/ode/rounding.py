"""The error from jumps that lie between two times that floating point can tell apart.

A step can end only at a number, and stops that are a few roundings apart count as one. So a rate acts a little too long
or too briefly, alike in every solution, and comparing solutions does not show it. It matters only in a campaign not
much longer than that rounding.
"""

from __future__ import annotations

import numpy as np

from ...arrays import Array
from ...kernels.ode import JUMP_MARGIN
from ...lowering.form import Form
from ...model.expression import TIME, T, evaluate, gradients, leaves, postorder
from ...model.operations import OPERATIONS

MERGED = 3 * JUMP_MARGIN  # jumps closer than this, relative to their time, share a stop
# Where the size of a rate between two jumps is sampled; unevenly, so that not all samples fall on zeros of a season.
SAMPLE_PLACES = np.array([0.137, 0.459, 0.823])


def misplaced_share(form: Form, values: Array, times: Array, stops: Array) -> Array:
    """For each row of parameter `values` and its jumps `stops`, the largest misplaced share of a rate's integral."""
    equations, jumps, shares = form.equations, form.time_jumps, np.zeros(len(values))
    if not jumps.sources or not stops.size:
        return shares
    known, radius = equations.known(values, 1), MERGED * np.abs(stops)
    inner = (stops - times[0] > radius) & (times[-1] - stops > radius)

    # How far before and after its stop each jump may really lie: by a Newton step on its switching function, or at an
    # output time with which it shares the stop.
    rates = [link.rate for link in equations.links if link.rate.depends & TIME]
    timed = (x for x in postorder(rates) if x.depends == TIME and x.op in OPERATIONS)
    functions = [switch(*x.args) for x in timed if (switch := OPERATIONS[x.op].switch)]
    slopes = gradients(functions, [T])
    newton_steps = [-x / slope[T] for x, slope in zip(functions, slopes, strict=True) if slope]
    following = np.searchsorted(times, stops)
    offsets = np.array([times[following] - stops, times[following - 1] - stops])
    offsets = np.array([*offsets, *(x + 0 * stops for x in evaluate(newton_steps, known | {T: stops}))])
    offsets = np.where(inner & (np.abs(offsets) <= radius), offsets, 0)
    early, late = offsets.min(axis=0, initial=0), offsets.max(axis=0, initial=0)
    if not (late - early).any():
        return shares

    # Compare the integral of each rate over those intervals with its whole integral. Only its dependence on time
    # matters, so the totals, and the parameters that have no part in that dependence, are set to 1.
    shaping = set(leaves([*jumps.sources, *jumps.parts], "parameter"))
    known = {x: known[x] if x in shaping else np.ones(1) for x in [*known, *form.totals]}
    edges = np.pad(stops, ((0, 0), (1, 1)), constant_values=(times[0], times[-1]))
    beside = stops + np.array([-radius, early, early / 2, 0 * radius, late / 2, late, radius])
    between = edges[:, :-1] + np.diff(edges) * SAMPLE_PLACES[:, None, None]
    for root in dict.fromkeys([*jumps.parts, *rates]):
        near, far = (np.abs(evaluate([root], known | {T: at})[0]) + 0 * at for at in (beside, between))
        misplaced = (np.nan_to_num(near, posinf=0).max(axis=0) * (late - early)).sum(axis=1)
        with np.errstate(all="ignore"):
            whole = misplaced + (np.nan_to_num(far).max(axis=0) * np.diff(edges)).sum(axis=1)
            shares = np.fmax(shares, misplaced / whole)
    return shares
