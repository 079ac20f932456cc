"""Trajectories of models without a clock. ode.pxd declares the tables and classes, and lists the files."""

cimport cython
from libc.math cimport INFINITY, fabs, isfinite, log
from libc.string cimport memcpy, memset

from mckendrick.kernels.common cimport (
    Workspace, Runner, vec, LANES, GROUP, splat, vwhere, vless, if_less, vabs, vmax, vmin, vsqrt, vreciprocal, vany,
    flush_subnormals, restore_mode, factor, solve, DONE, DIVERGED, NOT_FINITE, TOO_LONG, STIFF, TINY, lanes, row_of,
    clear, fill, root,
)

from collections import namedtuple

import numpy as np

cdef Entry an_entry
cdef Rule a_rule
cdef Outcome an_outcome
ENTRY = np.asarray(<Entry[:1]> &an_entry).dtype
RULE = np.asarray(<Rule[:1]> &a_rule).dtype
OUTCOME = np.asarray(<Outcome[:1]> &an_outcome).dtype

include "block.pxi"
include "stepper.pxi"
include "series.pxi"
include "integrator.pxi"
include "events.pxi"
