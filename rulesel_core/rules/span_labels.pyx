"""The labels of spans, optionally with the composites of Zollmann and Venugopal (2006), as `relax-parse --SAMT 2`."""

cimport cython

import numpy as np

JOINTS = ("", "+", "\\", "/", "++", "//", "\\\\")

cdef enum:
    PLAIN, SIBLINGS, WITHOUT_FIRST, WITHOUT_LAST, NEIGHBOURS, WITHOUT_RIGHT, WITHOUT_LEFT


@cython.final
cdef class Trees:
    """Sentence `i` has `lengths[i]` words and the nodes from `offsets[i]` on, children first. Labels count from 1."""

    def __init__(self, lengths, offsets, starts, ends, labels, bint relaxed):
        if not ((starts < ends) & (ends <= np.repeat(lengths, np.diff(offsets)))).all():
            raise ValueError("a tree has a node outside its sentence")
        self.lengths, self.offsets, self.starts, self.ends, self.labels = lengths, offsets, starts, ends, labels
        self.relaxed = relaxed

    def all_nodes(self):
        """Offsets by sentence, and a row for each node: start, end, first label, joint, second label."""
        cdef vector[LabelledSpan] nodes
        cdef Py_ssize_t sentence
        offsets = np.zeros(self.lengths.shape[0] + 1, np.int32)
        cdef int32_t[::1] offset = offsets
        with nogil:
            for sentence in range(self.lengths.shape[0]):
                self.load(sentence)
                nodes.insert(nodes.end(), self.nodes.begin(), self.nodes.end())
                offset[sentence + 1] = nodes.size()
        rows = (<char*>nodes.data())[:nodes.size() * sizeof(LabelledSpan)] if nodes.size() else b""
        return offsets, np.frombuffer(rows, np.int32).reshape(-1, 5)

    cdef int load(self, Py_ssize_t sentence) except -1 nogil:
        """Returns whether the sentence has a tree."""
        cdef int at
        self.length = self.lengths[sentence]
        self.nodes.clear()
        self.last.assign((self.length + 1) * (self.length + 1), 0)
        for at in range(self.offsets[sentence], self.offsets[sentence + 1]):
            self.add(self.starts[at], self.ends[at], 0, PLAIN, self.labels[at])
        if self.relaxed and self.nodes.size():
            self.relax()
        return self.nodes.size() > 0

    cdef Label label(self, int start, int end) noexcept nogil:
        """The one that Moses stores with a rule: the last composite, or else the top of a chain."""
        cdef uint32_t node = self.last[start * (self.length + 1) + end]
        return self.nodes[node - 1].label if node else Label(0, PLAIN, 0)

    cdef int add(self, int start, int end, uint32_t first, uint32_t joint, uint32_t second) except -1 nogil:
        if joint == PLAIN or (first and second):  # a word without a node of its own is part of no composite
            self.nodes.push_back(LabelledSpan(start, end, Label(first, joint, second)))
            self.last[start * (self.length + 1) + end] = self.nodes.size()
        return 0

    cdef uint32_t plain(self, int start, int end) noexcept nogil:
        return self.lowest[start * (self.length + 1) + end]

    cdef int relax(self) except -1 nogil:
        cdef int at, width, start, stride = self.length + 1
        self.lowest.assign(stride * stride, 0)
        for at in range(<int>self.nodes.size() - 1, -1, -1):
            self.lowest[self.nodes[at].start * stride + self.nodes[at].end] = self.nodes[at].label.second
        self.ends_from.resize(stride)
        self.starts_to.resize(stride)
        for at in range(stride):
            self.ends_from[at].clear()
            self.starts_to[at].clear()
        for width in range(1, stride):
            for start in range(stride - width):
                if self.plain(start, start + width):
                    if width > 1:
                        self.join_children(start, start + width)
                    self.ends_from[start].push_back(start + width)
                    self.starts_to[start + width].push_back(start)
        for width in range(2, self.length):
            for start in range(stride - width):
                if not self.last[start * stride + start + width]:
                    self.join_neighbours(start, start + width)
        return 0

    cdef int join_children(self, int start, int end) except -1 nogil:
        """`B+C` for adjacent children, and `A\\B` and `A/C` for a parent without its first or last child."""
        cdef int at = start, child, children
        self.cuts.assign(1, start)
        while at < end:
            child = <int>self.ends_from[at].size() - 1
            while child >= 0 and self.ends_from[at][child] > end:
                child -= 1
            at = self.ends_from[at][child] if child >= 0 else at + 1
            self.cuts.push_back(at)
        cdef const int* cuts = self.cuts.data()
        children = self.cuts.size() - 1
        for child in range(1, children):
            self.add(cuts[child - 1], cuts[child + 1], self.plain(cuts[child - 1], cuts[child]), SIBLINGS,
                     self.plain(cuts[child], cuts[child + 1]))
        if children > 2:
            self.add(cuts[1], end, self.plain(start, end), WITHOUT_FIRST, self.plain(start, cuts[1]))
            at = cuts[children - 1]
            self.add(start, at, self.plain(start, end), WITHOUT_LAST, self.plain(at, end))
        return 0

    cdef int join_neighbours(self, int start, int end) except -1 nogil:
        """The first that fits of `A++B`, `A//B` and `A\\\\B`."""
        cdef size_t index
        cdef int other
        for index in range(self.ends_from[start].size()):
            other = self.ends_from[start][index]
            if other < end and self.plain(other, end):
                return self.add(start, end, self.plain(start, other), NEIGHBOURS, self.plain(other, end))
            if other > end and self.plain(end, other):
                return self.add(start, end, self.plain(start, other), WITHOUT_RIGHT, self.plain(end, other))
        for index in range(self.starts_to[end].size()):
            other = self.starts_to[end][index]
            if other < start and self.plain(other, start):
                self.add(start, end, self.plain(other, end), WITHOUT_LEFT, self.plain(other, start))
        return 0
