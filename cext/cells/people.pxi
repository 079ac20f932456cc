# The integrals of a piecewise Chebyshev series over many short intervals.

def integrate_pieces(const double[::1] breaks, const double[:, ::1] antiderivatives, double beyond,
                     const double[::1] ages, double slack):
    """The integral between each two of the increasing `ages`. One within `slack` of a break counts as on it.

    Row k of `antiderivatives` is the series on breaks[k:k + 2] that is 0 at its left end. After the last break the
    function has the value `beyond`.
    """
    cdef Py_ssize_t i, k, first = 0, stop, count = ages.shape[0], pieces = breaks.shape[0] - 1
    cdef int j, lane
    result = np.zeros(count + LANES)
    cdef double[::1] out = result  # out[i] is the integral up to ages[i], from the age before
    cdef double whole, behind, value, width
    cdef vec x = splat(0), sum
    with nogil:
        for k in range(pieces + 1):
            stop = first
            while stop < count and (k == pieces or ages[stop] < breaks[k + 1] - slack):
                stop += 1
            width, behind, whole = breaks[k + 1] - breaks[k] if k < pieces else 1, 0, 0
            i = first
            while i < stop:
                for lane in range(LANES):
                    lanes(&x)[lane] = ages[min(i + lane, stop - 1)] - breaks[k]
                if k < pieces:
                    sum = _clenshaw(&antiderivatives[k, 0], antiderivatives.shape[1], (2 / width) * x - 1.0)
                else:
                    sum = beyond * x if beyond != 0 else splat(0)
                sum = if_less(splat(slack), x, sum, splat(0))
                for lane in range(min(<Py_ssize_t> LANES, stop - i)):
                    value = lanes(&sum)[lane]
                    out[i + lane] += value - behind
                    behind = value
                i += LANES
            if stop == count:
                break
            for j in range(antiderivatives.shape[1]):
                whole += antiderivatives[k, j]
            out[stop] += whole - behind
            first = stop
    return result[1:count]


cdef inline vec _clenshaw(const double *series, int terms, vec x) noexcept nogil:
    cdef vec now = splat(0), after = splat(0), twice = x + x
    cdef int j
    for j in range(terms - 1, 0, -1):
        now, after = (series[j] - after) + twice * now, now
    return (series[0] - after) + x * now
