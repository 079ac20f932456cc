# The accepted state of one clock, for the EventStepper.
#
# Cohorts keeps only Z = X + q A X, which fixes the length of the coming step. Here X and A X are kept apart, so Z can
# be formed for a step of any length, and a trial leaves the accepted state as it was. That takes two more loops over
# the cohorts in each step, which is why models without switches do not use it.
#
# Positions are in steps of the mesh from its start. The point is in the first lane.


@cython.final
cdef class AcceptedCohorts(Workspace):
    def __init__(self, Cohorts cohorts, grid, double step, bint linear):
        self.cohorts, self.step, self.linear, self.ratio = cohorts, step, linear, round(grid.width / step)
        cdef Storage storage = cohorts.storage
        self.densities, self.count, self.spacing = storage.densities, storage.cohorts, storage.spacing
        self.people = self.doubles(self.densities * self.spacing)
        self.slopes = self.doubles(self.densities * self.spacing)
        self.births, self.moments = self.doubles(self.densities), self.doubles(self.densities)
        self.tables = self.doubles(grid.table_size)

    cdef void begin(self) noexcept nogil:
        """Accept the initial state."""
        cdef Track *track = self.cohorts.track(0)
        cdef int i
        memcpy(self.people, track.now, self.densities * self.spacing * sizeof(double))
        memset(self.slopes, 0, self.densities * self.spacing * sizeof(double))
        for i in range(self.densities):
            self.births[i] = self.moments[i] = 0
        self.occupied, self.tabulated = track.occupied, NAN

    cdef void pose(self, double start, double stop, Py_ssize_t node) noexcept nogil:
        """Form Z and the tables for a step from `start` to `stop`, which is at `node`, or at none if that is -1."""
        cdef Track *track = self.cohorts.track(0)
        cdef double q = (stop - start) * self.step / 2, phase = (stop % self.ratio or self.ratio) * self.step
        cdef int i, j, shift = stop > start and start % self.ratio == 0
        cdef Py_ssize_t first
        cdef double *z
        self.shifted, track.occupied = shift, min(self.occupied + shift, self.count)
        track.shift = 0  # the cohorts move here, not in the pass
        for i in range(self.densities):
            first = i * self.spacing
            z = track.now + first
            z[0] = 0
            for j in range(min(self.occupied + 1, self.count)):
                z[j + shift] = self.people[first + j] + q * self.slopes[first + j]
            if shift:
                z[1], z[2] = z[1] + self.moments[i], z[2] - self.moments[i]
                self.cohorts.merge_oldest(z)
            self.cohorts.set_youngest(i, 0, z[0] + q * self.births[i])
        if node < 0 and phase != self.tabulated:
            (<AgeTables> track.age_tables).tabulate(phase, self.tables)
            self.tabulated = phase
        track.tables = self.tables
        if node >= 0:
            track.tables = self.cohorts.tables_at(0, node)

    cdef void accept(self, double position, double q) noexcept nogil:
        """Accept the last pass: a step of 2*q, which wrote X, or with q = 0 a restart, which wrote X + step*A*X."""
        cdef Track *track = self.cohorts.track(0)
        cdef double born, inverse = 1 / (q or self.step), filled = position % self.ratio / self.ratio
        cdef const double *people = track.next if q else track.now
        cdef Py_ssize_t i, j, first
        self.occupied = track.occupied
        for i in range(self.densities):
            first = i * self.spacing
            for j in range(first, first + self.occupied):
                self.people[j], self.slopes[j] = people[j], (track.next[j] - track.now[j]) * inverse
            born = self.cohorts.births(i, 0)
            if self.shifted:
                self.moments[i] = 0
            if q == 0 and self.linear:
                # A jump in the births leaves a jump of the density inside a cohort. As in age_tables.pxi, passing its
                # first moment to a neighbour turns an error of second order into one of third.
                self.moments[i] += (born - self.births[i]) * self.ratio * self.step * filled * (1 - filled) / 2
            self.births[i] = born
