# The state of the lanes, and the control of the step size.
#
# The error of a step is relative to each component, however small, because the time of an outbreak depends on the depth
# of the trough before it. With e that error over the tolerance, a step is accepted if e < 1, and the next one is
# SAFETY * e**(-1/8) times as long.

cdef double SAFETY = 0.8  # aims below the tolerance, so that few steps are rejected
cdef double LEAST_FACTOR = 0.15, GREATEST_FACTOR = 5  # on the step, since one estimate may be far off
cdef double ERROR_RANGE = 1e30  # e is kept between this and its inverse, so that 0, infinity and NaN give a factor
cdef double STRETCH = 1.05  # a step grows by up to this to end at a stop, which would otherwise need a sliver of a step
cdef double SHORTEST_AT_ZERO = 1e-60  # of the span: the least step near t = 0, where rounding sets no limit
cdef double STIFF_STEPS = 4000  # explicit steps still needed, below which the implicit method is not worth trying
# Rates are evaluated at least this far from a stop, relative to its time, so that they are on the right side of a jump
# whose time is off by a few roundings.
cdef double JUMP_MARGIN = 4e-15

globals()["JUMP_MARGIN"] = JUMP_MARGIN


cdef Block *new_block(Workspace owner, int components) except NULL:
    cdef Block *block = <Block *> owner.allocate(1, sizeof(Block))
    block.y, block.new = owner.vectors(components * GROUP), owner.vectors(components * GROUP)
    block.floor, block.components = owner.vectors(components * GROUP), components
    return block


cdef inline vec time_within(const Block *block, int g, double fraction) noexcept nogil:
    """The time at which to evaluate the rates, a `fraction` of the way through the step."""
    return vmin(vmax(block.t[g] + fraction * block.h[g], block.earliest[g]), block.latest[g])


cdef inline vec inverse_size(const Block *block, Py_ssize_t at) noexcept nogil:
    """What makes an absolute error of the step relative."""
    return vreciprocal(vmax(vabs(block.y[at]), vabs(block.new[at])) + block.floor[at])


cdef inline bint lower_floors(Block *block) noexcept nogil:
    """Drop the floor of each component that has risen above it. Returns whether any floor is left."""
    cdef int i
    cdef vec left = splat(0)
    for i in range(block.components * GROUP):
        block.floor[i] = if_less(block.floor[i], vabs(block.y[i]), splat(TINY), block.floor[i])
        left = left + vless(splat(TINY), block.floor[i])
    return vany(left)


cdef inline vec step_factor(vec error) noexcept nogil:
    """The next step over the last, whose `error` is relative to the tolerance."""
    error = if_less(error, splat(ERROR_RANGE), error + 1 / ERROR_RANGE, splat(ERROR_RANGE))
    return vmin(vmax(SAFETY * vreciprocal(root(error)), splat(LEAST_FACTOR)), splat(GREATEST_FACTOR))
