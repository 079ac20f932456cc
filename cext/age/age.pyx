"""Steady profiles along age, their responses at any frequency, and the integrals of both. See age.pxd."""

cimport cython
from libc.math cimport INFINITY, NAN, fabs, frexp, isfinite, ldexp, pow
from libc.string cimport memcpy, memset

from mckendrick.kernels.common cimport (
    Workspace, Runner, vec, LANES, GROUP, NODES, splat, vwhere, vless, if_less, vequal, vabs, vmax, vmin, vsqrt,
    vreciprocal, vany, flush_subnormals, restore_mode, factor, solve, DONE, DIVERGED, NOT_FINITE, TOO_LONG, TINY, lanes,
    row_of, clear, fill, root, band_of,
)

import numpy as np

cdef Rule a_rule
cdef Place a_place
cdef Entry an_entry
cdef Partition a_partition
cdef Banded a_banded
cdef Direction a_direction
cdef Outcome an_outcome
cdef Coefficient a_coefficient
cdef Term a_term
RULE = np.asarray(<Rule[:1]> &a_rule).dtype
PLACE = np.asarray(<Place[:1]> &a_place).dtype
ENTRY = np.asarray(<Entry[:1]> &an_entry).dtype
PARTITION = np.asarray(<Partition[:1]> &a_partition).dtype
BANDED = np.asarray(<Banded[:1]> &a_banded).dtype
DIRECTION = np.asarray(<Direction[:1]> &a_direction).dtype
OUTCOME = np.asarray(<Outcome[:1]> &an_outcome).dtype
COEFFICIENT = np.asarray(<Coefficient[:1]> &a_coefficient).dtype
TERM = np.asarray(<Term[:1]> &a_term).dtype
PANEL_NODES = NODES
CACHE_LENGTH = sizeof(WidthCache) // sizeof(double)

include "panel.pxi"
include "tally.pxi"
include "widths.pxi"
include "walk.pxi"
include "exponential.pxi"
include "cells.pxi"
