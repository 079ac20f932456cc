# One step of every lane of a block, with an estimate of its error.
#
# Explicit: a Runge-Kutta pair with an even number of stages. Its two error estimates e5 and e3 are combined as in
# DOP853, to e5**2 / sqrt(e5**2 + 0.01*e3**2).
#
# Implicit: the linearly implicit Euler method, (1 - h*J) (y_new - y) = h*f(y), with the Jacobian J at the start of the
# step. Level k covers the step in k + 2 substeps. The error expands in all powers of h, so the Aitken-Neville table of
# LEVELS results has order LEVELS, and its last two entries give the estimate. trajectory/extrapolation.py has a
# table of its own, which extrapolates whole trajectories in even powers and chooses its depth point by point.

cdef extern from * nogil:
    int lowest_bit "__builtin_ctz"(unsigned)

cdef enum:
    LEVELS = 6
    FEWEST_SUBSTEPS = 2

cdef enum:  # the rows of `Stepper.weights`
    SOLUTION, FIFTH_ORDER_ERROR, THIRD_ORDER_ERROR, SUMS

cdef double THIRD_ORDER_WEIGHT = 0.01


cdef inline void combine(const double *weights, Py_ssize_t stages, int rows, unsigned needed, const vec *k,
                         Py_ssize_t spacing, vec *sums) noexcept nogil:
    """For each of a few `rows` of weights, the weighted sum of one group of the stages whose bits are `needed`."""
    cdef Py_ssize_t row, g, j
    for g in range(rows * GROUP):
        sums[g] = splat(0)
    while needed:
        j = lowest_bit(needed)
        needed &= needed - 1
        for row in range(rows):
            for g in range(GROUP):
                sums[row * GROUP + g] = sums[row * GROUP + g] + weights[row * stages + j] * k[j * spacing + g]


cdef unsigned used_columns(const double[:, ::1] weights, int first, int stop, int columns) noexcept:
    """As bits, those of the first `columns` that are not zero in some row from `first` to below `stop`."""
    cdef unsigned used = 0
    cdef int row, column
    for row in range(first, stop):
        for column in range(columns):
            used |= (weights[row, column] != 0) << column
    return used


