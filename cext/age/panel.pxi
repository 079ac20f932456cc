# One panel of the age walk: x' = A(a) x, its linearisations, and their integrals, with one point in each lane.
#
# The scheme is discontinuous Galerkin on Lobatto nodes (Lobatto IIIC): L-stable, and of order 2*NODES - 2 in end
# values and integrals. With the weights w and a panel of width 2*half it solves
#     (K - half*w*A) x = e0*x(start) + half*w*source.
# Profile 0 is the state. Profile 1 + d is its response to direction d at the complex frequency `shift`.

cdef extern from "age/panel.h" nogil:
    ctypedef struct Single:
        pass
    void factor_single(Single *, vec *, vec *, const vec *, vec, const vec *, const double *)
    void solve_single(const Single *, const vec *, const vec *, vec *, vec *, const double *)
    void add_product(vec *, const vec *, const vec *)
    void add_term(vec *, vec *, const vec *, const vec *)
    void scale_panel(vec *, vec, const vec *)
    vec quadrature(const vec *, const double *)
    vec magnitude(const vec *, const double *)
    vec tail_of(const vec *, const double *)
    bint weigh(vec *, const vec *, vec)
    void clear_panel(vec *)

cdef enum:  # sections of the program
    WALK_SETUP, WALK_FIXED, WALK_RATES, WALK_INTEGRANDS, WALK_SLOPES

cdef double STATE_FLOOR = 1e-12  # below this share of its peak a profile need not be resolved
cdef double RESPONSE_FLOOR = 1e-6


