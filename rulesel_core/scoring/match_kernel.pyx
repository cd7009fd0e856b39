"""Finds where source sides match a set of sentences.

The sentences are indexed, not the rules, so a rule table of any size can stream past.
"""

import numpy as np

from libc.stdint cimport int32_t, uint8_t, uint64_t
from libc.string cimport memcmp, memcpy
from libcpp.string cimport string
from libcpp.unordered_map cimport unordered_map
from libcpp.vector cimport vector
from cython.operator cimport dereference

cdef enum:
    HOLE = -1
    LONGEST_KEY = 3  # words in the longest indexed n-gram
    MOST_HOLES = 32  # a span has no room for more


cdef struct SideSearch:
    const int32_t* symbols
    int symbol_count
    const int32_t* words  # of one sentence
    int limit  # the span must end at or before it
    int32_t place[4 + 2 * MOST_HOLES]  # side, sentence, span start and end, then each hole's start and end


cdef inline uint64_t extend(uint64_t key, int32_t word) noexcept nogil:
    # A collision only adds sentences to search: the match itself compares words.
    return (key + <uint64_t>word + 1) * 0x9E3779B97F4A7C15ULL


cdef inline bint is_hole(const uint8_t* text, int length) noexcept nogil:
    cdef int i
    if length < 5 or memcmp(text, b"[X,", 3) != 0 or text[length - 1] != ord("]"):
        return False
    for i in range(3, length - 1):
        if not ord("0") <= text[i] <= ord("9"):
            return False
    return True


cdef check_offsets(const int32_t[::1] offsets, Py_ssize_t size):
    steps = np.asarray(offsets)
    if len(steps) == 0 or steps[0] < 0 or steps[len(steps) - 1] > size or np.any(np.diff(steps) < 0):
        raise ValueError("offsets out of order or out of range")


