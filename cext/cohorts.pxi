# The cohorts of one clock, with neighbouring cohorts in the lanes.
#
# The trapezoid rule is kept in the form Z = X + q*A*X, where X are the cohort totals and 2*q the coming step.
# One pass solves (1 - q*A) X = Z at the new time, sums the integrals, and writes the next Z to a second buffer, one
# place further on if a new cohort begins. A repeated pass therefore starts from the same Z, and nothing is ever moved.

cdef enum:
    PASS_SETUP, PASS_SCALARS, PASS_COHORTS

cdef enum:
    STEP, RECORDING_STEP, RESTART  # the programs; a restart takes X as given

cdef enum:
    BLOCK = 8  # groups of vectors that run through the whole program together, so that temporaries stay in cache
    QUANTUM = GROUP * LANES


@cython.final
cdef class Cohorts(Workspace):
    cdef Cells cells
    cdef Runner step, recording_step, restart
    cdef int n, count
    cdef int last  # the open cohort of an unbounded clock, which nobody outgrows; else -1
    cdef Py_ssize_t spacing
    cdef const int[:, ::1] spreads  # table, first drive: an array that is the sum of the bands' windows times drives
    cdef const int[:, ::1] gathers  # table, first slot: the integral of an array over each band's window
    cdef const int[::1] dots  # the slot of each plain integral
    cdef const int[::1] phase
    cdef const unsigned char[::1] shifts
    cdef const double[:, ::1] initial
    cdef double *now
    cdef double *next
    cdef double *arrays  # the spreads, then the integrands to gather
    cdef double *youngest  # Z of the youngest cohort, before the births at the new time
    cdef double *births
    cdef Cohorts following

    def __init__(self, plan, grid, initial, Cohorts following):
        self.cells = Cells(plan, grid)
        self.step, self.recording_step, self.restart = [Runner(x, BLOCK * GROUP) for x in plan.passes]
        self.spreads, self.gathers, self.dots = plan.spreads, plan.gathers, plan.dots
        self.phase, self.shifts, self.initial, self.following = grid.phase, grid.shifts, initial, following
        self.n, self.count, self.last = len(initial), grid.count, grid.last
        self.spacing = self.count + 24  # room for the shift; also keeps the arrays out of each other's cache sets
        self.now = self.doubles(self.spacing * (2 * self.n + len(plan.spreads) + len(plan.gathers)) + 2 * self.n)
        self.next = self.now + self.spacing * self.n
        self.arrays = self.next + self.spacing * self.n
        self.youngest = self.arrays + self.spacing * (self.spreads.shape[0] + self.gathers.shape[0])
        self.births = self.youngest + self.n

    cdef int begin(self, const double *values) except -1 nogil:
        cdef int i
        self.cells.prepare(values)
        self.step.run_with(PASS_SETUP, values)
        self.recording_step.run_with(PASS_SETUP, values)
        self.restart.run_with(PASS_SETUP, values)
        for i in range(self.n):
            memcpy(self.now + i * self.spacing, &self.initial[i, 0], self.count * sizeof(double))
            self.youngest[i] = self.initial[i, 0]
        return 0 if self.following is None else self.following.begin(values)

    cdef void attempt(self, Py_ssize_t node, int kind, const double *scalars, double *integrals) noexcept nogil:
        """One pass over this clock and the following ones. `scalars` are q, the reach of the next Z, and the drives."""
        if kind == STEP:
            self._pass(self.step, node, scalars, integrals)
        elif kind == RECORDING_STEP:
            self._pass(self.recording_step, node, scalars, integrals)
        else:
            self._pass(self.restart, node, scalars, integrals)
        if self.following is not None:
            self.following.attempt(node, kind, scalars, integrals)

    cdef void advance(self, Py_ssize_t node, double q) noexcept nogil:
        """Accept the last pass. `q` is half of the coming step."""
        cdef int i
        cdef double *oldest
        self.now, self.next = self.next, self.now
        for i in range(self.n):
            if self.last >= 0 and self.shifts[node]:
                oldest = self.now + i * self.spacing + self.last
                oldest[0], oldest[1] = oldest[0] + oldest[1], 0
            self.youngest[i] = (0 if self.shifts[node] else self.now[i * self.spacing]) + q * self.births[i]
        if self.following is not None:
            self.following.advance(node, q)

    cdef void _pass(self, Runner runner, Py_ssize_t node, const double *scalars, double *integrals) noexcept nogil:
        cdef const double *tables = self.cells.data + self.phase[node] * self.cells.stride
        cdef Section *section = &runner.sections[PASS_COHORTS]
        cdef int n = self.n, spreads = self.spreads.shape[0], i, k, first = 0
        cdef int dots = runner.sums, gathers = section.output_count - n - dots
        cdef const double *at
        cdef vec *sums
        runner.run_with(PASS_SCALARS, scalars)
        for i in range(n):
            self.births[i] = runner.number(PASS_SCALARS, i)
            self.now[i * self.spacing] = self.youngest[i] + scalars[0] * self.births[i]
        for i in range(spreads):
            self._spread(self.spreads[i, 0], tables, scalars + 2 + self.spreads[i, 1], self.arrays + i * self.spacing)
        for i in range(dots):
            fill(runner.output(PASS_COHORTS, n + gathers + i), splat(0), GROUP)
        while first < self.count:
            for i in range(section.input_count):
                k = section.inputs[2 * i]
                if k < n:
                    at = self.now + k * self.spacing
                elif k < n + spreads:
                    at = self.arrays + (k - n) * self.spacing
                else:
                    at = tables + self.cells.tables[k - n - spreads, 2]
                runner.registers[section.inputs[2 * i + 1]].at = <vec *> (at + first)
            for i in range(n):
                runner.registers[section.outputs[i]].at = <vec *> (self.next + i * self.spacing + self.shifts[node] + first)
            for i in range(gathers):
                runner.registers[section.outputs[n + i]].at = <vec *> (self.arrays + (spreads + i) * self.spacing + first)
            runner.run(PASS_COHORTS, min(BLOCK, (self.count - first) // QUANTUM))
            first += BLOCK * QUANTUM
        for i in range(dots):
            sums = runner.output(PASS_COHORTS, n + gathers + i)
            integrals[self.dots[i]] = vsum((sums[0] + sums[1]) + (sums[2] + sums[3]))
        for i in range(gathers):
            self._gather(self.gathers[i, 0], tables, self.arrays + (spreads + i) * self.spacing,
                         integrals + self.gathers[i, 1])

    # Windows begin and end on whole vectors.

    cdef void _spread(self, int table, const double *tables, const double *drives, double *out) noexcept nogil:
        cdef const int *partition = &self.cells.partitions[self.cells.tables[table, 1], 0]
        cdef const int *window
        cdef const vec *weights
        cdef vec *cells
        cdef int band, j, shared, filled = 0
        for band in range(partition[1]):
            window = &self.cells.windows[partition[0] + band, 0]
            weights, cells = <vec *> (tables + self.cells.tables[table, 2] + window[2]), <vec *> (out + window[0])
            shared = min(filled - window[0], window[1]) // LANES
            for j in range(shared):
                cells[j] = cells[j] + drives[band] * weights[j]
            for j in range(shared, window[1] // LANES):
                cells[j] = drives[band] * weights[j]
            filled = max(filled, window[0] + window[1])

    cdef void _gather(self, int table, const double *tables, const double *values, double *out) noexcept nogil:
        cdef const int *partition = &self.cells.partitions[self.cells.tables[table, 1], 0]
        cdef const int *window
        cdef const vec *weights
        cdef const vec *cells
        cdef vec even, odd
        cdef int band, j, count
        for band in range(partition[1]):
            window = &self.cells.windows[partition[0] + band, 0]
            weights, cells = <vec *> (tables + self.cells.tables[table, 2] + window[2]), <vec *> (values + window[0])
            count = window[1] // LANES
            even, odd = splat(0), weights[count - 1] * cells[count - 1] if count % 2 else splat(0)
            for j in range(0, count - 1, 2):
                even, odd = even + weights[j] * cells[j], odd + weights[j + 1] * cells[j + 1]
            out[band] = vsum(even + odd)
