from pacer._kernel.campaign cimport Account, Pacer


cdef int configure(Pacer* pacer, object config) except -1
cdef object open_account(Account* account, object config)
cdef object amend(Account* account, object before, object config, double now)
