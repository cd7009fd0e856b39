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
from rulesel_core.kernels.hashing cimport bits_of, mix, prefetch, same_bytes, spread
from rulesel_core.kernels.key_table cimport (
    KeyTable, clear_table, close_table, insert, key_of, key_size, next_value, open_table, prefetch_entry, prefetch_slot,
    table_bytes,
)
from rulesel_core.rules.hiero.extraction cimport Extractor, Gap, Occurrence
from rulesel_core.rules.hiero.numbering cimport SideNumbers
from rulesel_core.rules.keys cimport RECORD_BYTES, field_size, hash_field, put_count, source_hash, target_hash

cdef enum Kind:
    SOURCE, TARGET, RULE

cdef enum:
    LOOK_AHEAD = 8
    # Tables that stay in the cache catch most repeats. Larger ones cost more here than they save in the shuffle.
    TABLE_BYTES = 8 << 20


cdef struct RuleTally:
    uint64_t count
    uint32_t pairs
    uint32_t last_sentence  # from 1
    uint64_t occurrences  # stored for source sides only


cdef struct Amount:  # of one number in the sentence in hand
    uint64_t count
    uint32_t occurrences
    bint passed


cdef struct Pending:
    uint64_t hashed
    size_t key_start
    uint32_t number
    uint16_t key_size, rule_size


