# The age walk: steady profiles x' = A(a) x on one clock, their responses to the drives, and the integrals of both.
#
#   Panel   solves the equations on one interval of age, and estimates its error        (panel.pxi)
#   Tally   holds the state at the current age, and adds up the accepted panels         (tally.pxi)
#   Walk    chooses the panels, decides when to stop, and is what Python calls          (walk.pxi, widths.pxi)
#
# Where all coefficients are step functions of age, two other classes give the same integrals and responses:
#
#   Exponential   the matrix that crosses one cell between two breaks                   (exponential.pxi)
#   CellWalk      applies it, cell by cell, and is what Python calls                    (cells.pxi)
#
# Each SIMD lane holds one point of a batch. Profile 0 is the state x. Profile 1 + d is its response to direction d: the
# derivative of x by one drive that varies as exp(shift*t). A part is the real or the imaginary part of a response.
# steady/walk_plan.py and steady/cell_plan.py build the tables.

cimport cython

from mckendrick.kernels.common cimport GROUP, LANES, NODES, Runner, Workspace, vec

# ---- Tables from Python

cdef extern from "age/panel.h" nogil:
    ctypedef struct Rule:  # Lobatto collocation on (-1, 1); panel.h documents the fields
        double nodes[NODES]
        double weights[NODES]
        double highest[2][NODES]
        double stiffness[NODES][NODES]
        double legendre[NODES][NODES]
        double projection[NODES][NODES]
        double below[NODES]
        double middle[NODES]
        double above[NODES]

    ctypedef struct Single:  # the factorisation for a block of one compartment, which only panel.h reads
        pass


cpdef enum Stage:  # the sections of a walk's program, in order
    DENSITY = -1  # no section: marks a value that is a density itself
    SETUP = 0  # parameters and drives -> the densities at the first age
    FIXED = 1  # -> whatever is the same at all ages
    RATES = 2  # the age and the fields -> the entries of A, and the rate of each flow
    INTEGRANDS = 3  # the densities -> the integrands
    SLOPES = 4  # -> the derivatives that the responses need


cdef struct Place:  # where the program leaves a value
    int stage
    int index  # among the outputs of that stage, or among the densities


cdef struct Entry:  # of a sparse matrix, whose entries are listed row by row
    int row, column


cdef struct Partition:  # a set of age bands
    int first_edge  # where their lower edges begin in the array of all edges
    int bands


cdef struct Banded:  # a quantity with one value for each band: a field, or the integral of an integrand
    int first  # the place of the first band's value, among the inputs of SETUP or among the clock's integrals
    int partition  # or -1, if there is one value for all ages


cdef struct Direction:  # a drive, or one band of a field, whose response is computed
    int column  # its place among all drives
    int drive  # the column that names it in the derivatives by drives: that of its first band
    int partition, band  # the ages at which it acts; the partition -1 means all
    int newborn  # the compartment whose value at age 0 it is, or -1


# ---- Results for Python

cdef struct Outcome:  # of the walk of one point
    int status  # a Status
    int panels, attempts  # panels accepted, and panels tried. A cell counts as one.
    int negative_flow  # the first flow whose rate is negative at some age, or -1
    double pole_error  # the estimated relative error of the integrals from ages at which a rate is infinite
    double memory  # the end of the last panel in which a response added to an integral; NaN if a cell is too wide


cdef enum:
    CACHED_PANELS = 16  # most smooth models need fewer


cdef struct WidthCache:  # what a walk has learnt about its first panels. Python only stores it; zeros mean nothing yet.
    double middle[CACHED_PANELS]  # the age at the middle of each; 0 past the last
    double width[CACHED_PANELS]  # the width that would have suited there at the tolerance 1


# ---- What the classes pass to each other

cdef struct Shape:
    int compartments, integrands
    int profiles  # the state, and one response for each direction
    int parts  # 2 if the responses are complex, else 1. Arrays with an axis of parts always have room for 2.


cdef struct Scales:  # the sizes against which errors count
    vec *peak  # [profile, compartment]: the largest value so far. A response keeps one for all, in its first entry.
    vec *integral  # [profile, integrand]: the integral of its absolute value so far


cdef struct State:  # at the start of a panel
    vec *values  # [profile, part, compartment]
    Scales scales


cdef struct Estimates:  # each is the largest over the profiles and integrands, relative to their Scales
    vec error  # of truncation
    vec last_share  # what an integrand adds per unit age at the last node
    vec response_share  # what this panel adds to the integral of a response


