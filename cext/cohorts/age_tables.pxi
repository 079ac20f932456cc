# The functions of age, averaged over each cohort by three-point Gauss quadrature between their jumps.
#
# The youngest cohort is still filling. When it is `phase` wide, cohort j covers the ages phase + (j - 1)*width to
# phase + j*width. So the tables repeat once a cohort is complete, and are kept for each phase.
#
# The integral of f times a density u over a cohort of width w with centre c is
#
#     mean(f) * X + u'(c) * integral of f(a) (a - c) da + ...
#
# The second term is O(w^3) if f is smooth, but O(w^2) if f jumps inside the cohort, with a coefficient that varies
# irregularly with w. There u'(c) is written as a difference of the neighbouring cohorts, whose weights so take up the
# first moment of f. The irregular error that remains is of third order.

cdef enum:
    NODE_BATCH = 8 * GROUP_SIZE  # quadrature nodes evaluated together

cdef double[3] GAUSS_NODES = [0.1127016653792583115, 0.5, 0.8872983346207416885]
cdef double[3] GAUSS_WEIGHTS = [5.0 / 18, 8.0 / 18, 5.0 / 18]
cdef double ON_EDGE = 1e-9  # of a width: a jump this near an edge is on it, so that rounding cuts off no slivers


@cython.final
cdef class AgeTables(Workspace):
    def __init__(self, plan, grid):
        cdef vec *ceiling = self.vectors(NODE_BATCH // LANES)
        self.runner = Runner(plan.functions, NODE_BATCH // LANES)
        self.edges, self.columns = plan.edges, plan.columns
        self.tables, self.windows, self.size = grid.tables, grid.windows, grid.table_size
        self.phases, self.cuts, self.is_jump = grid.phases, grid.cuts, grid.is_jump
        self.width, self.end, self.cohorts = grid.width, grid.end, grid.cohorts
        self.values = self.doubles(self.size * self.phases.shape[0])
        self.ready = <char *> self.allocate(self.phases.shape[0], sizeof(char))
        self.parameters = self.doubles(self.columns.shape[0])
        self.nodes = <QuadratureNode *> self.allocate(NODE_BATCH, sizeof(QuadratureNode))
        self.ages = self.doubles(NODE_BATCH)
        fill(ceiling, splat(grid.ceiling), NODE_BATCH // LANES)
        cdef int following = bind_inputs(self.runner, TABLE_VALUES, 0, <vec *> self.ages, 1)
        bind_inputs(self.runner, TABLE_VALUES, following, ceiling, 1)

    cdef void prepare(self, const double *parameters) noexcept nogil:
        """Discard the tables, unless they are for these parameters."""
        cdef int i
        cdef bint current = self.prepared
        for i in range(self.columns.shape[0]):
            current = current and self.parameters[i] == parameters[self.columns[i]]
            self.parameters[i] = parameters[self.columns[i]]
        if not current:
            self.runner.run_with(TABLE_SETUP, parameters)
            memset(self.ready, 0, self.phases.shape[0])
        self.prepared = True

    cdef inline const double *at_phase(self, int phase) noexcept nogil:
        """The tables of one of the `phases`. They are made on first use, since long strides leave out most phases."""
        cdef double *values = self.values + phase * self.size
        if not self.ready[phase]:
            self.tabulate(self.phases[phase], values)
            self.ready[phase] = True
        return values

    cdef void tabulate(self, double phase, double *values) noexcept nogil:
        """Fill `values`, which is `size` long, with the tables of any phase."""
        cdef int j, i, younger, stop, cut = 0
        cdef double low, high, size, left, right, moment, slack = ON_EDGE * self.width
        cdef bint jumps
        memset(values, 0, self.size * sizeof(double))
        for j in range(self.cohorts):
            low, high = max(phase + (j - 1) * self.width, 0), phase + j * self.width
            size = self.width if j else phase
            for i in range(self.tables.shape[0]):
                if self.tables[i].kind == WIDTH:
                    values[self.tables[i].offset + j] = size
                elif self.tables[i].kind == INVERSE_WIDTH:
                    values[self.tables[i].offset + j] = 1 / size
            if low >= self.end - slack:
                continue
            while cut < self.cuts.shape[0] and self.cuts[cut] <= low + slack * self.is_jump[cut]:
                cut += 1
            jumps, stop = high > self.end + slack, cut
            while stop < self.cuts.shape[0] and self.cuts[stop] < high - slack:
                jumps = jumps or self.is_jump[stop]
                stop += 1
            # The slope is a central difference, except beside the youngest cohort, which may be a sliver.
            younger = j - 1 if j > 1 else j
            moment = jumps / (2 * self.width if j > 1 else 0.5 * (size + self.width))
            for cut in range(cut, stop + 1):
                left = low if cut == 0 else max(low, self.cuts[cut - 1])
                left = low if cut and self.is_jump[cut - 1] and left <= low + slack else left
                right = self.cuts[cut] if cut < stop else self.end if high > self.end + slack else high
                for i in range(3):
                    self._add_node(left + (right - left) * GAUSS_NODES[i], (right - left) * GAUSS_WEIGHTS[i], j,
                                   younger, low, size, moment, values)
            cut = stop
        self._evaluate_nodes(values)
        for i in range(self.tables.shape[0]):  # past the last age a MEAN is repeated, since 0 may be outside a domain
            for j in range(self.cohorts if self.tables[i].kind == MEAN else 0):
                if j and phase + (j - 1) * self.width >= self.end - slack:
                    values[self.tables[i].offset + j] = values[self.tables[i].offset + j - 1]

    cdef inline void _add_node(self, double age, double weight, int cohort, int younger, double low, double size,
                               double moment, double *values) noexcept nogil:
        """The cohort begins at `low`. `moment` is 0, or at a jump the inverse of the span of the slope's difference."""
        cdef QuadratureNode *node = self.nodes + self.pending
        moment *= weight * (age - low - 0.5 * size)
        self.ages[self.pending] = age
        node.cohort, node.younger = cohort, younger
        node.weight = node.mean = weight / size
        node.to_younger = node.to_older = 0
        if moment:
            node.to_younger, node.to_older = -moment / (self.width if younger else size), moment / self.width
            node.mean = weight / min(size, self.end - low)
        self.pending += 1
        if self.pending == NODE_BATCH:
            self._evaluate_nodes(values)

    cdef void _evaluate_nodes(self, double *values) noexcept nogil:
        cdef int i, k, band
        cdef AgeTable table
        cdef const QuadratureNode *node
        cdef const double *function
        cdef double *out
        self.runner.run(TABLE_VALUES, (self.pending + GROUP_SIZE - 1) // GROUP_SIZE)
        for i in range(self.tables.shape[0]):
            table = self.tables[i]
            if table.kind == WIDTH or table.kind == INVERSE_WIDTH:
                continue
            function, out = lanes(self.runner.output(TABLE_VALUES, i)), values + table.offset
            for k in range(self.pending):
                node = self.nodes + k
                if table.bands:
                    band = table.first_band + band_of(&self.edges[table.first_band], table.bands, self.ages[k])
                    out = values + table.offset + self.windows[band].offset - self.windows[band].first
                out[node.cohort] += (node.mean if table.kind == MEAN else node.weight) * function[k]
                if node.to_older and table.kind == WEIGHT:
                    out[node.younger] += node.to_younger * function[k]
                    out[node.cohort + 1] += node.to_older * function[k]
        self.pending = 0

    cdef inline Window window(self, int table, int band) noexcept nogil:
        """One band of a table, or all cohorts if `band` is -1, with its offset counted from the start of the phase."""
        cdef Window window = Window(first=0, cohorts=self.cohorts, offset=0)
        if band >= 0:
            window = self.windows[self.tables[table].first_band + band]
        window.offset += self.tables[table].offset
        return window

    # In the next two, `values` are the tables of a phase, and the numbers of neighbouring bands are a vector apart.

    cdef void combine_bands(self, int table, const double *values, const double *drives, double *out) noexcept nogil:
        """Form a BandedRate."""
        cdef Window window
        cdef const vec *weights
        cdef vec *rates
        cdef double drive
        cdef int band, j, overlap, filled = 0
        for band in range(self.tables[table].bands):
            window, drive = self.window(table, band), drives[band * LANES]
            weights, rates = <vec *> (values + window.offset), <vec *> (out + window.first)
            overlap = min(filled - window.first, window.cohorts) // LANES
            for j in range(overlap):
                rates[j] = rates[j] + drive * weights[j]
            for j in range(overlap, window.cohorts // LANES):
                rates[j] = drive * weights[j]
            filled = max(filled, window.first + window.cohorts)

    cdef void sum_bands(self, int table, const double *values, const double *integrand, double *out) noexcept nogil:
        """Form a BandedIntegral. Two partial sums keep the additions from waiting for each other."""
        cdef Window window
        cdef const vec *weights
        cdef const vec *terms
        cdef vec even, odd
        cdef int band, j, count
        for band in range(self.tables[table].bands):
            window = self.window(table, band)
            weights, terms = <vec *> (values + window.offset), <vec *> (integrand + window.first)
            count = window.cohorts // LANES
            even, odd = splat(0), weights[count - 1] * terms[count - 1] if count % 2 else splat(0)
            for j in range(0, count - 1, 2):
                even, odd = even + weights[j] * terms[j], odd + weights[j + 1] * terms[j + 1]
            out[band * LANES] = vsum(even + odd)
