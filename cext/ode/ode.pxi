# Models without a clock: one point in each lane, each with its own time and step size.
#
# The explicit method is a Runge-Kutta pair with an even number of stages and two error estimates, combined as in
# DOP853. The implicit one extrapolates the linearly implicit Euler method. Rational rates have a third, in series.pxi.
# Errors are relative to each component, however small, because the time of the next outbreak depends on the depth of
# the trough.

cdef extern from * nogil:
    int lowest_bit "__builtin_ctz"(unsigned)
    void prefetch "__builtin_prefetch"(const void *)

cdef enum:
    ODE_SETUP, ODE_RATES, ODE_JACOBIAN

cdef enum:
    SPAN = GROUP * LANES
    COLUMNS = 6  # of the extrapolation table
    MOST_STAGES = 16

cdef enum:  # methods; trajectory/ode/methods.py has the same list
    WATCHFUL, IMPLICIT, EXPLICIT, SERIES  # the first is explicit; it and the last stop if the equations are stiff

cdef double FINEST_STEP = 6e-16  # relative to the time; rounding would undo the shortening of a step below it
cdef double STIFF_STEPS = 4000  # the explicit steps still needed, above which the implicit method pays
cdef double JUMP_MARGIN = 4e-15  # rates are evaluated this far from a stop, relative to its time; also in methods.py


cdef inline void combine(const double *weights, Py_ssize_t stages, int rows, unsigned needed, const vec *k,
                         Py_ssize_t spacing, vec *sums) noexcept nogil:
    """For each of a few `rows` of weights, the weighted sum of one group of the stages whose bits are `needed`."""
    cdef Py_ssize_t row, g, j
    for g in range(rows * GROUP):
        sums[g] = splat(0)
    while needed:
        j = lowest_bit(needed)
        needed &= needed - 1
        for row in range(rows):
            for g in range(GROUP):
                sums[row * GROUP + g] = sums[row * GROUP + g] + weights[row * stages + j] * k[j * spacing + g]


