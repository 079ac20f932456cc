# Complex Gaussian elimination, one small matrix at a time, and determinants as the product of its pivots.
#
# A characteristic matrix is nearly singular beside a root, so this elimination can pivot. That of common/dense.h holds
# a different matrix in each SIMD lane, and cannot. That of steady/linear.pxi is real, and does not keep its pivots.

cdef extern from "spectrum/pivots.h" nogil:
    bint find_pivots(double *, double *, int, Py_ssize_t, bint)

cdef double LOG_OF_ZERO = -1e4  # finite, so that differences of logarithms are not NaN at an exact root


cdef inline double modulus(cdouble z) noexcept nogil:
    return hypot(z.real, z.imag)


cdef inline cdouble complex_log(cdouble z) noexcept nogil:
    return log(modulus(z)) + 1j * atan2(z.imag, z.real)


@cython.final
cdef class Square(Workspace):
    """Room for one complex matrix, and its elimination."""

    def __init__(self, int n):
        self.n, self.stride = n, (n // LANES + 2) * LANES
        self.real, self.imag = self.doubles(n * self.stride), self.doubles(n * self.stride)

    cdef inline void put(self, int i, int j, cdouble value) noexcept nogil:
        self.real[i * self.stride + j], self.imag[i * self.stride + j] = value.real, value.imag

    cdef inline bint eliminate(self, bint pivoting) noexcept nogil:
        """Returns whether the product of the pivots has the opposite sign of the determinant."""
        cdef int i, j
        for i in range(self.n):  # the last matrix may have left NaN beside its rows
            for j in range(self.n, self.n + LANES):
                self.put(i, j, 0)
        return find_pivots(self.real, self.imag, self.n, self.stride, pivoting)

    cdef inline cdouble pivot(self, int i) noexcept nogil:
        return self.real[i * self.stride + i] + 1j * self.imag[i * self.stride + i]


def log_determinants(const cdouble[:, :, :] matrices, const cdouble[:] shifts, int totals):
    """log det(shift*P - matrix), where P is 1 on the first `totals` unknowns."""
    cdef int i, j, n = matrices.shape[1]
    cdef Py_ssize_t point
    cdef Square square = Square(n)
    result = np.empty(shifts.shape[0], complex)
    cdef cdouble[::1] out = result
    with nogil:
        for point in range(shifts.shape[0]):
            for i in range(n):
                for j in range(n):
                    square.put(i, j, -matrices[point, i, j])
                if i < totals:
                    square.put(i, i, shifts[point] - matrices[point, i, i])
            out[point] = complex_log(-1) if square.eliminate(True) else 0
            for i in range(n):
                out[point] = out[point] + (complex_log(square.pivot(i)) if square.pivot(i) != 0 else LOG_OF_ZERO)
    return result
