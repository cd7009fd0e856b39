"""Unpacks the records of `HieroRows` into the columns of their examples, one row group at a time."""

cimport cython
from libc.stdint cimport int16_t, int32_t, uint8_t, uint32_t, uint64_t
from libcpp.algorithm cimport sort
from libcpp.vector cimport vector

from rulesel_core.features.context_reader cimport WORD, ProbeCode, Span
from rulesel_core.generation.hiero.negatives cimport LOOK_AHEAD, RowExtent, HieroRows, SentenceRecord
from rulesel_core.generation.hiero.occurrences cimport (
    HAS_CONTEXT, SEVERAL_TARGETS, WORD_BYTES, Cursor, first_place, place_at, place_size, unpack_place,
)
from rulesel_core.kernels.buffers cimport take_id
from rulesel_core.kernels.hashing cimport first_bytes, prefetch, word_at
from rulesel_core.rules.keys cimport MAX_HOLES, take_field

from collections import namedtuple

import numpy as np

UnpackedRows = namedtuple("UnpackedRows", "groups example_offsets sentences starts widths ids correct elsewhere")


cdef struct Columns:  # of the row group in hand; `ids`, `starts` and `widths` have a column for each probe or span
    size_t size, filled
    int32_t* sentences
    int32_t* ids
    int16_t* starts
    int16_t* widths
    int32_t* correct_ends
    int32_t* elsewhere_ends


def row_groups(HieroRows split, size_t size, context, bint training):
    """Yields `UnpackedRows` of about `size` examples and candidates. `ids[p]` are those of the context's probe `p`."""
    cdef Unpacker unpacker = Unpacker(split, context, training)
    cdef size_t first = 0, end = 0, examples, candidates
    while end < split.rows.size():
        first, examples, candidates = end, 0, 0
        while end < split.rows.size() and examples + candidates < size:
            examples += split.rows[end].examples
            candidates += split.rows[end].group.candidates
            end += 1
        yield unpacker.row_group(first, end, examples)


