# The matrix exponential that takes a walk across a cell, on which all coefficients are constant.
#
# A cell lies between two breaks. On it the densities x, their response y to a drive, and the integrals of both obey one
# linear system with constant coefficients. With each integral as one more variable, which has no shift,
#
#     (x, y)' = [[A, 0], [dA/dd, A - shift]] (x, y),   whose exponential is   [[P, 0], [G, Q]].
#
# P and Q are the same for all drives. The response to one band of a field is 0 before that band, gains G x inside it,
# and is carried on by Q alone after it. steady/cell_plan.py lists the entries that are not 0, and their products.
#
# The exponential is a Taylor polynomial on a short step, which is then doubled by squaring. All entries of P are
# positive, so each keeps its relative accuracy, however small it is. One on the diagonal is also kept less 1, or
# rounding would swamp a slow rate beside a fast one.

cdef extern from "age/sparse.h" nogil:
    void horner(Block *, Block *, const Block *, const Block *, const vec *, Sums, const unsigned char *, int, int)
    void square(Block *, Block *, const Block *, const vec *, Sums, const unsigned char *, const unsigned char *, int,
                int)

cdef int TAYLOR_DEGREE = 8
cdef double LONGEST_STEP = 1.0 / 16  # times the fastest rate; the first term that is left out is then 4e-17
cdef double STEPS_PER_DENSITY = 16  # at least, so that no step need reach far along a chain of compartments
cdef int MOST_DOUBLINGS = 256
cdef int ENDLESS_DOUBLINGS = 64  # stand for a cell without end, provided that the last one adds nothing to an integral


@cython.boundscheck(False)  # only the address of a table's start is taken, and a table may be empty
cdef Sums sums_of(table, list kept) except *:
    cdef const Term[::1] terms = table.terms
    cdef const int[::1] firsts = table.firsts, fulls = table.fulls
    cdef Sums sums
    kept.append(table)
    sums.terms, sums.firsts, sums.fulls = &terms[0], &firsts[0], &fulls[0]
    return sums


@cython.final
cdef class Exponential(Workspace):
    """The exponentials of PROBLEMS matrices with one pattern. Those of Q and G are complex if `parts` is 2."""

    def __init__(self, tables, int parts):
        self.entries, self.size, self.densities = tables.entries, len(tables.entries), tables.densities
        self.taylor, self.squares = sums_of(tables.taylor, self.kept), sums_of(tables.squares, self.kept)
        self.real_entries = tables.state_entries if parts == 2 else self.size
        self.diagonal = (tables.entries["kind"] & DIAGONAL > 0).astype(np.uint8)
        self.integrates = (tables.entries["kind"] & INTEGRATES > 0).astype(np.uint8)
        self.matrix, self.less_one = self._blocks(), self._blocks()
        self.values, self.spare = self._blocks(), self._blocks()

    cdef Block *_blocks(self) except NULL:
        return <Block *> self.allocate(self.size + 1, sizeof(Block))  # `from_problem` may read past the last

    cdef void compute(self, Runner runner, const Block *shift, const vec *width, vec *failed) noexcept nogil:
        """Set `values` to the exponentials over `width`, with the coefficients that `runner` has just computed.

        `failed` becomes a mask of the problems that have none. It and `width` hold GROUP vectors.
        """
        cdef vec fastest[GROUP]
        cdef vec step[GROUP]
        cdef vec doublings[GROUP]
        cdef vec waiting[GROUP]
        cdef int k, v, count, fewest = MOST_DOUBLINGS, most = 0
        cdef double length, rate
        cdef bint endless = False
        self._load(runner, shift, width, fastest)
        clear(failed, GROUP)
        for k in range(PROBLEMS):
            length, rate, count = lanes(width)[k], lanes(fastest)[k], 0
            if length == INFINITY:
                endless, count, lanes(step)[k] = True, ENDLESS_DOUBLINGS, LONGEST_STEP / rate
            else:
                frexp(rate * length / LONGEST_STEP + STEPS_PER_DENSITY * self.densities, &count)
                if not 0 < count <= MOST_DOUBLINGS:
                    count, lanes(failed)[k] = 0, 1
                lanes(step)[k] = ldexp(length, -count)
            lanes(doublings)[k], most = count, max(most, count)
            fewest = min(fewest, count) if length else fewest  # over no length, it is 1 however often it is squared
        self._expand(step)
        for k in range(most, 0, -1):  # all end together
            for v in range(GROUP):
                waiting[v] = vless(doublings[v], splat(k))
            square(self.spare, self.less_one, self.values, &waiting[0] if k > fewest else NULL, self.squares,
                   &self.diagonal[0], &self.integrates[0], self.real_entries, self.size)
            self.values, self.spare = self.spare, self.values
        for k in range(self.size if endless else 0):
            for v in range(GROUP if self.integrates[k] else 0):
                failed[v] = vmax(failed[v], vequal(width[v], splat(INFINITY)) * (
                    1 - vequal(self.values[k].real[v], self.spare[k].real[v])
                    * vequal(self.values[k].imag[v], self.spare[k].imag[v])))

    cdef inline void _load(self, Runner runner, const Block *shift, const vec *width, vec *fastest) noexcept nogil:
        """Fill the matrices, with zeros where the `width` is 0, and bound their rates by `fastest`."""
        cdef Coefficient entry
        cdef Block *out
        cdef int e, v
        clear(fastest, GROUP)
        for e in range(self.size):
            entry, out = self.entries[e], self.matrix + e
            for v in range(GROUP):
                out.real[v] = splat(0)
                if entry.output >= 0:
                    out.real[v] = vwhere(width[v], runner.output(CELL_RATES, entry.output)[v], splat(0))
                if entry.kind & RATE:
                    fastest[v] = vmax(fastest[v], vabs(out.real[v]))
                if entry.kind & RATE and entry.kind & DIAGONAL and e >= self.real_entries:
                    out.real[v], out.imag[v] = out.real[v] - shift.real[v], -shift.imag[v]
        for v in range(GROUP):
            fastest[v] = fastest[v] + vabs(shift.real[v]) + vabs(shift.imag[v])

    cdef inline void _expand(self, const vec *step) noexcept nogil:
        """The Taylor polynomial."""
        cdef vec factor[GROUP]
        cdef int degree, e, v
        for v in range(GROUP):
            factor[v] = step[v] * (1.0 / TAYLOR_DEGREE)
        for e in range(self.size):
            for v in range(GROUP):
                self.values[e].real[v] = factor[v] * self.matrix[e].real[v] + splat(self.diagonal[e])
                self.values[e].imag[v] = factor[v] * self.matrix[e].imag[v]
        for degree in range(TAYLOR_DEGREE - 1, 0, -1):
            for v in range(GROUP):
                factor[v] = step[v] * (1.0 / degree)
            horner(self.spare, self.less_one, self.matrix, self.values, factor, self.taylor, &self.diagonal[0],
                   self.real_entries, self.size)
            self.values, self.spare = self.spare, self.values
