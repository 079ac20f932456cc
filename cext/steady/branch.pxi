# The bookkeeping of the endemic branch, point by point. steady/endemic.py explains the method and runs the loop.
#
# z = (unknowns, gain), and a slope is that of log |z| in the logarithm of the load.

from libc.math cimport copysign, exp, expm1, log, log1p, round
from libc.string cimport memmove

cdef enum:
    STARTING, FOLLOWING, FINISHED, LOST

cdef enum:
    MOST_GUESSES = 8
    MOST_CORRECTIONS = 7
    MOST_STRIDES = 80
    PIECES = 8  # of a stride, in the search for the gain 1

cdef double STRIDE = 1.4
cdef double LONG_STRIDE = 2  # on one this long, z is closer to linear in the load than its logarithm is in the load's
cdef double LEVEL_STRIDE = 4  # the longest, once the number infected levels off
cdef double ENDLESS = 70  # the logarithm of a number infected that shows growth without bound
cdef double CORRECTED = 0.04
cdef double LEVEL_CORRECTED = 0.3  # enough far above the gain 1, where only the order of magnitude matters
cdef double NEAR_MISS = 0.03  # a turn of the gain this close to 1 is polished from both sides


cdef inline double _clip(double x, double size) noexcept nogil:
    return size if x > size else -size if x < -size else x


