# Complex Gaussian elimination, one small matrix at a time, and determinants as the product of its pivots.
#
# A characteristic matrix is nearly singular beside a root, so this elimination can pivot. That of common/dense.h holds
# a different matrix in each SIMD lane, and cannot. That of steady/linear.pxi is real, and does not keep its pivots.

cdef double LOG_OF_ZERO = -1e4  # finite, so that differences of logarithms are not NaN at an exact root


cdef inline double modulus(cdouble z) noexcept nogil:
    return hypot(z.real, z.imag)


cdef inline cdouble complex_log(cdouble z) noexcept nogil:
    return log(modulus(z)) + 1j * atan2(z.imag, z.real)


cdef void subtract_row(cdouble *row, cdouble factor, const cdouble *other, int count) noexcept nogil:
    """row -= factor*other. In real arithmetic, which the compiler can vectorise."""
    cdef double *x = <double *> row
    cdef const double *y = <const double *> other
    cdef int j
    for j in range(count if factor != 0 else 0):
        x[2 * j] -= factor.real * y[2 * j] - factor.imag * y[2 * j + 1]
        x[2 * j + 1] -= factor.real * y[2 * j + 1] + factor.imag * y[2 * j]


cdef bint triangulate(cdouble *m, int n, int width, bint pivoting) noexcept nogil:
    """Eliminate below the diagonal of n rows of `width` entries. Returns whether the number of swaps was odd."""
    cdef int i, j, k, best
    cdef cdouble inverse
    cdef double size, largest
    cdef bint odd = False
    for k in range(n - 1):
        best, largest = k, 0
        for i in range(k, n if pivoting else k):
            size = fabs(m[i * width + k].real) + fabs(m[i * width + k].imag)
            if not size <= largest:
                best, largest = i, size
        if best != k:
            odd = not odd
            for j in range(k, width):
                m[best * width + j], m[k * width + j] = m[k * width + j], m[best * width + j]
        inverse = 1 / m[k * width + k] if m[k * width + k] != 0 else 0
        for i in range(k + 1, n):
            subtract_row(m + i * width + k + 1, m[i * width + k] * inverse, m + k * width + k + 1, width - k - 1)
    return odd


def log_determinants(const cdouble[:, :, :] matrices, const cdouble[:] shifts, int totals):
    """log det(shift*P - matrix), where P is 1 on the first `totals` unknowns."""
    cdef int i, j, n = matrices.shape[1]
    cdef Py_ssize_t point
    result, room = np.empty(shifts.shape[0], complex), np.empty(n * n, complex)
    cdef cdouble[::1] out = result, m = room
    with nogil:
        for point in range(shifts.shape[0]):
            for i in range(n):
                for j in range(n):
                    m[i * n + j] = (shifts[point] if i == j < totals else 0) - matrices[point, i, j]
            out[point] = complex_log(-1) if n and triangulate(&m[0], n, n, True) else 0
            for i in range(n):
                out[point] = out[point] + (complex_log(m[i * n + i]) if m[i * n + i] != 0 else LOG_OF_ZERO)
    return result
