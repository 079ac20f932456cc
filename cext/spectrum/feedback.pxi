# The feedback matrix K(λ) = (λP - limit)⁻¹ (J(λ) - limit), for which f(λ) = det(λP - limit) * det(1 - K).
#
# The spectral radius of |K|, the matrix of the moduli of K's entries, bounds that of K. Where it is below 1, the second
# factor has no root.


cdef void subtract_row(cdouble *row, cdouble factor, const cdouble *other, int count) noexcept nogil:
    """row -= factor*other. In real arithmetic, which the compiler can vectorise."""
    cdef double *x = <double *> row
    cdef const double *y = <const double *> other
    cdef int j
    for j in range(count if factor != 0 else 0):
        x[2 * j] -= factor.real * y[2 * j] - factor.imag * y[2 * j + 1]
        x[2 * j + 1] -= factor.real * y[2 * j + 1] + factor.imag * y[2 * j]


cdef void triangulate(cdouble *m, int n, int width) noexcept nogil:
    """Eliminate below the diagonal of n rows of `width` entries, with partial pivoting."""
    cdef int i, j, k, best
    cdef cdouble inverse
    cdef double size, largest
    for k in range(n - 1):
        best, largest = k, 0
        for i in range(k, n):
            size = fabs(m[i * width + k].real) + fabs(m[i * width + k].imag)
            if not size <= largest:
                best, largest = i, size
        if best != k:
            for j in range(k, width):
                m[best * width + j], m[k * width + j] = m[k * width + j], m[best * width + j]
        inverse = 1 / m[k * width + k] if m[k * width + k] != 0 else 0
        for i in range(k + 1, n):
            subtract_row(m + i * width + k + 1, m[i * width + k] * inverse, m + k * width + k + 1, width - k - 1)


@cython.final
cdef class Feedback(Workspace):
    def __init__(self, limit, int totals):
        self.limit, self.totals = limit, totals
        self.n = self.limit.shape[1]
        self.augmented = <cdouble *> self.allocate(2 * self.n * self.n, sizeof(cdouble))
        self.square = Square(self.n)

    cdef inline cdouble *_row(self, int i) noexcept nogil:
        """Row i of K."""
        return self.augmented + (2 * i + 1) * self.n

    cdef void find(self, Py_ssize_t line, cdouble shift, const cdouble[:, :, :] jacobians, Py_ssize_t k) noexcept nogil:
        """Compute K at λ = `shift`, where J is ``jacobians[k]``. The other methods ask about this K."""
        cdef int i, j, n = self.n
        cdef cdouble inverse
        cdef cdouble *left
        cdef cdouble *right
        for i in range(n):
            left, right = self.augmented + 2 * n * i, self._row(i)
            for j in range(n):
                left[j] = (shift if i == j < self.totals else 0) - self.limit[line, i, j]
                right[j] = jacobians[k, i, j] - self.limit[line, i, j]
        triangulate(self.augmented, n, 2 * n)
        for i in range(n - 1, -1, -1):
            left, right = self.augmented + 2 * n * i, self._row(i)
            for j in range(i + 1, n):
                subtract_row(right, left[j], self._row(j), n)
            inverse = 1 / left[i]
            for j in range(n):
                right[j] = right[j] * inverse

    cdef bint is_below(self, double level) noexcept nogil:
        """Whether the spectral radius of |K| is below `level`.

        That holds exactly if level - |K| is a nonsingular M-matrix, and so if all its pivots are positive.
        """
        cdef double size
        cdef int i, j, n = self.n
        for i in range(n):
            for j in range(n):
                size = sqrt(self._row(i)[j].real ** 2 + self._row(i)[j].imag ** 2)
                if not isfinite(size):
                    size = modulus(self._row(i)[j])  # which is much slower, but does not overflow
                if not isfinite(size):
                    return False
                self.square.put(i, j, level * (i == j) - size)
        self.square.eliminate(False)
        for i in range(n):
            if not self.square.pivot(i).real > 0:
                return False
        return True

    cdef double angle(self) noexcept nogil:
        """The argument of det(1 - K), on the branch that is 0 at K = 0. The radius of |K| must be below 1.

        Each pivot then stays within 1 of 1 as K shrinks to 0, so the principal arguments of the pivots add up to it.
        """
        cdef int i, j, n = self.n
        cdef double angle = 0
        for i in range(n):
            for j in range(n):
                self.square.put(i, j, <double> (i == j) - self._row(i)[j])
        self.square.eliminate(False)
        for i in range(n):
            angle += atan2(self.square.pivot(i).imag, self.square.pivot(i).real)
        return angle
