"""Characteristic determinants, and the count of their roots."""

cimport cython
from libc.math cimport NAN, fabs, isfinite, log

from mckendrick.kernels.common cimport (
    Workspace, factor, root,
)

import numpy as np

include "winding.pxi"
