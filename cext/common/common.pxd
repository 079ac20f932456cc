# What all kernels share: SIMD vectors, small dense systems, work space, and the register machine.
#
# A table that crosses into a kernel is a struct, declared once in its folder's .pxd. The module exports the NumPy dtype
# that Cython derives from that struct, and lowering/layouts.py builds tables of it by field name.

cimport cython
from libc.stdint cimport intptr_t
from libc.string cimport memset

cdef extern from "common/simd.h" nogil:
    # Declared as a double so that Cython emits plain arithmetic. Turn a scalar into a vector with splat.
    ctypedef double vec
    enum: LANES  # doubles in a vector
    const double TINY  # keeps a divisor from being zero, and is far below any meaningful size
    vec splat(double)
    vec vwhere(vec, vec, vec)  # a mask is 1 in the lanes that it selects and 0 in the others
    vec vless(vec, vec)
    vec if_less(vec, vec, vec, vec)
    vec with_lane(vec, int, double)
    vec vequal(vec, vec)
    vec vabs(vec)
    vec vmax(vec, vec)
    vec vmin(vec, vec)
    vec vsqrt(vec)
    vec vreciprocal(vec)
    bint vany(vec)
    double vsum(vec)
    unsigned flush_subnormals()
    void restore_mode(unsigned)

cdef extern from "common/dense.h" nogil:
    enum: NODES  # collocation nodes in a panel of the age walk
    # LU without pivoting, one system in each lane. The arguments are real and imaginary parts; NULL means real.
    void factor(vec *, vec *, int)
    void solve(const vec *, const vec *, vec *, vec *, int)

cdef extern from "common/machine.h" nogil:
    enum: GROUP  # vectors that an instruction handles together
    ctypedef struct Register:
        vec *at
        intptr_t stride  # GROUP, or 0 for a register that is the same along a block
    ctypedef struct Instruction:
        int operation  # its place in OPERATIONS
        int result, a, b, c  # registers
    ctypedef struct Polynomials:  # a piecewise Chebyshev series, which the operation `table` looks up
        int edges, series  # where they begin in the program's data
        int pieces, terms
    ctypedef struct Matvec:  # a matrix-vector product, which is one instruction with many operands and results
        int rows, columns
        int entries  # where the matrix begins in the program's data, row by row
        int first_link  # where the registers of its operands, and then those of its results, begin among the links
    ctypedef struct Machine:
        Register *registers
        const Polynomials *tables
        const double *data
        const Matvec *matvecs
        const int *links
        vec *operands  # room for those of one product


# How a kernel ended for one point.
cpdef enum Status:
    DONE
    DIVERGED
    NOT_FINITE
    TOO_LONG
    STIFF
    NO_CONVERGENCE


cdef struct Input:  # one that the program reads
    int position  # among the inputs of its section
    int target  # its register


cdef struct Bounds:  # where one section lies in each of the program's tables
    int first_instruction, instructions
    int first_input, inputs
    int first_output, outputs


cdef struct Section:
    const Instruction *code
    const Instruction *end
    const Input *inputs
    const int *outputs  # their registers
    int input_count, output_count


cdef enum:
    MOST_SECTIONS = 9


cdef inline double *lanes(const vec *x) noexcept nogil:
    return <double *> x


cdef inline const double *row_of(const double[:, ::1] table, Py_ssize_t row) noexcept nogil:
    """A row of a table that may have no columns."""
    return &table[row, 0] if table.shape[1] else NULL


cdef inline void clear(vec *x, Py_ssize_t count) noexcept nogil:
    memset(x, 0, count * sizeof(vec))


cdef inline void fill(vec *x, vec value, int count) noexcept nogil:
    cdef int i
    for i in range(count):
        x[i] = value


cdef inline vec root(vec x) noexcept nogil:
    """The eighth root, for step size control."""
    return vsqrt(vsqrt(vsqrt(x)))


cdef inline int band_of(const double *edges, int count, double age) noexcept nogil:
    """The last of `count` increasing edges that is at most `age`."""
    cdef int band = 0
    while count > 1:
        if edges[band + count // 2] <= age:
            band += count // 2
        count -= count // 2
    return band


cdef class Workspace:
    cdef void **buffers  # to free
    cdef Py_ssize_t buffer_count
    cdef list kept  # objects whose memory the kernel points into
    cdef object poll  # called now and then, with the GIL; it may raise
    cdef double effort  # operations since then

    # Each gives a buffer of its own, zeroed and aligned for vectors, which lives as long as the workspace.
    cdef void *allocate(self, Py_ssize_t count, size_t size) except NULL
    cdef double *doubles(self, Py_ssize_t count) except NULL
    cdef vec *vectors(self, Py_ssize_t count) except NULL
    cdef int spend(self, double operations) except -1 nogil


@cython.final
cdef class Runner(Workspace):
    cdef Machine machine
    cdef Register *registers
    cdef Section sections[MOST_SECTIONS]
    cdef int copies  # vectors in a register that is the same along a block
    cdef int length  # instructions in all sections

    cdef void run(self, int section, int groups) noexcept nogil
    cdef void run_with(self, int section, const double *values) noexcept nogil
    cdef void run_with_lane(self, int section, const vec *values, int lane) noexcept nogil
    cdef void load_rows(self, int section, const double *rows, Py_ssize_t width, int count, int span) noexcept nogil
    cdef void read_from(self, int section, vec *first, Py_ssize_t spacing) noexcept nogil

    cdef inline int output_count(self, int section) noexcept nogil:
        return self.sections[section].output_count

    cdef inline vec *output(self, int section, int index) noexcept nogil:
        return self.registers[self.sections[section].outputs[index]].at

    cdef inline void write_output_to(self, int section, int index, vec *memory) noexcept nogil:
        self.registers[self.sections[section].outputs[index]].at = memory

    cdef inline void write_to(self, int section, vec *first, Py_ssize_t spacing) noexcept nogil:
        """Let output i be the memory at first + i*spacing."""
        cdef int i
        for i in range(self.sections[section].output_count):
            self.registers[self.sections[section].outputs[i]].at = first + i * spacing

    # A program reads only some of a section's inputs. These number the ones that it does.

    cdef inline int used_inputs(self, int section) noexcept nogil:
        return self.sections[section].input_count

    cdef inline int position_of(self, int section, int used) noexcept nogil:
        return self.sections[section].inputs[used].position

    cdef inline void read_input_from(self, int section, int used, vec *memory) noexcept nogil:
        self.registers[self.sections[section].inputs[used].target].at = memory
