# Values between the nodes. Every kink is at a known node, so one stencil and one set of weights serve all records.

def interpolate(const double[::1] times, const double[:, ::1] values, const double[::1] targets,
                const Stencil[::1] stencils):
    """Each row of `values` at the `targets`, by Lagrange's formula through the `times` of each one's stencil."""
    result = np.empty((values.shape[0], targets.shape[0]))
    cdef int i, j, widest = np.asarray(stencils)["count"].max(initial=1)
    cdef double[:, ::1] out = result, weights = np.empty((targets.shape[0], widest))
    cdef Py_ssize_t target, row
    cdef const double *at
    cdef double above, below, unit
    with nogil:
        for target in range(targets.shape[0]):
            at = &times[stencils[target].first]
            unit = 1 / (at[stencils[target].count - 1] - at[0])
            for i in range(stencils[target].count):
                above = below = 1
                for j in range(stencils[target].count):
                    if j != i:
                        above *= (targets[target] - at[j]) * unit
                        below *= (at[i] - at[j]) * unit
                weights[target, i] = above / below
        for row in range(values.shape[0]):
            for target in range(targets.shape[0]):
                at, above = &values[row, stencils[target].first], 0
                for i in range(stencils[target].count):
                    above += weights[target, i] * at[i]
                out[row, target] = above
    return result
