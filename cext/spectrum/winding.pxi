# The count of roots right of vertical lines. spectrum/winding.py states the method and runs the loop.
#
# Each line first extends a geometric grid of frequencies until the feedback is small over the last three. It then
# bisects each interval in which the curve of f could pass zero on the other side than its chord does. At last it adds
# up the changes of argument.

cdef double GRID_RATIO = 1.618  # near the golden ratio, so that no delay has the same phase at successive frequencies
cdef int MOST_EXTENSIONS = 3  # new frequencies of the grid at a time, since the need may end with any of them
cdef double PAST_FEEDBACK = 2.5  # the grid goes this many ratios past strong feedback, which so leaves its last three
cdef double HOPELESS_FEEDBACK = 1e12  # with a spectral radius above this, det(1 - K) is all rounding error
cdef double OFF_SINGULAR = 1e-9  # in base frequencies: added to λ, since λP - limit may be singular at a sample
cdef double CHORD_SAFETY = 4  # on the distance of the curve from a chord, which is only estimated from differences
cdef double CLEARANCE = 10  # in margins: how far to move a line from a root that is too close
# A long delay adds an oscillation in the frequency, of period about π base frequencies, which wider intervals alias.
# So between two WIDE intervals the slope is taken from a second sample, NEARBY above. Both are in base frequencies.
cdef double WIDE = 2.2, NEARBY = 0.7

cdef enum:
    MOST_REQUESTS = 3  # that one interval makes in `_refine`

globals()["GRID_RATIO"] = GRID_RATIO
Requests = namedtuple("Requests", ["line", "frequency"])
Windings = namedtuple("Windings", ["number", "clearance", "abandoned"])
Samples = namedtuple("Samples", ["line", "frequency", "logarithm"])


