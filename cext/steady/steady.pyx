"""The steady equations, the linear systems of Newton's method, and the endemic branch. See steady.pxd."""

cimport cython
from libc.math cimport INFINITY, NAN, copysign, exp, expm1, fabs, isfinite, log, log1p, round
from libc.string cimport memmove, memset

from mckendrick.kernels.common cimport Workspace, Runner, LANES, TINY, lanes

from collections import namedtuple

import numpy as np

cdef Derivative a_derivative
cdef Product a_product
DERIVATIVE = np.asarray(<Derivative[:1]> &a_derivative).dtype
PRODUCT = np.asarray(<Product[:1]> &a_product).dtype

# kernels/steady.pyi gives the shapes of their fields.
Assembled = namedtuple("Assembled", "residual values jacobian by_factor")
Border = namedtuple("Border", "column row missing")
LinearSystem = namedtuple("LinearSystem", "matrix sides scale")
Prediction = namedtuple("Prediction", "v factor")
Guesses = namedtuple("Guesses", "owners v finished")

include "linear.pxi"
include "assembly.pxi"
include "branch.pxi"
