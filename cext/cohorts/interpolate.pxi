# Values between time steps.

cdef enum:
    STENCIL = 8


def interpolate(const double[::1] times, const double[:, ::1] values, const double[::1] targets,
                const Py_ssize_t[:, ::1] places):
    """Each row of `values` at `targets`, by polynomials through up to STENCIL of the `times`.

    A row of `places` holds the first usable node, the node before the target, and the last usable node. The stencil
    is the centred one unless another is much smoother, so that it does not reach across a kink.
    """
    result = np.empty((values.shape[0], targets.shape[0]))
    cdef double[:, ::1] out = result
    cdef double inverse[STENCIL][2 * STENCIL]
    cdef double table[STENCIL][2 * STENCIL]
    cdef Py_ssize_t target, row, low
    cdef int size, count, order, i, centred, best
    cdef double value
    with nogil:
        for target in range(targets.shape[0]):
            size = min(STENCIL, places[target, 2] - places[target, 0] + 1)
            low = max(places[target, 0], places[target, 1] + 2 - size)
            count = min(places[target, 2], places[target, 1] + size - 1) - low + 1
            centred = min(max(places[target, 1] + 1 - size // 2 - low, 0), count - size)
            for order in range(1, size):
                for i in range(count - order):
                    inverse[order][i] = 1 / (times[low + i + order] - times[low + i])
            for row in range(values.shape[0]):
                memcpy(table[0], &values[row, low], count * sizeof(double))
                for order in range(1, size):
                    for i in range(count - order):
                        table[order][i] = (table[order - 1][i + 1] - table[order - 1][i]) * inverse[order][i]
                best = centred
                for i in range(count - size + 1):
                    if fabs(table[size - 1][i]) * (30 if best == centred else 1) < fabs(table[size - 1][best]):
                        best = i
                value = 0
                for order in range(size - 1, -1, -1):
                    value = value * (targets[target] - times[low + best + order]) + table[order][best]
                out[row, target] = value
    return result
