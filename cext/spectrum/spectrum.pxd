# Characteristic functions f(λ) = det(λP - J(λ)), and the count of their roots right of a vertical line.
#
#   determinant.pxi  complex Gaussian elimination (pivots.h), and log f
#   feedback.pxi     the test that shows where f has no root
#   winding.pxi      the choice of samples along a line, and the count
#
# P is diagonal, with 1 for the first `totals` unknowns and 0 for the rest. J(λ) tends to a `limit` as |λ| grows. A
# *frequency* is the imaginary part of λ. Python evaluates J; these kernels only say where.

cimport cython

from mckendrick.kernels.common cimport Workspace

ctypedef double complex cdouble


cdef enum Stage:
    SAMPLING
    FINISHED  # with a count, or with a root too close to the line
    ABANDONED  # for its cost, or because f has no usable value


cdef struct Sample:  # of f on a line
    double frequency
    cdouble logarithm  # of f
    cdouble curve  # f, divided by a function without roots that grows as f does
    Py_ssize_t next  # the place in the pool of the next one up the same line, or -1


cdef struct Line:
    double real  # the real part of its points
    double base  # a frequency at which the longest delay turns the phase by about two radians
    double top  # the highest frequency of the geometric grid so far
    double needed  # what `top` must reach
    double highest  # what `needed` may not exceed
    double top_angle  # the argument of det(1 - K) at `top`, on the branch that tends to 0 at high frequencies
    double count  # of the roots right of the line, before rounding; NaN if there is none
    double clearance  # if a root is too close to the line to count, how far to move the line; else 0
    Py_ssize_t first  # the place in the pool of its lowest sample, or -1
    int neutral  # how many factors λ have been divided out of f
    Stage stage


@cython.final
cdef class Square(Workspace):
    cdef int n
    cdef Py_ssize_t stride
    cdef double *real  # [row, stride], as pivots.h describes
    cdef double *imag

    cdef inline void put(self, int i, int j, cdouble value) noexcept nogil
    cdef inline bint eliminate(self, bint pivoting) noexcept nogil
    cdef inline cdouble pivot(self, int i) noexcept nogil


@cython.final
cdef class Feedback(Workspace):
    cdef int n, totals
    cdef const cdouble[:, :, :] limit  # [line, n, n]
    cdef cdouble *augmented  # [n, 2n]: λP - limit beside J - limit; after `find`, its right half is K
    cdef Square square

    cdef void find(self, Py_ssize_t line, cdouble shift, const cdouble[:, :, :] jacobians, Py_ssize_t k) noexcept nogil
    cdef bint is_below(self, double level) noexcept nogil
    cdef double angle(self) noexcept nogil
    cdef inline cdouble *_row(self, int i) noexcept nogil


@cython.final
cdef class Lines(Workspace):
    cdef Line *lines
    cdef Py_ssize_t size  # their number
    cdef Feedback feedback
    cdef const cdouble[:, :] limit_roots  # [line, root]: those of det(λP - limit)
    cdef double margin  # a root this close to a line, relative to its frequency plus `base`, cannot be counted
    cdef double neutral_margin  # the least such distance at the frequency 0, if a neutral root has been divided out
    cdef Sample *pool  # the samples of all lines, in order of arrival
    cdef Py_ssize_t stored  # their number
    cdef Py_ssize_t[::1] requested_lines  # what `next_samples` is collecting
    cdef double[::1] requested_frequencies
    cdef Py_ssize_t requested

    cdef inline void _request(self, Py_ssize_t p, double frequency) noexcept nogil
    cdef void _refine(self, Py_ssize_t p) noexcept nogil
    cdef inline double _width(self, const Sample *sample) noexcept nogil
    cdef inline cdouble _slope(self, const Sample *sample) noexcept nogil
    cdef cdouble _normaliser(self, Py_ssize_t p, double frequency) noexcept nogil
    cdef double _count(self, Py_ssize_t p) noexcept nogil
