# The small linear systems of Newton's method, whose unknowns may differ by hundreds of orders of magnitude.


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
                push = fabs(right[p, i, 0])
                for j in range(n):
                    push += fabs(matrix[p, i, j]) * scale[p, j]
                if push != 0:
                    scale[p, i] = push / fabs(matrix[p, i, i]) if matrix[p, i, i] != 0 else largest or 1
                    changed = changed or scale[p, i] != 0


def newton_system(const double[:, :, :] jacobian, const double[:, :] residual, const double[:, :] v,
                  const Py_ssize_t[::1] unknowns, const Py_ssize_t[::1] equations, const double[:, :] missing=None,
                  const double[:, :] column=None, const double[:, :] border=None, const double[:, :] right=None):
    """The matrix, the right-hand sides and the sizes of the unknowns. steady/newton.py explains the arguments.

    The first equations belong to the unknowns, in order; the others lack `missing`. An unknown at rest at zero stays
    there, also if a slope is infinite at that point, as that of sqrt(I) is.
    """
    cdef Py_ssize_t point, i, j, n = unknowns.shape[0], m = equations.shape[0], points = v.shape[0]
    cdef bint extra = right is not None
    arrays = (np.empty((points, m + extra, n + extra)), np.zeros((points, m + extra, right.shape[1] if extra else 1)),
              np.empty((points, n + extra)))
    cdef double[:, :, ::1] matrix = arrays[0], sides = arrays[1]
    cdef double[:, ::1] scale = arrays[2]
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
                sides[point, i, 0] = -residual[point, unknowns[i]] if i < n else missing[point, i - n]
                if i < n:
                    scale[point, i] = fabs(v[point, unknowns[i]])
                if extra:
                    matrix[point, i, n] = column[point, equations[i]]
            if extra:
                scale[point, n] = 1
            for j in range(n + 1 if extra else 0):
                matrix[point, m, j] = border[point, j]
            for j in range(right.shape[1] if extra else 0):
                sides[point, m, j] = right[point, j]
            _scales(matrix, sides, scale, point)
    return arrays


def solve_scaled(const double[:, :, :] matrix, const double[:, :, :] right, const double[:, :] scale):
    """Gaussian elimination with partial pivoting, in units of `scale`. An unknown of scale 0 stays 0.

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
                if fabs(m[best, k]) < 1e-15:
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


def advance(double[:, ::1] v, const Py_ssize_t[::1] unknowns, const double[:, :, :] step,
            const double[:, :] residual, int totals):
    """Add the first column of `step` to the `unknowns` of `v`, and return each point's largest relative change.

    A value does not cross zero, but goes most of the way; a drive does if its own equation asks for that.
    """
    result = np.zeros(v.shape[0])
    cdef double[::1] change = result
    cdef Py_ssize_t point, i
    cdef double old, new, size
    with nogil:
        for point in range(v.shape[0]):
            for i in range(unknowns.shape[0]):
                old = v[point, unknowns[i]]
                new = old + step[point, i, 0]
                size = fabs(step[point, i, 0]) / max(fabs(old), fabs(new), TINY)
                change[point] = size if size > change[point] or size != size else change[point]
                if fabs(new) < 1e-12 * fabs(old):
                    new = 0
                elif unknowns[i] < totals and new < 0:
                    new = min(0.1 * old, -new)
                elif (new < 0) != (old < 0) and (old + residual[point, unknowns[i]] < 0) == (old < 0):
                    new = old * min(0.1, fabs(new / old)) if old != 0 else 0
                v[point, unknowns[i]] = new
    return result
