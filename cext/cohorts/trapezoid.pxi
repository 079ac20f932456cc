# One step of the trapezoid rule for the whole model, implicit in everything, with one point in each lane.
#
# The unknowns are the drives x, the few numbers through which the state acts on the cohorts. One iteration is
#
#     x  ->  a pass over the cohorts gives the integrals u
#        ->  Newton's method solves y = z + q f(t, y, u) for the totals
#        ->  t, y and u give the drives again, g(x),
#
# after which drives.pxi corrects x. A restart is a step with q = 0: it finds the drives and slopes of a given state.
#
# The local error of the rule is h^3 y'''/12, so a twelfth of a third difference over equal steps estimates it.

cdef enum:
    ITERATING = -1  # beside the values of Status
    MOST_PASSES = 40  # for one step
    MATRIX_LIFE = 12  # passes without convergence, after which Broyden's matrix is taken to mislead and is reset
    PATIENT_PASSES = 7  # after these, rounding may be what keeps the residual up, and each pass doubles the tolerance
    MOST_DOUBLINGS = 10
    NESTING_PASSES = 3  # a restart may be infinite for so many, since integrals within integrals settle one a pass
    MOST_NEWTON_STEPS = 20  # for the totals, in one pass
    DIFFERENCES = 3  # the order of the difference that estimates a step's error, and so the steps that it spans

cdef double LOOSEST = 1e-10  # the doubling stops at this tolerance, since rounding explains no more
cdef double TROUGH = 1e-6  # of its peak: the error of a smaller quantity is relative to this, so troughs cost no steps


