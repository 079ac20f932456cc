# The small linear systems of Newton's method, whose unknowns may differ by hundreds of orders of magnitude.
#
# Each unknown is measured in units of its own size, and each equation against the sum of its terms. These matrices have
# no structure and may be singular, so the elimination pivots, one system at a time. That of common/dense.h cannot: it
# holds a different system in each SIMD lane.

cdef double SINGULAR = 1e-15  # a pivot this small, in an equation whose terms add up to 1, is rounding error
cdef double CANCELLED = 1e-12  # a step that leaves this share of a value was aimed at zero
cdef double SHORT_OF_ZERO = 0.1  # the most that remains of a value whose step would have changed its sign


cdef inline void _scales(const double[:, :, ::1] matrix, const double[:, :, ::1] right, double[:, ::1] scale,
                         Py_ssize_t p) noexcept nogil:
    """Give a size to each unknown that is zero now, from its equation. It keeps 0 if nothing can move it."""
    cdef Py_ssize_t i, j, n = scale.shape[1]
    cdef double push, largest = 0
    cdef bint changed = True
    for i in range(n):
        largest = max(largest, scale[p, i])
    while changed:
        changed = False
        for i in range(n):
            if scale[p, i] == 0:
                push = fabs(right[p, i, <int> STEP])
                for j in range(n):
                    push += fabs(matrix[p, i, j]) * scale[p, j]
                if push != 0:
                    scale[p, i] = push / fabs(matrix[p, i, i]) if matrix[p, i, i] != 0 else largest or 1
                    changed = changed or scale[p, i] != 0


def newton_system(const double[:, :, :] jacobian, const double[:, :] residual, const double[:, :] v,
                  const Py_ssize_t[::1] unknowns, const Py_ssize_t[::1] equations, const double[:, :] missing=None,
                  border=None):
    """The linearised `equations` (rows of the Jacobian) in the `unknowns` (its columns), perhaps with a Border.

    The first equations belong to the unknowns, in order. Any others are constraints, which are short of their targets
    by `missing`. An unknown at rest at zero stays there, also if a slope is infinite at that point, as that of sqrt(I).
    """
    cdef Py_ssize_t point, i, j, n = unknowns.shape[0], m = equations.shape[0], points = v.shape[0]
    cdef bint extra = border is not None
    cdef const double[:, :] column = None, row = None
    cdef const double[:] shortfall = None
    if extra:
        column, row, shortfall = border.column, border.row, border.missing
    result = LinearSystem(np.empty((points, m + extra, n + extra)), np.zeros((points, m + extra, 1 + extra)),
                          np.empty((points, n + extra)))
    cdef double[:, :, ::1] matrix = result.matrix, sides = result.sides
    cdef double[:, ::1] scale = result.scale
    cdef double x
    with nogil:
        for point in range(points):
            for i in range(m):
                for j in range(n):
                    x = jacobian[point, equations[i], unknowns[j]]
                    if not isfinite(x) and (v[point, unknowns[j]] == 0 == residual[point, unknowns[j]]
                                            or i < n and v[point, unknowns[i]] == 0 == residual[point, unknowns[i]]):
                        x = 0
                    matrix[point, i, j] = x
                sides[point, i, <int> STEP] = -residual[point, unknowns[i]] if i < n else missing[point, i - n]
                if i < n:
                    scale[point, i] = fabs(v[point, unknowns[i]])
                if extra:
                    matrix[point, i, n] = column[point, equations[i]]
            if extra:
                scale[point, n], sides[point, m, <int> STEP], sides[point, m, <int> TANGENT] = 1, shortfall[point], 1
                for j in range(n + 1):
                    matrix[point, m, j] = row[point, j]
            _scales(matrix, sides, scale, point)
    return result


def solve_scaled(const double[:, :, :] matrix, const double[:, :, :] right, const double[:, :] scale):
    """Gauss-Jordan elimination with partial pivoting, in units of `scale`. An unknown of scale 0 stays 0.

    A system that is singular to rounding gives infinity, and one that is not finite NaN.
    """
    cdef Py_ssize_t point, i, j, k, best, n = matrix.shape[1], width = n + right.shape[2]
    result = np.empty((matrix.shape[0], n, right.shape[2]))
    cdef double[:, :, ::1] out = result
    cdef double[:, ::1] m = np.empty((n, width))
    cdef double size, failure
    with nogil:
        for point in range(matrix.shape[0]):
            failure = 0
            for i in range(n):
                size = 0
                for j in range(n):
                    m[i, j] = matrix[point, i, j] * scale[point, j] if scale[point, i] != 0 else i == j
                    size += fabs(m[i, j])
                for j in range(n, width):
                    m[i, j] = right[point, i, j - n] if scale[point, i] != 0 else 0
                if not isfinite(size):
                    failure = NAN
                size = 1 / size if size != 0 else 1
                for j in range(width):
                    m[i, j] *= size
            for k in range(n if failure == 0 else 0):
                best = k
                for i in range(k + 1, n):
                    best = i if fabs(m[i, k]) > fabs(m[best, k]) else best
                if fabs(m[best, k]) < SINGULAR:
                    failure = INFINITY
                    break
                size = 1 / m[best, k]
                for j in range(k, width):
                    m[best, j], m[k, j] = m[k, j], m[best, j] * size
                for i in range(n):
                    size = m[i, k]
                    if i != k and size != 0:
                        for j in range(k, width):
                            m[i, j] -= size * m[k, j]
            for i in range(n):
                for j in range(n, width):
                    out[point, i, j - n] = m[i, j] * scale[point, i] if failure == 0 else failure
    return result


def advance(double[:, ::1] v, const Py_ssize_t[::1] unknowns, const double[:, :] step,
            const double[:, :] residual, int totals):
    """Add `step` to the `unknowns` of `v`, and return each point's largest relative change.

    A value that would cross zero stops short of it. Only a drive may cross, and only if its own equation asks for that.
    """
    result = np.zeros(v.shape[0])
    cdef double[::1] change = result
    cdef Py_ssize_t point, i
    cdef double old, new, size
    with nogil:
        for point in range(v.shape[0]):
            for i in range(unknowns.shape[0]):
                old = v[point, unknowns[i]]
                new = old + step[point, i]
                size = fabs(step[point, i]) / max(fabs(old), fabs(new), TINY)
                change[point] = size if size > change[point] or size != size else change[point]
                if fabs(new) < CANCELLED * fabs(old):
                    new = 0
                elif unknowns[i] < totals and new < 0:
                    new = min(SHORT_OF_ZERO * old, -new)
                elif (new < 0) != (old < 0) and (old + residual[point, unknowns[i]] < 0) == (old < 0):
                    new = old * min(SHORT_OF_ZERO, fabs(new / old)) if old != 0 else 0
                v[point, unknowns[i]] = new
    return result
