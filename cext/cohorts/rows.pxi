# The rows of trajectory/cohorts/rows.py, laid out for rows.h on one grid of cohorts.

cdef extern from "cohorts/rows.h" nogil:
    enum: FEW, LOSS, GAIN, EVEN_GAIN, SUM
    ctypedef struct Row:
        int terms[4]
        intptr_t offset
        const double *diagonal
        vec *x
        vec *kept
    ctypedef struct Term:
        intptr_t offset
        const double *scalar
        vec *other
    ctypedef struct Stretch:
        intptr_t stop
        const Row *rows
        const Term *terms
    ctypedef struct Sweep:
        const vec *tables
        const vec *z
        vec *next
        intptr_t count
        double reach
        int lane
    void advance_rows(const Stretch *, int, const Sweep *)
    void advance_lone_row(const Stretch *, const Sweep *)

cdef enum:
    QUANTUM = GROUP * LANES


@cython.final
cdef class Rows(Workspace):
    cdef Stretch *stretches
    cdef vec *sums
    cdef const int[::1] slots
    cdef int count, settled, settled_slots
    cdef bint lone

    cdef int build(self, plan, Cells cells, Runner scalars, int section, double *state, Py_ssize_t spacing) except -1:
        """The scalars are the outputs of a `section`. Densities lie `spacing` apart, in `state` as in Z."""
        cdef const int[:, ::1] rows = plan.rows, terms = plan.terms
        cdef int i, k, total = 0
        cdef const int *window
        cdef vec *groups = self.vectors(GROUP * len(rows))
        self.slots, self.sums = plan.slots, self.vectors(len(plan.slots))
        self.count, self.settled, self.settled_slots = len(rows), plan.settled, plan.settled_slots
        cdef int[:, ::1] spans = np.empty((len(terms), 3), np.intc)  # first cohort, last + 1, offset of the table
        stops = {cells.count}
        for k in range(len(terms)):
            spans[k, 0], spans[k, 1] = 0, cells.count
            spans[k, 2] = cells.tables[terms[k, 2], 2] if terms[k, 2] >= 0 else 0
            if terms[k, 3] >= 0:
                window = &cells.windows[cells.partitions[cells.tables[terms[k, 2], 1], 0] + terms[k, 3], 0]
                spans[k, 0], spans[k, 1] = window[0], window[0] + window[1]
                spans[k, 2] += window[2] - window[0]
                stops.update((spans[k, 0], spans[k, 1]))
        cdef const int[::1] ends = np.array(sorted(stops - {0}), np.intc)
        for i in range(len(ends)):
            for k in range(len(terms)):
                total += spans[k, 0] < ends[i] <= spans[k, 1]
        self.stretches = <Stretch *> self.doubles(len(ends) * sizeof(Stretch) // 8)
        cdef Row *row = <Row *> self.doubles(len(ends) * len(rows) * sizeof(Row) // 8)
        cdef Term *term = <Term *> self.doubles(total * sizeof(Term) // 8)
        for i in range(len(ends)):
            self.stretches[i].stop, self.stretches[i].rows, self.stretches[i].terms = ends[i] // LANES, row, term
            for k in range(len(rows)):
                row[k].offset = rows[k, 0] * spacing // LANES
                row[k].diagonal = lanes(scalars.output(section, rows[k, 1]))
                row[k].x = groups + GROUP * rows[k, 0] if rows[k, 2] else NULL
                row[k].kept = <vec *> state + row[k].offset if rows[k, 3] else NULL
            for k in range(len(terms)):
                if spans[k, 0] < ends[i] <= spans[k, 1]:
                    row[terms[k, 0]].terms[terms[k, 1]] += 1
                    term.offset, term.scalar = spans[k, 2] // LANES, lanes(scalars.output(section, terms[k, 4]))
                    term.other = self.sums + terms[k, 5] if terms[k, 1] == SUM else groups + GROUP * terms[k, 5]
                    term += 1
            row += len(rows)
        if len(rows) == 1 == len(ends) and not rows[0, 3]:
            self.lone = max(self.stretches.rows.terms[LOSS], self.stretches.rows.terms[SUM]) <= FEW
        return 0

    cdef inline Py_ssize_t advance(self, Sweep *sweep, int cohorts, bint again, vec *integrals) noexcept nogil:
        """Returns the number of cohorts, times rows, that it updated. `again` repeats the pass with other drives."""
        cdef int i, rows = self.count - again * self.settled
        if not rows:
            return 0
        sweep.count = (cohorts + QUANTUM - 1) // QUANTUM * GROUP
        if self.lone:
            advance_lone_row(self.stretches, sweep)
        else:
            advance_rows(self.stretches, rows, sweep)
        for i in range(self.slots.shape[0] - again * self.settled_slots):
            lanes(integrals + self.slots[i])[sweep.lane] = vsum(self.sums[i])
            self.sums[i] = splat(0)
        return rows * sweep.count * LANES
