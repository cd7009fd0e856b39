"""Counts the label vectors with which rules are extracted."""

cimport cython
from libc.stdint cimport int32_t, int64_t, uint8_t, uint32_t, uint64_t
from libcpp.string cimport string
from libcpp.vector cimport vector

from rulesel_core.kernels.bloom cimport Bloom, may_hold, prefetch_bloom, view_bloom
from rulesel_core.kernels.buffers cimport Buffer, Strings, append, put_id, release, reserve, take_id
from rulesel_core.kernels.hashing cimport hash_bytes, mix, spread
from rulesel_core.kernels.key_table cimport (
    KeyTable, clear_table, close_table, insert, key_of, key_size, next_value, open_table, table_bytes,
)
from rulesel_core.rules.hiero.extraction cimport Extractor, Occurrence
from rulesel_core.rules.keys cimport MAX_HOLES, RECORD_BYTES, count_unit, field_size
from rulesel_core.rules.side_text cimport SideFormatter
from rulesel_core.rules.span_labels cimport Label, Trees

import numpy as np

from rulesel_core.dataset.label_columns import SOURCE_LABELS, SOURCE_SYMBOL_LABELS, TARGET_PREFERENCES
from rulesel_core.rules.span_labels import JOINTS

COUNT_UNIT = count_unit()
COLUMNS = (TARGET_PREFERENCES, SOURCE_LABELS, SOURCE_SYMBOL_LABELS)

cdef enum:
    TARGET, SOURCE, SOURCE_SYMBOLS

cdef enum:
    LOOK_AHEAD = 16
    LABEL_BYTES = 8


