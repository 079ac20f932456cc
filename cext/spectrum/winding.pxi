# The bookkeeping of the count of roots, line by line. spectrum/winding.py explains the method and runs the loop.

from libc.math cimport atan2, ceil, cos, exp, hypot, log, sin

ctypedef double complex cdouble

cdef double RATIO = 1.618  # between the rungs of the ladder of frequencies; no delay is in step with it
cdef double SAFETY = 4  # on the estimated bend
cdef double WIDE = 2.2, TWIN = 0.7  # in base frequencies
cdef double DEAFENING = 1e12  # feedback this loud leaves nothing but rounding noise

RUNG_RATIO = RATIO

cdef enum:
    TRACING, TRACED, GIVEN_UP

cdef struct Sample:
    double frequency
    cdouble logarithm
    cdouble curve  # the function, over one without roots that grows as it does
    Py_ssize_t next  # up the same line, or -1

cdef struct Line:
    double real, base, highest
    double top, needed  # the highest frequency so far, and what that must pass
    double beyond  # the angle of det(1 - K) at the top, on the branch that ends at 0
    double count, doubt
    Py_ssize_t first
    int neutral, stage


cdef inline double _modulus(cdouble z) noexcept nogil:
    return hypot(z.real, z.imag)


cdef inline cdouble _logarithm(cdouble z) noexcept nogil:
    return log(_modulus(z)) + 1j * atan2(z.imag, z.real)


cdef void _subtract_row(cdouble *row, cdouble factor, const cdouble *other, int count) noexcept nogil:
    """In real arithmetic, which the compiler can vectorise."""
    cdef double *x = <double *> row
    cdef const double *y = <const double *> other
    cdef int j
    for j in range(count if factor != 0 else 0):
        x[2 * j] -= factor.real * y[2 * j] - factor.imag * y[2 * j + 1]
        x[2 * j + 1] -= factor.real * y[2 * j + 1] + factor.imag * y[2 * j]


cdef bint _triangulate(cdouble *m, int n, int width, bint pivoting) noexcept nogil:
    """Gaussian elimination of n rows, which leaves the pivots on the diagonal. Returns whether the sign has changed."""
    cdef int i, j, k, best
    cdef cdouble inverse
    cdef double size, largest
    cdef bint odd = False
    for k in range(n - 1):
        best, largest = k, 0
        for i in range(k, n if pivoting else k):
            size = fabs(m[i * width + k].real) + fabs(m[i * width + k].imag)
            if not size <= largest:
                best, largest = i, size
        if best != k:
            odd = not odd
            for j in range(k, width):
                m[best * width + j], m[k * width + j] = m[k * width + j], m[best * width + j]
        inverse = 1 / m[k * width + k] if m[k * width + k] != 0 else 0
        for i in range(k + 1, n):
            _subtract_row(m + i * width + k + 1, m[i * width + k] * inverse, m + k * width + k + 1, width - k - 1)
    return odd


def log_determinants(const cdouble[:, :, :] matrices, const cdouble[:] shifts, int totals):
    """log det(shift*P - matrix), where P is 1 on the first `totals` unknowns. That of 0 is very low, but finite."""
    cdef int i, j, n = matrices.shape[1]
    cdef Py_ssize_t point
    result, room = np.empty(shifts.shape[0], complex), np.empty(n * n + 1, complex)
    cdef cdouble[::1] out = result, m = room
    with nogil:
        for point in range(shifts.shape[0]):
            for i in range(n):
                for j in range(n):
                    m[i * n + j] = (shifts[point] if i == j < totals else 0) - matrices[point, i, j]
            out[point] = _logarithm(-1) if _triangulate(&m[0], n, n, True) else 0
            for i in range(n):
                out[point] = out[point] + (_logarithm(m[i * n + i]) if m[i * n + i] != 0 else -1e4)
    return result


