# The walk of a clock whose coefficients are step functions of age: one matrix exponential for each cell.
#
# It is exact to rounding at any frequency, and has no tolerance. It diagnoses nothing: a point at which anything is not
# finite ends as NOT_FINITE, and is for the walk by panels to look at.
#
# The exponentials do not depend on each other, so a block of them is computed together. With `count` points in the
# lanes, problem `count*i + k` is the i-th next cell of point k. A single point thus fills the vectors too.

cdef extern from "age/sparse.h" nogil:
    vec from_problem(const vec *, int)
    void carry(Block *, const Block *, int, const Block *, Sums, int, bint)
    void apply_row(vec *, vec *, const Block *, int, const vec *, Sums, int)


@cython.final
cdef class CellWalk(Workspace):
    """Gives the integrals and responses of a Walk with the same `parts`, from the `CellTables` of a clock."""

    def __init__(self, tables, poll, int parts):
        layout = tables.layout
        self.runner, self.exponential, self.poll = Runner(tables.program, GROUP), Exponential(tables, parts), poll
        self.parts, self.densities, self.variables = parts, tables.densities, tables.densities + len(layout.integrands)
        self.flows, self.first_flow = tables.flows, tables.first_flow
        self.directions, self.fields, self.integrands = layout.directions, layout.fields, layout.integrands
        self.partitions, self.edges = layout.partitions, layout.edges
        self.first_integral, self.integrals = layout.first_integral, layout.integrals
        self.state_sums, self.sources = sums_of(tables.state_sums, self.kept), tables.sources
        self.response_sums = sums_of(tables.response_sums, self.kept)
        self.source_sums = sums_of(tables.source_sums, self.kept)
        self.wanted, self.active = tables.wanted, tables.active
        self.room = len(layout.directions) if parts else 0
        self.cost = 500.0 * len(tables.squares.terms) + 20.0 * self.room * len(tables.response_sums.terms)

        cdef Py_ssize_t blocks = (self.room + GROUP - 1) // GROUP * <Py_ssize_t> self.variables
        self.cells = <Cells *> self.allocate(1, sizeof(Cells))
        self.progress = <Progress *> self.allocate(1, sizeof(Progress))
        self.setup = self.doubles(PROBLEMS * tables.setup_inputs)
        self.inputs = self.vectors((1 + len(layout.fields)) * GROUP)
        self.bands = self.vectors(len(layout.partitions) * GROUP + 1)
        self.lowest_rate, self.highest_rate = self.vectors(self.flows), self.vectors(self.flows)
        self.state, self.new_state = self.vectors(self.variables), self.vectors(self.variables)
        self.responses = <Block *> self.allocate(blocks, sizeof(Block))
        self.new_responses = <Block *> self.allocate(blocks, sizeof(Block))
        self.sums = <Sum *> self.allocate((1 + self.room) * len(layout.integrands), sizeof(Sum))
        self.summed_bands = self.vectors(len(layout.integrands))
        self.slot_of = <int *> self.allocate(self.room, sizeof(int))
        self.column_of = <int *> self.allocate(self.room, sizeof(int))
        self.runner.read_from(CELL_RATES, self.inputs, GROUP)
        self.runner.write_to(CELL_RATES, self.vectors(self.runner.output_count(CELL_RATES) * GROUP + 1), GROUP)

    def run(self, values, breaks, shifts, integrals, responses):
        """The arguments are those of `Walk.run`. This clock's `responses` must be 0 at first."""
        self.values, self.breaks, self.shifts = values, breaks, shifts
        self.integrals_out, self.responses_out = integrals, responses
        if (shifts is None) == (self.parts == 2):
            raise ValueError("the arguments do not suit this walk")
        outcomes = np.zeros(len(values), OUTCOME)
        self.outcomes, self.first = outcomes, 0
        cdef unsigned mode = flush_subnormals()
        try:
            with nogil:
                while self.first < self.values.shape[0]:
                    self.count = min(LANES, self.values.shape[0] - self.first)
                    self._walk()
                    self.first += LANES
        finally:
            restore_mode(mode)
            self.integrals_out, self.responses_out = None, None
        return outcomes

    cdef int _walk(self) except -1 nogil:
        """Walk the points in the lanes. The lanes past `count` hold numbers without meaning."""
        cdef Cells *cells = self.cells
        cdef vec width, used = splat(0)
        cdef int i, at, cell = 0, together = PROBLEMS // self.count
        for i in range(self.count):
            lanes(&used)[i] = 1
        self._begin()
        while cell < self.breaks.shape[1] - 1:
            self.spend(self.cost)
            self._place(cell)
            self.runner.run(CELL_RATES, 1)
            self.exponential.compute(self.runner, &cells.shift, cells.width, cells.failed)
            for i in range(together):
                at = i * self.count
                width = vwhere(used, from_problem(cells.width, at), splat(0))
                if vany(width):
                    self._carry_responses(at, width)
                    self._carry_state(at, width)
                    self._add_integrals(at, width)
            cell += together
        self._finish()
        return 0

    cdef void _begin(self) noexcept nogil:
        """The state at age 0, and the responses to the births."""
        cdef Py_ssize_t point, size = self.values.shape[1]
        cdef int i, k, born, slot
        for k in range(PROBLEMS):
            point = self.first + k % self.count
            for i in range(size):
                self.setup[k * size + i] = self.values[point, i]
            if self.parts == 2:
                lanes(self.cells.shift.real)[k] = self.shifts[point].real
                lanes(self.cells.shift.imag)[k] = self.shifts[point].imag
        self.runner.load_rows(CELL_SETUP, self.setup, size, PROBLEMS, PROBLEMS)
        self.runner.run(CELL_SETUP, 1)
        for i in range(self.densities):
            self.state[i] = self.runner.output(CELL_SETUP, i)[0]
        clear(self.lowest_rate, self.flows)
        clear(self.highest_rate, self.flows)
        clear(self.summed_bands, self.integrands.shape[0])
        memset(self.sums, 0, (1 + self.room) * self.integrands.shape[0] * sizeof(Sum))
        memset(self.progress, 0, sizeof(Progress))
        self.live = 0
        for i in range(self.room):
            self.slot_of[i], born = -1, self.directions[i].newborn
            if born >= 0 and self.active[born]:
                slot = self._slot(i)
                self.responses[slot // GROUP * self.variables + born].real[slot % GROUP] = splat(1)
        for k in range(self.count):
            for i in range(self.integrals):
                self.integrals_out[self.first + k, self.first_integral + i] = 0

    cdef void _finish(self) noexcept nogil:
        cdef Outcome *outcome
        cdef int i, k
        for i in range(self.integrands.shape[0]):
            self._write(i, splat(1))
        for k in range(self.count):
            outcome = &self.outcomes[self.first + k]
            outcome.status = NOT_FINITE if lanes(&self.progress.failed)[k] else DONE
            outcome.panels = outcome.attempts = <int> lanes(&self.progress.cells)[k]
            outcome.memory, outcome.negative_flow = lanes(&self.progress.memory)[k], -1
            for i in range(self.flows - 1, -1, -1):
                if lanes(self.lowest_rate + i)[k] < -RATE_ROUNDING * lanes(self.highest_rate + i)[k]:
                    outcome.negative_flow = i

    cdef inline int _slot(self, int direction) noexcept nogil:
        """That of a direction. One that has none yet gets the next, with a response of 0."""
        if self.slot_of[direction] < 0:
            if self.live % GROUP == 0:
                memset(self.responses + self.live // GROUP * self.variables, 0, self.variables * sizeof(Block))
            self.column_of[self.live] = self.directions[direction].column * self.parts
            self.slot_of[direction] = self.live
            self.live += 1
        return self.slot_of[direction]

    cdef void _place(self, int first_cell) noexcept nogil:
        """For each problem, find the ends of its cell, an age inside it, its bands and its fields."""
        cdef double start, end, age
        cdef Py_ssize_t point, row
        cdef int i, k, cell, band, last = self.breaks.shape[1] - 1
        for k in range(PROBLEMS):
            point, cell = self.first + k % self.count, first_cell + k // self.count
            row = point if self.breaks.shape[0] > 1 else 0
            start, end = self.breaks[row, min(cell, last)], self.breaks[row, min(cell + 1, last)]
            age = (start + end) / 2 if isfinite(end) else 2 * start + 1
            lanes(self.cells.start)[k], lanes(self.cells.width)[k] = start, end - start if start < end else 0
            lanes(self.inputs)[k] = age
            for i in range(self.partitions.shape[0]):
                lanes(self.bands + i * GROUP)[k] = band_of(
                    &self.edges[self.partitions[i].first_edge], self.partitions[i].bands, age)
            for i in range(self.fields.shape[0]):
                band = <int> lanes(self.bands + self.fields[i].partition * GROUP)[k]
                lanes(self.inputs + (1 + i) * GROUP)[k] = self.values[point, self.fields[i].first + band]

    cdef void _carry_responses(self, int at, vec width) noexcept nogil:
        """y <- Q y for all directions, plus G x for those that act in the cell whose first problem is `at`."""
        cdef const Block *matrix = self.exponential.values
        cdef const Direction *direction
        cdef Block *y
        cdef vec inside, real, imag
        cdef int d, i, slot, n = self.variables
        for i in range((self.live + GROUP - 1) // GROUP):
            carry(self.new_responses + i * n, matrix, at, self.responses + i * n, self.response_sums, n, self.parts == 2)
        self.responses, self.new_responses = self.new_responses, self.responses
        for d in range(self.room):
            direction, inside = &self.directions[d], width
            if direction.partition >= 0:
                inside = from_problem(self.bands + direction.partition * GROUP, at)
                inside = vwhere(vequal(inside, splat(direction.band)), width, splat(0))
            if not vany(inside) or self.sources[d] < 0:
                continue
            slot = self._slot(d)
            y, slot = self.responses + slot // GROUP * n, slot % GROUP
            for i in range(n):
                apply_row(&real, &imag, matrix, at, self.state, self.source_sums, self.sources[d] * n + i)
                y[i].real[slot] = y[i].real[slot] + vwhere(inside, real, splat(0))
                if self.parts == 2:
                    y[i].imag[slot] = y[i].imag[slot] + vwhere(inside, imag, splat(0))

    cdef void _carry_state(self, int at, vec width) noexcept nogil:
        """x <- P x. Also notes the rates of the flows, and any failure."""
        cdef vec rate, unused, size = splat(0)
        cdef Progress *progress = self.progress
        cdef int i
        for i in range(self.variables):
            apply_row(self.new_state + i, &unused, self.exponential.values, at, self.state, self.state_sums, i)
            size = size + vabs(self.new_state[i])
        self.state, self.new_state = self.new_state, self.state
        for i in range(self.flows):
            rate = vwhere(width, from_problem(self.runner.output(CELL_RATES, self.first_flow + i), at), splat(0))
            self.lowest_rate[i], self.highest_rate[i] = vmin(self.lowest_rate[i], rate), vmax(self.highest_rate[i], rate)
        progress.failed = vmax(progress.failed, vwhere(width, from_problem(self.cells.failed, at), splat(0)))
        progress.failed = if_less(size, splat(LARGEST), progress.failed, splat(1))
        progress.cells = progress.cells + vless(splat(0), width)

    cdef void _add_integrals(self, int at, vec width) noexcept nogil:
        """Add the integrals over this cell to those of its bands, and extend the memory."""
        cdef const Block *added
        cdef Sum *own
        cdef vec size, band, total = splat(0), adds = splat(0), start = from_problem(self.cells.start, at)
        cdef int i, slot
        for i in range(self.integrands.shape[0]):
            if self.integrands[i].partition >= 0:
                band = from_problem(self.bands + self.integrands[i].partition * GROUP, at)
                band = vwhere(width, band, self.summed_bands[i])
                self._write(i, band - self.summed_bands[i])
                self.summed_bands[i] = band
            own = self.sums + i * (1 + self.room)
            own.real = own.real + self.state[self.densities + i]
            for slot in range(self.live if self.wanted[i] else 0):
                added, own = self.responses + slot // GROUP * self.variables + self.densities + i, own + 1
                own.real, own.imag = own.real + added.real[slot % GROUP], own.imag + added.imag[slot % GROUP]
                size = vabs(added.real[slot % GROUP]) + vabs(added.imag[slot % GROUP])
                own.magnitude, total = own.magnitude + size, total + size
                adds = adds + vless(MEMORY_SHARE * own.magnitude, size)
        self.progress.failed = if_less(total, splat(LARGEST), self.progress.failed, splat(1))
        # A response may end anywhere inside a cell, so one that is wider than its age at the start says too little.
        self.progress.memory = vwhere(adds, if_less(start, width, splat(NAN), start + width), self.progress.memory)

    cdef void _write(self, int i, vec leaving) noexcept nogil:
        """Write the sums of integrand `i` in the lanes that are `leaving` its band, and start them afresh."""
        cdef Sum *sums = self.sums + i * (1 + self.room)
        cdef int k, slot, place, live = self.live if self.wanted[i] else 0
        cdef double *row
        if not vany(leaving):
            return
        for k in range(self.count):
            if lanes(&leaving)[k]:
                place = self.first_integral + self.integrands[i].first + <int> lanes(self.summed_bands + i)[k]
                self.integrals_out[self.first + k, place] = lanes(&sums.real)[k]
                row = &self.responses_out[self.first + k, place, 0] if live else NULL
                for slot in range(live):
                    row[self.column_of[slot]] = lanes(&sums[1 + slot].real)[k]
                    if self.parts == 2:
                        row[self.column_of[slot] + 1] = lanes(&sums[1 + slot].imag)[k]
        for slot in range(1 + live):
            sums[slot].real = vwhere(leaving, splat(0), sums[slot].real)
            sums[slot].imag = vwhere(leaving, splat(0), sums[slot].imag)
