# Steps by Taylor series. trajectory/ode/series.py derives the recurrences, and series.h runs them.
#
# The step is the longest for which the terms of the last two orders are within the tolerance, so none is rejected for
# its length. But a series cannot see a rate that is flat to high order where the step begins. So the defect, the
# derivative of the series minus the rates, is tested at the end of the step. The next step needs those rates anyway.

cdef extern from "ode/series.h" nogil:
    void recur(const Recurrence *, int, int, int, const vec *)
    void sum_series(const vec *, int, const vec *, vec *, vec *)
    vec value_of_series(const vec *, int, vec)
    vec rough_log2(vec)
    vec rough_exp2(vec)
    vec rough_reciprocal(vec)

cdef enum:
    PITCH = POWERS * GROUP  # vectors from one series to the next

# Work that is quadratic in the order is least at the order -log(tolerance)/2. The fixed work of a step adds this.
cdef double EXTRA_ORDER = 5.5
cdef double LOG2_ALLOWANCE = 2  # the last term but one may be 2**this tolerances; it matters where the last vanishes
cdef double LOG2_GROWTH = 6  # a step is at most 2**this units, since terms that underflowed would allow any length
cdef double DEFECT_ALLOWANCE = 200  # in tolerances: the derivative of a term is larger than the term by its order
cdef double DEFECT_ROUNDING = 1e-13  # added to the tolerance, so that rounding alone never fails that test


