"""The drives of a solved trajectory as functions of time, from which densities are traced."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..arrays import Array
from ..lowering.form import Form
from ..model.piecewise import Piecewise

NODES = -np.cos(np.pi * np.arange(7) / 6) * (1 - 1e-7)  # just inside a piece, because drives may jump at its ends
STOP_EVERY = 4  # steps of the coarsest mesh: a walk that ends its panels so often cannot stride over an outbreak
CROWDED = 0.1  # of the finest step: no piece or panel is made shorter than this by a wall


class History(NamedTuple):
    form: Form
    walls: Array  # the times at which drives may jump, with the first and the last
    stops: Array  # the times at which a walk along a characteristic ends a panel
    drives: list[Piecewise]


def sampled_history(form: Form, walls: Array, step: float, level: int, drives: Callable[[Array], Array]) -> History:
    """From meshes of the coarsest `step` and the finest `level`. `drives` gives [drive, time] at increasing times."""
    first, last, finest = walls.min(), walls.max(), step / level
    stops = _merged(walls, first + np.arange(0, last - first, STOP_EVERY * step), finest)
    if not form.drives:
        return History(form, walls, stops, [])
    edges = _merged(walls, first + np.arange(0, last - first, step / max(1, level // 2)), finest)
    times = edges[:-1, None] + np.diff(edges)[:, None] * (1 + NODES) / 2
    values = drives(np.concatenate([edges[:1], times.ravel(), edges[-1:]]))[:, 1:-1]
    return History(form, walls, stops, [Piecewise.through(edges, NODES, x.reshape(times.shape), x[-1]) for x in values])


def _merged(walls: Array, others: Array, gap: float) -> Array:
    """The `walls`, and those of the `others` that are not within CROWDED times `gap` of one."""
    walls = np.unique(walls)
    after = np.clip(np.searchsorted(walls, others), 1, len(walls) - 1)
    return np.union1d(walls, others[np.minimum(walls[after] - others, others - walls[after - 1]) > CROWDED * gap])
