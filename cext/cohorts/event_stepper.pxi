# Follows one point along a mesh, with steps that can be taken back and can end anywhere.
#
# Each switch of the model is held in a mode, and has a guard that is positive while that mode is right. `march` goes
# along the mesh until a step ends with a negative guard. trajectory/cohorts/events.py then locates the crossing with
# trial steps. The step itself is that of trapezoid.pxi; only the state between steps is kept differently.
#
# Positions are in steps of the mesh from its start. The point is in the first lane.

cdef enum:
    # A slope is a difference over the last step. Before a step this many times longer it is formed anew by a restart,
    # since its rounding error would be magnified as much. The meshes of the Stepper obey the same bound.
    STEP_GROWTH = 20
MOST_STEP_GROWTH = STEP_GROWTH

# A drive that is the difference of nearly equal numbers may never meet the tolerance. The iteration then ends if
cdef double CANCELLED = 1e-2  # the residual is below this
cdef double UNMOVED = 1e-13  # and a pass changes no total or integral by more than this share


cdef inline vec first_lane() noexcept nogil:
    return with_lane(splat(0), 0, 1)


cdef inline bint unmoved(const vec *values, double *previous, int count) noexcept nogil:
    """Whether the first lane of `values` is as it was. It is then kept in `previous`."""
    cdef bint result = True
    cdef double value
    cdef int i
    for i in range(count):
        value = lanes(values + i)[0]
        result = result and fabs(value - previous[i]) <= UNMOVED * fabs(value)
        previous[i] = value
    return result


