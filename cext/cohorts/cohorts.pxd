# Trajectories of models with clocks: the trapezoid rule along the characteristics. docs/method_trajectories.md has the
# method, and each class's own file has its part of the mathematics.
#
#   Stepper, EventStepper   go along a mesh in time: several points at once, or one whose steps can be taken back
#   Trapezoid               their common base, which solves the implicit equations of one step
#   Drives, Cohorts         the iteration for the unknowns of a step; the people on one clock
#   Pass, Triangular        one solution of the cohorts' linear equations, with the integrals over age
#   AgeTables               the functions of age, averaged over each cohort
#
# Throughout, X are the people in the cohorts, X' = A X their equations, q half of a step, and Z = X + q A X.
# The numbers of a point are in one SIMD lane of each `vec`. Only a pass has neighbouring cohorts in the lanes.

cimport cython
from libc.stdint cimport intptr_t

from mckendrick.kernels.common cimport GROUP, LANES, Runner, Workspace, vec


# ---- Tables and enums that Python shares. trajectory/cohorts/ builds them. ----

cpdef enum TableKind:
    WEIGHT  # a factor of the people in a cohort: the function's mean, with 0 past the last age, corrected at jumps
    MEAN  # an argument of a nonlinear rate: the function's mean over the ages that exist
    WIDTH  # of each cohort
    INVERSE_WIDTH

cdef struct AgeTable:  # one value for each cohort
    int kind  # a TableKind
    int first_band, bands  # among the edges and the windows; no bands if the table is not split by a contact matrix
    int offset  # of its values within a phase

cdef struct Window:  # the cohorts that can overlap one band of age. It begins and ends on a whole vector.
    int first, cohorts
    int offset  # of their values within the table

cdef struct BandedRate:  # the sum over the bands of a drive times the table's window
    int table, first_drive

cdef struct BandedIntegral:  # for each band, the sum of an integrand times the table's window
    int table, first_integral

cdef struct RowPlan:  # one row of 1 - q A, when that is lower triangular
    int density
    int diagonal  # the scalar that holds the part of the diagonal that is the same at all ages
    int read_by_rows, read_by_program  # whether later rows, or the program of the pass, need its X

cdef struct TermPlan:  # a scalar times a table. The terms are sorted by row and then by kind.
    int row
    int kind  # a TermKind
    int scalar
    int table, band  # each is -1 if there is none
    int operand  # off the diagonal, the density that it multiplies; in an integral, its place in `Triangular.integrals`

cdef struct Stencil:  # the nodes from which `interpolate` may choose for one target
    Py_ssize_t first, last
    Py_ssize_t before  # the last node that is not after the target

cdef struct Outcome:  # of one point
    int status
    double time  # that it reached
    double work  # updates of one density in one cohort

cpdef enum CoreSection:  # of the program for the totals y and the drives
    CORE_SETUP  # parameters ->
    CORE_STEP  # t, q, z, y, integrals -> y after one step of Newton's method, the drives that follow
    CORE_RECORD  # the same -> drives, dy/dt, records

cpdef enum PassSection:  # of a clock's programs
    PASS_SETUP  # parameters ->
    PASS_SCALARS  # Shared.scalars -> in the program of scalars only: the births, the scalars of rows and terms
    PASS_COHORTS  # X or Z, banded rates, tables -> the next Z unless rows form it, banded integrands, plain integrals

cpdef enum TableSection:  # of the program for the functions of age
    TABLE_SETUP  # parameters ->
    TABLE_VALUES  # age, the ceiling on death rates -> the function of each table


cdef extern from "cohorts/triangular.h" nogil:
    cpdef enum TermKind:
        DIAGONAL  # a rate of leaving the row's density
        OFF_DIAGONAL  # a rate of entering it from an earlier one
        UNIFORM_OFF_DIAGONAL  # the same without a table
        INTEGRAL  # the weight of the row's density in a linear integral
    enum: TERM_KINDS
    enum: FEW  # terms of each kind that `solve_single_row` can take

    ctypedef struct Row:  # a RowPlan with addresses
        int terms[TERM_KINDS]  # how many it has of each kind
        intptr_t offset  # of its density within Z, in vectors
        const double *diagonal  # like every scalar, one for each lane
        vec *x  # room for one group of cohorts; NULL unless read by rows
        vec *kept  # room for all cohorts; NULL unless read by the program
    ctypedef struct Term:  # a TermPlan with addresses
        intptr_t offset  # of its table, in vectors, as if that began with the youngest cohort
        const double *scalar
        vec *operand  # the `x` of an earlier row, or the partial sums of an integral
    ctypedef struct Stretch:  # neighbouring cohorts that lie in the same windows, and so have the same terms
        intptr_t stop  # in vectors
        const Row *rows
        const Term *terms
    ctypedef struct Operands:  # of a pass for one point
        const vec *tables  # of the present phase
        const vec *z
        vec *next  # receives the next Z
        intptr_t count  # vectors of cohorts
        double extension
        int lane
    void solve_rows(const Stretch *, int, const Operands *)
    void solve_single_row(const Stretch *, const Operands *)


