# The trapezoid rule of stepper.pxi for one point, with steps that can be taken back and can end anywhere.
#
# The stepper keeps only Z = X + q*A*X, which fixes the length 2*q of the coming step. Here X and its slope A*X are
# kept apart, so Z can be formed for any step, and a trial leaves the accepted state as it was.
#
# Each switch has a margin, which is positive while the value at which the switch is held is right. `march` goes along
# the mesh until a margin turns negative. trajectory/cohorts/passage.py then locates the crossing with trials.
# Positions are in steps of the mesh from its start.

cdef double SLIVER = 20  # the slope from a step is formed anew for one this much longer, which would magnify its rounding
cdef double UNMOVED = 1e-13  # a relative change of the state between two passes that is put down to rounding
cdef double STALE = 16  # times the size of a drive: a scale above this no longer measures its residual
cdef double CANCELLED = 1e-2  # what rounding may leave in a drive that is the difference of nearly equal numbers


@cython.final
cdef class KeptCohorts(Workspace):
    """The accepted state of one clock."""
    cdef Cohorts cohorts
    cdef KeptCohorts following
    cdef double *people  # X, as [density, cohort]
    cdef double *slopes  # A*X
    cdef double *births  # [density]
    cdef double *moments  # [density]: people to move into the youngest cohort from the next, once it is complete
    cdef double *tables  # for a position between the nodes
    cdef double tabulated  # the phase that `tables` is for
    cdef double ratio, step
    cdef int occupied
    cdef bint shifted  # whether the last trial began a new cohort
    cdef bint linear  # whether all integrals are linear in the densities, so that a cohort may be negative

    def __init__(self, Cohorts cohorts, KeptCohorts following, double step, bint linear):
        self.cohorts, self.following, self.step, self.linear = cohorts, following, step, linear
        self.ratio = round(cohorts.layout.width / step)
        self.people, self.slopes = self.doubles(cohorts.n * cohorts.spacing), self.doubles(cohorts.n * cohorts.spacing)
        self.births, self.moments = self.doubles(cohorts.n), self.doubles(cohorts.n)
        self.tables = self.doubles(cohorts.layout.stride)

    cdef void begin(self) noexcept nogil:
        cdef int size = self.cohorts.n * self.cohorts.spacing, i
        memcpy(self.people, self.cohorts.tracks.now, size * sizeof(double))
        memset(self.slopes, 0, size * sizeof(double))
        for i in range(self.cohorts.n):
            self.births[i] = self.moments[i] = 0
        self.occupied, self.tabulated = self.cohorts.inhabited, NAN
        if self.following is not None:
            self.following.begin()

    cdef void load(self, double start, double stop, Py_ssize_t node) noexcept nogil:
        """Form Z for a step from `start` to `stop`, which is at `node` of the mesh, or at none if that is -1."""
        cdef Track *track = self.cohorts.tracks
        cdef double q = (stop - start) * self.step / 2, phase = (stop % self.ratio or self.ratio) * self.step
        cdef int i, j, shift = stop > start and start % self.ratio == 0, last = self.cohorts.last
        cdef Py_ssize_t first
        cdef double *z
        self.shifted, track.occupied = shift, min(self.occupied + shift, self.cohorts.count)
        for i in range(self.cohorts.n):
            first = i * self.cohorts.spacing
            z = track.now + first
            z[0] = 0
            for j in range(min(self.occupied + 1, self.cohorts.count)):
                z[j + shift] = self.people[first + j] + q * self.slopes[first + j]
            if shift:
                z[1], z[2] = z[1] + self.moments[i], z[2] - self.moments[i]
            if shift and last >= 0:
                z[last], z[last + 1] = z[last] + z[last + 1], 0
            lanes(self.cohorts.youngest + i)[0] = z[0] + q * self.births[i]
        if node < 0 and phase != self.tabulated:
            self.cohorts.layout.tabulate(phase, self.tables)
            self.tabulated = phase
        self.cohorts.given_tables = self.tables
        if node >= 0:
            self.cohorts.given_tables = self.cohorts.layout.at_phase(self.cohorts.phase[node])
        if self.following is not None:
            self.following.load(start, stop, node)

    cdef void keep(self, double position, double q) noexcept nogil:
        """Accept the last pass: a step of 2*q, which wrote X, or with q = 0 a restart, which wrote X + step*A*X."""
        cdef Track *track = self.cohorts.tracks
        cdef double born, inverse = 1 / (q or self.step), filled = position % self.ratio / self.ratio
        cdef const double *reached = track.next if q else track.now
        cdef Py_ssize_t i, j, first
        self.occupied = track.occupied
        for i in range(self.cohorts.n):
            first = i * self.cohorts.spacing
            for j in range(first, first + self.occupied):
                self.people[j], self.slopes[j] = reached[j], (track.next[j] - track.now[j]) * inverse
            born = lanes(self.cohorts.scalars.output(PASS_SCALARS, i))[0]
            if self.shifted:
                self.moments[i] = 0
            if q == 0 and self.linear:
                # A jump in the births leaves a jump of the density inside a cohort. As in cells.pxi, passing its first
                # moment to a neighbour turns an error of second order into one of third.
                self.moments[i] += (born - self.births[i]) * self.ratio * self.step * filled * (1 - filled) / 2
            self.births[i] = born
        if self.following is not None:
            self.following.keep(position, q)


