"""Counts rules and their sides exactly, by their bytes (`keys.pxd`). Three kinds of record leave a shard:

    source   side, count, pairs, occurrences                  to the bucket of the source side
    target   side, order, count, pairs                        to the bucket of the target side
    rule     source, target, order, links, count, pairs       to the bucket of the target side

`pairs` of a rule is counted on the links it first has in each sentence, so that the sum over its links is right.
"""

cimport cython
from libc.stdint cimport uint8_t, uint16_t, uint32_t, uint64_t
from libcpp.vector cimport vector

from rulesel_core.kernels.bloom cimport Bloom, may_hold, prefetch_bloom, view_bloom
from rulesel_core.kernels.buffers cimport Buffer, Outbox, commit, put_number, put_short, release, reserve
from rulesel_core.kernels.hashing cimport mix, spread
from rulesel_core.kernels.key_table cimport (
    KeyTable, clear_table, close_table, insert, key_of, key_size, next_value, open_table, prefetch_entry, prefetch_slot,
    table_bytes,
)
from rulesel_core.rules.extraction cimport Extractor, Occurrence
from rulesel_core.rules.keys cimport RECORD_BYTES, field_size, hash_field, source_hash, target_hash

cdef enum Kind:
    SOURCE, TARGET, RULE

cdef enum:
    LOOK_AHEAD = 8
    # Tables that stay in the cache catch most repeats. Larger ones cost more here than they save in the shuffle.
    TABLE_BYTES = 8 << 20


cdef struct Tally:
    uint64_t count
    uint32_t pairs
    uint32_t last_sentence  # from 1
    uint64_t occurrences  # stored for source sides only


cdef struct Pending:
    uint64_t hashed
    size_t key_start
    uint32_t occurrence
    uint16_t key_size, rule_size