@cython.final
cdef class Ode(Workspace):
    cdef Runner runner
    cdef Series series
    cdef int n, stages
    cdef int groups  # vectors that hold points
    cdef unsigned needed[MOST_STAGES]  # the earlier stages that each pair of stages, and the result, use
    cdef const double[:, ::1] tableau  # rows: A, then b and the two error weights, then c
    cdef const int[:, ::1] pattern  # of the Jacobian
    cdef vec *y  # [component, GROUP], as are the next five
    cdef vec *new
    cdef vec *floor
    cdef vec *point  # the time, then the state at which the rates are evaluated
    cdef vec *k  # one for each stage
    cdef vec *matrix
    cdef vec *column
    cdef vec *t  # [GROUP], as are the rest
    cdef vec *h
    cdef vec *earliest  # rates are evaluated strictly between two stops, because they may jump there
    cdef vec *latest
    cdef vec *error
    cdef vec *wanted  # the next output time
    cdef const double[::1] times
    cdef double[:, :, ::1] out
    cdef double[:, :, ::1] seen  # [lane, component]: the peak, and the largest change of `out`
    cdef int slot[SPAN]  # of the next output

    def __init__(self, plan, tableau, poll):
        """Without a `tableau`, the only method is SERIES."""
        cdef int n = plan.totals
        self.runner, self.pattern, self.tableau, self.poll = Runner(plan.core, GROUP), plan.pattern, tableau, poll
        self.n = n
        if tableau is None:
            self.series = Series(plan.series)
        else:
            self.stages = tableau.shape[1]
            for s in range(0, self.stages + 1, 2):
                rows = tableau[s : s + (2 if s < self.stages else 3), :s]
                self.needed[s // 2] = sum([1 << int(j) for j in np.flatnonzero(rows.any(axis=0))])
        self.y = self.vectors(GROUP * (n * (4 + max(self.stages, COLUMNS + 2)) + 7) + n)
        self.new, self.floor, self.point = self.y + GROUP * n, self.y + 2 * GROUP * n, self.y + 3 * GROUP * n
        self.t = self.point + GROUP * (n + 1)
        self.h, self.earliest, self.latest = self.t + GROUP, self.t + 2 * GROUP, self.t + 3 * GROUP
        self.error, self.wanted, self.column = self.t + 4 * GROUP, self.t + 5 * GROUP, self.t + 6 * GROUP
        self.k, self.seen = self.column + n, np.empty((SPAN, n, 2))
        self.runner.read_from(ODE_RATES, self.point, GROUP)

    cdef inline void _rates(self, double fraction, vec *out) noexcept nogil:
        cdef int g
        for g in range(GROUP):
            self.point[g] = vmin(vmax(self.t[g] + fraction * self.h[g], self.earliest[g]), self.latest[g])
        self.runner.write_to(ODE_RATES, out, GROUP)
        self.runner.run(ODE_RATES, 1)

    cdef inline vec _scale(self, int at) noexcept nogil:
        return vreciprocal(vmax(vabs(self.y[at]), vabs(self.new[at])) + self.floor[at])

    cdef inline bint _lower_floors(self) noexcept nogil:
        """Drop the floor of each component that has risen above it. Returns whether any floor is left."""
        cdef int i
        cdef vec left = splat(0)
        for i in range(self.n * GROUP):
            self.floor[i] = if_less(self.floor[i], vabs(self.y[i]), splat(TINY), self.floor[i])
            left = left + vless(splat(TINY), self.floor[i])
        return vany(left)

    cdef void _explicit(self) noexcept nogil:
        """Stages go in pairs, and the three final sums together, so that fewer earlier stages are loaded."""
        cdef vec sums[3 * GROUP]
        cdef vec h[GROUP]
        cdef vec squares[2 * GROUP]
        cdef const double *tableau = &self.tableau[0, 0]
        cdef const double *fractions = &self.tableau[self.stages + 3, 0]
        cdef vec *y = self.y
        cdef vec *new = self.new
        cdef vec *point = self.point + GROUP
        cdef vec *k = self.k
        cdef vec scale
        cdef Py_ssize_t s, component, i, g, stages = self.stages, size = self.n * GROUP
        cdef double weight
        for g in range(GROUP):
            h[g] = self.h[g]
            squares[g] = squares[GROUP + g] = splat(0)
        for s in range(0, stages, 2):
            for component in range(self.n):
                i = component * GROUP
                combine(tableau + s * stages, stages, 2, self.needed[s // 2], k + i, size, sums)
                for g in range(GROUP):
                    point[i + g], new[i + g] = y[i + g] + h[g] * sums[g], sums[GROUP + g]
            self._rates(fractions[s], k + s * size)
            weight = tableau[(s + 1) * stages + s]
            for component in range(self.n):
                i = component * GROUP
                for g in range(GROUP):
                    point[i + g] = y[i + g] + h[g] * (new[i + g] + weight * k[s * size + i + g])
            self._rates(fractions[s + 1], k + (s + 1) * size)
        for component in range(self.n):
            i = component * GROUP
            combine(tableau + stages * stages, stages, 3, self.needed[stages // 2], k + i, size, sums)
            for g in range(GROUP):
                new[i + g] = y[i + g] + h[g] * sums[g]
                scale = h[g] * self._scale(i + g)
                squares[g] = squares[g] + (sums[GROUP + g] * scale) * (sums[GROUP + g] * scale)
                squares[GROUP + g] = squares[GROUP + g] + (sums[2 * GROUP + g] * scale) * (sums[2 * GROUP + g] * scale)
        for g in range(GROUP):
            self.error[g] = squares[g] / vsqrt(squares[g] + 0.01 * squares[GROUP + g] + TINY)

    cdef void _linearise(self, vec *rates) noexcept nogil:
        memcpy(self.point + GROUP, self.y, self.n * GROUP * sizeof(vec))
        self._rates(0, rates)
        self.runner.run(ODE_JACOBIAN, 1)

    cdef bint _is_stiff(self, int lane, double step) noexcept nogil:
        """After `_linearise`: whether some component relaxes within one `step`."""
        cdef int i
        for i in range(self.pattern.shape[0]):
            if self.pattern[i, 0] == self.pattern[i, 1]:
                if lanes(self.runner.output(ODE_JACOBIAN, i))[lane] * step < -1:
                    return True
        return False

    cdef void _implicit(self) noexcept nogil:
        cdef int n = self.n, size = self.n * GROUP, row, step, i, g, e
        cdef vec *first = self.k + COLUMNS * size
        cdef vec *rates = first + size
        cdef vec *matrix
        cdef vec *entry
        cdef vec small
        self._linearise(first)
        for row in range(COLUMNS):
            for g in range(self.groups):
                matrix, small = self.matrix + g * n * n, self.h[g] / splat(row + 2)
                clear(matrix, n * n)
                for e in range(self.pattern.shape[0]):
                    i = self.pattern[e, 0] * n + self.pattern[e, 1]
                    matrix[i] = -small * self.runner.output(ODE_JACOBIAN, e)[g]
                for i in range(n):
                    matrix[i * n + i] = matrix[i * n + i] + 1.0
                factor(matrix, NULL, n)
            entry = self.k + row * size  # holds the change of y, which rounds less than y would
            clear(entry, size)
            for step in range(row + 2):
                if step:
                    for i in range(size):
                        self.point[GROUP + i] = self.y[i] + entry[i]
                    self._rates(step / (row + 2.0), rates)
                for g in range(self.groups):
                    for i in range(n):
                        self.column[i] = (rates if step else first)[i * GROUP + g] * self.h[g] * (1 / (row + 2.0))
                    solve(self.matrix + g * n * n, NULL, self.column, NULL, n)
                    for i in range(n):
                        entry[i * GROUP + g] = entry[i * GROUP + g] + self.column[i]
            for step in range(row - 1, -1, -1):
                entry = self.k + step * size
                for i in range(size):
                    entry[i] = entry[size + i] + (entry[size + i] - entry[i]) * ((step + 2.0) / (row - step))
        clear(self.error, GROUP)
        for i in range(size):
            self.new[i] = self.y[i] + self.k[i]
            self.error[i % GROUP] = vmax(self.error[i % GROUP], vabs(self.k[i] - self.k[size + i]) * self._scale(i))

    cdef inline void _record(self, Py_ssize_t first, int lane, const vec *state) noexcept nogil:
        """Replace the next output of a lane."""
        cdef Py_ssize_t i, count = self.times.shape[0], slot = self.slot[lane]
        cdef double *results = &self.out[first + lane, 0, slot]
        cdef double *peaks = &self.seen[lane, 0, 0]
        cdef double value
        for i in range(self.n):
            value = lanes(state + i * GROUP)[lane]
            peaks[2 * i] = max(peaks[2 * i], fabs(value))
            peaks[2 * i + 1] = max(peaks[2 * i + 1], fabs(value - results[i * count]))
            results[i * count] = value
        self.slot[lane] = slot + 1
        lanes(self.wanted)[lane] = self.times[slot + 1] if slot + 1 < count else INFINITY

    cdef inline int _record_within(self, Py_ssize_t first, const vec *end) except -1 nogil:
        """The outputs that a step by series passes on its way to `end`."""
        cdef int g, lane
        cdef vec passed
        for g in range(self.groups):
            passed = vless(self.wanted[g], end[g])
            while vany(passed):
                self.series.read(g, vmin(self.wanted[g], end[g]) - self.t[g], self.new)
                for lane in range(LANES):
                    if lanes(&passed)[lane]:
                        self._record(first, g * LANES + lane, self.new)
                passed = vless(self.wanted[g], end[g])
                self.spend(100.0 * self.n)
        return 0

    def run(self, const double[:, ::1] values, const double[:, ::1] start, const double[::1] stops,
            const double[::1] times, double tolerance, int fewest, int method, const long[::1] most_steps,
            double[:, :, ::1] out):
        """Integrate each row from ``stops[0]``, with at least `fewest` steps between stops.

        The state at ``times[i]`` replaces ``out[point, :, i]``. Except for SERIES, these times must be stops. Returns
        each point's status and step count, and its time reached and largest change of `out` relative to a component's
        peak. For a stiff point the last is instead the number of steps that the explicit method would take.
        """
        cdef Py_ssize_t first = 0, points = values.shape[0]
        outcome, figures = np.zeros((points, 2), np.intc), np.zeros((points, 2))
        cdef int[:, ::1] status = outcome
        cdef double[:, ::1] figure = figures
        self.times, self.out = times, out
        if method == IMPLICIT and self.matrix == NULL:
            self.matrix = self.vectors(GROUP * self.n * self.n)
        cdef unsigned mode = flush_subnormals()
        try:
            with nogil:
                while first < points:
                    self._integrate(values, start, first, stops, tolerance, fewest, method, most_steps, status, figure)
                    first += SPAN
        finally:
            restore_mode(mode)
        return outcome, figures

    cdef int _integrate(self, const double[:, ::1] values, const double[:, ::1] start, Py_ssize_t first,
                        const double[::1] stops, double tolerance, int fewest, int method, const long[::1] most_steps,
                        int[:, ::1] status, double[:, ::1] figure) except -1 nogil:
        cdef int count = min(SPAN, values.shape[0] - first), running = count, lane, i, g, ended
        cdef int stop[SPAN]
        cdef vec trial[GROUP]
        cdef vec target[GROUP]
        cdef vec longest[GROUP]
        cdef vec reached[GROUP]
        cdef vec good[GROUP]
        cdef vec left, error, change
        cdef double value, size, span = stops[stops.shape[0] - 1] - stops[0]
        cdef Py_ssize_t point
        cdef long steps = 0
        cdef bint checking, empty = True, watchful = method == WATCHFUL or method == SERIES
        cdef double *seen = &self.seen[0, 0, 0]
        cdef vec due[GROUP]  # the lanes that have reached a stop, or whose steps are too short
        self.groups = (count + LANES - 1) // LANES
        self.runner.load_rows(ODE_SETUP, row_of(values, first), values.shape[1], count, SPAN)
        self.runner.run(ODE_SETUP, 1)
        memset(seen, 0, SPAN * self.n * 2 * sizeof(double))
        for i in range(0, min(count * self.n * self.times.shape[0], 4096), 8):
            prefetch(&self.out[first, 0, 0] + i)
        for lane in range(SPAN):
            point, size = first + min(lane, count - 1), 0
            for i in range(self.n):
                lanes(self.y + i * GROUP)[lane] = start[point, i]
                size = max(size, fabs(start[point, i]))
            for i in range(self.n):  # a component that starts empty has no relative error until it fills a little
                lanes(self.floor + i * GROUP)[lane] = TINY if start[point, i] else 1e-30 * (size if size else 1)
            stop[lane], self.slot[lane] = 0 if lane < count else -1, 0
            lanes(self.wanted)[lane] = self.times[0] if lane < count else INFINITY
        fill(self.t, splat(stops[0]), GROUP)
        fill(self.earliest, splat(stops[0]), 2 * GROUP)
        fill(target, splat(stops[0]), GROUP)
        fill(trial, splat(span * 1e-3), GROUP)
        fill(reached, splat(1), GROUP)
        fill(good, splat(1), GROUP)
        clear(longest, GROUP)
        if method == SERIES:
            self.series.runner.load_rows(SERIES_SETUP, row_of(values, first), values.shape[1], count, SPAN)
            self.series.begin(self.t, self.y, self.floor, trial, tolerance)
        while True:
            checking = steps % 512 == 511
            if checking and watchful:
                self._linearise(self.k)
            left = splat(checking)
            for g in range(GROUP):
                due[g] = good[g] * reached[g] + vless(trial[g], FINEST_STEP * vabs(self.t[g]) + 1e-60 * span)
                left = left + due[g]
            for lane in range(count * vany(left)):
                if not (checking or lanes(due)[lane] > 0) or stop[lane] < 0:
                    continue
                point, ended, value = first + lane, -1, lanes(self.t)[lane]
                if lanes(good)[lane] and lanes(reached)[lane]:
                    value = stops[stop[lane]]
                    if lanes(self.wanted)[lane] == value:
                        self._record(first, lane, self.y)
                    stop[lane] += 1
                    if stop[lane] == stops.shape[0]:
                        ended = DONE
                    else:
                        size = JUMP_MARGIN * max(fabs(value), fabs(stops[stop[lane]]))
                        lanes(target)[lane] = stops[stop[lane]]
                        lanes(self.earliest)[lane], lanes(self.latest)[lane] = value + size, stops[stop[lane]] - size
                        lanes(longest)[lane] = max((stops[stop[lane]] - value) / fewest, 4 * size)  # above rounding
                elif lanes(due)[lane] > 0:
                    ended = DIVERGED if isfinite(lanes(self.error)[lane]) else NOT_FINITE
                elif steps >= most_steps[point]:
                    ended = TOO_LONG
                elif watchful and stops[0] + span - value > STIFF_STEPS * lanes(trial)[lane]:
                    if self._is_stiff(lane, lanes(trial)[lane]):
                        ended = STIFF
                if ended >= 0:
                    status[point, 0], status[point, 1], figure[point, 0] = ended, steps, value
                    for i in range(lane * self.n, (lane + 1) * self.n):
                        figure[point, 1] = max(figure[point, 1], seen[2 * i + 1] / (seen[2 * i] + TINY))
                    if ended == STIFF:
                        figure[point, 1] = span / lanes(trial)[lane]
                    stop[lane], lanes(longest)[lane] = -1, 0
                    running -= 1
            if not running:
                return 0
            steps += 1
            self.spend(200.0 * (self.runner.length + self.n * (10 + (method == IMPLICIT) * 0.1 * self.n * self.n)))
            if method == SERIES:
                self.series.expand(span, trial)
            for g in range(GROUP):
                left, change = target[g] - self.t[g], vmin(trial[g], longest[g])
                reached[g] = vless(left, 1.05 * change)
                # The step is rounded as the time will be, so that the steps add up to the length of a short campaign.
                self.h[g] = vwhere(reached[g], left, (self.t[g] + vmin(change, 0.5 * left)) - self.t[g])
            if method == SERIES:
                for g in range(GROUP):
                    self.series.time[g] = vwhere(reached[g], target[g], self.t[g] + self.h[g])
                self._record_within(first, self.series.time)
                memcpy(self.t, self.series.time, GROUP * sizeof(vec))
                self.series.step(self.h, trial, self.floor, self.y, good)
                for g in range(GROUP):
                    trial[g] = good[g] * trial[g]
                empty = empty and self._lower_floors()
                continue
            if method == IMPLICIT:
                self._implicit()
            else:
                self._explicit()
            for g in range(GROUP):
                error = self.error[g] * (1 / tolerance)
                good[g] = vless(error, splat(1))
                for i in range(self.n):
                    self.y[i * GROUP + g] = vwhere(good[g], self.new[i * GROUP + g], self.y[i * GROUP + g])
                self.t[g] = vwhere(good[g], vwhere(reached[g], target[g], self.t[g] + self.h[g]), self.t[g])
                change = 0.8 * vreciprocal(root(vwhere(vless(error, splat(1e30)), error + 1e-30, splat(1e30))))
                change = self.h[g] * vmin(vmax(change, splat(0.15)), splat(5))
                left = vmax(change, vmin(trial[g], 2 * change))  # after a step that a stop cut short
                trial[g] = vwhere(good[g] * vless(self.h[g], trial[g]), left, change)
                trial[g] = vwhere(good[g] * reached[g], vmax(trial[g], splat(1e-9 * span)), trial[g])
            empty = empty and self._lower_floors()
