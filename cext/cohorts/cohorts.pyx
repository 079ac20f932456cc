"""Trajectories of models with clocks, along the characteristics. cohorts.pxd declares and documents the parts."""

cimport cython
from libc.math cimport INFINITY, NAN, fabs, isfinite
from libc.string cimport memcpy, memset

from mckendrick.kernels.common cimport (
    DONE, GROUP, LANES, NO_CONVERGENCE, NOT_FINITE, TINY, Runner, Workspace, band_of, fill, flush_subnormals, if_less,
    lanes, restore_mode, row_of, splat, vabs, vany, vec, vless, vmax, vreciprocal, vsum, vwhere, with_lane,
)

import numpy as np

cdef AgeTable an_age_table
cdef Window a_window
cdef BandedRate a_banded_rate
cdef BandedIntegral a_banded_integral
cdef RowPlan a_row
cdef TermPlan a_term
cdef Stencil a_stencil
cdef Outcome an_outcome
AGE_TABLE = np.asarray(<AgeTable[:1]> &an_age_table).dtype
WINDOW = np.asarray(<Window[:1]> &a_window).dtype
BANDED_RATE = np.asarray(<BandedRate[:1]> &a_banded_rate).dtype
BANDED_INTEGRAL = np.asarray(<BandedIntegral[:1]> &a_banded_integral).dtype
ROW = np.asarray(<RowPlan[:1]> &a_row).dtype
TERM = np.asarray(<TermPlan[:1]> &a_term).dtype
STENCIL = np.asarray(<Stencil[:1]> &a_stencil).dtype
OUTCOME = np.asarray(<Outcome[:1]> &an_outcome).dtype

cdef enum:
    GROUP_SIZE = GROUP * LANES  # doubles in a group of vectors


cdef int bind_inputs(Runner runner, int section, int first, vec *memory, int count) noexcept:
    """Let `count` inputs of a section, from the `first` on, be the vectors at `memory`. Returns the next input."""
    cdef int i, position
    for i in range(runner.used_inputs(section)):
        position = runner.position_of(section, i) - first
        if 0 <= position < count:
            runner.read_input_from(section, i, memory + position)
    return first + count


include "age_tables.pxi"
include "triangular.pxi"
include "pass.pxi"
include "cohorts.pxi"
include "drives.pxi"
include "trapezoid.pxi"
include "stepper.pxi"
include "accepted.pxi"
include "event_stepper.pxi"
include "interpolate.pxi"
