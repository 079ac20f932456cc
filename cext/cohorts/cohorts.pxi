# The cohorts of one clock, with neighbouring cohorts in the lanes.
#
# The trapezoid rule is kept in the form Z = X + q*A*X, where X are the cohort totals and 2*q the coming step.
# One pass solves (1 - q*A) X = Z at the new time, sums the integrals, and writes the next Z to a second buffer, one
# place further on if a new cohort begins. A repeated pass therefore starts from the same Z, and nothing is ever moved.
# trajectory/cohorts/passes.py divides a pass between the rows of rows.h and a register program.
#
# The stepper follows several points at once. The numbers of each are in one lane, and its cohorts in one track.

cdef enum:
    PASS_SETUP, PASS_SCALARS, PASS_COHORTS

cdef enum:
    STEP, RECORDING_STEP, RESTART  # kinds of pass; a restart takes X as given

cdef enum:
    BLOCK = 8  # groups of vectors that run through the whole program together, so that temporaries stay in cache

cdef struct Shared:  # the stepper's vectors
    vec *values  # the parameters
    vec *scalars  # q, the reach of the next Z, the drives
    vec *integrals

cdef struct Progress:  # of the point in one lane
    Py_ssize_t index  # -1 if the lane is idle
    Py_ssize_t node
    int kind, passes  # of the passes at this node, and how many there have been
    int stride  # to the next node
    double coming  # half of the step to it
    double work

cdef struct Track:
    double *now
    double *next
    void *cells  # Cells; points with the same tables have the same
    int occupied  # cohorts that hold anyone


@cython.final
cdef class Pass(Workspace):
    cdef Runner runner
    cdef Rows rows
    cdef const int[:, ::1] gathers  # table, first slot: the integral over each band's window of what the program writes
    cdef const int[::1] dots  # the slot of each plain integral that the program forms
    cdef bint programmed

    def __init__(self, plan, Cohorts cohorts):
        self.runner, self.rows = Runner(plan.program, BLOCK * GROUP), Rows()
        self.gathers, self.dots = plan.gathers, plan.dots
        self.programmed = self.runner.output_count(PASS_COHORTS) > 0
        if len(plan.rows.rows):
            self.rows.build(plan.rows, cohorts.layout, cohorts.scalars, PASS_SCALARS, cohorts.state, cohorts.spacing)


