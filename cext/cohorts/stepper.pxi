# Time stepping for models with clocks: the trapezoid rule, implicit in everything.
#
# The unknowns of a step are the drives, the few numbers through which the state acts on the cohorts. A pass over the
# cohorts gives the integrals, Newton's method the totals, and both give the drives again; drives.pxi closes that loop.
#
# Each lane follows its own point at its own pace. In one round every lane makes a pass, and the work on the few
# numbers is done for all lanes at once. In each block of nodes a point may use only every second, fourth, ... one.

cdef enum:
    CORE_SETUP, CORE_STEP, CORE_RECORD

cdef enum:
    MOST_PASSES = 40
    PATIENT_PASSES = 7  # after these, rounding may be what keeps the residual up
    ITERATING = -1  # a status

cdef double DEPTH = 1e-6  # below this share of its peak, the roughness of a quantity counts for less


@cython.final
cdef class Stepper(Workspace):
    cdef Runner core
    cdef Cohorts cohorts
    cdef Drives drives
    cdef Shared shared
    cdef Progress points[LANES]
    cdef int totals, slots, tracks
    cdef bint linear  # whether one Newton step gives the totals
    cdef const double[::1] times, halves
    cdef const int[::1] records, blocks  # by node; the block is -1 if its nodes must all be used
    cdef double tolerance
    cdef double cost  # of a round, roughly
    cdef vec *state  # t, q, z, y, integrals: the inputs of the core program
    cdef vec *z
    cdef vec *y
    cdef vec *x  # the drives
    cdef vec *trends  # [total, integral or drive, (value, two backward differences, peak)]
    cdef vec *stepping  # masks: the lanes that take a step, that restart, and that repeat a step
    cdef vec *restarting
    cdef vec *repeating
    # The arguments and results of a run:
    cdef const double[:, ::1] values, start
    cdef const int[:, ::1] strides
    cdef double[:, :, ::1] out
    cdef double[:, ::1] roughness, figures
    cdef Py_ssize_t started, finished

    def __init__(self, plan, mesh, initial, same_tables, int tracks, double tolerance, poll):
        cdef Cohorts cohorts
        self.core, self.drives, self.poll, self.tolerance = Runner(plan.core, 1), Drives(plan.drives), poll, tolerance
        self.totals, self.slots, self.linear, self.tracks = plan.totals, plan.slots, plan.linear, min(tracks, LANES)
        self.times, self.halves, self.records, self.blocks = mesh.times, mesh.halves, mesh.records, mesh.blocks
        self.state = self.vectors(2 + 2 * self.totals + self.slots)
        self.z, self.y = self.state + 2, self.state + 2 + self.totals
        self.shared.values, self.shared.integrals = self.vectors(len(plan.form.parameters)), self.y + self.totals
        self.shared.scalars = self.vectors(2 + plan.drives)
        self.x = self.shared.scalars + 2
        self.trends = self.vectors(4 * (self.totals + self.slots + plan.drives))
        self.stepping = self.vectors(3)
        self.restarting, self.repeating = self.stepping + 1, self.stepping + 2
        self.core.read_from(CORE_SETUP, self.shared.values, 1)
        self.core.read_from(CORE_STEP, self.state, 1)
        self.core.read_from(CORE_RECORD, self.state, 1)
        self.cost = 2000 + 8 * self.core.length
        for clock, grid, people, same in zip(plan.clocks, mesh.grids, initial, same_tables):
            cohorts = Cohorts()
            cohorts.shared, cohorts.following = self.shared, self.cohorts
            cohorts.build(clock, grid, people, self.tracks, same)
            self.cohorts, self.cost = cohorts, self.cost + 8.0 * self.tracks * (people.size + grid.stride)

    def run(self, values, start, strides, out, roughness):
        """Fill out[point, observable, record]. Returns each point's status, time reached and cohort updates.

        With `strides` [point, block], nodes are left out. Or `roughness` [point, block] receives the largest relative
        error of a step in each block, and in one further column the sum over all steps. Either may be None.
        """
        cdef int lane
        figures = np.zeros((3, len(values)))
        self.values, self.start, self.strides, self.out = values, start, strides, out
        self.roughness, self.figures, self.started, self.finished = roughness, figures, 0, 0
        cdef unsigned mode = flush_subnormals()
        try:
            with nogil:
                for lane in range(self.tracks):
                    self._begin(lane)
                while self.finished < self.values.shape[0]:
                    self._round()
                    self.spend(self.cost)
        finally:
            restore_mode(mode)
        return figures

    cdef void _begin(self, int lane) noexcept nogil:
        """Give the lane the next point, if there is one."""
        cdef Progress *point = self.points + lane
        cdef int i
        point.index = self.started if self.started < self.values.shape[0] else -1
        lanes(self.stepping)[lane] = lanes(self.restarting)[lane] = 0
        if point.index < 0:
            return
        self.started += 1
        for i in range(self.values.shape[1]):
            lanes(self.shared.values + i)[lane] = self.values[point.index, i]
        for i in range(self.totals):
            lanes(self.z + i)[lane] = lanes(self.y + i)[lane] = self.start[point.index, i]
        for i in range(self.slots):
            lanes(self.shared.integrals + i)[lane] = 0
        for i in range(self.drives.count):
            lanes(self.x + i)[lane] = 0
        for i in range(4 * (self.totals + self.slots + self.drives.count)):
            lanes(self.trends + i)[lane] = 0
        self.core.run(CORE_SETUP, 1)
        self.cohorts.begin(lane, row_of(self.values, point.index))
        self.drives.forget(lane)
        point.work = 0
        self._enter(lane, 0, 0)

    cdef void _end(self, int lane, int status) noexcept nogil:
        cdef Progress *point = self.points + lane
        self.figures[0, point.index], self.figures[1, point.index] = status, lanes(self.state)[lane]
        self.figures[2, point.index] = point.work
        self.finished += 1
        self._begin(lane)

    cdef inline void _enter(self, int lane, Py_ssize_t node, double q) noexcept nogil:
        """Turn to `node`, which a step of 2*q reaches."""
        cdef Progress *point = self.points + lane
        point.node, point.passes, point.stride, point.coming = node, 0, 1, self.halves[node + 1]
        if self.strides is not None and point.coming != 0 and self.blocks[node] >= 0:
            point.stride = self.strides[point.index, self.blocks[node]]
            point.coming *= point.stride
        cdef bint recording = self.records[node] >= 0 or self.roughness is not None
        point.kind = RESTART if q == 0 else RECORDING_STEP if recording else STEP
        lanes(self.state)[lane] = self.times[node]
        lanes(self.state + 1)[lane] = lanes(self.shared.scalars)[lane] = q
        lanes(self.shared.scalars + 1)[lane] = point.coming if q == 0 else 1 if point.coming == q else point.coming / q
        lanes(self.stepping)[lane], lanes(self.restarting)[lane], lanes(self.repeating)[lane] = q != 0, q == 0, 0

    cdef inline vec make_pass(self, vec *unsettled) noexcept nogil:
        """One pass in each lane, and better drives. Returns the square of what the old ones missed by.

        `unsettled` receives the lanes in which the totals could not be found.
        """
        cdef int i, lane, f = self.drives.count
        cdef bint recording = False
        cdef vec size, restarting = self.restarting[0]
        self.cohorts.attempt(self.points, self.tracks)
        unsettled[0] = self._settle_totals()
        for lane in range(self.tracks):
            recording |= self.points[lane].index >= 0 and self.points[lane].kind != STEP
        if recording:
            self.core.run(CORE_RECORD, 1)
            for i in range(f):
                self.drives.given[i] = vwhere(restarting, self.core.output(CORE_RECORD, i)[0], self.drives.given[i])
        size = self.drives.miss(self.x, self.repeating[0])
        self.drives.learn(self.repeating[0])
        self.drives.improve(self.x, restarting)
        return size

    cdef inline void _round(self) noexcept nogil:
        cdef int i, lane, f = self.drives.count
        cdef int status[LANES]
        cdef vec unsettled, reach = self.shared.scalars[1], restarting = self.restarting[0]
        cdef vec accepted = splat(0), size = self.make_pass(&unsettled)
        for lane in range(self.tracks):
            status[lane] = NO_CONVERGENCE if lanes(&unsettled)[lane] else self._judge(lane, lanes(&size)[lane])
            accepted = with_lane(accepted, lane, status[lane] == DONE)
        for i in range(self.totals):
            size = vwhere(restarting, self.core.output(CORE_RECORD, f + i)[0], self.y[i] - self.z[i])
            self.z[i] = vwhere(accepted, self.y[i] + reach * size, self.z[i])
        if self.roughness is not None:
            self._watch(accepted)
        self.drives.known[0] = vwhere(
            accepted * (restarting + vless(splat(1e-6), vabs(reach - 1.0))), splat(0), self.drives.known[0])
        self.drives.predict(self.x, accepted)
        for lane in range(self.tracks):
            if status[lane] == DONE:
                self._accept(lane)
            elif status[lane] != ITERATING:
                self._end(lane, status[lane])

    cdef inline vec _settle_totals(self) noexcept nogil:
        """Newton's method for the totals, and the drives that follow. Returns the lanes in which it fails."""
        cdef int i, attempt
        cdef vec new, allowed, moving, mask = self.stepping[0]
        for attempt in range(20):
            self.core.run(CORE_STEP, 1)
            moving = splat(0)
            for i in range(self.drives.count):
                new = self.core.output(CORE_STEP, self.totals + i)[0]
                self.drives.given[i] = vwhere(mask, new, self.drives.given[i])
            for i in range(self.totals):
                new = self.core.output(CORE_STEP, i)[0]
                allowed = splat(INFINITY) if self.linear else self.tolerance * (vabs(new) + vabs(self.z[i])) + TINY
                moving = if_less(vabs(new - self.y[i]), allowed, moving, mask)
                self.y[i] = vwhere(mask, new, self.y[i])
            mask = moving
            if not vany(mask):
                break
        return mask

    cdef inline int _judge(self, int lane, double size) noexcept nogil:
        """What follows from a pass whose drives miss by the root of `size`."""
        cdef Progress *point = self.points + lane
        cdef double allowed = self.tolerance
        if point.index < 0:
            return ITERATING
        point.passes += 1
        if point.passes > PATIENT_PASSES:
            allowed = max(allowed, min(allowed * (1 << min(point.passes - PATIENT_PASSES, 10)), 1e-10))
        if size <= allowed * allowed:
            return DONE
        if not isfinite(size) and (point.kind != RESTART or point.passes > 3):  # nested integrals settle one at a time
            return NOT_FINITE
        lanes(self.repeating)[lane] = point.kind != RESTART and point.passes % 12 != 0
        if point.passes % 12 == 0:
            self.drives.forget(lane)
        return ITERATING if point.passes < MOST_PASSES else NO_CONVERGENCE

    cdef inline void _accept(self, int lane) noexcept nogil:
        cdef Progress *point = self.points + lane
        cdef int i, record = self.records[point.node], first = self.drives.count + self.totals
        for i in range(self.out.shape[1] if record >= 0 else 0):
            self.out[point.index, i, record] = lanes(self.core.output(CORE_RECORD, first + i))[lane]
        if point.node + 1 == self.times.shape[0]:
            self._end(lane, DONE)
        else:
            self.cohorts.advance(lane, point.node, point.coming)
            self._enter(lane, point.node + point.stride, point.coming)

    cdef void _watch(self, vec mask) noexcept nogil:
        """Note a twelfth of the largest relative third difference, which is what one step of the rule misses."""
        cdef int i, lane, block, state = self.totals + self.slots
        cdef vec value, first, second, size, largest = splat(0)
        cdef vec *trend
        cdef double error
        cdef Progress *point
        for i in range(state + self.drives.count):
            trend, value = self.trends + 4 * i, self.y[i] if i < state else self.x[i - state]
            first = value - trend[0]
            second = first - trend[1]
            size = vmax(vmax(vabs(value), vabs(trend[0])), vabs(trend[0] - trend[1])) + DEPTH * trend[3] + TINY
            largest = vmax(largest, vabs(second - trend[2]) * vreciprocal(size))
            trend[0], trend[1] = vwhere(mask, value, trend[0]), vwhere(mask, first, trend[1])
            trend[2], trend[3] = vwhere(mask, second, trend[2]), vwhere(mask, vmax(trend[3], vabs(value)), trend[3])
        largest = if_less(largest, splat(12), largest, splat(12)) * (1 / 12.0)
        for lane in range(self.tracks):
            point, error = self.points + lane, lanes(&largest)[lane]
            if lanes(&mask)[lane] and point.kind != RESTART and lanes(self.drives.known)[lane] >= 3:
                self.roughness[point.index, self.roughness.shape[1] - 1] += error
                for i in range(1, 4):
                    block = self.blocks[point.node - i]
                    if block >= 0:
                        self.roughness[point.index, block] = max(self.roughness[point.index, block], error)
