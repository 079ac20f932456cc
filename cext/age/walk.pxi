# The age walk: adaptive panels from a first age to a last, which end at every break. Each lane chooses its own panels,
# so a point's result does not depend on its neighbours.
#
# Most walks take one pass. Two things call for more:
#
# A stall. Errors count against the largest values so far. In the foot of a rate such as 1 + tanh(a - 30) those are
# rounding noise, and at the start of a chain of n stages the last one fills like a^n, which no first panel resolves.
# The panels then shrink without end. A coarse pass finds the sizes over the whole range, and a last one counts errors
# against those too.
#
# A pole. An age at which a rate is infinite can be approached only to rounding. The walk is repeated with thin panels
# that are 64 times wider, and the change in the integrals estimates their error.

cdef int MOST_PANELS = 200_000
cdef int PATIENCE = 200, PATIENCE_PER_BREAK = 8  # very narrow panels before a pass counts as stalled

# Relative to its age, a panel this narrow is thin, and is accepted with any finite error: in an ordinary pass, in the
# one that measures the effect of a pole, and in a coarse one.
cdef double NARROWEST = 1e-13, NARROWEST_AT_POLES = 64e-13, NARROWEST_COARSE = 2e-3
cdef double NARROWEST_AT_ZERO = 1e-60  # a thin width at age 0, where doubles can resolve a singularity much further
cdef double COARSE_AT_ZERO = 100  # the same in a coarse pass, in tiny widths
cdef double POLE_TOLERANCE = 1e-6  # a walk with a wider tolerance is an iterate, whose poles are not worth two passes
cdef double WORST_POLE_ERROR = 1e-3  # stands for any larger one, and for NaN

cdef double FIRST_PANELS = 5  # the first panel on a bounded clock is the range over this
cdef double OPENING = 8  # its width on an unbounded one
cdef double TINY_SHARE = 1e-6  # of that width: a tiny one
cdef double LEAST_CACHED = 1e-4  # of that width: the narrowest first panel that a cache may propose
cdef double MEMORY_SHARE = 1e-6  # of its integral so far: a panel that adds more of a response extends the memory

# The end of an unbounded clock. An integrand is negligible once it would add less than NEGLIGIBLE times the tolerance
# by staying as it is for as long again. It may revive while people remain, so the walk goes on until the profiles are
# gone, or to LOOK_AHEAD times the last significant age and at least to LEAST_HORIZON. That takes a few growing panels.
cdef double NEGLIGIBLE = 1e-6, LOOK_AHEAD = 64, LEAST_HORIZON = 1e3
cdef double GONE = 1e-3  # times the tolerance: the share of its peak below which a profile is gone
cdef double GONE_BEFORE_BREAK = 1e-60  # that share where a weight of any size may yet switch on
cdef double OLDEST = 1e60, LARGEST = 1e200  # an age or a profile beyond these shows that an integral diverges

cdef enum:
    RUNNING = -1  # in place of a Status


