"""The steady equations, the linear systems of Newton's method, and the endemic branch."""

cimport cython
from libc.math cimport INFINITY, NAN, fabs, isfinite, log

from mckendrick.kernels.common cimport (
    Workspace, Runner, LANES, solve, TINY, lanes, clear,
)

import numpy as np

include "linear.pxi"
include "closure.pxi"
include "branch.pxi"
