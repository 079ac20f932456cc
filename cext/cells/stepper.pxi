# The trapezoid rule on the totals of the cells, implicit in everything, for one point after another.

cdef int MOST_ATTEMPTS = 60  # at one step; a mesh that needs more is too coarse
cdef int PATIENT_ATTEMPTS = 12  # after these, rounding may be what keeps the residual up
cdef double ROUNDING = 1e-11  # the residual that is then accepted


@cython.final
cdef class CellStepper(Workspace):
    """`plan` is a CellPlan and `mesh` a Mesh. `people` are the first cohorts of each clock, read at each run.

    With `weights`, one for each node, a run adds that combination of the states at the nodes to `reached`: the totals,
    and then the cohorts of each clock in the layout of `people`. A node with a weight must be a restart, and the grids
    must have a slot for every cohort of a bounded cell.
    """
    cdef Runner program
    cdef Cells clocks
    cdef Iteration iteration
    cdef const Node[::1] nodes
    cdef Instant instant
    cdef double *state
    cdef double *halfway  # the totals after the explicit half step: the last part of the state
    cdef double *counts  # the counters' integrals over time
    cdef int totals, records, nesting, first_counter, counters
    cdef double tolerance
    cdef double hair  # how far to its own side each half of a restart looks
    cdef double passes, cost
    cdef const double[::1] weights
    cdef double[::1] reached
    cdef bint unloads

    def __init__(self, plan, mesh, people, double tolerance, poll, weights=None, reached=None):
        self.weights, self.reached, self.unloads = weights, reached, weights is not None
        self.program, self.iteration, self.poll = Runner(plan.program, 1), Iteration(plan.unknowns), poll
        self.nodes, self.hair, self.tolerance = mesh.nodes, mesh.hair, tolerance
        self.totals, self.records, self.nesting = plan.totals, plan.records, plan.nesting
        self.first_counter, self.counters, self.counts = plan.first_counter, plan.counters, self.doubles(plan.counters)
        self.state = self.doubles(plan.state_size)
        self.halfway = self.state + <int> plan.state_size - self.totals
        self.cost = 1000 + 8 * self.program.length
        for clock, grid, first in reversed(list(zip(plan.clocks, mesh.grids, people))):
            steps = first.shape[1] if self.unloads else len(mesh.nodes) - 1  # the former gives every cell a log
            self.clocks = Cells(clock, grid, first, steps, mesh.trace, self.clocks)
            self.cost += 8.0 * len(grid.runs) * (self.clocks.program.length + len(clock.products))

    def run(self, const double[:, ::1] values, const double[:, ::1] start, double[:, :, ::1] out):
        """Fill out[point, record, place]. After the plan's records come the cohorts that crossed the watched edges."""
        outcomes = np.zeros(values.shape[0], OUTCOME)
        cdef Outcome[::1] outcome = outcomes
        cdef Py_ssize_t point
        cdef unsigned mode = flush_subnormals()
        try:
            with nogil:
                for point in range(values.shape[0]):
                    self.passes = 0
                    outcome[point].status = self._follow(
                        row_of(values, point), row_of(start, point), &out[point, 0, 0], out.shape[2])
                    outcome[point].time, outcome[point].passes = self.instant.time, self.passes
        finally:
            restore_mode(mode)
        return outcomes

    cdef int _follow(self, const double *values, const double *start, double *out, Py_ssize_t places) except -1 nogil:
        cdef Py_ssize_t n, last = self.nodes.shape[0] - 1
        cdef const Node *node
        cdef double before = 0
        cdef int i, status
        self._begin(values, start)
        for n in range(last + 1):
            node = &self.nodes[n]
            if n > 0:
                if node.restarts:
                    status = self._solve(node.time - self.hair, before, 0)
                else:
                    status = self._solve(node.time, before, node.half)
                if status != DONE:
                    return status
                self.clocks.accept(before)
                self._record(node.record_before if node.restarts else node.record_after, out, places)
            if node.restarts and (n < last or self.unloads):
                self.clocks.restart(n == 0)
            if self.unloads and self.weights[n] != 0:
                for i in range(self.totals):
                    self.reached[i] += self.weights[n] * self.state[i]
                self.clocks.unload(self.weights[n], &self.reached[self.totals])
            if n == last:
                break
            if node.restarts:
                for i in range(self.totals if n > 0 else 0):
                    self.halfway[i] = self.state[i]
                self.iteration.forget()
                status = self._solve(node.time + self.hair, 0, node.half)
                if status != DONE:
                    return status
                self._record(node.record_after, out, places)
            self._advance()
            before = node.half
            self.spend(self.cost)
        return DONE

    cdef void _begin(self, const double *values, const double *start) noexcept nogil:
        cdef int i
        self.program.run_with(PARAMETERS, values)
        self.clocks.begin(values)
        memset(self.state, 0, (self.halfway - self.state) * sizeof(double))
        memset(self.counts, 0, self.counters * sizeof(double))
        clear(self.iteration.guess, self.iteration.vectors_each)
        for i in range(self.totals):
            self.halfway[i] = start[i]

    cdef int _solve(self, double time, double before, double after) noexcept nogil:
        """Find the state at a node. With no step `before`, only the nonlocal terms are unknown."""
        cdef double *image = lanes(self.iteration.image)
        cdef int attempt, i
        self.instant = Instant(time, before, after, after / before if before else 0)
        self.program.run_with(INSTANT, <const double *> &self.instant)
        self.clocks.enter(&self.instant)
        for attempt in range(MOST_ATTEMPTS):
            memcpy(self.state, self.iteration.guess, self.iteration.count * sizeof(double))
            if self.totals and before:
                self.program.run_with(NEWTON, self.state)
            for i in range(self.totals):
                self.state[i] = image[i] = lanes(self.program.output(NEWTON, i))[0] if before else self.halfway[i]
            self.clocks.gather(True, self.state, image)
            self.passes += 1
            if not before:
                if self.iteration.replace(self.tolerance):
                    return DONE
            elif self.iteration.improve(attempt, max(self.tolerance, ROUNDING * (attempt > PATIENT_ATTEMPTS))):
                return DONE
            elif not isfinite(vsum(self.iteration.residual[0])):
                return NOT_FINITE
        return NO_CONVERGENCE

    cdef void _record(self, int place, double *out, Py_ssize_t places) noexcept nogil:
        cdef int i
        cdef double value
        if place < 0 and not self.counters:
            return
        for i in range(self.nesting):
            self.clocks.gather(False, self.state, self.state)
        self.program.run_with(RECORDS, self.state)
        for i in range(self.records if place >= 0 else 0):
            out[i * places + place] = lanes(self.program.output(RECORDS, i))[0]
        for i in range(self.counters):
            value = lanes(self.program.output(RECORDS, self.first_counter + i))[0]
            self.counts[i] += self.instant.before * value
            if place >= 0:
                out[(self.first_counter + i) * places + place] = self.counts[i]
            self.counts[i] += self.instant.after * value
        if place >= 0:
            self.clocks.report(out + self.records * places + place, places)

    cdef void _advance(self) noexcept nogil:
        """The explicit half step. After an implicit one, the rates of change follow from what that changed."""
        cdef int i
        if self.totals and not self.instant.before:
            self.program.run_with(CHANGES, self.state)
        for i in range(self.totals):
            if self.instant.before:
                self.halfway[i] = self.state[i] + self.instant.ratio * (self.state[i] - self.halfway[i])
            else:
                self.halfway[i] = self.state[i] + self.instant.after * lanes(self.program.output(CHANGES, i))[0]
        self.clocks.advance(&self.instant)
        self.iteration.predict(2 * self.instant.after)
