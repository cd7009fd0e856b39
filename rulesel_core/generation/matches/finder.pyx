"""Finds where sides of the rule table match one language of a sentence pair.

A Bloom filter stands in for the table, so a few other sides match too. The buckets drop those.
"""

cimport cython

from rulesel_core.generation.hiero.occurrences cimport pack_place
from rulesel_core.kernels.bloom cimport may_hold, view_bloom
from rulesel_core.kernels.buffers cimport put_id
from rulesel_core.kernels.hashing cimport spread
from rulesel_core.rules.hiero.extraction cimport Gap, Occurrence


@cython.final
cdef class MatchFinder:
    def __init__(self, sentences, bint is_target, grammar, const uint64_t[::1] filter_words):
        self.is_target, self.max_span, self.max_holes = is_target, grammar.max_span, grammar.max_holes
        self.filter_words, self.bloom = filter_words, view_bloom(filter_words)
        if is_target:
            self.offsets, self.ids = sentences.target_offsets, sentences.target
            self.min_hole, self.max_symbols = grammar.min_hole_target, grammar.max_target_symbols
        else:
            self.offsets, self.ids = sentences.source_offsets, sentences.source
            self.min_hole, self.max_symbols = grammar.min_hole_source, grammar.max_source_symbols

    cdef int load(self, Extractor extractor, Py_ssize_t sentence) except -1 nogil:
        """`extractor` has just extracted this sentence."""
        cdef Occurrence* occurrence
        cdef Gap* gaps
        cdef uint64_t* slot
        cdef uint64_t key
        cdef SideMatch match
        cdef size_t index
        cdef int hole
        self.words, self.length = &self.ids[self.offsets[sentence]], self.offsets[sentence + 1] - self.offsets[sentence]
        self.extracted.assign(3 * extractor.found + 1, 0)
        for index in range(extractor.found):
            occurrence = &extractor.occurrences[index]
            if self.is_target:
                match.spans[0] = Span(occurrence.target_start, occurrence.target_width)
                gaps = occurrence.target_gaps
            else:
                match.spans[0] = Span(occurrence.source_start, occurrence.source_width)
                gaps = occurrence.source_gaps
            match.holes = occurrence.holes
            for hole in range(match.holes):
                match.spans[hole + 1] = Span(match.spans[0].start + gaps[hole].offset, gaps[hole].width)
            slot = self.slot(&match, &key)
            slot[0] = key
        return 0

    cdef int find(self, int start) except -1 nogil:
        """Fill `matches` with those that begin at the word `start`."""
        self.matches.clear()
        self.trial.spans[0].start, self.limit = start, min(self.length, start + self.max_span)
        return self.go_on(empty_side(self.is_target), 0, 0, start)

    cdef uint8_t* put_side(self, uint8_t* out, const SideMatch* match) noexcept nogil:
        """As `keys.pxd` writes a side."""
        cdef uint8_t* end = out + 1
        cdef int position = match.spans[0].start, hole = 1
        while position < match.spans[0].start + match.spans[0].width:
            if hole <= match.holes and position == match.spans[hole].start:
                end = put_id(end, 0)
                position += match.spans[hole].width
                hole += 1
            else:
                end = put_id(end, self.words[position])
                position += 1
        out[0] = end - out - 1
        return end

    cdef int go_on(self, uint64_t beginning, int symbols, int holes, int position) except -1 nogil:
        """Try each way to continue a side whose first `symbols` symbols reach up to `position`."""
        cdef uint64_t with_hole
        cdef bint may_end, may_go_on
        cdef int end
        while position < self.limit and symbols < self.max_symbols:
            if holes < self.max_holes and position + self.min_hole <= self.limit:
                with_hole = extended(beginning, 0)
                may_end = may_hold(&self.bloom, mix(ended(with_hole)))
                may_go_on = may_hold(&self.bloom, mix(with_hole))
                if may_end or may_go_on:
                    for end in range(position + self.min_hole, self.limit + 1):
                        self.trial.spans[holes + 1] = Span(position, end - position)
                        if may_end:
                            self.keep(holes + 1, end)
                        if may_go_on:
                            self.go_on(with_hole, symbols + 1, holes + 1, end)
            beginning = extended(beginning, self.words[position])
            position += 1
            symbols += 1
            if may_hold(&self.bloom, mix(ended(beginning))):
                self.keep(holes, position)
            if not may_hold(&self.bloom, mix(beginning)):
                break
        return 0

    cdef int keep(self, int holes, int end) except -1 nogil:
        cdef uint64_t key
        self.trial.holes, self.trial.spans[0].width = holes, end - self.trial.spans[0].start
        self.trial.extracted = self.slot(&self.trial, &key)[0] != 0
        self.matches.push_back(self.trial)
        return 0

    cdef uint64_t* slot(self, const SideMatch* match, uint64_t* key) noexcept nogil:
        """Where in `extracted` the place's key is, or would be."""
        key[0] = pack_place(match.spans, match.holes) << 3 | match.holes
        cdef size_t at = spread(mix(key[0]), self.extracted.size())
        while self.extracted[at] and self.extracted[at] != key[0]:
            at = at + 1 if at + 1 < self.extracted.size() else 0
        return &self.extracted[at]