@cython.final
cdef class Lines(Workspace):
    """Vertical lines with the real parts `real`, for functions whose J tends to `limit`, with eigenvalues `instant`.

    Each ladder starts out with its top at `top`, and is given up above `highest`. A root within `margin` of a line,
    relative to its frequency, leaves a doubt; beside a `neutral` zero that is at least `blind`.
    """
    cdef Line *lines
    cdef Sample *pool
    cdef object memory  # of the pool
    cdef Py_ssize_t size, stored, asked
    cdef int totals, n
    cdef double margin, blind
    cdef const cdouble[:, :, :] limit
    cdef const cdouble[:, :] instant
    cdef cdouble *feedback  # [row, the instant part and then K]
    cdef cdouble *scratch
    cdef Py_ssize_t[::1] asked_lines
    cdef double[::1] asked_frequencies

    def __init__(self, const double[:, ::1] table, limit, instant, int totals, double margin, double blind, poll):
        """Each row of `table` has `real`, the base frequency, `top`, `highest` and `neutral`."""
        self.limit, self.instant, self.totals, self.margin, self.blind = limit, instant, totals, margin, blind
        self.size, self.n, self.poll, self.memory = table.shape[0], self.limit.shape[1], poll, bytearray()
        self.lines = <Line *> self.doubles(self.size * sizeof(Line) // 8)
        self.feedback = <cdouble *> self.doubles(6 * self.n * self.n)
        self.scratch = self.feedback + 2 * self.n * self.n
        cdef Py_ssize_t p, i
        cdef Line *line
        for p in range(self.size):
            line = self.lines + p
            line.real, line.base, line.top, line.highest = table[p, 0], table[p, 1], table[p, 2], table[p, 3]
            line.neutral, line.first, line.count = <int> table[p, 4], -1, NAN
            for i in range(self.instant.shape[1]):
                line.needed = max(line.needed, RATIO * self.instant[p, i].imag)

    def hear(self, const Py_ssize_t[::1] point, const double[::1] frequency, const cdouble[:, :, :] matrices,
             double quiet):
        """Whether the feedback at each sample near the top is louder than `quiet`. That pushes the top up."""
        result = np.zeros(point.shape[0], bool)
        cdef unsigned char[::1] loud = result.view(np.uint8)
        cdef Py_ssize_t k
        cdef int i, j
        cdef Line *line
        with nogil:
            for k in range(point.shape[0]):
                line = self.lines + point[k]
                if line.stage != TRACING or not self._near_top(line, frequency[k]):
                    continue
                self.spend(20.0 * self.n * self.n * self.n)
                self._find_feedback(point[k], line.real + 1j * frequency[k], matrices, k)
                if not self._quieter(quiet):
                    loud[k], line.needed = True, max(line.needed, frequency[k] * RATIO**2.5)
                    line.stage = TRACING if self._quieter(DEAFENING) else GIVEN_UP
                elif frequency[k] == line.top:
                    line.beyond = self._angle()
        return result

    def add(self, const Py_ssize_t[::1] point, const double[::1] frequency, const cdouble[::1] logarithm):
        """Keep samples. That is quickest in order of line and frequency."""
        cdef Py_ssize_t k
        cdef Py_ssize_t *link = NULL
        cdef Sample *new
        cdef cdouble z
        self.memory.extend(bytes(point.shape[0] * sizeof(Sample)))
        self.pool = <Sample *> <char *> self.memory
        with nogil:
            for k in range(point.shape[0]):
                if k == 0 or point[k] != point[k - 1] or frequency[k] < frequency[k - 1]:
                    link = &self.lines[point[k]].first
                while link[0] >= 0 and self.pool[link[0]].frequency <= frequency[k]:
                    link = &self.pool[link[0]].next
                new, z = self.pool + self.stored, logarithm[k] - self._normaliser(point[k], frequency[k])
                new.frequency, new.logarithm, new.next, link[0] = frequency[k], logarithm[k], link[0], self.stored
                new.curve = exp(z.real) * (cos(z.imag) + 1j * sin(z.imag))
                self.stored += 1
                if z != z:
                    self.lines[point[k]].stage = GIVEN_UP

    def wanted(self, const double[::1] allowance):
        """The lines and frequencies to sample next. A line whose `allowance` of work is negative is given up."""
        arrays = np.empty(3 * self.stored, np.intp), np.empty(3 * self.stored)
        self.asked_lines, self.asked_frequencies = arrays
        self.asked = 0
        cdef Py_ssize_t p
        cdef int rung
        cdef Line *line
        with nogil:
            for p in range(self.size):
                line = self.lines + p
                if line.stage != TRACING:
                    continue
                if allowance[p] < 0 or line.needed > max(line.highest, line.top):
                    line.stage = GIVEN_UP
                elif line.needed > line.top:
                    for rung in range(<int> min(ceil(log(line.needed / line.top) / log(RATIO)), 3.0) or 1):
                        line.top *= RATIO
                        self._ask(p, line.top)
                else:
                    self._refine(p)
        return arrays[0][:self.asked], arrays[1][:self.asked]

    def results(self):
        """For each line its count, its doubt and whether it was given up; for each sample its line, place and value."""
        arrays = (np.empty((3, self.size)), np.empty(self.stored, np.intp), np.empty(self.stored),
                  np.empty(self.stored, complex))
        cdef double[:, ::1] table = arrays[0]
        cdef Py_ssize_t[::1] point = arrays[1]
        cdef double[::1] frequency = arrays[2]
        cdef cdouble[::1] logarithm = arrays[3]
        cdef Py_ssize_t p, at, k = 0
        for p in range(self.size):
            table[0, p], table[1, p] = self.lines[p].count, self.lines[p].doubt
            table[2, p], at = self.lines[p].stage == GIVEN_UP, self.lines[p].first
            while at >= 0:
                point[k], frequency[k], logarithm[k] = p, self.pool[at].frequency, self.pool[at].logarithm
                at, k = self.pool[at].next, k + 1
        return arrays

    cdef inline bint _near_top(self, const Line *line, double frequency) noexcept nogil:
        """Whether it lies among the last three rungs."""
        return RATIO * RATIO * frequency >= 0.999 * line.top

    cdef inline void _ask(self, Py_ssize_t p, double frequency) noexcept nogil:
        self.asked_lines[self.asked], self.asked_frequencies[self.asked] = p, frequency
        self.asked += 1

    cdef void _find_feedback(self, Py_ssize_t p, cdouble shift, const cdouble[:, :, :] matrices,
                             Py_ssize_t k) noexcept nogil:
        """K = (shift*P - limit)⁻¹ (J - limit). The function is det(1 - K) times that of the limit."""
        cdef int i, j, n = self.n
        cdef cdouble inverse
        cdef cdouble *row
        shift = shift + 1e-9j * self.lines[p].base  # never quite singular
        for i in range(n):
            row = self.feedback + 2 * n * i
            for j in range(n):
                row[j] = (shift if i == j < self.totals else 0) - self.limit[p, i, j]
                row[n + j] = matrices[k, i, j] - self.limit[p, i, j]
        _triangulate(self.feedback, n, 2 * n, True)
        for i in range(n - 1, -1, -1):
            row = self.feedback + 2 * n * i
            for j in range(i + 1, n):
                _subtract_row(row + n, row[j], self.feedback + 2 * n * j + n, n)
            inverse = 1 / row[i]
            for j in range(n):
                row[n + j] = row[n + j] * inverse

    cdef bint _quieter(self, double level) noexcept nogil:
        """Whether the spectral radius of |K| is below `level`: just then has level - |K| only positive pivots."""
        cdef int i, j, n = self.n
        for i in range(n):
            for j in range(n):
                self.scratch[i * n + j] = level * (i == j) - _modulus(self.feedback[2 * n * i + n + j])
                if not isfinite(self.scratch[i * n + j].real):
                    return False
        _triangulate(self.scratch, n, n, False)
        for i in range(n):
            if not self.scratch[i * n + i].real > 0:
                return False
        return True

    cdef double _angle(self) noexcept nogil:
        """That of det(1 - K), for a quiet K. Each pivot stays within 1 of 1 while K fades, so none wraps around."""
        cdef int i, j, n = self.n
        cdef double angle = 0
        for i in range(n):
            for j in range(n):
                self.scratch[i * n + j] = <double> (i == j) - self.feedback[2 * n * i + n + j]
        _triangulate(self.scratch, n, n, False)
        for i in range(n):
            angle += atan2(self.scratch[i * n + i].imag, self.scratch[i * n + i].real)
        return angle

    cdef cdouble _normaliser(self, Py_ssize_t p, double frequency) noexcept nogil:
        """The logarithm of a function without roots right of the line, which grows as the characteristic one does."""
        cdef const Line *line = self.lines + p
        cdef cdouble total = 0
        cdef int i
        for i in range(self.instant.shape[1]):
            total = total + _logarithm(_modulus(self.instant[p, i] - line.real) + line.base + 1j * frequency)
        if line.neutral:
            total = total - <double> line.neutral * _logarithm(line.base + fabs(line.real) + 1j * frequency)
        return total

    cdef void _refine(self, Py_ssize_t p) noexcept nogil:
        """Ask for samples in each step that may hide a turn. If there is none, count."""
        cdef Line *line = self.lines + p
        cdef const Sample *here = self.pool + line.first
        cdef const Sample *after
        cdef Py_ssize_t asked = self.asked
        cdef double width = self._width(here), before = 0, later, bend, next_bend, distance, scale, limit
        cdef cdouble slope = self._slope(here), next_slope
        cdef bint halve, loud
        bend = fabs(slope.real) / width  # below zero, the curve is its own mirror image
        while here.next >= 0:
            after = self.pool + here.next
            later, next_slope = self._width(after), self._slope(after)
            next_bend = _modulus(next_slope - slope) / (width + later)
            distance, scale = _distance_from_zero(here.curve, after.curve), here.frequency + line.base
            halve = not SAFETY * (next_bend if next_bend > bend or bend != bend else bend) * width**2 / 4 < distance
            limit = scale * (max(self.margin, self.blind) if line.neutral and here.frequency == 0 else self.margin)
            if (width < self.margin * scale) if halve else (distance < limit * _modulus(slope)):
                line.doubt = max(line.doubt, 10 * limit)
            loud = not self._near_top(line, here.frequency)
            if loud and min(width, before) > WIDE * line.base:
                self._ask(p, here.frequency + TWIN * line.base)
            if halve:
                self._ask(p, here.frequency + width / 2)
            if halve and loud and width > 2 * WIDE * line.base:
                self._ask(p, here.frequency + width / 2 + TWIN * line.base)
            here, before, width, slope, bend = after, width, later, next_slope, next_bend
        if line.doubt:
            self.asked, line.stage = asked, TRACED
        elif self.asked == asked:
            line.count, line.stage = self._half_turns(p), TRACED

    cdef inline double _width(self, const Sample *sample) noexcept nogil:
        return self.pool[sample.next].frequency - sample.frequency if sample.next >= 0 else NAN

    cdef inline cdouble _slope(self, const Sample *sample) noexcept nogil:
        return (self.pool[sample.next].curve - sample.curve) * (1 / self._width(sample)) if sample.next >= 0 else 0

    cdef double _half_turns(self, Py_ssize_t p) noexcept nogil:
        """Clockwise about zero: along the samples, and in closed form above the top."""
        cdef const Line *line = self.lines + p
        cdef const Sample *here = self.pool + line.first
        cdef double angle = line.beyond - line.neutral * atan2(line.top, line.real) - self._normaliser(p, line.top).imag
        cdef cdouble ratio
        cdef int i
        for i in range(self.instant.shape[1]):
            angle += atan2(line.top - self.instant[p, i].imag, line.real - self.instant[p, i].real)
        while here.next >= 0:
            ratio, here = self.pool[here.next].curve / here.curve, self.pool + here.next
            angle -= atan2(ratio.imag, ratio.real)
        return angle / atan2(0, -1)


cdef inline double _distance_from_zero(cdouble start, cdouble end) noexcept nogil:
    """That of a straight step."""
    cdef cdouble chord = end - start
    cdef double share = -(start.real * chord.real + start.imag * chord.imag) / (chord.real**2 + chord.imag**2)
    return _modulus(start + (min(share, 1.0) if share > 0 else 0.0) * chord)
