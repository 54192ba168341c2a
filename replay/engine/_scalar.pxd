from replay.engine.state cimport LoopState


cdef void run_scalar(LoopState* state, Py_ssize_t start, Py_ssize_t stop) noexcept nogil