cdef struct Solved:  # one panel. It holds until the next is solved.
    Estimates *estimates
    char *nonzero  # [profile]: if not, its entries below were not written
    vec *end  # [profile, part, compartment]: the values at the last node
    vec *integrals  # [profile, part, integrand]
    vec *magnitudes  # [profile, integrand]: the integrals of the absolute values
    vec *densities  # [compartment, node]
    vec **flow_rates  # [flow][node]
    vec *bands  # [partition]: the band in which the panel lies


cdef struct Stepper:  # the control of the panels' widths in one pass. A mask is 1 or 0 in each lane.
    double narrowest  # a panel narrower than narrowest*age + smallest is `thin`
    vec smallest
    vec tiny  # a width that is very small beside the whole range
    vec running  # mask
    vec age, target  # the start of the panel, and the next break
    vec trial, width  # the width that error control asks for, and the one that fits before the break
    vec at_break  # mask: the panel ends at `target`
    vec after_break  # mask: it starts at a break
    vec thin  # mask: it is accepted with any finite error
    vec accepted  # mask
    vec change  # the factor on its width that would have met the tolerance
    vec layer  # the width that suited the first panel after the last break
    vec use_cache  # mask
    vec narrow  # a count of the very narrow panels tried
    vec memory  # as in Outcome


cdef struct Lane:  # what a walk keeps about one point besides
    Py_ssize_t point, breaks  # its row in the batch, and in the table of breaks
    int next_break
    double significant  # the last age at which some integrand was not negligible
    double stopped  # the age at which the last pass ended
    double coarse_end  # the age at which a coarse pass did, or 0 if none was needed
    WidthCache cache  # as it was given


@cython.final
cdef class Panel(Workspace):
    cdef Runner runner
    cdef Shape shape
    cdef const Rule *rule
    cdef const int[::1] blocks  # A is block lower triangular: the first compartment of each block, then their number
    cdef const Entry[::1] entries  # of A
    cdef const Entry[::1] by_density, by_drive  # the derivatives of the integrands
    cdef const Entry[::1] sources  # the derivatives of A x by the drives
    cdef const Direction[::1] directions
    cdef const Banded[::1] fields  # the drives that differ between age bands
    cdef const Partition[::1] partitions
    cdef const double[::1] edges
    cdef const unsigned char[::1] active, wanted, needed  # see Walk
    cdef bint strict, lean

    # The program's outputs at the nodes, in the order of their tables.
    cdef vec **entry_values
    cdef vec **integrand_values
    cdef vec **by_density_values
    cdef vec **by_drive_values
    cdef vec **source_values

    cdef vec *inputs  # [the age and then each field, node]
    cdef vec *weights  # [node]: of the quadrature on this panel
    cdef vec *shift  # [part]
    cdef vec *response  # [part, compartment, node], for one direction at a time
    cdef vec *integrand  # [part, node], of that response
    cdef vec *term_sizes  # [node]: the sum of the absolute values of that integrand's terms
    # The LU factors of each diagonal block in turn, `matrix_size` vectors in all: without the shift, and with it.
    cdef vec *factors
    cdef vec *shifted_real
    cdef vec *shifted_imag
    cdef Py_ssize_t matrix_size
    cdef Single *singles  # [without or with the shift, compartment]
    cdef State state  # as passed to `solve`
    cdef Solved solved

    cdef void set_shift(self, int lane, double complex shift) noexcept nogil
    cdef void begin(self, const double[:, ::1] values, Py_ssize_t first, int count, State state) noexcept nogil
    cdef void place(self, const double[:, ::1] values, Py_ssize_t first, int count, vec age, vec width,
                    vec inset_first, vec inset_last) noexcept nogil
    cdef const Solved *solve(self, State state, vec half) noexcept nogil

    cdef inline double cost(self) noexcept nogil:
        """Roughly the operations in one `solve`."""
        return 2000.0 * self.shape.compartments * (1 + self.shape.profiles) + 20.0 * self.matrix_size

    cdef vec **_locate(self, const Place[::1] places) except NULL
    cdef void _factor(self, bint shifted, vec half) noexcept nogil
    cdef void _factor_cycle(self, vec *real, vec *imag, int low, int size, int first, int last) noexcept nogil
    cdef bint _substitute(self, vec *x, int profile, int parts) noexcept nogil
    cdef void _end_profile(self, const vec *x, int profile, int parts) noexcept nogil
    cdef void _integrate(self, int i, int profile, int parts, const vec *values, const vec *sizes,
                         vec half) noexcept nogil
    cdef void _respond(self, int d, vec half) noexcept nogil


