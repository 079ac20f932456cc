# The iteration for the drives of a time step, with one point in each lane. A mask is 1 in the lanes that it selects.
#
# It starts from a polynomial prediction and goes on by Broyden's method, whose matrix is kept from step to step.
# Everything is relative to each drive's own size.

cdef enum:
    ORDERS = 10  # backward differences kept for the prediction


@cython.final
cdef class Drives(Workspace):
    cdef int count
    cdef vec *known  # nodes behind us with equal steps between them
    cdef vec *given  # what the last pass gave back
    cdef vec *scale
    cdef vec *residual
    cdef vec *change  # of the residual
    cdef vec *move
    cdef vec *differences  # [drive, ORDERS]
    cdef vec *inverse

    def __init__(self, int count):
        self.count = count
        self.known = self.vectors(1 + count * (5 + ORDERS + <Py_ssize_t> count))
        self.given = self.known + 1
        self.scale, self.residual = self.given + count, self.given + 2 * count
        self.change, self.move = self.given + 3 * count, self.given + 4 * count
        self.differences = self.move + count
        self.inverse = self.differences + count * ORDERS

    cdef void forget(self, int lane) noexcept nogil:
        cdef int i, j
        for i in range(self.count):
            for j in range(self.count):
                lanes(self.inverse + i * self.count + j)[lane] = i == j

    cdef inline void predict(self, vec *x, vec mask) noexcept nogil:
        """Remember the accepted `x`, and replace it by the sum of its backward differences up to the smallest."""
        cdef int i, k
        cdef vec value, old, total, best, size, smallest, before, known = self.known[0] + mask
        cdef vec *row
        self.known[0] = known
        for i in range(self.count):
            row = self.differences + i * ORDERS
            old = row[0]
            value = total = best = x[i]
            row[0], smallest = vwhere(mask, value, old), splat(INFINITY)
            for k in range(1, ORDERS):
                before, value = value, value - old
                old, total = row[k], total + value
                row[k] = vwhere(mask, value, old)
                size = vabs(value) + 0.3 * vabs(before)  # one difference alone may be passing through zero
                size = if_less(splat(k), known, size, splat(INFINITY))
                best, smallest = if_less(size, smallest, total, best), if_less(size, smallest, size, smallest)
            x[i] = vwhere(mask, if_less(splat(0), best * x[i], best, x[i]), x[i])

    cdef inline vec miss(self, const vec *x, vec again) noexcept nogil:
        """The square of the relative distance from `x` to `given`. In the lanes `again` the scale stays, if it can."""
        cdef vec size, kept, residual, squares = splat(0)
        cdef int i
        for i in range(self.count):
            size = if_less(vabs(x[i]), vabs(self.given[i]), vabs(self.given[i]), vabs(x[i])) + TINY
            kept = if_less(4 * self.scale[i], vabs(self.given[i]), size, self.scale[i])
            # A scale left by a wild first guess would make every later residual look small.
            kept = if_less(16 * (size + vabs(self.differences[i * ORDERS])), kept, size, kept)
            size = vwhere(again, kept, size)
            residual = (self.given[i] - x[i]) * vreciprocal(size)
            self.scale[i], self.change[i], self.residual[i] = size, self.residual[i] - residual, residual
            squares = squares + residual * residual
        return squares

    cdef inline void learn(self, vec mask) noexcept nogil:
        """Make the matrix map the last change of the residual to the move that caused it."""
        cdef vec value, length = splat(0)
        cdef vec *row
        cdef int i, j
        for i in range(self.count):
            length = length + self.change[i] * self.change[i]
        mask, length = if_less(splat(1e-26), length, mask, splat(0)), vreciprocal(length)
        for i in range(self.count if vany(mask) else 0):
            row, value = self.inverse + i * self.count, self.move[i]
            for j in range(self.count):
                value = value - row[j] * self.change[j]
            value = value * length
            for j in range(self.count):
                row[j] = vwhere(mask, row[j] + value * self.change[j], row[j])

    cdef inline void improve(self, vec *x, vec plain) noexcept nogil:
        """The lanes `plain` just take what was given back."""
        cdef vec value, given
        cdef int i, j
        for i in range(self.count):
            value, given = splat(0), self.given[i]
            for j in range(self.count):
                value = value + self.inverse[i * self.count + j] * self.residual[j]
            self.move[i] = value
            value = vwhere(vabs(x[i]) + vabs(given), x[i] + value * self.scale[i], x[i])  # 0 stays 0
            x[i] = vwhere(plain, if_less(vabs(given), splat(INFINITY), given, splat(1)), value)
