# The fixed-point iteration x = G(x) for the unknowns of a step, which lie side by side in the lanes.
#
# It starts from a polynomial prediction and is accelerated by Anderson's method: the next guess is the combination of
# the last images whose residual is least. The first attempt at a step uses the secants of the step before. Everything
# is relative to each unknown's own size, so a trough of any depth is followed as well as a peak.

cdef double RESCALED = 4  # an unknown that changes by more than this factor within a step gets a new scale
cdef double DEPENDENT = 1e-10  # a secant with less than this share of its square outside the others adds only noise
cdef double MEMORY = 0.3  # of the difference before, in the size of one: a single one may be passing through zero


@cython.final
cdef class Iteration(Workspace):
    def __init__(self, int count):
        cdef int n = (count + LANES - 1) // LANES
        self.count, self.vectors_each = count, n
        self.guess, self.image, self.scale = self.vectors(n), self.vectors(n), self.vectors(n)
        self.residual, self.last_image = self.vectors(n), self.vectors(n)
        self.secants, self.differences = self.vectors(2 * SECANTS * n), self.vectors(ORDERS * n)

    cdef void forget(self) noexcept nogil:
        self.known = self.secant_count = 0

    cdef bint improve(self, int attempt, double tolerance) noexcept nogil:
        """Replace the guess by a better one. Returns whether the old one was within `tolerance` of its image."""
        cdef int i, k, n = self.vectors_each
        cdef vec size, residual, total, wrong = splat(0), moved = splat(0)
        cdef vec *secant
        for i in range(n):
            size = vmax(vabs(self.guess[i]), vabs(self.image[i])) + TINY
            wrong = if_less(vabs(self.image[i] - self.guess[i]), tolerance * size, wrong, splat(1))
            moved = moved + vless(RESCALED * size, self.scale[i]) + vless(RESCALED * self.scale[i], size)
        cdef bint fresh = attempt == 0 or vany(moved)
        if attempt > 0 and (attempt == 1 or fresh or self.secant_count == SECANTS):
            self.secant_count = 0
        secant = self.secants + 2 * n * min(self.secant_count, SECANTS - 1)
        for i in range(n):
            if fresh:
                self.scale[i] = vmax(vabs(self.guess[i]), vabs(self.image[i])) + TINY
            size = vreciprocal(self.scale[i])
            residual = (self.image[i] - self.guess[i]) * size
            if not fresh:
                secant[i], secant[n + i] = residual - self.residual[i], (self.image[i] - self.last_image[i]) * size
            self.residual[i], self.last_image[i], self.guess[i] = residual, self.image[i], self.image[i]
        if not fresh:
            self.secant_count += _orthonormalise(self.secants, self.secant_count, n)
        for k in range(self.secant_count):
            secant = self.secants + 2 * n * k
            total = splat(_dot(secant, self.residual, n))
            for i in range(n):
                self.guess[i] = self.guess[i] - total * secant[n + i] * self.scale[i]
        for i in range(n if self.secant_count else 0):  # 0 stays 0, and no sign is changed
            self.guess[i] = _with_the_sign_of(self.guess[i], self.image[i])
        return not vany(wrong)

    cdef bint replace(self, double tolerance) noexcept nogil:
        """The same without acceleration, for terms that are nested but not implicit. Early images may be NaN."""
        cdef vec wrong = splat(0), image
        cdef int i
        for i in range(self.vectors_each):
            image = self.image[i]
            wrong = if_less(vabs(image - self.guess[i]), 1e-3 * tolerance * vabs(image) + TINY, wrong, splat(1))
            self.guess[i] = if_less(vabs(image), splat(INFINITY), image, splat(1))
        return not vany(wrong)

    cdef void predict(self, double step) noexcept nogil:
        """Remember the guess as accepted, and replace it by its value a `step` later.

        That is Newton's form of the polynomial through the last nodes, summed up to its smallest term. The differences
        are stored times the factors of that form, so that for equal steps they are the backward differences.
        """
        cdef double growth[ORDERS]
        cdef double ahead = step, behind = 0
        cdef vec value, old, total, best, size, smallest, term, before
        cdef vec *row
        cdef int i, k, known = min(self.known + 1, ORDERS)
        growth[0] = 1
        for k in range(1, known):
            behind += self.steps[k - 1]
            growth[k] = growth[k - 1] if ahead == behind else growth[k - 1] * ahead / behind
            ahead += self.steps[k - 1]
        for i in range(self.vectors_each):
            row = self.differences + i * ORDERS
            old = row[0]
            row[0] = value = total = best = term = self.guess[i]
            smallest = splat(INFINITY)
            for k in range(1, known):
                value, before = value - old, term
                old, term = row[k], growth[k] * value
                row[k], total = term, total + term
                size = vabs(term) + MEMORY * vabs(before)
                best, smallest = if_less(size, smallest, total, best), if_less(size, smallest, size, smallest)
            self.guess[i] = _with_the_sign_of(best, self.guess[i])
        for k in range(known - 1, 0, -1):
            self.steps[k] = self.steps[k - 1]
        self.steps[0], self.known = step, known


cdef inline vec _with_the_sign_of(vec x, vec model) noexcept nogil:
    """`x` where it has the sign of `model`, and `model` elsewhere. Their product could underflow."""
    cdef vec zero = splat(0)
    return if_less(zero, if_less(zero, model, x, if_less(model, zero, -x, zero)), x, model)


cdef inline double _dot(const vec *x, const vec *y, int n) noexcept nogil:
    cdef vec total = splat(0)
    cdef int i
    for i in range(n):
        total = total + x[i] * y[i]
    return vsum(total)


cdef inline bint _orthonormalise(vec *secants, int count, int n) noexcept nogil:
    """Gram-Schmidt for the secant after the first `count`. Returns whether it is worth keeping."""
    cdef vec *new = secants + 2 * n * count
    cdef double share, whole = _dot(new, new, n)
    cdef int i, k
    for k in range(count):
        share = _dot(secants + 2 * n * k, new, n)
        for i in range(2 * n):
            new[i] = new[i] - share * secants[2 * n * k + i]
    share = _dot(new, new, n) if count else whole
    if not share > DEPENDENT * whole + TINY:
        return False
    share = 1 / sqrt(share)
    for i in range(2 * n):
        new[i] = share * new[i]
    return True
