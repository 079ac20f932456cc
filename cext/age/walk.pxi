# The age walk: adaptive panels from a first age to a last, split at the jumps. Each lane chooses its own panels,
# so a point's result does not depend on its neighbours.
#
# A guide is what an earlier walk of the same point has learnt: the middle of each of its first panels, and the width
# that would have suited there at the tolerance 1. It only proposes widths; every panel still passes the same test.

from libc.math cimport ceil, log2, pow

cdef int MOST_PANELS = 200_000
cdef int PATIENCE = 200  # very narrow panels, beyond those that the jumps explain, before noise is suspected
# Relative to its age, a panel this narrow is accepted as it is: in a walk, in its blunt twin, and in a sketch.
cdef double NARROWEST = 1e-13, BLUNT = 64e-13, SKETCHY = 2e-3
cdef double INSET = 0.01  # the share of such a panel that its end node keeps from a jump, which may be a pole
cdef double OPENING = 8  # the first panel on an unbounded clock
cdef double FELT = 1e-6  # a response is felt up to the last panel in which it still gained this share
# On an unbounded clock, integrands may fade while people remain, and revive later. The walk then looks ahead to this
# multiple of the last age that counted, and at least to the second age. That takes a few panels of growing width.
cdef double LOOK_AHEAD = 64, LEAST_HORIZON = 1e3
cdef double NEGLIGIBLE = 1e-6  # times the tolerance: what the rest of an unbounded clock may add to an integral
cdef double GONE = 1e-3  # times the tolerance: the share of its peak below which a profile has died out
cdef double GONE_BEFORE_JUMP = 1e-60  # the same share where a weight of any size may yet switch on
# After a sketch, errors count against at least these shares of the sketched peak or total. Noise needs higher floors.
cdef double NOISY_STATE = 1e-7, NOISY_INTEGRAL = 1e-4, CLEAN_INTEGRAL = 1e-8
cdef double NUDGE = 4e-15  # keeps the end nodes on their own side of a jump

cdef enum:  # the columns of the outcome, which steady/system.py explains
    STATUS, BLUR, PANELS, ATTEMPTS, NEGATIVE, REACH, OUTCOMES

cdef enum:
    GUIDED = 16  # panels in a guide

GUIDE_LENGTH = 2 * GUIDED


