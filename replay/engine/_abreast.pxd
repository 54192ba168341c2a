from replay.engine.state cimport LoopState
from replay.engine.vectors cimport Path


cdef enum:
    RUNS = 8  # the doubles in the widest vector, and in a cache line


cdef size_t block_bytes() noexcept
cdef void run_abreast(
    LoopState** states, int runs, Py_ssize_t campaigns, void* blocks, Py_ssize_t start, Py_ssize_t stop, Path path
) noexcept nogil
