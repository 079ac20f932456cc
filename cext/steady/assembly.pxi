# The steady equations and their Jacobian, put together from the results of the age walks.
#
# The plan's core program gives outputs g(factor, y, u) and their derivatives, for the totals y and the integrals u.
# The walks give u(d) and its responses du/dd to the drives d. The equations G are the first outputs: the changes of the
# totals, and the implied drives less d. By the chain rule, the Jacobian has the columns dg/dy and (dg/du)(du/dd).


cdef inline double *_put(double *cursor, double value) noexcept nogil:
    cursor[0] = value
    return cursor + 1


@cython.final
cdef class Assembler(Workspace):
    """`program` takes `inputs` numbers: the parameters, the time, the factor, the totals and the integrals."""

    def __init__(self, program, derivatives, *, int inputs, int totals, int size, int differentiated):
        self.runner, self.derivatives = Runner(program, 1), derivatives
        self.width, self.totals, self.size, self.differentiated = inputs, totals, size, differentiated
        self.inputs = self.doubles(LANES * self.width)

    def run(self, const double[:, :] parameters, const Py_ssize_t[:] index, const double[:] times,
            const double[:] factor, const double[:, :] v, const double[:, :] integrals,
            const double[:, :, ::1] responses, int parts):
        """The equations for the rows `index` of `parameters`.

        `times` has an entry for each row of `parameters` and `factor` for each point, or one for all.
        `parts` is as for the walk; a complex Jacobian has pairs of columns.
        """
        cdef Py_ssize_t first = 0, point, points = index.shape[0]
        cdef int i, lane, count
        cdef int outputs = self.runner.output_count(0) - self.derivatives.shape[0]
        cdef double *cursor
        cdef const double *response
        result = Assembled(
            np.empty((points, self.size)), np.empty((points, outputs)),
            np.zeros((points, self.differentiated, self.size * parts)),
            np.zeros((points, self.differentiated if parts else 0)))
        cdef double[:, ::1] residual = result.residual, values = result.values, by_factor = result.by_factor
        cdef double[:, :, ::1] jacobian = result.jacobian
        with nogil:
            while first < points:
                count = min(LANES, points - first)
                for lane in range(count):
                    point, cursor = first + lane, self.inputs + lane * self.width
                    for i in range(parameters.shape[1]):
                        cursor = _put(cursor, parameters[index[point], i])
                    cursor = _put(cursor, times[index[point] if times.shape[0] > 1 else 0])
                    cursor = _put(cursor, factor[point if factor.shape[0] > 1 else 0])
                    for i in range(self.totals):
                        cursor = _put(cursor, v[point, i])
                    for i in range(integrals.shape[1]):
                        cursor = _put(cursor, integrals[point, i])
                self.runner.load_rows(0, self.inputs, self.width, count, LANES)
                self.runner.run(0, 1)
                for lane in range(count):
                    point = first + lane
                    for i in range(outputs):
                        values[point, i] = lanes(self.runner.output(0, i))[lane]
                    for i in range(self.size):
                        residual[point, i] = values[point, i] - (v[point, i] if i >= self.totals else 0)
                    if parts and self.size:
                        response = &responses[point, 0, 0] if responses.shape[1] and responses.shape[2] else NULL
                        self._chain(lane, outputs, parts, response, &jacobian[point, 0, 0], &by_factor[point, 0])
                first += LANES
        return result

    cdef void _chain(self, int lane, int first, int parts, const double *responses, double *jacobian,
                     double *by_factor) noexcept nogil:
        """The chain rule for one lane, whose derivatives are the outputs from `first` on."""
        cdef int e, i, j, drives = (self.size - self.totals) * parts
        cdef Derivative derivative
        cdef double slope
        cdef double *row
        cdef const double *response
        for e in range(self.derivatives.shape[0]):
            derivative, slope = self.derivatives[e], lanes(self.runner.output(0, first + e))[lane]
            row = jacobian + <Py_ssize_t> derivative.row * self.size * parts
            if derivative.variable == FACTOR:
                by_factor[derivative.row] = slope
            elif derivative.variable == TOTAL:
                row[derivative.index * parts] = slope
            elif drives:
                row, response = row + self.totals * parts, responses + <Py_ssize_t> derivative.index * drives
                if isfinite(slope):
                    for j in range(drives):
                        row[j] += slope * response[j]
                else:  # an infinite slope counts only where its integral responds
                    for j in range(drives):
                        row[j] = NAN if response[j] != 0 else row[j]
        for i in range(self.totals, self.size):
            jacobian[(<Py_ssize_t> i * self.size + i) * parts] -= 1
