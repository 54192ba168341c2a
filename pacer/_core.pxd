from pacer._ledger cimport Ledger
from pacer._rules cimport Learner, Rule


cdef struct Pacer:
    Rule rule
    Ledger ledger
    Learner learner


cdef int configure(Pacer* pacer, object config) except -1