# ---- What the classes hand to each other. ----

cdef enum:  # places in Shared.scalars
    HALF_STEP  # q of the step being solved; 0 at a restart
    EXTENSION  # the next Z is X + extension*(X - Z), or at a restart X + extension*A*X
    FIRST_DRIVE

cdef struct Shared:  # between the stepper and all clocks
    vec *parameters
    vec *scalars
    vec *integrals  # written by the passes

cdef struct Storage:  # between a clock and its passes. Each array over the cohorts is `spacing` doubles after the last.
    int densities, cohorts
    Py_ssize_t spacing
    double *people  # X of the densities that the rows keep for a program
    double *rates  # one array for each BandedRate
    double *integrands  # and for each BandedIntegral

cdef struct Track:  # the cohorts of one point on one clock, as [density, cohort]
    double *now  # Z, or X at a restart
    double *next  # the next Z
    int occupied  # cohorts that may hold anyone
    int shift  # 1 if a new cohort begins with the next step, so that all others move one place on
    const double *tables  # of the present phase
    void *age_tables  # the AgeTables that they come from, which points with the same functions of age share

cdef enum PassKind:
    STEP  # forms only the integrals that act on the state
    RECORDING_STEP  # forms all
    RESTART  # takes X as given, at the start and after a jump

cdef struct Progress:  # of the point in one lane
    Py_ssize_t index  # its row in the batch; -1 if the lane is idle
    Py_ssize_t node  # of the mesh, which the step being solved ends at
    PassKind kind
    int passes  # made for this step
    double work

cdef struct QuadratureNode:  # the factors with which a function's value there enters the tables
    int cohort, younger  # its cohort, and the younger end of the difference that gives the density's slope
    double weight, mean  # in a table of that kind
    double to_younger, to_older  # the corrections of a WEIGHT at a jump

cdef struct Trend:  # of one total, integral or drive over the accepted steps
    const vec *source
    vec value, first, second  # the last value and its backward differences
    vec peak


# ---- The classes. ----

@cython.final
cdef class AgeTables(Workspace):
    cdef Runner runner
    cdef const AgeTable[::1] tables
    cdef const Window[::1] windows  # by band
    cdef const double[::1] edges  # the first age of each band
    cdef const int[::1] columns  # the parameters that the functions use
    cdef const double[::1] phases  # the widths that the youngest cohort has at the nodes of the mesh
    cdef const double[::1] cuts  # ages at which the quadrature is split
    cdef const unsigned char[::1] is_jump  # by cut
    cdef double width, end  # of a cohort; the last age
    cdef int cohorts
    cdef Py_ssize_t size  # of the tables of one phase
    cdef double *values  # [phase, size]
    cdef char *ready  # by phase
    cdef bint prepared
    cdef double *parameters  # the `columns` that the values are for
    cdef int pending  # quadrature nodes whose functions have yet to be evaluated
    cdef QuadratureNode *nodes
    cdef double *ages

    cdef void prepare(self, const double *parameters) noexcept nogil
    cdef inline const double *at_phase(self, int phase) noexcept nogil
    cdef void tabulate(self, double phase, double *values) noexcept nogil
    cdef inline Window window(self, int table, int band) noexcept nogil
    cdef void combine_bands(self, int table, const double *values, const double *drives, double *out) noexcept nogil
    cdef void sum_bands(self, int table, const double *values, const double *integrand, double *out) noexcept nogil
    cdef inline void _add_node(self, double age, double weight, int cohort, int younger, double low, double size,
                               double moment, double *values) noexcept nogil
    cdef void _evaluate_nodes(self, double *values) noexcept nogil


@cython.final
cdef class Triangular(Workspace):
    cdef Stretch *stretches
    cdef int rows
    cdef const int[::1] integrals  # those that the rows form
    cdef vec *sums  # their partial sums
    cdef int undriven_rows, undriven_integrals  # the last so many feel no drive, and a repeated pass leaves them out
    cdef bint single  # whether `solve_single_row` applies

    cdef int build(self, plan, AgeTables tables, Runner scalars, Storage storage) except -1
    cdef inline Py_ssize_t solve(self, Operands *operands, int cohorts, bint again, vec *integrals) noexcept nogil


