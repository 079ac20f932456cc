"""The error from jumps that lie between two times that floating point can tell apart.

A step can end only at a number, and stops that are a few roundings apart count as one. So a rate acts a little too long
or too briefly, alike in every solution, and comparing solutions does not show it. It matters only in a campaign not
much longer than that rounding.
"""

from __future__ import annotations

import numpy as np

from ...arrays import Array
from ...lowering.form import Form
from ...model.expression import TIME, T, evaluate, gradients, leaves, postorder
from ...model.operations import OPERATIONS
from .methods import JUMP_MARGIN

MERGED = 3 * JUMP_MARGIN  # jumps closer than this, relative to their time, share a stop
PROBES = np.array([0.137, 0.459, 0.823])  # where the size of a rate between two jumps is sampled; uneven, for seasons


def misplaced_share(form: Form, values: Array, times: Array) -> float:
    """The largest share of a rate's integral over the span that is misplaced, for one row of parameter `values`."""
    equations, jumps = form.equations, form.time_jumps
    if not jumps.sources or len(times) == 1:
        return 0.0
    known = equations.known(values)
    stops = jumps.locate(known, times[0], times[-1:])[0]
    reach = MERGED * np.abs(stops)
    inner = (stops - times[0] > reach) & (times[-1] - stops > reach)
    stops, reach = stops[inner], reach[inner]
    if not stops.size:
        return 0.0
    rates = [link.rate for link in equations.links if link.rate.depends & TIME]
    timed = (x for x in postorder(rates) if x.depends == TIME and x.op in OPERATIONS)
    functions = [switch(*x.args) for x in timed if (switch := OPERATIONS[x.op].switch)]
    slopes = gradients(functions, [T])
    newton_steps = [-x / slope[T] for x, slope in zip(functions, slopes, strict=True) if slope]
    following = np.searchsorted(times, stops)
    offsets = np.array([times[following] - stops, times[following - 1] - stops])
    offsets = np.vstack([offsets, *(x + 0 * stops for x in evaluate(newton_steps, known | {T: stops}))])
    offsets = np.where(np.abs(offsets) <= reach, offsets, 0)
    early, late = offsets.min(axis=0, initial=0), offsets.max(axis=0, initial=0)
    if not (late - early).any():
        return 0.0

    # Only the course in time matters, so all that does not shape it is 1.
    shaping = set(leaves([*jumps.sources, *jumps.parts], "parameter"))
    known = {x: known[x] if x in shaping else np.ones(1) for x in [*known, *form.totals]}
    walls = np.concatenate([times[:1], stops, times[-1:]])
    beside = stops + np.array([-reach, early, early / 2, 0 * reach, late / 2, late, reach])
    between = walls[:-1] + np.diff(walls) * PROBES[:, None]
    shares = [0.0]
    for root in dict.fromkeys([*jumps.parts, *rates]):
        near, far = (np.abs(evaluate([root], known | {T: at})[0]) + 0 * at for at in (beside, between))
        misplaced = np.nan_to_num(near, posinf=0).max(axis=0) @ (late - early)
        if misplaced > 0:
            shares.append(misplaced / (misplaced + np.nan_to_num(far).max(axis=0) @ np.diff(walls)))
    return max(shares)
