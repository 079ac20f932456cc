# Time stepping for models with clocks: the trapezoid rule, implicit in everything.
#
# The unknowns of a step are the drives, the few numbers through which the state acts on the cohorts. A pass over the
# cohorts gives the integrals, Newton's method the totals, and both give the drives again. Broyden's method closes that
# loop. Its matrix is kept from step to step, in relative terms, and it starts from a polynomial prediction.

cdef enum:
    CORE_SETUP, CORE_NEWTON, CORE_DRIVES, CORE_RECORD

cdef enum:
    ORDERS = 10  # backward differences kept for the prediction
    MOST_PASSES = 40


@cython.final
cdef class Stepper(Workspace):
    cdef Runner core
    cdef Cohorts cohorts
    cdef int totals, slots, drives, known
    cdef bint linear  # whether one Newton step gives the totals
    cdef const double[::1] times, halves
    cdef const int[::1] records
    cdef double tolerance
    cdef double *state  # t, q, z, y, integrals: the inputs of the core program
    cdef double *z
    cdef double *y
    cdef double *integrals
    cdef double *scalars  # q, the reach of the next Z, the drives
    cdef double *scale
    cdef double *residual
    cdef double *previous
    cdef double *move
    cdef double *inverse
    cdef double *differences  # [drive, ORDERS]
    cdef long passes

    def __init__(self, plan, mesh, initial, double tolerance, poll):
        self.core, self.poll, self.tolerance = Runner(plan.core, 1), poll, tolerance
        for clock, grid, cohorts in zip(plan.clocks, mesh.grids, initial):
            self.cohorts = Cohorts(clock, grid, cohorts, self.cohorts)
            self.cohorts.cells.poll = poll
        self.totals, self.slots, self.drives, self.linear = plan.totals, plan.slots, plan.drives, plan.linear
        self.times, self.halves, self.records = mesh.times, mesh.halves, mesh.records
        cdef Py_ssize_t f = self.drives
        self.state = self.doubles(4 + 2 * self.totals + self.slots + f * (5 + f + ORDERS))
        self.z, self.y = self.state + 2, self.state + 2 + self.totals
        self.integrals = self.y + self.totals
        self.scalars = self.integrals + self.slots
        self.scale = self.scalars + 2 + f
        self.residual, self.previous, self.move = self.scale + f, self.scale + 2 * f, self.scale + 3 * f
        self.differences = self.move + f
        self.inverse = self.differences + f * ORDERS

    def run(self, const double[:, ::1] values, const double[:, ::1] start, double[:, :, ::1] out):
        """Fill out[point, observable, record]. Returns each point's status, time reached and number of passes."""
        outcome, (reached, counts) = np.zeros(values.shape[0], np.intc), np.zeros((2, values.shape[0]))
        cdef int[::1] status = outcome
        cdef double[::1] time = reached, passes = counts
        cdef Py_ssize_t point
        cdef int i
        cdef unsigned mode = flush_subnormals()
        try:
            with nogil:
                for point in range(values.shape[0]):
                    for i in range(self.totals):
                        self.z[i] = self.y[i] = start[point, i]
                    status[point] = self._integrate(row_of(values, point), &out[point, 0, 0], out.shape[1], out.shape[2])
                    time[point], passes[point], self.passes = self.state[0], self.passes, 0
        finally:
            restore_mode(mode)
        return outcome, reached, counts

    cdef int _integrate(self, const double *values, double *out, int observables, Py_ssize_t records) except -1 nogil:
        cdef Py_ssize_t node
        cdef int i, kind, status
        cdef double q, coming, reach, effort = 200 + 4.0 * self.cohorts.count * self.cohorts.n + self.drives * self.drives
        self.core.run_with(CORE_SETUP, values)
        self.cohorts.begin(values)
        memset(self.scalars, 0, (2 + self.drives) * sizeof(double))
        memset(self.integrals, 0, self.slots * sizeof(double))
        self._forget()
        for node in range(self.times.shape[0]):
            q, coming = self.halves[node], self.halves[node + 1]
            kind = RESTART if q == 0 else RECORDING_STEP if self.records[node] >= 0 else STEP
            reach = coming if q == 0 else coming / q
            self.state[0], self.state[1], self.scalars[0], self.scalars[1] = self.times[node], q, q, reach
            if q:
                self._predict()
            status = self._converge(node, kind)
            if status != DONE:
                return status
            if kind != STEP:
                self.core.run(CORE_RECORD, 1)
                for i in range(observables if self.records[node] >= 0 else 0):
                    out[i * records + self.records[node]] = self.core.number(CORE_RECORD, self.totals + i)
            for i in range(self.totals):
                self.z[i] = self.y[i] + reach * (self.y[i] - self.z[i] if q else self.core.number(CORE_RECORD, i))
            if q == 0 or fabs(reach - 1) > 1e-6:
                self.known = 0
            self._remember()
            self.cohorts.advance(node, coming)
            self.spend(effort)
        return DONE

    cdef void _forget(self) noexcept nogil:
        cdef int i
        memset(self.inverse, 0, self.drives * self.drives * sizeof(double))
        for i in range(self.drives):
            self.inverse[i * (self.drives + 1)] = 1

    cdef void _remember(self) noexcept nogil:
        cdef int i, k
        cdef double value, old
        self.known = min(self.known + 1, ORDERS)
        for i in range(self.drives):
            value = self.scalars[2 + i]
            for k in range(self.known):
                old = self.differences[i * ORDERS + k]
                self.differences[i * ORDERS + k] = value
                value -= old

    cdef void _predict(self) noexcept nogil:
        """Sum each drive's backward differences up to the smallest."""
        cdef int i, k
        cdef double total, best, size, smallest
        cdef const double *row
        for i in range(self.drives):
            row = self.differences + i * ORDERS
            total = best = row[0]
            smallest = INFINITY
            for k in range(1, self.known):
                total += row[k]
                size = fabs(row[k]) + 0.3 * fabs(row[k - 1])  # one difference alone may be passing through zero
                best = total if size < smallest else best
                smallest = min(size, smallest)
            self.scalars[2 + i] = best if best * row[0] > 0 else row[0]

    cdef bint _settle_totals(self) noexcept nogil:
        cdef int i, attempt
        cdef double change
        cdef bint settled
        for attempt in range(20 if self.totals and self.state[1] else 0):
            self.core.run_with(CORE_NEWTON, self.state)
            settled = True
            for i in range(self.totals):
                change = self.core.number(CORE_NEWTON, i) - self.y[i]
                self.y[i] = self.core.number(CORE_NEWTON, i)
                if not fabs(change) <= (1e3 * self.tolerance) * (fabs(self.y[i]) + fabs(self.z[i])):
                    settled = self.linear and isfinite(change)
            if settled:
                return True
        return not (self.totals and self.state[1])

    cdef int _converge(self, Py_ssize_t node, int kind) noexcept nogil:
        cdef int i, j, attempt, f = self.drives
        cdef double *x = self.scalars + 2
        cdef double value, size, length, allowed = self.tolerance
        for attempt in range(MOST_PASSES):
            self.passes += 1
            self.cohorts.attempt(node, kind, self.scalars, self.integrals)
            if not self._settle_totals():
                return NO_CONVERGENCE
            self.core.run_with(CORE_DRIVES, self.state)
            size, length = 0, 0
            for i in range(f):
                value = self.core.number(CORE_DRIVES, i)
                if attempt == 0 or kind == RESTART or fabs(value) > 4 * self.scale[i]:
                    self.scale[i] = max(fabs(value), fabs(x[i]), TINY)
                self.residual[i] = (value - x[i]) / self.scale[i]
                self.previous[i] -= self.residual[i]
                size, length = size + self.residual[i] * self.residual[i], length + self.previous[i] * self.previous[i]
            if not isfinite(size) and (kind != RESTART or attempt > 2):
                return NOT_FINITE
            if kind == RESTART:  # the state is given, so nested integrals settle one level in each pass
                for i in range(f):
                    value = self.core.number(CORE_DRIVES, i)
                    x[i] = value if isfinite(value) else 1
            else:
                if attempt % 12 == 11:
                    self._forget()
                elif attempt and length > 1e-26:
                    for i in range(f):
                        value = self.move[i]
                        for j in range(f):
                            value -= self.inverse[i * f + j] * self.previous[j]
                        value /= length
                        for j in range(f):
                            self.inverse[i * f + j] += value * self.previous[j]
                for i in range(f):
                    value = 0
                    for j in range(f):
                        value += self.inverse[i * f + j] * self.residual[j]
                    self.move[i], self.previous[i] = value, self.residual[i]
                    x[i] += value * self.scale[i] if x[i] or self.residual[i] else 0
            if size <= allowed * allowed:
                return DONE
            if 6 <= attempt < 16:  # rounding may be what keeps the residual up
                allowed = max(allowed, min(2 * allowed, 1e-10))
        return NO_CONVERGENCE
