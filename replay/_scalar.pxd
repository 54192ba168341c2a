from replay._market cimport Market


cdef void run_scalar(Market* market, Py_ssize_t start, Py_ssize_t stop) noexcept nogil