@cython.final
cdef class Tally(Workspace):
    cdef Shape shape
    cdef const Banded[::1] integrands
    cdef const Partition[::1] partitions
    cdef const Direction[::1] directions
    cdef const unsigned char[::1] wanted
    cdef bint lean
    cdef int first_integral, integrals  # where this clock's lie among those of all clocks, and how many
    cdef int flows
    cdef State state
    cdef Scales floors  # what the state's scales start from
    cdef Scales unresolved  # how much changed in panels that failed the error test but were too thin to refuse
    cdef vec *sums  # [integral, profile, part]
    cdef vec *saved_sums
    cdef vec *lowest_rate  # [flow]
    cdef vec *highest_rate

    cdef inline State current(self) noexcept nogil:
        return self.state

    cdef Scales _new_scales(self) except *
    cdef void restart(self) noexcept nogil
    cdef void accept(self, const Solved *panel, vec accepted) noexcept nogil
    cdef void _add_integrand(self, const Solved *panel, vec accepted, int profile, int i) noexcept nogil
    cdef void note_unresolved(self, const Solved *panel, vec forced) noexcept nogil
    cdef void clear_floors(self) noexcept nogil
    cdef void raise_floors(self, vec stalled, vec noisy) noexcept nogil
    cdef vec has_unresolved(self) noexcept nogil
    cdef void save_sums(self) noexcept nogil
    cdef void compare_with_saved(self, vec *change) noexcept nogil
    cdef vec largest(self) noexcept nogil
    cdef bint is_gone(self, int lane, double share) noexcept nogil
    cdef int negative_flow(self, int lane) noexcept nogil
    cdef void write_state(self, int lane, double[:, ::1] out, Py_ssize_t point) noexcept nogil
    cdef void write_integrals(self, int lane, double[:, ::1] integrals, double[:, :, ::1] responses,
                              Py_ssize_t point) noexcept nogil


@cython.final
cdef class Walk(Workspace):
    cdef Panel panel
    cdef Tally tally
    cdef Shape shape
    cdef Stepper *stepper
    cdef Lane lane[LANES]
    cdef Py_ssize_t first  # the lanes hold `count` points from this one on
    cdef int count

    # The arguments and results of `run`.
    cdef const double[:, ::1] values, breaks
    cdef const double complex[::1] shifts
    cdef double tolerance
    cdef double cache_unit  # the width that suits this tolerance, as a share of a cached one
    cdef double[:, :] caches  # [point, WidthCache]
    cdef double[:, ::1] panel_ends
    cdef double[:, :, :, ::1] panel_densities
    cdef Outcome[::1] outcomes

    cdef void _fill_lanes(self, Py_ssize_t first) noexcept nogil
    cdef int _solve(self) except -1 nogil
    cdef int _measure_poles(self, vec doubted) except -1 nogil
    cdef int _pass(self, double narrowest, int patience) except -1 nogil
    cdef void _start(self, double narrowest) noexcept nogil
    cdef void _move_to(self, int k, double age) noexcept nogil
    cdef void _advance(self, int k, const Solved *panel) noexcept nogil
    cdef int _status(self, int k, double largest, int attempts, int patience) noexcept nogil
    cdef void _finish(self, int k, int status, int attempts) noexcept nogil
    cdef bint _has_faded(self, int k, double age) noexcept nogil
    cdef bint _has_died_out(self, int k, double age, bint may_jump) noexcept nogil


# ---- The walk by cells. Its variables are the densities, the constant 1, and then the integral of each integrand.

cdef extern from "age/sparse.h" nogil:  # which documents these
    ctypedef struct Block:
        vec real[GROUP]
        vec imag[GROUP]
    ctypedef struct Term:
        int left, right
    ctypedef struct Sums:
        const Term *terms
        const int *firsts
        const int *fulls


cdef enum:
    PROBLEMS = GROUP * LANES  # in a Block


cpdef enum CellStage:  # the sections of its program
    CELL_SETUP  # parameters and drives -> the densities at age 0, and 1
    CELL_RATES  # the age and the fields -> the coefficients, and then the rate of each flow


