# Models without a clock: one point in each lane, each with its own time and step size.
#
# The explicit method is any Runge-Kutta pair with two error estimates, combined as in DOP853. The implicit one
# extrapolates the linearly implicit Euler method. Errors are relative to each component, however small, because the
# time of the next outbreak depends on the depth of the trough.

cdef enum:
    ODE_SETUP, ODE_RATES, ODE_JACOBIAN

cdef enum:
    SPAN = GROUP * LANES
    COLUMNS = 6  # of the extrapolation table


@cython.final
cdef class Ode(Workspace):
    cdef Runner runner
    cdef int n, stages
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

    def __init__(self, program, pattern, tableau, int n, poll):
        self.runner, self.pattern, self.tableau, self.poll = Runner(program, GROUP), pattern, tableau, poll
        self.n, self.stages = n, tableau.shape[1]
        self.y = self.vectors(GROUP * (n * (4 + max(self.stages, COLUMNS + 2)) + 6) + n)
        self.new, self.floor, self.point = self.y + GROUP * n, self.y + 2 * GROUP * n, self.y + 3 * GROUP * n
        self.t = self.point + GROUP * (n + 1)
        self.h, self.earliest, self.latest = self.t + GROUP, self.t + 2 * GROUP, self.t + 3 * GROUP
        self.error, self.column = self.t + 4 * GROUP, self.t + 5 * GROUP
        self.k = self.column + n
        self.runner.read_from(ODE_RATES, self.point, GROUP)

    cdef inline void _rates(self, double fraction, vec *out) noexcept nogil:
        cdef int g
        for g in range(GROUP):
            self.point[g] = vmin(vmax(self.t[g] + fraction * self.h[g], self.earliest[g]), self.latest[g])
        self.runner.write_to(ODE_RATES, out, GROUP)
        self.runner.run(ODE_RATES, 1)

    cdef inline void _combine(self, int row, int count, int i, vec *out) noexcept nogil:
        """h times the sum over the first `count` stages of component i, with the weights in `row`."""
        cdef vec a = splat(0), b = splat(0), c = splat(0), d = splat(0)
        cdef const vec *k = self.k + i * GROUP
        cdef const double *weights = &self.tableau[row, 0]
        cdef int j
        for j in range(count):
            if weights[j] != 0:
                a, b, c, d = a + weights[j] * k[0], b + weights[j] * k[1], c + weights[j] * k[2], d + weights[j] * k[3]
            k += self.n * GROUP
        out[0], out[1], out[2], out[3] = a * self.h[0], b * self.h[1], c * self.h[2], d * self.h[3]

    cdef inline vec _scale(self, int at) noexcept nogil:
        return vreciprocal(vmax(vabs(self.y[at]), vabs(self.new[at])) + self.floor[at])

    cdef void _explicit(self) noexcept nogil:
        cdef vec change[GROUP]
        cdef vec high[GROUP]
        cdef vec low[GROUP]
        cdef vec rough[GROUP]
        cdef vec scale
        cdef int s, i, g
        for s in range(self.stages):
            for i in range(self.n):
                self._combine(s, s, i, change)
                for g in range(GROUP):
                    self.point[(i + 1) * GROUP + g] = self.y[i * GROUP + g] + change[g]
            self._rates(self.tableau[self.stages + 3, s], self.k + s * self.n * GROUP)
        clear(self.error, GROUP)
        clear(rough, GROUP)
        for i in range(self.n):
            self._combine(self.stages, self.stages, i, change)
            self._combine(self.stages + 1, self.stages, i, high)
            self._combine(self.stages + 2, self.stages, i, low)
            for g in range(GROUP):
                self.new[i * GROUP + g] = self.y[i * GROUP + g] + change[g]
                scale = self._scale(i * GROUP + g)
                self.error[g] = self.error[g] + (high[g] * scale) * (high[g] * scale)
                rough[g] = rough[g] + (low[g] * scale) * (low[g] * scale)
        for g in range(GROUP):
            self.error[g] = self.error[g] / vsqrt(self.error[g] + 0.01 * rough[g] + TINY)

    cdef void _linearise(self, vec *rates) noexcept nogil:
        memcpy(self.point + GROUP, self.y, self.n * GROUP * sizeof(vec))
        self._rates(0, rates)
        self.runner.run(ODE_JACOBIAN, 1)

    cdef void _implicit(self) noexcept nogil:
        cdef int n = self.n, size = self.n * GROUP, row, step, i, g, e
        cdef vec *first = self.k + COLUMNS * size
        cdef vec *rates = first + size
        cdef vec *matrix
        cdef vec *entry
        cdef vec small
        self._linearise(first)
        for row in range(COLUMNS):
            for g in range(GROUP):
                matrix, small = self.matrix + g * n * n, self.h[g] / splat(row + 2)
                clear(matrix, n * n)
                for e in range(self.pattern.shape[0]):
                    matrix[self.pattern[e, 0] * n + self.pattern[e, 1]] = -small * self.runner.output(ODE_JACOBIAN, e)[g]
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
                for g in range(GROUP):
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

    def run(self, const double[:, ::1] values, const double[:, ::1] start, const double[::1] stops,
            const Py_ssize_t[::1] slots, double tolerance, int fewest, bint implicit, long most_steps,
            double[:, :, ::1] out):
        """Integrate each row from ``stops[0]``, with at least `fewest` steps between stops.

        The state at stop i replaces ``out[point, :, slots[i]]`` unless that slot is negative. Returns each point's
        status and step count, and its time reached and largest change of `out` relative to a component's peak.
        """
        cdef Py_ssize_t first = 0, points = values.shape[0]
        outcome, figures = np.zeros((points, 2), np.intc), np.zeros((points, 2))
        cdef int[:, ::1] status = outcome
        cdef double[:, ::1] figure = figures
        cdef double[:, :, ::1] seen = np.empty((SPAN, self.n, 2))
        if implicit and self.matrix == NULL:
            self.matrix = self.vectors(GROUP * self.n * self.n)
        cdef unsigned mode = flush_subnormals()
        try:
            with nogil:
                while first < points:
                    self._integrate(values, start, first, stops, slots, tolerance, fewest, implicit, most_steps, out,
                                    status, figure, seen)
                    first += SPAN
        finally:
            restore_mode(mode)
        return outcome, figures

    cdef int _integrate(self, const double[:, ::1] values, const double[:, ::1] start, Py_ssize_t first,
                        const double[::1] stops, const Py_ssize_t[::1] slots, double tolerance, int fewest,
                        bint implicit, long most_steps, double[:, :, ::1] out, int[:, ::1] status,
                        double[:, ::1] figure, double[:, :, ::1] seen) except -1 nogil:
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
        self.runner.load_rows(ODE_SETUP, row_of(values, first), values.shape[1], count, SPAN)
        self.runner.run(ODE_SETUP, 1)
        memset(&seen[0, 0, 0], 0, SPAN * self.n * 2 * sizeof(double))
        for lane in range(SPAN):
            point, size = first + min(lane, count - 1), 0
            for i in range(self.n):
                lanes(self.y + i * GROUP)[lane] = start[point, i]
                size = max(size, fabs(start[point, i]))
            for i in range(self.n):  # a component that starts empty has no relative error until it fills a little
                lanes(self.floor + i * GROUP)[lane] = TINY if start[point, i] else 1e-30 * (size if size else 1)
            stop[lane] = 0 if lane < count else -1
        fill(self.t, splat(stops[0]), GROUP)
        fill(self.earliest, splat(stops[0]), 2 * GROUP)
        fill(target, splat(stops[0]), GROUP)
        fill(trial, splat(span * 1e-3), GROUP)
        fill(reached, splat(1), GROUP)
        fill(good, splat(1), GROUP)
        clear(longest, GROUP)
        while True:
            if not implicit and steps % 512 == 511:
                self._linearise(self.k)
            for lane in range(count):
                if stop[lane] < 0:
                    continue
                point, ended, value = first + lane, -1, lanes(self.t)[lane]
                if lanes(good)[lane] and lanes(reached)[lane]:
                    for i in range(self.n if slots[stop[lane]] >= 0 else 0):
                        value = lanes(self.y + i * GROUP)[lane]
                        seen[lane, i, 0] = max(seen[lane, i, 0], fabs(value))
                        seen[lane, i, 1] = max(seen[lane, i, 1], fabs(value - out[point, i, slots[stop[lane]]]))
                        out[point, i, slots[stop[lane]]] = value
                    value = stops[stop[lane]]
                    stop[lane] += 1
                    if stop[lane] == stops.shape[0]:
                        ended = DONE
                    else:
                        size = 4e-15 * max(fabs(value), fabs(stops[stop[lane]]))
                        lanes(target)[lane] = stops[stop[lane]]
                        lanes(self.earliest)[lane], lanes(self.latest)[lane] = value + size, stops[stop[lane]] - size
                        lanes(longest)[lane] = (stops[stop[lane]] - value) / fewest
                elif lanes(trial)[lane] < 2e-16 * fabs(value) + 1e-60 * span:
                    ended = DIVERGED if isfinite(lanes(self.error)[lane]) else NOT_FINITE
                elif steps >= most_steps:
                    ended = TOO_LONG
                elif not implicit and steps % 512 == 511 and stops[0] + span - value > 4000 * lanes(trial)[lane]:
                    for i in range(self.pattern.shape[0]):
                        if self.pattern[i, 0] == self.pattern[i, 1]:
                            if lanes(self.runner.output(ODE_JACOBIAN, i))[lane] * lanes(trial)[lane] < -1:
                                ended = STIFF
                if ended >= 0:
                    status[point, 0], status[point, 1], figure[point, 0] = ended, steps, value
                    for i in range(self.n):
                        figure[point, 1] = max(figure[point, 1], seen[lane, i, 1] / (seen[lane, i, 0] + TINY))
                    stop[lane], lanes(longest)[lane] = -1, 0
                    running -= 1
            if not running:
                return 0
            steps += 1
            self.spend(200.0 * (self.runner.length + 10 * self.n) + implicit * 20.0 * self.n * self.n * self.n)
            for g in range(GROUP):
                left, change = target[g] - self.t[g], vmin(trial[g], longest[g])
                reached[g] = vless(left, 1.05 * change)
                self.h[g] = vwhere(reached[g], left, vmin(change, 0.5 * left))
            if implicit:
                self._implicit()
            else:
                self._explicit()
            for g in range(GROUP):
                error = self.error[g] * (1 / tolerance)
                good[g] = vless(error, splat(1))
                for i in range(self.n):
                    left = vwhere(good[g], self.new[i * GROUP + g], self.y[i * GROUP + g])
                    self.y[i * GROUP + g] = left
                    self.floor[i * GROUP + g] = vwhere(
                        vless(self.floor[i * GROUP + g], vabs(left)), splat(TINY), self.floor[i * GROUP + g])
                self.t[g] = vwhere(good[g], vwhere(reached[g], target[g], self.t[g] + self.h[g]), self.t[g])
                change = splat(0.85) / root(vwhere(vless(error, splat(1e30)), error + 1e-30, splat(1e30)))
                change = self.h[g] * vmin(vmax(change, splat(0.15)), splat(5))
                trial[g] = vwhere(good[g] * vless(self.h[g], trial[g]), vmax(change, vmin(trial[g], 2 * change)), change)
                trial[g] = vwhere(good[g] * reached[g], vmax(trial[g], splat(1e-9 * span)), trial[g])
