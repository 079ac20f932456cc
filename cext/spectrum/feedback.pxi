# The feedback matrix K(λ) = (λP - limit)⁻¹ (J(λ) - limit), for which f(λ) = det(λP - limit) * det(1 - K).
#
# The spectral radius of |K|, the matrix of the moduli of K's entries, bounds that of K. Where it is below 1, the second
# factor has no root.


@cython.final
cdef class Feedback(Workspace):
    def __init__(self, limit, int totals):
        self.limit, self.totals = limit, totals
        self.n = self.limit.shape[1]
        self.augmented = <cdouble *> self.allocate(2 * self.n * self.n, sizeof(cdouble))
        self.square = <cdouble *> self.allocate(self.n * self.n, sizeof(cdouble))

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
        triangulate(self.augmented, n, 2 * n, True)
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
        cdef int i, j, n = self.n
        for i in range(n):
            for j in range(n):
                self.square[i * n + j] = level * (i == j) - modulus(self._row(i)[j])
                if not isfinite(self.square[i * n + j].real):
                    return False
        triangulate(self.square, n, n, False)
        for i in range(n):
            if not self.square[i * n + i].real > 0:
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
                self.square[i * n + j] = <double> (i == j) - self._row(i)[j]
        triangulate(self.square, n, n, False)
        for i in range(n):
            angle += atan2(self.square[i * n + i].imag, self.square[i * n + i].real)
        return angle
