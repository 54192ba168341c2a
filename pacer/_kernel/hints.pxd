cdef extern from "hints.h" nogil:
    bint rarely "pacer_rarely"(bint condition) noexcept  # keeps what it guards out of the way of the usual call
    void prefetch "pacer_prefetch"(const void* base, Py_ssize_t bytes) noexcept
    void prefer_huge_pages "pacer_prefer_huge_pages"(void* memory, size_t bytes) noexcept


cdef inline void prefetch_all(const void* memory, size_t size) noexcept nogil:
    cdef size_t line
    for line in range((size + 63) // 64):
        prefetch(memory, 64 * line)
