cimport cython
from libcpp.vector cimport vector

from rulesel_core.rules.ghkm.frontier cimport Frontier


cdef struct TreeFragment:  # one occurrence: a frontier node, cut off at some frontier nodes below it
    int root, holes
    size_t first_hole  # in `Composer.holes`, where they stand in target order


cdef struct Measures:
    int size, nodes, scope


@cython.final
cdef class Composer:
    cdef Frontier frontier
    cdef int max_nodes, max_depth, max_size, max_scope
    cdef bint minimal, only_counting
    cdef size_t max_occurrences, found, steps
    cdef vector[TreeFragment] fragments
    cdef vector[int] holes

    # The fragment in hand
    cdef int root
    cdef vector[int] undecided, chosen
    cdef vector[int] edges  # for each gap between source words, how many of the root and the chosen holes end there

    cdef int compose(self, Py_ssize_t sentence) except -1 nogil
    cdef int open_holes(self, int node) except -1 nogil
    cdef int decide(self, Measures so_far) except -1 nogil
    cdef bint overflowed(self) noexcept nogil
