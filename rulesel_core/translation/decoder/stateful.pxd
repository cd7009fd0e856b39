# What a feature that looks at the hypotheses in a rule's holes must implement.

from libc.stdint cimport int32_t, int64_t

cdef enum:
    # In place of a rule's number. Neither has a place.
    UNKNOWN = -1  # a source word copied to the output
    GLUE = -2  # two holes: the translation so far (at first empty, with a state of zeros) and the next span


cdef struct Application:
    int32_t sentence  # row of `Forest.pairs`
    int32_t start, end  # of the source span
    int32_t rule  # row of `Forest.rules.table`, UNKNOWN or GLUE
    int32_t place  # row of `Forest.places`, or -1
    int64_t index  # among the forest's applications, or -1
    int32_t hole_count
    const int32_t* holes  # the start and end of each, in source order
    int32_t symbol_count
    const int32_t* symbols  # the target side: a word is its index in `Forest.rules.words`, hole k (from 0) is ~k
    const void** hole_states  # this feature's state in each hole's hypothesis, in source order
    void* scratch  # `scratch_size` bytes of this thread's own, zeroed before each sentence


cdef struct Sink:
    const double* weights
    double score
    double* values  # null during the search


cdef inline void emit(Sink* sink, int32_t name, double value) noexcept nogil:
    """Add to the value called `names[name]`."""
    sink.score += sink.weights[name] * value
    if sink.values != NULL:
        sink.values[name] += value


cdef class StatefulFeature:
    cdef public list names  # of all that it may emit; those not in `Feature.weights` are sparse
    cdef public size_t state_size  # in bytes, possibly 0; a state is aligned to 8 bytes and starts as zeros
    cdef public size_t compared_size  # hypotheses recombine only if this many leading bytes are equal
    cdef public size_t scratch_size

    # Emits the values of one application, writes the state and returns whether the application is allowed.
    # Several threads call it at once, and it is called again for the n-best lists, so it must not change `self`.
    cdef bint apply(self, const Application* application, void* state, Sink* sink) noexcept nogil
