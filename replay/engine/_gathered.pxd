from replay.engine.state cimport LoopState


cdef bint can_gather(const LoopState* state, Py_ssize_t start, Py_ssize_t stop) noexcept nogil
cdef Py_ssize_t run_gathered(LoopState* state, Py_ssize_t start, Py_ssize_t stop) noexcept nogil
