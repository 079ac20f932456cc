# Event location: one smooth system is followed until the first of its guards, functions of time and state, is negative.
#
# All lanes hold the same point, and take steps of different lengths from the same state. So one call of the stepper
# gives a step and samples of the guards within it, each as accurate as the step. A step is halved while a guard is so
# curved that it could dip below zero between two samples. A change of sign is narrowed down in the same way, with the
# lanes spread over its bracket.

cdef enum:
    SAMPLES = 8  # in a step; every SIMD level has this many lanes in a block
    NARROWINGS = 18  # each divides a bracket by SAMPLES, so these take it to rounding
    STIFFNESS_PERIOD = 256  # steps between tests for stiffness, which need the Jacobian

cdef double SHORTEST_STEP = 2e-15  # relative to the time: about ten roundings, so that the samples are distinct
cdef double SHORTEST_DIP = 1e-10  # relative to the span; it ends the halving for a guard that leaves zero as t**n

Progress = namedtuple("Progress", ["status", "time", "trial", "steps"])


@cython.final
cdef class EventLocator(Workspace):
    """`guards` is a program with the same inputs as that of `system`."""

    def __init__(self, system, guards, *, poll, tableau):
        self.stepper, self.runner, self.poll = Stepper(system, tableau), Runner(guards, GROUP), poll
        self.block = new_block(self, system.components)
        self.block.groups = (SAMPLES + LANES - 1) // LANES
        self.guards = self.runner.output_count(VALUES)
        self.offsets, self.initial = self.doubles(self.guards), self.doubles(self.guards)
        self.arguments = self.vectors((1 + self.block.components) * GROUP)
        self.runner.read_from(VALUES, self.arguments, GROUP)

    def advance(self, const double[:, ::1] values, double[::1] state, double[:, ::1] out, *, const double[::1] floors,
                double t, double trial, const double[::1] stops, Method method, double tolerance, int fewest,
                long most_steps):
        """Advance `state` (in and out) from `t`, with a first step of `trial` and at least `fewest` between stops.

        `values` is one row of parameters. The state at each of the later stops that is passed goes to ``out[stop]``.
        The `Progress` has the status DONE at an event and at the last stop.
        """
        cdef Block *block = self.block
        cdef Py_ssize_t i, stop = np.searchsorted(stops, t, "right")
        cdef int status
        self.method, self.trial, self.steps = method, trial, 0
        self.stepper.prepare(method)
        self.stepper.set_parameters(row_of(values, 0), values.shape[1], 1)
        self.runner.load_rows(SETUP, row_of(values, 0), values.shape[1], 1, WIDTH)
        self.runner.run(SETUP, 1)
        fill(block.t, splat(t), GROUP)
        for i in range(block.components):
            fill(block.y + i * GROUP, splat(state[i]), GROUP)
            fill(block.floor + i * GROUP, splat(max(floors[i], TINY)), GROUP)
        cdef unsigned mode = flush_subnormals()
        try:
            with nogil:
                status = self._advance(stops, stop, tolerance, fewest, most_steps, out)
        finally:
            restore_mode(mode)
        for i in range(block.components):
            state[i] = lanes(block.y + i * GROUP)[0]
        return Progress(status, lanes(block.t)[0], self.trial, self.steps)

    cdef int _advance(self, const double[::1] stops, Py_ssize_t stop, double tolerance, int fewest, long most_steps,
                      double[:, ::1] out) except -1 nogil:
        """`stop` is the index of the next one. Returns the status."""
        cdef Block *block = self.block
        cdef double last = stops[stops.shape[0] - 1], span = last - stops[0], t, end, h, error = 0, shortest, growth
        cdef int i, lane
        cdef vec factors
        cdef bint event
        self._enter(stops[stop - 1], stops[stop], True)
        while True:
            t = lanes(block.t)[0]
            shortest = SHORTEST_STEP * max(fabs(t), t - stops[0]) + SHORTEST_AT_ZERO * span
            if self.trial < shortest:
                return DIVERGED if isfinite(error) else NOT_FINITE
            if self.steps >= most_steps:
                return TOO_LONG
            self.steps += 1
            if (yields_to_stiffness(self.method) and self.steps % STIFFNESS_PERIOD == 0
                    and last - t > STIFF_STEPS * self.trial):
                self.stepper.linearise(block)
                if self.stepper.is_stiff(0, self.trial):
                    return STIFF
            self.spend(self.stepper.cost(self.method))
            h = min(self.trial, max((stops[stop] - stops[stop - 1]) / fewest, shortest))
            end = stops[stop] if stops[stop] - t < STRETCH * h else t + h
            h = end - t  # as rounded, so that the steps add up to the time that has passed
            self._sample(0, h)
            error = lanes(block.error)[SAMPLES - 1] / tolerance
            factors = step_factor(splat(error))
            growth = lanes(&factors)[0]
            if not error < 1:
                self.trial = h * growth
                continue
            lane = self._first_negative()
            if h > max(SHORTEST_DIP * span, 4 * shortest) and self._may_dip(lane):
                self.trial = h / 2
                continue
            event = lane < SAMPLES
            if event:
                lane = self._narrow(lane, shortest / 4)
                h = lanes(block.h)[lane]
                if not lanes(block.error)[lane] < tolerance:  # the rates are singular at the event: approach it slowly
                    self.trial = h / 2
                    continue
                end = min(t + h, end)
                self._accept(lane, end)
            else:
                self.trial = max(h * growth, self.trial if growth > 1 else 0)  # a stop may have cut the step short
                self._accept(SAMPLES - 1, end)
            if end == stops[stop]:
                for i in range(block.components):
                    out[stop, i] = lanes(block.y + i * GROUP)[0]
                stop += 1
                if stop == stops.shape[0] or self._enter(stops[stop - 1], stops[stop], False):
                    return DONE
            if event:
                return DONE

    cdef bint _enter(self, double start, double end, bint first) noexcept nogil:
        """Begin the interval between two stops. Returns whether a jump in time has left a guard negative."""
        cdef double margin = JUMP_MARGIN * max(fabs(start), fabs(end))
        cdef int i
        fill(self.block.earliest, splat(start + margin), GROUP)
        fill(self.block.latest, splat(end - margin), GROUP)
        clear(self.block.h, GROUP)
        self._evaluate(self.block.y)
        for i in range(self.guards):
            if first:
                self.offsets[i] = 0
                if self._guard(i, 0) < 0:
                    self.offsets[i] = -2 * self._guard(i, 0)
            self.initial[i] = self._guard(i, 0)
        return self._first_negative() == 0

    cdef void _sample(self, double low, double high) noexcept nogil:
        """Take steps whose lengths rise evenly from above `low` to `high`, and evaluate the guards at their ends."""
        cdef int lane
        fill(self.block.h, splat(high), GROUP)
        for lane in range(SAMPLES - 1):
            lanes(self.block.h)[lane] = low + (high - low) * (lane + 1) / <double> SAMPLES
        self.stepper.step(self.block, self.method)
        self._evaluate(self.block.new)

    cdef void _evaluate(self, const vec *state) noexcept nogil:
        """The guards in `state`, at the end of each lane's step."""
        cdef int g
        for g in range(GROUP):
            self.arguments[g] = time_within(self.block, g, 1)
        memcpy(self.arguments + GROUP, state, self.block.components * GROUP * sizeof(vec))
        self.runner.run(VALUES, 1)

    cdef inline double _guard(self, int index, int lane) noexcept nogil:
        return lanes(self.runner.output(VALUES, index))[lane] + self.offsets[index]

    cdef int _first_negative(self) noexcept nogil:
        """The first lane in which a guard is negative, or SAMPLES."""
        cdef int lane, i
        for lane in range(SAMPLES):
            for i in range(self.guards):
                if self._guard(i, lane) < 0:
                    return lane
        return SAMPLES

    cdef bint _may_dip(self, int last) noexcept nogil:
        """Whether, up to lane `last`, a guard's second difference exceeds both its first difference and its value."""
        cdef double v[SAMPLES + 1]
        cdef double second
        cdef int i, k, j
        for i in range(self.guards):
            v[0] = self.initial[i]
            for k in range(SAMPLES):
                v[k + 1] = self._guard(i, k)
            for k in range(1, SAMPLES):
                second = fabs(v[k - 1] - 2 * v[k] + v[k + 1])
                for j in range(k - 1, min(k, last) + 1):
                    if second > min(v[j], v[j + 1]) and second > fabs(v[j + 1] - v[j]):
                        return True
        return False

    cdef int _narrow(self, int lane, double width) noexcept nogil:
        """From the first `lane` with a negative guard, find the lane of a step that ends within `width` past it."""
        cdef const double *h = lanes(self.block.h)
        cdef double low = 0
        cdef int _
        for _ in range(NARROWINGS):
            if lane:
                low = h[lane - 1]
            if h[lane] - low < width:
                break
            self._sample(low, h[lane])
            lane = min(self._first_negative(), SAMPLES - 1)
        return lane

    cdef void _accept(self, int lane, double t) noexcept nogil:
        """Move all lanes to the end of the step of one, which is at the time `t`."""
        cdef int i
        for i in range(self.block.components):
            fill(self.block.y + i * GROUP, splat(lanes(self.block.new + i * GROUP)[lane]), GROUP)
        for i in range(self.guards):
            self.initial[i] = self._guard(i, lane)
        fill(self.block.t, splat(t), GROUP)
        lower_floors(self.block)
