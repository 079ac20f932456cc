# The endemic branch of a gentle model, point by point. steady/endemic.py runs the loop, and evaluates the equations.
#
# The branch z(s) is followed in the parameter s = log(factor * number infected), which rises along it also where the
# factor turns back. The predictor lets each part of z saturate as it does in the SIR model, which allows steps of
# several e-folds. The corrector is Newton's method, bordered by the equation for s, and is run only to a few percent:
# the points serve to bracket the factor 1, and the states there are polished afterwards.
#
# Nothing here bounds the error of a step. steady/steep.py does, at many times the cost, for the models that need it.

cdef enum:
    MOST_GUESSES = 8
    MOST_CORRECTIONS = 7  # of one point; a step that needs more was too long
    MOST_STEPS = 80
    PIECES = 8  # of a step, in which its interpolant is searched for the factor 1

# Steps in s.
cdef double USUAL_STEP = 1.4  # a fourfold rise, over which a gentle branch turns at most once
cdef double LONG_STEP = 2  # over a longer one, z is closer to linear in exp(s) than log z is in s
cdef double LEVEL_STEP = 4  # the longest, once the number infected levels off
cdef double SHORTEST_STEP = 0.01, STEP_DIVISOR = 3  # a rejected step is divided by the second, down to the first
cdef double RETREAT = 9, MOST_RETREAT = 40  # how far a rejected first point moves back, each time and in all
# The departure of the slopes from their leading order grows like exp(s) while it is small.
cdef double LINEAR = 0.01  # a first point must depart by less, so that no crossing lies before it unseen
cdef double NEXT_DEPARTURE = 0.25  # while the branch is still linear, one step goes to where it departs by this much
cdef double LEAST_DEPARTURE = 1e-10  # stands for one that is lost in rounding

cdef double CORRECTED = 0.04  # the relative change at which the corrector stops
cdef double LEVEL_CORRECTED = 0.3  # the same far above the factor 1, where only the order of magnitude matters
cdef double MOST_CORRECTION = 2, MOST_PREDICTION = 40  # in a logarithm, against overflow after a wild step
cdef double ENDLESS = 70  # the logarithm of a number infected that shows growth without bound
cdef double NEAR_MISS = 0.03  # a turn of the factor this close to 1 may hide two crossings, so both sides are polished
cdef double BESIDE_TURN = 0.25  # how far from it those guesses lie, as a share of the step


cdef inline double _clip(double x, double size) noexcept nogil:
    return size if x > size else -size if x < -size else x