@cython.final
cdef class Stepper(Workspace):
    """Without a `tableau` it cannot step, but can still test for stiffness."""

    def __init__(self, system, tableau):
        cdef int s
        self.runner, self.pattern, self.components = Runner(system.program, GROUP), system.pattern, system.components
        self.arguments = self.vectors((1 + self.components) * GROUP)
        self.initial_rates = self.vectors(self.components * GROUP)
        self.runner.read_from(VALUES, self.arguments, GROUP)
        if tableau is None:
            return
        self.coupling, self.nodes, self.stages = tableau.a, tableau.c, len(tableau.c)
        if self.stages % 2 or self.stages > MOST_STAGES:
            raise ValueError(f"the pair must have an even number of stages, and at most {MOST_STAGES}")
        self.weights = np.array([tableau.b, tableau.e5, tableau.e3])
        for s in range(0, self.stages, 2):
            self.needed[s // 2] = used_columns(self.coupling, s, s + 2, s)
        self.needed[self.stages // 2] = used_columns(self.weights, 0, SUMS, self.stages)
        self.stage_rates = self.vectors(self.stages * self.components * GROUP)

    cdef int prepare(self, Method method) except -1:
        """Allocate what the implicit method needs when it is first used, since its matrices can be large."""
        cdef Py_ssize_t n = self.components
        if method == IMPLICIT and self.matrices == NULL:
            self.table, self.rates = self.vectors(LEVELS * n * GROUP), self.vectors(n * GROUP)
            self.right_side = self.vectors(n)
            self.matrices = self.vectors(GROUP * n * n)
        return 0

    cdef void set_parameters(self, const double *values, Py_ssize_t width, int count) noexcept nogil:
        """Give each lane one of `count` rows of `values`."""
        self.runner.load_rows(SETUP, values, width, count, WIDTH)
        self.runner.run(SETUP, 1)

    cdef double cost(self, Method method) noexcept nogil:
        """The operations in a step, roughly. They only time the calls that deliver Ctrl-C."""
        cdef double n = self.components
        return 200 * (self.runner.length + n * (10 + (method == IMPLICIT) * 0.1 * n * n))

    cdef void step(self, Block *block, Method method) noexcept nogil:
        if method == IMPLICIT:
            self._implicit(block)
        else:
            self._explicit(block)

    cdef void linearise(self, const Block *block) noexcept nogil:
        """Evaluate the rates and their Jacobian at the start of the step."""
        memcpy(self.arguments + GROUP, block.y, self.components * GROUP * sizeof(vec))
        self._evaluate(block, 0, self.initial_rates)
        self.runner.run(JACOBIAN, 1)

    cdef bint is_stiff(self, int lane, double step) noexcept nogil:
        """After `linearise`: whether some component relaxes within one `step`."""
        cdef int i
        for i in range(self.pattern.shape[0]):
            if self.pattern[i].row == self.pattern[i].column:
                if lanes(self.runner.output(JACOBIAN, i))[lane] * step < -1:
                    return True
        return False

    cdef inline void _evaluate(self, const Block *block, double fraction, vec *out) noexcept nogil:
        """The rates in the state that `arguments` holds, a `fraction` of the way through the step."""
        cdef int g
        for g in range(GROUP):
            self.arguments[g] = time_within(block, g, fraction)
        self.runner.write_to(VALUES, out, GROUP)
        self.runner.run(VALUES, 1)

    cdef void _explicit(self, Block *block) noexcept nogil:
        """Stages go in pairs, and the three final sums together, so that earlier stages are read less often."""
        cdef vec sums[SUMS * GROUP]
        cdef vec h[GROUP]
        cdef vec fifth[GROUP]  # the sums of squares of the two estimates
        cdef vec third[GROUP]
        cdef const double *coupling = &self.coupling[0, 0]
        cdef vec *y = block.y
        cdef vec *new = block.new  # until the end, the partial sum for the second stage of a pair
        cdef vec *state = self.arguments + GROUP
        cdef vec *k = self.stage_rates
        cdef vec scale, e5, e3
        cdef Py_ssize_t s, component, i, g, stages = self.stages, size = self.components * GROUP
        cdef double weight
        for g in range(GROUP):
            h[g] = block.h[g]
            fifth[g] = third[g] = splat(0)
        for s in range(0, stages, 2):
            for component in range(self.components):
                i = component * GROUP
                combine(coupling + s * stages, stages, 2, self.needed[s // 2], k + i, size, sums)
                for g in range(GROUP):
                    state[i + g], new[i + g] = y[i + g] + h[g] * sums[g], sums[GROUP + g]
            self._evaluate(block, self.nodes[s], k + s * size)
            weight = self.coupling[s + 1, s]
            for component in range(self.components):
                i = component * GROUP
                for g in range(GROUP):
                    state[i + g] = y[i + g] + h[g] * (new[i + g] + weight * k[s * size + i + g])
            self._evaluate(block, self.nodes[s + 1], k + (s + 1) * size)
        for component in range(self.components):
            i = component * GROUP
            combine(&self.weights[0, 0], stages, SUMS, self.needed[stages // 2], k + i, size, sums)
            for g in range(GROUP):
                new[i + g] = y[i + g] + h[g] * sums[SOLUTION * GROUP + g]
                scale = h[g] * inverse_size(block, i + g)
                e5, e3 = sums[FIFTH_ORDER_ERROR * GROUP + g] * scale, sums[THIRD_ORDER_ERROR * GROUP + g] * scale
                fifth[g], third[g] = fifth[g] + e5 * e5, third[g] + e3 * e3
        for g in range(GROUP):
            block.error[g] = fifth[g] / vsqrt(fifth[g] + THIRD_ORDER_WEIGHT * third[g] + TINY)

    cdef void _implicit(self, Block *block) noexcept nogil:
        """The table holds changes of y, which round less than y would. Its best entry ends up first."""
        cdef int size = self.components * GROUP, level, coarser, i
        cdef vec *entry
        cdef vec *best = self.table
        cdef vec error
        cdef double weight
        self.linearise(block)
        for level in range(LEVELS):
            self._euler_steps(block, level + FEWEST_SUBSTEPS, self.table + level * size)
            for coarser in range(level - 1, -1, -1):
                entry, weight = self.table + coarser * size, <double> (coarser + FEWEST_SUBSTEPS) / (level - coarser)
                for i in range(size):
                    entry[i] = entry[size + i] + (entry[size + i] - entry[i]) * weight
        clear(block.error, GROUP)
        for i in range(size):
            block.new[i] = block.y[i] + best[i]
            error = vabs(best[i] - best[size + i]) * inverse_size(block, i)
            block.error[i % GROUP] = vmax(block.error[i % GROUP], error)

    cdef inline void _euler_steps(self, const Block *block, int count, vec *change) noexcept nogil:
        """The `change` of y (out) over `count` equal substeps."""
        cdef int n = self.components, size = n * GROUP, substep, i, g, e
        cdef vec *matrix
        cdef vec *right_side = self.right_side
        cdef const vec *rates = self.initial_rates
        cdef vec h
        cdef double share = 1.0 / count
        for g in range(block.groups):
            matrix, h = self.matrices + g * n * n, block.h[g] / splat(count)
            clear(matrix, n * n)
            for e in range(self.pattern.shape[0]):
                matrix[self.pattern[e].row * n + self.pattern[e].column] = -h * self.runner.output(JACOBIAN, e)[g]
            for i in range(n):
                matrix[i * n + i] = matrix[i * n + i] + 1.0
            factor(matrix, NULL, n)
        clear(change, size)
        for substep in range(count):
            if substep:
                for i in range(size):
                    self.arguments[GROUP + i] = block.y[i] + change[i]
                self._evaluate(block, <double> substep / count, self.rates)
                rates = self.rates
            for g in range(block.groups):
                for i in range(n):
                    right_side[i] = rates[i * GROUP + g] * block.h[g] * share
                solve(self.matrices + g * n * n, NULL, right_side, NULL, n)
                for i in range(n):
                    change[i * GROUP + g] = change[i * GROUP + g] + right_side[i]
