# The width of the next panel, in all lanes at once.
#
# The error estimate of a panel falls about as its width to the power NODES - 1, so the usual controller multiplies the
# width by SAFETY * (error/tolerance)^(-3/32). That exponent is close to 1/11, and takes only square roots.

cdef double CONTROL_EXPONENT = 3.0 / 32
cdef double SAFETY = 0.85, MOST_SHRINKING = 0.15, MOST_GROWTH = 4
cdef double LEAST_ERROR = 1e-30, MOST_ERROR = 1e30  # so that errors of 0 and NaN give a finite factor
cdef double STRETCH = 1.1  # a panel may be this much wider than asked for, if it then ends at the break
# Fast compartments settle in a thin layer after each break. The first panel there is no wider than the last such layer
# suggests: at most LAYER_GROWTH times its panel, or LAYER_RELAXING times more after a piece that needed only one panel.
cdef double LAYER_GROWTH = 1.5, LAYER_RELAXING = 1.2
cdef double NARROW = 1e-4  # relative to its age, a panel this narrow counts towards a stall
cdef double TINY_PANEL = 0.125  # what a tiny panel counts, since a singularity at age 0 takes many and is no stall


cdef inline void fit_width(Stepper *s) noexcept nogil:
    """Fit the trial width to the next break. Two panels that do not quite span the distance share it equally."""
    cdef vec room = s.target - s.age
    s.at_break = vless(room, STRETCH * s.trial + TINY)
    s.width = s.running * vwhere(s.at_break, room, vmin(s.trial, 0.5 * room))
    s.thin = vless(s.width, s.narrowest * s.age + s.smallest)


cdef inline void control_width(Stepper *s, vec error, bint first_attempt) noexcept nogil:
    """Choose the next trial width, from the `error` of the last panel in units of the tolerance."""
    cdef vec eighth = root(vwhere(vless(error, splat(MOST_ERROR)), error + LEAST_ERROR, splat(MOST_ERROR)))
    cdef vec in_layer = s.accepted * s.after_break
    s.change = vmin(vmax(SAFETY * vsqrt(vsqrt(eighth)) / eighth, splat(MOST_SHRINKING)), splat(MOST_GROWTH))
    s.layer = vwhere(in_layer * (1 - s.at_break), s.width * vmin(s.change, splat(LAYER_GROWTH)), s.layer)
    s.layer = vwhere(in_layer * s.at_break, LAYER_RELAXING * s.layer, s.layer)
    s.after_break = vwhere(s.accepted, s.at_break, s.after_break)
    s.trial = vwhere(s.accepted * s.at_break, vmin(vmax(s.trial, s.width * s.change), s.layer), s.width * s.change)
    s.trial = vmax(s.trial, 0.5 * (s.narrowest * s.age + s.smallest))
    s.use_cache = s.use_cache * vmax(s.accepted, splat(first_attempt))  # one that misleads past the start is dropped
    s.narrow = s.narrow + vmax(vless(s.width, NARROW * s.age), TINY_PANEL * vless(s.width, s.tiny))


cdef inline double cached_width(const WidthCache *cache, double age, double unit, double least) noexcept nogil:
    """The width that `cache` proposes for a panel that starts at `age`, but no less than `least`; or 0 for none."""
    cdef int i
    for i in range(CACHED_PANELS):
        if cache.middle[i] > age:
            return max(cache.width[i] * unit, least)
    return 0
