"""The cells of one clock, and a smooth death rate on them.

Let all densities die at the rate m(a), with the mean M in a cell. If x obeys the model, then x*g obeys it with M in
place of m, where log g(a) is the integral of m - M from the cell's lower edge to a. And g is 1 at both edges. So the
cells follow x*g exactly. Only the integrals over age are approximate: they take for 1/g its mean in each cell, which
errs by the third power of the cell's width where a density jumps, and by the fourth where it is smooth.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from numpy.polynomial import legendre, polynomial

from ...arrays import Array
from ...caching import cached_property

NODES, WEIGHTS = legendre.leggauss(4)
POWERS = np.linalg.inv(polynomial.polyvander(NODES, len(NODES) - 1))  # from the values at the nodes
FIRST_VARIATION = 500  # of rtol: the most of log g in a first cell, among the living; it largely cancels in integrals
FIRST_CELLS = 64  # at least: where the infection is, it varies much faster with age than the deaths do
SURVIVORS = 0.05  # the least share that counts as alive there, since the first population may be older
MOST_CELLS, MOST_HALVINGS = 4096, 16  # of a first guess; a rate that needs more is for the pass over all cohorts


class Partition:
    """`hazard` is the smooth death rate, if there is one. The densities are wanted at the edges `watched`."""

    def __init__(self, edges: Array, hazard: Callable[[Array], Array] | None, watched: Array) -> None:
        self.edges, self.hazard, self.watched = edges, hazard, watched
        self.middles = np.where(np.isinf(edges[1:]), 2 * edges[:-1] + 1, (edges[:-1] + edges[1:]) / 2)

    @cached_property
    def _rates(self) -> Array:
        """[cell, node]"""
        assert self.hazard is not None
        return self.hazard(self.middles[:, None] + np.diff(self.edges)[:, None] / 2 * NODES)

    @cached_property
    def _log_g(self) -> Array:
        """[power, cell]: a polynomial on [-1, 1]."""
        excess = np.einsum("pn,cn->pc", POWERS, self._rates - self._means[:, None])
        return np.asarray(polynomial.polyint(excess, lbnd=-1) * np.diff(self.edges) / 2)

    @property
    def _means(self) -> Array:
        return np.asarray((self._rates * WEIGHTS).sum(axis=1) / 2)

    @cached_property
    def deaths_and_weights(self) -> Array:
        """For each cell, M and the mean of 1/g among a stationary population."""
        if self.hazard is None:
            return np.array([[0.0], [1.0]]) + np.zeros(len(self.middles))
        with np.errstate(all="ignore"):
            alive = WEIGHTS * np.exp(-(self._means * np.diff(self.edges))[:, None] * (NODES - NODES[0]) / 2)
            weights = (alive * np.exp(-polynomial.polyval(NODES, self._log_g))).sum(axis=1) / alive.sum(axis=1)
        return np.array([self._means, weights])

    def scaling(self, ages: Array, counts: Array) -> Array:
        """g in the middle of each interval between the `ages`, of which the cells have `counts`."""
        cell = np.repeat(np.arange(len(counts)), counts)
        place = (ages[:-1] + ages[1:] - 2 * self.middles[cell]) / np.diff(self.edges)[cell]
        return np.asarray(np.exp(polynomial.polyval(place, self._log_g[:, cell], tensor=False)))

    def divided(self, unit: float, which: Array | slice = slice(None)) -> Partition:
        """With the cells `which` cut near their middles, at a multiple of `unit` times a power of two."""
        if self.hazard is None:
            return self
        grid = unit * 2 ** np.floor(np.log2(np.diff(self.edges) / unit) - 1 + 1e-9)
        return Partition(
            np.union1d(self.edges, (np.round(self.middles / grid) * grid)[which]), self.hazard, self.watched
        )

    def fitted(self, unit: float, rtol: float, landmarks: Array) -> Partition | None:
        """A first guess at cells that are narrow enough, also for bumps at the `landmarks`; None if there are none."""
        result = self
        for _ in range(MOST_HALVINGS):
            wide = result._too_wide(rtol, landmarks)
            if not wide.any():
                return result
            if len(wide) > MOST_CELLS:
                break
            result = result.divided(unit, wide)
        return None

    def _too_wide(self, rtol: float, landmarks: Array) -> Array:
        assert self.hazard is not None
        widths = np.diff(self.edges)
        alive = np.maximum(np.exp(self._means * widths - np.cumsum(self._means * widths)), SURVIVORS)
        variation = np.abs(polynomial.polyval(NODES, self._log_g)).max(axis=1)
        wide = (variation * alive > FIRST_VARIATION * rtol) | (FIRST_CELLS * widths > self.edges[-1])
        for side in ("left", "right"):  # a bump between the nodes would be missed by finer cells too
            cell = np.searchsorted(self.edges, landmarks, side) - 1
            series = np.einsum("pn,cn->pc", POWERS, self._rates[cell])
            fit = polynomial.polyval(2 * (landmarks - self.middles[cell]) / widths[cell], series, tensor=False)
            wide[cell[np.abs(fit - self.hazard(landmarks)) * widths[cell] > rtol]] = True
        return np.asarray(wide)
