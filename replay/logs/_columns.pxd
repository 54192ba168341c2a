from libc.stdint cimport int32_t, int64_t

from replay.engine.rank cimport MAX_DEPTH


cdef class Columns:
    cdef const int64_t* starts
    cdef const int32_t* campaign
    cdef const double* value
    cdef const double* bid      # NULL where the log has none; likewise the next three
    cdef const int32_t* click
    cdef const double* reserve
    cdef const double* time
    cdef readonly Py_ssize_t auctions
    cdef readonly Py_ssize_t rows
    cdef readonly Py_ssize_t campaigns
    cdef readonly int widest
    cdef list owners


cdef struct AuctionFormat:
    bint pay_bid
    int slots
    double click_rates[MAX_DEPTH]  # 0 after the last slot


cdef int read_format(AuctionFormat* format, object auction) except -1
cdef int check_ranking(
    Columns log, const AuctionFormat* format, const double[:, ::1] top_bids, const int32_t[:, ::1] top_rows
) except -1
