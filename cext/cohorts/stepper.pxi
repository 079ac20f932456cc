# Follows the points of a batch along a fixed mesh.
#
# Each lane takes its own point at its own pace, and the next point when that ends. In one round every lane makes a
# pass, and the work on the drives and totals, which would take longer than the pass, is done for all lanes at once.
# The totals are kept as the cohorts are: only z = y + q dy/dt goes from one step to the next.

cdef double SAME_STEP = 1e-6  # steps that differ by less than this share are equal, to the prediction of the drives


@cython.final
cdef class Stepper(Trapezoid):
    def run(self, parameters, start, strides, out, errors):
        """Fill `out`, and the `errors` of the steps unless that is None. Returns the OUTCOME of each point."""
        cdef int lane
        outcomes = np.zeros(len(parameters), OUTCOME)
        self.take_batch(parameters, start, strides, out, errors)
        self.outcomes, self.started, self.finished = outcomes, 0, 0
        cdef unsigned mode = flush_subnormals()
        try:
            with nogil:
                for lane in range(self.concurrent):
                    self._take_point(lane)
                while self.finished < self.outcomes.shape[0]:
                    self._round()
                    self.spend(self.cost)
        finally:
            restore_mode(mode)
        return outcomes

    cdef void _take_point(self, int lane) noexcept nogil:
        """Give the lane the next point, or leave it idle."""
        if self.started == self.outcomes.shape[0]:
            self.points[lane].index = -1
            lanes(self.stepping)[lane] = lanes(self.restarting)[lane] = 0
            return
        self.begin_point(lane, self.started)
        self.started += 1
        self._turn_to(lane, 0, 0)

    cdef void _finish_point(self, int lane, int status) noexcept nogil:
        cdef Progress *point = self.points + lane
        self.outcomes[point.index] = Outcome(status=status, time=lanes(self.time)[lane], work=point.work)
        self.finished += 1
        self._take_point(lane)

    cdef inline void _turn_to(self, int lane, Py_ssize_t node, double q) noexcept nogil:
        """Pose the step of 2*q that ends at `node`. Its passes prepare the one after, so that is chosen too."""
        cdef int stride = self.stride_from(lane, node)
        cdef double coming = self.halves[node + 1] * stride
        self.next_stride[lane], self.next_half[lane] = stride, coming
        self.pose(lane, node, self.times[node], q, coming if q == 0 else 1 if coming == q else coming / q,
                  self.record_of[node] >= 0 or self.estimating)

    cdef inline void _round(self) noexcept nogil:
        cdef int i, lane
        cdef int status[LANES]
        cdef vec change, accepted = splat(0)
        cdef vec extension = self.shared.scalars[<int> EXTENSION], restarting = self.restarting[0]
        self.iterate(status)
        for lane in range(self.concurrent):
            accepted = with_lane(accepted, lane, status[lane] == DONE)
        for i in range(self.total_count):
            change = vwhere(restarting, self.slope(i), self.y[i] - self.z[i])
            self.z[i] = vwhere(accepted, self.y[i] + extension * change, self.z[i])
        if self.estimating:
            self.estimate_errors(accepted)
        self.drives.set_history_length(accepted * (restarting + vless(splat(SAME_STEP), vabs(extension - 1.0))), 0)
        self.drives.predict(self.x, accepted)
        for lane in range(self.concurrent):
            if status[lane] == DONE:
                self._accept(lane)
            elif status[lane] != ITERATING:
                self._finish_point(lane, status[lane])

    cdef inline void _accept(self, int lane) noexcept nogil:
        cdef Py_ssize_t node = self.points[lane].node + self.next_stride[lane]
        cdef int i
        self.write_records(lane)
        if node == self.times.shape[0]:
            self._finish_point(lane, DONE)
            return
        for i in range(self.clock_count):
            (<Cohorts> self.clocks[i]).advance(lane, node, self.next_half[lane])
        self._turn_to(lane, node, self.next_half[lane])