@cython.final
cdef class Panel(Workspace):
    cdef Runner runner
    cdef int n, integrals, directions, parts
    cdef bint strict, lean
    cdef const int[:, ::1] entries, by_density, by_drive, sources, direction
    cdef const int[::1] blocks
    cdef const unsigned char[::1] active, wanted, needed
    cdef const double[:, ::1] rule  # see lobatto_rule in steady/plan.py
    cdef vec **rates  # at the nodes: the entries of A, then the rate of each flow
    cdef vec **integrands
    cdef vec **slopes  # those of `by_density`, `by_drive` and `sources`
    cdef vec *inputs  # ages, then fields
    cdef vec *x  # [compartment, node]
    cdef vec *response  # [part, compartment, node], where part is real or imaginary
    cdef vec *integrand  # [part or size, node], of a response
    cdef vec *matrices  # the real, then the shifted real and imaginary factors of each block
    cdef Py_ssize_t matrix_size
    cdef Single *singles  # [real or shifted, compartment], for the blocks of one compartment
    cdef vec *weights  # half*w
    cdef vec *bands  # the band of each partition
    cdef vec *shift
    cdef vec *start  # [profile, part, compartment], in
    cdef vec *peak  # [profile, compartment], in: the largest size so far; a response uses its first entry alone
    cdef vec *gathered  # [profile, integral], in: the integral of the integrand's size so far
    cdef vec *end  # out, shaped as start
    cdef vec *sums  # [profile, part, integral], out
    cdef vec *sizes  # [profile, integral], out
    # Out: the error; the share of an integral that the last node adds per unit age; the share that a response gained.
    cdef vec *verdict
    cdef char *alive  # [profile], out: whether it is anything but zero

    def __init__(self, plan, active, wanted, int directions, int parts, bint strict, needed):
        self.runner = Runner(plan.program, NODES)
        self.entries, self.by_density, self.by_drive = plan.entries, plan.by_density, plan.by_drive
        self.sources, self.direction, self.blocks, self.rule = plan.sources, plan.directions, plan.blocks, plan.rule
        self.active, self.wanted = active, wanted
        self.lean, self.needed = needed is not None, np.ones(len(active), np.uint8) if needed is None else needed
        self.n, self.integrals = len(active), len(wanted)
        self.directions, self.parts, self.strict = directions, parts, strict
        cdef int b, profiles = 1 + directions
        for b in range(self.blocks.shape[0] - 1):
            self.matrix_size += ((self.blocks[b + 1] - self.blocks[b]) * NODES) ** 2
        cdef Py_ssize_t n = self.n, k = self.integrals
        self.inputs = self.vectors(NODES * (5 + len(plan.fields) + 3 * n) + len(plan.partitions) + 5)
        self.weights = self.inputs + NODES * (1 + <int> len(plan.fields))
        self.x = self.weights + NODES
        self.response = self.x + n * NODES
        self.integrand = self.response + 2 * n * NODES
        self.shift = self.integrand + 3 * NODES
        self.verdict = self.shift + 2
        self.bands = self.verdict + 3
        self.matrices = self.vectors(self.matrix_size * (2 * parts - 1))
        self.singles = <Single *> self.doubles(2 * n * sizeof(Single) // 8)
        self.start = self.vectors(profiles * (5 * n + 4 * k))
        self.peak = self.start + 2 * profiles * n
        self.gathered = self.peak + profiles * n
        self.end = self.gathered + profiles * k
        self.sums = self.end + 2 * profiles * n
        self.sizes = self.sums + 2 * profiles * k
        self.alive = <char *> self.doubles(profiles)
        self.runner.read_from(WALK_RATES, self.inputs, NODES)
        self.runner.read_from(WALK_INTEGRANDS, self.x, NODES)
        self.rates = <vec **> self.doubles(len(plan.places))
        self.integrands = self.rates + self.entries.shape[0] + <int> len(plan.links)
        self.slopes = self.integrands + k
        cdef const int[:, ::1] places = plan.places
        for b in range(places.shape[0]):
            if places[b, 0] < 0:
                self.rates[b] = self.x + places[b, 1] * NODES
            else:
                self.rates[b] = self.runner.output(places[b, 0], places[b, 1])

    cdef void restart(self) noexcept nogil:
        """Set the start of every profile, after the program's first section has run."""
        cdef int i, d
        self.runner.run(WALK_FIXED, NODES // GROUP)
        clear(self.start, self.end - self.start)
        for i in range(self.n):
            self.start[i] = self.runner.output(WALK_SETUP, i)[0]
        for d in range(self.directions):
            i = self.direction[d, 4]
            if i >= 0 and self.active[i]:
                self.start[2 * (1 + d) * self.n + i] = splat(1)

    cdef void _factor(self, bint shifted, vec half) noexcept nogil:
        cdef vec *real = self.matrices + (self.matrix_size if shifted else 0)
        cdef vec *imag = real + self.matrix_size if shifted else NULL
        cdef vec *rate
        cdef int b, i, low, high, size, first, e = 0
        cdef bint used
        for b in range(self.blocks.shape[0] - 1):
            low, high, first, rate, used = self.blocks[b], self.blocks[b + 1], e, NULL, False
            size = (high - low) * NODES
            for i in range(low, high):
                used = used or (self.active[i] if shifted else self.needed[i])
            while e < self.entries.shape[0] and self.entries[e, 0] < high:
                rate = self.rates[e] if self.entries[e, 1] == low else rate
                e += 1
            if used and size == NODES:
                factor_single(self.singles + shifted * self.n + low, real, imag, rate, half, self.shift,
                              &self.rule[0, 0])
            elif used:
                self._factor_cycle(real, imag, low, size, first, e)
            real += size * size
            if shifted:
                imag += size * size

    cdef void _factor_cycle(self, vec *real, vec *imag, int low, int size, int first, int last) noexcept nogil:
        """A block of several compartments, from `low` on, with the entries of A from `first` to `last`."""
        cdef const vec *a
        cdef int i, j, k, e, at
        clear(real, size * size)
        for i in range(size // NODES):
            for j in range(NODES):
                for k in range(NODES):
                    real[(i * NODES + j) * size + i * NODES + k] = splat(self.rule[4 + j, k])
        for e in range(first, last):
            if self.entries[e, 1] >= low:
                a = self.rates[e]
                at = ((self.entries[e, 0] - low) * size + self.entries[e, 1] - low) * NODES
                for j in range(NODES):
                    real[at + j * (size + 1)] = real[at + j * (size + 1)] - self.weights[j] * a[j]
        if imag != NULL:
            clear(imag, size * size)
            for j in range(size):
                real[j * (size + 1)] = real[j * (size + 1)] + self.weights[j % NODES] * self.shift[0]
                imag[j * (size + 1)] = self.weights[j % NODES] * self.shift[1]
        factor(real, imag, size)

    cdef bint _solve(self, vec *x, int profile, int parts) noexcept nogil:
        """Turn the source in `x` into the profile, block by block. Returns whether any of it is non-zero."""
        cdef const vec *real = self.matrices + (self.matrix_size if parts == 2 else 0)
        cdef const vec *a
        cdef const vec *start = self.start + 2 * profile * self.n
        cdef const unsigned char *present = &self.needed[0] if self.n else NULL
        if profile and self.n:
            present = &self.active[0]
        cdef vec *row
        cdef int b, i, j, p, low, high, size, e = 0, apart = self.n * NODES
        cdef bint alive = False, moved
        for b in range(self.blocks.shape[0] - 1):
            low, high, moved = self.blocks[b], self.blocks[b + 1], False
            size = (high - low) * NODES
            while e < self.entries.shape[0] and self.entries[e, 0] < high:
                i, j = self.entries[e, 0], self.entries[e, 1]
                if alive and j < low and present[i]:
                    for p in range(parts):
                        add_product(x + p * apart + i * NODES, self.rates[e], x + p * apart + j * NODES)
                e += 1
            for i in range(low, high):
                for p in range(parts):
                    if present[i]:
                        moved |= weigh(x + p * apart + i * NODES, self.weights, start[p * self.n + i])
                    else:
                        clear_panel(x + p * apart + i * NODES)
            if moved:
                alive, row, a = True, x + low * NODES, real + self.matrix_size if parts == 2 else NULL
                if size == NODES:
                    solve_single(self.singles + (parts - 1) * self.n + low, real, a, row, row + apart, &self.rule[0, 0])
                else:
                    solve(real, a, row, row + apart, size)
                    for i in range(low, high):
                        for p in range(0 if present[i] else parts):
                            clear_panel(x + p * apart + i * NODES)
            real += size * size
        return alive

    cdef void _end_profile(self, const vec *x, int profile, int parts) noexcept nogil:
        """Note a profile's end values and its error."""
        cdef int i, p, n = self.n
        cdef vec size, tail, floor
        cdef const vec *row
        cdef bint checked
        for i in range(n):
            size, tail = splat(0), splat(0)
            checked = (self.strict and self.active[i]) if profile else self.needed[i]
            for p in range(parts):
                row = x + (p * n + i) * NODES
                self.end[(2 * profile + p) * n + i] = row[NODES - 1]
                if checked:
                    size = size + vabs(row[0]) + vabs(row[NODES // 2]) + vabs(row[NODES - 1])
                    tail = tail + tail_of(row, &self.rule[0, 0])
            if checked:
                floor = RESPONSE_FLOOR * self.peak[profile * n] if profile else STATE_FLOOR * self.peak[i]
                self.verdict[0] = vmax(self.verdict[0], tail * vreciprocal(size + floor + TINY))

    cdef void _integrate(self, int i, int profile, int parts, const vec *values, const vec *sizes,
                         vec half) noexcept nogil:
        """Note integral `i` of a profile and its error, from the `values` of each part and the `sizes` of its terms."""
        cdef int p, k = self.integrals
        cdef const double *rule = &self.rule[0, 0]
        cdef vec tail = splat(0), size = half * magnitude(sizes, rule)
        cdef vec share = vreciprocal(size + self.gathered[profile * k + i] + TINY)
        for p in range(parts):
            self.sums[(2 * profile + p) * k + i] = half * quadrature(values + p * NODES, rule)
            if self.strict or profile == 0:
                tail = tail + tail_of(values + p * NODES, rule)
        self.sizes[profile * k + i] = size
        self.verdict[0] = vmax(self.verdict[0], tail * half * share)
        self.verdict[1] = vmax(self.verdict[1], vabs(sizes[NODES - 1]) * share)
        if profile:
            self.verdict[2] = vmax(self.verdict[2], size * share)

    cdef void _respond(self, int d, vec half) noexcept nogil:
        cdef int e, i, p, drive = self.direction[d, 1], indirect = 0, direct = 0
        cdef vec **by_drive = self.slopes + self.by_density.shape[0]
        cdef vec **sources = by_drive + self.by_drive.shape[0]
        cdef vec inside = splat(1)
        cdef vec mask[NODES]
        cdef vec *size = self.integrand + 2 * NODES
        cdef vec *x = self.response
        if self.direction[d, 2] >= 0:
            inside = vequal(self.bands[self.direction[d, 2]], splat(self.direction[d, 3]))
        for i in range(self.parts * self.n):
            clear_panel(x + i * NODES)
        if not vany(inside):
            drive = -1
        for e in range(self.sources.shape[0]):
            if self.sources[e, 1] == drive:
                scale_panel(x + self.sources[e, 0] * NODES, inside, sources[e])
        self.alive[1 + d] = self._solve(x, 1 + d, self.parts) or drive >= 0
        if not self.alive[1 + d]:
            return
        self._end_profile(x, 1 + d, self.parts)
        for i in range(self.integrals):  # both lists of slopes are in the order of the integrals
            for p in range(3 if self.wanted[i] else 0):
                clear_panel(self.integrand + p * NODES)
            while indirect < self.by_density.shape[0] and self.by_density[indirect, 0] == i:
                e = self.by_density[indirect, 1]
                for p in range(self.parts if self.wanted[i] and self.active[e] else 0):
                    add_term(self.integrand + p * NODES, size, self.slopes[indirect], x + (p * self.n + e) * NODES)
                indirect += 1
            while direct < self.by_drive.shape[0] and self.by_drive[direct, 0] == i:
                if self.wanted[i] and self.by_drive[direct, 1] == drive:
                    fill(mask, inside, NODES)
                    add_term(self.integrand, size, by_drive[direct], mask)
                direct += 1
            if self.wanted[i]:
                self._integrate(i, 1 + d, self.parts, self.integrand, size, half)

    cdef void attempt(self, vec half) noexcept nogil:
        """Solve the panel whose ages and fields are in `inputs`."""
        cdef int i
        for i in range(NODES):
            self.weights[i] = half * self.rule[1, i]
        fill(self.verdict, splat(0), 3)
        self.runner.run(WALK_RATES, NODES // GROUP)
        self._factor(False, half)
        for i in range(self.n):
            clear_panel(self.x + i * NODES)
        self._solve(self.x, 0, 1)
        self.alive[0] = True
        self._end_profile(self.x, 0, 1)
        self.runner.run(WALK_INTEGRANDS, NODES // GROUP)
        for i in range(self.integrals):
            if self.wanted[i] or not self.lean:
                self._integrate(i, 0, 1, self.integrands[i], self.integrands[i], half)
        if self.directions:
            self.runner.run(WALK_SLOPES, NODES // GROUP)
            if self.parts == 2:
                self._factor(True, half)
        for i in range(self.directions):
            self._respond(i, half)
