# What a walk has accepted so far: the state at its current age, the integrals, and the scales for relative errors.

# After a coarse pass, errors count against at least these shares of the peak or integral that it found. Where the
# first pass stalled on rounding noise, the floors must lie above that noise.
cdef double NOISY_STATE = 1e-7, NOISY_INTEGRAL = 1e-4, CLEAN_INTEGRAL = 1e-8
cdef double HIGHEST_FLOOR = 1e190  # a coarse pass that got this high has diverged, and its sizes mean nothing
cdef double UNRESOLVED_SHARE = 1e-12  # of a scale: thin panels that changed less than this cannot have spoilt a result
cdef double RATE_ROUNDING = 1e-13  # of its highest value: a rate that is negative by less is zero to rounding


cdef inline vec _floor(vec size, vec stalled) noexcept nogil:
    return vwhere(stalled * vless(size, splat(HIGHEST_FLOOR)), size, splat(0))


@cython.final
cdef class Tally(Workspace):
    def __init__(self, tables, Shape shape, wanted, bint lean):
        self.shape, self.wanted, self.lean = shape, wanted, lean
        layout = tables.layout
        self.integrands, self.partitions, self.directions = layout.integrands, layout.partitions, layout.directions
        self.first_integral, self.integrals = layout.first_integral, layout.integrals
        self.flows = len(tables.places.flows)
        self.state.values = self.vectors(<Py_ssize_t> shape.profiles * 2 * shape.compartments)
        self.state.scales, self.floors, self.unresolved = self._new_scales(), self._new_scales(), self._new_scales()
        self.sums = self.vectors(<Py_ssize_t> self.integrals * shape.profiles * 2)
        self.saved_sums = self.vectors(<Py_ssize_t> self.integrals * shape.profiles * 2)
        self.lowest_rate, self.highest_rate = self.vectors(self.flows), self.vectors(self.flows)

    cdef Scales _new_scales(self) except *:
        cdef Py_ssize_t profiles = self.shape.profiles
        cdef Scales scales
        scales.peak = self.vectors(profiles * self.shape.compartments)
        scales.integral = self.vectors(profiles * self.shape.integrands)
        return scales

    cdef void restart(self) noexcept nogil:
        """Forget all but the floors and the saved sums."""
        cdef int i
        clear(self.state.values, self.shape.profiles * 2 * self.shape.compartments)
        for i in range(self.shape.profiles * self.shape.compartments):
            self.state.scales.peak[i], self.unresolved.peak[i] = self.floors.peak[i], splat(0)
        for i in range(self.shape.profiles * self.shape.integrands):
            self.state.scales.integral[i], self.unresolved.integral[i] = self.floors.integral[i], splat(0)
        clear(self.sums, <Py_ssize_t> self.integrals * self.shape.profiles * 2)
        for i in range(self.flows):
            self.lowest_rate[i], self.highest_rate[i] = splat(0), splat(0)

    cdef void accept(self, const Solved *panel, vec accepted) noexcept nogil:
        """Move the lanes in the mask `accepted` to the end of the panel."""
        cdef int profile, i, j, n = self.shape.compartments
        cdef vec lowest, highest
        cdef vec *value
        cdef vec *peak
        cdef const vec *rate
        for profile in range(self.shape.profiles):
            if not panel.nonzero[profile]:
                continue
            for i in range(n * (self.shape.parts if profile else 1)):
                value = self.state.values + 2 * profile * n + i
                peak = self.state.scales.peak + (profile * n if profile else i)
                value[0] = vwhere(accepted, panel.end[2 * profile * n + i], value[0])
                peak[0] = vmax(peak[0], vwhere(accepted, vabs(value[0]), splat(0)))
            for i in range(self.shape.integrands):
                if self.wanted[i] or not (profile or self.lean):
                    self._add_integrand(panel, accepted, profile, i)
        for i in range(self.flows):  # half of the nodes, with both ends for the lowest, are enough on a resolved panel
            rate, lowest, highest = panel.flow_rates[i], self.lowest_rate[i], self.highest_rate[i]
            for j in range(0, NODES, 2):
                lowest, highest = vmin(lowest, rate[j + (j >= NODES // 2)]), vmax(highest, rate[j])
            self.lowest_rate[i] = vwhere(accepted, lowest, self.lowest_rate[i])
            self.highest_rate[i] = vwhere(accepted, highest, self.highest_rate[i])

    cdef inline void _add_integrand(self, const Solved *panel, vec accepted, int profile, int i) noexcept nogil:
        """Add the panel's integral to that of the band in which each lane is."""
        cdef int lane, band, p, low = 0, high = 0, k = self.shape.integrands
        cdef Banded integrand = self.integrands[i]
        cdef const vec *bands = NULL
        cdef vec *at = self.state.scales.integral + profile * k + i
        cdef vec inside
        at[0] = at[0] + vwhere(accepted, panel.magnitudes[profile * k + i], splat(0))
        if integrand.partition >= 0:
            bands = panel.bands + integrand.partition
            low = high = <int> lanes(bands)[0]
            for lane in range(LANES):
                low, high = min(low, <int> lanes(bands)[lane]), max(high, <int> lanes(bands)[lane])
        for band in range(low, high + 1):
            inside = accepted * vequal(bands[0], splat(band)) if high > low else accepted
            at = self.sums + 2 * ((integrand.first + band) * self.shape.profiles + profile)
            for p in range(self.shape.parts if profile else 1):
                at[p] = at[p] + vwhere(inside, panel.integrals[(2 * profile + p) * k + i], splat(0))

    cdef void note_unresolved(self, const Solved *panel, vec forced) noexcept nogil:
        """Note what changes over the panel in the lanes `forced`. Call this before `accept`."""
        cdef int profile, i, j, n = self.shape.compartments, k = self.shape.integrands
        cdef vec *at
        for profile in range(self.shape.profiles):
            if not panel.nonzero[profile]:
                continue
            for i in range(n * (self.shape.parts if profile else 1)):
                at, j = self.unresolved.peak + (profile * n if profile else i), 2 * profile * n + i
                at[0] = at[0] + vwhere(forced, vabs(panel.end[j] - self.state.values[j]), splat(0))
            for i in range(k):
                at = self.unresolved.integral + profile * k + i
                at[0] = at[0] + vwhere(forced, panel.magnitudes[profile * k + i], splat(0))

    cdef void clear_floors(self) noexcept nogil:
        clear(self.floors.peak, self.shape.profiles * self.shape.compartments)
        clear(self.floors.integral, self.shape.profiles * self.shape.integrands)

    cdef void raise_floors(self, vec stalled, vec noisy) noexcept nogil:
        """In the lanes `stalled`, let later passes count errors against the scales that this one has found."""
        cdef int i, n = self.shape.compartments
        cdef vec share = vwhere(noisy, splat(NOISY_STATE / STATE_FLOOR), splat(1))
        for i in range(self.shape.profiles * n):
            self.floors.peak[i] = _floor(self.state.scales.peak[i] * (share if i < n else splat(1)), stalled)
        share = vwhere(noisy, splat(NOISY_INTEGRAL), splat(CLEAN_INTEGRAL))
        for i in range(self.shape.profiles * self.shape.integrands):
            self.floors.integral[i] = _floor(self.state.scales.integral[i] * share, stalled)

    cdef vec has_unresolved(self) noexcept nogil:
        """A mask of the lanes whose integrals may have been spoilt by thin panels."""
        cdef vec found = splat(0)
        cdef int i
        if self.integrals:
            for i in range(self.shape.profiles * self.shape.compartments):
                found = vmax(found, vless(UNRESOLVED_SHARE * self.state.scales.peak[i], self.unresolved.peak[i]))
            for i in range(self.shape.profiles * self.shape.integrands):
                found = vmax(found, vless(UNRESOLVED_SHARE * self.state.scales.integral[i],
                                          self.unresolved.integral[i]))
        return found

    cdef void save_sums(self) noexcept nogil:
        memcpy(self.saved_sums, self.sums, <Py_ssize_t> self.integrals * self.shape.profiles * 2 * sizeof(vec))

    cdef void compare_with_saved(self, vec *change) noexcept nogil:
        """The largest `change` of an integral from its saved value, relative to the integral of its absolute value.

        It is not returned, because with bounds checks Cython would assign a scalar 0 to the vector.
        """
        cdef int i, band, profile, p, at, k = self.shape.integrands
        cdef vec size
        cdef Banded integrand
        change[0] = splat(0)
        for i in range(k):
            integrand = self.integrands[i]
            for band in range(self.partitions[integrand.partition].bands if integrand.partition >= 0 else 1):
                for profile in range(self.shape.profiles):
                    size = self.state.scales.integral[profile * k + i] - self.floors.integral[profile * k + i] + TINY
                    at = 2 * ((integrand.first + band) * self.shape.profiles + profile)
                    for p in range(2):
                        change[0] = vmax(change[0], vabs(self.sums[at + p] - self.saved_sums[at + p]) / vabs(size))

    cdef vec largest(self) noexcept nogil:
        """The highest peak of any profile."""
        cdef vec result = splat(0)
        cdef int i
        for i in range(self.shape.profiles * self.shape.compartments):
            result = vmax(result, self.state.scales.peak[i])
        return result

    cdef bint is_gone(self, int lane, double share) noexcept nogil:
        """Whether every profile has fallen to this share of its peak."""
        cdef int profile, i, p, n = self.shape.compartments
        cdef double peak
        for profile in range(self.shape.profiles):
            for i in range(n):
                peak = lanes(self.state.scales.peak + (profile * n if profile else i))[lane]
                for p in range(self.shape.parts if profile else 1):
                    if fabs(lanes(self.state.values + (2 * profile + p) * n + i)[lane]) > share * peak:
                        return False
        return True

    cdef int negative_flow(self, int lane) noexcept nogil:
        """The first flow whose rate has been negative, or -1."""
        cdef int i
        for i in range(self.flows):
            if lanes(self.lowest_rate + i)[lane] < -RATE_ROUNDING * lanes(self.highest_rate + i)[lane]:
                return i
        return -1

    cdef void write_state(self, int lane, double[:, ::1] out, Py_ssize_t point) noexcept nogil:
        cdef int i
        for i in range(self.shape.compartments):
            out[point, i] = lanes(self.state.values + i)[lane]

    cdef inline void write_integrals(self, int lane, double[:, ::1] integrals, double[:, :, ::1] responses,
                                     Py_ssize_t point) noexcept nogil:
        cdef int i, d, p, column, parts = self.shape.parts
        cdef const vec *sums
        for i in range(self.integrals):
            sums = self.sums + 2 * i * self.shape.profiles
            integrals[point, self.first_integral + i] = lanes(sums)[lane]
            for d in range(self.shape.profiles - 1):
                column = self.directions[d].column * parts
                for p in range(parts):
                    responses[point, self.first_integral + i, column + p] = lanes(sums + 2 * (1 + d) + p)[lane]
