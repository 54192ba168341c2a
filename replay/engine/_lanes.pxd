from replay.engine.state cimport LoopState
from replay.engine.vectors cimport Path


cdef Path path_named(str path) except *
cdef size_t lane_bytes() noexcept
cdef bint starts_run(const LoopState* state, Py_ssize_t auction, Py_ssize_t stop) noexcept nogil
cdef Py_ssize_t run_in_lanes(LoopState* state, Py_ssize_t start, Py_ssize_t stop, Path path) noexcept nogil