@cython.final
cdef class Branches:
    """Starts at `first`, on branches that leave the disease-free states `origin`. `trial` holds what to correct next.

    `rivals` marks the unknowns that can sustain themselves. If one stays at zero, this branch misses one of its own.
    A branch ends above `last_gain` and `last_load`, once the gain makes up the share `saturated` of the load's growth.
    """
    cdef readonly object trial
    cdef const Py_ssize_t[::1] unknowns
    cdef const double[:, ::1] origin, rivals
    cdef double[:, ::1] z, slope, ahead, rise  # the last point, and the next one with its slope
    cdef double[::1] load, stride
    cdef double[:, :, ::1] guesses
    cdef int[:, ::1] counts  # the stage, corrections, strides and guesses so far
    cdef const double[::1] last_load
    cdef double last_gain, saturated
    cdef int size

    def __init__(self, origin, first, rivals, load, unknowns, double last_gain, double saturated, last_load):
        self.rivals, self.last_gain, self.saturated, self.last_load = rivals, last_gain, saturated, last_load
        self.origin, self.z, self.load, self.unknowns, self.size = origin, first, load, unknowns, origin.shape[1] - 1
        self.ahead = self.trial = first.copy()
        self.slope, self.rise, self.stride = 1.0 * (origin == 0), np.zeros(origin.shape), np.zeros(len(origin))
        self.guesses = np.empty((len(origin), MOST_GUESSES, self.size))
        self.counts = np.zeros((len(origin), 4), np.intc)

    def results(self):
        """Which point each guess at a state with the gain 1 belongs to, the guesses, and who reached the end."""
        counts = np.asarray(self.counts)
        filled = np.arange(MOST_GUESSES) < counts[:, 3:]
        return filled.nonzero()[0], np.asarray(self.guesses)[filled], counts[:, 0] == FINISHED

    def bordering(self, const Py_ssize_t[::1] active, const double[:, ::1] values, const double[:, :, ::1] jacobian,
                  const double[:, ::1] by_gain):
        """The column of the added unknown, log(gain); the equation of the load; and its two right-hand sides."""
        cdef Py_ssize_t k, i, n = self.unknowns.shape[0], points = active.shape[0]
        arrays = np.empty((points, by_gain.shape[1])), np.empty((points, n + 1)), np.empty((points, 2))
        cdef double[:, ::1] column = arrays[0], border = arrays[1], right = arrays[2]
        cdef double gain, infected
        with nogil:
            for k in range(points):
                gain, infected = self.ahead[active[k], self.size], values[k, self.size]
                for i in range(by_gain.shape[1]):
                    column[k, i] = by_gain[k, i] * gain
                for i in range(n):
                    border[k, i] = jacobian[k, self.size, self.unknowns[i]] / infected
                border[k, n] = right[k, 1] = 1
                right[k, 0] = self.load[active[k]] + self.stride[active[k]] - log(gain * infected)
        return arrays

    def update(self, const Py_ssize_t[::1] active, const double[:, ::1] v, const double[:, :, ::1] step,
               const double[::1] change):
        """Take in the corrected unknowns `v`, with Newton's `step` and the tangent. Returns the points that go on."""
        cdef Py_ssize_t k, i, j, p, left = 0, n = self.unknowns.shape[0]
        result = np.empty(active.shape[0], np.intp)
        cdef Py_ssize_t[::1] going = result
        cdef double moved, total, allowed
        with nogil:
            for k in range(active.shape[0]):
                p, total = active[k], step[k, n, 1]
                for i in range(n):
                    j = self.unknowns[i]
                    self.ahead[p, j], self.rise[p, j] = v[k, j], step[k, i, 1] / v[k, j] if v[k, j] != 0 else 0
                    total += self.rise[p, j]
                self.ahead[p, self.size] *= exp(_clip(step[k, n, 0], 2))
                self.rise[p, self.size] = step[k, n, 1]
                moved = change[k] if not change[k] < fabs(step[k, n, 0]) else fabs(step[k, n, 0])
                self.counts[p, 1] += 1
                allowed = LEVEL_CORRECTED if self._levels_off(p) else CORRECTED
                if not moved >= allowed or self.counts[p, 1] == MOST_CORRECTIONS:
                    self._conclude(p, moved < allowed and isfinite(total))
                if self.counts[p, 0] < FINISHED:
                    going[left], left = p, left + 1
        return result[:left]

    cdef inline double _order(self, Py_ssize_t p, int i, double slope) noexcept nogil:
        """The power of the load with which a part of z leaves the disease-free state."""
        return max(round(slope), 1.0) if self.origin[p, i] == 0 else 0

    cdef inline bint _levels_off(self, Py_ssize_t p) noexcept nogil:
        """Whether, at the last point, the gain is high and makes up most of the load's growth."""
        return self.counts[p, 0] == FOLLOWING and (
            self.z[p, self.size] > self.last_gain and self.slope[p, self.size] > self.saturated)

    cdef void _conclude(self, Py_ssize_t p, bint found) noexcept nogil:
        """Accept or reject a stride, and predict the next."""
        cdef int i
        cdef double order, departure = 1e-10  # from the leading order; it grows with the load while that is small
        for i in range(self.size + 1):
            order = self._order(p, i, self.rise[p, i]) if self.ahead[p, i] != 0 else self.rivals[p, i]
            departure = max(departure, fabs(self.rise[p, i] - order))
        # The gain stayed above 1 if the number infected after the stride is below the load before it.
        cdef bint clear = self._levels_off(p) and log(self.ahead[p, self.size]) > self.stride[p]
        found = found and (clear or self.stride[p] <= STRIDE or not self._levels_off(p))
        if found and (self.counts[p, 0] == FOLLOWING or departure < 0.01):
            if self.counts[p, 0] != FOLLOWING:
                self._near_threshold(p, departure)
            elif not clear:
                self._crossings(p)
            self.z[p, :], self.slope[p, :] = self.ahead[p, :], self.rise[p, :]
            self.load[p] += self.stride[p]
            self.stride[p], self.counts[p, 0] = max(STRIDE, log(0.25 / departure)), FOLLOWING
            if self._levels_off(p):
                self.stride[p] = max(STRIDE, min(self.last_load[p] - self.load[p] + CORRECTED, LEVEL_STRIDE))
            if (self._levels_off(p) and self.load[p] > self.last_load[p]) or (
                    self.load[p] - log(self.origin[p, self.size]) > ENDLESS):
                self.counts[p, 0] = FINISHED
                return
        else:
            self.stride[p] = self.stride[p] / 3 if self.counts[p, 0] == FOLLOWING else self.stride[p] - 9
        self.counts[p, 1], self.counts[p, 2] = 0, self.counts[p, 2] + 1
        if fabs(self.stride[p]) < 0.01 or self.stride[p] < -40 or self.counts[p, 2] == MOST_STRIDES:
            self.counts[p, 0] = LOST
        self._predict(p)

    cdef void _predict(self, Py_ssize_t p) noexcept nogil:
        """Let each part of z saturate like load/(1 + load), or its inverse, as it does in the SIR model."""
        cdef int i
        cdef double h = self.stride[p], growth = expm1(h), linear, bend
        for i in range(self.size + 1):
            linear = self._order(p, i, self.slope[p, i])
            bend = self.slope[p, i] - linear
            bend = copysign(log1p(fabs(bend) * growth), bend * h) if fabs(bend) < 1 else bend * h
            self.ahead[p, i] = self.z[p, i] * exp(_clip(linear * h + bend, 40))

    cdef double *_new_guess(self, Py_ssize_t p) noexcept nogil:
        """Past the limit, the guesses of least load give way."""
        if self.counts[p, 3] == MOST_GUESSES:
            memmove(&self.guesses[p, 0, 0], &self.guesses[p, 1, 0], (MOST_GUESSES - 1) * self.size * sizeof(double))
        else:
            self.counts[p, 3] += 1
        return &self.guesses[p, self.counts[p, 3] - 1, 0]

    cdef void _near_threshold(self, Py_ssize_t p, double departure) noexcept nogil:
        """Close to the disease-free state, log(gain) is linear in the load. The next stride would place it poorly."""
        cdef int i
        cdef double ratio = -log(self.origin[p, self.size]) / log(self.ahead[p, self.size] / self.origin[p, self.size])
        cdef double *guess
        if ratio > 0 and ratio * departure < 0.01:
            guess = self._new_guess(p)
            for i in range(self.size):
                guess[i] = self.origin[p, i] + self.ahead[p, i] * self.rise[p, i] * ratio

    cdef double _between(self, Py_ssize_t p, int i, double s) noexcept nogil:
        """Hermite interpolation of one part of z, at the share `s` of the stride."""
        cdef double h = self.stride[p], one = self.z[p, i], other = self.ahead[p, i], rise = other - one, early, late
        if h > LONG_STRIDE:  # the slope at its start is too small to be known well
            return one + s * rise + s * (1 - s) * (rise + other * self.rise[p, i] * expm1(-h))
        if not one * other > 0:
            return one + s * rise
        rise, early, late = log(other / one), h * self.slope[p, i], h * self.rise[p, i]
        return one * exp(s * rise + s * (1 - s) * ((1 - s) * (early - rise) - s * (late - rise)))

    cdef void _guess(self, Py_ssize_t p, double share) noexcept nogil:
        cdef double *guess = self._new_guess(p)
        cdef int i
        for i in range(self.size):
            guess[i] = self._between(p, i, share)

    cdef void _crossings(self, Py_ssize_t p) noexcept nogil:
        """Note where this stride passes the gain 1, or turns close to it."""
        cdef int k
        cdef double before = self.z[p, self.size] - 1, now, closest = fabs(before), centre
        cdef double early = self.slope[p, self.size], late = self.rise[p, self.size]
        for k in range(PIECES):
            now = (self._between(p, self.size, (k + 1.0) / PIECES) if k + 1 < PIECES else self.ahead[p, self.size]) - 1
            if (before < 0) != (now < 0):
                self._guess(p, (k + before / (before - now)) / PIECES)
            before, closest = now, min(closest, fabs(now))
        if early * late < 0 and closest < NEAR_MISS:
            early *= exp(self.stride[p]) if self.stride[p] > LONG_STRIDE else 1
            centre = early / (early - late)
            self._guess(p, max(centre - 0.25, centre / 2) if self.stride[p] > LONG_STRIDE else centre - 0.25)
            self._guess(p, centre + 0.25)
