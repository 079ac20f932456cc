# Ordinary differential equations y' = f(t, y), with one point of a batch in each SIMD lane.
#
#   block.pxi       the state of the lanes, and the control of the step size
#   stepper.pxi     one step by an explicit or a linearly implicit method
#   series.pxi      one step by Taylor series
#   integrator.pxi  many points, from the first stop to the last
#   events.pxi      one point, up to the first zero of a guard
#
# A *stop* is a time at which a step must end, such as a jump of the rates.

cimport cython

from mckendrick.kernels.common cimport GROUP, LANES, Runner, Workspace, vec

cdef extern from "ode/series.h" nogil:
    enum: POWERS  # coefficients that a series has room for
    cpdef enum RuleKind:
        COMBINATION  # a linear combination of other series
        INTEGRAL  # a series whose derivative is such a combination
        PRODUCT
        QUOTIENT
    ctypedef struct Addend:  # one term of a linear combination
        const vec *factor
        const vec *series
        double first  # the factor of the first lane
    ctypedef struct Recurrence:  # a `Rule`, with addresses in place of numbers
        int kind
        int counts[2]  # of its addends: in order 0, and in later orders, to which a constant adds nothing
        bint uniform  # whether their factors are the same in all lanes, which saves loads and changes no bit
        vec *out
        const vec *a  # the operands of a product or quotient
        const vec *b
        Addend *addends


cdef enum:
    WIDTH = GROUP * LANES  # points in a block
    MOST_STAGES = 16  # of a Runge-Kutta pair


cpdef enum Method:
    EXPLICIT_UNLESS_STIFF  # as EXPLICIT, but a stiff point ends with the status STIFF
    IMPLICIT  # the extrapolated linearly implicit Euler method
    EXPLICIT  # the Runge-Kutta pair
    SERIES  # Taylor series; a stiff point ends with the status STIFF


cpdef enum Sections:  # of the programs for rates, for guards and for series
    SETUP  # reads the parameters
    VALUES  # reads t and y; gives the rates, the guards, or the sinusoids of a series
    JACOBIAN  # after VALUES, gives the entries of df/dy that are not zero


cdef struct Entry:  # where an output of the section JACOBIAN belongs
    int row, column


cdef struct Rule:  # how one Taylor series follows from others, which are known by their numbers
    int kind  # a RuleKind
    int result
    int left, right  # the operands of a product or quotient
    int addends  # of a linear combination; those of all rules are listed one after another
    int constant  # 1 if the last of them is the constant series, else 0


cdef struct Outcome:  # of the integration of one point
    double time  # at which it ended
    double change  # the largest difference of an output from the value it replaced, relative to its component's peak
    double explicit_steps  # with the status STIFF, how many steps of the present size would cover the whole span
    int status  # a Status
    int steps


cdef struct Block:  # WIDTH lanes, each with its own time and step. A method reads t, h and y, and writes new and error.
    vec t[GROUP]
    vec h[GROUP]
    vec earliest[GROUP]  # rates are evaluated between these times, strictly inside the stops on either side
    vec latest[GROUP]
    vec error[GROUP]  # the estimated relative error of `new`
    vec *y  # [component, GROUP]: the state at t
    vec *new  # [component, GROUP]: the state at t + h
    vec *floor  # [component, GROUP]: added to the size against which an error is measured
    int components
    int groups  # how many of the GROUP vectors are in use


cdef struct Schedule:  # what the integrator keeps for the lanes of a block. A mask is 1 or 0 in each lane.
    vec trial[GROUP]  # the step that the error control proposes
    vec longest[GROUP]  # the longest step allowed up to the next stop; 0 in a lane that has ended
    vec stop_time[GROUP]  # of the next stop
    vec output_time[GROUP]  # of the next output, or infinity
    vec at_stop[GROUP]  # mask: the last step that was tried ends at the stop
    vec accepted[GROUP]  # mask: that step was accepted
    int stop[WIDTH]  # the index of the next stop; -1 in a lane that has ended or holds no point
    int output[WIDTH]  # the index of the next output


cdef struct Extremes:  # of one component of one point, over its outputs so far
    double peak
    double change  # from the values that they replaced


