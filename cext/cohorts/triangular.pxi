# The rows and terms that trajectory/cohorts/triangular.py plans, with the addresses that triangular.h needs.
#
# The term of a band is zero outside its window. So the cohorts are divided into stretches at the ends of all windows,
# and each stretch lists only the terms that it needs.

cdef inline bint covers(Window window, int stop) noexcept nogil:
    """Whether the stretch that ends at `stop` lies in `window`."""
    return window.first < stop <= window.first + window.cohorts


@cython.final
cdef class Triangular(Workspace):
    cdef int build(self, plan, AgeTables tables, Runner scalars, Storage storage) except -1:
        cdef const RowPlan[::1] rows = plan.rows
        cdef const TermPlan[::1] terms = plan.terms
        cdef Window *windows = <Window *> self.allocate(terms.shape[0], sizeof(Window))
        cdef vec *groups = self.vectors(GROUP * storage.densities)
        cdef Row *row
        cdef Term *term
        cdef int i, k, stop, count
        self.rows, self.integrals, self.sums = rows.shape[0], plan.integrals, self.vectors(len(plan.integrals))
        self.undriven_rows, self.undriven_integrals = plan.undriven_rows, plan.undriven_integrals
        stops = {storage.cohorts}
        for k in range(terms.shape[0]):
            windows[k] = Window(first=0, cohorts=storage.cohorts, offset=0)
            if terms[k].table >= 0:
                windows[k] = tables.window(terms[k].table, terms[k].band)
            stops.update((windows[k].first, windows[k].first + windows[k].cohorts))
        stops.discard(0)
        count = 0
        for stop in stops:
            for k in range(terms.shape[0]):
                count += covers(windows[k], stop)
        # The rows and the terms of all stretches are each one array, in the order in which a pass reads them.
        self.stretches = <Stretch *> self.allocate(len(stops), sizeof(Stretch))
        row = <Row *> self.allocate(len(stops) * self.rows, sizeof(Row))
        term = <Term *> self.allocate(count, sizeof(Term))
        for i, stop in enumerate(sorted(stops)):
            self.stretches[i] = Stretch(stop=stop // LANES, rows=row, terms=term)
            for k in range(self.rows):
                row[k].offset = rows[k].density * storage.spacing // LANES
                row[k].diagonal = lanes(scalars.output(PASS_SCALARS, rows[k].diagonal))
                row[k].x = groups + GROUP * rows[k].density if rows[k].read_by_rows else NULL
                row[k].kept = <vec *> storage.people + row[k].offset if rows[k].read_by_program else NULL
            for k in range(terms.shape[0]):
                if covers(windows[k], stop):
                    row[terms[k].row].terms[terms[k].kind] += 1
                    term.offset = (windows[k].offset - windows[k].first) // LANES
                    term.scalar = lanes(scalars.output(PASS_SCALARS, terms[k].scalar))
                    if terms[k].kind == INTEGRAL:
                        term.operand = self.sums + terms[k].operand
                    else:
                        term.operand = groups + GROUP * terms[k].operand
                    term += 1
            row += self.rows
        if self.rows == 1 == len(stops) and not rows[0].read_by_program:
            row = <Row *> self.stretches.rows
            self.single = max(row.terms[<int> DIAGONAL], row.terms[<int> INTEGRAL]) <= FEW
        return 0

    cdef inline Py_ssize_t solve(self, Operands *operands, int cohorts, bint again, vec *integrals) noexcept nogil:
        """For the first `cohorts`. `again` repeats a pass with other drives. Returns the number of updates."""
        cdef int i, rows = self.rows - again * self.undriven_rows
        if not rows:
            return 0
        operands.count = (cohorts + GROUP_SIZE - 1) // GROUP_SIZE * GROUP
        if self.single:
            solve_single_row(self.stretches, operands)
        else:
            solve_rows(self.stretches, rows, operands)
        for i in range(self.integrals.shape[0] - again * self.undriven_integrals):
            lanes(integrals + self.integrals[i])[operands.lane] = vsum(self.sums[i])
            self.sums[i] = splat(0)
        return rows * operands.count * LANES
