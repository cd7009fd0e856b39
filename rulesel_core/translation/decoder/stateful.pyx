"""The base class of features that keep a state in each hypothesis. `stateful.pxd` describes it."""


cdef class StatefulFeature:
    cdef bint apply(self, const Application* application, void* state, Sink* sink) noexcept nogil:
        return True