@cython.final
cdef class Walk(Workspace):
    """Integrates the profiles of the clock that `tables` describes. `poll` is called now and then, and may raise.

    `parts` is 0 for the state alone, 1 for real responses at the frequency 0, and 2 for complex ones. `active` marks
    the compartments that respond, and `wanted` the integrands whose response is needed. `strict` holds the responses
    to the tolerance too, and not only the state. If `needed` marks some compartments, the walk is lean: it leaves the
    others out of the state, and the integrals that are not wanted at 0.
    """

    def __init__(self, tables, poll, active, wanted, needed=None, int parts=0, bint strict=False):
        self.shape.compartments, self.shape.integrands = len(active), len(wanted)
        self.shape.profiles, self.shape.parts = 1 + (len(tables.layout.directions) if parts else 0), max(parts, 1)
        self.panel = Panel(tables, self.shape, active, wanted, needed, strict)
        self.tally = Tally(tables, self.shape, wanted, needed is not None)
        self.stepper, self.poll = <Stepper *> self.allocate(1, sizeof(Stepper)), poll

    def run(self, values, breaks, double tolerance, *, shifts=None, caches=None, double[:, ::1] integrals=None,
            double[:, :, ::1] responses=None, double[:, ::1] last=None, panel_ends=None, panel_densities=None):
        """Walk each point from its first break to its last, which may be infinite. Returns an Outcome for each.

        In:
            values [point, input of SETUP]; breaks [point, break], or one row for all; shifts [point], if complex.
        In and out, optional:
            caches [point, CACHE_LENGTH] propose widths, and are renewed. Every panel still passes the same test.
        Out, each optional:
            integrals [point, integral] and responses [point, integral, drive and part], for this clock's integrals;
            last [point, compartment], the state at the last age;
            panel_ends [point, panel] and panel_densities [point, panel, compartment, node], as far as there is room.
        """
        cdef Py_ssize_t first = 0, points = len(values)
        cdef int k
        outcomes = np.zeros(points, OUTCOME)
        self.values, self.breaks, self.shifts, self.caches, self.outcomes = values, breaks, shifts, caches, outcomes
        self.panel_ends, self.panel_densities = panel_ends, panel_densities
        self.tolerance, self.cache_unit = tolerance, pow(tolerance, CONTROL_EXPONENT)
        if (shifts is None) != (self.shape.parts == 1) or (panel_ends is None) != (panel_densities is None) or (
                integrals is not None and responses is None and self.shape.profiles > 1):
            raise ValueError("the arguments do not suit this walk")
        if caches is not None and points and (
                self.caches.shape[1] != CACHE_LENGTH or self.caches.strides[1] != sizeof(double)):
            raise ValueError("each cache must be CACHE_LENGTH adjacent doubles")
        cdef unsigned mode = flush_subnormals()
        try:
            with nogil:
                while first < points:
                    self._fill_lanes(first)
                    self._solve()
                    for k in range(self.count):
                        if integrals is not None:
                            self.tally.write_integrals(k, integrals, responses, first + k)
                        if last is not None:
                            self.tally.write_state(k, last, first + k)
                    first += LANES
        finally:
            restore_mode(mode)
        return outcomes

    cdef void _fill_lanes(self, Py_ssize_t first) noexcept nogil:
        """Give the lanes the points from `first` on. Spare lanes repeat the last point, and do not run."""
        cdef Lane *lane
        cdef int k
        self.first, self.count = first, min(LANES, self.values.shape[0] - first)
        for k in range(LANES):
            lane = self.lane + k
            lane.point, lane.coarse_end = first + min(k, self.count - 1), 0
            lane.breaks = lane.point if self.breaks.shape[0] > 1 else 0
            if self.shape.parts == 2:
                self.panel.set_shift(k, self.shifts[lane.point])
            if self.caches is None:
                memset(&lane.cache, 0, sizeof(WidthCache))
            else:
                memcpy(&lane.cache, &self.caches[lane.point, 0], sizeof(WidthCache))

    cdef int _solve(self) except -1 nogil:
        """All the passes that the points in the lanes need."""
        cdef vec stalled = splat(0), noisy = splat(0), doubted
        cdef int k
        self.tally.clear_floors()
        self._pass(NARROWEST, PATIENCE + PATIENCE_PER_BREAK * self.breaks.shape[1])
        for k in range(self.count):
            if self.outcomes[self.first + k].status == TOO_LONG:
                lanes(&stalled)[k], lanes(&noisy)[k] = 1, self.lane[k].stopped > 0
                memset(&self.lane[k].cache, 0, sizeof(WidthCache))
        if vany(stalled):
            self._pass(NARROWEST_COARSE, MOST_PANELS)
            for k in range(self.count):
                self.lane[k].coarse_end = self.lane[k].stopped if lanes(&stalled)[k] else 0
            self.tally.raise_floors(stalled, noisy)
            self._pass(NARROWEST, MOST_PANELS)
        if self.tolerance <= POLE_TOLERANCE:
            doubted = self.tally.has_unresolved()
            for k in range(self.count):
                lanes(&doubted)[k] *= self.outcomes[self.first + k].status == DONE
            if vany(doubted):
                self._measure_poles(doubted)
        return 0

    cdef int _measure_poles(self, vec doubted) except -1 nogil:
        cdef vec error
        cdef int k
        self._pass(NARROWEST_AT_POLES, MOST_PANELS)
        self.tally.save_sums()
        self._pass(NARROWEST, MOST_PANELS)
        self.tally.compare_with_saved(&error)
        error = doubted * if_less(error, splat(WORST_POLE_ERROR), error, splat(WORST_POLE_ERROR))
        for k in range(self.count):
            self.outcomes[self.first + k].pole_error = lanes(&error)[k]
        return 0

    cdef int _pass(self, double narrowest, int patience) except -1 nogil:
        """Walk the whole range once. A lane stalls after `patience` very narrow panels."""
        cdef Stepper *s = self.stepper
        cdef const Solved *panel
        cdef vec error, forced, largest
        cdef int k, status, attempts = 0, running = self.count
        self.tally.restart()
        self.panel.begin(self.values, self.first, self.count, self.tally.current())
        self._start(narrowest)
        while running:
            attempts += 1
            self.spend(self.panel.cost())
            fit_width(s)
            self.panel.place(self.values, self.first, self.count, s.age, s.width,
                             s.thin * vmax(s.after_break, vequal(s.age, splat(0))), s.thin * s.at_break)
            panel = self.panel.solve(self.tally.current(), 0.5 * s.width)
            error = panel.estimates.error * (1 / self.tolerance)
            s.accepted = s.running * vless(error, splat(1))
            forced = (s.running - s.accepted) * s.thin * vless(error, splat(INFINITY))
            if vany(forced):
                self.tally.note_unresolved(panel, forced)
                s.accepted = s.accepted + forced
            if vany(s.accepted):
                self.tally.accept(panel, s.accepted)
                s.memory = vwhere(
                    s.accepted * vless(splat(MEMORY_SHARE), panel.estimates.response_share), s.age + s.width, s.memory)
            control_width(s, error, attempts == 1)
            largest = self.tally.largest()
            for k in range(self.count):
                if not lanes(&s.running)[k]:
                    continue
                if lanes(&s.accepted)[k]:
                    self._advance(k, panel)
                status = self._status(k, lanes(&largest)[k], attempts, patience)
                if status != RUNNING:
                    self._finish(k, status, attempts)
                    running -= 1
        return 0

    cdef void _start(self, double narrowest) noexcept nogil:
        """Put every lane at its first break, with a first trial width."""
        cdef Stepper *s = self.stepper
        cdef Lane *lane
        cdef double age, end, width
        cdef int k
        memset(s, 0, sizeof(Stepper))
        s.narrowest, s.layer, s.use_cache = narrowest, splat(INFINITY), splat(self.caches is not None)
        for k in range(LANES):
            lane = self.lane + k
            lane.next_break, lane.significant = 1, 0
            age, end = self.breaks[lane.breaks, 0], self.breaks[lane.breaks, self.breaks.shape[1] - 1]
            self._move_to(k, age)
            width = (end - age) / FIRST_PANELS if isfinite(end) else OPENING
            lanes(&s.tiny)[k], lanes(&s.running)[k] = TINY_SHARE * width, k < self.count
            if k < self.count:
                self.outcomes[lane.point].panels = 0
                width = cached_width(&lane.cache, age, self.cache_unit, LEAST_CACHED * width) or width
            lanes(&s.trial)[k] = width
        if narrowest == NARROWEST_COARSE:
            s.smallest = COARSE_AT_ZERO * s.tiny + TINY
        else:
            s.smallest = splat(NARROWEST_AT_ZERO * narrowest / NARROWEST)

    cdef inline void _move_to(self, int k, double age) noexcept nogil:
        """Set the age of lane `k`, and the break that it heads for."""
        cdef Lane *lane = self.lane + k
        while lane.next_break < self.breaks.shape[1] - 1 and self.breaks[lane.breaks, lane.next_break] <= age:
            lane.next_break += 1
        lanes(&self.stepper.age)[k], lanes(&self.stepper.target)[k] = age, self.breaks[lane.breaks, lane.next_break]

    cdef inline void _advance(self, int k, const Solved *panel) noexcept nogil:
        """Move lane `k` to the end of its accepted panel, and record that."""
        cdef Stepper *s = self.stepper
        cdef Lane *lane = self.lane + k
        cdef WidthCache *renewed
        cdef bint at_break = lanes(&s.at_break)[k] != 0
        cdef double start = lanes(&s.age)[k], proposal
        cdef double end = lanes(&s.target)[k] if at_break else start + lanes(&s.width)[k]
        cdef int i, j, index = self.outcomes[lane.point].panels
        self.outcomes[lane.point].panels = index + 1
        if self.caches is not None and index < CACHED_PANELS:
            renewed = <WidthCache *> &self.caches[lane.point, 0]
            renewed.middle[index] = (start + end) / 2
            renewed.width[index] = (end - start) * lanes(&s.change)[k] / self.cache_unit
        if self.panel_ends is not None and index < self.panel_ends.shape[1]:
            self.panel_ends[lane.point, index] = end
            for i in range(self.shape.compartments):
                for j in range(NODES):
                    self.panel_densities[lane.point, index, i, j] = lanes(panel.densities + i * NODES + j)[k]
        self._move_to(k, end)
        if lanes(&s.use_cache)[k]:  # within a smooth piece, the cache may only widen the next panel
            proposal = cached_width(&lane.cache, end, self.cache_unit, 0.5 * s.narrowest * end)
            if proposal > (0 if at_break else lanes(&s.trial)[k]):
                lanes(&s.trial)[k] = proposal
        if not lanes(&panel.estimates.last_share)[k] * end <= NEGLIGIBLE * self.tolerance:
            lane.significant = end

    cdef inline int _status(self, int k, double largest, int attempts, int patience) noexcept nogil:
        """How lane `k` ends after its latest panel, or RUNNING. `largest` is the highest peak of its profiles."""
        cdef Stepper *s = self.stepper
        cdef int status = RUNNING, last = self.breaks.shape[1] - 1
        cdef double age = lanes(&s.age)[k], end = self.breaks[self.lane[k].breaks, last], narrow = lanes(&s.narrow)[k]
        cdef bint break_ahead = isfinite(lanes(&s.target)[k])
        if lanes(&s.accepted)[k]:
            if age >= end:
                return DONE
            if age > OLDEST or largest > LARGEST:
                status = DIVERGED
            elif not isfinite(end) and self._has_died_out(k, age, break_ahead or lanes(&s.at_break)[k] != 0):
                return DONE
        elif lanes(&s.thin)[k]:
            status = NOT_FINITE
        elif patience < MOST_PANELS and age == 0 and lanes(&s.width)[k] < lanes(&s.tiny)[k]:
            status = TOO_LONG  # like a^n, which looks the same on any first panel
        if status == RUNNING:
            if narrow > PATIENCE + PATIENCE_PER_BREAK * last and (
                    self.shape.parts == 2 and self.shifts[self.lane[k].point].real < 0):
                status = NOT_FINITE  # at such a shift, rounding noise in a response grows with age and swamps it
            elif attempts > MOST_PANELS or narrow > patience:
                status = TOO_LONG
        if status != RUNNING and not break_ahead and self._has_faded(k, age):
            return DONE  # only the look ahead has failed
        return status

    cdef void _finish(self, int k, int status, int attempts) noexcept nogil:
        cdef Lane *lane = self.lane + k
        cdef Outcome *outcome = &self.outcomes[lane.point]
        cdef int i
        lanes(&self.stepper.running)[k], lane.stopped = 0, lanes(&self.stepper.age)[k]
        outcome.status, outcome.attempts = status, attempts
        outcome.negative_flow, outcome.memory = self.tally.negative_flow(k), lanes(&self.stepper.memory)[k]
        if self.caches is not None:
            for i in range(outcome.panels if status == DONE else 0, CACHED_PANELS):
                (<WidthCache *> &self.caches[lane.point, 0]).middle[i] = 0

    cdef bint _has_faded(self, int k, double age) noexcept nogil:
        """Whether all integrands are negligible at `age`. Close to age 0 that proves nothing: a^n may underflow."""
        return self.lane[k].significant < age and (self.lane[k].significant > 0 or age >= OPENING)

    cdef bint _has_died_out(self, int k, double age, bint may_jump) noexcept nogil:
        """Whether the rest of an unbounded clock adds nothing to any integral."""
        # Against raised floors, integrands look negligible before they have risen.
        if not self._has_faded(k, age) or age < 0.5 * self.lane[k].coarse_end:
            return False
        if may_jump:
            return self.tally.is_gone(k, GONE_BEFORE_BREAK)
        if self.shape.parts == 2 and self.shifts[self.lane[k].point].imag != 0:
            return True  # a response that oscillates allows no wide panels with which to look ahead
        return (age > max(LOOK_AHEAD * self.lane[k].significant, LEAST_HORIZON)
                or self.tally.is_gone(k, GONE * self.tolerance))
