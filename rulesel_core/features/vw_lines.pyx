"""Examples as lines of Vowpal Wabbit's multi-line, label-dependent format, or as its binary instances."""

from libc.stdint cimport int32_t, int64_t, uint8_t
from libcpp.string cimport string
from libcpp.vector cimport vector

from rulesel_core.features.view cimport CORRECT, OWN, FeatureView, Lists, mark_candidates

import numpy as np


cdef class LineWriter:
    """`words` holds each feature's spelling, with a space in front.

    `pruned` marks the candidates that are left out wherever they cost 1. `without_common` leaves out the features of T
    that every candidate of a row has once, since they cannot change its ranking.
    """

    cdef FeatureView view
    cdef const int64_t[::1] offsets
    cdef const uint8_t[::1] words, pruned
    cdef bint binary
    cdef Lists target
    cdef vector[int32_t] target_offsets, target_ids

    def __cinit__(
        self, FeatureView view not None, const int64_t[::1] offsets, const uint8_t[::1] words, bint binary=False,
        pruned=None, bint without_common=False,
    ):
        self.binary, self.pruned = binary, np.zeros(view.candidates, np.uint8) if pruned is None else pruned
        if self.pruned.shape[0] != view.candidates:
            raise ValueError("Each candidate is either pruned or not.")
        if offsets.shape[0] != view.features + 1 or offsets[0] < 0 or offsets[view.features] > words.shape[0]:
            raise ValueError("Each feature needs one spelling.")
        if (np.diff(offsets) < 0).any():
            raise ValueError("The offsets are out of order.")
        self.view, self.offsets, self.words, self.target = view, offsets, words, view.target
        if without_common:
            with nogil:
                self._drop_common()

    cdef int _drop_common(self) except -1 nogil:
        # For each feature, the candidate after an unbroken run of those that have it once, from the row's first.
        cdef vector[int32_t] run_ends = vector[int32_t](self.view.features, -1)
        cdef Lists target = self.view.target
        cdef int row, first, end, candidate, i
        self.target_offsets.assign(1, 0)
        for row in range(self.view.rows):
            first, end = self.view.candidate_offsets[row], self.view.candidate_offsets[row + 1]
            for i in range(target.offsets[first], target.offsets[first + 1]):
                run_ends[target.values[i]] = first
            for candidate in range(first, end):
                for i in range(target.offsets[candidate], target.offsets[candidate + 1]):
                    run_ends[target.values[i]] = candidate + 1 if run_ends[target.values[i]] == candidate else -1
            for candidate in range(first, end):
                for i in range(target.offsets[candidate], target.offsets[candidate + 1]):
                    if run_ends[target.values[i]] != end:
                        self.target_ids.push_back(target.values[i])
                self.target_offsets.push_back(self.target_ids.size())
        self.target = Lists(self.target_offsets.data(), self.target_ids.data())
        return 0

    def lines(self, const int32_t[::1] examples):
        cdef string text
        cdef vector[uint8_t] marks = vector[uint8_t](self.view.most_candidates)
        cdef int64_t i
        for i in range(examples.shape[0]):
            if not 0 <= examples[i] < self.view.examples:
                raise IndexError("There is no such example.")
        with nogil:
            for i in range(examples.shape[0]):
                self._example(text, examples[i], marks.data())
        return <bytes>text

    cdef int _example(self, string& text, int example, uint8_t* marks) except -1 nogil:
        cdef int row = self.view.example_rows[example], width = self.view.statistics_width, rank, candidate
        cdef int first = self.view.candidate_offsets[row], count = self.view.candidate_offsets[row + 1] - first
        cdef int64_t variant
        mark_candidates(self.view, example, count, marks)
        if not self.binary:
            text.append(b"shared")
            self._fixed(text, example)
            text.push_back(c"\n")
        for rank in range(count):
            candidate = first + rank
            if self.pruned[candidate] and not marks[rank] & CORRECT:
                continue
            if self.binary:
                text.append(b"-1" if marks[rank] & CORRECT else b"1")  # as in the other format, VW predicts a cost
                self._fixed(text, example)
            else:
                _number(text, rank + 1)
                text.append(b":0" if marks[rank] & CORRECT else b":1")
            text.append(b" |t")
            self._listed(text, self.target, candidate)
            if width or self.view.uncrossed.offsets[candidate] < self.view.uncrossed.offsets[candidate + 1]:
                text.append(b" |u")
                self._listed(text, self.view.uncrossed, candidate)
                variant = 2 * <int64_t>candidate + (marks[rank] & OWN)
                self._features(text, self.view.statistics + variant * width, width)
            text.push_back(c"\n")
        if not self.binary:
            text.push_back(c"\n")
        return 0

    cdef int _fixed(self, string& text, int example) except -1 nogil:
        cdef int width = self.view.context_width
        text.append(b" |s")
        self._listed(text, self.view.source, self.view.example_rows[example])
        return self._features(text, self.view.context + <int64_t>example * width, width)

    cdef inline int _listed(self, string& text, Lists lists, int index) except -1 nogil:
        cdef int start = lists.offsets[index]
        return self._features(text, lists.values + start, lists.offsets[index + 1] - start)

    cdef inline int _features(self, string& text, const int32_t* ids, int count) except -1 nogil:
        cdef int i
        cdef int64_t start
        for i in range(count):
            if ids[i] >= 0:
                start = self.offsets[ids[i]]
                text.append(<const char*>&self.words[0] + start, self.offsets[ids[i] + 1] - start)
        return 0


cdef int _number(string& text, int number) except -1 nogil:
    if number >= 10:
        _number(text, number // 10)
    text.push_back(c"0" + number % 10)
    return 0
