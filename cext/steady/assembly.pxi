# The steady equations and their Jacobian, put together from the results of the age walks.
#
# The plan's core program gives outputs g(factor, y, u) and their derivatives, for the totals y and the integrals u.
# The walks give u(d) and its responses du/dd to the drives d. The equations G are the first outputs: the changes of the
# totals, and the implied drives less d. By the chain rule, the Jacobian has the columns dg/dy and (dg/du)(du/dd).
#
# The program does not differentiate through a matrix-vector product. It takes the product's components as further
# variables, and its operands as further outputs. The gradients of the components are the matrix times those of the
# operands.

cdef extern from "steady/chain.h" nogil:
    enum: TILE_WIDTH
    void multiply_rows(double *, const double *, const double *, int, int, Py_ssize_t, int *)


cdef inline double *_put(double *cursor, double value) noexcept nogil:
    cursor[0] = value
    return cursor + 1


cdef inline void _add_multiple(double *row, double slope, const double *other, int count) noexcept nogil:
    cdef int j
    if isfinite(slope):
        for j in range(count):
            row[j] += slope * other[j]
    else:  # an infinite slope counts only where its variable responds
        for j in range(count):
            row[j] = NAN if other[j] != 0 else row[j]


@cython.final
cdef class Assembler(Workspace):
    """`program` takes `inputs` numbers: the parameters, the time, the factor, the totals and the integrals.

    `matrices` holds the entries of the `products`, row by row.
    """

    def __init__(self, program, derivatives, products, matrices, *, int inputs, int totals, int size,
                 int differentiated):
        self.runner, self.derivatives, self.products, self.matrices = Runner(program, 1), derivatives, products, matrices
        self.width, self.totals, self.size, self.differentiated = inputs, totals, size, differentiated
        self.inputs = self.doubles(LANES * self.width)
        if len(products):
            self.operands = self.doubles(products["columns"].max() * self._stride(2))
            self.components = self.doubles(products["rows"].sum() * self._stride(2))
            self.used = <int *> self.allocate(products["columns"].max(), sizeof(int))

    cdef inline Py_ssize_t _stride(self, int parts) noexcept nogil:
        """The room for a gradient: a row of the Jacobian, the derivative by the factor, and zeros to fill a tile."""
        return (self.size * parts // TILE_WIDTH + 1) * TILE_WIDTH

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
        cdef Py_ssize_t stride = self._stride(parts), length = self.size * parts
        cdef double *components = self.components
        cdef const double *matrix = &self.matrices[0] if self.products.shape[0] else NULL
        cdef double *row
        cdef Product product
        cdef int i, last, e = 0
        for i in range(self.products.shape[0]):
            product = self.products[i]
            memset(self.operands, 0, product.columns * stride * sizeof(double))
            last = e + product.derivatives
            while e < last:
                row = self.operands + self.derivatives[e].row * stride
                self._add(e, lanes(self.runner.output(0, first + e))[lane], parts, responses, row, row + length)
                e += 1
            multiply_rows(components, matrix, self.operands, product.rows, product.columns, stride, self.used)
            components += product.rows * stride
            matrix += product.rows * product.columns
        while e < self.derivatives.shape[0]:
            i = self.derivatives[e].row
            self._add(e, lanes(self.runner.output(0, first + e))[lane], parts, responses, jacobian + i * length,
                      by_factor + i)
            e += 1
        for i in range(self.totals, self.size):
            jacobian[i * length + i * parts] -= 1

    cdef inline void _add(self, int e, double slope, int parts, const double *responses, double *row,
                          double *by_factor) noexcept nogil:
        """Add to a gradient what it owes to the derivative `e`, whose value is `slope`."""
        cdef Derivative derivative = self.derivatives[e]
        cdef Py_ssize_t drives = (self.size - self.totals) * parts
        cdef const double *other
        if derivative.variable == FACTOR:
            by_factor[0] += slope
        elif derivative.variable == TOTAL:
            row[derivative.index * parts] += slope
        elif derivative.variable == INTEGRAL:
            if drives:
                _add_multiple(row + self.totals * parts, slope, responses + derivative.index * drives, drives)
        elif slope != 0:  # which it is in the branch of a `where` that is not taken, whose gradient may be NaN
            other = self.components + derivative.index * self._stride(parts)
            _add_multiple(row, slope, other, self.size * parts)
            _add_multiple(by_factor, slope, other + self.size * parts, 1)