@cython.final
cdef class Pass(Workspace):
    cdef Shared shared
    cdef Storage storage
    cdef AgeTables tables  # only for their layout, which is the same for all points
    cdef Triangular triangular
    cdef Runner runner
    cdef bint has_rows, has_program
    cdef const BandedRate[::1] banded_rates
    cdef const BandedIntegral[::1] banded_integrals
    cdef const int[::1] plain_integrals  # those over all ages that the program forms

    cdef int build(self, plan, banded_rates, AgeTables tables, Runner scalars, Shared shared,
                   Storage storage) except -1
    cdef inline Py_ssize_t run(self, const Track *track, int lane, bint again) noexcept nogil
    cdef void _run_program(self, const Track *track, int lane) noexcept nogil


@cython.final
cdef class Cohorts(Workspace):
    cdef Shared shared
    cdef Storage storage
    cdef Track *tracks  # by lane
    cdef Runner scalars
    cdef Pass step, recording_step, restart
    cdef const double[:, ::1] initial  # X at the first node
    cdef int initially_occupied
    cdef int open_cohort  # the oldest of an unbounded clock, which nobody outgrows; else -1
    cdef const int[::1] phase  # by node
    cdef const unsigned char[::1] shifts  # by node
    cdef vec *youngest  # by density: Z of the youngest cohort, without the births at the end of the step

    cdef int build(self, plan, grid, initial, Shared shared, int concurrent, bint same_tables) except -1
    cdef void begin(self, int lane, const double *parameters) noexcept nogil
    cdef inline void make_passes(self, Progress *points, int concurrent) noexcept nogil
    cdef inline void advance(self, int lane, Py_ssize_t node, double q) noexcept nogil
    cdef inline Track *track(self, int lane) noexcept nogil
    cdef inline double births(self, int density, int lane) noexcept nogil
    cdef inline void set_youngest(self, int density, int lane, double z) noexcept nogil
    cdef inline void merge_oldest(self, double *cohorts) noexcept nogil
    cdef inline const double *tables_at(self, int lane, Py_ssize_t node) noexcept nogil


@cython.final
cdef class Drives(Workspace):
    cdef int count
    cdef vec *history  # one vector: how many accepted nodes, with equal steps between them, the prediction may use
    cdef vec *differences  # [drive, order]: backward differences over those nodes
    cdef vec *scale  # by drive, as are the next three
    cdef vec *residual  # g(x) - x, over the scale
    cdef vec *change  # the residual before, less this one
    cdef vec *move  # the last correction, over the scale
    cdef vec *inverse  # [drive, drive]: Broyden's estimate of the inverse of 1 - g'

    cdef inline vec history_length(self) noexcept nogil
    cdef inline void set_history_length(self, vec mask, double nodes) noexcept nogil
    cdef inline void predict(self, vec *x, vec mask) noexcept nogil
    cdef void reset_matrix(self, int lane) noexcept nogil
    cdef inline vec measure(self, const vec *x, const vec *g, vec again) noexcept nogil
    cdef inline void update_matrix(self, vec mask) noexcept nogil
    cdef inline void correct(self, vec *x, const vec *g, vec plain) noexcept nogil
    cdef inline bint scale_is_stale(self, const vec *g, int lane) noexcept nogil


cdef class Trapezoid(Workspace):
    cdef Runner core
    cdef Drives drives
    cdef void **clocks  # Cohorts
    cdef int clock_count, total_count, integral_count, drive_count
    cdef int concurrent  # lanes in use
    cdef bint linear  # whether one step of Newton's method gives the totals
    cdef double tolerance  # of the iteration, relative to each drive
    cdef double cost  # of one pass in every lane, roughly, in operations
    # The mesh, by node:
    cdef const double[::1] times
    cdef const double[::1] halves  # q of the step to each node, and a last 0
    cdef const int[::1] record_of  # its place in `out`, or -1
    cdef const int[::1] block_of  # -1 in a block whose nodes must all be used
    # The step being solved:
    cdef Progress points[LANES]
    cdef Shared shared
    cdef vec *time
    cdef vec *y  # the totals
    cdef vec *z  # y + q dy/dt at the start of the step
    cdef vec *x  # the drives, within shared.scalars
    cdef vec *g  # the drives that the last pass gave back
    cdef vec *stepping  # masks: the lanes that take a step, that restart, and that have made a pass for their step
    cdef vec *restarting
    cdef vec *repeating
    cdef Trend *trends
    # The batch, by point:
    cdef const double[:, ::1] parameters, start
    cdef const int[:, ::1] strides  # [point, block]: every so many nodes are used. It may be None.
    cdef double[:, :, ::1] out  # [point, record, recorded node]
    cdef bint estimating  # whether the next two are wanted
    cdef double[:, ::1] largest_errors  # [point, block]: of one step, relative
    cdef double[::1] total_errors  # over all steps

    @cython.final
    cdef int take_batch(self, parameters, start, strides, out, errors) except -1
    @cython.final
    cdef void begin_point(self, int lane, Py_ssize_t index) noexcept nogil
    @cython.final
    cdef inline int stride_from(self, int lane, Py_ssize_t node) noexcept nogil
    @cython.final
    cdef inline void pose(self, int lane, Py_ssize_t node, double time, double q, double extension,
                          bint recording) noexcept nogil
    @cython.final
    cdef inline vec iterate(self, int *status) noexcept nogil
    @cython.final
    cdef inline vec slope(self, int total) noexcept nogil
    @cython.final
    cdef inline double record(self, int index, int lane) noexcept nogil
    @cython.final
    cdef inline void write_records(self, int lane) noexcept nogil
    @cython.final
    cdef void estimate_errors(self, vec mask) noexcept nogil
    @cython.final
    cdef inline vec _solve_totals(self) noexcept nogil
    @cython.final
    cdef inline int _judge(self, int lane, double squares) noexcept nogil


