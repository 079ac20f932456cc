"""Characteristic functions, and the count of their roots. spectrum.pxd declares the classes, and lists the files."""

cimport cython
from libc.math cimport M_PI, NAN, atan2, ceil, cos, exp, fabs, hypot, isfinite, log, sin, sqrt
from libc.stdlib cimport free, realloc

from mckendrick.kernels.common cimport LANES, Workspace

from collections import namedtuple

import numpy as np

include "determinant.pxi"
include "feedback.pxi"
include "winding.pxi"
