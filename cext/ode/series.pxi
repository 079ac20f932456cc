# Steps by Taylor series, for ode.pxi. The last two orders set the length of a step, so none is rejected.
#
# A series cannot see what is flat where the step begins. So its slope at the end of the step is compared with the
# rates there, which the next step needs anyway.

cdef extern from "ode/series.h" nogil:
    enum: POWERS, CHANGE
    ctypedef struct Addend:
        const vec *factor
        const vec *series
        double first
    ctypedef struct Recurrence:
        int kind
        int counts[2]
        bint even
        vec *out
        const vec *a
        const vec *b
        Addend *addends
    void recur(const Recurrence *, int, int, int, const vec *)
    void sum_series(const vec *, int, const vec *, vec *, vec *)
    vec value_of_series(const vec *, int, vec)
    vec rough_log2(vec)
    vec rough_exp2(vec)
    vec rough_reciprocal(vec)

cdef enum:
    SERIES_SETUP, SERIES_WAVES

cdef enum:
    PITCH = POWERS * GROUP


@cython.final
cdef class Series(Workspace):
    cdef Runner runner
    cdef Recurrence *rows
    cdef int count, totals, followed, order
    cdef double tolerance
    cdef vec *series  # [series, order, GROUP]
    cdef vec *unit  # [GROUP], as is the next
    cdef vec *time
    cdef vec *slopes  # [total, GROUP]
    cdef vec *sizes  # [total or wave, GROUP]

    def __init__(self, plan):
        cdef const int[:, ::1] rows = plan.rows, terms = plan.terms
        cdef int i, used = 0
        cdef Addend *addends = <Addend *> self.doubles(len(terms) * sizeof(Addend) // 8)
        self.runner, self.count = Runner(plan.program, GROUP), len(rows)
        self.totals, self.followed = plan.totals, plan.followed
        self.rows = <Recurrence *> self.doubles(self.count * sizeof(Recurrence) // 8)
        self.series, self.unit = self.vectors(plan.count * PITCH), self.vectors(GROUP * (2 + 2 * self.followed))
        self.time, self.slopes = self.unit + GROUP, self.unit + 2 * GROUP
        self.sizes = self.slopes + GROUP * self.totals
        self.runner.read_from(SERIES_WAVES, self.time, GROUP)
        self.runner.write_to(SERIES_WAVES, self.series + self.totals * PITCH, PITCH)
        fill(self.series + self.followed * PITCH, splat(1), GROUP)
        for i in range(len(terms)):
            addends[i].factor = self.runner.output(SERIES_SETUP, i)
            addends[i].series = self.series + terms[i, 0] * PITCH
        for i in range(self.count):
            self.rows[i].kind, self.rows[i].out = rows[i, 0], self.series + rows[i, 1] * PITCH
            if rows[i, 0] <= CHANGE:
                self.rows[i].counts[0], self.rows[i].counts[1] = rows[i, 2], rows[i, 3]
                self.rows[i].addends = addends + used
                used += rows[i, 2]
            else:
                self.rows[i].a, self.rows[i].b = self.series + rows[i, 2] * PITCH, self.series + rows[i, 3] * PITCH

    cdef void begin(self, const vec *t, const vec *y, const vec *floor, const vec *unit,
                    double tolerance) noexcept nogil:
        """The set-up section must have its inputs. `floor` is the least size of each total at the start."""
        cdef Py_ssize_t i, k, g
        cdef Addend *addend
        self.tolerance = tolerance
        self.order = min(POWERS - 1, <int> (5.5 - 0.5 * log(tolerance)))
        self.runner.run(SERIES_SETUP, 1)
        for i in range(self.count):
            self.rows[i].even = True
            for k in range(self.rows[i].counts[0]):
                addend = self.rows[i].addends + k
                addend.first = lanes(addend.factor)[0]
                for g in range(GROUP):
                    self.rows[i].even &= not vany(addend.factor[g] - addend.first)
        fill(self.sizes, splat(1), self.followed * GROUP)
        for i in range(self.totals):
            for g in range(GROUP):
                self.series[i * PITCH + g] = y[i * GROUP + g]
                self.sizes[i * GROUP + g] = vabs(y[i * GROUP + g]) + floor[i * GROUP + g]
        memcpy(self.time, t, GROUP * sizeof(vec))
        self._open(unit)

    cdef inline void _open(self, const vec *unit) noexcept nogil:
        """Order 1."""
        memcpy(self.unit, unit, GROUP * sizeof(vec))
        if self.followed > self.totals:
            self.runner.run(SERIES_WAVES, 1)
        recur(self.rows, self.count, 0, 1, self.unit)

    cdef inline void expand(self, double span, vec *longest) noexcept nogil:
        """Gives the longest step whose last two terms are within the tolerance, or 0 if they are not finite."""
        cdef vec last[2 * GROUP]
        cdef vec scale, power, goal = rough_log2(splat(self.tolerance))
        cdef const vec *terms
        cdef Py_ssize_t i, g, order = self.order
        recur(self.rows, self.count, 1, order, self.unit)
        fill(last, splat(TINY), 2 * GROUP)
        for i in range(self.followed):
            terms = self.series + i * PITCH + (order - 1) * GROUP
            for g in range(GROUP):
                scale = rough_reciprocal(self.sizes[i * GROUP + g])
                last[g] = last[g] + scale * vabs(terms[GROUP + g])
                last[GROUP + g] = last[GROUP + g] + scale * vabs(terms[g])
        for g in range(GROUP):
            power = vmin((goal - rough_log2(last[g])) * (1.0 / order),
                         (goal + 2.0 - rough_log2(last[GROUP + g])) * (1.0 / (order - 1)))
            power = vmin(self.unit[g] * rough_exp2(vmin(power, splat(6))), splat(span))
            longest[g] = if_less(last[g] + last[GROUP + g], splat(INFINITY), power, splat(0))

    cdef inline void read(self, int g, vec after, vec *y) noexcept nogil:
        """Vector `g` of the totals, some time `after` the start of the step."""
        cdef Py_ssize_t i
        cdef vec share = after / self.unit[g]
        for i in range(self.totals):
            y[i * GROUP + g] = value_of_series(self.series + i * PITCH + g, self.order, share)

    cdef inline void step(self, const vec *h, const vec *unit, const vec *floor, vec *y, vec *good) noexcept nogil:
        """Go on by `h`, to `self.time`. The step is `good` if the slopes agree there."""
        cdef vec share[GROUP]
        cdef vec miss[GROUP]
        cdef vec new[GROUP]
        cdef vec slope[GROUP]
        cdef vec gap
        cdef vec *series = self.series
        cdef vec *slopes = self.slopes
        cdef vec *sizes = self.sizes
        cdef Py_ssize_t i, g, totals = self.totals
        for g in range(GROUP):
            share[g], miss[g] = h[g] / self.unit[g], splat(0)
        for i in range(totals):
            sum_series(series + i * PITCH, self.order, share, new, slope)
            for g in range(GROUP):
                series[i * PITCH + g] = y[i * GROUP + g] = new[g]
                slopes[i * GROUP + g] = slope[g] * share[g]
        self._open(unit)
        for g in range(GROUP):
            share[g] = h[g] / (unit[g] + TINY)
        for i in range(totals):
            for g in range(GROUP):
                gap = vabs(series[i * PITCH + GROUP + g] * share[g] - slopes[i * GROUP + g])
                new[g] = vabs(series[i * PITCH + g]) + floor[i * GROUP + g]
                miss[g] = miss[g] + gap * rough_reciprocal(sizes[i * GROUP + g] + new[g])
                sizes[i * GROUP + g] = new[g]
        for g in range(GROUP):
            good[g] = vless(miss[g], splat(200 * (self.tolerance + 1e-13)))
