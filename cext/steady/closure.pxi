# The steady equations and their Jacobian, put together from the results of the walks. steady/plan.py has the layout.


@cython.final
cdef class Closure(Workspace):
    cdef Runner runner
    cdef const int[:, ::1] places  # of each derivative: its row, and its variable (the gain, a total, an integral)
    cdef int totals, size, rows, width
    cdef double *inputs

    def __init__(self, plan):
        self.runner, self.places = Runner(plan.core, 1), plan.places
        self.totals, self.size, self.rows = plan.totals, plan.size, plan.rows
        self.width = len(plan.form.parameters) + len(plan.switches) + 2 + plan.totals + len(plan.form.integrals)
        self.inputs = self.doubles(LANES * self.width)

    def run(self, const double[:, :] parameters, const Py_ssize_t[:] index, const double[:] times,
            const double[:] gain, const double[:, :] v, const double[:, :] integrals,
            const double[:, :, ::1] responses, int parts):
        """The residual, the values, the Jacobian and its column for the gain, for the rows `index` of `parameters`.

        `times` has an entry for each row of `parameters` and `gain` for each point, or one for all.
        `parts` is as for the walk; a complex Jacobian has pairs of columns.
        """
        cdef Py_ssize_t first = 0, point, points = index.shape[0]
        cdef int i, lane, count, known = parameters.shape[1]
        cdef int kept = self.runner.output_count(0) - self.places.shape[0]
        cdef double *row
        cdef const double *response
        arrays = (np.empty((points, self.size)), np.empty((points, kept)),
                  np.zeros((points, self.rows, self.size * parts)), np.zeros((points, self.rows if parts else 0)))
        cdef double[:, ::1] residual = arrays[0], values = arrays[1], by_gain = arrays[3]
        cdef double[:, :, ::1] jacobian = arrays[2]
        with nogil:
            while first < points:
                count = min(LANES, points - first)
                for lane in range(count):
                    point, row = first + lane, self.inputs + lane * self.width
                    for i in range(known):
                        row[i] = parameters[index[point], i]
                    row[known] = times[index[point] if times.shape[0] > 1 else 0]
                    row[known + 1] = gain[point if gain.shape[0] > 1 else 0]
                    for i in range(self.totals):
                        row[known + 2 + i] = v[point, i]
                    for i in range(integrals.shape[1]):
                        row[known + 2 + self.totals + i] = integrals[point, i]
                self.runner.load_rows(0, self.inputs, self.width, count, LANES)
                self.runner.run(0, 1)
                for lane in range(count):
                    point = first + lane
                    for i in range(kept):
                        values[point, i] = lanes(self.runner.output(0, i))[lane]
                    for i in range(self.size):
                        residual[point, i] = values[point, i] - (v[point, i] if i >= self.totals else 0)
                    if parts and self.size:
                        response = &responses[point, 0, 0] if responses.shape[1] and responses.shape[2] else NULL
                        self._chain(lane, kept, parts, response, &jacobian[point, 0, 0], &by_gain[point, 0])
                first += LANES
        return arrays

    cdef void _chain(self, int lane, int first, int parts, const double *responses, double *jacobian,
                     double *by_gain) noexcept nogil:
        """The chain rule for one lane, whose derivatives are the outputs from `first` on."""
        cdef int e, i, j, drives = (self.size - self.totals) * parts
        cdef double slope
        cdef double *row
        cdef const double *response
        for e in range(self.places.shape[0]):
            i, j, slope = self.places[e, 0], self.places[e, 1] - 1, lanes(self.runner.output(0, first + e))[lane]
            row = jacobian + <Py_ssize_t> i * self.size * parts
            if j < 0:
                by_gain[i] = slope
            elif j < self.totals:
                row[j * parts] = slope
            elif drives:
                row, response = row + self.totals * parts, responses + <Py_ssize_t> (j - self.totals) * drives
                if isfinite(slope):
                    for j in range(drives):
                        row[j] += slope * response[j]
                else:  # an infinite slope counts only where its integral responds
                    for j in range(drives):
                        row[j] = NAN if response[j] != 0 else row[j]
        for i in range(self.totals, self.size):
            jacobian[(<Py_ssize_t> i * self.size + i) * parts] -= 1