@cython.final
cdef class Walk(Workspace):
    """Integrates the profiles of one clock.

    `active` marks the compartments that respond, and `wanted` the integrals whose response is needed.
    `parts` is 0 for the state alone, 1 for real responses at frequency 0, and 2 for complex ones. If `needed` marks
    some compartments, the others are left out of the state too, and so are the integrals that are not wanted.
    """
    cdef Panel panel
    cdef const int[:, ::1] fields, groups, partitions
    cdef const double[::1] edges
    cdef int slots, rates
    cdef vec *totals  # [slot, profile, part]
    cdef vec *extremes  # the lowest value of each rate, then the highest
    cdef vec *floors  # what the panel's `peak` and `gathered` start from
    cdef vec *unsure  # shaped as those: how much changed in panels that were too narrow to refuse
    cdef vec *blunted  # the totals of a blunt walk
    cdef const double[:, ::1] values, breaks
    cdef double tolerance, unit  # the second is the width that suits the first, as a share of that in a guide
    cdef double[:, :] guides  # [point, (middle, width) of each panel], in and out
    cdef double proposed[LANES][2 * GUIDED]
    cdef double ends[LANES]  # where each lane stopped
    cdef double counted[LANES]  # the last age at which its integrands were not negligible
    cdef double sketched[LANES]  # where its sketch did, if it needed one
    cdef double[:, :, ::1] record  # [point, panel, the two edges and then x at the nodes]
    cdef int[:, ::1] outcome

    def __init__(self, plan, active, wanted, int parts, bint strict, poll, needed=None):
        self.panel = Panel(plan, active, wanted, len(plan.directions) if parts else 0, max(parts, 1), strict, needed)
        self.fields, self.groups, self.partitions, self.edges = plan.fields, plan.groups, plan.partitions, plan.edges
        self.slots, self.rates, self.poll = plan.slots, len(plan.links), poll
        self.totals = self.vectors(<Py_ssize_t> self.slots * (1 + self.panel.directions) * 2 + 2 * self.rates)
        self.extremes = self.totals + <Py_ssize_t> self.slots * (1 + self.panel.directions) * 2
        self.blunted = self.vectors(self.extremes - self.totals)
        self.floors = self.vectors(2 * (self.panel.end - self.panel.peak))
        self.unsure = self.floors + (self.panel.end - self.panel.peak)

    def run(self, values, breaks, const double complex[::1] shifts, double tolerance, double[:, ::1] integrals,
            double[:, :, ::1] responses, record, guides=None):
        """Walk each row of `values` from ``breaks[:, 0]`` through the other breaks, whose last may be infinite.

        Fills `integrals` [point, slot], `responses` [point, slot, column and part] and `record`, if it has room.
        Follows the `guides` and renews them. Returns the outcome and the state at the last age.
        """
        cdef Py_ssize_t first = 0, points = len(values)
        cdef int count, lane, i, d, p, column, profiles = 1 + self.panel.directions, parts = self.panel.parts
        cdef const vec *total
        outcome, final = np.zeros((points, OUTCOMES), np.intc), np.empty((points, self.panel.n))
        cdef double[:, ::1] last = final
        self.values, self.breaks, self.tolerance, self.record, self.outcome = values, breaks, tolerance, record, outcome
        self.guides, self.unit = guides, pow(tolerance, 3.0 / 32)
        cdef int offset = self.groups[0, 0]
        cdef unsigned mode = flush_subnormals()
        try:
            with nogil:
                while first < points:
                    count = min(LANES, points - first)
                    for lane in range(LANES if parts == 2 else 0):
                        lanes(self.panel.shift)[lane] = shifts[first + min(lane, count - 1)].real
                        lanes(self.panel.shift + 1)[lane] = shifts[first + min(lane, count - 1)].imag
                    self._solve(first, count)
                    for lane in range(count):
                        for i in range(self.panel.n):
                            last[first + lane, i] = lanes(self.panel.start + i)[lane]
                        for i in range(self.slots):
                            integrals[first + lane, offset + i] = lanes(self.totals + 2 * i * profiles)[lane]
                            for d in range(profiles - 1):
                                total, column = self.totals + 2 * (i * profiles + 1 + d), self.panel.direction[d, 0]
                                for p in range(parts):
                                    responses[first + lane, offset + i, column * parts + p] = lanes(total + p)[lane]
                    first += LANES
        finally:
            restore_mode(mode)
        return outcome, final

    cdef void _place(self, Py_ssize_t first, int count, vec age, vec width, vec early, vec late) noexcept nogil:
        """Set the ages, bands and fields of the next panel. `early` and `late` mark the end nodes that are inset."""
        cdef vec *inputs = self.panel.inputs
        cdef vec middle = age + 0.5 * width
        cdef int i, lane, band
        for i in range(NODES):
            inputs[i] = age + width * (0.5 + 0.5 * self.panel.rule[0, i])
        inputs[0] = vmin(age + vmax(NUDGE * (age + width), early * INSET * width), middle)
        inputs[NODES - 1] = vmax(age + width - vmax(NUDGE * (age + width), late * INSET * width), middle)
        for i in range(self.partitions.shape[0]):
            for lane in range(LANES):
                lanes(self.panel.bands + i)[lane] = band_of(
                    &self.edges[self.partitions[i, 0]], self.partitions[i, 1], lanes(&middle)[lane])
        for i in range(self.fields.shape[0]):
            inputs += NODES
            for lane in range(LANES):
                band = <int> lanes(self.panel.bands + self.fields[i, 1])[lane]
                lanes(inputs)[lane] = self.values[first + min(lane, count - 1), self.fields[i, 0] + band]
            fill(inputs, inputs[0], NODES)

    cdef void _accept(self, vec good) noexcept nogil:
        """Move the lanes marked in `good` to the end of the panel."""
        cdef int profile, i, j, p, band, low, high, n = self.panel.n, k = self.panel.integrals
        cdef int profiles = 1 + self.panel.directions, entries = self.panel.entries.shape[0]
        cdef vec inside, zero = splat(0), lowest, highest
        cdef vec *at
        cdef const vec *rate
        for profile in range(profiles):
            if not self.panel.alive[profile]:
                continue
            for i in range(n * (self.panel.parts if profile else 1)):
                at = self.panel.start + 2 * profile * n + i
                at[0] = vwhere(good, self.panel.end[2 * profile * n + i], at[0])
                j = profile * n if profile else i
                self.panel.peak[j] = vmax(self.panel.peak[j], vwhere(good, vabs(at[0]), zero))
            for i in range(k):
                if (profile or self.panel.lean) and not self.panel.wanted[i]:
                    continue
                at = self.panel.gathered + profile * k + i
                at[0] = at[0] + vwhere(good, self.panel.sizes[profile * k + i], zero)
                low, high = 0, 0
                if self.groups[i, 1] >= 0:
                    at = self.panel.bands + self.groups[i, 1]
                    low = high = <int> lanes(at)[0]
                    for j in range(LANES):
                        low, high = min(low, <int> lanes(at)[j]), max(high, <int> lanes(at)[j])
                for band in range(low, high + 1):
                    inside = good * vequal(self.panel.bands[self.groups[i, 1]], splat(band)) if high > low else good
                    at = self.totals + 2 * ((self.groups[i, 0] - self.groups[0, 0] + band) * profiles + profile)
                    for p in range(self.panel.parts if profile else 1):
                        at[p] = at[p] + vwhere(inside, self.panel.sums[(2 * profile + p) * k + i], zero)
        for i in range(self.rates):
            rate = self.panel.rates[entries + i]
            lowest, highest = self.extremes[i], self.extremes[self.rates + i]
            for j in range(0, NODES, 2):
                lowest, highest = vmin(lowest, rate[j + (j >= NODES // 2)]), vmax(highest, rate[j])
            self.extremes[i] = vwhere(good, lowest, self.extremes[i])
            self.extremes[self.rates + i] = vwhere(good, highest, self.extremes[self.rates + i])

    cdef void _doubt(self, vec forced) noexcept nogil:
        """Note what changes over the panel in the lanes `forced`, before it is accepted."""
        cdef int profile, i, j, n = self.panel.n, k = self.panel.integrals, profiles = 1 + self.panel.directions
        cdef vec *unsure
        for profile in range(profiles):
            for i in range(n * (self.panel.parts if profile else 1) if self.panel.alive[profile] else 0):
                unsure, j = self.unsure + (profile * n if profile else i), 2 * profile * n + i
                unsure[0] = unsure[0] + vwhere(forced, vabs(self.panel.end[j] - self.panel.start[j]), splat(0))
            for i in range(k if self.panel.alive[profile] else 0):
                unsure = self.unsure + profiles * n + profile * k + i
                unsure[0] = unsure[0] + vwhere(forced, self.panel.sizes[profile * k + i], splat(0))

    cdef int _solve(self, Py_ssize_t first, int count) except -1 nogil:
        """Errors count against what has been gathered so far. In the foot of a rate such as 1 + tanh(a - 30) that is
        rounding noise, and a lane crawls. So it does at the start of a chain of n stages, whose last fills like a^n.
        It then sketches the whole range, and counts errors against that too.
        """
        cdef int i, lane, peaks = self.panel.gathered - self.panel.peak, both = self.panel.end - self.panel.peak
        cdef vec crawled = splat(0), noisy = splat(0), doubted = splat(0), size
        for lane in range(count):
            for i in range(2 * GUIDED):
                self.proposed[lane][i] = 0 if self.guides is None else self.guides[first + lane, i]
            self.sketched[lane] = 0
        clear(self.floors, both)
        self._walk(first, count, NARROWEST, PATIENCE + 8 * self.breaks.shape[1])
        for lane in range(count):
            if self.outcome[first + lane, STATUS] == TOO_LONG:
                lanes(&crawled)[lane], lanes(&noisy)[lane] = 1, self.ends[lane] > 0
                memset(self.proposed[lane], 0, 2 * GUIDED * sizeof(double))
        if vany(crawled):
            self._walk(first, count, SKETCHY, MOST_PANELS)
            for lane in range(count):
                self.sketched[lane] = self.ends[lane] if lanes(&crawled)[lane] else 0
            for i in range(both):
                size = self.panel.peak[i] * vwhere(
                    noisy, splat(NOISY_STATE / STATE_FLOOR if i < self.panel.n else 1.0 if i < peaks else NOISY_INTEGRAL),
                    splat(1.0 if i < peaks else CLEAN_INTEGRAL))
                self.floors[i] = vwhere(crawled * vless(size, splat(1e190)), size, splat(0))
            self._walk(first, count, NARROWEST, MOST_PANELS)
        for i in range(both if self.slots and self.tolerance <= 1e-6 else 0):
            doubted = vmax(doubted, vless(1e-12 * self.panel.peak[i], self.unsure[i]))
        for lane in range(count):
            lanes(&doubted)[lane] *= self.outcome[first + lane, STATUS] == DONE
        if vany(doubted):
            self._measure_blur(first, count, doubted)
        return 0

    cdef int _measure_blur(self, Py_ssize_t first, int count, vec doubted) except -1 nogil:
        """An age at which a rate is infinite can be approached only to rounding. See what stopping earlier changes."""
        cdef int i, j, at, band, lane, k = self.panel.integrals, profiles = 1 + self.panel.directions
        cdef vec blur = splat(0), size
        cdef const vec *floors = self.floors + (self.panel.gathered - self.panel.peak)
        self._walk(first, count, BLUNT, MOST_PANELS)
        memcpy(self.blunted, self.totals, (self.extremes - self.totals) * sizeof(vec))
        self._walk(first, count, NARROWEST, MOST_PANELS)
        for i in range(k):
            for band in range(self.partitions[self.groups[i, 1], 1] if self.groups[i, 1] >= 0 else 1):
                for j in range(2 * profiles):
                    at = 2 * (self.groups[i, 0] - self.groups[0, 0] + band) * profiles + j
                    size = self.panel.gathered[j // 2 * k + i] - floors[j // 2 * k + i] + TINY
                    blur = vmax(blur, vabs(self.totals[at] - self.blunted[at]) / vabs(size))
        blur = doubted * if_less(blur, splat(1e-3), 1e12 * blur, splat(1e9))
        for lane in range(count):
            self.outcome[first + lane, BLUR] = <int> lanes(&blur)[lane]
        return 0

    cdef inline double _proposal(self, int lane, double age, double least) noexcept nogil:
        """The width that the guide proposes for a panel that starts at `age`, but no less than `least`; or 0."""
        cdef int i
        for i in range(GUIDED):
            if self.proposed[lane][2 * i] > age:
                return max(self.proposed[lane][2 * i + 1] * self.unit, least)
        return 0

    cdef int _walk(self, Py_ssize_t first, int count, double narrowest, int patience) except -1 nogil:
        """Panels narrower than `narrowest` times their age pass whatever their error."""
        cdef int i, lane, status, attempts = 0, running = count, last = self.breaks.shape[1] - 1
        cdef int piece[LANES]
        cdef vec age = splat(0), target = splat(0), trial = splat(0), going = splat(0), fresh = splat(0)
        cdef vec width, error, good, forced, reached, change, largest, after_jump = splat(INFINITY), narrow = splat(0)
        cdef vec felt = splat(0), least = splat(0), guided = splat(self.guides is not None), thin, smallest
        cdef Py_ssize_t row, point
        cdef double a, proposal
        self.panel.runner.load_rows(WALK_SETUP, row_of(self.values, first), self.values.shape[1], count, LANES)
        self.panel.runner.run(WALK_SETUP, 1)
        self.panel.restart()
        for i in range(self.panel.end - self.panel.peak):
            self.panel.peak[i], self.unsure[i] = self.floors[i], splat(0)
        clear(self.totals, self.extremes - self.totals + 2 * self.rates)
        for lane in range(LANES):
            row = first + min(lane, count - 1) if self.breaks.shape[0] > 1 else 0
            piece[lane], self.counted[lane] = 1, 0
            a = self.breaks[row, 0]
            while piece[lane] < last and self.breaks[row, piece[lane]] <= a:
                piece[lane] += 1
            lanes(&age)[lane], lanes(&target)[lane] = a, self.breaks[row, piece[lane]]
            lanes(&trial)[lane] = (self.breaks[row, last] - a) / 5 if isfinite(self.breaks[row, last]) else OPENING
            lanes(&least)[lane], lanes(&going)[lane] = 1e-6 * lanes(&trial)[lane], lane < count
            if lane < count:
                self.outcome[first + lane, PANELS] = 0
                lanes(&trial)[lane] = self._proposal(lane, a, 1e-4 * lanes(&trial)[lane]) or lanes(&trial)[lane]
        smallest = 100 * least + TINY if narrowest == SKETCHY else splat(1e-60 * narrowest / NARROWEST)  # at age 0
        while running:
            attempts += 1
            self.spend(2000.0 * self.panel.n * (2 + self.panel.directions) + 20.0 * self.panel.matrix_size)
            width = target - age
            reached = vless(width, 1.1 * trial + TINY)
            width = going * vwhere(reached, width, vmin(trial, 0.5 * width))
            thin = vless(width, narrowest * age + smallest)
            self._place(first, count, age, width, thin * vmax(fresh, vequal(age, splat(0))), thin * reached)
            self.panel.attempt(0.5 * width)
            error = self.panel.verdict[0] * (1 / self.tolerance)
            good = going * vless(error, splat(1))
            forced = (going - good) * thin * vless(error, splat(INFINITY))
            if vany(forced):
                self._doubt(forced)
                good = good + forced
            if vany(good):
                self._accept(good)
                felt = vwhere(good * vless(splat(FELT), self.panel.verdict[2]), age + width, felt)
            change = root(vwhere(vless(error, splat(1e30)), error + 1e-30, splat(1e30)))
            change = vmin(vmax(0.85 * vsqrt(vsqrt(change)) / change, splat(0.15)), splat(4))  # error^(-3/32)
            # Fast compartments settle in a layer after each jump: start there as the last jump taught.
            after_jump = vwhere(good * fresh * (1 - reached), width * vmin(change, splat(1.5)), after_jump)
            after_jump = vwhere(good * fresh * reached, 1.2 * after_jump, after_jump)
            fresh = vwhere(good, reached, fresh)
            trial = vwhere(good * reached, vmin(vmax(trial, width * change), after_jump), width * change)
            trial = vmax(trial, 0.5 * (narrowest * age + smallest))
            guided = guided * vmax(good, splat(attempts == 1))  # a guide that misleads past the start is dropped
            narrow = narrow + vmax(vless(width, 1e-4 * age), 0.125 * vless(width, least))  # a singular start needs many
            largest = splat(0)
            for i in range((1 + self.panel.directions) * self.panel.n):
                largest = vmax(largest, self.panel.peak[i])
            for lane in range(count):
                if not lanes(&going)[lane]:
                    continue
                point, status = first + lane, -1
                row, a = point if self.breaks.shape[0] > 1 else 0, lanes(&age)[lane]
                if lanes(&good)[lane]:
                    a = lanes(&target)[lane] if lanes(&reached)[lane] else a + lanes(&width)[lane]
                    self._note(point, lane, lanes(&age)[lane], a, lanes(&change)[lane])
                    lanes(&age)[lane] = a
                    while piece[lane] < last and self.breaks[row, piece[lane]] <= a:
                        piece[lane] += 1
                    lanes(&target)[lane] = self.breaks[row, piece[lane]]
                    proposal = self._proposal(lane, a, 0.5 * narrowest * a) if lanes(&guided)[lane] else 0
                    if proposal > (0 if lanes(&reached)[lane] else lanes(&trial)[lane]):
                        lanes(&trial)[lane] = proposal
                    if not lanes(self.panel.verdict + 1)[lane] * a <= NEGLIGIBLE * self.tolerance:
                        self.counted[lane] = a
                    if a >= self.breaks[row, last]:
                        status = DONE
                    elif a > 1e60 or lanes(&largest)[lane] > 1e200:
                        status = DIVERGED
                    elif not isfinite(self.breaks[row, last]) and self._died_out(
                            lane, a, lanes(&reached)[lane] != 0 or isfinite(lanes(&target)[lane])):
                        status = DONE
                elif lanes(&thin)[lane]:
                    status = NOT_FINITE
                elif patience < MOST_PANELS and a == 0 and lanes(&width)[lane] < lanes(&least)[lane]:
                    status = TOO_LONG  # like a^n, which looks the same on any first panel
                if status < 0 and lanes(self.panel.shift)[lane] < 0 and lanes(&narrow)[lane] > PATIENCE + 8 * last:
                    status = NOT_FINITE  # this far left, a response is rounding noise that has grown with age
                elif status < 0 and (attempts > MOST_PANELS or lanes(&narrow)[lane] > patience):
                    status = TOO_LONG
                if status > DONE and not isfinite(lanes(&target)[lane]) and self._has_faded(lane, a):
                    status = DONE  # only the look ahead has failed
                if status >= 0:
                    self._close(point, lane, status, attempts, lanes(&felt)[lane])
                    lanes(&going)[lane], self.ends[lane] = 0, a
                    running -= 1
        return 0

    cdef void _close(self, Py_ssize_t point, int lane, int status, int attempts, double felt) noexcept nogil:
        cdef int i
        self.outcome[point, STATUS], self.outcome[point, ATTEMPTS], self.outcome[point, NEGATIVE] = status, attempts, -1
        self.outcome[point, REACH] = <int> ceil(16 * log2(max(felt, 1e-30)))
        for i in range(self.rates - 1, -1, -1):
            if lanes(self.extremes + i)[lane] < -1e-13 * lanes(self.extremes + self.rates + i)[lane]:
                self.outcome[point, NEGATIVE] = i
        if self.guides is not None:
            for i in range(self.outcome[point, PANELS] if status == DONE else 0, GUIDED):
                self.guides[point, 2 * i] = 0

    cdef bint _has_faded(self, int lane, double age) noexcept nogil:
        """Whether all integrands are negligible at `age`. Close to age 0 that proves nothing: a^n may underflow."""
        return self.counted[lane] < age and (self.counted[lane] > 0 or age >= OPENING)

    cdef bint _is_gone(self, int lane, double share) noexcept nogil:
        """Whether every profile has fallen to this share of its peak."""
        cdef int profile, i, part, n = self.panel.n
        cdef double peak
        for profile in range(1 + self.panel.directions):
            for i in range(n):
                peak = lanes(self.panel.peak + (profile * n if profile else i))[lane]
                for part in range(self.panel.parts if profile else 1):
                    if fabs(lanes(self.panel.start + (2 * profile + part) * n + i)[lane]) > share * peak:
                        return False
        return True

    cdef bint _died_out(self, int lane, double age, bint may_jump) noexcept nogil:
        """Whether the rest of an unbounded clock adds nothing to any integral."""
        if not self._has_faded(lane, age) or age < 0.5 * self.sketched[lane]:
            return False
        if may_jump:
            return self._is_gone(lane, GONE_BEFORE_JUMP)
        if lanes(self.panel.shift + 1)[lane] != 0:  # a response that oscillates allows no wide panels to look ahead
            return True
        return age > max(LOOK_AHEAD * self.counted[lane], LEAST_HORIZON) or self._is_gone(lane, GONE * self.tolerance)

    cdef void _note(self, Py_ssize_t point, int lane, double start, double end, double change) noexcept nogil:
        cdef int j, index = self.outcome[point, PANELS]
        self.outcome[point, PANELS] += 1
        if index < GUIDED and self.guides is not None:
            self.guides[point, 2 * index] = (start + end) / 2
            self.guides[point, 2 * index + 1] = (end - start) * change / self.unit
        if index < self.record.shape[1]:
            self.record[point, index, 0], self.record[point, index, 1] = start, end
            for j in range(self.panel.n * NODES):
                self.record[point, index, 2 + j] = lanes(self.panel.x + j)[lane]
