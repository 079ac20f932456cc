# Event location: one smooth system is followed until the first of its guards, functions of time and state, is negative.
#
# All lanes hold the same point, and take steps of different lengths from the same state by a method of ode.pxi. So one
# pass gives a step and samples of the guards within it, each as accurate as the step. A step is halved while a guard
# bends so much that it could dip below zero between two samples. A change of sign is narrowed down in the same way,
# with the lanes spread over its bracket.

cdef enum:
    GUARD_SETUP, GUARD_VALUES

cdef enum:
    SAMPLES = 8  # in a step; every SIMD level has this many lanes
    NARROWINGS = 18  # each divides a bracket by SAMPLES, so these take it to rounding
    STIFFNESS_PERIOD = 256  # steps between tests for stiffness

cdef double SHORTEST_STEP = 2e-15  # relative to the time: about ten roundings
cdef double SHORTEST_DIP = 1e-10  # relative to the span; it ends the halving for a guard that leaves zero as t**n


@cython.final
cdef class EventLocator(Workspace):
    cdef Ode ode
    cdef Runner runner
    cdef int guards
    cdef bint implicit
    cdef double *slack  # [guard], as is the next: what is added to a guard that begins just below zero
    cdef double *before  # at the start of the step
    cdef vec *moment  # the time, then the state at which the guards are evaluated

    def __init__(self, plan, tableau, poll):
        cdef Ode ode = Ode(plan, tableau, poll)
        self.ode, self.runner, self.poll = ode, Runner(plan.guards, GROUP), poll
        self.guards = self.runner.output_count(GUARD_VALUES)
        self.slack, self.before = self.doubles(self.guards), self.doubles(self.guards)
        self.moment = self.vectors(GROUP * (ode.n + 1))
        self.runner.read_from(GUARD_VALUES, self.moment, GROUP)
        ode.groups = (SAMPLES + LANES - 1) // LANES

    cdef inline double _guard(self, int index, int lane) noexcept nogil:
        return lanes(self.runner.output(GUARD_VALUES, index))[lane] + self.slack[index]

    cdef void _evaluate(self, const vec *state) noexcept nogil:
        cdef int g
        for g in range(GROUP):
            self.moment[g] = vmin(vmax(self.ode.t[g] + self.ode.h[g], self.ode.earliest[g]), self.ode.latest[g])
        memcpy(self.moment + GROUP, state, self.ode.n * GROUP * sizeof(vec))
        self.runner.run(GUARD_VALUES, 1)

    cdef void _sample(self, double low, double high) noexcept nogil:
        """Take steps whose lengths rise evenly from above `low` to `high`, and evaluate the guards at their ends."""
        cdef int lane
        fill(self.ode.h, splat(high), GROUP)
        for lane in range(SAMPLES - 1):
            lanes(self.ode.h)[lane] = low + (high - low) * (lane + 1) / <double> SAMPLES
        if self.implicit:
            self.ode._implicit()
        else:
            self.ode._explicit()
        self._evaluate(self.ode.new)

    cdef int _first_negative(self) noexcept nogil:
        """The first lane in which a guard is negative, or SAMPLES."""
        cdef int lane, i
        for lane in range(SAMPLES):
            for i in range(self.guards):
                if self._guard(i, lane) < 0:
                    return lane
        return SAMPLES

    cdef bint _may_dip(self, int last) noexcept nogil:
        """Whether, up to lane `last`, a guard's second difference exceeds both its slope and its distance from zero."""
        cdef double v[SAMPLES + 1]
        cdef double bend
        cdef int i, k, j
        for i in range(self.guards):
            v[0] = self.before[i]
            for k in range(SAMPLES):
                v[k + 1] = self._guard(i, k)
            for k in range(1, SAMPLES):
                bend = fabs(v[k - 1] - 2 * v[k] + v[k + 1])
                for j in range(k - 1, min(k, last) + 1):
                    if bend > min(v[j], v[j + 1]) and bend > fabs(v[j + 1] - v[j]):
                        return True
        return False

    cdef int _narrow(self, int lane, double width) noexcept nogil:
        """From the first `lane` with a negative guard, find the lane of a step that ends within `width` past it."""
        cdef double low = 0
        cdef int _
        for _ in range(NARROWINGS):
            if lane:
                low = lanes(self.ode.h)[lane - 1]
            if lanes(self.ode.h)[lane] - low < width:
                break
            self._sample(low, lanes(self.ode.h)[lane])
            lane = min(self._first_negative(), SAMPLES - 1)
        return lane

    cdef void _accept(self, int lane, double t) noexcept nogil:
        cdef int i
        for i in range(self.ode.n):
            fill(self.ode.y + i * GROUP, splat(lanes(self.ode.new + i * GROUP)[lane]), GROUP)
        for i in range(self.guards):
            self.before[i] = self._guard(i, lane)
        fill(self.ode.t, splat(t), GROUP)
        self.ode._lower_floors()

    cdef bint _enter(self, double start, double end, bint first) noexcept nogil:
        """Begin the interval between two stops. Returns whether a jump in time has left a guard negative."""
        cdef double margin = JUMP_MARGIN * max(fabs(start), fabs(end))
        cdef int i
        fill(self.ode.earliest, splat(start + margin), GROUP)
        fill(self.ode.latest, splat(end - margin), GROUP)
        clear(self.ode.h, GROUP)
        self._evaluate(self.ode.y)
        for i in range(self.guards):
            if first:
                self.slack[i] = 0
                if self._guard(i, 0) < 0:
                    self.slack[i] = -2 * self._guard(i, 0)
            self.before[i] = self._guard(i, 0)
        return self._first_negative() == 0

    def advance(self, const double[:, ::1] values, double[::1] state, const double[::1] floors, double t, double trial,
                const double[::1] stops, double tolerance, int fewest, int method, long most_steps, double[:, ::1] out):
        """Advance `state` (in and out) from `t`, with a first step of `trial` and at least `fewest` between stops.

        The state at each of the later stops that is reached goes to ``out[stop]``. Returns the status, the time
        reached, the next trial step and the number of steps. The status is DONE at an event and at the last stop.
        """
        cdef Ode ode = self.ode
        cdef Py_ssize_t i, stop = np.searchsorted(stops, t, "right")
        cdef long steps = 0
        cdef int status
        self.implicit = method == IMPLICIT
        if self.implicit and ode.matrix == NULL:
            ode.matrix = ode.vectors(GROUP * ode.n * ode.n)
        ode.runner.load_rows(ODE_SETUP, row_of(values, 0), values.shape[1], 1, SPAN)
        ode.runner.run(ODE_SETUP, 1)
        self.runner.load_rows(GUARD_SETUP, row_of(values, 0), values.shape[1], 1, SPAN)
        self.runner.run(GUARD_SETUP, 1)
        fill(ode.t, splat(t), GROUP)
        for i in range(ode.n):
            fill(ode.y + i * GROUP, splat(state[i]), GROUP)
            fill(ode.floor + i * GROUP, splat(max(floors[i], TINY)), GROUP)
        cdef unsigned mode = flush_subnormals()
        try:
            with nogil:
                status = self._advance(stops, stop, tolerance, fewest, method, most_steps, out, &trial, &steps)
        finally:
            restore_mode(mode)
        for i in range(ode.n):
            state[i] = lanes(ode.y + i * GROUP)[0]
        return status, lanes(ode.t)[0], trial, steps

    cdef int _advance(self, const double[::1] stops, Py_ssize_t stop, double tolerance, int fewest, int method,
                      long most_steps, double[:, ::1] out, double *trial, long *steps) except -1 nogil:
        cdef double last = stops[stops.shape[0] - 1], span = last - stops[0], t, end, h, error = 0, shortest, growth
        cdef int i, lane
        self._enter(stops[stop - 1], stops[stop], True)
        while True:
            t = lanes(self.ode.t)[0]
            shortest = SHORTEST_STEP * max(fabs(t), t - stops[0]) + 1e-60 * span
            if trial[0] < shortest:
                return DIVERGED if isfinite(error) else NOT_FINITE
            if steps[0] >= most_steps:
                return TOO_LONG
            steps[0] += 1
            if method == WATCHFUL and steps[0] % STIFFNESS_PERIOD == 0 and last - t > STIFF_STEPS * trial[0]:
                self.ode._linearise(self.ode.k)
                if self.ode._is_stiff(0, trial[0]):
                    return STIFF
            self.spend(200.0 * (self.ode.runner.length + self.ode.n * (10 + self.implicit * 0.1 * self.ode.n**2)))
            h = min(trial[0], max((stops[stop] - stops[stop - 1]) / fewest, shortest))
            end = stops[stop] if stops[stop] - t < 1.05 * h else t + h
            h = end - t  # as rounded, so that the steps add up to the time that has passed
            self._sample(0, h)
            error = lanes(self.ode.error)[SAMPLES - 1] / tolerance
            growth = min(max(0.8 / scalar_root(error + 1e-30), 0.15), 5) if isfinite(error) else 0.15
            if not error < 1:
                trial[0] = h * growth
                continue
            lane = self._first_negative()
            if h > max(SHORTEST_DIP * span, 4 * shortest) and self._may_dip(lane):
                trial[0] = h / 2
                continue
            if lane == SAMPLES:
                trial[0] = max(h * growth, trial[0] if growth > 1 else 0)  # a stop may have cut the step short
                self._accept(SAMPLES - 1, end)
            else:
                i = self._narrow(lane, shortest / 4)
                h = lanes(self.ode.h)[i]
                if not lanes(self.ode.error)[i] < tolerance:  # the rates are singular at the event: creep up to it
                    trial[0] = h / 2
                    continue
                end = min(t + h, end)
                self._accept(i, end)
            if end == stops[stop]:
                for i in range(self.ode.n):
                    out[stop, i] = lanes(self.ode.y + i * GROUP)[0]
                stop += 1
                if stop == stops.shape[0] or self._enter(stops[stop - 1], stops[stop], False):
                    return DONE
            if lane < SAMPLES:
                return DONE


cdef inline double scalar_root(double x) noexcept nogil:
    cdef vec result = root(splat(x))
    return lanes(&result)[0]
