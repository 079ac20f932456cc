"""Which SIMD levels this processor runs. Unlike the kernels, it is built once, for any processor."""

cdef extern from "common/simd.h" nogil:
    int processor_level()


def supported_level():
    return processor_level()
