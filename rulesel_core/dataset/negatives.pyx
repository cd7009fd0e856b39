"""Attaches the negatives (section 3.1): one bucket's examples, in rows beside all candidates of their source side."""

cimport cython
from libc.stdint cimport int16_t, int32_t, uint8_t, uint32_t, uint64_t
from libc.string cimport memcmp
from libcpp.algorithm cimport sort
from libcpp.vector cimport vector

from rulesel_core.dataset.candidates cimport Candidates, Choice, Group
from rulesel_core.dataset.sightings cimport (
    HAS_CONTEXT, SEVERAL_TARGETS, WORD_BYTES, Cursor, first_place, place_at, place_size, take_rest, unpack_place,
)
from rulesel_core.features.context_reader cimport WORD, Probe, Span
from rulesel_core.kernels.buffers cimport (
    PADDING, Buffer, commit, put_bytes, put_short, release, reserve, take_id, take_number,
)
from rulesel_core.kernels.hashing cimport first_bytes, hash_bytes, mix, prefetch, word_at
from rulesel_core.kernels.key_table cimport KeyTable, find, prefetch_entry, prefetch_slot
from rulesel_core.rules.keys cimport MAX_HOLES, RECORD_BYTES, field_size, take_field

from collections import namedtuple

import numpy as np

RowGroup = namedtuple("RowGroup", "groups example_offsets sentences starts widths ids correct elsewhere")


cdef enum:
    BATCH = 64  # rules that are looked up together, so that their cache misses overlap
    LOOK_AHEAD = 8


cdef struct Sighting:
    const uint8_t* rest
    int32_t sentence
    uint32_t group, examples
    uint32_t candidate  # with several targets: where their number and their candidates stand in `Rows.choices`


cdef struct Lookup:
    uint64_t hashed
    size_t start, size


cdef struct Row:
    uint64_t rank
    const Group* group
    uint32_t first, skipped, examples  # its first sighting, and those examples of it that the row before has


cdef struct Columns:  # of the row group in hand; `ids`, `starts` and `widths` have a column for each probe or span
    size_t size, filled
    int32_t* sentences
    int32_t* ids
    int16_t* starts
    int16_t* widths
    int32_t* correct_ends
    int32_t* elsewhere_ends