cdef class SentenceIndex:
    cdef unordered_map[string, int32_t] vocabulary
    cdef unordered_map[uint64_t, vector[int32_t]] sentences_with
    cdef vector[int32_t] every_sentence, words, starts
    cdef int max_span, min_hole, max_holes

    def __init__(
        self, list vocabulary, const int32_t[::1] words, const int32_t[::1] starts,
        int max_span, int min_hole, int max_holes,
    ):
        cdef int32_t sentence, position, end
        cdef uint64_t key
        cdef vector[int32_t]* found
        check_offsets(starts, words.shape[0])
        if not (0 <= max_holes <= MOST_HOLES and 1 <= min_hole <= 10_000 and 1 <= max_span <= 10_000):
            raise ValueError("limits out of range")
        self.max_span, self.min_hole, self.max_holes = max_span, min_hole, max_holes
        for position, word in enumerate(vocabulary):
            self.vocabulary[<bytes?>word] = position
        with nogil:
            for position in range(words.shape[0]):
                self.words.push_back(words[position])
            for sentence in range(starts.shape[0]):
                self.starts.push_back(starts[sentence])
            for sentence in range(starts.shape[0] - 1):
                self.every_sentence.push_back(sentence)
                for position in range(starts[sentence], starts[sentence + 1]):
                    key = 0
                    for end in range(position, min(position + LONGEST_KEY, starts[sentence + 1])):
                        key = extend(key, words[end])
                        found = &self.sentences_with[key]
                        if found.empty() or found.back() != sentence:
                            found.push_back(sentence)

    cdef bint parse(self, const uint8_t* text, int length, vector[int32_t]& symbols, string& word) except -1 nogil:
        """False if the side has a word that no sentence has."""
        cdef int start = 0, end, holes = 0
        cdef unordered_map[string, int32_t].iterator entry
        symbols.clear()
        while start < length:
            end = start
            while end < length and text[end] != ord(" "):
                end += 1
            if is_hole(text + start, end - start):
                holes += 1
                symbols.push_back(HOLE)
            else:
                word.assign(<const char*>text + start, <size_t>(end - start))
                entry = self.vocabulary.find(word)
                if entry == self.vocabulary.end():
                    return False
                symbols.push_back(dereference(entry).second)
            start = end + 1
        return 0 < symbols.size() <= <size_t>self.max_span and holes <= self.max_holes

    cdef const vector[int32_t]* sentences_to_search(self, const vector[int32_t]& symbols) noexcept nogil:
        """Those that hold the side's rarest n-gram; null if there are none."""
        cdef const vector[int32_t]* rarest = &self.every_sentence
        cdef unordered_map[uint64_t, vector[int32_t]].iterator entry
        cdef size_t start, end
        cdef uint64_t key
        for start in range(symbols.size()):
            key, end = 0, start
            while end < symbols.size() and end < start + LONGEST_KEY and symbols[end] != HOLE:
                key = extend(key, symbols[end])
                end += 1
            if end > start:
                entry = self.sentences_with.find(key)
                if entry == self.sentences_with.end():
                    return NULL
                if dereference(entry).second.size() < rarest.size():
                    rarest = &dereference(entry).second
        return rarest

    cdef int advance(self, SideSearch* s, int symbol, int position, int hole, vector[int32_t]* places) except -1 nogil:
        """Add a place for each match of the symbols from `symbol` on."""
        cdef int end
        while symbol < s.symbol_count and s.symbols[symbol] != HOLE:
            if position >= s.limit or s.words[position] != s.symbols[symbol]:
                return 0
            symbol += 1
            position += 1
        if symbol == s.symbol_count:
            s.place[3] = position
            for end in range(4 + 2 * self.max_holes):
                places.push_back(s.place[end] if end < 4 + 2 * hole else -1)
            return 0
        s.place[4 + 2 * hole] = position
        for end in range(position + self.min_hole, s.limit + 1):
            s.place[5 + 2 * hole] = end
            self.advance(s, symbol + 1, end, hole + 1, places)
        return 0

    cdef bint fits(self, const SideSearch* s, int position) noexcept nogil:
        """Whether the side matches from here at all. Words after a hole go as far left as they can, which never hurts."""
        cdef int symbol = 0, run
        while symbol < s.symbol_count:
            if s.symbols[symbol] == HOLE:
                symbol, position = symbol + 1, position + self.min_hole
                continue
            run = 0
            while symbol + run < s.symbol_count and s.symbols[symbol + run] != HOLE:
                if position + run >= s.limit:
                    return False
                if s.words[position + run] == s.symbols[symbol + run]:
                    run += 1
                elif symbol == 0:
                    return False
                else:
                    position, run = position + 1, 0
            symbol, position = symbol + run, position + run
        return position <= s.limit

    cdef bint search(self, int32_t side, const vector[int32_t]& symbols, vector[int32_t]* places) except -1 nogil:
        cdef const vector[int32_t]* sentences = self.sentences_to_search(symbols)
        cdef SideSearch s
        cdef size_t i
        cdef int sentence, start, length
        if sentences == NULL:
            return False
        s.symbols, s.symbol_count, s.place[0] = symbols.const_data(), symbols.size(), side
        for i in range(sentences.size()):
            s.place[1] = sentence = dereference(sentences)[i]
            s.words = self.words.data() + self.starts[sentence]
            length = self.starts[sentence + 1] - self.starts[sentence]
            for start in range(length - s.symbol_count + 1):
                s.place[2], s.limit = start, min(length, start + self.max_span)
                if self.fits(&s, start):
                    if places == NULL:
                        return True
                    self.advance(&s, 0, start, 0, places)
        return False

    def matching(self, const int32_t[::1] offsets, const uint8_t[::1] text):
        cdef vector[int32_t] symbols
        cdef string word
        cdef Py_ssize_t side
        cdef int length, previous_length = -1
        cdef const uint8_t* start
        check_offsets(offsets, text.shape[0])
        result = np.zeros(offsets.shape[0] - 1, np.uint8)
        cdef uint8_t[::1] matches = result
        with nogil:
            for side in range(offsets.shape[0] - 1):
                start, length = &text[0] + offsets[side], offsets[side + 1] - offsets[side]
                if length == previous_length and length > 0 and memcmp(start, start - length, length) == 0:
                    matches[side] = matches[side - 1]
                elif self.parse(start, length, symbols, word):
                    matches[side] = self.search(side, symbols, NULL)
                previous_length = length
        return result.view(np.bool_)

    def places(self, const int32_t[::1] offsets, const uint8_t[::1] text):
        cdef vector[int32_t] symbols, places
        cdef string word
        cdef Py_ssize_t side
        check_offsets(offsets, text.shape[0])
        with nogil:
            for side in range(offsets.shape[0] - 1):
                if self.parse(&text[0] + offsets[side], offsets[side + 1] - offsets[side], symbols, word):
                    self.search(side, symbols, &places)
        result = np.empty(places.size(), np.int32)
        cdef int32_t[::1] copy = result
        if places.size():
            memcpy(&copy[0], places.data(), places.size() * sizeof(int32_t))
        return result.reshape(-1, 4 + 2 * self.max_holes)
