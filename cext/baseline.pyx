# The kernels, for the baseline build. setup.py sets the compiler's target.
include "kernels.pxi"