@cython.final
cdef class Stepper(Trapezoid):
    cdef Outcome[::1] outcomes
    cdef Py_ssize_t started, finished  # points
    cdef int next_stride[LANES]  # by lane: of the step after the one being solved
    cdef double next_half[LANES]  # and its q

    cdef void _take_point(self, int lane) noexcept nogil
    cdef void _finish_point(self, int lane, int status) noexcept nogil
    cdef inline void _turn_to(self, int lane, Py_ssize_t node, double q) noexcept nogil
    cdef inline void _round(self) noexcept nogil
    cdef inline void _accept(self, int lane) noexcept nogil


@cython.final
cdef class AcceptedCohorts(Workspace):
    cdef Cohorts cohorts
    cdef int densities, count  # the latter of cohorts
    cdef Py_ssize_t spacing
    cdef double step, ratio  # of the mesh; steps in the width of a cohort
    cdef bint linear  # whether all integrals are linear in the densities, so that a cohort may be negative
    cdef double *people  # X, as [density, cohort]
    cdef double *slopes  # A X
    cdef int occupied
    cdef double *births  # by density
    cdef double *moments  # by density: people to move into the youngest cohort from the next, once it is complete
    cdef bint shifted  # whether the last trial began a new cohort
    cdef double *tables  # for a position between the nodes
    cdef double tabulated  # the phase that they are for

    cdef void begin(self) noexcept nogil
    cdef void pose(self, double start, double stop, Py_ssize_t node) noexcept nogil
    cdef void accept(self, double position, double q) noexcept nogil


@cython.final
cdef class EventStepper(Trapezoid):
    cdef void **accepted  # the AcceptedCohorts of each clock
    cdef const double[::1] positions  # of the nodes, in steps from the start
    cdef double step
    cdef int switches
    cdef int first_mode  # among the totals
    cdef int first_guard, first_size  # among the records; a guard's size is that of the terms that it compares
    # The accepted state, at or after `node`:
    cdef Py_ssize_t node
    cdef readonly double position
    cdef double last_half  # q of the step that led to it; 0 after a restart
    cdef double *totals
    cdef double *slopes
    cdef double *accepted_drives
    cdef bint predicted  # whether `x` holds a prediction for a step like the last
    # The last trial:
    cdef Py_ssize_t trial_node  # -1 between the nodes
    cdef double trial_position
    cdef double *previous_totals  # in the pass before
    cdef double *previous_integrals
    # The last two nodes since a restart:
    cdef int passed  # how many there are
    cdef double earlier_position, later_position
    cdef double *earlier_guards
    cdef double *later_guards
    # Arrays that the caller shares, each with its view:
    cdef readonly object records, trial  # of the accepted state, and of the last trial
    cdef readonly object deadbands  # how far below 0 each guard may be before that counts as a crossing
    cdef readonly object least_deadbands  # for the caller to set
    cdef readonly object lowest_guards, lowest_sizes  # each guard's lowest local minimum, and its size there
    cdef double[::1] _records, _trial, _deadbands, _least_deadbands, _lowest_guards, _lowest_sizes

    cdef inline Py_ssize_t _present(self) noexcept nogil
    cdef inline Py_ssize_t _coming(self) noexcept nogil
    cdef inline void _set_deadbands(self) noexcept nogil
    cdef inline bint _crossed(self) noexcept nogil
    cdef bint _attempt(self, double position, Py_ssize_t node) noexcept nogil
    cdef inline int _solve(self) noexcept nogil
    cdef void _accept(self) noexcept nogil
    cdef inline void _note_minima(self) noexcept nogil
