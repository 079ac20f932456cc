# Memory for a kernel, and interruption of its long loops.

cdef extern from "common/memory.h" nogil:
    void *allocate_zeros(size_t, void **)

cdef double POLL_PERIOD = 5e7  # operations, roughly, between calls that can deliver Ctrl-C: many in a second


cdef class Workspace:
    """Owns the buffers of a kernel, and lets a long loop answer Ctrl-C."""

    def __cinit__(self):
        self.kept = []

    def __dealloc__(self):
        cdef Py_ssize_t i
        for i in range(self.buffer_count):
            free(self.buffers[i])
        free(self.buffers)

    cdef void *allocate(self, Py_ssize_t count, size_t size) except NULL:
        cdef void **longer = <void **> realloc(self.buffers, (self.buffer_count + 1) * sizeof(void *))
        if longer == NULL:
            raise MemoryError
        self.buffers = longer
        cdef void *memory = allocate_zeros(count * size, longer + self.buffer_count) if count >= 0 else NULL
        if memory == NULL:
            raise MemoryError(f"a kernel could not get {count * size:,} bytes")
        self.buffer_count += 1
        return memory

    cdef double *doubles(self, Py_ssize_t count) except NULL:
        return <double *> self.allocate(count, sizeof(double))

    cdef vec *vectors(self, Py_ssize_t count) except NULL:
        return <vec *> self.allocate(count, sizeof(vec))

    cdef int spend(self, double operations) except -1 nogil:
        self.effort += operations
        if self.effort > POLL_PERIOD:
            self.effort = 0
            with gil:
                self.poll()
        return 0
