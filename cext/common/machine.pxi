# A register program with its registers. lowering/program.py compiles and verifies each program.

cdef extern from "common/operations.h" nogil:
    const char *OPERATION_NAMES
    void run_groups(const Machine *, const Instruction *, const Instruction *, int)
    void run_single(const Machine *, const Instruction *, const Instruction *)

OPERATIONS = OPERATION_NAMES.decode().split()

cdef Instruction an_instruction
cdef Polynomials some_polynomials
cdef Matvec a_matvec
cdef Input an_input
cdef Bounds some_bounds
INSTRUCTION = np.asarray(<Instruction[:1]> &an_instruction).dtype
POLYNOMIALS = np.asarray(<Polynomials[:1]> &some_polynomials).dtype
MATVEC = np.asarray(<Matvec[:1]> &a_matvec).dtype
INPUT = np.asarray(<Input[:1]> &an_input).dtype
BOUNDS = np.asarray(<Bounds[:1]> &some_bounds).dtype


@cython.final
cdef class Code:
    """The tables of one program, checked once. Any number of runners can share them."""
    cdef const Instruction[::1] instructions
    cdef const Polynomials[::1] tables
    cdef const Matvec[::1] matvecs
    cdef const int[::1] links
    cdef const Input[::1] inputs
    cdef const int[::1] outputs
    cdef const Bounds[::1] sections
    cdef const double[::1] data
    cdef int constants, uniform, registers

    def __init__(self, *, instructions, tables, matvecs, links, inputs, outputs, sections, data, constants, uniform,
                 registers):
        """The first `constants` registers hold the start of `data`, and the first `uniform` do not vary in a block."""
        if len(sections) > MOST_SECTIONS:
            raise ValueError("the program has too many sections")
        self.instructions, self.tables, self.inputs, self.outputs = instructions, tables, inputs, outputs
        self.matvecs, self.links, self.sections, self.data = matvecs, links, sections, data
        self.constants, self.uniform, self.registers = constants, uniform, registers


@cython.final
cdef class Runner(Workspace):
    """`depth` is the number of vectors in a register that varies: 1, or a multiple of GROUP."""

    @cython.boundscheck(False)  # only the address of a table's start is taken, and a table may be empty
    def __init__(self, program, int depth):
        cdef Code code = program.code
        cdef Bounds bounds
        cdef int i
        self.kept.append(code)
        self.copies = min(depth, GROUP)
        self.registers = <Register *> self.allocate(code.registers, sizeof(Register))
        cdef vec *memory = self.vectors(
            <Py_ssize_t> code.uniform * self.copies + <Py_ssize_t> (code.registers - code.uniform) * depth)
        for i in range(code.registers):
            self.registers[i].at = memory
            self.registers[i].stride = 0 if i < code.uniform else GROUP
            if i < code.constants:
                fill(memory, splat(code.data[i]), self.copies)
            memory += self.copies if i < code.uniform else depth
        self.machine.registers, self.machine.tables, self.machine.data = self.registers, &code.tables[0], &code.data[0]
        if code.matvecs.shape[0]:
            self.machine.matvecs, self.machine.links = &code.matvecs[0], &code.links[0]
            self.machine.operands = self.vectors(code.links.shape[0])
        for i in range(code.sections.shape[0]):
            bounds = code.sections[i]
            self.sections[i].code = &code.instructions[bounds.first_instruction]
            self.sections[i].end = self.sections[i].code + bounds.instructions
            self.sections[i].inputs, self.sections[i].input_count = &code.inputs[bounds.first_input], bounds.inputs
            self.sections[i].outputs, self.sections[i].output_count = &code.outputs[bounds.first_output], bounds.outputs
        self.length = code.instructions.shape[0]

    cdef void run(self, int section, int groups) noexcept nogil:
        if self.copies == 1:
            run_single(&self.machine, self.sections[section].code, self.sections[section].end)
        else:
            run_groups(&self.machine, self.sections[section].code, self.sections[section].end, groups)

    cdef void run_with(self, int section, const double *values) noexcept nogil:
        """Run a section whose inputs are the same in every lane."""
        cdef const Input *inputs = self.sections[section].inputs
        cdef int i
        for i in range(self.sections[section].input_count):
            fill(self.registers[inputs[i].target].at, splat(values[inputs[i].position]), self.copies)
        self.run(section, 1)

    cdef void run_with_lane(self, int section, const vec *values, int lane) noexcept nogil:
        """The same, for inputs that are one lane of `values`."""
        cdef const Input *inputs = self.sections[section].inputs
        cdef int i
        for i in range(self.sections[section].input_count):
            fill(self.registers[inputs[i].target].at, splat(lanes(values + inputs[i].position)[lane]), self.copies)
        self.run(section, 1)

    cdef void load_rows(self, int section, const double *rows, Py_ssize_t width, int count, int span) noexcept nogil:
        """Give each of `span` lanes a row of inputs. Spare lanes repeat the last of the `count` rows."""
        cdef const Input *inputs = self.sections[section].inputs
        cdef vec *at
        cdef int i, lane
        for i in range(self.sections[section].input_count):
            at = self.registers[inputs[i].target].at
            for lane in range(span):
                lanes(at)[lane] = rows[min(lane, count - 1) * width + inputs[i].position]
            if span == LANES:
                fill(at, at[0], self.copies)

    cdef void read_from(self, int section, vec *first, Py_ssize_t spacing) noexcept nogil:
        """Let input i be the memory at first + i*spacing."""
        cdef int i
        for i in range(self.used_inputs(section)):
            self.read_input_from(section, i, first + self.position_of(section, i) * spacing)


def evaluate(program, const double[:, ::1] inputs):
    """The outputs of a program of one section, for each row of `inputs`."""
    cdef int depth = 1 if inputs.shape[0] <= LANES else GROUP
    cdef Runner runner = Runner(program, depth)
    cdef int i, lane, count, span = depth * LANES
    cdef Py_ssize_t first = 0
    cdef const double *values
    result = np.empty((inputs.shape[0], runner.output_count(0)))
    cdef double[:, ::1] out = result
    with nogil:
        while first < inputs.shape[0]:
            count = min(span, inputs.shape[0] - first)
            runner.load_rows(0, row_of(inputs, first), inputs.shape[1], count, span)
            runner.run(0, 1)
            for i in range(out.shape[1]):
                values = lanes(runner.output(0, i))
                for lane in range(count):
                    out[first + lane, i] = values[lane]
            first += span
    return result
