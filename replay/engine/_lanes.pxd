from replay.engine.state cimport LoopState

ctypedef Py_ssize_t (*LaneLoop)(void* state, Py_ssize_t start, Py_ssize_t stop) noexcept nogil


cdef LaneLoop lane_loop(str path) except NULL
cdef size_t lane_bytes() noexcept
cdef bint starts_run(const LoopState* state, Py_ssize_t auction, Py_ssize_t stop) noexcept nogil