@cython.final
cdef class EventStepper(Trapezoid):
    def __init__(self, plan, mesh, initial, double tolerance, poll, places):
        cdef int i
        super().__init__(plan, mesh, initial, [True] * len(initial), 1, tolerance, poll)
        self.positions, self.step = mesh.positions, mesh.step
        self.switches, self.first_mode = places.switches, places.first_mode
        self.first_guard, self.first_size = places.guards.start, places.sizes.start
        self.accepted = <void **> self.allocate(self.clock_count, sizeof(void *))
        for i in range(self.clock_count):
            accepted = AcceptedCohorts(<Cohorts> self.clocks[i], mesh.grids[i], self.step, plan.clocks[i].linear)
            self.kept.append(accepted)
            self.accepted[i] = <void *> accepted
        self.totals, self.slopes = self.doubles(plan.totals), self.doubles(plan.totals)
        self.accepted_drives = self.doubles(plan.drives)
        self.previous_totals, self.previous_integrals = self.doubles(plan.totals), self.doubles(plan.integrals)
        self.earlier_guards, self.later_guards = self.doubles(self.switches), self.doubles(self.switches)
        self._records = self.records = np.zeros(plan.records)
        self._trial = self.trial = np.zeros(plan.records)
        self._deadbands = self.deadbands = np.zeros(self.switches)
        self._least_deadbands = self.least_deadbands = np.zeros(self.switches)
        self._lowest_guards = self.lowest_guards = np.zeros(self.switches)
        self._lowest_sizes = self.lowest_sizes = np.zeros(self.switches)

    @property
    def work(self):
        return self.points[0].work

    def begin(self, parameters, start, strides, out, errors):
        """Go to the first node, where a `restart` must follow. The arguments are as in Stepper.run, for one point."""
        cdef int i
        self.take_batch(parameters, start, strides, out, errors)
        self.begin_point(0, 0)
        for i in range(self.clock_count):
            (<AcceptedCohorts> self.accepted[i]).begin()
        for i in range(self.total_count):
            self.totals[i], self.slopes[i] = self.start[0, i], 0
        memset(self.accepted_drives, 0, self.drive_count * sizeof(double))
        self.node, self.position, self.last_half, self.predicted = 0, 0, 0, False
        self.lowest_guards[:], self.lowest_sizes[:], self.deadbands[:], self.least_deadbands[:] = INFINITY, 0, 0, 0

    def hold(self, const double[::1] modes):
        """Hold the switches in these modes from now on."""
        cdef int i
        for i in range(self.switches):
            self.totals[self.first_mode + i] = modes[i]

    def restart(self):
        """Form the drives, slopes and records of the accepted state anew. Returns whether they are finite."""
        self.passed = 0
        self.drives.reset_matrix(0)
        if not self.attempt(self.position):
            return False
        self._accept()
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
        self.spend(self.cost)
        return solved

    def accept(self):
        """Make the last trial the accepted state."""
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
                    self._set_deadbands()
                    if self.positions[node] == self.position:
                        break
                    if not self._attempt(self.positions[node], node) or self._crossed():
                        break
                    self._accept()
                    self.spend(self.cost)
        finally:
            restore_mode(mode)
        return self.node + 1 == self.positions.shape[0]

    cdef inline Py_ssize_t _present(self) noexcept nogil:
        return self.node if self.position == self.positions[self.node] else -1

    cdef inline Py_ssize_t _coming(self) noexcept nogil:
        return min(self.node + self.stride_from(0, self.node), self.positions.shape[0] - 1)

    cdef inline void _set_deadbands(self) noexcept nogil:
        """A guard is no more accurate than the iteration of a step leaves it."""
        cdef int i
        cdef double size
        for i in range(self.switches):
            size = self._records[self.first_size + i]
            self._deadbands[i] = max(self.tolerance * size if isfinite(size) else 0, self._least_deadbands[i])

    cdef inline bint _crossed(self) noexcept nogil:
        cdef int i
        for i in range(self.switches):
            if self._trial[self.first_guard + i] < -self._deadbands[i]:
                return True
        return False

    cdef bint _attempt(self, double position, Py_ssize_t node) noexcept nogil:
        cdef double q = (position - self.position) * self.step / 2, time
        cdef int i
        if q > STEP_GROWTH * self.last_half > 0:
            if not self._attempt(self.position, self._present()):
                return False
            self._accept()
        if node >= 0:
            time = self.times[node]
        else:  # the times of the nodes lie just inside any jump in time, and this must stay between them
            time = self.times[self.node] + (position - self.positions[self.node]) * self.step
            time = min(time, self.times[self._coming()])
        if not (self.predicted and node >= 0 and fabs(q - self.last_half) < SAME_STEP * q):
            self.drives.set_history_length(first_lane(), self.predicted and node >= 0 and q != 0)
            for i in range(self.drive_count):
                lanes(self.x + i)[0] = self.accepted_drives[i]
        self.predicted, self.trial_position, self.trial_node = False, position, node
        for i in range(self.clock_count):
            (<AcceptedCohorts> self.accepted[i]).pose(self.position, position, node)
        for i in range(self.total_count):
            lanes(self.y + i)[0] = lanes(self.z + i)[0] = self.totals[i]
            if q:
                lanes(self.z + i)[0] += q * self.slopes[i]
        self.pose(0, max(node, 0), time, q, 0 if q else self.step, True)  # with no extension a pass writes X itself
        if self._solve() != DONE:
            self.drives.reset_matrix(0)
            return False
        for i in range(self._trial.shape[0]):
            self._trial[i] = self.record(i, 0)
        return True

    cdef inline int _solve(self) noexcept nogil:
        """Iterate until the drives agree, or until they are so near a root that the state no longer feels them."""
        cdef int status = ITERATING
        cdef vec squares
        cdef bint still
        while status == ITERATING:
            squares = self.iterate(&status)
            if status == DONE and self.drives.scale_is_stale(self.g, 0):
                lanes(self.repeating)[0] = 0
                status = ITERATING if self.points[0].passes < MOST_PASSES else NO_CONVERGENCE
                continue
            still = unmoved(self.y, self.previous_totals, self.total_count)
            still &= unmoved(self.shared.integrals, self.previous_integrals, self.integral_count)
            if status == ITERATING and still and self.points[0].passes > PATIENT_PASSES:
                if lanes(&squares)[0] < CANCELLED * CANCELLED:
                    return DONE
        return status

    cdef void _accept(self) noexcept nogil:
        cdef double q = (self.trial_position - self.position) * self.step / 2
        cdef vec slope
        cdef int i
        for i in range(self.clock_count):
            (<AcceptedCohorts> self.accepted[i]).accept(self.trial_position, q)
        for i in range(self.total_count):
            self.totals[i], slope = lanes(self.y + i)[0], self.slope(i)
            self.slopes[i] = (self.totals[i] - lanes(self.z + i)[0]) / q if q else lanes(&slope)[0]
        for i in range(self.drive_count):
            self.accepted_drives[i] = lanes(self.x + i)[0]
        for i in range(self._trial.shape[0]):
            self._records[i] = self._trial[i]
        self.position, self.last_half, self.predicted = self.trial_position, q, True
        if self.estimating:
            self.estimate_errors(first_lane())
        self.drives.predict(self.x, first_lane())
        if self.trial_node < 0:
            return
        self.node = self.trial_node
        self.write_records(0)
        if q or not self.passed:
            self._note_minima()

    cdef inline void _note_minima(self) noexcept nogil:
        """Where a guard was lowest at the node before this one, take the vertex of the parabola through all three."""
        cdef double before = self.later_position - self.earlier_position, after = self.position - self.later_position
        cdef double guard, fall, rise, curvature, slope, lowest
        cdef int i
        for i in range(self.switches):
            guard = self._records[self.first_guard + i]
            fall, rise = self.earlier_guards[i] - self.later_guards[i], guard - self.later_guards[i]
            if self.passed >= 2 and fall > 0 and rise >= 0 and fall + rise > self._deadbands[i]:
                curvature = (rise / after + fall / before) / (before + after)
                slope = rise / after - curvature * after
                lowest = self.later_guards[i] - slope * slope / (4 * curvature)
                if lowest < self._lowest_guards[i]:
                    self._lowest_guards[i], self._lowest_sizes[i] = lowest, self._records[self.first_size + i]
            self.earlier_guards[i], self.later_guards[i] = self.later_guards[i], guard
        self.earlier_position, self.later_position = self.later_position, self.position
        self.passed = min(self.passed + 1, 2)
