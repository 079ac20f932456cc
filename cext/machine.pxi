# A register program with its registers. plan/program.py describes the format and verifies each program.

cdef extern from "operations.h" nogil:
    enum: GROUP
    const char *OPERATION_NAMES
    ctypedef struct Register:
        vec *at
        intptr_t stride
    ctypedef struct Machine:
        Register *registers
        const int *tables
        const double *data
    void run_groups(const Machine *, const int *, const int *, int)
    void run_single(const Machine *, const int *, const int *)

cdef enum:
    MOST_SECTIONS = 6

cdef struct Section:
    const int *code
    const int *end
    const int *inputs  # pairs: which input, its register; only those that the program reads
    const int *outputs
    int input_count
    int output_count

OPERATIONS = OPERATION_NAMES.decode().split()


@cython.final
cdef class Runner(Workspace):
    """`depth` is the number of vectors in a register that varies: 1, or a multiple of GROUP."""
    cdef Machine machine
    cdef Register *registers
    cdef Section sections[MOST_SECTIONS]
    cdef int copies  # vectors in a uniform register
    cdef int length

    def __init__(self, program, int depth):
        cdef const int[::1] words = program.words
        cdef const int[:, ::1] layout = program.layout
        cdef const double[::1] data = program.data
        cdef int i, count = program.registers, uniform = program.uniform, constants = program.constants
        cdef const int *base = &words[0]
        self.kept.append(program)
        self.copies = min(depth, GROUP)
        self.registers = <Register *> self.doubles(2 * count)
        cdef vec *memory = self.vectors(<Py_ssize_t> uniform * self.copies + <Py_ssize_t> (count - uniform) * depth)
        for i in range(count):
            self.registers[i].at = memory
            self.registers[i].stride = 0 if i < uniform else GROUP
            if i < constants:
                fill(memory, splat(data[i]), self.copies)
            memory += self.copies if i < uniform else depth
        self.machine.registers = self.registers
        self.machine.tables = base
        self.machine.data = &data[0]
        for i in range(layout.shape[0]):
            self.sections[i].code = base + layout[i, 0]
            self.sections[i].end = self.sections[i].inputs = base + layout[i, 1]
            self.sections[i].outputs = base + layout[i, 2]
            self.sections[i].input_count = (layout[i, 2] - layout[i, 1]) // 2
            self.sections[i].output_count = layout[i, 3] - layout[i, 2]
            self.length += (layout[i, 1] - layout[i, 0]) // 5

    cdef inline void run(self, int section, int groups) noexcept nogil:
        if self.copies == 1:
            run_single(&self.machine, self.sections[section].code, self.sections[section].end)
        else:
            run_groups(&self.machine, self.sections[section].code, self.sections[section].end, groups)

    cdef inline vec *output(self, int section, int index) noexcept nogil:
        return self.registers[self.sections[section].outputs[index]].at

    cdef inline double number(self, int section, int index) noexcept nogil:
        return lanes(self.output(section, index))[0]

    cdef inline void run_with(self, int section, const double *values) noexcept nogil:
        """Run a section whose inputs are the same in every lane."""
        cdef const int *inputs = self.sections[section].inputs
        cdef int i
        for i in range(self.sections[section].input_count):
            fill(self.registers[inputs[2 * i + 1]].at, splat(values[inputs[2 * i]]), self.copies)
        self.run(section, 1)

    cdef inline void run_with_lane(self, int section, const vec *values, int lane) noexcept nogil:
        """The same, for inputs that are one lane of `values`."""
        cdef const int *inputs = self.sections[section].inputs
        cdef int i
        for i in range(self.sections[section].input_count):
            fill(self.registers[inputs[2 * i + 1]].at, splat(lanes(values + inputs[2 * i])[lane]), self.copies)
        self.run(section, 1)

    cdef inline void load_rows(self, int section, const double *rows, Py_ssize_t width, int count,
                               int span) noexcept nogil:
        """Give each of `span` lanes a row of inputs. Spare lanes repeat the last of the `count` rows."""
        cdef const int *inputs = self.sections[section].inputs
        cdef vec *at
        cdef int i, lane
        for i in range(self.sections[section].input_count):
            at = self.registers[inputs[2 * i + 1]].at
            for lane in range(span):
                lanes(at)[lane] = rows[min(lane, count - 1) * width + inputs[2 * i]]
            if span == LANES:
                fill(at, at[0], self.copies)

    cdef inline void read_from(self, int section, vec *first, Py_ssize_t spacing) noexcept nogil:
        """Let input i be the memory at first + i*spacing."""
        cdef const int *inputs = self.sections[section].inputs
        cdef int i
        for i in range(self.sections[section].input_count):
            self.registers[inputs[2 * i + 1]].at = first + inputs[2 * i] * spacing

    cdef inline void write_to(self, int section, vec *first, Py_ssize_t spacing) noexcept nogil:
        cdef int i
        for i in range(self.sections[section].output_count):
            self.registers[self.sections[section].outputs[i]].at = first + i * spacing


def evaluate(program, const double[:, ::1] inputs):
    """The outputs of a program of one section, for each row of `inputs`."""
    cdef int depth = 1 if inputs.shape[0] <= LANES else GROUP
    cdef Runner runner = Runner(program, depth)
    cdef int i, lane, count, span = depth * LANES
    cdef Py_ssize_t first = 0
    cdef const double *values
    result = np.empty((inputs.shape[0], runner.sections[0].output_count))
    cdef double[:, ::1] out = result
    with nogil:
        while first < inputs.shape[0]:
            count = min(span, inputs.shape[0] - first)
            runner.load_rows(0, &inputs[first, 0], inputs.shape[1], count, span)
            runner.run(0, 1)
            for i in range(out.shape[1]):
                values = lanes(runner.output(0, i))
                for lane in range(count):
                    out[first + lane, i] = values[lane]
            first += span
    return result
