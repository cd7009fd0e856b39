"""CKY+ without a dot chart (Sennrich 2014): every place at which a rule can apply, whatever the weights.

A place is kept only if rules can fill each of its holes with the label that it asks for. Rules with several holes
and few words apply at thousands of places in one span, so a limit can keep those whose derivations promise most.
"""

import numpy as np

cimport cython
from cython.operator cimport dereference
from libc.math cimport INFINITY
from libc.stdint cimport uint32_t
from libcpp cimport bool
from libcpp.algorithm cimport nth_element, sort


cdef vector[int32_t] copied(const int32_t[::1] numbers, int64_t lowest, int64_t beyond):
    cdef vector[int32_t] copy
    if numbers.shape[0]:
        if np.min(numbers) < lowest or np.max(numbers) >= beyond:
            raise ValueError("a number is out of range")
        copy.assign(&numbers[0], &numbers[0] + numbers.shape[0])
    return copy


cdef vector[int32_t] copied_offsets(const int32_t[::1] offsets, Py_ssize_t count, Py_ssize_t size):
    if count < 0 or offsets.shape[0] != count + 1 or np.any(np.diff(offsets) < 0):
        raise ValueError("offsets out of order")
    return copied(offsets, 0, size + 1)


cdef uint64_t SIDE_ENDS = 1  # among `later_words`: no word need come


cdef inline uint64_t word_bit(int32_t word) noexcept nogil:
    """Many words share each, so a set of them can only rule a word out."""
    return 2ULL << (<uint64_t><uint32_t>(word * 0x9E3779B1U) * 63 >> 32)


cdef inline bool is_better(const Match& one, const Match& other) noexcept nogil:
    if one.score != other.score:
        return one.score > other.score
    return one.side < other.side or (one.side == other.side and one.holes < other.holes)


cdef class RuleIndex:
    """A word is a number from 0. In a source side a hole is ~label; in a target side it is ~(its rank in the source)."""

    def __cinit__(
        self, source_offsets, sources, rule_offsets, labels, symbol_offsets, symbols, unknown_labels,
        int label_count, int word_count, int max_span, int min_hole,
    ):
        cdef size_t side
        cdef int32_t prefix, at, rule, holes, word
        if not (label_count >= 1 and 1 <= max_span <= MOST_WORDS and 1 <= min_hole <= MOST_WORDS):
            raise ValueError("limits out of range")
        self.label_count, self.word_count, self.max_span, self.min_hole = label_count, word_count, max_span, min_hole
        cdef vector[int32_t] source = copied(sources, -label_count, word_count)
        cdef vector[int32_t] offsets = copied_offsets(source_offsets, len(rule_offsets) - 1, len(sources))
        self.rule_offsets = copied_offsets(rule_offsets, len(rule_offsets) - 1, len(labels))
        self.labels = copied(labels, 0, label_count)
        self.symbol_offsets = copied_offsets(symbol_offsets, len(labels), len(symbols))
        self.symbols = copied(symbols, -(1 << 31), word_count)
        self.unknown_labels = copied(unknown_labels, 0, label_count)
        self.rule_scores.resize(self.labels.size())
        self.side_scores.resize(offsets.size() - 1)
        self.place_limit = 1 << 30
        self.new_prefix(-1)
        self.hole_offsets.push_back(0)
        for side in range(offsets.size() - 1):
            prefix = 0
            for at in range(offsets[side], offsets[side + 1]):
                prefix = self.extend(prefix, source[at])
                if source[at] < 0:
                    self.hole_labels.push_back(~source[at])
                    word = at
                    while word < offsets[side + 1] and source[word] < 0:
                        word += 1
                    self.prefixes[prefix].later_words |= word_bit(source[word]) if word < offsets[side + 1] else SIDE_ENDS
            holes = self.hole_labels.size() - self.hole_offsets.back()
            self.hole_offsets.push_back(self.hole_labels.size())
            for rule in range(self.rule_offsets[side], self.rule_offsets[side + 1]):
                for at in range(self.symbol_offsets[rule], self.symbol_offsets[rule + 1]):
                    if ~self.symbols[at] >= holes:
                        raise ValueError("a target side has a hole that its source side lacks")
            # A lone hole would apply to its own result.
            if self.rule_offsets[side] < self.rule_offsets[side + 1] and (holes != 1 or offsets[side + 1] - offsets[side] > 1):
                self.prefixes[prefix].side = side
                self.most_holes = max(self.most_holes, holes)

    def limit_places(self, const double[::1] rule_scores not None, float unknown_score, int limit):
        """Later parses keep the `limit` best places of each span, by the sum of the rules' scores."""
        cdef size_t side
        cdef int32_t rule
        if <size_t>rule_scores.shape[0] != self.labels.size() or limit < 1 or not np.isfinite(rule_scores).all():
            raise ValueError("a limit or a score is out of range")
        self.unknown_score, self.place_limit = unknown_score, limit
        for side in range(self.side_scores.size()):
            self.side_scores[side] = -INFINITY
            for rule in range(self.rule_offsets[side], self.rule_offsets[side + 1]):
                self.rule_scores[rule] = rule_scores[rule]
                self.side_scores[side] = max(self.side_scores[side], self.rule_scores[rule])

    cdef int32_t new_prefix(self, int32_t label) except -1:
        self.prefixes.push_back(Prefix(-1, label, 0, 0, 0, 0))
        return self.prefixes.size() - 1

    cdef int32_t extend(self, int32_t prefix, int32_t symbol) except -1:
        cdef int32_t* longer
        cdef int32_t hole = self.prefixes[prefix].first_hole
        if symbol >= 0:
            self.prefixes[prefix].words |= word_bit(symbol)
            longer = &self.after_word[<uint64_t>prefix << 32 | symbol]
            if longer[0] == 0:
                longer[0] = self.new_prefix(-1)
            return longer[0]
        while hole and self.prefixes[hole].label != ~symbol:
            hole = self.prefixes[hole].next_hole
        if hole == 0:
            hole = self.new_prefix(~symbol)
            self.prefixes[hole].next_hole = self.prefixes[prefix].first_hole
            self.prefixes[prefix].first_hole = hole
        return hole