@cython.final
cdef class RuleCounter:
    """Counts what the Bloom filter `repeated` may hold."""

    cdef Extractor extractor
    cdef const uint64_t[::1] repeated
    cdef Bloom bloom
    cdef KeyTable tables[3]
    cdef KeyTable in_sentence
    cdef vector[Pending] pending, passed
    cdef Buffer keys
    cdef readonly uint64_t occurrences, rule_occurrences  # all, and those that passed as rules

    def __init__(self, Extractor extractor, const uint64_t[::1] repeated):
        self.extractor, self.repeated, self.bloom = extractor, repeated, view_bloom(repeated)
        open_table(&self.tables[<int>SOURCE], sizeof(Tally))
        open_table(&self.tables[<int>TARGET], sizeof(Tally) - 8)
        open_table(&self.tables[<int>RULE], sizeof(Tally) - 8)
        open_table(&self.in_sentence, 8)

    def __dealloc__(self):
        for kind in range(3):
            close_table(&self.tables[kind])
        close_table(&self.in_sentence)
        release(&self.keys)

    def count(self, size_t buckets, size_t buffer_bytes):
        """Yields the blocks of sources, targets and rules, by bucket, whenever the buffer is full."""
        cdef Py_ssize_t sentence = 0
        cdef Outbox sources = Outbox(buckets), targets = Outbox(buckets), rules = Outbox(buckets)
        cdef size_t table_limit = min(buffer_bytes, <size_t>TABLE_BYTES)
        while sentence < self.extractor.sentences:
            with nogil:
                while (sentence < self.extractor.sentences
                       and sources.size() + targets.size() + rules.size() < buffer_bytes):
                    while sentence < self.extractor.sentences and self.size() < table_limit:
                        self.count_sentence(sentence)
                        sentence += 1
                    self.empty_into(sources, SOURCE)
                    self.empty_into(targets, TARGET)
                    self.empty_into(rules, RULE)
            yield [sources.take(), targets.take(), rules.take()]

    cdef size_t size(self) noexcept nogil:
        return table_bytes(&self.tables[0]) + table_bytes(&self.tables[1]) + table_bytes(&self.tables[2])

    cdef int count_sentence(self, Py_ssize_t sentence) except -1 nogil:
        self.extractor.extract(sentence)
        cdef const Occurrence* occurrences = self.extractor.occurrences.data()
        cdef size_t index, size = self.extractor.found
        self.occurrences += size
        clear_table(&self.in_sentence)
        if self.pending.size() < size:
            self.pending.resize(size)
            self.passed.resize(size)
        for index in range(size):
            self.pending[index].hashed = source_hash(occurrences[index].fingerprint)
            self.pending[index].occurrence = index
        self.tally(SOURCE, self.sift(size), sentence)
        for index in range(size):
            self.pending[index].hashed = target_hash(occurrences[index].fingerprint)
        size = self.sift(size)
        self.tally(TARGET, size, sentence)
        for index in range(size):  # a rule can be repeated only if its target side is
            self.pending[index].occurrence = self.passed[index].occurrence
            self.pending[index].hashed = mix(occurrences[self.passed[index].occurrence].fingerprint)
        size = self.sift(size)
        self.rule_occurrences += size
        return self.tally(RULE, size, sentence)

    cdef size_t sift(self, size_t size) noexcept nogil:
        """Copy to `passed` those of `pending` that the filter may hold."""
        cdef Bloom bloom = self.bloom
        cdef const Pending* pending = self.pending.data()
        cdef Pending* passed = self.passed.data()
        cdef size_t index, kept = 0
        for index in range(size):
            prefetch_bloom(&bloom, pending[min(index + 4 * LOOK_AHEAD, size - 1)].hashed)
            passed[kept].hashed, passed[kept].occurrence = pending[index].hashed, pending[index].occurrence
            kept += may_hold(&bloom, pending[index].hashed)
        return kept

    cdef int tally(self, Kind kind, size_t size, Py_ssize_t sentence) except -1 nogil:
        """Add the first `size` of `passed`. Their keys are made first, while the table's slots are being fetched."""
        cdef KeyTable* table = &self.tables[<int>kind]
        cdef const Occurrence* occurrences = self.extractor.occurrences.data()
        cdef const Occurrence* occurrence
        cdef Pending* item
        cdef size_t index
        cdef uint8_t* key
        cdef uint8_t* end
        cdef Tally* tally
        cdef uint64_t* times
        self.keys.size = 0
        for index in range(size):
            item = &self.passed[index]
            prefetch_slot(table, item.hashed)
            occurrence = occurrences + item.occurrence
            key = end = reserve(&self.keys, RECORD_BYTES)
            if kind != TARGET:
                end = self.extractor.put_source(end, occurrence)
            if kind != SOURCE:
                end = self.extractor.put_target(end, occurrence)
            if kind == RULE:
                item.rule_size = end - key
                end = self.extractor.put_links(end, occurrence)
            item.key_start, item.key_size = self.keys.size, end - key
            commit(&self.keys, end)
        for index in range(size):
            prefetch_entry(table, self.passed[min(index + 2 * LOOK_AHEAD, size - 1)].hashed)
            item = &self.passed[index]
            key = self.keys.data + item.key_start
            tally = <Tally*>insert(table, item.hashed, key, item.key_size)
            tally.count += occurrences[item.occurrence].count
            if kind == SOURCE:
                tally.occurrences += 1
            if kind != RULE:
                tally.pairs += tally.last_sentence != sentence + 1
            elif tally.last_sentence != sentence + 1:
                times = <uint64_t*>insert(&self.in_sentence, item.hashed, key, item.rule_size)
                times[0] += 1
                tally.pairs += times[0] == 1
            tally.last_sentence = sentence + 1
        return 0

    cdef int empty_into(self, Outbox outbox, Kind kind) except -1 nogil:
        cdef KeyTable* table = &self.tables[<int>kind]
        cdef const Tally* tally = <Tally*>next_value(table, NULL)
        cdef const uint8_t* key
        cdef Buffer* bucket
        cdef uint8_t* end
        while tally != NULL:
            key = key_of(table, tally)
            bucket = &outbox.buckets[spread(hash_field(key + field_size(key) if kind == RULE else key),
                                            outbox.buckets.size())]
            end = put_short(reserve(bucket, RECORD_BYTES), key, key_size(table, tally))
            end = put_number(put_number(end, tally.count), tally.pairs)
            commit(bucket, put_number(end, tally.occurrences) if kind == SOURCE else end)
            tally = <Tally*>next_value(table, tally)
        clear_table(table)
        return 0
