"""Minimal rules and their compositions (Galley et al. 2006), within Moses' limits on size, depth, nodes and scope."""

cimport cython
from libc.stdint cimport int64_t

from rulesel_core.rules.ghkm.frontier cimport AlignedNode

import numpy as np

cdef enum:
    STEPS_PER_OCCURRENCE = 50  # this bounds the time spent on a pair, and the memory for its holes

TOO_MANY, UNUSABLE_TREE = -1, -2


@cython.final
cdef class Composer:
    """Enumerates the fragments of one sentence pair at a time."""

    def __init__(self, sentences, settings):
        grammar = settings.grammar
        self.frontier = Frontier(sentences, grammar.allow_unary)
        self.max_nodes, self.max_depth, self.max_size = grammar.max_nodes, grammar.max_rule_depth, grammar.max_rule_size
        self.max_scope, self.minimal, self.max_occurrences = grammar.max_scope, grammar.minimal, settings.max_occurrences

    def count_occurrences(self):
        """For each pair, its number of occurrences, or `TOO_MANY`, or `UNUSABLE_TREE`."""
        counts = np.zeros(self.frontier.source_offsets.shape[0] - 1, np.int64)
        cdef int64_t[::1] out = counts
        cdef int64_t too_many = TOO_MANY, unusable = UNUSABLE_TREE
        cdef Py_ssize_t sentence
        self.only_counting = True
        with nogil:
            for sentence in range(out.shape[0]):
                if self.compose(sentence):
                    out[sentence] = too_many if self.overflowed() else <int64_t>self.found
                else:
                    out[sentence] = unusable
        self.only_counting = False
        return counts

    cdef bint overflowed(self) noexcept nogil:
        return self.found > self.max_occurrences or self.steps > STEPS_PER_OCCURRENCE * self.max_occurrences

    cdef int compose(self, Py_ssize_t sentence) except -1 nogil:
        """Fill `fragments`. 0 if the pair has no usable tree."""
        cdef const AlignedNode* root
        cdef int index
        cdef bint composing
        self.found = self.steps = 0
        self.fragments.clear()
        self.holes.clear()
        if not self.frontier.load(sentence):
            return 0
        self.edges.assign(self.frontier.source_length + 1, 0)
        for index in range(<int>self.frontier.nodes.size()):
            root = &self.frontier.nodes[index]
            if not root.frontier:
                continue
            self.root = index
            self.undecided.clear()
            self.open_holes(index)
            self.edges[root.source_start] = self.edges[root.source_end] = 1
            # The limits bind composed rules only. A minimal rule that is past them is given a size that cannot grow.
            composing = not self.minimal and root.depth <= self.max_depth
            self.decide(Measures(root.size if composing else self.max_size + 1, root.nodes, 0))
            self.edges[root.source_start] = self.edges[root.source_end] = 0
        return 1

    cdef int open_holes(self, int node) except -1 nogil:
        """The holes of the node's minimal rule become undecided, with the leftmost next."""
        cdef int hole = self.frontier.nodes[node].last_hole
        while hole >= 0:
            self.undecided.push_back(hole)
            hole = self.frontier.nodes[hole].previous_hole
        return 0

    cdef int decide(self, Measures so_far) except -1 nogil:
        """The next undecided node stays a hole, or is replaced by its minimal rule. No measure ever falls again."""
        cdef size_t index
        self.steps += 1
        if self.overflowed():
            return 0
        if self.undecided.empty():
            self.found += 1
            self.steps += self.chosen.size()
            if not self.only_counting:
                self.fragments.push_back(TreeFragment(self.root, self.chosen.size(), self.holes.size()))
                for index in range(self.chosen.size()):
                    self.holes.push_back(self.chosen[index])
            return 0
        cdef int hole = self.undecided.back()
        cdef const AlignedNode* node = &self.frontier.nodes[hole]
        self.undecided.pop_back()
        cdef size_t left = self.undecided.size()

        cdef Measures grown = so_far
        grown.scope += self.edges[node.source_start] + self.edges[node.source_end]
        if grown.scope <= self.max_scope:
            self.chosen.push_back(hole)
            self.edges[node.source_start] += 1
            self.edges[node.source_end] += 1
            self.decide(grown)
            self.edges[node.source_start] -= 1
            self.edges[node.source_end] -= 1
            self.chosen.pop_back()

        grown = Measures(so_far.size + node.size, so_far.nodes + node.nodes - 1, so_far.scope)
        if (grown.size <= self.max_size and grown.nodes <= self.max_nodes
                and node.level - self.frontier.nodes[self.root].level + node.depth <= self.max_depth):
            self.open_holes(hole)
            self.decide(grown)
            self.undecided.resize(left)
        self.undecided.push_back(hole)
        return 0
