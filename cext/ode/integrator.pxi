# Integration of a batch, a block of points at a time.
#
# All lanes of a block step together, each from its own time and with its own step size, so a point's result does not
# depend on its neighbours, unless they are paired. Vector code does the steps. Scalar code attends to a lane only when
# it is at a stop, when its step has become too short, and once in CHECK_PERIOD steps.

cdef extern from * nogil:
    void prefetch "__builtin_prefetch"(const void *)

cdef enum:
    CHECK_PERIOD = 512  # steps between tests for stiffness, which need the Jacobian, and for the limit on steps
    PREFETCHED = 4096  # doubles of a block's outputs that are fetched ahead; more would evict the work space
    LINE = 8  # doubles in a cache line

cdef double FIRST_STEP = 1e-3  # of the span
cdef double FINEST_STEP = 6e-16  # relative to the time; rounding would undo the shortening of a step below it
cdef double STEP_AFTER_STOP = 1e-9  # the least trial step there, over the span: two close stops must not stall the lane
# A component that starts at zero has no relative error until it fills a little. Until then, its error is measured
# against this share of the largest component.
cdef double EMPTY_FLOOR = 1e-30
cdef double OUTPUT_COST = 100  # operations to interpolate one component, roughly


@cython.final
cdef class Integrator(Workspace):
    """It can use SERIES if it has a `series` plan, and the other methods if it has a `tableau`."""

    def __init__(self, system, *, poll, tableau=None, series=None):
        self.stepper, self.poll = Stepper(system, tableau), poll
        self.series = None if series is None else Series(series)
        self.block = new_block(self, system.components)
        self.schedule = <Schedule *> self.allocate(1, sizeof(Schedule))
        self.extremes = <Extremes *> self.allocate(WIDTH * self.block.components, sizeof(Extremes))

    def run(self, const double[:, ::1] values, const double[:, ::1] start, double[:, :, ::1] out, *,
            stops, const double[::1] times, Method method, double tolerance, int fewest,
            const long[::1] most_steps, bint paired=False):
        """Integrate from `start` over the span of `times`, for each row of parameter `values`. Returns their OUTCOMEs.

        `stops` has one row for all points or one for each, from the first time to the last, padded with infinity. The
        state at ``times[i]`` replaces ``out[point, :, i]``. Except for SERIES, these times must be stops. There are
        at least `fewest` steps between two stops. If `paired`, the points 2k and 2k + 1 take the same steps.
        """
        cdef int count
        outcomes = np.zeros(values.shape[0], OUTCOME)
        self.stops = np.atleast_2d(stops)
        self.times, self.most_steps, self.out, self.outcomes = times, most_steps, out, outcomes
        self.method, self.tolerance, self.fewest, self.paired = method, tolerance, fewest, paired
        self.begin, self.span, self.first = times[0], times[times.shape[0] - 1] - times[0], 0
        self.stepper.prepare(method)
        cdef unsigned mode = flush_subnormals()
        try:
            with nogil:
                while self.first < values.shape[0]:
                    count = min(WIDTH, values.shape[0] - self.first)
                    self._load(values, start, count)
                    self._integrate(count)
                    self.first += WIDTH
        finally:
            restore_mode(mode)
        return outcomes

    cdef void _load(self, const double[:, ::1] values, const double[:, ::1] start, int count) noexcept nogil:
        """Put `count` points into the lanes, as if a step had just brought them to the first stop."""
        cdef Block *block = self.block
        cdef Schedule *schedule = self.schedule
        cdef int n = block.components, lane, i, g
        cdef Py_ssize_t point
        cdef double largest
        block.groups = (count + LANES - 1) // LANES
        self.stepper.set_parameters(row_of(values, self.first), values.shape[1], count)
        memset(self.extremes, 0, WIDTH * n * sizeof(Extremes))
        for i in range((min(count * n * self.times.shape[0], PREFETCHED) + LINE - 1) // LINE):
            prefetch(&self.out[self.first, 0, 0] + i * LINE)
        for lane in range(WIDTH):
            point, largest = self.first + min(lane, count - 1), 0
            for i in range(n):
                lanes(block.y + i * GROUP)[lane] = start[point, i]
                largest = max(largest, fabs(start[point, i]))
            for i in range(n):
                lanes(block.floor + i * GROUP)[lane] = TINY if start[point, i] else EMPTY_FLOOR * (largest or 1.0)
            schedule.stop[lane], schedule.output[lane] = 0 if lane < count else -1, 0
            lanes(schedule.output_time)[lane] = self.times[0] if lane < count else INFINITY
        for g in range(GROUP):
            block.t[g] = block.earliest[g] = block.latest[g] = schedule.stop_time[g] = splat(self.begin)
            schedule.trial[g], schedule.longest[g] = splat(self.span * FIRST_STEP), splat(0)
            schedule.at_stop[g] = schedule.accepted[g] = splat(1)
        if self.method == SERIES:
            self.series.set_parameters(row_of(values, self.first), values.shape[1], count)
            self.series.begin(block, schedule.trial, self.tolerance)

    cdef int _integrate(self, int count) except -1 nogil:
        """Step until each of the first `count` lanes has ended."""
        cdef Block *block = self.block
        cdef Schedule *schedule = self.schedule
        cdef vec due[GROUP]  # positive in the lanes that are at a stop, or whose steps are too short
        cdef vec any_due, finest
        cdef int running = count, lane, g
        cdef long steps = 0
        cdef bint checking, floors = True
        cdef double cost = self.stepper.cost(self.method)
        while True:
            checking = (steps + 1) % CHECK_PERIOD == 0
            if checking and yields_to_stiffness(self.method):
                self.stepper.linearise(block)
            any_due = splat(checking)
            for g in range(GROUP):
                finest = FINEST_STEP * vabs(block.t[g]) + SHORTEST_AT_ZERO * self.span
                due[g] = schedule.accepted[g] * schedule.at_stop[g] + vless(schedule.trial[g], finest)
                any_due = any_due + due[g]
            for lane in range(count if vany(any_due) else 0):
                if (checking or lanes(due)[lane] > 0) and schedule.stop[lane] >= 0:
                    running -= self._attend(lane, lanes(due)[lane] > 0, steps)
            if not running:
                return 0
            steps += 1
            self.spend(cost)
            if self.method == SERIES:
                self._step_by_series()
            else:
                self._step_with_rejection()
            floors = floors and lower_floors(block)

    cdef inline bint _attend(self, int lane, bint due, long steps) noexcept nogil:
        """Take a lane past its stop, or test whether it can go on. Returns whether it has ended."""
        cdef Schedule *schedule = self.schedule
        cdef Outcome *outcome = &self.outcomes[self.first + lane]
        cdef double t = lanes(self.block.t)[lane], trial = lanes(schedule.trial)[lane]
        cdef int i, n = self.block.components
        if lanes(schedule.accepted)[lane] and lanes(schedule.at_stop)[lane]:
            t = self._stop(lane)
            if self._pass_stop(lane):
                return False
            outcome.status = DONE
        elif due:
            outcome.status = DIVERGED if isfinite(lanes(self.block.error)[lane]) else NOT_FINITE
        elif steps >= self.most_steps[self.first + lane]:
            outcome.status = TOO_LONG
        elif (yields_to_stiffness(self.method) and self.begin + self.span - t > STIFF_STEPS * trial
              and self.stepper.is_stiff(lane, trial)):
            outcome.status, outcome.explicit_steps = STIFF, self.span / trial
        else:
            return False
        outcome.time, outcome.steps = t, steps
        for i in range(lane * n, (lane + 1) * n):
            outcome.change = max(outcome.change, self.extremes[i].change / (self.extremes[i].peak + TINY))
        schedule.stop[lane], lanes(schedule.longest)[lane] = -1, 0
        return True

    cdef inline double _stop(self, int lane) noexcept nogil:
        """The time of the stop that a lane aims for; infinite past the last."""
        cdef Py_ssize_t stop = self.schedule.stop[lane], row = self.first + lane if self.stops.shape[0] > 1 else 0
        return self.stops[row, stop] if stop < self.stops.shape[1] else INFINITY

    cdef inline bint _pass_stop(self, int lane) noexcept nogil:
        """Record the stop if it is an output time, and aim for the next. Returns whether there is one."""
        cdef Schedule *schedule = self.schedule
        cdef double t = self._stop(lane), end, margin
        if lanes(schedule.output_time)[lane] == t:
            self._record(lane, self.block.y)
        schedule.stop[lane] += 1
        end = self._stop(lane)
        if end == INFINITY:
            return False
        lanes(schedule.stop_time)[lane] = end
        margin = JUMP_MARGIN * max(fabs(t), fabs(end))
        lanes(self.block.earliest)[lane], lanes(self.block.latest)[lane] = t + margin, end - margin
        lanes(schedule.longest)[lane] = max((end - t) / self.fewest, 4 * margin)  # well above rounding
        return True

    cdef inline void _share(self, vec *values, double sign) noexcept nogil:
        """Give both lanes of each running pair the larger of their `values`; with the `sign` -1, the smaller."""
        cdef double *x = lanes(values)
        cdef int lane
        for lane in range(0, WIDTH if self.paired else 0, 2):
            if self.schedule.stop[lane] >= 0 and self.schedule.stop[lane + 1] >= 0:
                if sign * x[lane] < sign * x[lane + 1]:
                    x[lane] = x[lane + 1]
                elif sign * x[lane] > sign * x[lane + 1]:
                    x[lane + 1] = x[lane]

    cdef inline void _choose_steps(self) noexcept nogil:
        """Set h. A step that does not end at the stop goes at most half way there, so that no sliver is left."""
        cdef Block *block = self.block
        cdef Schedule *schedule = self.schedule
        cdef vec left, h
        cdef int g
        for g in range(GROUP):
            left, h = schedule.stop_time[g] - block.t[g], vmin(schedule.trial[g], schedule.longest[g])
            schedule.at_stop[g] = vless(left, STRETCH * h)
            # The step is rounded as the time will be, so that the steps add up to the length of a short campaign.
            block.h[g] = vwhere(schedule.at_stop[g], left, (block.t[g] + vmin(h, 0.5 * left)) - block.t[g])

    cdef inline int _step_by_series(self) except -1 nogil:
        """Record the outputs that the step passes. A large defect gives the trial step 0, which ends the lane."""
        cdef Block *block = self.block
        cdef Schedule *schedule = self.schedule
        cdef vec end, passed
        cdef int g, lane
        self.series.expand(self.span, schedule.trial)
        self._share(schedule.trial, -1)
        self._choose_steps()
        for g in range(GROUP):
            end = vwhere(schedule.at_stop[g], schedule.stop_time[g], block.t[g] + block.h[g])
            passed = vless(schedule.output_time[g], end)
            while vany(passed):
                self.series.interpolate(block, g, vmin(schedule.output_time[g], end))
                for lane in range(LANES):
                    if lanes(&passed)[lane]:
                        self._record(g * LANES + lane, block.new)
                passed = vless(schedule.output_time[g], end)
                self.spend(OUTPUT_COST * block.components)
            block.t[g] = end
        self.series.step(block, schedule.trial, schedule.accepted)
        for g in range(GROUP):
            schedule.trial[g] = schedule.accepted[g] * schedule.trial[g]
        return 0

    cdef inline void _step_with_rejection(self) noexcept nogil:
        cdef Block *block = self.block
        cdef Schedule *schedule = self.schedule
        cdef vec error, accepted, end, trial, proposed
        cdef int g, i
        self._choose_steps()
        self.stepper.step(block, self.method)
        self._share(block.error, 1)
        for g in range(GROUP):
            error, trial = block.error[g] * (1 / self.tolerance), schedule.trial[g]
            schedule.accepted[g] = accepted = vless(error, splat(1))
            for i in range(block.components):
                block.y[i * GROUP + g] = vwhere(accepted, block.new[i * GROUP + g], block.y[i * GROUP + g])
            end = vwhere(schedule.at_stop[g], schedule.stop_time[g], block.t[g] + block.h[g])
            block.t[g] = vwhere(accepted, end, block.t[g])
            proposed = block.h[g] * step_factor(error)
            # After a step that a stop cut short, the earlier trial stands, up to twice what is proposed now.
            trial = vwhere(accepted * vless(block.h[g], trial), vmax(proposed, vmin(trial, 2 * proposed)), proposed)
            schedule.trial[g] = vwhere(
                accepted * schedule.at_stop[g], vmax(trial, splat(STEP_AFTER_STOP * self.span)), trial)

    cdef inline void _record(self, int lane, const vec *state) noexcept nogil:
        """Replace the next output of a lane."""
        cdef Py_ssize_t i, count = self.times.shape[0], output = self.schedule.output[lane]
        cdef double *results = &self.out[self.first + lane, 0, output]
        cdef Extremes *extremes = self.extremes + lane * self.block.components
        cdef double value
        for i in range(self.block.components):
            value = lanes(state + i * GROUP)[lane]
            extremes[i].peak = max(extremes[i].peak, fabs(value))
            extremes[i].change = max(extremes[i].change, fabs(value - results[i * count]))
            results[i * count] = value
        self.schedule.output[lane] = output + 1
        lanes(self.schedule.output_time)[lane] = self.times[output + 1] if output + 1 < count else INFINITY


cdef inline bint yields_to_stiffness(Method method) noexcept nogil:
    return method == EXPLICIT_UNLESS_STIFF or method == SERIES
