# One panel of the age walk: x' = A(a) x, its responses, and their integrals, with one point in each lane.
#
# The scheme is discontinuous Galerkin on Lobatto nodes, which is the Runge-Kutta method Lobatto IIIC: L-stable, and of
# order 2*NODES - 2 in end values and integrals. With the weights W, the stiffness matrix K and a panel of width
# 2*half, the values at the nodes solve
#     (K - half*W*A) x = e0*x(start) + half*W*source.
# The state has no source. The response to a drive d has A - shift in place of A, and the source (dA/dd) x. A is block
# lower triangular, so the blocks are solved in turn. The error estimate is the size of the two highest Legendre
# coefficients of each profile and integrand.

cdef extern from "age/panel.h" nogil:
    void factor_single(Single *, vec *, vec *, const vec *, vec, const vec *, const Rule *)
    void solve_single(const Single *, const vec *, const vec *, vec *, vec *, const Rule *)
    void add_product(vec *, const vec *, const vec *)
    void add_term(vec *, vec *, const vec *, const vec *)
    void scale_panel(vec *, vec, const vec *)
    vec quadrature(const vec *, const Rule *)
    vec magnitude(const vec *, const Rule *)
    vec tail_of(const vec *, const Rule *)
    bint weigh(vec *, const vec *, vec)
    void clear_panel(vec *)

# Below these shares of its peak, a profile need not be resolved. Without them a decaying one would never allow a wide
# panel.
cdef double STATE_FLOOR = 1e-12, RESPONSE_FLOOR = 1e-6
cdef double NUDGE = 4e-15  # relative to the age: keeps the end nodes on their own side of a jump
cdef double INSET = 0.01  # the share of a thin panel that its end node keeps from a break, which may be a pole


