# What the vector loops share. They lay learners out field by field, with `stride` lanes to a field.

from pacer._kernel.rules cimport Learner, Rule

cdef extern from "vectors.h" nogil:
    void each_rule "PACER_EACH_RULE"(
        void (*call)(void*, Py_ssize_t, int, Rule) noexcept nogil, void* lanes, Py_ssize_t width, int rules, int count
    ) noexcept
    enum:
        LANE_STRIDE "PACER_LANE_STRIDE"
        LEARNER_FIELDS "PACER_LEARNER_FIELDS"
        STATE_FIELDS "PACER_STATE_FIELDS"

cdef enum Path:
    PORTABLE
    AVX2
    AVX512


# Once these two are inlined, the compiler drops the copy of every field that a rule does not touch.
cdef inline void read_lane(const double* first, Py_ssize_t stride, Learner* learner) noexcept nogil:
    cdef int field
    for field in range(LEARNER_FIELDS):
        (<double*>learner)[field] = first[field * stride]


cdef inline void write_lane(double* first, Py_ssize_t stride, const Learner* learner, int fields) noexcept nogil:
    cdef int field
    for field in range(fields):
        first[field * stride] = (<const double*>learner)[field]