@cython.final
cdef class Stepper(Workspace):
    cdef Runner runner
    cdef int components, stages
    cdef const Entry[::1] pattern
    cdef vec *arguments  # [1 + component, GROUP]: the time and state at which the rates are evaluated
    cdef vec *initial_rates  # [component, GROUP]: f(t, y), from `linearise`
    # The explicit pair
    cdef const double[:, ::1] coupling  # [stage, earlier stage]: Butcher's matrix A
    cdef const double[:, ::1] weights  # [sum, stage]: of the solution and of its two error estimates
    cdef const double[::1] nodes  # [stage]
    cdef unsigned needed[MOST_STAGES]  # as bits, the stages that each pair of stages uses, and last the sums
    cdef vec *stage_rates  # [stage, component, GROUP]
    # The implicit method
    cdef vec *table  # [level, component, GROUP]: the latest row of the extrapolation table
    cdef vec *rates  # [component, GROUP]
    cdef vec *matrices  # [GROUP, component, component]: the factors of 1 - h*J
    cdef vec *right_side  # [component]

    cdef int prepare(self, Method method) except -1
    cdef void set_parameters(self, const double *values, Py_ssize_t width, int count) noexcept nogil
    cdef double cost(self, Method method) noexcept nogil
    cdef void step(self, Block *block, Method method) noexcept nogil
    cdef void linearise(self, const Block *block) noexcept nogil
    cdef bint is_stiff(self, int lane, double step) noexcept nogil
    cdef inline void _evaluate(self, const Block *block, double fraction, vec *out) noexcept nogil
    cdef void _explicit(self, Block *block) noexcept nogil
    cdef void _implicit(self, Block *block) noexcept nogil
    cdef inline void _euler_steps(self, const Block *block, int count, vec *change) noexcept nogil


@cython.final
cdef class Series(Workspace):
    cdef Runner runner
    cdef Recurrence *recurrences
    cdef int count  # of the recurrences
    cdef int components
    cdef int integrated  # series that solve a differential equation: the components, then the sinusoids
    cdef int order
    cdef double tolerance
    cdef vec *coefficients  # [series, POWERS, GROUP]
    cdef vec *unit  # [GROUP]: the variable of the series is the time since the start of the step, over this
    cdef vec *slopes  # [component, GROUP]: h times the derivative of the series at the end of the step
    cdef vec *sizes  # [integrated, GROUP]: what errors are relative to

    cdef void set_parameters(self, const double *values, Py_ssize_t width, int count) noexcept nogil
    cdef void begin(self, Block *block, const vec *unit, double tolerance) noexcept nogil
    cdef inline void expand(self, double span, vec *longest) noexcept nogil
    cdef inline void interpolate(self, Block *block, int g, vec time) noexcept nogil
    cdef inline void step(self, Block *block, const vec *unit, vec *accepted) noexcept nogil
    cdef inline void _first_order(self, const vec *unit) noexcept nogil


@cython.final
cdef class Integrator(Workspace):
    cdef Stepper stepper
    cdef Series series
    cdef Block *block
    cdef Schedule *schedule
    cdef Extremes *extremes  # [lane, component]
    # The arguments and results of `run`
    cdef const double[:, ::1] stops  # [point, stop], padded with infinity; or one row for all
    cdef const double[::1] times
    cdef const long[::1] most_steps
    cdef double[:, :, ::1] out
    cdef Outcome[::1] outcomes
    cdef double tolerance
    cdef double begin, span  # the first stop, and the time from there to the last
    cdef int fewest
    cdef bint paired
    cdef Method method
    cdef Py_ssize_t first  # the point in the first lane

    cdef int _integrate(self, int count) except -1 nogil
    cdef void _load(self, const double[:, ::1] values, const double[:, ::1] start, int count) noexcept nogil
    cdef inline bint _attend(self, int lane, bint due, long steps) noexcept nogil
    cdef inline double _stop(self, int lane) noexcept nogil
    cdef inline bint _pass_stop(self, int lane) noexcept nogil
    cdef inline void _share(self, vec *values, double sign) noexcept nogil
    cdef inline void _choose_steps(self) noexcept nogil
    cdef inline int _step_by_series(self) except -1 nogil
    cdef inline void _step_with_rejection(self) noexcept nogil
    cdef inline void _record(self, int lane, const vec *state) noexcept nogil


@cython.final
cdef class EventLocator(Workspace):
    cdef Stepper stepper
    cdef Runner runner  # of the guards
    cdef Block *block  # the same point in every lane
    cdef int guards
    cdef Method method
    cdef double trial  # the step that the error control proposes
    cdef long steps
    cdef vec *arguments  # [1 + component, GROUP]: the time and state at which the guards are evaluated
    cdef double *offsets  # [guard]: added to a guard that begins just below zero, so that it begins just above
    cdef double *initial  # [guard]: the values at the start of the step

    cdef int _advance(self, const double[::1] stops, Py_ssize_t stop, double tolerance, int fewest, long most_steps,
                      double[:, ::1] out) except -1 nogil
    cdef bint _enter(self, double start, double end, bint first) noexcept nogil
    cdef void _sample(self, double low, double high) noexcept nogil
    cdef void _evaluate(self, const vec *state) noexcept nogil
    cdef inline double _guard(self, int index, int lane) noexcept nogil
    cdef int _first_negative(self) noexcept nogil
    cdef bint _may_dip(self, int last) noexcept nogil
    cdef int _narrow(self, int lane, double width) noexcept nogil
    cdef void _accept(self, int lane, double t) noexcept nogil
