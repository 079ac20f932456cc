# The cohorts of one clock. Along a characteristic the transport equation is X' = A X, plus the births B in the youngest
# cohort. The trapezoid rule for a step of 2 q is
#
#     (1 - q A) X = Z + q B   at the end of the step,   where   Z = X + q (A X + B)   at its start.
#
# Only Z is stored. Once X is known, the Z of a next step of 2 q' follows without another product by A: it is
# X + (q'/q) (X - Z), plus the births. A pass writes that to a second buffer, one place further on if a new cohort
# begins. So a repeated pass starts from the same Z, and ageing moves no memory.

cdef enum:
    PADDING = 24  # doubles after each array: room for the shift, which also keeps the arrays in different cache sets


@cython.final
cdef class Cohorts(Workspace):
    cdef int build(self, plan, grid, initial, Shared shared, int concurrent, bint same_tables) except -1:
        """For `concurrent` points at once, which may have the `same_tables`."""
        cdef int lane, densities = len(initial)
        cdef Py_ssize_t spacing = grid.cohorts + PADDING
        cdef AgeTables tables = AgeTables(plan, grid)
        self.shared, self.scalars = shared, Runner(plan.scalars, 1)
        self.scalars.read_from(PASS_SETUP, shared.parameters, 1)
        self.scalars.read_from(PASS_SCALARS, shared.scalars, 1)
        self.phase, self.shifts, self.open_cohort, self.initial = grid.phase, grid.shifts, grid.open_cohort, initial
        self.storage.densities, self.storage.cohorts, self.storage.spacing = densities, grid.cohorts, spacing
        self.storage.people = self.doubles(spacing * densities)
        self.storage.rates = self.doubles(spacing * len(plan.banded_rates))
        self.storage.integrands = self.doubles(spacing * len(plan.restart.banded_integrals))  # it forms them all
        self.youngest = self.vectors(densities)
        self.step, self.recording_step, self.restart = Pass(), Pass(), Pass()
        self.step.build(plan.step, plan.banded_rates, tables, self.scalars, shared, self.storage)
        self.recording_step.build(plan.recording_step, plan.banded_rates, tables, self.scalars, shared, self.storage)
        self.restart.build(plan.restart, plan.banded_rates, tables, self.scalars, shared, self.storage)
        self.tracks = <Track *> self.allocate(concurrent, sizeof(Track))
        for lane in range(concurrent):
            if lane and not same_tables:
                tables = AgeTables(plan, grid)
            self.kept.append(tables)
            self.tracks[lane].age_tables = <void *> tables
            self.tracks[lane].now = self.doubles(spacing * densities)
            self.tracks[lane].next = self.doubles(spacing * densities)
        # A program reads all cohorts. Rows alone stop at the oldest that holds anyone.
        self.initially_occupied = np.flatnonzero(initial.any(axis=0)).max(initial=0) + 1
        if self.recording_step.has_program:
            self.initially_occupied = grid.cohorts
        return 0

    cdef void begin(self, int lane, const double *parameters) noexcept nogil:
        """Put the initial X into a lane, for a restart at the first node."""
        cdef Track *track = self.tracks + lane
        cdef size_t size = self.storage.densities * self.storage.spacing * sizeof(double)
        cdef int i
        (<AgeTables> track.age_tables).prepare(parameters)
        self.scalars.run(PASS_SETUP, 1)
        track.occupied, track.tables, track.shift = self.initially_occupied, self.tables_at(lane, 0), self.shifts[0]
        memset(track.now, 0, size)
        memset(track.next, 0, size)
        for i in range(self.storage.densities):
            memcpy(track.now + i * self.storage.spacing, &self.initial[i, 0], self.storage.cohorts * sizeof(double))
            self.set_youngest(i, lane, self.initial[i, 0])

    cdef inline void make_passes(self, Progress *points, int concurrent) noexcept nogil:
        """One pass for each point in progress, with the present drives."""
        cdef Progress *point
        cdef void *chosen
        cdef vec *first
        cdef vec z
        cdef int i, lane
        self.scalars.run(PASS_SCALARS, 1)
        for i in range(self.storage.densities):
            z = self.youngest[i] + self.shared.scalars[<int> HALF_STEP] * self.scalars.output(PASS_SCALARS, i)[0]
            for lane in range(concurrent):
                first = <vec *> (self.tracks[lane].now + i * self.storage.spacing)
                first[0] = with_lane(first[0], 0, lanes(&z)[lane])
        for lane in range(concurrent):
            point = points + lane
            if point.index >= 0:
                chosen = (<void *> self.step if point.kind == STEP else
                          <void *> self.recording_step if point.kind == RECORDING_STEP else <void *> self.restart)
                point.work += (<Pass> chosen).run(self.tracks + lane, lane, point.passes > 0)

    cdef inline void advance(self, int lane, Py_ssize_t node, double q) noexcept nogil:
        """Accept the last pass, and turn to a step of 2*q that ends at `node`."""
        cdef Track *track = self.tracks + lane
        cdef int i, shift = track.shift
        cdef double *cohorts
        track.now, track.next = track.next, track.now
        track.occupied = min(track.occupied + shift, self.storage.cohorts)
        for i in range(self.storage.densities):
            cohorts = track.now + i * self.storage.spacing
            if shift:
                self.merge_oldest(cohorts)
            self.set_youngest(i, lane, (0 if shift else cohorts[0]) + q * self.births(i, lane))
        track.tables, track.shift = self.tables_at(lane, node), self.shifts[node]

    cdef inline Track *track(self, int lane) noexcept nogil:
        return self.tracks + lane

    cdef inline double births(self, int density, int lane) noexcept nogil:
        """Per unit time, in the last pass."""
        return lanes(self.scalars.output(PASS_SCALARS, density))[lane]

    cdef inline void set_youngest(self, int density, int lane, double z) noexcept nogil:
        lanes(self.youngest + density)[lane] = z

    cdef inline void merge_oldest(self, double *cohorts) noexcept nogil:
        """After a shift of one density's `cohorts`, return to the open cohort those who have outgrown it."""
        cdef int last = self.open_cohort
        if last >= 0:
            cohorts[last], cohorts[last + 1] = cohorts[last] + cohorts[last + 1], 0

    cdef inline const double *tables_at(self, int lane, Py_ssize_t node) noexcept nogil:
        return (<AgeTables> self.tracks[lane].age_tables).at_phase(self.phase[node])