@cython.final
cdef class EventStepper(Workspace):
    """Works in the first lane of `stepper`, which must have one track and serve nothing else."""
    cdef Stepper stepper
    cdef KeptCohorts clocks
    cdef const double[::1] positions  # of the nodes
    cdef double step
    cdef int switches
    cdef int first_mode  # among the totals, which hold the value of each switch
    cdef int first_margin, first_size  # among the records; the size of a switch is that of the terms that it compares
    # The accepted state, at or after `node`:
    cdef readonly Py_ssize_t node
    cdef readonly double position
    cdef double last_half  # of the step that led to it; 0 after a restart
    cdef double *totals
    cdef double *changes
    cdef double *drives
    cdef bint predicted  # whether the stepper's drives are a prediction for a step like the last
    # The last trial:
    cdef Py_ssize_t trial_node
    cdef double trial_position
    cdef double *previous  # its totals and integrals in the pass before
    # The last two nodes since a restart, the later one second:
    cdef int passed
    cdef double[2] passed_positions
    cdef double *passed_margins  # [switch, 2]
    # Arrays that the caller reads:
    cdef double[::1] _records, _trial, _bands, _least_bands, _closest, _closest_sizes
    cdef readonly object records, trial  # of the accepted state and of the last trial
    cdef readonly object bands  # how far below 0 each margin may be before that counts as a crossing
    cdef readonly object least_bands  # for the caller to set
    cdef readonly object closest, closest_sizes  # each switch's lowest local minimum of the margin, and its size there

    def __init__(self, Stepper stepper, plan, mesh, columns):
        cdef Cohorts cohorts = stepper.cohorts
        self.stepper, self.poll, self.positions, self.step = stepper, stepper.poll, mesh.position, mesh.step
        self.switches, self.first_mode = columns.switches, columns.first_mode
        self.first_margin, self.first_size = columns.margins.start, columns.sizes.start
        for clock in reversed(plan.clocks):
            self.clocks, cohorts = KeptCohorts(cohorts, self.clocks, self.step, clock.linear), cohorts.following
        self.totals, self.changes = self.doubles(plan.totals), self.doubles(plan.totals)
        self.drives, self.previous = self.doubles(plan.drives), self.doubles(plan.totals + plan.slots)
        self.passed_margins = self.doubles(2 * self.switches)
        self.records, self.trial = np.zeros((2, plan.records))
        self.bands, self.least_bands, self.closest, self.closest_sizes = np.zeros((4, self.switches))
        self._records, self._trial, self._bands = self.records, self.trial, self.bands
        self._least_bands, self._closest, self._closest_sizes = self.least_bands, self.closest, self.closest_sizes

    @property
    def work(self):
        return self.stepper.points[0].work

    def begin(self, values, start, strides, out, roughness):
        """Go to the first node, where a `restart` must follow. The arguments are those of Stepper.run, for one point."""
        cdef Stepper stepper = self.stepper
        cdef int i
        stepper.values, stepper.start, stepper.strides, stepper.out = values, start, strides, out
        stepper.roughness, stepper.started = roughness, 0
        stepper._begin(0)
        self.clocks.begin()
        for i in range(stepper.totals):
            self.totals[i], self.changes[i] = stepper.start[0, i], 0
        memset(self.drives, 0, stepper.drives.count * sizeof(double))
        self.node, self.position, self.last_half, self.predicted = 0, 0, 0, False
        self.closest[:], self.closest_sizes[:], self.bands[:], self.least_bands[:] = INFINITY, 0, 0, 0

    def hold(self, const double[::1] modes):
        """Give the switches these values in what follows."""
        cdef int i
        for i in range(self.switches):
            self.totals[self.first_mode + i] = modes[i]

    def restart(self):
        """Form the drives, slopes and records of the accepted state anew. Returns whether they are finite."""
        self.passed = 0
        self.stepper.drives.forget(0)
        if not self.attempt(self.position):
            return False
        self.accept()
        return True

    def coming(self):
        """The position of the node at which the present step of the mesh ends."""
        return self.positions[self._coming()]

    def attempt(self, double position):
        """Try a step to a `position` no later than the coming node. Returns whether its equations could be solved."""
        cdef Py_ssize_t node = self._coming()
        cdef bint solved
        cdef unsigned mode = flush_subnormals()
        with nogil:
            if position == self.position:
                node = self._present()
            solved = self._attempt(position, node if node >= 0 and position == self.positions[node] else -1)
        restore_mode(mode)
        self.spend(self.stepper.cost)
        return solved

    def accept(self):
        self._accept()

    def pass_jump(self):
        """Go from the first node of a jump in time to the second, where a `restart` must follow."""
        self.node += 1

    def march(self):
        """Go along the mesh, and stop before a jump in time or a step that fails or crosses. True at the last node."""
        cdef Py_ssize_t node
        cdef unsigned mode = flush_subnormals()
        try:
            with nogil:
                while self.node + 1 < self.positions.shape[0]:
                    node = self._coming()
                    self._set_bands()
                    if self.positions[node] == self.position:
                        break
                    if not self._attempt(self.positions[node], node) or self._crossed():
                        break
                    self._accept()
                    self.spend(self.stepper.cost)
        finally:
            restore_mode(mode)
        return self.node + 1 == self.positions.shape[0]

    cdef inline Py_ssize_t _present(self) noexcept nogil:
        return self.node if self.position == self.positions[self.node] else -1

    cdef inline Py_ssize_t _coming(self) noexcept nogil:
        cdef int block = self.stepper.blocks[self.node]
        if self.stepper.strides is not None and block >= 0 and self.stepper.halves[self.node + 1] != 0:
            return self.node + self.stepper.strides[0, block]
        return min(self.node + 1, self.positions.shape[0] - 1)

    cdef inline void _set_bands(self) noexcept nogil:
        cdef int i
        cdef double size
        for i in range(self.switches):
            size = self._records[self.first_size + i]
            self._bands[i] = max(self.stepper.tolerance * size if isfinite(size) else 0, self._least_bands[i])

    cdef inline bint _crossed(self) noexcept nogil:
        cdef int i
        for i in range(self.switches):
            if self._trial[self.first_margin + i] < -self._bands[i]:
                return True
        return False

    cdef bint _attempt(self, double position, Py_ssize_t node) noexcept nogil:
        cdef double q = (position - self.position) * self.step / 2, time
        cdef int i
        if q > SLIVER * self.last_half > 0:
            if not self._attempt(self.position, self._present()):
                return False
            self._accept()
        if node >= 0:
            time = self.stepper.times[node]
        else:  # within the times of the nodes, which lie a hair's breadth inside a jump
            time = self.stepper.times[self.node] + (position - self.positions[self.node]) * self.step
            time = min(time, self.stepper.times[self._coming()])
        if not (self.predicted and node >= 0 and fabs(q - self.last_half) < 1e-6 * q):
            lanes(self.stepper.drives.known)[0] = self.predicted and node >= 0 and q != 0
            for i in range(self.stepper.drives.count):
                lanes(self.stepper.x + i)[0] = self.drives[i]
        self.predicted, self.trial_position, self.trial_node = False, position, node
        self.clocks.load(self.position, position, node)
        for i in range(self.stepper.totals):
            lanes(self.stepper.y + i)[0], lanes(self.stepper.z + i)[0] = self.totals[i], self.totals[i]
            if q:
                lanes(self.stepper.z + i)[0] += q * self.changes[i]
        self.stepper.points[0].node, self.stepper.points[0].passes = max(node, 0), 0
        self.stepper.points[0].kind = RECORDING_STEP if q else RESTART
        lanes(self.stepper.state)[0] = time
        lanes(self.stepper.state + 1)[0] = lanes(self.stepper.shared.scalars)[0] = q
        lanes(self.stepper.shared.scalars + 1)[0] = 0 if q else self.step
        lanes(self.stepper.stepping)[0], lanes(self.stepper.restarting)[0] = q != 0, q == 0
        lanes(self.stepper.repeating)[0] = 0
        if self._iterate() != DONE:
            self.stepper.drives.forget(0)
            return False
        for i in range(self._trial.shape[0]):
            self._trial[i] = lanes(self.stepper.core.output(
                CORE_RECORD, self.stepper.drives.count + self.stepper.totals + i))[0]
        return True

    cdef inline int _iterate(self) noexcept nogil:
        """Passes until the drives agree, or until they are so near a root that the state no longer feels them."""
        cdef int i, status = ITERATING
        cdef vec size, unsettled
        cdef double value
        cdef bint unmoved
        while status == ITERATING:
            size = self.stepper.make_pass(&unsettled)
            status = NO_CONVERGENCE if lanes(&unsettled)[0] else self.stepper._judge(0, lanes(&size)[0])
            if status == DONE and self._scale_is_stale():
                lanes(self.stepper.repeating)[0] = 0
                status = ITERATING if self.stepper.points[0].passes < MOST_PASSES else NO_CONVERGENCE
                continue
            unmoved = self.stepper.points[0].passes > PATIENT_PASSES and lanes(&size)[0] < CANCELLED * CANCELLED
            for i in range(self.stepper.totals + self.stepper.slots):
                value = lanes(self.stepper.y + i)[0]
                unmoved = unmoved and fabs(value - self.previous[i]) <= UNMOVED * fabs(value)
                self.previous[i] = value
            if status == ITERATING and unmoved:
                return DONE
        return status

    cdef inline bint _scale_is_stale(self) noexcept nogil:
        """Whether a residual looks small only beside an earlier iterate, as after one that came near a pole."""
        cdef int i
        for i in range(self.stepper.drives.count):
            if lanes(self.stepper.drives.residual + i)[0] != 0 and (
                    lanes(self.stepper.drives.scale + i)[0] > STALE * fabs(lanes(self.stepper.drives.given + i)[0]) + 2 * TINY):
                return True
        return False

    cdef void _accept(self) noexcept nogil:
        cdef double q = (self.trial_position - self.position) * self.step / 2
        cdef vec lane = with_lane(splat(0), 0, 1)
        cdef int i, record, count = self.stepper.drives.count
        self.clocks.keep(self.trial_position, q)
        for i in range(self.stepper.totals):
            self.totals[i] = lanes(self.stepper.y + i)[0]
            if q:
                self.changes[i] = (self.totals[i] - lanes(self.stepper.z + i)[0]) / q
            else:
                self.changes[i] = lanes(self.stepper.core.output(CORE_RECORD, count + i))[0]
        for i in range(count):
            self.drives[i] = lanes(self.stepper.x + i)[0]
        for i in range(self._trial.shape[0]):
            self._records[i] = self._trial[i]
        self.position, self.last_half, self.predicted = self.trial_position, q, True
        if self.stepper.roughness is not None:
            self.stepper._watch(lane)
        self.stepper.drives.predict(self.stepper.x, lane)
        if self.trial_node < 0:
            return
        self.node, record = self.trial_node, self.stepper.records[self.trial_node]
        for i in range(self._trial.shape[0] if record >= 0 else 0):
            self.stepper.out[0, i, record] = self._trial[i]
        if q or not self.passed:
            self._note_approaches()

    cdef inline void _note_approaches(self) noexcept nogil:
        """Where a margin was lowest at the node before this one, take the vertex of the parabola through all three."""
        cdef double before = self.passed_positions[1] - self.passed_positions[0]
        cdef double after = self.position - self.passed_positions[1]
        cdef double margin, fall, rise, curvature, slope, lowest
        cdef double *passed
        cdef int i
        for i in range(self.switches):
            passed, margin = self.passed_margins + 2 * i, self._records[self.first_margin + i]
            fall, rise = passed[0] - passed[1], margin - passed[1]
            if self.passed >= 2 and fall > 0 and rise >= 0 and fall + rise > self._bands[i]:
                curvature = (rise / after + fall / before) / (before + after)
                slope = rise / after - curvature * after
                lowest = passed[1] - slope * slope / (4 * curvature)
                if lowest < self._closest[i]:
                    self._closest[i], self._closest_sizes[i] = lowest, self._records[self.first_size + i]
            passed[0], passed[1] = passed[1], margin
        self.passed_positions[0], self.passed_positions[1] = self.passed_positions[1], self.position
        self.passed = min(self.passed + 1, 2)