cdef class Trapezoid(Workspace):
    """`initial` and `same_tables` are by clock. Up to `concurrent` points are followed at once."""

    def __init__(self, plan, mesh, initial, same_tables, int concurrent, double tolerance, poll):
        cdef Cohorts cohorts
        cdef int i, section, first
        self.core, self.drives, self.poll, self.tolerance = Runner(plan.core, 1), Drives(plan.drives), poll, tolerance
        self.total_count, self.integral_count, self.drive_count = plan.totals, plan.integrals, plan.drives
        self.linear, self.concurrent = plan.linear, min(concurrent, LANES)
        self.times, self.halves, self.record_of, self.block_of = mesh.times, mesh.halves, mesh.record_of, mesh.block_of
        self.shared.parameters, self.shared.integrals = self.vectors(plan.parameters), self.vectors(plan.integrals)
        self.shared.scalars = self.vectors(FIRST_DRIVE + plan.drives)
        self.x, self.g = self.shared.scalars + FIRST_DRIVE, self.vectors(plan.drives)
        self.time, self.y, self.z = self.vectors(1), self.vectors(plan.totals), self.vectors(plan.totals)
        self.stepping, self.restarting, self.repeating = self.vectors(1), self.vectors(1), self.vectors(1)
        self.trends = <Trend *> self.allocate(plan.totals + plan.integrals + plan.drives, sizeof(Trend))
        for i in range(self.total_count):
            self.trends[i].source = self.y + i
        for i in range(self.integral_count):
            self.trends[self.total_count + i].source = self.shared.integrals + i
        for i in range(self.drive_count):
            self.trends[self.total_count + self.integral_count + i].source = self.x + i
        self.core.read_from(CORE_SETUP, self.shared.parameters, 1)
        for section in (CORE_STEP, CORE_RECORD):
            first = bind_inputs(self.core, section, 0, self.time, 1)
            first = bind_inputs(self.core, section, first, self.shared.scalars + HALF_STEP, 1)
            first = bind_inputs(self.core, section, first, self.z, self.total_count)
            first = bind_inputs(self.core, section, first, self.y, self.total_count)
            bind_inputs(self.core, section, first, self.shared.integrals, self.integral_count)
        self.cost = 2000 + 8 * self.core.length
        self.clock_count, self.clocks = len(plan.clocks), <void **> self.allocate(len(plan.clocks), sizeof(void *))
        for i, (clock, grid, people, same) in enumerate(zip(plan.clocks, mesh.grids, initial, same_tables)):
            cohorts = Cohorts()
            cohorts.build(clock, grid, people, self.shared, self.concurrent, same)
            self.kept.append(cohorts)
            self.clocks[i] = <void *> cohorts
            self.cost += 8.0 * self.concurrent * (people.size + grid.table_size)

    @cython.final
    cdef int take_batch(self, parameters, start, strides, out, errors) except -1:
        self.parameters, self.start, self.strides, self.out = parameters, start, strides, out
        self.estimating = errors is not None
        if self.estimating:
            self.largest_errors, self.total_errors = errors.largest, errors.total
        return 0

    @cython.final
    cdef void begin_point(self, int lane, Py_ssize_t index) noexcept nogil:
        """Give a lane the initial state of one point of the batch."""
        cdef Trend *trend
        cdef int i
        self.points[lane].index, self.points[lane].work = index, 0
        for i in range(self.parameters.shape[1]):
            lanes(self.shared.parameters + i)[lane] = self.parameters[index, i]
        for i in range(self.total_count):
            lanes(self.z + i)[lane] = lanes(self.y + i)[lane] = self.start[index, i]
        for i in range(self.integral_count):
            lanes(self.shared.integrals + i)[lane] = 0
        for i in range(self.drive_count):
            lanes(self.x + i)[lane] = 0
        for i in range(self.total_count + self.integral_count + self.drive_count):
            trend = self.trends + i
            lanes(&trend.value)[lane] = lanes(&trend.first)[lane] = lanes(&trend.second)[lane] = 0
            lanes(&trend.peak)[lane] = 0
        self.core.run(CORE_SETUP, 1)
        for i in range(self.clock_count):
            (<Cohorts> self.clocks[i]).begin(lane, row_of(self.parameters, index))
        self.drives.reset_matrix(lane)

    @cython.final
    cdef inline int stride_from(self, int lane, Py_ssize_t node) noexcept nogil:
        """How many nodes on the step from `node` ends."""
        if self.strides is not None and self.halves[node + 1] != 0 and self.block_of[node] >= 0:
            return self.strides[self.points[lane].index, self.block_of[node]]
        return 1

    @cython.final
    cdef inline void pose(self, int lane, Py_ssize_t node, double time, double q, double extension,
                          bint recording) noexcept nogil:
        """Turn to a step of 2*q that ends at `time`. Its z, its cohorts and a guess at `x` must be in place."""
        cdef Progress *point = self.points + lane
        point.node, point.passes, point.kind = node, 0, RESTART if q == 0 else RECORDING_STEP if recording else STEP
        lanes(self.time)[lane] = time
        lanes(self.shared.scalars + HALF_STEP)[lane], lanes(self.shared.scalars + EXTENSION)[lane] = q, extension
        lanes(self.stepping)[lane], lanes(self.restarting)[lane], lanes(self.repeating)[lane] = q != 0, q == 0, 0

    @cython.final
    cdef inline vec iterate(self, int *status) noexcept nogil:
        """One iteration in each lane, with the `status` of each. Returns the sum of squares of the residual."""
        cdef int i, lane
        cdef bint recording = False
        cdef vec squares, unsolved, restarting = self.restarting[0]
        for i in range(self.clock_count):
            (<Cohorts> self.clocks[i]).make_passes(self.points, self.concurrent)
        unsolved = self._solve_totals()
        for lane in range(self.concurrent):
            recording |= self.points[lane].index >= 0 and self.points[lane].kind != STEP
        if recording:
            self.core.run(CORE_RECORD, 1)
            for i in range(self.drive_count):
                self.g[i] = vwhere(restarting, self.core.output(CORE_RECORD, i)[0], self.g[i])
        squares = self.drives.measure(self.x, self.g, self.repeating[0])
        self.drives.update_matrix(self.repeating[0])
        self.drives.correct(self.x, self.g, restarting)
        for lane in range(self.concurrent):
            status[lane] = NO_CONVERGENCE if lanes(&unsolved)[lane] else self._judge(lane, lanes(&squares)[lane])
        return squares

    @cython.final
    cdef inline vec _solve_totals(self) noexcept nogil:
        """Newton's method for `y`, and the `g` that follows. Returns the lanes in which it fails."""
        cdef int i, attempt
        cdef vec new, allowed, moving, mask = self.stepping[0]
        for attempt in range(MOST_NEWTON_STEPS):
            self.core.run(CORE_STEP, 1)
            moving = splat(0)
            for i in range(self.drive_count):
                self.g[i] = vwhere(mask, self.core.output(CORE_STEP, self.total_count + i)[0], self.g[i])
            for i in range(self.total_count):
                new = self.core.output(CORE_STEP, i)[0]
                allowed = splat(INFINITY) if self.linear else self.tolerance * (vabs(new) + vabs(self.z[i])) + TINY
                moving = if_less(vabs(new - self.y[i]), allowed, moving, mask)
                self.y[i] = vwhere(mask, new, self.y[i])
            mask = moving
            if not vany(mask):
                break
        return mask

    @cython.final
    cdef inline int _judge(self, int lane, double squares) noexcept nogil:
        """The status after a pass whose residual has this sum of `squares`."""
        cdef Progress *point = self.points + lane
        cdef double allowed = self.tolerance
        if point.index < 0:
            return ITERATING
        point.passes += 1
        if point.passes > PATIENT_PASSES:
            allowed = max(allowed, min(allowed * (1 << min(point.passes - PATIENT_PASSES, MOST_DOUBLINGS)), LOOSEST))
        if squares <= allowed * allowed:
            return DONE
        if not isfinite(squares) and (point.kind != RESTART or point.passes > NESTING_PASSES):
            return NOT_FINITE
        lanes(self.repeating)[lane] = point.kind != RESTART and point.passes % MATRIX_LIFE != 0
        if point.passes % MATRIX_LIFE == 0:
            self.drives.reset_matrix(lane)
        return ITERATING if point.passes < MOST_PASSES else NO_CONVERGENCE

    # The next three hold after a restart or a recording step.

    @cython.final
    cdef inline vec slope(self, int total) noexcept nogil:
        return self.core.output(CORE_RECORD, self.drive_count + total)[0]

    @cython.final
    cdef inline double record(self, int index, int lane) noexcept nogil:
        return lanes(self.core.output(CORE_RECORD, self.drive_count + self.total_count + index))[lane]

    @cython.final
    cdef inline void write_records(self, int lane) noexcept nogil:
        """Copy the records to `out`, if the point's node is one that is wanted."""
        cdef Progress *point = self.points + lane
        cdef int i, place = self.record_of[point.node]
        for i in range(self.out.shape[1] if place >= 0 else 0):
            self.out[point.index, i, place] = self.record(i, lane)

    @cython.final
    cdef void estimate_errors(self, vec mask) noexcept nogil:
        """For the steps just accepted: the largest relative error of a total, integral or drive, up to 1."""
        cdef int i, lane, block
        cdef vec value, first, second, size, largest = splat(0), known = self.drives.history_length()
        cdef Trend *trend
        cdef double error
        cdef Progress *point
        for i in range(self.total_count + self.integral_count + self.drive_count):
            trend = self.trends + i
            value = trend.source[0]
            first = value - trend.value
            second = first - trend.first
            size = vmax(vmax(vabs(value), vabs(trend.value)), vabs(trend.value - trend.first))
            size = size + TROUGH * trend.peak + TINY
            largest = vmax(largest, vabs(second - trend.second) * vreciprocal(size))
            trend.value, trend.first = vwhere(mask, value, trend.value), vwhere(mask, first, trend.first)
            trend.second = vwhere(mask, second, trend.second)
            trend.peak = vwhere(mask, vmax(trend.peak, vabs(value)), trend.peak)
        largest = if_less(largest, splat(12), largest, splat(12)) * (1 / 12.0)
        for lane in range(self.concurrent):
            point, error = self.points + lane, lanes(&largest)[lane]
            if lanes(&mask)[lane] and point.kind != RESTART and lanes(&known)[lane] >= DIFFERENCES:
                self.total_errors[point.index] += error
                for i in range(1, DIFFERENCES + 1):
                    block = self.block_of[point.node - i]
                    if block >= 0:
                        self.largest_errors[point.index, block] = max(self.largest_errors[point.index, block], error)