@cython.final
cdef class Unpacker:
    cdef HieroRows split
    cdef int max_holes, margin
    cdef bint training
    cdef vector[ProbeCode] word_probes  # with `reading` as the number of the column
    cdef vector[int] other_columns
    cdef vector[int32_t] in_sentence, correct, elsewhere

    def __init__(self, HieroRows split, context, bint training):
        self.split, self.max_holes, self.margin, self.training = split, context.max_holes, context.margin, training
        for column, (reading, hole, from_last, offset) in enumerate(context.codes):
            if reading == WORD:
                self.word_probes.push_back(ProbeCode(column, hole, from_last, offset, 0))
            else:
                self.other_columns.push_back(column)

    cdef object row_group(self, size_t first, size_t end, size_t examples):
        cdef size_t probes = self.word_probes.size() + self.other_columns.size(), index
        groups, offsets = np.empty(end - first, np.int32), np.zeros(end - first + 1, np.int32)
        sentences, list_ends = np.empty(examples, np.int32), np.zeros((2, examples + 1), np.int32)
        places, ids = np.zeros((2, self.max_holes + 1, examples), np.int16), np.zeros((probes, examples), np.int32)
        cdef int32_t[::1] group_of = groups, offset = offsets, sentence = sentences
        cdef int32_t[:, ::1] list_end = list_ends, id_of = ids
        cdef int16_t[:, :, ::1] place = places
        cdef Columns columns = Columns(examples, 0, &sentence[0], &id_of[0, 0], &place[0, 0, 0], &place[1, 0, 0],
                                       &list_end[0, 1], &list_end[1, 1])
        self.correct.clear()
        self.elsewhere.clear()
        with nogil:
            for index in range(first, end):
                if index + 2 * LOOK_AHEAD < end:
                    prefetch(&self.split.records[self.split.rows[index + 2 * LOOK_AHEAD].first])
                    prefetch(self.split.rows[index + 2 * LOOK_AHEAD].group)
                if index + 2 < end:
                    self.fetch_start(&self.split.rows[index + 2])
                self.fill_row(&columns, &self.split.rows[index])
                group_of[index - first] = self.split.rows[index].group - self.split.candidates.groups.data()
                offset[index - first + 1] = columns.filled
        return UnpackedRows(groups, offsets, sentences, places[0], places[1], ids,
                        (list_ends[0], copied(self.correct)), (list_ends[1], copied(self.elsewhere)))

    cdef inline void fetch_start(self, const RowExtent* row) noexcept nogil:
        cdef size_t index
        for index in range(row.first, row.first + min(row.examples, <uint32_t>LOOK_AHEAD)):
            fetch_rest(&self.split.records[index])

    cdef int fill_row(self, Columns* columns, const RowExtent* row) except -1 nogil:
        cdef size_t first = columns.filled, end = first + row.examples, first_correct = self.correct.size(), at
        cdef const SentenceRecord* record = &self.split.records[row.first]
        cdef size_t skipped = row.skipped, probes = 0
        cdef int holes = row.group.holes
        while probes < self.word_probes.size() and self.word_probes[probes].hole <= holes:
            probes += 1
        while columns.filled < end:
            fetch_rest(record + LOOK_AHEAD)
            self.fill_examples(columns, record, skipped, min(record.examples - skipped, end - columns.filled),
                               holes, probes)
            record, skipped = record + 1, 0
        self.split.examples += row.examples
        self.split.cost0 += self.correct.size() - first_correct
        self.split.cost1 += <uint64_t>row.group.candidates * row.examples - (self.correct.size() - first_correct)
        if row.group.candidates > 1:
            self.split.ambiguous += row.examples
            for at in range(first_correct, self.correct.size()):
                self.split.most_frequent_correct += self.correct[at] == 0
        return 0

    cdef inline int fill_examples(self, Columns* columns, const SentenceRecord* record, size_t skipped, size_t count,
                                  int holes, size_t probes) except -1 nogil:
        cdef Cursor cursor = first_place(record.rest)
        cdef int word_bytes = (cursor.layout & WORD_BYTES) + 1, hole
        cdef uint64_t word_mask = first_bytes(word_bytes)
        cdef Span spans[MAX_HOLES + 1]
        unpack_place(place_at(cursor), holes, spans)
        cdef const uint8_t* words = cursor.window + (self.margin - spans[0].start) * word_bytes
        while skipped:
            skipped -= self.split.pass_place(&cursor, record)
        if cursor.layout & SEVERAL_TARGETS:
            self.gather_sentence(record)
        cdef size_t example = columns.filled, size = columns.size, index
        cdef const uint8_t* context
        cdef const ProbeCode* probe
        columns.filled += count
        while example < columns.filled:
            unpack_place(place_at(cursor), holes, spans)
            cursor.at += place_size(holes)
            if not cursor.layout & SEVERAL_TARGETS:
                self.correct.push_back(record.candidate)
            elif not self.label(&cursor, record):
                if cursor.layout & HAS_CONTEXT:
                    take_field(&cursor.at)
                continue
            columns.sentences[example] = record.sentence
            columns.correct_ends[example], columns.elsewhere_ends[example] = self.correct.size(), self.elsewhere.size()
            for hole in range(holes + 1):
                columns.starts[hole * size + example] = spans[hole].start
                columns.widths[hole * size + example] = spans[hole].width
            for index in range(probes):
                probe = &self.word_probes[index]
                columns.ids[probe.reading * size + example] = word_mask & word_at(words + word_bytes * (
                    spans[probe.hole].start + probe.from_last * (spans[probe.hole].width - 1) + probe.offset))
            if cursor.layout & HAS_CONTEXT:
                context, index = take_field(&cursor.at) + 1, 0
                while context < cursor.at:
                    columns.ids[self.other_columns[index] * size + example] = take_id(&context)
                    index += 1
            example += 1
        return 0

    cdef int gather_sentence(self, const SentenceRecord* record) except -1 nogil:
        """Collect the candidates that a training sentence gave at any place."""
        cdef const int32_t* choices = &self.split.choices[record.candidate]
        cdef int index
        self.in_sentence.clear()
        for index in range(1, choices[0] + 1 if self.training else 0):
            if choices[index] >= 0:
                self.in_sentence.push_back(choices[index])
        sort(self.in_sentence.begin(), self.in_sentence.end())
        return 0

    cdef int label(self, Cursor* cursor, const SentenceRecord* record) except -1 nogil:
        """Append one place's `correct` and `elsewhere`. Returns whether it is an example."""
        cdef size_t at = self.correct.size(), index
        cdef uint32_t target = 1
        while target & 1:
            target = take_id(&cursor.at)
            if self.split.choices[record.candidate + 1 + (target >> 1)] >= 0:
                self.correct.push_back(self.split.choices[record.candidate + 1 + (target >> 1)])
        if at == self.correct.size():
            return False
        if at + 1 < self.correct.size():
            sort(self.correct.begin() + at, self.correct.end())
        for index in range(self.in_sentence.size()):
            if at < self.correct.size() and self.correct[at] == self.in_sentence[index]:
                at += 1
            else:
                self.elsewhere.push_back(self.in_sentence[index])
        return True


cdef inline void fetch_rest(const SentenceRecord* record) noexcept nogil:
    prefetch(record.rest)
    prefetch(record.rest + 48)


cdef object copied(vector[int32_t]& numbers):
    return np.frombuffer((<char*>numbers.data())[:4 * numbers.size()] if numbers.size() else b"", np.int32)