@cython.final
cdef class VectorCounter:
    """A key is a rule's number, a column and the labels. A side whose trees are None is left out."""

    cdef Trees source_trees, target_trees
    cdef KeyTable vectors, rules
    cdef Buffer key
    cdef vector[string] joints

    def __init__(self, Trees source_trees, Trees target_trees):
        self.source_trees, self.target_trees = source_trees, target_trees
        self.joints = [joint.encode() for joint in JOINTS]
        open_table(&self.vectors, 8)
        open_table(&self.rules, 8)

    def __dealloc__(self):
        close_table(&self.vectors)
        close_table(&self.rules)
        release(&self.key)

    def add_hierarchical(self, Extractor extractor, const uint64_t[::1] table, Py_ssize_t sentence, size_t room):
        """Count the rules that the Bloom filter `table` may hold, from `sentence` on. Returns where `room` ran out."""
        cdef Bloom bloom = view_bloom(table)
        with nogil:
            while sentence < extractor.sentences:
                self.add_sentence(extractor, &bloom, sentence)
                sentence += 1
                if table_bytes(&self.vectors) + table_bytes(&self.rules) >= room:
                    break
        return sentence

    def take_sides(self, SideFormatter source_formatter, SideFormatter target_formatter):
        """The two sides of each rule that `add_hierarchical` has numbered."""
        cdef Strings sources = Strings(), targets = Strings()
        cdef const void* entry = next_value(&self.rules, NULL)
        cdef const uint8_t* key
        with nogil:
            while entry != NULL:
                key = key_of(&self.rules, entry)
                source_formatter.side(&sources.text, key, False)
                target_formatter.side(&targets.text, key + field_size(key), True)
                sources.end_string()
                targets.end_string()
                entry = next_value(&self.rules, entry)
            clear_table(&self.rules)
        return sources.finish(), targets.finish()

    def add_listed(self, const int32_t[::1] rules, const int32_t[::1] sentences, const int32_t[::1] starts,
                   const int32_t[::1] ends, const int32_t[::1] hole_offsets, const int32_t[::1] holes,
                   const int32_t[::1] target_vectors):
        """Count occurrences of 1 each. A target vector comes whole, as the id of its text, or is None."""
        cdef Py_ssize_t at, loaded = -1
        cdef bint has_tree = False, with_target = target_vectors is not None
        with nogil:
            for at in range(rules.shape[0]):
                if self.source_trees is not None and sentences[at] != loaded:
                    loaded = sentences[at]
                    has_tree = self.source_trees.load(loaded)
                if has_tree:
                    self.add_source(rules[at], starts[at], ends[at], &holes[hole_offsets[at]],
                                    (hole_offsets[at + 1] - hole_offsets[at]) // 2, count_unit())
                if with_target:
                    self.add(put_label(self.begin(rules[at], TARGET, 1), Label(0, 0, target_vectors[at])), count_unit())

    def take_vectors(self, SideFormatter source_labels, SideFormatter target_labels):
        """Of each vector: its rule, its index in `COLUMNS`, its labels between line feeds, and its count in units."""
        cdef size_t size = self.vectors.count, at
        rules, columns, counts = np.empty(size, np.int32), np.empty(size, np.uint8), np.empty(size, np.uint64)
        cdef int32_t[::1] rule = rules
        cdef uint8_t[::1] column = columns
        cdef uint64_t[::1] count = counts
        cdef Strings texts = Strings()
        cdef const void* entry = NULL
        cdef const uint8_t* key
        cdef const uint8_t* end
        with nogil:
            for at in range(size):
                entry = next_value(&self.vectors, entry)
                key = key_of(&self.vectors, entry)
                end = key + key_size(&self.vectors, entry)
                rule[at], count[at] = take_id(&key), (<const uint64_t*>entry)[0]
                column[at] = key[0]
                if key[0] == TARGET:
                    self.spell(&texts.text, key + 1, end, target_labels)
                else:
                    self.spell(&texts.text, key + 1, end, source_labels)
                texts.end_string()
            clear_table(&self.vectors)
        return rules, columns, texts.finish(), counts

    cdef int add_sentence(self, Extractor extractor, const Bloom* bloom, Py_ssize_t sentence) except -1 nogil:
        cdef bint has_source = self.source_trees is not None and self.source_trees.load(sentence)
        cdef bint has_target = self.target_trees is not None and self.target_trees.load(sentence)
        if not has_source and not has_target:
            return 0
        extractor.extract(sentence)
        cdef const Occurrence* occurrences = extractor.occurrences.data()
        cdef const Occurrence* found
        cdef int32_t holes[2 * MAX_HOLES]
        cdef size_t index, size
        cdef uint64_t* number
        cdef uint8_t* key
        cdef int hole
        for index in range(extractor.found):
            prefetch_bloom(bloom, mix(occurrences[min(index + LOOK_AHEAD, extractor.found - 1)].fingerprint))
            found = occurrences + index
            if not may_hold(bloom, mix(found.fingerprint)):
                continue
            key = reserve(&self.key, RECORD_BYTES)
            size = extractor.put_target(extractor.put_source(key, found), found) - key
            number = <uint64_t*>insert(&self.rules, mix(found.fingerprint), key, size)
            if number[0] == 0:
                number[0] = self.rules.count
            if has_source:
                for hole in range(found.holes):
                    holes[2 * hole] = found.source_start + found.source_gaps[hole].offset
                    holes[2 * hole + 1] = holes[2 * hole] + found.source_gaps[hole].width
                self.add_source(number[0] - 1, found.source_start, found.source_start + found.source_width, holes,
                                found.holes, found.count)
            if has_target:
                self.add_target(number[0] - 1, found)
        return 0

    cdef int add_target(self, uint32_t rule, const Occurrence* found) except -1 nogil:
        cdef Label holes[MAX_HOLES]
        cdef int hole, start
        for hole in range(found.holes):
            start = found.target_start + found.target_gaps[hole].offset
            holes[found.order >> 2 * hole & 3] = self.target_trees.label(start, start + found.target_gaps[hole].width)
        cdef uint8_t* out = self.begin(rule, TARGET, 1 + found.holes)
        out = put_label(out, self.target_trees.label(found.target_start, found.target_start + found.target_width))
        for hole in range(found.holes):
            out = put_label(out, holes[hole])
        return self.add(out, found.count)

    cdef int add_source(self, uint32_t rule, int start, int end, const int32_t* holes, int hole_count,
                        uint64_t count) except -1 nogil:
        cdef int hole, after
        cdef uint8_t* out = put_label(self.begin(rule, SOURCE, 1 + hole_count), self.source_trees.label(start, end))
        for hole in range(hole_count):
            out = put_label(out, self.source_trees.label(holes[2 * hole], holes[2 * hole + 1]))
        self.add(out, count)
        out = put_label(self.begin(rule, SOURCE_SYMBOLS, 1 + end - start), self.source_trees.label(start, end))
        hole = 0
        while start < end:
            after = start + 1
            if hole < hole_count and start == holes[2 * hole]:
                after = holes[2 * hole + 1]
                hole += 1
            out = put_label(out, self.source_trees.label(start, after))
            start = after
        return self.add(out, count)

    cdef uint8_t* begin(self, uint32_t rule, uint8_t column, int labels) except NULL nogil:
        cdef uint8_t* out = put_id(reserve(&self.key, 5 + LABEL_BYTES * labels), rule)
        out[0] = column
        return out + 1

    cdef int add(self, const uint8_t* end, uint64_t count) except -1 nogil:
        cdef size_t size = end - self.key.data
        (<uint64_t*>insert(&self.vectors, hash_bytes(self.key.data, size), self.key.data, size))[0] += count
        return 0

    cdef int spell(self, Buffer* out, const uint8_t* at, const uint8_t* end, SideFormatter names) except -1 nogil:
        cdef uint32_t tail
        while at < end:
            tail = take_id(&at)
            if tail & 7:
                names.word(out, take_id(&at))
                append(out, self.joints[tail & 7].data(), self.joints[tail & 7].size())
            names.word(out, tail >> 3)
            if at < end:
                append(out, <char*>b"\n", 1)
        return 0


cdef inline uint8_t* put_label(uint8_t* out, Label label) noexcept nogil:
    out = put_id(out, label.second << 3 | label.joint)
    return put_id(out, label.first) if label.joint else out


def bucket_numbers(strings, size_t buckets):
    """For each of an Arrow array's strings, a bucket that depends on its bytes alone."""
    _, offset_buffer, data = strings.buffers()
    cdef const int32_t[::1] offsets = np.frombuffer(offset_buffer, np.int32)[strings.offset:]
    cdef const uint8_t[::1] text = np.frombuffer(data, np.uint8)
    numbers = np.empty(len(strings), np.int64)
    cdef int64_t[::1] number = numbers
    cdef Py_ssize_t row, at
    cdef uint64_t hashed
    with nogil:
        for row in range(number.shape[0]):
            hashed = 0
            for at in range(offsets[row], offsets[row + 1]):
                hashed = (hashed ^ text[at]) * 0x100000001B3ULL
            number[row] = spread(mix(hashed), buckets)
    return numbers
