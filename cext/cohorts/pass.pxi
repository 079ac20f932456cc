# One pass over the cohorts of a point: with the drives given, it solves (1 - q A) X = Z in each cohort, sums the
# integrals of X, and writes the next Z = X + extension*(X - Z).
#
# A register program can do all of that for any model. Where A is triangular, the rows of triangular.h take the step and
# the linear integrals, and leave the program only the nonlinear ones. They are kept beside it for speed alone: without
# them a sweep of the sei model takes twice as long.

cdef enum:
    BLOCK = 8  # groups of vectors that go through the whole program together, so that its temporaries stay in cache


@cython.final
cdef class Pass(Workspace):
    cdef int build(self, plan, banded_rates, AgeTables tables, Runner scalars, Shared shared,
                   Storage storage) except -1:
        self.shared, self.storage, self.tables = shared, storage, tables
        self.runner, self.banded_rates = Runner(plan.program, BLOCK * GROUP), banded_rates
        self.banded_integrals, self.plain_integrals = plan.banded_integrals, plan.plain_integrals
        self.has_rows, self.has_program = plan.triangular is not None, self.runner.output_count(PASS_COHORTS) > 0
        if self.has_rows:
            self.triangular = Triangular()
            self.triangular.build(plan.triangular, tables, scalars, storage)
        return 0

    cdef inline Py_ssize_t run(self, const Track *track, int lane, bint again) noexcept nogil:
        """`again` repeats a pass with other drives. Returns the number of updates of one density in one cohort."""
        cdef Operands operands
        cdef Py_ssize_t work = 0
        if self.has_rows:
            operands.tables, operands.z = <vec *> track.tables, <vec *> track.now
            operands.next, operands.lane = <vec *> (track.next + track.shift), lane
            operands.extension = lanes(self.shared.scalars + EXTENSION)[lane]
            work = self.triangular.solve(&operands, track.occupied, again, self.shared.integrals)
        if not self.has_program:
            return work
        self._run_program(track, lane)
        return self.storage.densities * self.storage.cohorts

    cdef void _run_program(self, const Track *track, int lane) noexcept nogil:
        """After rows it reads their X. Without rows it reads Z, and its first outputs are the next Z."""
        cdef Storage storage = self.storage
        cdef int first_rate = storage.densities, first_table = first_rate + self.banded_rates.shape[0]  # inputs
        cdef int first_banded = 0 if self.has_rows else storage.densities  # outputs
        cdef int first_plain = first_banded + self.banded_integrals.shape[0]
        cdef const double *people = storage.people if self.has_rows else track.now
        cdef const double *array
        cdef vec *sums
        cdef int i, k, cohort = 0
        for i in range(self.banded_rates.shape[0]):
            self.tables.combine_bands(
                self.banded_rates[i].table, track.tables,
                lanes(self.shared.scalars + FIRST_DRIVE + self.banded_rates[i].first_drive) + lane,
                storage.rates + i * storage.spacing)
        self.runner.run_with_lane(PASS_SETUP, self.shared.parameters, lane)
        self.runner.run_with_lane(PASS_SCALARS, self.shared.scalars, lane)
        for i in range(self.plain_integrals.shape[0]):
            fill(self.runner.output(PASS_COHORTS, first_plain + i), splat(0), GROUP)
        while cohort < storage.cohorts:
            for i in range(self.runner.used_inputs(PASS_COHORTS)):
                k = self.runner.position_of(PASS_COHORTS, i)
                if k < first_rate:
                    array = people + k * storage.spacing
                elif k < first_table:
                    array = storage.rates + (k - first_rate) * storage.spacing
                else:
                    array = track.tables + self.tables.window(k - first_table, -1).offset
                self.runner.read_input_from(PASS_COHORTS, i, <vec *> (array + cohort))
            for i in range(first_banded):
                array = track.next + track.shift + i * storage.spacing
                self.runner.write_output_to(PASS_COHORTS, i, <vec *> (array + cohort))
            for i in range(self.banded_integrals.shape[0]):
                array = storage.integrands + i * storage.spacing
                self.runner.write_output_to(PASS_COHORTS, first_banded + i, <vec *> (array + cohort))
            self.runner.run(PASS_COHORTS, min(BLOCK, (storage.cohorts - cohort) // GROUP_SIZE))
            cohort += BLOCK * GROUP_SIZE
        for i in range(self.plain_integrals.shape[0]):
            sums = self.runner.output(PASS_COHORTS, first_plain + i)  # one for each vector of a group
            k = self.plain_integrals[i]
            lanes(self.shared.integrals + k)[lane] = vsum((sums[0] + sums[1]) + (sums[2] + sums[3]))
        for i in range(self.banded_integrals.shape[0]):
            self.tables.sum_bands(
                self.banded_integrals[i].table, track.tables, storage.integrands + i * storage.spacing,
                lanes(self.shared.integrals + self.banded_integrals[i].first_integral) + lane)
