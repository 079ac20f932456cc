"""Work space and the register machine. common.pxd declares what the other kernels use of them."""

cimport cython
from libc.stdlib cimport free, realloc

import numpy as np

include "workspace.pxi"
include "machine.pxi"
