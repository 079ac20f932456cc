# The fixed point x = g(x) for the drives of a step, where one evaluation of g is a pass over the cohorts.
#
# The first guess is Newton's backward-difference polynomial through the accepted steps, cut off at its smallest term.
# Broyden's second method then corrects it. With the residual r = g(x) - x, each drive relative to its own size,
#
#     move = H r,      H <- H + (move - H d) d^T / (d^T d),   where d is the fall of r that the move caused.
#
# H starts as the identity, which is plain iteration, and is kept from step to step.

cdef enum:
    ORDERS = 10  # backward differences kept for the prediction

cdef double LOWER_ORDER_SHARE = 0.3  # added to the size of a difference, which alone may just be passing through zero
# Within a step the scale of a drive stays fixed, so that the residuals of successive passes are comparable. Except:
cdef double OUTGROWN = 4  # if the drive is this many times its scale
cdef double STALE = 16  # or the scale this many times the drive: a wild guess would make later residuals look small
cdef double LEAST_CHANGE = 1e-26  # of d^T d. A smaller change is rounding, and would spoil H.


@cython.final
cdef class Drives(Workspace):
    def __init__(self, int count):
        self.count = count
        self.history, self.differences = self.vectors(1), self.vectors(count * ORDERS)
        self.scale, self.residual = self.vectors(count), self.vectors(count)
        self.change, self.move = self.vectors(count), self.vectors(count)
        self.inverse = self.vectors(count * <Py_ssize_t> count)

    cdef inline vec history_length(self) noexcept nogil:
        return self.history[0]

    cdef inline void set_history_length(self, vec mask, double nodes) noexcept nogil:
        self.history[0] = vwhere(mask, splat(nodes), self.history[0])

    cdef inline void predict(self, vec *x, vec mask) noexcept nogil:
        """Remember the accepted `x`, and replace it by its prediction for the next node, unless that changes sign."""
        cdef int i, k
        cdef vec value, old, total, best, size, smallest, before, known = self.history[0] + mask
        cdef vec *differences
        self.history[0] = known
        for i in range(self.count):
            differences = self.differences + i * ORDERS
            old = differences[0]
            value = total = best = x[i]
            differences[0], smallest = vwhere(mask, value, old), splat(INFINITY)
            for k in range(1, ORDERS):
                before, value = value, value - old
                old, total = differences[k], total + value
                differences[k] = vwhere(mask, value, old)
                size = vabs(value) + LOWER_ORDER_SHARE * vabs(before)
                size = if_less(splat(k), known, size, splat(INFINITY))
                best, smallest = if_less(size, smallest, total, best), if_less(size, smallest, size, smallest)
            x[i] = vwhere(mask, if_less(splat(0), best * x[i], best, x[i]), x[i])

    cdef void reset_matrix(self, int lane) noexcept nogil:
        cdef int i, j
        for i in range(self.count):
            for j in range(self.count):
                lanes(self.inverse + i * self.count + j)[lane] = i == j

    cdef inline vec measure(self, const vec *x, const vec *g, vec again) noexcept nogil:
        """Form the residual, and return its sum of squares. The lanes `again` have made a pass for this step before."""
        cdef vec size, kept, residual, squares = splat(0)
        cdef int i
        for i in range(self.count):
            size = if_less(vabs(x[i]), vabs(g[i]), vabs(g[i]), vabs(x[i])) + TINY
            kept = if_less(OUTGROWN * self.scale[i], vabs(g[i]), size, self.scale[i])
            kept = if_less(STALE * (size + vabs(self.differences[i * ORDERS])), kept, size, kept)
            size = vwhere(again, kept, size)
            residual = (g[i] - x[i]) * vreciprocal(size)
            self.scale[i], self.change[i], self.residual[i] = size, self.residual[i] - residual, residual
            squares = squares + residual * residual
        return squares

    cdef inline void update_matrix(self, vec mask) noexcept nogil:
        cdef vec value, length = splat(0)
        cdef vec *row
        cdef int i, j
        for i in range(self.count):
            length = length + self.change[i] * self.change[i]
        mask, length = if_less(splat(LEAST_CHANGE), length, mask, splat(0)), vreciprocal(length)
        for i in range(self.count if vany(mask) else 0):
            row, value = self.inverse + i * self.count, self.move[i]
            for j in range(self.count):
                value = value - row[j] * self.change[j]
            value = value * length
            for j in range(self.count):
                row[j] = vwhere(mask, row[j] + value * self.change[j], row[j])

    cdef inline void correct(self, vec *x, const vec *g, vec plain) noexcept nogil:
        """Move `x`. The lanes `plain` take `g` itself, or 1 where that is not finite."""
        cdef vec value, given
        cdef int i, j
        for i in range(self.count):
            value, given = splat(0), g[i]
            for j in range(self.count):
                value = value + self.inverse[i * self.count + j] * self.residual[j]
            self.move[i] = value
            value = vwhere(vabs(x[i]) + vabs(given), x[i] + value * self.scale[i], x[i])  # 0 stays 0
            x[i] = vwhere(plain, if_less(vabs(given), splat(INFINITY), given, splat(1)), value)

    cdef inline bint scale_is_stale(self, const vec *g, int lane) noexcept nogil:
        """Whether a residual looks small only beside an earlier iterate, as after one that came near a pole."""
        cdef int i
        for i in range(self.count):
            if lanes(self.residual + i)[lane] != 0:
                if lanes(self.scale + i)[lane] > STALE * fabs(lanes(g + i)[lane]) + 2 * TINY:
                    return True
        return False
