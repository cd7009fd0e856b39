"""The frontier nodes of an aligned target tree and their minimal rules (Galley et al. 2004), as Moses finds them."""

cimport cython

import numpy as np

cdef enum:
    NOWHERE = 1 << 20


@cython.final
cdef class Frontier:
    def __init__(self, sentences, bint allow_unary):
        self.source_offsets, self.target_offsets = sentences.source_offsets, sentences.target_offsets
        self.link_offsets, self.node_offsets = sentences.link_offsets, sentences.target_node_offsets
        self.link_sources, self.link_targets = sentences.link_sources, sentences.link_targets
        self.node_starts, self.node_ends = sentences.target_node_starts, sentences.target_node_ends
        self.allow_unary = allow_unary

    def word_nodes(self):
        """For each target word, the node whose label it would take as an unknown word; -1 without a usable tree.

        That is the top of the chain of only children above it, or with unary rules its lowest node.
        """
        found = np.full(self.target_offsets[self.target_offsets.shape[0] - 1], -1, np.int32)
        cdef int32_t[::1] out = found
        cdef Py_ssize_t sentence
        cdef int word, node, parent
        with nogil:
            for sentence in range(self.target_offsets.shape[0] - 1):
                if not self.build_tree(sentence):
                    continue
                for word in range(self.target_length):
                    node = self.lowest_node[word]
                    parent = self.nodes[node].parent
                    while (not self.allow_unary and parent >= 0
                           and self.nodes[parent].end - self.nodes[parent].start == 1):
                        node, parent = parent, self.nodes[parent].parent
                    out[self.target_offsets[sentence] + word] = self.node_offsets[sentence] + node
        return found

    cdef int load(self, Py_ssize_t sentence) except -1 nogil:
        """1 if the pair has a usable tree, and then its minimal rules are in `nodes`."""
        if not self.build_tree(sentence):
            return 0
        self.tie_source_words(sentence)
        self.find_minimal_rules()
        return 1

    cdef int build_tree(self, Py_ssize_t sentence) except -1 nogil:
        """1 if the spans nest, children before parents, under one root over all words."""
        cdef int first = self.node_offsets[sentence], count = self.node_offsets[sentence + 1] - first
        cdef int index, word, child
        cdef AlignedNode* node
        self.source_length = self.source_offsets[sentence + 1] - self.source_offsets[sentence]
        self.target_length = self.target_offsets[sentence + 1] - self.target_offsets[sentence]
        self.nodes.resize(count)
        self.lowest_node.assign(self.target_length, -1)
        self.roots.clear()
        for index in range(count):
            node = &self.nodes[index]
            node[0] = AlignedNode(self.node_starts[first + index], self.node_ends[first + index], NOWHERE, 0, index, -1, 0,
                           False, False, 0, 0, 1, -1, -1)
            if not node.start < node.end <= self.target_length:
                return 0
            while not self.roots.empty() and self.nodes[self.roots.back()].end > node.start:
                child = self.roots.back()
                if self.nodes[child].start < node.start or self.nodes[child].end > node.end:
                    return 0
                self.nodes[child].parent, node.first_below = index, self.nodes[child].first_below
                self.roots.pop_back()
            self.roots.push_back(index)
            node.preterminal = node.first_below == index and node.end - node.start == 1
            for word in range(node.start, node.end):
                if self.lowest_node[word] < 0:
                    self.lowest_node[word] = index
        return self.roots.size() == 1 and self.nodes.back().end - self.nodes.back().start == self.target_length

    cdef int tie_source_words(self, Py_ssize_t sentence) except -1 nogil:
        """An unaligned source word is attached to the lowest node above the links of its aligned neighbours."""
        cdef int link, source, target, left = -1, right, node
        cdef Attachment* reach
        self.reach.assign(self.source_length, Attachment(NOWHERE, -1, -1))
        for link in range(self.link_offsets[sentence], self.link_offsets[sentence + 1]):
            source, target = self.link_sources[link], self.link_targets[link]
            reach = &self.reach[source]
            reach.lowest, reach.highest = min(reach.lowest, target), max(reach.highest, target)
            cover(&self.nodes[self.lowest_node[target]], source, source + 1)
        for right in range(self.source_length + 1):
            if right < self.source_length and self.reach[right].highest < 0:
                continue
            if right > left + 1:
                node = self.nodes.size() - 1
                if left >= 0 and right < self.source_length:
                    node = self.lowest_node[min(self.reach[left].lowest, self.reach[right].lowest)]
                    while self.nodes[node].end <= max(self.reach[left].highest, self.reach[right].highest):
                        node = self.nodes[node].parent
                self.nodes[node].preterminal = False
                cover(&self.nodes[node], left + 1, right)
                for source in range(left + 1, right):
                    self.reach[source].attached = node
            left = right
        return 0

    cdef bint is_frontier(self, int index) noexcept nogil:
        cdef const AlignedNode* node = &self.nodes[index]
        cdef const Attachment* reach
        cdef int source
        if node.source_end == 0:
            return False
        if (not self.allow_unary and node.parent >= 0 and self.nodes[node.parent].source_start == node.source_start
                and self.nodes[node.parent].source_end == node.source_end):
            return False
        for source in range(node.source_start, node.source_end):
            reach = &self.reach[source]
            if reach.attached >= 0:
                if not node.first_below <= reach.attached <= index:
                    return False
            elif reach.lowest < node.start or reach.highest >= node.end:
                return False
        return True

    cdef int find_minimal_rules(self) except -1 nogil:
        cdef int count = self.nodes.size(), index, owner
        cdef AlignedNode* node
        cdef AlignedNode* parent
        for index in range(count - 1):
            node = &self.nodes[index]
            cover(&self.nodes[node.parent], node.source_start, node.source_end)
        for index in range(count):
            node = &self.nodes[index]
            node.frontier = self.is_frontier(index)
            node.size += not node.preterminal
            node.depth += not node.preterminal
            if node.parent < 0:
                continue
            parent = &self.nodes[node.parent]
            if node.frontier:
                parent.nodes += 1
            else:
                parent.nodes += node.nodes
                parent.size += node.size
                parent.depth = max(parent.depth, node.depth)
        for index in range(count - 2, -1, -1):
            self.nodes[index].level = self.nodes[self.nodes[index].parent].level + 1
        for index in range(count - 1):
            node = &self.nodes[index]
            if node.frontier:
                owner = node.parent
                while not self.nodes[owner].frontier and self.nodes[owner].parent >= 0:
                    owner = self.nodes[owner].parent
                node.previous_hole, self.nodes[owner].last_hole = self.nodes[owner].last_hole, index
        return 0


cdef inline void cover(AlignedNode* node, int source_start, int source_end) noexcept nogil:
    node.source_start, node.source_end = min(node.source_start, source_start), max(node.source_end, source_end)
