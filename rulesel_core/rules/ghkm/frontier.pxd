cimport cython
from libc.stdint cimport int32_t, uint16_t
from libcpp.vector cimport vector


cdef struct AlignedNode:  # ends are exclusive
    int start, end  # in the target
    int source_start, source_end  # around the source words linked or attached below it; an end of 0 if there are none
    int first_below  # its subtree is the nodes from there to itself
    int parent, level
    bint preterminal, frontier
    int size, depth, nodes  # of the fragment down to the nearest frontier nodes: for a frontier node, its minimal rule
    int last_hole, previous_hole  # of its minimal rule, and in the minimal rule above it; -1 if there is none


cdef struct Attachment:  # what a source word is tied to
    int lowest, highest  # target positions
    int attached  # for an unaligned word its node, otherwise -1


@cython.final
cdef class Frontier:
    cdef const int32_t[::1] source_offsets, target_offsets, link_offsets, node_offsets
    cdef const uint16_t[::1] link_sources, link_targets, node_starts, node_ends
    cdef bint allow_unary

    # The pair in hand
    cdef int source_length, target_length
    cdef vector[AlignedNode] nodes  # children before their parents
    cdef vector[int] lowest_node  # above each target word
    cdef vector[Attachment] reach
    cdef vector[int] roots

    cdef int load(self, Py_ssize_t sentence) except -1 nogil
    cdef int build_tree(self, Py_ssize_t sentence) except -1 nogil
    cdef int tie_source_words(self, Py_ssize_t sentence) except -1 nogil
    cdef bint is_frontier(self, int index) noexcept nogil
    cdef int find_minimal_rules(self) except -1 nogil