@cython.final
cdef class Branches(Workspace):
    """The branches that leave the disease-free states `origin`, from the guesses `first` at the parameters `s`.

    A first point at which a `self_sustaining` unknown is zero is rejected, since it hides a branch of another strain.
    A branch ends above `last_factor` and `last_s`, once the factor makes up the share `saturated` of the growth of s.
    """

    def __init__(self, origin, first, self_sustaining, const double[:] s, unknowns, double last_factor,
                 double saturated, const double[:] last_s):
        cdef Py_ssize_t p, points = len(origin)
        self.origin, self.self_sustaining, self.unknowns = origin, self_sustaining, unknowns
        self.factor, self.last_factor, self.saturated = origin.shape[1] - 1, last_factor, saturated
        self.z, self.slope = first.copy(), 1.0 * (origin == 0)
        self.trial, self.trial_slope = first.copy(), np.zeros(origin.shape)
        self.guesses = np.empty((points, MOST_GUESSES, self.factor))
        self.tracks = <Track *> self.allocate(points, sizeof(Track))
        for p in range(points):
            self.tracks[p].phase, self.tracks[p].s, self.tracks[p].last_s = STARTING, s[p], last_s[p]

    def prediction(self, const Py_ssize_t[::1] active):
        """The trial points of the branches `active`."""
        cdef Py_ssize_t k, i
        result = Prediction(np.empty((active.shape[0], self.factor)), np.empty(active.shape[0]))
        cdef double[:, ::1] v = result.v
        cdef double[::1] factor = result.factor
        for k in range(active.shape[0]):
            factor[k] = self.trial[active[k], self.factor]
            for i in range(self.factor):
                v[k, i] = self.trial[active[k], i]
        return result

    def border(self, const Py_ssize_t[::1] active, const double[:] infected, const double[:, :] gradient,
               const double[:, ::1] by_factor):
        """The unknown log(factor) and the equation for s, given the number `infected` and its `gradient` by v."""
        cdef Py_ssize_t k, i, n = self.unknowns.shape[0], points = active.shape[0]
        result = Border(np.empty((points, by_factor.shape[1])), np.empty((points, n + 1)), np.empty(points))
        cdef double[:, ::1] column = result.column, row = result.row
        cdef double[::1] missing = result.missing
        cdef const Track *track
        cdef double factor
        with nogil:
            for k in range(points):
                track, factor = self.tracks + active[k], self.trial[active[k], self.factor]
                for i in range(by_factor.shape[1]):
                    column[k, i] = by_factor[k, i] * factor
                for i in range(n):
                    row[k, i] = gradient[k, self.unknowns[i]] / infected[k]
                row[k, n] = 1
                missing[k] = track.s + track.step - log(factor * infected[k])
        return result

    def update(self, const Py_ssize_t[::1] active, const double[:, ::1] v, const double[:, :] step,
               const double[:, :] tangent, const double[::1] change):
        """Take in one correction, which has moved the unknowns to `v` by the relative `change`.

        `step` and `tangent` solve the bordered system, so they end with log(factor). Returns the branches that go on.
        """
        cdef Py_ssize_t k, i, j, p, left = 0, n = self.unknowns.shape[0]
        result = np.empty(active.shape[0], np.intp)
        cdef Py_ssize_t[::1] going = result
        cdef double moved, slopes, allowed
        with nogil:
            for k in range(active.shape[0]):
                p, slopes = active[k], tangent[k, n]
                for i in range(n):
                    j = self.unknowns[i]
                    self.trial[p, j], self.trial_slope[p, j] = v[k, j], tangent[k, i] / v[k, j] if v[k, j] != 0 else 0
                    slopes += self.trial_slope[p, j]
                self.trial[p, self.factor] *= exp(_clip(step[k, n], MOST_CORRECTION))
                self.trial_slope[p, self.factor] = tangent[k, n]
                moved = change[k] if not change[k] < fabs(step[k, n]) else fabs(step[k, n])  # the larger, or NaN
                self.tracks[p].corrections += 1
                allowed = LEVEL_CORRECTED if self._levels_off(p) else CORRECTED
                if not moved >= allowed or self.tracks[p].corrections == MOST_CORRECTIONS:
                    self._conclude(p, moved < allowed and isfinite(slopes))
                if self.tracks[p].phase < FINISHED:
                    going[left], left = p, left + 1
        return result[:left]

    def results(self):
        """The guesses at states with the factor 1."""
        cdef Py_ssize_t p, points = self.origin.shape[0]
        counts, finished = np.empty(points, np.intc), np.empty(points, np.uint8)
        cdef int[::1] count = counts
        cdef unsigned char[::1] done = finished
        for p in range(points):
            count[p], done[p] = self.tracks[p].guesses, self.tracks[p].phase == FINISHED
        filled = np.arange(MOST_GUESSES) < counts[:, None]
        return Guesses(filled.nonzero()[0], np.asarray(self.guesses)[filled], finished.view(bool))

    cdef inline double _order(self, Py_ssize_t p, int i, double slope) noexcept nogil:
        """The power of exp(s) with which a part of z leaves the disease-free state."""
        return max(round(slope), 1.0) if self.origin[p, i] == 0 else 0

    cdef inline bint _levels_off(self, Py_ssize_t p) noexcept nogil:
        """Whether, at the last point, the factor is high and makes up most of the growth of s."""
        return self.tracks[p].phase == FOLLOWING and (
            self.z[p, self.factor] > self.last_factor and self.slope[p, self.factor] > self.saturated)

    cdef void _conclude(self, Py_ssize_t p, bint converged) noexcept nogil:
        """Accept or reject a step, and predict the next."""
        cdef Track *track = self.tracks + p
        cdef int i
        cdef double order, departure = LEAST_DEPARTURE
        for i in range(self.factor + 1):
            order = self._order(p, i, self.trial_slope[p, i]) if self.trial[p, i] != 0 else self.self_sustaining[p, i]
            departure = max(departure, fabs(self.trial_slope[p, i] - order))
        # While the number infected rises, the factor stays above exp(s before the step) / (infected after it).
        cdef bint stayed_above = self._levels_off(p) and log(self.trial[p, self.factor]) > track.step
        converged = converged and (stayed_above or track.step <= USUAL_STEP or not self._levels_off(p))
        if converged and (track.phase == FOLLOWING or departure < LINEAR):
            if track.phase != FOLLOWING:
                self._near_threshold(p, departure)
            elif not stayed_above:
                self._crossings(p)
            self.z[p, :], self.slope[p, :] = self.trial[p, :], self.trial_slope[p, :]
            track.s += track.step
            track.step, track.phase = max(USUAL_STEP, log(NEXT_DEPARTURE / departure)), FOLLOWING
            if self._levels_off(p):
                track.step = max(USUAL_STEP, min(track.last_s - track.s + CORRECTED, LEVEL_STEP))
            if (self._levels_off(p) and track.s > track.last_s) or track.s - log(self.origin[p, self.factor]) > ENDLESS:
                track.phase = FINISHED
                return
        else:
            track.step = track.step / STEP_DIVISOR if track.phase == FOLLOWING else track.step - RETREAT
        track.corrections, track.steps = 0, track.steps + 1
        if fabs(track.step) < SHORTEST_STEP or track.step < -MOST_RETREAT or track.steps == MOST_STEPS:
            track.phase = LOST
        self._predict(p)

    cdef void _predict(self, Py_ssize_t p) noexcept nogil:
        """Beyond its leading order, let each part of z vary like 1 + c*exp(s) or its inverse, with c from the slope."""
        cdef int i
        cdef double h = self.tracks[p].step, growth = expm1(h), linear, bend
        for i in range(self.factor + 1):
            linear = self._order(p, i, self.slope[p, i])
            bend = self.slope[p, i] - linear
            bend = copysign(log1p(fabs(bend) * growth), bend * h) if fabs(bend) < 1 else bend * h
            self.trial[p, i] = self.z[p, i] * exp(_clip(linear * h + bend, MOST_PREDICTION))

    cdef double *_new_guess(self, Py_ssize_t p) noexcept nogil:
        """Past the limit, the earliest guesses give way."""
        if self.tracks[p].guesses == MOST_GUESSES:
            memmove(&self.guesses[p, 0, 0], &self.guesses[p, 1, 0], (MOST_GUESSES - 1) * self.factor * sizeof(double))
        else:
            self.tracks[p].guesses += 1
        return &self.guesses[p, self.tracks[p].guesses - 1, 0]

    cdef void _near_threshold(self, Py_ssize_t p, double departure) noexcept nogil:
        """Close to the disease-free state, log(factor) is linear in exp(s). Note a crossing within that range."""
        cdef int i
        cdef double first = self.origin[p, self.factor], ratio = -log(first) / log(self.trial[p, self.factor] / first)
        cdef double *guess
        if ratio > 0 and ratio * departure < LINEAR:
            guess = self._new_guess(p)
            for i in range(self.factor):
                guess[i] = self.origin[p, i] + self.trial[p, i] * self.trial_slope[p, i] * ratio

    cdef double _between(self, Py_ssize_t p, int i, double share) noexcept nogil:
        """Hermite interpolation of one part of z, at this share of the step."""
        cdef double h = self.tracks[p].step, one = self.z[p, i], other = self.trial[p, i], rise = other - one
        cdef double early, late
        if h > LONG_STEP:  # a parabola in exp(s), since the slope at the start is too small to be known well
            return one + share * rise + share * (1 - share) * (rise + other * self.trial_slope[p, i] * expm1(-h))
        if not one * other > 0:
            return one + share * rise
        rise, early, late = log(other / one), h * self.slope[p, i], h * self.trial_slope[p, i]
        return one * exp(share * rise + share * (1 - share) * ((1 - share) * (early - rise) - share * (late - rise)))

    cdef void _guess(self, Py_ssize_t p, double share) noexcept nogil:
        cdef double *guess = self._new_guess(p)
        cdef int i
        for i in range(self.factor):
            guess[i] = self._between(p, i, share)

    cdef void _crossings(self, Py_ssize_t p) noexcept nogil:
        """Note where this step passes the factor 1, or turns close to it."""
        cdef int k, factor = self.factor
        cdef double h = self.tracks[p].step, before = self.z[p, factor] - 1, now, closest = fabs(before), turn
        cdef double early = self.slope[p, factor], late = self.trial_slope[p, factor]
        for k in range(PIECES):
            now = (self._between(p, factor, (k + 1.0) / PIECES) if k + 1 < PIECES else self.trial[p, factor]) - 1
            if (before < 0) != (now < 0):
                self._guess(p, (k + before / (before - now)) / PIECES)
            before, closest = now, min(closest, fabs(now))
        if early * late < 0 and closest < NEAR_MISS:
            early *= exp(h) if h > LONG_STEP else 1
            turn = early / (early - late)
            self._guess(p, max(turn - BESIDE_TURN, turn / 2) if h > LONG_STEP else turn - BESIDE_TURN)
            self._guess(p, turn + BESIDE_TURN)
