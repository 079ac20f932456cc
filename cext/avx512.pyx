# The kernels, for the avx512 build. setup.py sets the compiler's target.
include "kernels.pxi"
