# The cells of one clock: their queues, and the program that takes a step on their totals.

@cython.final
cdef class Cells(Workspace):
    """`plan` is a ClockPlan and `grid` a Grid. The run has so many `steps`. Each call goes on to the `following` clock."""

    def __init__(self, plan, grid, const double[:, ::1] people, Py_ssize_t steps, double trace, Cells following):
        cdef const Entry[::1] entries = plan.entries
        cdef const Product[::1] products = plan.products
        cdef const Run[::1] runs = grid.runs
        cdef Queues *q = &self.queues
        cdef int i, size = people.shape[0], count = entries.shape[0]
        self.kept += [entries, products]
        self.terms, self.people, self.watched, self.following = plan.terms, people, grid.watched, following
        self.groups = (runs.shape[0] + GROUP - 1) // GROUP
        q.pattern.size, q.pattern.entry_count, q.pattern.product_count = size, count, products.shape[0]
        q.pattern.entries, q.pattern.products = &entries[0], &products[0]
        q.block_count, q.stride, q.trace = runs.shape[0], 1 if runs.shape[0] == 1 else self.groups * GROUP, trace
        q.totals, q.leaving = self.vectors(size * q.stride), self.vectors(size * q.stride)
        q.scratch, q.newborn = self.vectors(2 * count + 4 * size), self.doubles(size)
        q.blocks = <Block *> self.allocate(q.block_count, sizeof(Block))
        for i in range(q.block_count):
            q.blocks[i].cells, q.blocks[i].cohorts = runs[i].cells, runs[i].cohorts
            q.blocks[i].product, q.blocks[i].newcomers = self.vectors(count), self.vectors(size)
            q.blocks[i].queue = self.vectors(2 * size * <Py_ssize_t> max(runs[i].cohorts, 1))
            if 0 < runs[i].cohorts < steps:
                q.blocks[i].log = self.vectors(count * <Py_ssize_t> runs[i].cohorts)
        self.propagator, self.restarted = self.vectors(count * q.stride), self.vectors(count * q.stride)
        self.contacts = self.vectors(len(plan.matrices) * q.stride)
        self.mixings = <Mixing *> self.allocate(len(plan.matrices), sizeof(Mixing))
        for i, (matrix, starts) in enumerate(zip(plan.matrices, grid.band_starts)):
            _set_mixing(self, self.mixings + i, matrix.values, starts)
        self.spans = <Span *> self.allocate(self.terms.shape[0], sizeof(Span))
        self.program = Runner(plan.program, q.stride)
        _connect(self, grid.geometry)

    cdef void begin(self, const double *parameters) noexcept nogil:
        """Start a point. In `people`, a cell has those who never leave it, and then its cohorts, youngest first."""
        cdef Queues *q = &self.queues
        cdef Block *block
        cdef Py_ssize_t k, first = 0
        cdef int b, lane, i, size = q.pattern.size
        for b in range(q.block_count):
            block = q.blocks + b
            clear(block.newcomers, size)
            clear(block.queue, 2 * size * <Py_ssize_t> block.cohorts)
            for lane in range(block.cells):
                for i in range(size):
                    lanes(block.newcomers + i)[lane] = self.people[i, first]
                    for k in range(block.cohorts):
                        lanes(block.queue + 2 * size * k + i)[lane] = self.people[i, first + block.cohorts - k]
                first += block.cohorts + 1
        memset(q.newborn, 0, size * sizeof(double))
        begin_queues(q)
        self.program.run_with(PARAMETERS, parameters)
        self.program.run(AGES, self.groups)
        for i in range(self.terms.shape[0]):
            if self.terms[i].kind == INTEGRAL:
                self.spans[i] = _support(self.program.output(AGES, self.terms[i].weight), q.block_count)
        self.half = NAN
        if self.following is not None:
            self.following.begin(parameters)

    cdef void enter(self, const Instant *instant) noexcept nogil:
        self.program.run_with(INSTANT, <const double *> instant)
        if instant.before != self.half:
            self.program.run(STEP_SIZE, self.groups)
            self.half = instant.before
        if self.following is not None:
            self.following.enter(instant)

    cdef void gather(self, bint acting, const double *state, double *values) noexcept nogil:
        """The terms that act, from an attempt at the step with those of `state`; or the others, after one."""
        cdef int i, c, section = ATTEMPT if acting else OBSERVE, blocks = self.queues.block_count
        cdef const Term *term
        cdef const Mixing *mixing
        cdef const vec *x
        cdef const vec *weight
        cdef vec total
        for i in range(self.terms.shape[0]):
            term = &self.terms[i]
            if term.kind == CONTACT and term.acts == acting:
                mixing = self.mixings + term.contact
                mix(mixing.columns, state + term.first, term.bands, mixing.mixed)
                spread(
                    lanes(mixing.mixed), mixing.band_of_cell, blocks, self.contacts + term.contact * self.queues.stride)
        self.program.run_with(STATE, state)
        self.program.run(section, self.groups)
        for i in range(self.terms.shape[0]):
            term = &self.terms[i]
            if term.acts != acting:
                continue
            x = self.program.output(section, term.numerator)
            if term.kind == CONTACT:
                sum_by_band(
                    lanes(x), NULL if term.denominator < 0 else lanes(self.program.output(section, term.denominator)),
                    self.mixings[term.contact].starts, term.bands, values + term.first)
            elif term.kind == INTEGRAL:
                total, weight = splat(0), self.program.output(AGES, term.weight)
                for c in range(self.spans[i].first, self.spans[i].stop):
                    total = total + vwhere(weight[c], weight[c] * x[c], splat(0))
                values[term.first] = vsum(total)
            else:
                values[term.first] = INFINITY
                for c in range(blocks * LANES):
                    values[term.first] = min(values[term.first], lanes(x)[c])
        if self.following is not None:
            self.following.gather(acting, state, values)

    cdef void accept(self, double half) noexcept nogil:
        """The youngest cohort gets the births of the step's second half, which its attempts have counted already."""
        cdef Block *block = self.queues.blocks
        cdef Py_ssize_t youngest = 2 * self.queues.pattern.size * <Py_ssize_t> max(block.head - 1, 0)
        cdef double births
        cdef int i
        for i in range(self.queues.pattern.size):
            births = half * lanes(self.program.output(STATE, i))[0]
            if births != 0:
                self.queues.newborn[i] += births
                lanes(block.newcomers + i)[0] += births
                lanes(block.queue + youngest + i)[0] += births
        if self.following is not None:
            self.following.accept(half)

    cdef void restart(self, bint first) noexcept nogil:
        """Let the totals be those at the node itself: the `first`, or one that was entered with no step after it."""
        if first:
            set_identity(&self.queues.pattern, self.propagator, self.queues.stride)
        else:
            self.program.run(PROPAGATOR, self.groups)
        restart_queues(&self.queues, self.propagator)
        if self.following is not None:
            self.following.restart(first)

    cdef void advance(self, const Instant *instant) noexcept nogil:
        """On to the middle of the next step, where a cohort crosses each edge."""
        cdef int i
        for i in range(self.queues.pattern.size):
            self.queues.newborn[i] = instant.after * lanes(self.program.output(STATE, i))[0]
        self.program.run(PROPAGATOR if instant.before else RESTART, self.groups)
        advance_queues(&self.queues, self.propagator if instant.before else self.restarted)
        if self.following is not None:
            self.following.advance(instant)

    cdef void report(self, double *out, Py_ssize_t spacing) noexcept nogil:
        """Write the cohorts that crossed the watched edges in the last step, by density."""
        cdef const Queues *q = &self.queues
        cdef int i, k
        for i in range(q.pattern.size):
            for k in range(self.watched.shape[0]):
                out[0] = q.newborn[i] if self.watched[k] < 0 else lanes(q.leaving + i * q.stride)[self.watched[k]]
                out += spacing
        if self.following is not None:
            self.following.report(out, spacing)

    cdef void unload(self, double weight, double *out) noexcept nogil:
        """After a restart, add `weight` times the cohorts to `out`, which holds the `people` of each clock in turn."""
        unload_queues(&self.queues, self.propagator, weight, out, self.people.shape[1])
        if self.following is not None:
            self.following.unload(weight, out + self.people.shape[0] * self.people.shape[1])


