"""Trajectories of models whose rates are constant between edges in age. cells.pxd declares the interface."""

cimport cython
from libc.math cimport INFINITY, NAN, fabs, isfinite, sqrt
from libc.string cimport memcpy, memset

from mckendrick.kernels.common cimport (
    DONE, GROUP, LANES, NO_CONVERGENCE, NOT_FINITE, TINY, clear, flush_subnormals, if_less, lanes, restore_mode, row_of,
    splat, vabs, vany, vless, vmax, vreciprocal, vsum, vwhere,
)

import numpy as np

cdef Entry an_entry
cdef Product a_product
cdef Term a_term
cdef Run a_run
cdef Stencil a_stencil
cdef Node a_node
cdef Outcome an_outcome
ENTRY = np.asarray(<Entry[:1]> &an_entry).dtype
PRODUCT = np.asarray(<Product[:1]> &a_product).dtype
TERM = np.asarray(<Term[:1]> &a_term).dtype
RUN = np.asarray(<Run[:1]> &a_run).dtype
STENCIL = np.asarray(<Stencil[:1]> &a_stencil).dtype
NODE = np.asarray(<Node[:1]> &a_node).dtype
OUTCOME = np.asarray(<Outcome[:1]> &an_outcome).dtype
CELLS_IN_A_RUN, SMALL_SIZE = LANES, SMALL

include "clock.pxi"
include "iteration.pxi"
include "stepper.pxi"
include "people.pxi"
include "outputs.pxi"
