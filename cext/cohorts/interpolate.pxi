# Values between the nodes of a mesh, by Newton's divided differences on an essentially non-oscillatory stencil.
#
# Among the runs of NODES successive nodes around a target, the centred one has the smallest error for smooth data. But
# one that spans a kink has a large highest difference. So the run with the smallest is taken if it is far smaller.

cdef enum:
    NODES = 8  # of a polynomial: its error, of eighth order, stays below that of the extrapolated steps
STENCIL_NODES = NODES

cdef double CENTRED_BIAS = 30  # how much smaller. Without it smooth data would hop between stencils from mesh to mesh.


def interpolate(const double[::1] times, const double[:, ::1] values, const double[::1] targets,
                const Stencil[::1] stencils):
    """`values` [series, node] at the `targets`, each from the `times` that its stencil allows."""
    result = np.empty((values.shape[0], targets.shape[0]))
    cdef double[:, ::1] out = result
    cdef double inverse[NODES][2 * NODES]  # [order, first node], as is the next
    cdef double divided[NODES][2 * NODES]
    cdef Stencil stencil
    cdef Py_ssize_t target, series, low
    cdef int size, count, order, i, centred, best
    cdef double value
    with nogil:
        for target in range(targets.shape[0]):
            stencil = stencils[target]
            size = min(NODES, stencil.last - stencil.first + 1)
            low = max(stencil.first, stencil.before + 2 - size)
            count = min(stencil.last, stencil.before + size - 1) - low + 1
            centred = min(max(stencil.before + 1 - size // 2 - low, 0), count - size)
            for order in range(1, size):
                for i in range(count - order):
                    inverse[order][i] = 1 / (times[low + i + order] - times[low + i])
            for series in range(values.shape[0]):
                memcpy(divided[0], &values[series, low], count * sizeof(double))
                for order in range(1, size):
                    for i in range(count - order):
                        divided[order][i] = (divided[order - 1][i + 1] - divided[order - 1][i]) * inverse[order][i]
                best = centred
                for i in range(count - size + 1):
                    value = fabs(divided[size - 1][i]) * (CENTRED_BIAS if best == centred else 1)
                    if value < fabs(divided[size - 1][best]):
                        best = i
                value = 0
                for order in range(size - 1, -1, -1):
                    value = value * (targets[target] - times[low + best + order]) + divided[order][best]
                out[series, target] = value
    return result