@cython.final
cdef class Rows:
    """The rows of one split. Their order is pseudo-random, so that any row group is a fair sample."""

    cdef Candidates candidates
    cdef Buffer records
    cdef vector[Sighting] sightings
    cdef vector[int32_t] choices  # -1 for a rule that is not in the table
    cdef vector[Row] rows
    cdef Buffer keys
    cdef vector[int32_t] in_sentence, correct, elsewhere
    cdef vector[Probe] word_probes  # with `reading` as the number of the column
    cdef vector[int] other_columns
    cdef int margin
    cdef readonly uint64_t examples, ambiguous, cost0, cost1, most_frequent_correct

    def __init__(self, Candidates candidates, blocks, size_t total_bytes, size_t examples_per_row):
        cdef const uint8_t[::1] block
        cdef uint8_t* copy
        self.candidates = candidates
        self.sightings.reserve(total_bytes // 48)
        reserve(&self.records, total_bytes)  # one piece, because that can lie on huge pages
        for block in blocks:
            if self.records.size + block.shape[0] > total_bytes:
                raise ValueError("the blocks have more than total_bytes")
            with nogil:
                copy = self.records.data + self.records.size
                commit(&self.records, put_bytes(copy, &block[0], block.shape[0]))
                self.add(copy, copy + block.shape[0] - PADDING)
        with nogil:
            self.cut_rows(examples_per_row)

    def __dealloc__(self):
        release(&self.records)
        release(&self.keys)

    cdef int add(self, const uint8_t* at, const uint8_t* end) except -1 nogil:
        cdef const KeyTable* table = &self.candidates.choices
        cdef vector[Lookup] lookups
        cdef Sighting batch[BATCH]
        cdef size_t ends[BATCH + 1]
        cdef const uint8_t* source
        cdef uint8_t* key
        cdef size_t source_size, size, count, index
        ends[0] = 0
        while at < end:
            lookups.clear()
            count = self.keys.size = 0
            while at < end and lookups.size() < BATCH:
                prefetch(at + 1024)
                source = take_field(&at)
                take_id(&at)
                source_size = at - source
                while at[0]:
                    key, size = reserve(&self.keys, RECORD_BYTES), field_size(at) + 1
                    lookups.push_back(Lookup(0, self.keys.size, source_size + size))
                    commit(&self.keys, put_short(put_short(key, source, source_size), at, size))
                    at += size
                at += 1
                batch[count].sentence = take_number(&at)
                batch[count].examples = take_id(&at)
                batch[count].rest = take_rest(&at)
                count += 1
                ends[count] = lookups.size()
            for index in range(lookups.size()):
                lookups[index].hashed = hash_bytes(self.keys.data + lookups[index].start, lookups[index].size)
                prefetch_slot(table, lookups[index].hashed)
            for index in range(lookups.size()):
                prefetch_entry(table, lookups[index].hashed)
            for index in range(count):
                self.keep(batch[index], &lookups[ends[index]], ends[index + 1] - ends[index])
        return 0

    cdef inline int keep(self, Sighting sighting, const Lookup* lookups, size_t targets) except -1 nogil:
        """Keep the places where a rule really is in the table."""
        cdef const Choice* choice
        cdef size_t index, found = 0
        if targets > 1:
            sighting.candidate = self.choices.size()
            self.choices.push_back(targets)
        for index in range(targets):
            choice = <Choice*>find(&self.candidates.choices, lookups[index].hashed,
                                   self.keys.data + lookups[index].start, lookups[index].size)
            if choice != NULL:
                sighting.group = choice.group
                found += 1
            if targets > 1:
                self.choices.push_back(-1 if choice == NULL else <int32_t>choice.candidate)
            elif found:
                sighting.candidate = choice.candidate
        if found == 0:
            return 0
        cdef Cursor cursor
        if found < targets:
            cursor, found = first_place(sighting.rest), 0
            for index in range(sighting.examples):
                found += self.pass_place(&cursor, &sighting)
            sighting.examples = found
        self.sightings.push_back(sighting)
        return 0

    cdef bint pass_place(self, Cursor* cursor, const Sighting* sighting) noexcept nogil:
        """Go on to the next place. Returns whether this one is an example."""
        cdef uint32_t target = cursor.layout & SEVERAL_TARGETS != 0
        cdef bint is_example = not target
        cursor.at += place_size(cursor.holes)
        while target & 1:
            target = take_id(&cursor.at)
            is_example |= self.choices[sighting.candidate + 1 + (target >> 1)] >= 0
        if cursor.layout & HAS_CONTEXT:
            take_field(&cursor.at)
        return is_example

    cdef int cut_rows(self, size_t examples_per_row) except -1 nogil:
        cdef size_t groups = self.candidates.groups.size(), index, group, before, taken
        cdef vector[uint32_t] ends = vector[uint32_t](groups + 1)
        cdef vector[Sighting] arrived
        cdef Row row
        arrived.swap(self.sightings)
        self.sightings.resize(arrived.size() + LOOK_AHEAD)
        cdef Sighting* sightings = self.sightings.data()
        for index in range(arrived.size()):
            ends[arrived[index].group + 1] += 1
        for group in range(groups):
            ends[group + 1] += ends[group]
        for index in range(arrived.size()):
            prefetch(sightings + ends[arrived[min(index + 2 * LOOK_AHEAD, arrived.size() - 1)].group])
            sightings[ends[arrived[index].group]] = arrived[index]
            ends[arrived[index].group] += 1
        index = 0
        for group in range(groups):
            row.group, before, taken = &self.candidates.groups[group], 0, 0
            order_sightings(sightings + index, sightings + ends[group])
            while index < ends[group]:
                row.rank, row.first, row.skipped, row.examples = mix(row.group.hashed + before), index, taken, 0
                while index < ends[group] and row.examples + sightings[index].examples - taken <= examples_per_row:
                    row.examples += sightings[index].examples - taken
                    index, taken = index + 1, 0
                if index < ends[group]:
                    taken += examples_per_row - row.examples
                    row.examples = examples_per_row
                before += row.examples
                self.rows.push_back(row)
        sort(self.rows.begin(), self.rows.end(), row_precedes)
        return 0

    def row_groups(self, size_t size, int max_holes, probes, int margin, bint training):
        """Yields `RowGroup`s of about `size` examples and candidates. `probes` are as for a `ContextReader`.

        `ids[p]` are ids of probe `p`'s vocabulary, or 0 for null.
        """
        cdef size_t first = 0, end = 0, examples, candidates
        self.margin = margin
        self.word_probes.clear()
        self.other_columns.clear()
        for column, (reading, hole, from_last, offset) in enumerate(probes):
            if reading == WORD:
                self.word_probes.push_back(Probe(column, hole, from_last, offset))
            else:
                self.other_columns.push_back(column)
        while end < self.rows.size():
            first, examples, candidates = end, 0, 0
            while end < self.rows.size() and examples + candidates < size:
                examples += self.rows[end].examples
                candidates += self.rows[end].group.candidates
                end += 1
            yield self.row_group(first, end, examples, max_holes, training)

    cdef object row_group(self, size_t first, size_t end, size_t examples, int max_holes, bint training):
        cdef size_t probes = self.word_probes.size() + self.other_columns.size(), index
        groups, offsets = np.empty(end - first, np.int32), np.zeros(end - first + 1, np.int32)
        sentences, list_ends = np.empty(examples, np.int32), np.zeros((2, examples + 1), np.int32)
        places, ids = np.zeros((2, max_holes + 1, examples), np.int16), np.zeros((probes, examples), np.int32)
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
                    prefetch(&self.sightings[self.rows[index + 2 * LOOK_AHEAD].first])
                    prefetch(self.rows[index + 2 * LOOK_AHEAD].group)
                if index + 2 < end:
                    self.fetch_start(&self.rows[index + 2])
                self.fill_row(&columns, &self.rows[index], training)
                group_of[index - first] = self.rows[index].group - self.candidates.groups.data()
                offset[index - first + 1] = columns.filled
        return RowGroup(groups, offsets, sentences, places[0], places[1], ids,
                        (list_ends[0], copied(self.correct)), (list_ends[1], copied(self.elsewhere)))

    cdef inline void fetch_start(self, const Row* row) noexcept nogil:
        cdef size_t index
        for index in range(row.first, row.first + min(row.examples, <uint32_t>LOOK_AHEAD)):
            fetch_rest(&self.sightings[index])

    cdef int fill_row(self, Columns* columns, const Row* row, bint training) except -1 nogil:
        cdef size_t first = columns.filled, end = first + row.examples, first_correct = self.correct.size(), at
        cdef const Sighting* sighting = &self.sightings[row.first]
        cdef size_t skipped = row.skipped, probes = 0
        cdef int holes = row.group.holes
        while probes < self.word_probes.size() and self.word_probes[probes].hole <= holes:
            probes += 1
        while columns.filled < end:
            fetch_rest(sighting + LOOK_AHEAD)
            self.fill_examples(columns, sighting, skipped, min(sighting.examples - skipped, end - columns.filled),
                               holes, probes, training)
            sighting, skipped = sighting + 1, 0
        self.examples += row.examples
        self.cost0 += self.correct.size() - first_correct
        self.cost1 += <uint64_t>row.group.candidates * row.examples - (self.correct.size() - first_correct)
        if row.group.candidates > 1:
            self.ambiguous += row.examples
            for at in range(first_correct, self.correct.size()):
                self.most_frequent_correct += self.correct[at] == 0
        return 0

    cdef inline int fill_examples(self, Columns* columns, const Sighting* sighting, size_t skipped, size_t count,
                                  int holes, size_t probes, bint training) except -1 nogil:
        cdef Cursor cursor = first_place(sighting.rest)
        cdef int word_bytes = (cursor.layout & WORD_BYTES) + 1, hole
        cdef uint64_t word_mask = first_bytes(word_bytes)
        cdef Span spans[MAX_HOLES + 1]
        unpack_place(place_at(cursor), holes, spans)
        cdef const uint8_t* words = cursor.window + (self.margin - spans[0].start) * word_bytes
        while skipped:
            skipped -= self.pass_place(&cursor, sighting)
        if cursor.layout & SEVERAL_TARGETS:
            self.gather_sentence(sighting, training)
        cdef size_t example = columns.filled, size = columns.size, index
        cdef const uint8_t* context
        cdef const Probe* probe
        columns.filled += count
        while example < columns.filled:
            unpack_place(place_at(cursor), holes, spans)
            cursor.at += place_size(holes)
            if not cursor.layout & SEVERAL_TARGETS:
                self.correct.push_back(sighting.candidate)
            elif not self.label(&cursor, sighting):
                if cursor.layout & HAS_CONTEXT:
                    take_field(&cursor.at)
                continue
            columns.sentences[example] = sighting.sentence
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

    cdef int gather_sentence(self, const Sighting* sighting, bint training) except -1 nogil:
        """Collect the candidates that a training sentence gave at any place."""
        cdef const int32_t* choices = &self.choices[sighting.candidate]
        cdef int index
        self.in_sentence.clear()
        for index in range(1, choices[0] + 1 if training else 0):
            if choices[index] >= 0:
                self.in_sentence.push_back(choices[index])
        sort(self.in_sentence.begin(), self.in_sentence.end())
        return 0

    cdef int label(self, Cursor* cursor, const Sighting* sighting) except -1 nogil:
        """Append one place's `correct` and `elsewhere`. Returns whether it is an example."""
        cdef size_t at = self.correct.size(), index
        cdef uint32_t target = 1
        while target & 1:
            target = take_id(&cursor.at)
            if self.choices[sighting.candidate + 1 + (target >> 1)] >= 0:
                self.correct.push_back(self.choices[sighting.candidate + 1 + (target >> 1)])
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


cdef inline void fetch_rest(const Sighting* sighting) noexcept nogil:
    prefetch(sighting.rest)
    prefetch(sighting.rest + 48)


cdef object copied(vector[int32_t]& numbers):
    return np.frombuffer((<char*>numbers.data())[:4 * numbers.size()] if numbers.size() else b"", np.int32)


cdef void order_sightings(Sighting* first, Sighting* end) noexcept nogil:
    """Their sentences nearly always arrive in order. Only matches have several sightings in a sentence."""
    cdef Sighting* same = first
    cdef Sighting* at
    while same < end:
        at = same + 1
        while at < end and at.sentence == same.sentence:
            at += 1
        if at < end and at.sentence < same.sentence:
            sort(first, end, sighting_precedes)
            return
        if at > same + 1:
            sort(same, at, sighting_precedes)
        same = at


cdef inline bint sighting_precedes(const Sighting& one, const Sighting& other) noexcept nogil:
    if one.sentence != other.sentence:
        return one.sentence < other.sentence
    return place_at(first_place(one.rest)) < place_at(first_place(other.rest))


cdef bint row_precedes(const Row& one, const Row& other) noexcept nogil:
    if one.rank != other.rank:
        return one.rank < other.rank
    cdef size_t size = min(field_size(one.group.source), field_size(other.group.source))
    return memcmp(one.group.source, other.group.source, size) < 0
