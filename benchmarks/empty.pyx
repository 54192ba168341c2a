"""The yardstick for call latency: compiled methods that do nothing, built with pacer's own directives."""


cdef class Empty:
    def call(self, argument):
        pass
