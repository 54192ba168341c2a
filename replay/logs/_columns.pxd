from libc.stdint cimport int32_t, int64_t


cdef class Columns:
    cdef const int64_t* starts
    cdef const int32_t* campaign
    cdef const double* value
    cdef const double* bid      # NULL where the log has none; likewise the next five
    cdef const int32_t* click
    cdef const double* reserve
    cdef const double* time
    cdef const double* own_floor
    cdef const double* floor  # the part of the reserve that a bidder is told
    cdef readonly Py_ssize_t auctions
    cdef readonly Py_ssize_t rows
    cdef readonly Py_ssize_t campaigns
    cdef readonly int widest
    cdef list owners


cdef const void* cells_of(object array, object dtype, tuple shape) except? NULL
cdef void* writable_cells_of(object array, object dtype, tuple shape) except? NULL
cdef void* aligned_zeros(list owners, size_t size) except NULL
