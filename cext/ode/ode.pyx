"""Trajectories of models without a clock."""

cimport cython
from libc.math cimport INFINITY, fabs, isfinite, log
from libc.string cimport memcpy, memset

from mckendrick.kernels.common cimport (
    Workspace, Runner, vec, LANES, GROUP, splat, vwhere, vless, if_less, vabs, vmax, vmin, vsqrt, vreciprocal, vany,
    flush_subnormals, restore_mode, factor, solve, DONE, DIVERGED, NOT_FINITE, TOO_LONG, STIFF, TINY, lanes, row_of,
    clear, fill, root,
)

import numpy as np

include "series.pxi"
include "ode.pxi"
include "events.pxi"