cpdef enum Kind:  # the bits that describe an entry of the exponential
    DIAGONAL = 1
    RATE = 2  # its coefficient is an entry of A
    INTEGRATES = 4  # it is in the row of an integral


cdef struct Coefficient:  # of the linear system, at an entry of its exponential
    int output  # of CELL_RATES, or -1 if it is 0
    int kind


@cython.final
cdef class Exponential(Workspace):
    cdef const Coefficient[::1] entries
    cdef const unsigned char[::1] diagonal, integrates  # [entry]: their Kind
    cdef Sums taylor, squares  # the matrix times its exponential, and that times itself
    cdef int size, real_entries  # the number of entries, and of those before the first that is complex
    cdef int densities
    cdef Block *matrix  # [entry]
    cdef Block *values  # its exponential
    cdef Block *less_one  # the same less 1, on the diagonal
    cdef Block *spare  # after `compute`, the exponential over half the width

    cdef Block *_blocks(self) except NULL
    cdef void compute(self, Runner runner, const Block *shift, const vec *width, vec *failed) noexcept nogil
    cdef void _load(self, Runner runner, const Block *shift, const vec *width, vec *fastest) noexcept nogil
    cdef void _expand(self, const vec *step) noexcept nogil


cdef struct Cells:  # the next few cells of the points in the lanes, by problem
    Block shift
    vec start[GROUP + 1]  # the last vector is only read past the end
    vec width[GROUP + 1]  # 0 if there is no such cell
    vec failed[GROUP + 1]  # mask


cdef struct Sum:  # of an integral over the cells of one band
    vec real, imag
    vec magnitude  # of the absolute values, over all cells so far


cdef struct Progress:  # of the points in the lanes
    vec failed  # mask
    vec cells  # how many have been crossed
    vec memory  # as in Outcome


@cython.final
cdef class CellWalk(Workspace):
    cdef Runner runner
    cdef Exponential exponential
    cdef int parts, densities, variables  # `densities` includes the constant
    cdef int flows, first_flow  # their number, and their place among the outputs of CELL_RATES
    cdef int first_integral, integrals  # as in Tally
    cdef const Direction[::1] directions
    cdef const Banded[::1] fields, integrands
    cdef const Partition[::1] partitions
    cdef const double[::1] edges
    cdef const unsigned char[::1] active, wanted  # see Walk
    cdef Sums state_sums, response_sums, source_sums  # P x and Q y by variable, and G x by source and variable
    cdef const int[::1] sources  # [direction]: which G is that of its drive, or -1
    cdef double cost  # roughly the operations for one block of problems

    cdef Cells *cells
    cdef Progress *progress
    cdef double *setup  # [problem, input of CELL_SETUP]
    cdef vec *inputs  # [the age and then each field, GROUP]
    cdef vec *bands  # [partition, GROUP]
    cdef vec *lowest_rate  # [flow]
    cdef vec *highest_rate
    # At the end of a cell, and room for the next. An integral is that over the one cell.
    cdef vec *state  # [variable]
    cdef vec *new_state
    cdef Block *responses  # [GROUP slots, variable]. A direction takes a slot once its response is not 0.
    cdef Block *new_responses
    cdef Sum *sums  # [integrand, the state and then each slot]
    cdef vec *summed_bands  # [integrand]: the band that they are for
    cdef int room, live  # the number of slots, and of those taken
    cdef int *slot_of  # [direction], or -1
    cdef int *column_of  # [slot]: its place in a row of `responses_out`

    # The arguments and results of `run`. The lanes hold `count` points from `first` on.
    cdef const double[:, ::1] values, breaks
    cdef const double complex[::1] shifts
    cdef double[:, ::1] integrals_out
    cdef double[:, :, ::1] responses_out
    cdef Outcome[::1] outcomes
    cdef Py_ssize_t first
    cdef int count

    cdef int _walk(self) except -1 nogil
    cdef void _begin(self) noexcept nogil
    cdef void _finish(self) noexcept nogil
    cdef int _slot(self, int direction) noexcept nogil
    cdef void _place(self, int cell) noexcept nogil
    cdef void _carry_responses(self, int at, vec width) noexcept nogil
    cdef void _carry_state(self, int at, vec width) noexcept nogil
    cdef void _add_integrals(self, int at, vec width) noexcept nogil
    cdef void _write(self, int i, vec leaving) noexcept nogil
