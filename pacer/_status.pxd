from pacer._kernel.campaign cimport Account


cdef object status_of(const Account* account, double horizon, double now)
cdef dict spend_by_day(const Account* account)
cdef double next_multiplier(const Account* account) noexcept nogil
