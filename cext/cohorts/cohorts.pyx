"""Trajectories of models with clocks, along the characteristics."""

cimport cython
from libc.math cimport INFINITY, NAN, fabs, isfinite
from libc.stdint cimport intptr_t
from libc.string cimport memcpy, memset

from mckendrick.kernels.common cimport (
    Workspace, Runner, vec, LANES, GROUP, splat, vwhere, vless, if_less, with_lane, vabs, vmax,
    vreciprocal, vany, vsum, flush_subnormals, restore_mode, DONE, NOT_FINITE, NO_CONVERGENCE, TINY, lanes, row_of,
    fill, root, band_of,
)

import numpy as np

include "cells.pxi"
include "rows.pxi"
include "cohorts.pxi"
include "drives.pxi"
include "stepper.pxi"
include "event_stepper.pxi"
include "interpolate.pxi"