@cython.final
cdef class Parse:
    """The places in some sentences, whose words lie between `starts`."""

    def __cinit__(self, RuleIndex index not None, words, starts):
        cdef size_t sentence
        self.index = index
        self.words = copied(words, 0, index.word_count)
        self.starts = copied_offsets(starts, len(starts) - 1, len(words))
        if starts[0] != 0 or np.diff(starts).max(initial=0) > MOST_WORDS:
            raise ValueError("a sentence is too long")
        with nogil:
            self.first_place.push_back(0)
            for sentence in range(self.starts.size() - 1):
                self.parse_sentence(sentence)
            self.number_places()
            self.found.clear()
            self.kept.clear()
            self.best.clear()
            self.best.shrink_to_fit()
            self.found_bounds.clear()
            self.found_bounds.shrink_to_fit()
            self.places.shrink_to_fit()
            self.bounds.shrink_to_fit()

    cdef int match(self, int32_t prefix, int position, float score) except -1 nogil:
        """Go on from a prefix that covers the words from `start` to `position`, and whose holes have this score."""
        cdef const Prefix* matched = &self.index.prefixes[prefix]
        cdef int width = position - self.start
        if matched.side >= 0 and score + self.index.side_scores[matched.side] >= self.thresholds[width]:
            self.add_match(matched.side, width, score)
        if position < self.limit and matched.words & word_bit(self.sentence[position]):
            self.match_word(prefix, position, score)
        if position < self.limit and matched.first_hole:
            self.match_hole(prefix, position, position + 1, self.limit, score)
        return 0

    cdef int match_word(self, int32_t prefix, int position, float score) except -1 nogil:
        cdef unordered_map[uint64_t, int32_t].iterator longer
        longer = self.index.after_word.find(<uint64_t>prefix << 32 | self.sentence[position])
        if longer != self.index.after_word.end():
            self.match(dereference(longer).second, position + 1, score)
        return 0

    cdef int match_hole(self, int32_t prefix, int position, int first_end, int last_end, float score) except -1 nogil:
        cdef int32_t hole = self.index.prefixes[prefix].first_hole, end
        cdef const Prefix* longer
        cdef const float* inner
        cdef size_t at = self.path.size()
        self.path.push_back(position)
        self.path.push_back(0)
        while hole:
            longer = &self.index.prefixes[hole]
            inner = self.best_of(position, longer.label)
            for end in range(max(first_end, position + self.index.min_hole), last_end + 1):
                if not longer.later_words & self.words_ahead[end - self.start]:
                    break
                if inner[end - position - 1] > -INFINITY:
                    self.path[at + 1] = end
                    self.match(hole, end, score + inner[end - position - 1])
            hole = longer.next_hole
        self.path.resize(at)
        return 0

    cdef inline float* best_of(self, int start, int32_t label) noexcept nogil:
        """By width, from 1."""
        return &self.best[(<size_t>start * self.index.label_count + label) * self.index.max_span]

    cdef int add_match(self, int32_t side, int width, float holes_score) except -1 nogil:
        cdef vector[Match]* found = &self.found[width]
        cdef size_t limit = self.index.place_limit
        if self.found_bounds.size() >> 30:
            raise MemoryError()
        found.push_back(Match(holes_score + self.index.side_scores[side], holes_score, side, self.found_bounds.size()))
        self.found_bounds.insert(self.found_bounds.end(), self.path.begin(), self.path.end())
        if found.size() == 2 * limit:
            nth_element(found.begin(), found.begin() + limit - 1, found.end(), is_better)
            found.resize(limit)
            self.thresholds[width] = found.back().score
        return 0

    cdef int close_cell(self, int end) except -1 nogil:
        cdef vector[Match]* found = &self.found[end - self.start]
        cdef size_t cell = cell_of(self.start, end, self.index.max_span), at
        cdef float* best
        cdef int32_t label, rule, side, bound
        sort(found.begin(), found.end(), is_better)
        for at in range(min(found.size(), self.index.place_limit)):
            if self.bounds.size() >> 30:
                raise MemoryError()
            side = found.data()[at].side
            self.kept[cell].push_back(Place(0, side, 0, self.bounds.size()))
            for bound in range(2 * (self.index.hole_offsets[side + 1] - self.index.hole_offsets[side])):
                self.bounds.push_back(self.found_bounds[found.data()[at].holes + bound])
            for rule in range(self.index.rule_offsets[side], self.index.rule_offsets[side + 1]):
                best = self.best_of(self.start, self.index.labels[rule]) + end - self.start - 1
                best[0] = max(best[0], found.data()[at].holes_score + self.index.rule_scores[rule])
        if found.empty() and end - self.start == 1:
            for label in self.index.unknown_labels:
                self.best_of(self.start, label)[0] = self.index.unknown_score
        found.clear()
        return 0

    cdef int parse_sentence(self, int sentence) except -1 nogil:
        cdef int length = self.starts[sentence + 1] - self.starts[sentence], span = self.index.max_span, start, end
        cdef size_t cell, cells = <size_t>length * span
        self.sentence = self.words.data() + self.starts[sentence]
        self.best.assign(cells * self.index.label_count, -INFINITY)
        self.found.resize(span + 1)
        self.kept.resize(max(cells, self.kept.size()))
        # From right to left and from narrow to wide, so that a cell is complete before it serves as a hole.
        for start in range(length - 1, -1, -1):
            self.start, self.limit = start, min(length, start + span)
            self.thresholds.assign(span + 1, -INFINITY)
            self.found_bounds.clear()
            self.words_ahead.assign(span + 1, SIDE_ENDS)
            for end in range(self.limit - 1, start, -1):
                self.words_ahead[end - start] = self.words_ahead[end - start + 1] | word_bit(self.sentence[end])
            self.match_word(0, start, 0)
            for end in range(start + 1, self.limit + 1):
                self.close_cell(end)
                if end < self.limit:
                    self.match_hole(0, start, end, end, 0)
        for cell in range(cells):
            self.places.insert(self.places.end(), self.kept[cell].begin(), self.kept[cell].end())
            self.first_place.push_back(self.places.size())
            self.kept[cell].clear()
        return 0

    cdef int number_places(self) except -1 nogil:
        cdef size_t sides = self.index.rule_offsets.size() - 1, side, at
        cdef const int32_t* rules = self.index.rule_offsets.data()
        cdef vector[int32_t] numbers
        cdef vector[int64_t] applications
        cdef int32_t count, before = 0
        numbers.resize(sides)
        applications.resize(sides)
        for at in range(self.places.size()):
            numbers[self.places[at].side] += 1
        for side in range(sides):
            count, numbers[side], applications[side] = numbers[side], before, self.applications
            before += count
            self.applications += <int64_t>count * (rules[side + 1] - rules[side])
        for at in range(self.places.size()):
            side = self.places[at].side
            self.places[at].number, self.places[at].first_application = numbers[side], applications[side]
            numbers[side] += 1
            applications[side] += rules[side + 1] - rules[side]
        return 0

    @property
    def nbytes(self):
        return self.places.size() * sizeof(Place) + self.bounds.size() + 4 * self.first_place.size()

    def place_rows(self, int least_holes):
        cdef int span = self.index.max_span, position, sentence, width, at, bound
        cdef const Place* place
        cdef int32_t* row
        cdef size_t cell
        result = np.full((self.places.size(), 4 + 2 * max(least_holes, self.index.most_holes)), -1, np.int32)
        cdef int32_t[:, ::1] rows = result
        with nogil:
            for sentence in range(<int>self.starts.size() - 1):
                for position in range(self.starts[sentence], self.starts[sentence + 1]):
                    for width in range(1, span + 1):
                        cell = cell_of(position, position + width, span)
                        for at in range(self.first_place[cell], self.first_place[cell + 1]):
                            place = &self.places[at]
                            row = &rows[place.number, 0]
                            row[0], row[1], row[2] = place.side, sentence, position - self.starts[sentence]
                            row[3] = row[2] + width
                            for bound in range(2 * (self.index.hole_offsets[place.side + 1] - self.index.hole_offsets[place.side])):
                                row[4 + bound] = self.bounds[place.holes + bound]
        return result
