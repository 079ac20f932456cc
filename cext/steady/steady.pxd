# The parts of the search for steady states that would be slow, and hold the GIL, in NumPy.
#
#   Assembler   the steady equations G(v) and their Jacobian, from the results of the age walks    (assembly.pxi)
#   newton_system, solve_scaled, advance: one step of Newton's method                              (linear.pxi)
#   Branches    the predictor and the bookkeeping of the endemic branch of a gentle model          (branch.pxi)
#
# The unknowns are v = (totals, drives). "The factor" is the infection factor, which multiplies all new infections.

cimport cython

from mckendrick.kernels.common cimport Runner, Workspace


cpdef enum Variable:  # what the plan's core program is differentiated by
    FACTOR
    TOTAL
    INTEGRAL
    COMPONENT  # of a matrix-vector product


cdef struct Derivative:  # one that the core program computes
    int row  # of the Jacobian, or the place among a product's operands
    int variable  # a Variable
    int index  # among the totals, the integrals, or the components of all products


cdef struct Product:  # of a matrix and a vector. Each has its operands' derivatives in turn, before the Jacobian's.
    int rows, columns
    int derivatives  # their number


cpdef enum Side:  # the right-hand sides of a Newton system
    STEP  # its solution is Newton's step
    TANGENT  # with a border only: the derivative of the solution by the target of the border's equation


cdef enum Phase:
    STARTING  # no point of the branch has been accepted yet
    FOLLOWING
    FINISHED
    LOST


cdef struct Track:  # the progress along one branch, whose parameter is s = log(factor * number infected)
    Phase phase
    int corrections  # of the trial point
    int steps  # tried so far
    int guesses  # at states with the factor 1
    double s  # at the last accepted point
    double step  # from there to the trial point
    double last_s  # the branch is followed at least this far


@cython.final
cdef class Assembler(Workspace):
    cdef Runner runner
    cdef const Derivative[::1] derivatives  # the program's last outputs
    cdef int totals, size  # the number of totals, and of all unknowns
    cdef int differentiated  # the number of outputs that have a row in the Jacobian
    cdef int width  # the number of inputs
    cdef double *inputs  # [lane, input]
    cdef const Product[::1] products
    cdef const double[::1] matrices
    cdef double *operands  # their gradients, for one product
    cdef double *components  # their gradients, for all
    cdef int *used  # work space of multiply_rows

    cdef Py_ssize_t _stride(self, int parts) noexcept nogil
    cdef void _add(self, int e, double slope, int parts, const double *responses, double *row,
                   double *by_factor) noexcept nogil
    cdef void _chain(self, int lane, int first, int parts, const double *responses, double *jacobian,
                     double *by_factor) noexcept nogil


@cython.final
cdef class Branches(Workspace):
    # A point z of a branch holds the unknowns, and then the factor. A slope is the derivative of log |z| by s.
    cdef int factor  # its place in z, which is also the number of unknowns
    cdef const Py_ssize_t[::1] unknowns  # those that Newton's method moves
    cdef const double[:, ::1] origin  # [point, z]: where the branch leaves the disease-free state
    cdef const double[:, ::1] self_sustaining  # [point, z]: 1 for the unknowns that can cause their own increase
    cdef double[:, ::1] z, slope  # the last accepted point
    cdef double[:, ::1] trial, trial_slope  # the point that is being corrected
    cdef double[:, :, ::1] guesses  # [point, guess, unknown]
    cdef Track *tracks  # [point]
    cdef double last_factor, saturated  # see the class

    cdef double _order(self, Py_ssize_t p, int i, double slope) noexcept nogil
    cdef bint _levels_off(self, Py_ssize_t p) noexcept nogil
    cdef void _conclude(self, Py_ssize_t p, bint converged) noexcept nogil
    cdef void _predict(self, Py_ssize_t p) noexcept nogil
    cdef double *_new_guess(self, Py_ssize_t p) noexcept nogil
    cdef void _near_threshold(self, Py_ssize_t p, double departure) noexcept nogil
    cdef double _between(self, Py_ssize_t p, int i, double share) noexcept nogil
    cdef void _guess(self, Py_ssize_t p, double share) noexcept nogil
    cdef void _crossings(self, Py_ssize_t p) noexcept nogil
