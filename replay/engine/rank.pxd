from libc.stdint cimport int32_t


cdef extern from "rank.h" nogil:
    enum:
        MAX_DEPTH "PACER_MAX_DEPTH"
        MAX_LANES "PACER_MAX_LANES"
    bint pacer_has_avx2()
    bint pacer_has_avx512()
    void rank_portable(const double* bids, int count, int depth, double* top, int32_t* rows) noexcept
    void rank_avx2(const double* bids, int count, int depth, double* top, int32_t* rows) noexcept
    void rank_avx512(const double* bids, int count, int depth, double* top, int32_t* rows) noexcept

    ctypedef struct Podium:
        pass
    void open_podium(Podium* podium) noexcept
    void enter_podium(Podium* podium, double bid, Py_ssize_t position) noexcept
    void close_podium(const Podium* podium, const double* bids, int count, double* top, int32_t* rows) noexcept
