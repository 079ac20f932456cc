# Tables of the functions of age, as means over each cohort's cell.
#
# When the youngest cohort is `phase` wide, cohort j covers the ages phase + (j - 1)*width to phase + j*width.
# A cell that a jump cuts also passes its first moment to its neighbours, as if the density had a slope across it.
# That leaves an error of third order in the width where a plain mean leaves one of second.
# A banded table has one window of cells for each band.

cdef enum:  # kinds of table
    WEIGHT, MEAN, WIDTH, INVERSE_WIDTH

cdef enum:
    BATCH = 8 * GROUP * LANES  # quadrature nodes evaluated together

cdef double[3] GAUSS_NODES = [0.1127016653792583115, 0.5, 0.8872983346207416885]
cdef double[3] GAUSS_WEIGHTS = [5.0 / 18, 8.0 / 18, 5.0 / 18]


@cython.final
cdef class Cells(Workspace):
    cdef Runner runner
    cdef const int[:, ::1] tables  # kind, partition or -1, offset within a phase
    cdef const int[:, ::1] partitions  # offset of its edges and windows, bands
    cdef const int[:, ::1] windows  # first cell, cells, offset within the table
    cdef const int[::1] columns  # the parameters that the functions use
    cdef const double[::1] edges, phases, cuts
    cdef const unsigned char[::1] jumps  # whether a cut is a jump, or only guides the quadrature
    cdef double width, end
    cdef int count, pending
    cdef Py_ssize_t stride
    cdef double *data  # [phase, stride]
    cdef char *ready  # by phase
    cdef double *tabulated  # the parameters that `data` is for
    cdef double *ages  # then as many copies of the ceiling on death rates
    cdef double *shares  # [node, (its cell, the cell below, the cell above, among the ages inside)]
    cdef int *cells  # [node, (its cell, the cell below)]

    def __init__(self, plan, grid):
        self.runner = Runner(plan.functions, BATCH // LANES)
        self.partitions, self.edges, self.columns = plan.partitions, plan.edges, plan.columns
        self.tables, self.windows, self.stride = grid.tables, grid.windows, grid.stride
        self.phases, self.cuts, self.jumps = grid.phases, grid.cuts, grid.jumps
        self.width, self.end, self.count = grid.width, grid.end, grid.count
        self.data = self.doubles(self.stride * self.phases.shape[0])
        self.ready = <char *> self.doubles(self.phases.shape[0] // 8 + 1)
        self.tabulated = self.doubles(self.columns.shape[0] + 1)
        self.ages = self.doubles(7 * BATCH)
        self.shares, self.cells = self.ages + 2 * BATCH, <int *> (self.ages + 6 * BATCH)
        fill(<vec *> (self.ages + BATCH), splat(grid.ceiling), BATCH // LANES)
        self.runner.read_from(1, <vec *> self.ages, BATCH // LANES)

    cdef void prepare(self, const double *values) noexcept nogil:
        """Discard the tables, unless they are for these parameters."""
        cdef int i, last = self.columns.shape[0]
        cdef bint current = self.tabulated[last] != 0
        for i in range(last):
            current = current and self.tabulated[i] == values[self.columns[i]]
            self.tabulated[i] = values[self.columns[i]]
        if not current:
            self.runner.run_with(0, values)
            memset(self.ready, 0, self.phases.shape[0])
        self.tabulated[last] = 1

    cdef inline const double *at_phase(self, int phase) noexcept nogil:
        """The tables of one phase. They are made on first use, since a point may leave out most phases."""
        cdef double *data = self.data + phase * self.stride
        if not self.ready[phase]:
            self.tabulate(self.phases[phase], data)
            self.ready[phase] = True
        return data

    cdef void tabulate(self, double phase, double *data) noexcept nogil:
        """Fill `data`, which is `stride` long, with the tables of any phase."""
        cdef int j, i, below, stop, cut = 0
        cdef double low, high, size, left, right, moment, slack = 1e-9 * self.width
        cdef bint broken
        memset(data, 0, self.stride * sizeof(double))
        for j in range(self.count):
            low, high = max(phase + (j - 1) * self.width, 0), phase + j * self.width
            size = self.width if j else phase
            for i in range(self.tables.shape[0]):
                if self.tables[i, 0] >= WIDTH:
                    data[self.tables[i, 2] + j] = size if self.tables[i, 0] == WIDTH else 1 / size
            if low >= self.end - slack:
                continue
            while cut < self.cuts.shape[0] and self.cuts[cut] <= low + slack * self.jumps[cut]:
                cut += 1
            broken, stop = high > self.end + slack, cut
            while stop < self.cuts.shape[0] and self.cuts[stop] < high - slack:
                broken = broken or self.jumps[stop]
                stop += 1
            # The slope comes from both neighbours, except beside the youngest cohort, which may be a sliver.
            below = j - 1 if j > 1 else j
            moment = broken / (2 * self.width if j > 1 else 0.5 * (size + self.width))
            for cut in range(cut, stop + 1):
                left = low if cut == 0 else max(low, self.cuts[cut - 1])
                left = low if cut and self.jumps[cut - 1] and left <= low + slack else left
                right = self.cuts[cut] if cut < stop else self.end if high > self.end + slack else high
                for i in range(3):
                    self._add(left + (right - left) * GAUSS_NODES[i], (right - left) * GAUSS_WEIGHTS[i], j, below,
                              low, size, moment, data)
            cut = stop
        self._flush(data)
        for i in range(self.tables.shape[0]):  # a mean enters nonlinear terms, so cells past the end need a sane one
            for j in range(self.count if self.tables[i, 0] == MEAN else 0):
                if j and phase + (j - 1) * self.width >= self.end - slack:
                    data[self.tables[i, 2] + j] = data[self.tables[i, 2] + j - 1]

    cdef inline void _add(self, double age, double weight, int cell, int below, double low, double size,
                          double moment, double *data) noexcept nogil:
        cdef double *shares = self.shares + 4 * self.pending
        moment *= weight * (age - low - 0.5 * size)
        self.ages[self.pending] = age
        self.cells[2 * self.pending], self.cells[2 * self.pending + 1] = cell, below
        shares[0] = shares[3] = weight / size
        shares[1] = shares[2] = 0
        if moment:
            shares[1], shares[2] = -moment / (self.width if below else size), moment / self.width
            shares[3] = weight / min(size, self.end - low)
        self.pending += 1
        if self.pending == BATCH:
            self._flush(data)

    cdef void _flush(self, double *data) noexcept nogil:
        cdef int i, k, part, window, share
        cdef const double *values
        cdef double *table
        self.runner.run(1, (self.pending + GROUP * LANES - 1) // (GROUP * LANES))
        for i in range(self.tables.shape[0]):
            if self.tables[i, 0] >= WIDTH:
                continue
            values, table, part = lanes(self.runner.output(1, i)), data + self.tables[i, 2], self.tables[i, 1]
            share = 3 if self.tables[i, 0] == MEAN else 0
            for k in range(self.pending):
                if part >= 0:
                    window = self.partitions[part, 0]
                    window += band_of(&self.edges[window], self.partitions[part, 1], self.ages[k])
                    table = data + self.tables[i, 2] + self.windows[window, 2] - self.windows[window, 0]
                table[self.cells[2 * k]] += self.shares[4 * k + share] * values[k]
                if self.shares[4 * k + 2] and not share:
                    table[self.cells[2 * k + 1]] += self.shares[4 * k + 1] * values[k]
                    table[self.cells[2 * k] + 1] += self.shares[4 * k + 2] * values[k]
        self.pending = 0