@cython.final
cdef class Series(Workspace):
    def __init__(self, plan):
        cdef const Rule[::1] rules = plan.rules
        cdef const int[::1] addend_series = plan.addends
        cdef Addend *addends = <Addend *> self.allocate(len(addend_series), sizeof(Addend))
        cdef Recurrence *recurrence
        cdef int i
        self.runner, self.count = Runner(plan.program, GROUP), len(rules)
        self.components, self.integrated = plan.components, plan.integrated
        self.recurrences = <Recurrence *> self.allocate(self.count, sizeof(Recurrence))
        self.coefficients, self.unit = self.vectors(plan.count * PITCH), self.vectors(GROUP)
        self.slopes, self.sizes = self.vectors(self.components * GROUP), self.vectors(self.integrated * GROUP)
        self.runner.write_to(VALUES, self.coefficients + self.components * PITCH, PITCH)
        fill(self.coefficients + self.integrated * PITCH, splat(1), GROUP)  # the constant series
        for i in range(len(addend_series)):
            addends[i].factor = self.runner.output(SETUP, i)
            addends[i].series = self.coefficients + addend_series[i] * PITCH
        for i in range(self.count):
            recurrence = self.recurrences + i
            recurrence.kind, recurrence.out = rules[i].kind, self.coefficients + rules[i].result * PITCH
            recurrence.a = self.coefficients + rules[i].left * PITCH
            recurrence.b = self.coefficients + rules[i].right * PITCH
            recurrence.counts[0], recurrence.counts[1] = rules[i].addends, rules[i].addends - rules[i].constant
            recurrence.addends = addends
            addends += rules[i].addends

    cdef void set_parameters(self, const double *values, Py_ssize_t width, int count) noexcept nogil:
        """Give each lane one of `count` rows of `values`."""
        cdef Py_ssize_t i, k, g
        cdef Addend *addend
        self.runner.load_rows(SETUP, values, width, count, WIDTH)
        self.runner.run(SETUP, 1)
        for i in range(self.count):
            self.recurrences[i].uniform = True
            for k in range(self.recurrences[i].counts[0]):
                addend = self.recurrences[i].addends + k
                addend.first = lanes(addend.factor)[0]
                for g in range(GROUP):
                    self.recurrences[i].uniform &= not vany(addend.factor[g] - addend.first)

    cdef void begin(self, Block *block, const vec *unit, double tolerance) noexcept nogil:
        """Start from the state of `block`. `unit` is a likely step."""
        cdef Py_ssize_t i, g
        self.tolerance = tolerance
        self.order = min(POWERS - 1, <int> (EXTRA_ORDER - 0.5 * log(tolerance)))
        fill(self.sizes, splat(1), self.integrated * GROUP)
        for i in range(self.components):
            for g in range(GROUP):
                self.coefficients[i * PITCH + g] = block.y[i * GROUP + g]
                self.sizes[i * GROUP + g] = vabs(block.y[i * GROUP + g]) + block.floor[i * GROUP + g]
        self.runner.read_from(VALUES, block.t, GROUP)
        self._first_order(unit)

    cdef inline void _first_order(self, const vec *unit) noexcept nogil:
        memcpy(self.unit, unit, GROUP * sizeof(vec))
        if self.integrated > self.components:
            self.runner.run(VALUES, 1)
        recur(self.recurrences, self.count, 0, 1, self.unit)

    cdef inline void expand(self, double span, vec *longest) noexcept nogil:
        """Find the higher orders, and the `longest` step (out) that they allow; 0 if they are not finite."""
        cdef vec last[GROUP]  # the relative terms of the highest order, summed over the series
        cdef vec previous[GROUP]  # the same for the order below
        cdef vec scale, power, step, goal = rough_log2(splat(self.tolerance))
        cdef const vec *terms
        cdef Py_ssize_t i, g, order = self.order
        recur(self.recurrences, self.count, 1, order, self.unit)
        for g in range(GROUP):
            last[g] = previous[g] = splat(TINY)
        for i in range(self.integrated):
            terms = self.coefficients + i * PITCH + (order - 1) * GROUP
            for g in range(GROUP):
                scale = rough_reciprocal(self.sizes[i * GROUP + g])
                last[g] = last[g] + scale * vabs(terms[GROUP + g])
                previous[g] = previous[g] + scale * vabs(terms[g])
        for g in range(GROUP):
            power = vmin((goal - rough_log2(last[g])) * (1.0 / order),
                         (goal + LOG2_ALLOWANCE - rough_log2(previous[g])) * (1.0 / (order - 1)))
            step = vmin(self.unit[g] * rough_exp2(vmin(power, splat(LOG2_GROWTH))), splat(span))
            longest[g] = if_less(last[g] + previous[g], splat(INFINITY), step, splat(0))

    cdef inline void interpolate(self, Block *block, int g, vec time) noexcept nogil:
        """Put the state at a `time` within the step into vector `g` of `block.new`."""
        cdef Py_ssize_t i
        cdef vec x = (time - block.t[g]) / self.unit[g]
        for i in range(self.components):
            block.new[i * GROUP + g] = value_of_series(self.coefficients + i * PITCH + g, self.order, x)

    cdef inline void step(self, Block *block, const vec *unit, vec *accepted) noexcept nogil:
        """Advance `block.y` by `block.h`; `block.t` must be the end of the step already.

        `unit` is that of the next series. The mask `accepted` (out) tells where the defect is small.
        """
        cdef vec x[GROUP]
        cdef vec defect[GROUP]
        cdef vec value[GROUP]
        cdef vec slope[GROUP]
        cdef vec gap, size
        cdef vec *series = self.coefficients
        cdef vec *slopes = self.slopes
        cdef vec *sizes = self.sizes
        cdef vec *y = block.y
        cdef const vec *floor = block.floor
        cdef Py_ssize_t i, g, components = self.components
        for g in range(GROUP):
            x[g], defect[g] = block.h[g] / self.unit[g], splat(0)
        for i in range(components):
            sum_series(series + i * PITCH, self.order, x, value, slope)
            for g in range(GROUP):
                series[i * PITCH + g] = y[i * GROUP + g] = value[g]
                slopes[i * GROUP + g] = slope[g] * x[g]
        self._first_order(unit)
        for g in range(GROUP):
            x[g] = block.h[g] / (unit[g] + TINY)
        for i in range(components):
            for g in range(GROUP):
                gap = vabs(series[i * PITCH + GROUP + g] * x[g] - slopes[i * GROUP + g])
                size = vabs(series[i * PITCH + g]) + floor[i * GROUP + g]
                defect[g] = defect[g] + gap * rough_reciprocal(sizes[i * GROUP + g] + size)
                sizes[i * GROUP + g] = size
        for g in range(GROUP):
            accepted[g] = vless(defect[g], splat(DEFECT_ALLOWANCE * (self.tolerance + DEFECT_ROUNDING)))
