# Trajectories by cells: intervals of age in which all cohorts feel the same rates. docs/method_cells.md has the method.
#
# The state of a step is a row of numbers: the totals, the nonlocal terms that act back on the model, those that are
# only recorded, and the totals after the explicit half step. The first two parts are the unknowns of the step.

cimport cython

from mckendrick.kernels.common cimport Runner, Workspace, vec

cdef extern from "cells/queues.h" nogil:
    enum: SMALL
    ctypedef struct Entry:  # of a propagator. They are sorted by row and column.
        int row, column
    ctypedef struct Product:  # a term in the product of two propagators, as places among the entries; sorted by result
        int result, left, right
    ctypedef struct Pattern:  # the entries that may differ from 0. The product of two such matrices has no others.
        int size, entry_count, product_count
        const Entry *entries
        const Product *products
    ctypedef struct Block:
        vec *product  # P, by entry
        vec *newcomers  # W, by density; at first, those who never leave
        vec *queue  # [cohort, (its people, the sum of all who leave later), density], in the order of leaving
        vec *log  # [step, entry]: the propagators of this window; NULL if the run ends before the window does
        int cells  # lanes in use
        int cohorts  # 0 for the open cell of an unbounded clock
        int head  # steps since the window began
    ctypedef struct Queues:
        Pattern pattern
        Block *blocks
        int block_count
        int stride  # vectors from one density or entry to the next, in arrays over the cells
        vec *totals  # [density, cell]
        vec *leaving  # [density, cell]: the cohorts that left in the last step
        vec *scratch
        double *newborn  # by density: the cohort that enters the first cell
        double trace  # of a cohort that has just left or is about to come, so that ratios in an empty band have a limit
    void set_identity(const Pattern *, vec *, int)
    void begin_queues(Queues *)
    void advance_queues(Queues *, const vec *)
    void restart_queues(Queues *, const vec *)
    void unload_queues(const Queues *, const vec *, double, double *, Py_ssize_t)

cdef extern from "cells/bands.h" nogil:
    void sum_by_band(const double *, const double *, const int *, int, double *)
    void mix(const vec *, const double *, int, vec *)
    void spread(const double *, const int *, int, vec *)


cpdef enum Kind:  # of nonlocal term
    INTEGRAL
    CONTACT  # its values are those by band, before the matrix mixes them
    LOWEST  # over age


# The sections of the program for the cells of a clock. The first three are the same in all cells.
cdef enum:
    PARAMETERS
    INSTANT  # reads an Instant
    STATE  # reads the state; gives the births
    AGES  # reads each cell's geometry; gives the weights, and what else is fixed
    STEP_SIZE  # what changes only with the length of the step
    ATTEMPT  # reads the totals and the contact terms; takes the implicit half step, and gives the integrands that act
    OBSERVE  # the other integrands
    PROPAGATOR  # of the implicit half step and the explicit one after it
    RESTART  # reads the propagator of the implicit half alone, and adds the explicit half


# The further sections of the program for the totals, after PARAMETERS and INSTANT. Each reads the state.
cdef enum:
    NEWTON = INSTANT + 1  # better totals
    CHANGES
    RECORDS


cdef struct Instant:
    double time
    double before, after  # half the lengths of the steps on either side
    double ratio  # after/before


cdef struct Term:  # a nonlocal one
    int kind
    int acts  # whether a rate reads it
    int first, bands  # its place in the state, and how many values it has there
    int numerator, denominator  # among the outputs of ATTEMPT if it acts, or else of OBSERVE; the latter may be -1
    int contact  # its place among the clock's contact terms, or -1
    int weight  # of an integral, among the outputs of AGES


cdef struct Span:  # the blocks in which a weight is not 0
    int first, stop


cdef struct Stencil:  # the places through which an output is interpolated
    int first, count


cdef struct Run:  # neighbouring cells with equally many cohorts, at most LANES of them
    int cells, cohorts


cdef struct Node:  # of the mesh in time
    double time
    double half  # of the step that begins here
    int restarts  # whether rates may jump here, so that each side has its own values
    int record_before, record_after  # where the records go, or -1. The first counts only at a restart.


cdef struct Outcome:  # for one point
    int status
    double time  # of the last node that was tried
    double passes  # attempts at a step


cdef struct Mixing:  # a contact term
    vec *columns  # of its matrix
    vec *mixed  # by band
    const int *starts  # the first cell of each band, and the end of the last
    int *band_of_cell


@cython.final
cdef class Cells(Workspace):
    cdef Runner program
    cdef Queues queues
    cdef const Term[::1] terms
    cdef Mixing *mixings
    cdef Span *spans  # by term
    cdef const double[:, ::1] people  # [density, cohort] at the start
    cdef const int[::1] watched  # the cells whose leavers are reported; -1 for the newborn
    cdef vec *contacts  # [contact term, cell]
    cdef vec *propagator  # [entry, cell]
    cdef vec *restarted  # the same after a restart
    cdef int groups  # of vectors, in a run of the program
    cdef double half  # of the step for which STEP_SIZE was run
    cdef Cells following

    cdef void begin(self, const double *parameters) noexcept nogil
    cdef void enter(self, const Instant *instant) noexcept nogil
    cdef void gather(self, bint acting, const double *state, double *values) noexcept nogil
    cdef void accept(self, double half) noexcept nogil
    cdef void restart(self, bint first) noexcept nogil
    cdef void advance(self, const Instant *instant) noexcept nogil
    cdef void report(self, double *out, Py_ssize_t spacing) noexcept nogil
    cdef void unload(self, double weight, double *out) noexcept nogil


cdef enum:
    ORDERS = 10  # differences kept for the prediction
    SECANTS = 6  # kept by Anderson's method


@cython.final
cdef class Iteration(Workspace):
    cdef int count, vectors_each
    cdef vec *guess
    cdef vec *image  # of the guess, under one attempt at the step
    cdef vec *scale
    cdef vec *residual  # of the last attempt, over the scale
    cdef vec *last_image
    cdef vec *secants  # [secant, (orthonormal change of the residual, change of the image), unknown], over the scale
    cdef int secant_count
    cdef vec *differences  # [unknown, order]
    cdef double steps[ORDERS]  # the last ones, latest first
    cdef int known  # nodes since the last restart

    cdef void forget(self) noexcept nogil
    cdef bint improve(self, int attempt, double tolerance) noexcept nogil
    cdef bint replace(self, double tolerance) noexcept nogil
    cdef void predict(self, double step) noexcept nogil
