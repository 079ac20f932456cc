# The kernels, for the avx2 build. setup.py sets the compiler's target.
include "kernels.pxi"
