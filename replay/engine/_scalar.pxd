from replay.engine.state cimport Market


cdef void run_scalar(Market* market, Py_ssize_t start, Py_ssize_t stop) noexcept nogil