@cython.final
cdef class RuleCounter:
    """Counts what the Bloom filter `repeated` may hold.

    `longest_runs` may give, for each source token and each target token, the longest run of words that begins there
    in a side worth counting.
    """

    cdef Extractor extractor
    cdef const uint64_t[::1] repeated
    cdef const uint8_t[::1] source_runs, target_runs
    cdef Bloom bloom
    cdef KeyTable tables[3]
    cdef SideNumbers sources, targets, rules  # rules with one number have the same links
    cdef vector[Amount] amounts[3]
    cdef vector[Pending] pending
    cdef vector[uint32_t] in_sentence  # a hash set of `pending` rules, from 1
    cdef Buffer keys
    cdef readonly uint64_t occurrences, rule_occurrences  # all, and those that passed as rules

    def __init__(self, Extractor extractor, const uint64_t[::1] repeated, longest_runs=None):
        self.source_runs, self.target_runs = longest_runs or (b"", b"")
        self.extractor, self.repeated, self.bloom = extractor, repeated, view_bloom(repeated)
        self.sources, self.targets, self.rules = [
            SideNumbers(is_target, extractor.limits.max_span, extractor.limits.max_holes) for is_target in (0, 1, 1)
        ]
        open_table(&self.tables[<int>SOURCE], sizeof(RuleTally))
        open_table(&self.tables[<int>TARGET], sizeof(RuleTally) - 8)
        open_table(&self.tables[<int>RULE], sizeof(RuleTally) - 8)

    def __dealloc__(self):
        for kind in range(3):
            close_table(&self.tables[kind])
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
        self.occurrences += self.extractor.found
        self.sum_by_number()
        cdef const Occurrence* occurrences = self.extractor.occurrences.data()
        cdef const Amount* sources = self.amounts[<int>SOURCE].data()
        cdef const Amount* targets = self.amounts[<int>TARGET].data()
        cdef Pending* pending = self.pending.data()
        cdef size_t index, first, size = 0
        for index in range(self.sources.count):
            first = self.sources.firsts[index + 1]
            pending[index].hashed, pending[index].number = source_hash(occurrences[first].fingerprint), index + 1
        self.tally(SOURCE, self.sources, self.sift(self.without_long_runs(SOURCE, self.sources, sentence)), sentence)
        for index in range(self.targets.count):
            first = self.targets.firsts[index + 1]
            pending[index].hashed, pending[index].number = target_hash(occurrences[first].fingerprint), index + 1
        self.tally(TARGET, self.targets, self.sift(self.without_long_runs(TARGET, self.targets, sentence)), sentence)
        for index in range(self.rules.count):  # a rule can be repeated only if its sides are
            first = self.rules.firsts[index + 1]
            pending[size].hashed, pending[size].number = mix(occurrences[first].fingerprint), index + 1
            size += sources[self.sources.numbers[first]].passed & targets[self.targets.numbers[index]].passed
        size = self.sift(size)
        self.in_sentence.clear()
        self.in_sentence.resize(<size_t>4 << bits_of(size))
        return self.tally(RULE, self.rules, size, sentence)

    cdef int sum_by_number(self) except -1 nogil:
        cdef const Occurrence* occurrences = self.extractor.occurrences.data()
        cdef size_t index, size = self.extractor.found
        self.sources.number(occurrences, NULL, size, NULL)
        self.rules.number(occurrences, NULL, size, self.sources.numbers.data())
        self.targets.number(occurrences, &self.rules.firsts[1], self.rules.count, NULL)
        if self.pending.size() < size:
            self.pending.resize(size)
        cdef Amount* sources = zero_amounts(self.amounts[<int>SOURCE], self.sources.count)
        cdef Amount* targets = zero_amounts(self.amounts[<int>TARGET], self.targets.count)
        cdef Amount* rules = zero_amounts(self.amounts[<int>RULE], self.rules.count)
        cdef const uint32_t* numbers = self.rules.numbers.data()
        cdef Amount* source
        for index in range(size):
            rules[numbers[index]].count += occurrences[index].count
            rules[numbers[index]].occurrences += 1
        for index in range(self.rules.count):
            source = sources + self.sources.numbers[self.rules.firsts[index + 1]]
            source.count += rules[index + 1].count
            source.occurrences += rules[index + 1].occurrences
            targets[self.targets.numbers[index]].count += rules[index + 1].count
        return 0

    cdef size_t without_long_runs(self, Kind kind, SideNumbers sides, Py_ssize_t sentence) noexcept nogil:
        """Keep those of `pending` whose runs are worth counting."""
        if not self.source_runs.shape[0]:
            return sides.count
        cdef const uint8_t* sources = &self.source_runs[self.extractor.source_offsets[sentence]]
        cdef const uint8_t* targets = &self.target_runs[self.extractor.target_offsets[sentence]]
        cdef const Occurrence* found
        cdef size_t index, kept = 0
        for index in range(sides.count):
            found, self.pending[kept] = &self.extractor.occurrences[sides.firsts[index + 1]], self.pending[index]
            if kind == SOURCE:
                kept += runs_fit(sources + found.source_start, found.source_width, found.source_gaps, found.holes)
            else:
                kept += runs_fit(targets + found.target_start, found.target_width, found.target_gaps, found.holes)
        return kept

    cdef size_t sift(self, size_t size) noexcept nogil:
        """Keep those of `pending` that the filter may hold."""
        cdef Bloom bloom = self.bloom
        cdef Pending* pending = self.pending.data()
        cdef size_t index, kept = 0
        cdef uint64_t hashed
        for index in range(min(size, <size_t>4 * LOOK_AHEAD)):
            prefetch_bloom(&bloom, pending[index].hashed)
        for index in range(size):
            prefetch_bloom(&bloom, pending[min(index + 4 * LOOK_AHEAD, size - 1)].hashed)
            hashed = pending[index].hashed
            pending[kept].hashed, pending[kept].number = hashed, pending[index].number
            kept += may_hold(&bloom, hashed)
        return kept

    cdef int tally(self, Kind kind, SideNumbers numbers, size_t size, Py_ssize_t sentence) except -1 nogil:
        """Add the first `size` of `pending`. Their keys are made first, while the table's slots are being fetched."""
        cdef KeyTable* table = &self.tables[<int>kind]
        cdef const Occurrence* occurrences = self.extractor.occurrences.data()
        cdef const Occurrence* occurrence
        cdef Pending* item
        cdef size_t index
        cdef uint8_t* key
        cdef uint8_t* end
        cdef RuleTally* tally
        cdef Amount* amount
        self.keys.size = 0
        for index in range(size):
            item = &self.pending[index]
            prefetch_slot(table, item.hashed)
            occurrence = occurrences + numbers.firsts[item.number]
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
            prefetch_entry(table, self.pending[min(index + 2 * LOOK_AHEAD, size - 1)].hashed)
            item = &self.pending[index]
            key = self.keys.data + item.key_start
            tally = <RuleTally*>insert(table, item.hashed, key, item.key_size)
            amount = &self.amounts[<int>kind][item.number]
            amount.passed = True
            tally.count += amount.count
            if kind == SOURCE:
                tally.occurrences += amount.occurrences
            elif kind == RULE:
                self.rule_occurrences += amount.occurrences
            tally.pairs += self.is_new_in_sentence(index) if kind == RULE else tally.last_sentence != sentence + 1
            tally.last_sentence = sentence + 1
        return 0

    cdef inline bint is_new_in_sentence(self, size_t index) noexcept nogil:
        """Whether no earlier rule of `pending` is the same but for its links."""
        cdef const Pending* rule = &self.pending[index]
        cdef const Pending* other
        cdef size_t last = self.in_sentence.size() - 1, slot = rule.hashed & last
        while self.in_sentence[slot]:
            other = &self.pending[self.in_sentence[slot] - 1]
            if other.hashed == rule.hashed and other.rule_size == rule.rule_size and same_bytes(
                self.keys.data + other.key_start, self.keys.data + rule.key_start, rule.rule_size
            ):
                return False
            slot = (slot + 1) & last
        self.in_sentence[slot] = index + 1
        return True

    cdef int empty_into(self, Outbox outbox, Kind kind) except -1 nogil:
        cdef KeyTable* table = &self.tables[<int>kind]
        cdef const RuleTally* tally = <RuleTally*>next_value(table, NULL)
        cdef const uint8_t* key
        cdef Buffer* bucket
        cdef uint8_t* end
        while tally != NULL:
            key = key_of(table, tally)
            bucket = &outbox.buckets[spread(hash_field(key + field_size(key) if kind == RULE else key),
                                            outbox.buckets.size())]
            end = put_short(reserve(bucket, RECORD_BYTES), key, key_size(table, tally))
            end = put_number(put_count(end, tally.count), tally.pairs)
            commit(bucket, put_number(end, tally.occurrences) if kind == SOURCE else end)
            prefetch(end + 96)
            prefetch(key + 512)
            tally = <RuleTally*>next_value(table, tally)
        clear_table(table)
        return 0


cdef inline bint runs_fit(const uint8_t* longest, int width, const Gap* gaps, int holes) noexcept nogil:
    cdef int at = 0, hole
    for hole in range(holes):
        if gaps[hole].offset - at > longest[at]:
            return False
        at = gaps[hole].offset + gaps[hole].width
    return at == width or width - at <= longest[at]


cdef inline Amount* zero_amounts(vector[Amount]& amounts, size_t count) except NULL nogil:
    amounts.assign(count + 1, Amount(0, 0, False))
    return amounts.data()
