"""Steady profiles along age, their responses at any frequency, and the integrals of both."""

cimport cython
from libc.math cimport INFINITY, fabs, isfinite
from libc.string cimport memcpy, memset

from mckendrick.kernels.common cimport (
    Workspace, Runner, vec, LANES, GROUP, NODES, splat, vwhere, vless, if_less, vequal, vabs, vmax, vmin, vsqrt,
    vreciprocal, vany, flush_subnormals, restore_mode, factor, solve, DONE, DIVERGED, NOT_FINITE, TOO_LONG, TINY, lanes,
    row_of, clear, fill, root, band_of,
)

import numpy as np

include "panel.pxi"
include "walk.pxi"