@cython.final
cdef class Cohorts(Workspace):
    cdef Shared shared
    cdef Track *tracks
    cdef Cells layout  # of the tables, which is the same in all tracks
    cdef Runner scalars  # gives the births, then the scalars of the rows
    cdef Pass step, recording_step, restart
    cdef int n, count, inhabited
    cdef int last  # the open cohort of an unbounded clock, which nobody outgrows; else -1
    cdef Py_ssize_t spacing
    cdef const int[:, ::1] spreads  # table, first drive: an array that is the sum of the bands' windows times drives
    cdef const int[::1] phase
    cdef const unsigned char[::1] shifts
    cdef const double[:, ::1] initial
    cdef double *state  # X, as far as the rows keep it
    cdef double *arrays  # the spreads, then the integrands to gather
    cdef vec *youngest  # Z of the youngest cohort, before the births at the new time
    cdef const double *given_tables  # if set, a pass uses these in place of its node's, and begins no new cohort
    cdef Cohorts following

    cdef int build(self, plan, grid, initial, int tracks, bint same_tables) except -1:
        cdef Cells cells
        cdef int lane
        self.scalars, self.spreads = Runner(plan.scalars, 1), plan.spreads
        self.scalars.read_from(PASS_SETUP, self.shared.values, 1)
        self.scalars.read_from(PASS_SCALARS, self.shared.scalars, 1)
        self.phase, self.shifts, self.initial = grid.phase, grid.shifts, initial
        self.n, self.count, self.last = len(initial), grid.count, grid.last
        self.spacing = self.count + 24  # room for the shift; also keeps the arrays out of each other's cache sets
        self.state = self.doubles(self.spacing * self.n)
        self.arrays = self.doubles(self.spacing * (len(plan.spreads) + len(plan.passes[RESTART].gathers)))
        self.youngest = self.vectors(self.n)
        self.tracks = <Track *> self.doubles(tracks * sizeof(Track) // 8 + 1)
        self.layout = Cells(plan, grid)
        for lane in range(tracks):
            cells = self.layout if same_tables or lane == 0 else Cells(plan, grid)
            self.kept.append(cells)
            self.tracks[lane].cells = <void *> cells
            self.tracks[lane].now = self.doubles(2 * self.spacing * self.n)
            self.tracks[lane].next = self.tracks[lane].now + self.spacing * self.n
        self.step, self.recording_step, self.restart = [Pass(x, self) for x in plan.passes]
        # A program reads X of all cohorts. Rows alone stop at the oldest that holds anyone.
        self.inhabited = np.flatnonzero(initial.any(axis=0)).max(initial=0) + 1
        if self.recording_step.programmed:
            self.inhabited = self.count
        return 0

    cdef void begin(self, int lane, const double *values) noexcept nogil:
        cdef Track *track = self.tracks + lane
        cdef int i
        (<Cells> track.cells).prepare(values)
        self.scalars.run(PASS_SETUP, 1)
        track.occupied = self.inhabited
        memset(min(track.now, track.next), 0, 2 * self.n * self.spacing * sizeof(double))
        for i in range(self.n):
            memcpy(track.now + i * self.spacing, &self.initial[i, 0], self.count * sizeof(double))
            lanes(self.youngest + i)[lane] = self.initial[i, 0]
        if self.following is not None:
            self.following.begin(lane, values)

    cdef void attempt(self, Progress *points, int tracks) noexcept nogil:
        """One pass for each point in progress, over this clock and the following ones."""
        cdef Progress *point
        cdef vec *first
        cdef vec births
        cdef int i, lane
        self.scalars.run(PASS_SCALARS, 1)
        for i in range(self.n):
            births = self.youngest[i] + self.shared.scalars[0] * self.scalars.output(PASS_SCALARS, i)[0]
            for lane in range(tracks):
                first = <vec *> (self.tracks[lane].now + i * self.spacing)
                first[0] = with_lane(first[0], 0, lanes(&births)[lane])
        for lane in range(tracks):
            point = points + lane
            if point.index >= 0:
                point.work += self._pass(
                    <void *> self.step if point.kind == STEP else
                    <void *> self.recording_step if point.kind == RECORDING_STEP else <void *> self.restart,
                    lane, point)
        if self.following is not None:
            self.following.attempt(points, tracks)

    cdef inline void advance(self, int lane, Py_ssize_t node, double q) noexcept nogil:
        """Accept the last pass. `q` is half of the coming step."""
        cdef Track *track = self.tracks + lane
        cdef int i, shift = self.shifts[node]
        cdef double *cohorts
        track.now, track.next = track.next, track.now
        track.occupied = min(track.occupied + shift, self.count)
        for i in range(self.n):
            cohorts = track.now + i * self.spacing
            if self.last >= 0 and shift:
                cohorts[self.last], cohorts[self.last + 1] = cohorts[self.last] + cohorts[self.last + 1], 0
            lanes(self.youngest + i)[lane] = (
                (0 if shift else cohorts[0]) + q * lanes(self.scalars.output(PASS_SCALARS, i))[lane])
        if self.following is not None:
            self.following.advance(lane, node, q)

    cdef inline Py_ssize_t _pass(self, void *plan, int lane, const Progress *point) noexcept nogil:
        """Returns the number of cohorts, times compartments, that it updated."""
        cdef Track *track = self.tracks + lane
        cdef const double *tables = self.given_tables
        cdef int shift = 0
        cdef Py_ssize_t work
        cdef Sweep sweep
        if tables == NULL:
            tables, shift = (<Cells> track.cells).at_phase(self.phase[point.node]), self.shifts[point.node]
        sweep.tables, sweep.z, sweep.next = <vec *> tables, <vec *> track.now, <vec *> (track.next + shift)
        sweep.lane, sweep.reach = lane, lanes(self.shared.scalars + 1)[lane]
        work = (<Pass> plan).rows.advance(&sweep, track.occupied, point.passes > 0, self.shared.integrals)
        if not (<Pass> plan).programmed:
            return work
        self._run_program(<Pass> plan, lane, shift, tables)
        return self.n * self.count

    cdef void _run_program(self, Pass plan, int lane, int shift, const double *tables) noexcept nogil:
        """After rows it reads X and forms integrands. Without rows it reads Z, and writes the next Z first."""
        cdef int written = 0 if plan.rows.count else self.n, spreads = self.spreads.shape[0], i, k, first = 0
        cdef int gathers = plan.gathers.shape[0]
        cdef const double *people = self.state if plan.rows.count else self.tracks[lane].now
        cdef double *ahead = self.tracks[lane].next + shift
        cdef double *gathered = self.arrays + spreads * self.spacing
        cdef const double *at
        cdef vec *sums
        for i in range(spreads):
            self._spread(self.spreads[i, 0], tables, lanes(self.shared.scalars + 2 + self.spreads[i, 1]) + lane,
                         self.arrays + i * self.spacing)
        plan.runner.run_with_lane(PASS_SETUP, self.shared.values, lane)
        plan.runner.run_with_lane(PASS_SCALARS, self.shared.scalars, lane)
        for i in range(plan.dots.shape[0]):
            fill(plan.runner.output(PASS_COHORTS, written + gathers + i), splat(0), GROUP)
        while first < self.count:
            for i in range(plan.runner.used_inputs(PASS_COHORTS)):
                k = plan.runner.position_of(PASS_COHORTS, i)
                if k < self.n:
                    at = people + k * self.spacing
                elif k < self.n + spreads:
                    at = self.arrays + (k - self.n) * self.spacing
                else:
                    at = tables + self.layout.tables[k - self.n - spreads, 2]
                plan.runner.read_input_from(PASS_COHORTS, i, <vec *> (at + first))
            for i in range(written):
                plan.runner.write_output_to(PASS_COHORTS, i, <vec *> (ahead + i * self.spacing + first))
            for i in range(gathers):
                plan.runner.write_output_to(PASS_COHORTS, written + i, <vec *> (gathered + i * self.spacing + first))
            plan.runner.run(PASS_COHORTS, min(BLOCK, (self.count - first) // QUANTUM))
            first += BLOCK * QUANTUM
        for i in range(plan.dots.shape[0]):
            sums = plan.runner.output(PASS_COHORTS, written + gathers + i)
            lanes(self.shared.integrals + plan.dots[i])[lane] = vsum((sums[0] + sums[1]) + (sums[2] + sums[3]))
        for i in range(gathers):
            self._gather(plan.gathers[i, 0], tables, gathered + i * self.spacing,
                         lanes(self.shared.integrals + plan.gathers[i, 1]) + lane)

    # Windows begin and end on whole vectors. The numbers of neighbouring bands are a vector apart.

    cdef void _spread(self, int table, const double *tables, const double *drives, double *out) noexcept nogil:
        cdef const int *partition = &self.layout.partitions[self.layout.tables[table, 1], 0]
        cdef const int *window
        cdef const vec *weights
        cdef vec *cells
        cdef double drive
        cdef int band, j, shared, filled = 0
        for band in range(partition[1]):
            window = &self.layout.windows[partition[0] + band, 0]
            weights, cells = <vec *> (tables + self.layout.tables[table, 2] + window[2]), <vec *> (out + window[0])
            drive = drives[band * LANES]
            shared = min(filled - window[0], window[1]) // LANES
            for j in range(shared):
                cells[j] = cells[j] + drive * weights[j]
            for j in range(shared, window[1] // LANES):
                cells[j] = drive * weights[j]
            filled = max(filled, window[0] + window[1])

    cdef void _gather(self, int table, const double *tables, const double *values, double *out) noexcept nogil:
        cdef const int *partition = &self.layout.partitions[self.layout.tables[table, 1], 0]
        cdef const int *window
        cdef const vec *weights
        cdef const vec *cells
        cdef vec even, odd
        cdef int band, j, count
        for band in range(partition[1]):
            window = &self.layout.windows[partition[0] + band, 0]
            weights, cells = <vec *> (tables + self.layout.tables[table, 2] + window[2]), <vec *> (values + window[0])
            count = window[1] // LANES
            even, odd = splat(0), weights[count - 1] * cells[count - 1] if count % 2 else splat(0)
            for j in range(0, count - 1, 2):
                even, odd = even + weights[j] * cells[j], odd + weights[j + 1] * cells[j + 1]
            out[band * LANES] = vsum(even + odd)
