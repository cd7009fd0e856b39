"""CKY+ without a dot chart (Sennrich 2014): every place at which a rule can apply, whatever the weights.

A place is kept only if rules can fill each of its holes with the label that it asks for.
"""

import numpy as np

from cython.operator cimport dereference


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


cdef class RuleIndex:
    """A word is a number from 0. In a source side a hole is ~label; in a target side it is ~(its rank in the source)."""

    def __cinit__(
        self, source_offsets, sources, rule_offsets, labels, symbol_offsets, symbols, unknown_labels,
        int label_count, int word_count, int max_span, int min_hole,
    ):
        cdef size_t side
        cdef int32_t prefix, at, rule, holes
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
        self.new_prefix(-1)
        self.hole_offsets.push_back(0)
        for side in range(offsets.size() - 1):
            prefix = 0
            for at in range(offsets[side], offsets[side + 1]):
                prefix = self.extend(prefix, source[at])
                if source[at] < 0:
                    self.hole_labels.push_back(~source[at])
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

    cdef int32_t new_prefix(self, int32_t label) except -1:
        self.prefixes.push_back(Prefix(-1, label, 0, 0, False))
        return self.prefixes.size() - 1

    cdef int32_t extend(self, int32_t prefix, int32_t symbol) except -1:
        cdef int32_t* longer
        cdef int32_t hole = self.prefixes[prefix].first_hole
        if symbol >= 0:
            self.prefixes[prefix].takes_words = True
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
            self.has_label.clear()
            self.has_label.shrink_to_fit()
            self.places.shrink_to_fit()
            self.bounds.shrink_to_fit()

    cdef int match(self, int32_t prefix, int position) except -1 nogil:
        """Go on from a prefix that covers the words from `start` to `position`."""
        cdef const Prefix* matched = &self.index.prefixes[prefix]
        cdef size_t cell = cell_of(self.start, position, self.index.max_span)
        cdef int32_t rule, end
        if matched.side >= 0:
            if self.bounds.size() >> 30:
                raise MemoryError()
            self.found[cell].push_back(Place(0, matched.side, 0, self.bounds.size()))
            self.bounds.insert(self.bounds.end(), self.path.begin(), self.path.end())
            self.is_filled[cell] = True
            for rule in range(self.index.rule_offsets[matched.side], self.index.rule_offsets[matched.side + 1]):
                self.has_label[cell * self.index.label_count + self.index.labels[rule]] = True
        if position < self.limit and matched.takes_words:
            self.match_word(prefix, position)
        if matched.first_hole:
            for end in range(position + 1, self.limit + 1):
                self.match_hole(prefix, position, end)
        return 0

    cdef int match_word(self, int32_t prefix, int position) except -1 nogil:
        cdef unordered_map[uint64_t, int32_t].iterator longer
        longer = self.index.after_word.find(<uint64_t>prefix << 32 | self.sentence[position])
        if longer != self.index.after_word.end():
            self.match(dereference(longer).second, position + 1)
        return 0

    cdef int match_hole(self, int32_t prefix, int position, int end) except -1 nogil:
        cdef size_t cell = cell_of(position, end, self.index.max_span)
        cdef int32_t hole = self.index.prefixes[prefix].first_hole
        if end - position < self.index.min_hole or not self.is_filled[cell]:
            return 0
        self.path.push_back(position)
        self.path.push_back(end)
        while hole:
            if self.has_label[cell * self.index.label_count + self.index.prefixes[hole].label]:
                self.match(hole, end)
            hole = self.index.prefixes[hole].next_hole
        self.path.resize(self.path.size() - 2)
        return 0

    cdef int parse_sentence(self, int sentence) except -1 nogil:
        cdef int length = self.starts[sentence + 1] - self.starts[sentence], span = self.index.max_span, start, end
        cdef size_t cell, cells = <size_t>length * span
        cdef int32_t label
        self.sentence = self.words.data() + self.starts[sentence]
        self.has_label.assign(cells * self.index.label_count, False)
        self.is_filled.assign(cells, False)
        self.found.resize(max(cells, self.found.size()))
        # From right to left and from narrow to wide, so that a cell is complete before it serves as a hole.
        for start in range(length - 1, -1, -1):
            self.start, self.limit = start, min(length, start + span)
            self.match_word(0, start)
            cell = cell_of(start, start + 1, span)
            if not self.is_filled[cell]:
                self.is_filled[cell] = True
                for label in self.index.unknown_labels:
                    self.has_label[cell * self.index.label_count + label] = True
            for end in range(start + 1, self.limit):
                self.match_hole(0, start, end)
        for cell in range(cells):
            self.places.insert(self.places.end(), self.found[cell].begin(), self.found[cell].end())
            self.first_place.push_back(self.places.size())
            self.found[cell].clear()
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
