"""Attaches the negatives (section 3.1): one bucket's examples, in rows beside all candidates of their source side."""

cimport cython
from libc.string cimport memcmp
from libcpp.algorithm cimport sort

from rulesel_core.generation.hiero.candidates cimport CandidateIndex
from rulesel_core.generation.hiero.occurrences cimport (
    HAS_CONTEXT, SEVERAL_TARGETS, first_place, place_at, place_size, take_rest,
)
from rulesel_core.kernels.buffers cimport PADDING, commit, put_bytes, put_short, release, reserve, take_id, take_number
from rulesel_core.kernels.hashing cimport hash_bytes, mix, prefetch
from rulesel_core.kernels.key_table cimport KeyTable, find, prefetch_entry, prefetch_slot
from rulesel_core.rules.keys cimport RECORD_BYTES, field_size, take_field

import numpy as np

from rulesel_core.generation.rows import cut_rows

cdef enum:
    BATCH = 64  # rules that are looked up together, so that their cache misses overlap


@cython.final
cdef class HieroRows:
    """The rows of one split. Their order is pseudo-random, so that any row group is a fair sample."""

    def __init__(self, HieroCandidates candidates, blocks, size_t total_bytes):
        cdef const uint8_t[::1] block
        cdef const uint8_t* start
        self.candidates = candidates
        self.records.reserve(total_bytes // 48)
        reserve(&self.received, total_bytes)  # one piece, because that can lie on huge pages
        for block in blocks:
            if self.received.size + block.shape[0] > total_bytes:
                raise ValueError("the blocks have more than total_bytes")
            start = self.received.data + self.received.size
            with nogil:
                commit(&self.received, put_bytes(<uint8_t*>start, &block[0], block.shape[0]))
                self.add(start, start + block.shape[0] - PADDING)
        examples = np.zeros(candidates.groups.size(), np.int64)
        cdef int64_t[::1] of_group = examples
        cdef const int64_t[::1] groups, earlier, sizes
        with nogil:
            self.group_records(of_group)
        groups, earlier, sizes = cut_rows(examples)
        with nogil:
            self.order_rows(groups, earlier, sizes)

    def __dealloc__(self):
        release(&self.received)
        release(&self.keys)

    cdef int add(self, const uint8_t* at, const uint8_t* end) except -1 nogil:
        cdef const KeyTable* table = &self.candidates.choices
        cdef vector[RuleKey] lookups
        cdef SentenceRecord batch[BATCH]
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
                    lookups.push_back(RuleKey(0, self.keys.size, source_size + size))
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

    cdef int keep(self, SentenceRecord record, const RuleKey* lookups, size_t targets) except -1 nogil:
        """Keep the places where a rule really is in the table."""
        cdef const CandidateIndex* choice
        cdef size_t index, found = 0
        if targets > 1:
            record.candidate = self.choices.size()
            self.choices.push_back(targets)
        for index in range(targets):
            choice = <CandidateIndex*>find(&self.candidates.choices, lookups[index].hashed,
                                   self.keys.data + lookups[index].start, lookups[index].size)
            if choice != NULL:
                record.group = choice.group
                found += 1
            if targets > 1:
                self.choices.push_back(-1 if choice == NULL else <int32_t>choice.candidate)
            elif found:
                record.candidate = choice.candidate
        if found == 0:
            return 0
        cdef Cursor cursor
        if found < targets:
            cursor, found = first_place(record.rest), 0
            for index in range(record.examples):
                found += self.pass_place(&cursor, &record)
            record.examples = found
        self.records.push_back(record)
        return 0

    cdef bint pass_place(self, Cursor* cursor, const SentenceRecord* record) noexcept nogil:
        """Go on to the next place. Returns whether this one is an example."""
        cdef uint32_t target = cursor.layout & SEVERAL_TARGETS != 0
        cdef bint is_example = not target
        cursor.at += place_size(cursor.holes)
        while target & 1:
            target = take_id(&cursor.at)
            is_example |= self.choices[record.candidate + 1 + (target >> 1)] >= 0
        if cursor.layout & HAS_CONTEXT:
            take_field(&cursor.at)
        return is_example

    cdef int group_records(self, int64_t[::1] examples) except -1 nogil:
        """Sort the records by group and sentence, and count the examples of each group."""
        cdef size_t groups = self.candidates.groups.size(), index, group
        cdef vector[uint32_t] ends = vector[uint32_t](groups + 1)
        cdef vector[SentenceRecord] arrived
        arrived.swap(self.records)
        self.records.resize(arrived.size() + LOOK_AHEAD)
        cdef SentenceRecord* records = self.records.data()
        for index in range(arrived.size()):
            ends[arrived[index].group + 1] += 1
            examples[arrived[index].group] += arrived[index].examples
        for group in range(groups):
            ends[group + 1] += ends[group]
        for index in range(arrived.size()):
            prefetch(records + ends[arrived[min(index + 2 * LOOK_AHEAD, arrived.size() - 1)].group])
            records[ends[arrived[index].group]] = arrived[index]
            ends[arrived[index].group] += 1
        index = 0
        for group in range(groups):
            order_records(records + index, records + ends[group])
            index = ends[group]
        return 0

    cdef int order_rows(self, const int64_t[::1] groups, const int64_t[::1] earlier,
                        const int64_t[::1] sizes) except -1 nogil:
        cdef size_t record = 0, taken = 0, row
        cdef const Group* group
        for row in range(<size_t>groups.shape[0]):
            group = &self.candidates.groups[groups[row]]
            self.rows.push_back(RowExtent(mix(group.hashed + earlier[row]), group, record, taken, sizes[row]))
            taken += sizes[row]
            while taken and taken >= self.records[record].examples:
                taken -= self.records[record].examples
                record += 1
        sort(self.rows.begin(), self.rows.end(), row_precedes)
        return 0


cdef void order_records(SentenceRecord* first, SentenceRecord* end) noexcept nogil:
    """Their sentences nearly always arrive in order. Only matches have several records in a sentence."""
    cdef SentenceRecord* same = first
    cdef SentenceRecord* at
    while same < end:
        at = same + 1
        while at < end and at.sentence == same.sentence:
            at += 1
        if at < end and at.sentence < same.sentence:
            sort(first, end, record_precedes)
            return
        if at > same + 1:
            sort(same, at, record_precedes)
        same = at


cdef inline bint record_precedes(const SentenceRecord& one, const SentenceRecord& other) noexcept nogil:
    if one.sentence != other.sentence:
        return one.sentence < other.sentence
    return place_at(first_place(one.rest)) < place_at(first_place(other.rest))


cdef bint row_precedes(const RowExtent& one, const RowExtent& other) noexcept nogil:
    if one.rank != other.rank:
        return one.rank < other.rank
    cdef size_t size = min(field_size(one.group.source), field_size(other.group.source))
    return memcmp(one.group.source, other.group.source, size) < 0