@cython.final
cdef class Panel(Workspace):
    def __init__(self, tables, Shape shape, active, wanted, needed, bint strict):
        cdef const Rule[::1] rule = tables.rule
        cdef Py_ssize_t b, n = shape.compartments, profiles = shape.profiles
        layout = tables.layout
        self.kept.append(tables.rule)
        self.runner, self.shape, self.rule = Runner(tables.program, NODES), shape, &rule[0]
        self.blocks, self.entries, self.sources = tables.blocks, tables.entries, tables.sources
        self.by_density, self.by_drive, self.directions = tables.by_density, tables.by_drive, layout.directions
        self.fields, self.partitions, self.edges = layout.fields, layout.partitions, layout.edges
        self.active, self.wanted, self.strict = active, wanted, strict
        self.lean, self.needed = needed is not None, np.ones(n, np.uint8) if needed is None else needed

        for b in range(self.blocks.shape[0] - 1):
            self.matrix_size += ((self.blocks[b + 1] - self.blocks[b]) * NODES) ** 2
        self.factors = self.vectors(self.matrix_size)
        self.shifted_real = self.vectors(self.matrix_size * (shape.parts - 1))
        self.shifted_imag = self.vectors(self.matrix_size * (shape.parts - 1))
        self.singles = <Single *> self.allocate(2 * n, sizeof(Single))
        self.inputs, self.weights = self.vectors((1 + self.fields.shape[0]) * NODES), self.vectors(NODES)
        self.shift, self.response = self.vectors(2), self.vectors(2 * n * NODES)
        self.integrand, self.term_sizes = self.vectors(2 * NODES), self.vectors(NODES)

        self.solved.estimates = <Estimates *> self.allocate(1, sizeof(Estimates))
        self.solved.nonzero = <char *> self.allocate(profiles, sizeof(char))
        self.solved.end = self.vectors(profiles * 2 * n)
        self.solved.integrals = self.vectors(profiles * 2 * shape.integrands)
        self.solved.magnitudes = self.vectors(profiles * shape.integrands)
        self.solved.densities, self.solved.bands = self.vectors(n * NODES), self.vectors(self.partitions.shape[0])

        self.runner.read_from(RATES, self.inputs, NODES)
        self.runner.read_from(INTEGRANDS, self.solved.densities, NODES)
        places = tables.places
        self.entry_values, self.solved.flow_rates = self._locate(places.entries), self._locate(places.flows)
        self.integrand_values, self.source_values = self._locate(places.integrands), self._locate(places.sources)
        self.by_density_values, self.by_drive_values = self._locate(places.by_density), self._locate(places.by_drive)

    cdef vec **_locate(self, const Place[::1] places) except NULL:
        cdef vec **found = <vec **> self.allocate(places.shape[0], sizeof(vec *))
        cdef Py_ssize_t i
        for i in range(places.shape[0]):
            if places[i].stage == DENSITY:
                found[i] = self.solved.densities + places[i].index * NODES
            else:
                found[i] = self.runner.output(places[i].stage, places[i].index)
        return found

    cdef void set_shift(self, int lane, double complex shift) noexcept nogil:
        lanes(self.shift)[lane], lanes(self.shift + 1)[lane] = shift.real, shift.imag

    cdef void begin(self, const double[:, ::1] values, Py_ssize_t first, int count, State state) noexcept nogil:
        """Take `count` rows of parameters and drives, and give `state`, which is zero, its values at the first age."""
        cdef int i, d, n = self.shape.compartments
        self.runner.load_rows(SETUP, row_of(values, first), values.shape[1], count, LANES)
        self.runner.run(SETUP, 1)
        self.runner.run(FIXED, NODES // GROUP)
        for i in range(n):
            state.values[i] = self.runner.output(SETUP, i)[0]
        for d in range(self.shape.profiles - 1):
            i = self.directions[d].newborn
            if i >= 0 and self.active[i]:
                state.values[2 * (1 + d) * n + i] = splat(1)

    cdef void place(self, const double[:, ::1] values, Py_ssize_t first, int count, vec age, vec width,
                    vec inset_first, vec inset_last) noexcept nogil:
        """Set the ages, bands and fields of the next panel. The two masks mark the end nodes that keep their INSET."""
        cdef vec *inputs = self.inputs
        cdef vec *bands = self.solved.bands
        cdef vec middle = age + 0.5 * width
        cdef int i, lane, band
        for i in range(NODES):
            inputs[i] = age + width * (0.5 + 0.5 * self.rule.nodes[i])
        inputs[0] = vmin(age + vmax(NUDGE * (age + width), inset_first * INSET * width), middle)
        inputs[NODES - 1] = vmax(age + width - vmax(NUDGE * (age + width), inset_last * INSET * width), middle)
        for i in range(self.partitions.shape[0]):
            for lane in range(LANES):
                lanes(bands + i)[lane] = band_of(
                    &self.edges[self.partitions[i].first_edge], self.partitions[i].bands, lanes(&middle)[lane])
        for i in range(self.fields.shape[0]):
            inputs += NODES
            for lane in range(LANES):
                band = <int> lanes(bands + self.fields[i].partition)[lane]
                lanes(inputs)[lane] = values[first + min(lane, count - 1), self.fields[i].first + band]
            fill(inputs, inputs[0], NODES)

    cdef const Solved *solve(self, State state, vec half) noexcept nogil:
        """Solve the panel that has been placed, of width 2*half, from `state`."""
        cdef vec *x = self.solved.densities
        cdef int i
        self.state = state
        for i in range(NODES):
            self.weights[i] = half * self.rule.weights[i]
        memset(self.solved.estimates, 0, sizeof(Estimates))
        self.runner.run(RATES, NODES // GROUP)
        self._factor(False, half)
        for i in range(self.shape.compartments):
            clear_panel(x + i * NODES)
        self._substitute(x, 0, 1)
        self.solved.nonzero[0] = True
        self._end_profile(x, 0, 1)
        self.runner.run(INTEGRANDS, NODES // GROUP)
        for i in range(self.shape.integrands):
            if self.wanted[i] or not self.lean:
                self._integrate(i, 0, 1, self.integrand_values[i], self.integrand_values[i], half)
        if self.shape.profiles > 1:
            self.runner.run(SLOPES, NODES // GROUP)
            if self.shape.parts == 2:
                self._factor(True, half)
        for i in range(self.shape.profiles - 1):
            self._respond(i, half)
        return &self.solved

    cdef void _factor(self, bint shifted, vec half) noexcept nogil:
        """Factorise each diagonal block that is in use."""
        cdef vec *real = self.shifted_real if shifted else self.factors
        cdef vec *imag = self.shifted_imag if shifted else NULL
        cdef vec *rate
        cdef int b, i, low, high, size, first, e = 0
        cdef bint used
        for b in range(self.blocks.shape[0] - 1):
            low, high, first, rate, used = self.blocks[b], self.blocks[b + 1], e, NULL, False
            size = (high - low) * NODES
            for i in range(low, high):
                used = used or (self.active[i] if shifted else self.needed[i])
            while e < self.entries.shape[0] and self.entries[e].row < high:
                rate = self.entry_values[e] if self.entries[e].column == low else rate
                e += 1
            if used and size == NODES:
                factor_single(self.singles + shifted * self.shape.compartments + low, real, imag, rate, half,
                              self.shift, self.rule)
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
                    real[(i * NODES + j) * size + i * NODES + k] = splat(self.rule.stiffness[j][k])
        for e in range(first, last):
            if self.entries[e].column >= low:
                a = self.entry_values[e]
                at = ((self.entries[e].row - low) * size + self.entries[e].column - low) * NODES
                for j in range(NODES):
                    real[at + j * (size + 1)] = real[at + j * (size + 1)] - self.weights[j] * a[j]
        if imag != NULL:
            clear(imag, size * size)
            for j in range(size):
                real[j * (size + 1)] = real[j * (size + 1)] + self.weights[j % NODES] * self.shift[0]
                imag[j * (size + 1)] = self.weights[j % NODES] * self.shift[1]
        factor(real, imag, size)

    cdef bint _substitute(self, vec *x, int profile, int parts) noexcept nogil:
        """Turn the source in `x` into the profile, block by block. Returns whether any of it is not zero."""
        cdef int b, i, j, p, low, high, size, e = 0, n = self.shape.compartments, apart = n * NODES
        cdef const vec *real = self.shifted_real if parts == 2 else self.factors
        cdef const vec *imag = self.shifted_imag if parts == 2 else NULL
        cdef const vec *start = self.state.values + 2 * profile * n
        cdef const unsigned char *present = NULL
        cdef vec *block
        cdef bint nonzero = False, block_nonzero
        if n:
            present = &self.active[0] if profile else &self.needed[0]
        for b in range(self.blocks.shape[0] - 1):
            low, high, block_nonzero = self.blocks[b], self.blocks[b + 1], False
            size = (high - low) * NODES
            while e < self.entries.shape[0] and self.entries[e].row < high:
                i, j = self.entries[e].row, self.entries[e].column
                if nonzero and j < low and present[i]:
                    for p in range(parts):
                        add_product(x + p * apart + i * NODES, self.entry_values[e], x + p * apart + j * NODES)
                e += 1
            for i in range(low, high):
                for p in range(parts):
                    if present[i]:
                        block_nonzero |= weigh(x + p * apart + i * NODES, self.weights, start[p * n + i])
                    else:
                        clear_panel(x + p * apart + i * NODES)
            if block_nonzero:
                nonzero, block = True, x + low * NODES
                if size == NODES:
                    solve_single(self.singles + (parts - 1) * n + low, real, imag, block, block + apart, self.rule)
                else:
                    solve(real, imag, block, block + apart, size)
                    for i in range(low, high):
                        for p in range(0 if present[i] else parts):
                            clear_panel(x + p * apart + i * NODES)
            real += size * size
            if parts == 2:
                imag += size * size
        return nonzero

    cdef void _end_profile(self, const vec *x, int profile, int parts) noexcept nogil:
        """Note a profile's end values and its error."""
        cdef int i, p, n = self.shape.compartments
        cdef const vec *peak = self.state.scales.peak
        cdef Estimates *estimates = self.solved.estimates
        cdef vec size, tail, floor
        cdef const vec *values
        cdef bint checked
        for i in range(n):
            size, tail = splat(0), splat(0)
            checked = (self.strict and self.active[i]) if profile else self.needed[i]
            for p in range(parts):
                values = x + (p * n + i) * NODES
                self.solved.end[(2 * profile + p) * n + i] = values[NODES - 1]
                if checked:
                    size = size + vabs(values[0]) + vabs(values[NODES // 2]) + vabs(values[NODES - 1])
                    tail = tail + tail_of(values, self.rule)
            if checked:
                floor = RESPONSE_FLOOR * peak[profile * n] if profile else STATE_FLOOR * peak[i]
                estimates.error = vmax(estimates.error, tail * vreciprocal(size + floor + TINY))

    cdef void _integrate(self, int i, int profile, int parts, const vec *values, const vec *sizes,
                         vec half) noexcept nogil:
        """Note the integral of integrand `i` and its error, from the `values` of each part and their terms' `sizes`."""
        cdef int p, k = self.shape.integrands
        cdef const Rule *rule = self.rule
        cdef Estimates *estimates = self.solved.estimates
        cdef vec tail = splat(0), size = half * magnitude(sizes, rule)
        cdef vec share = vreciprocal(size + self.state.scales.integral[profile * k + i] + TINY)
        for p in range(parts):
            self.solved.integrals[(2 * profile + p) * k + i] = half * quadrature(values + p * NODES, rule)
            if self.strict or profile == 0:
                tail = tail + tail_of(values + p * NODES, rule)
        self.solved.magnitudes[profile * k + i] = size
        estimates.error = vmax(estimates.error, tail * half * share)
        estimates.last_share = vmax(estimates.last_share, vabs(sizes[NODES - 1]) * share)
        if profile:
            estimates.response_share = vmax(estimates.response_share, size * share)

    cdef void _respond(self, int d, vec half) noexcept nogil:
        """The response to direction `d`, and by the chain rule those of the wanted integrands."""
        cdef Direction direction = self.directions[d]
        cdef int e, i, p, drive = direction.drive, indirect = 0, direct = 0
        cdef int n = self.shape.compartments, parts = self.shape.parts
        cdef vec inside = splat(1)
        cdef vec mask[NODES]
        cdef vec *sizes = self.term_sizes
        cdef vec *x = self.response
        if direction.partition >= 0:
            inside = vequal(self.solved.bands[direction.partition], splat(direction.band))
        for i in range(parts * n):
            clear_panel(x + i * NODES)
        if not vany(inside):
            drive = -1
        for e in range(self.sources.shape[0]):
            if self.sources[e].column == drive:
                scale_panel(x + self.sources[e].row * NODES, inside, self.source_values[e])
        self.solved.nonzero[1 + d] = self._substitute(x, 1 + d, parts) or drive >= 0
        if not self.solved.nonzero[1 + d]:
            return
        self._end_profile(x, 1 + d, parts)
        for i in range(self.shape.integrands):
            if self.wanted[i]:
                clear_panel(self.integrand)
                clear_panel(self.integrand + NODES)
                clear_panel(sizes)
            while indirect < self.by_density.shape[0] and self.by_density[indirect].row == i:
                e = self.by_density[indirect].column
                for p in range(parts if self.wanted[i] and self.active[e] else 0):
                    add_term(self.integrand + p * NODES, sizes, self.by_density_values[indirect],
                             x + (p * n + e) * NODES)
                indirect += 1
            while direct < self.by_drive.shape[0] and self.by_drive[direct].row == i:
                if self.wanted[i] and self.by_drive[direct].column == drive:
                    fill(mask, inside, NODES)
                    add_term(self.integrand, sizes, self.by_drive_values[direct], mask)
                direct += 1
            if self.wanted[i]:
                self._integrate(i, 1 + d, parts, self.integrand, sizes, half)