@cython.final
cdef class Lines(Workspace):
    """Vertical lines, each for a function of its own. spectrum.pxd documents the arguments, as fields."""

    def __init__(self, *, const double[:] real, const double[:] base, const double[:] top, const double[:] highest,
                 const long[:] neutral, limit, limit_roots, int totals, double margin, double neutral_margin, poll):
        cdef Py_ssize_t p, i
        cdef Line *line
        self.feedback, self.limit_roots, self.poll = Feedback(limit, totals), limit_roots, poll
        self.size, self.margin, self.neutral_margin = real.shape[0], margin, neutral_margin
        self.lines = <Line *> self.allocate(self.size, sizeof(Line))
        for p in range(self.size):
            line = self.lines + p
            line.real, line.base, line.top, line.highest = real[p], base[p], top[p], highest[p]
            line.neutral, line.first, line.count, line.stage = neutral[p], -1, NAN, SAMPLING
            for i in range(self.limit_roots.shape[1]):  # K has poles at these, so the grid must pass them
                line.needed = max(line.needed, GRID_RATIO * self.limit_roots[p, i].imag)

    def __dealloc__(self):
        free(self.pool)

    def test_feedback(self, const Py_ssize_t[::1] lines, const double[::1] frequency,
                      const cdouble[:, :, :] jacobians, double level):
        """Where the spectral radius of |K| is at least `level`. The grid of such a line will be extended.

        Samples below the last three frequencies of the grid are not tested, and give False.
        """
        result = np.zeros(lines.shape[0], bool)
        cdef unsigned char[::1] strong = result.view(np.uint8)
        cdef double cost = 20.0 * jacobians.shape[1] ** 3
        cdef cdouble shift
        cdef Py_ssize_t k
        cdef Line *line
        with nogil:
            for k in range(lines.shape[0]):
                line = self.lines + lines[k]
                if line.stage != SAMPLING or not near_top(line, frequency[k]):
                    continue
                self.spend(cost)
                shift = line.real + 1j * frequency[k] + 1j * OFF_SINGULAR * line.base
                self.feedback.find(lines[k], shift, jacobians, k)
                if not self.feedback.is_below(level):
                    strong[k], line.needed = True, max(line.needed, frequency[k] * GRID_RATIO**PAST_FEEDBACK)
                    line.stage = SAMPLING if self.feedback.is_below(HOPELESS_FEEDBACK) else ABANDONED
                elif frequency[k] == line.top:
                    line.top_angle = self.feedback.angle()
        return result

    def add(self, const Py_ssize_t[::1] lines, const double[::1] frequency, const cdouble[::1] logarithm):
        """Keep samples of log f. That is quickest in order of line and frequency."""
        cdef Py_ssize_t k
        cdef Py_ssize_t *link = NULL
        cdef Sample *new
        cdef cdouble z
        if not lines.shape[0]:
            return
        new = <Sample *> realloc(self.pool, (self.stored + lines.shape[0]) * sizeof(Sample))
        if new == NULL:
            raise MemoryError
        self.pool = new
        with nogil:
            for k in range(lines.shape[0]):
                if k == 0 or lines[k] != lines[k - 1] or frequency[k] < frequency[k - 1]:
                    link = &self.lines[lines[k]].first
                while link[0] >= 0 and self.pool[link[0]].frequency <= frequency[k]:
                    link = &self.pool[link[0]].next
                new, z = self.pool + self.stored, logarithm[k] - self._normaliser(lines[k], frequency[k])
                new.frequency, new.logarithm, new.next, link[0] = frequency[k], logarithm[k], link[0], self.stored
                new.curve = exp(z.real) * (cos(z.imag) + 1j * sin(z.imag))
                self.stored += 1
                if z != z:
                    self.lines[lines[k]].stage = ABANDONED

    def next_samples(self, const double[::1] allowance):
        """The `Requests` of the lines that have not ended. One whose `allowance` of work is negative is abandoned."""
        cdef Py_ssize_t p, room = MOST_REQUESTS * self.stored + MOST_EXTENSIONS * self.size
        cdef int _
        cdef double missing
        cdef Line *line
        lines, frequencies = np.empty(room, np.intp), np.empty(room)
        self.requested_lines, self.requested_frequencies, self.requested = lines, frequencies, 0
        with nogil:
            for p in range(self.size):
                line = self.lines + p
                if line.stage != SAMPLING:
                    continue
                if allowance[p] < 0 or line.needed > max(line.highest, line.top):
                    line.stage = ABANDONED
                elif line.needed > line.top:
                    missing = ceil(log(line.needed / line.top) / log(GRID_RATIO))
                    for _ in range(<int> min(missing, <double> MOST_EXTENSIONS) or 1):
                        line.top *= GRID_RATIO
                        self._request(p, line.top)
                else:
                    self._refine(p)
        return Requests(lines[:self.requested], frequencies[:self.requested])

    def windings(self):
        """The `Windings` of all lines."""
        result = Windings(np.empty(self.size), np.empty(self.size), np.empty(self.size, bool))
        cdef double[::1] count = result.number, clearance = result.clearance
        cdef unsigned char[::1] abandoned = result.abandoned.view(np.uint8)
        cdef Py_ssize_t p
        for p in range(self.size):
            count[p], clearance[p] = self.lines[p].count, self.lines[p].clearance
            abandoned[p] = self.lines[p].stage == ABANDONED
        return result

    def samples(self):
        """All `Samples`, in order of line and frequency."""
        result = Samples(np.empty(self.stored, np.intp), np.empty(self.stored), np.empty(self.stored, complex))
        cdef Py_ssize_t[::1] lines = result.line
        cdef double[::1] frequency = result.frequency
        cdef cdouble[::1] logarithm = result.logarithm
        cdef Py_ssize_t p, at, k = 0
        for p in range(self.size):
            at = self.lines[p].first
            while at >= 0:
                lines[k], frequency[k], logarithm[k] = p, self.pool[at].frequency, self.pool[at].logarithm
                at, k = self.pool[at].next, k + 1
        return result

    cdef inline void _request(self, Py_ssize_t p, double frequency) noexcept nogil:
        self.requested_lines[self.requested], self.requested_frequencies[self.requested] = p, frequency
        self.requested += 1

    cdef void _refine(self, Py_ssize_t p) noexcept nogil:
        """Request samples in each interval that may hide a turn about zero. If there is none, count.

        With d the larger second divided difference at the ends of an interval, the curve lies within about
        d*width**2/4 of its chord.
        """
        cdef Line *line = self.lines + p
        cdef const Sample *here = self.pool + line.first
        cdef const Sample *after
        cdef Py_ssize_t earlier_requests = self.requested
        cdef double width = self._width(here), last_width = 0, next_width, second, next_second, distance, scale, margin
        cdef cdouble slope = self._slope(here), next_slope
        cdef bint bisect, may_alias
        second = fabs(slope.real) / width  # at negative frequencies, the curve is its complex conjugate
        while here.next >= 0:
            after = self.pool + here.next
            next_width, next_slope = self._width(after), self._slope(after)
            next_second = modulus(next_slope - slope) / (width + next_width)
            if next_second > second or second != second:
                second = next_second
            distance = distance_from_zero(here.curve, after.curve)
            bisect = not CHORD_SAFETY * second * width**2 / 4 < distance

            # A root is too close if bisection has gone below the margin, or if the chord puts it within the margin.
            scale, margin = here.frequency + line.base, self.margin
            if line.neutral and here.frequency == 0:
                margin = max(margin, self.neutral_margin)
            if (width < self.margin * scale) if bisect else (distance < scale * margin * modulus(slope)):
                line.clearance = max(line.clearance, CLEARANCE * (scale * margin))

            may_alias = not near_top(line, here.frequency)  # near the top, the oscillation is too small to matter
            if may_alias and min(width, last_width) > WIDE * line.base:
                self._request(p, here.frequency + NEARBY * line.base)
            if bisect:
                self._request(p, here.frequency + width / 2)
            if bisect and may_alias and width > 2 * WIDE * line.base:
                self._request(p, here.frequency + width / 2 + NEARBY * line.base)
            here, last_width, width, slope, second = after, width, next_width, next_slope, next_second
        if line.clearance:
            self.requested, line.stage = earlier_requests, FINISHED
        elif self.requested == earlier_requests:
            line.count, line.stage = self._count(p), FINISHED

    cdef inline double _width(self, const Sample *sample) noexcept nogil:
        return self.pool[sample.next].frequency - sample.frequency if sample.next >= 0 else NAN

    cdef inline cdouble _slope(self, const Sample *sample) noexcept nogil:
        return (self.pool[sample.next].curve - sample.curve) * (1 / self._width(sample)) if sample.next >= 0 else 0

    cdef cdouble _normaliser(self, Py_ssize_t p, double frequency) noexcept nogil:
        """The logarithm of a function without roots right of the line, which grows as the characteristic one does."""
        cdef const Line *line = self.lines + p
        cdef cdouble total = 0
        cdef int i
        for i in range(self.limit_roots.shape[1]):
            total = total + complex_log(modulus(self.limit_roots[p, i] - line.real) + line.base + 1j * frequency)
        if line.neutral:
            total = total - <double> line.neutral * complex_log(line.base + fabs(line.real) + 1j * frequency)
        return total

    cdef double _count(self, Py_ssize_t p) noexcept nogil:
        """The argument of f at the top, from its factors, less its change along the samples, over π."""
        cdef const Line *line = self.lines + p
        cdef const Sample *here = self.pool + line.first
        cdef double angle = line.top_angle - line.neutral * atan2(line.top, line.real)
        cdef cdouble ratio
        cdef int i
        angle -= self._normaliser(p, line.top).imag
        for i in range(self.limit_roots.shape[1]):
            angle += atan2(line.top - self.limit_roots[p, i].imag, line.real - self.limit_roots[p, i].real)
        while here.next >= 0:
            ratio, here = self.pool[here.next].curve / here.curve, self.pool + here.next
            angle -= atan2(ratio.imag, ratio.real)
        return angle / M_PI


cdef inline double distance_from_zero(cdouble start, cdouble end) noexcept nogil:
    """That of the chord from `start` to `end`."""
    cdef cdouble chord = end - start
    cdef double share = -(start.real * chord.real + start.imag * chord.imag) / (chord.real**2 + chord.imag**2)
    return modulus(start + (min(share, 1.0) if share > 0 else 0.0) * chord)


cdef inline bint near_top(const Line *line, double frequency) noexcept nogil:
    """Whether it is at least the third frequency of the grid from the top, with an allowance for rounding."""
    return GRID_RATIO * GRID_RATIO * frequency >= 0.999 * line.top
