"""The features of Huck et al. (2014): the preference grammar (section 5.1) and source constraints (6.1 and 6.2)."""

cimport cython
from libc.float cimport FLT_MIN
from libc.math cimport log
from libc.stdint cimport int32_t, int64_t, uint8_t
from libcpp.algorithm cimport lower_bound
from libcpp.vector cimport vector

from rulesel_core.translation.decoder.stateful cimport GLUE, UNKNOWN, Application, Sink, StatefulFeature, emit

import numpy as np

cdef enum:
    ANY = -1  # in place of a label: an unknown word fits whatever the rule above it prefers


cdef struct Root:  # a state is these, by label, and then zeros
    int32_t label
    float probability


@cython.final
cdef class Vectors:
    """Rule `r` has the vectors from `offsets[r]` on; vector `v` has the labels, counted from 1, from `starts[v]` on.

    The vectors of a rule are equally long, and ordered by their first label.
    """

    cdef const int64_t[::1] offsets, starts
    cdef const int32_t[::1] labels
    cdef const double[::1] probabilities
    cdef int label_count

    def __init__(self, offsets, starts, labels, probabilities, label_count):
        self.offsets, self.starts, self.labels, self.probabilities = offsets, starts, labels, probabilities
        self.label_count = label_count

    cdef int64_t count(self, int32_t rule, int width) noexcept nogil:
        """How many vectors the rule has, if they have `width` labels each."""
        cdef int64_t first = self.offsets[rule], end = self.offsets[rule + 1]
        return end - first if self.starts[end] - self.starts[first] == (end - first) * width else 0


@cython.final
cdef class Preferences(StatefulFeature):
    """Emits log t_syn and the penalty. With `hard`, what would be penalised is forbidden."""

    cdef Vectors vectors
    cdef bint hard
    cdef int most_roots, most_holes

    def __init__(self, list names, Vectors vectors, int most_roots, int most_holes, bint hard):
        self.names, self.vectors, self.hard = names, vectors, hard
        self.most_roots, self.most_holes = max(most_roots, 1), most_holes
        self.state_size = self.compared_size = self.most_roots * sizeof(Root)
        self.scratch_size = self.most_roots * sizeof(double) + most_holes * (vectors.label_count + 1) * sizeof(float)

    cdef bint apply(self, const Application* application, void* state, Sink* sink) noexcept nogil:
        cdef Root* roots = <Root*>state
        if application.rule == UNKNOWN:
            roots[0].label = ANY
        if application.rule == UNKNOWN or application.rule == GLUE:
            return True

        cdef int width = application.hole_count + 1, stride = self.vectors.label_count + 1, hole, found = 0, at
        cdef int64_t first = self.vectors.offsets[application.rule], index
        cdef int64_t count = self.vectors.count(application.rule, width)
        cdef const int32_t* labels = &self.vectors.labels[self.vectors.starts[first]]
        cdef double* sums = <double*>application.scratch
        cdef float* by_label = <float*>(sums + self.most_roots)  # of each hole; at label 0, what any label gets
        cdef double product, total = 0
        if count:
            self.spread_holes(application, by_label, True)
            for index in range(count):
                product = self.vectors.probabilities[first + index]
                for hole in range(application.hole_count):
                    product *= by_label[hole * stride + labels[hole + 1]] + by_label[hole * stride]
                if product > 0:  # equation 5
                    if found == 0 or roots[found - 1].label != labels[0]:
                        roots[found].label, sums[found] = labels[0], 0
                        found += 1
                    sums[found - 1] += product
                    total += product
                labels += width
            self.spread_holes(application, by_label, False)
        if found == 0:  # equation 6
            if not self.hard:
                emit(sink, 1, 1)
            return not self.hard
        for at in range(found):  # equation 4
            roots[at].probability = max(sums[at] / total, <double>FLT_MIN)
        emit(sink, 0, log(total))
        return True

    cdef void spread_holes(self, const Application* application, float* by_label, bint filling) noexcept nogil:
        cdef const Root* roots
        cdef int hole, at
        for hole in range(application.hole_count):
            roots = <const Root*>application.hole_states[hole]
            if roots[0].label == ANY:
                by_label[0] = filling
            for at in range(self.most_roots):
                if roots[at].label <= 0:
                    break
                by_label[roots[at].label] = roots[at].probability * filling
            by_label += self.vectors.label_count + 1


def match_source_labels(Vectors vectors, const int32_t[:, ::1] places, const int64_t[::1] first_application,
                        const int32_t[::1] rules, const int64_t[::1] spans, const int32_t[::1] labels,
                        const int32_t[::1] features, const uint8_t[::1] has_tree):
    """Compare each application's vectors with the input's labels.

    The input's nodes have `spans` (sentence << 32 | start << 16 | end, ascending), `labels`, and the first of four
    sparse `features` or -1: a match and a mismatch at the left-hand side, and the same at a hole.
    Returns the three dense values of each application, and the offsets and ids of its sparse features.
    """
    cdef Py_ssize_t size = rules.shape[0], place
    dense, offsets = np.zeros((3, size), np.float32), np.zeros(size + 1, np.int64)
    cdef float[:, ::1] value = dense
    cdef int64_t[::1] offset = offsets
    cdef vector[int32_t] fired
    cdef int most = (places.shape[1] - 2) // 2, width, position, misses
    cdef vector[int64_t] firsts = vector[int64_t](most), ends = vector[int64_t](most)
    cdef vector[int64_t] matched = vector[int64_t](spans.shape[0], -1)  # by node: the last application that did
    cdef const int32_t* row
    cdef const int32_t* stored
    cdef int64_t span, node, application, index
    cdef bint whole, fits
    with nogil:
        for place in range(places.shape[0]):
            row, width = &places[place, 0], 0
            while has_tree[row[1]] and width < most and row[2 + 2 * width] >= 0:
                span = <int64_t>row[1] << 32 | <int64_t>row[2 + 2 * width] << 16 | row[3 + 2 * width]
                node = lower_bound(&spans[0], &spans[0] + spans.shape[0], span) - &spans[0]
                firsts[width] = node
                while node < spans.shape[0] and spans[node] == span:
                    node += 1
                ends[width] = node
                width += 1
            for application in range(first_application[place], first_application[place + 1]):
                if width:
                    stored = &vectors.labels[vectors.starts[vectors.offsets[rules[application]]]]
                    for index in range(vectors.count(rules[application], width)):
                        whole = True
                        for position in range(width):
                            fits = False
                            for node in range(firsts[position], ends[position]):
                                if labels[node] == stored[position]:
                                    fits, matched[node] = True, application * most + position
                            whole &= fits
                        if whole:
                            value[0, application] = 1
                        stored += width
                for position in range(width):
                    misses = 1
                    for node in range(firsts[position], ends[position]):
                        fits = matched[node] == application * most + position
                        misses &= not fits
                        if features[node] >= 0:
                            fired.push_back(features[node] + 2 * (position > 0) + (not fits))
                    value[1 + (position > 0), application] += misses
                offset[application + 1] = fired.size()
    ids = (<char*>fired.data())[:4 * fired.size()] if fired.size() else b""
    return dense, offsets, np.frombuffer(ids, np.int32)