cdef inline Span _support(const vec *weight, int blocks) noexcept nogil:
    cdef Span span = Span(0, blocks)
    while span.stop > 0 and not vany(weight[span.stop - 1]):
        span.stop -= 1
    while span.first < span.stop and not vany(weight[span.first]):
        span.first += 1
    return span


cdef int _set_mixing(Cells cells, Mixing *mixing, const double[:, :] matrix, const int[::1] starts) except -1:
    cdef int i, j, bands = matrix.shape[0], stride = (bands + LANES - 1) // LANES
    cells.kept.append(starts)
    mixing.columns, mixing.mixed, mixing.starts = cells.vectors(bands * stride), cells.vectors(stride), &starts[0]
    mixing.band_of_cell = <int *> cells.allocate(cells.queues.block_count * LANES, sizeof(int))
    for j in range(bands):
        for i in range(bands):
            lanes(mixing.columns + j * stride)[i] = matrix[i, j]
        for i in range(starts[j], starts[j + 1]):
            mixing.band_of_cell[i] = j
    return 0


cdef int _connect(Cells cells, const double[:, ::1] geometry) except -1:
    """Point the program at the arrays over the cells. `geometry` has a row for each input of AGES."""
    cdef Runner program = cells.program
    cdef int i, c, position, size = cells.queues.pattern.size, stride = cells.queues.stride
    cdef vec *copy = cells.vectors(geometry.shape[0] * stride)
    for i in range(geometry.shape[0]):
        for c in range(stride * LANES):
            lanes(copy + i * stride)[c] = geometry[i, min(c, geometry.shape[1] - 1)]
    program.read_from(AGES, copy, stride)
    for i in range(program.used_inputs(ATTEMPT)):
        position = program.position_of(ATTEMPT, i)
        program.read_input_from(
            ATTEMPT, i,
            cells.queues.totals + position * stride if position < size else cells.contacts + (position - size) * stride)
    program.write_to(PROPAGATOR, cells.propagator, stride)
    program.read_from(RESTART, cells.propagator, stride)
    program.write_to(RESTART, cells.restarted, stride)
    return 0
