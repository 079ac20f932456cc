# Vectors, work space and interruption.

cimport cython
from libc.math cimport INFINITY, NAN, fabs, isfinite, log
from libc.stdint cimport intptr_t
from libc.string cimport memcpy, memset

import numpy as np

cdef extern from "simd.h" nogil:
    # Declared as a double so that Cython emits plain arithmetic. Turn a scalar into a vector with splat.
    ctypedef double vec
    enum: LANES
    vec splat(double)
    vec vwhere(vec, vec, vec)
    vec vless(vec, vec)
    vec if_less(vec, vec, vec, vec)
    vec with_lane(vec, int, double)
    vec vequal(vec, vec)
    vec vabs(vec)
    vec vmax(vec, vec)
    vec vmin(vec, vec)
    vec vsqrt(vec)
    vec vreciprocal(vec)
    bint vany(vec)
    double vsum(vec)
    unsigned flush_subnormals()
    void restore_mode(unsigned)
    int processor_level()

cdef extern from "dense.h" nogil:
    enum: NODES
    void factor(vec *, vec *, int)
    void solve(const vec *, const vec *, vec *, vec *, int)

# How a point ended. kernels/__init__.py has the same list.
cdef enum:
    DONE, DIVERGED, NOT_FINITE, TOO_LONG, STIFF, NO_CONVERGENCE

cdef double TINY = 1e-290


def supported_level():
    return processor_level()


cdef inline double *lanes(const vec *x) noexcept nogil:
    return <double *> x


cdef inline const double *row_of(const double[:, ::1] table, Py_ssize_t row) noexcept nogil:
    """A row of a table that may have no columns."""
    return &table[row, 0] if table.shape[1] else NULL


cdef inline void clear(vec *x, Py_ssize_t count) noexcept nogil:
    memset(x, 0, count * sizeof(vec))


cdef inline void fill(vec *x, vec value, int count) noexcept nogil:
    cdef int i
    for i in range(count):
        x[i] = value


cdef inline vec root(vec x) noexcept nogil:
    """The eighth root, for step size control."""
    return vsqrt(vsqrt(vsqrt(x)))


cdef class Workspace:
    """Owns zeroed, aligned memory, and lets a long loop answer Ctrl-C."""
    cdef list kept
    cdef object poll
    cdef double effort

    def __cinit__(self):
        self.kept = []

    cdef double *doubles(self, Py_ssize_t count) except NULL:
        cdef double[::1] memory = np.zeros(count + 8)
        self.kept.append(memory)
        return <double *> ((<intptr_t> &memory[0] + 63) & ~(<intptr_t> 63))

    cdef vec *vectors(self, Py_ssize_t count) except NULL:
        return <vec *> self.doubles(count * LANES)

    cdef int spend(self, double operations) except -1 nogil:
        self.effort += operations
        if self.effort > 5e7:
            self.effort = 0
            with gil:
                self.poll()
        return 0


cdef inline int band_of(const double *edges, int count, double age) noexcept nogil:
    cdef int band = 0
    while count > 1:
        if edges[band + count // 2] <= age:
            band += count // 2
        count -= count // 2
    return band
