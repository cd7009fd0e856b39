"""Makes the rule table of one bucket of source sides: filter, order, probabilities and lexical weights."""

cimport cython
from libc.stdint cimport int32_t, int64_t, uint8_t, uint32_t, uint64_t
from libc.string cimport memcmp
from libcpp.algorithm cimport lower_bound, sort
from libcpp.vector cimport vector

from rulesel_core.kernels.buffers cimport (
    Buffer, Outbox, Strings, append, block_end, commit, put_bytes, put_id, put_number, release, reserve, take_number,
)
from rulesel_core.kernels.hashing cimport lowest_bit, mix, prefetch
from rulesel_core.kernels.key_table cimport KeyTable, close_table, find, open_table
from rulesel_core.kernels.lookups cimport LOOKUPS_AT_ONCE, Lookups, announce, fetch_entries, insert_announced
from rulesel_core.rules.hiero.cooccurrence cimport CooccurrenceTest
from rulesel_core.rules.keys cimport (
    RECORD_BYTES, bucket_of_part, count_unit, field_size, rounded_count, rule_fingerprint, side_hash, source_hash,
    take_count, take_field, transpose,
)
from rulesel_core.rules.side_text cimport SideFormatter, Unpacked, format_links, unpack_rule
from rulesel_core.rules.table_filter cimport TableFilter

import numpy as np


cdef struct Source:
    uint64_t count, pairs, occurrences


cdef struct Rule:
    uint64_t source_hash
    const uint8_t* source  # within its block; the target side, order, links and inverse links follow
    const Source* source_total
    uint64_t count, target_count
    uint32_t pairs, target_pairs
    const Buffer* spelled  # holds its target side as text
    size_t text_start, text_size


cdef enum:
    REMEMBERED_BITS = 14
    LOOK_AHEAD = 8


cdef struct Remembered:
    uint64_t words
    double weight


@cython.final
cdef class WordWeights:
    """w(word | given word), from `Lexicon`'s rows. Word 0 is NULL."""

    cdef const int64_t[::1] offsets
    cdef const int32_t[::1] words
    cdef const double[::1] weights
    cdef vector[Remembered] recent

    def __init__(self, offsets, words, weights):
        self.offsets, self.words, self.weights = offsets, words, weights
        self.recent.assign(1 << REMEMBERED_BITS, Remembered(0, 0))

    cdef inline double weight(self, int32_t word, uint32_t given) noexcept nogil:
        cdef uint64_t words = <uint64_t>given << 32 | word
        cdef Remembered* known = &self.recent[mix(words) >> (64 - REMEMBERED_BITS)]
        if known.words != words:
            known[0] = Remembered(words, self.search(word, given))
        return known.weight

    cdef double search(self, int32_t word, uint32_t given) noexcept nogil:
        cdef const int32_t* words = &self.words[0]
        cdef int64_t first = self.offsets[given]
        cdef int64_t last = min(self.offsets[given + 1] - 1, first + word)  # a frequent word stands early in its row
        return self.weights[lower_bound(words + first, words + last, word) - words]

    cdef double of_side(self, const uint32_t* side, int length, const uint32_t* links,
                        const uint32_t* given) noexcept nogil:
        """The lexical weight of Koehn et al. (2003): over the words, the product of the mean over their links."""
        cdef double product = 1, total
        cdef int at, count
        cdef uint32_t bits
        for at in range(length):
            if side[at]:
                total, count, bits = 0, 0, links[at]
                while bits:
                    total += self.weight(side[at], given[lowest_bit(bits)])
                    count += 1
                    bits &= bits - 1
                product *= total / count if count else self.weight(side[at], 0)
        return product


@cython.final
cdef class RuleTable:
    """Give it all sources, then all rules, then call `select`. A `cooccurrence` test takes the filter's place."""

    cdef KeyTable sources
    cdef list blocks
    cdef vector[Rule] rules, untested
    cdef vector[int64_t] starts  # of each source side's rules, and the end
    cdef Buffer targets
    cdef TableFilter table_filter
    cdef CooccurrenceTest cooccurrence
    cdef SideFormatter source_formatter, target_formatter

    def __init__(self, SideFormatter source_formatter, SideFormatter target_formatter, TableFilter table_filter,
                 CooccurrenceTest cooccurrence=None):
        self.table_filter, self.cooccurrence = table_filter, cooccurrence
        self.source_formatter, self.target_formatter, self.blocks = source_formatter, target_formatter, []
        open_table(&self.sources, sizeof(Source))

    def __dealloc__(self):
        close_table(&self.sources)
        release(&self.targets)

    def add_sources(self, const uint8_t[::1] block):
        cdef const uint8_t* at = &block[0]
        cdef const uint8_t* end = block_end(block)
        cdef const uint8_t* side
        cdef Lookups lookups
        cdef Source amounts[LOOKUPS_AT_ONCE]
        cdef Source* total
        cdef int index
        with nogil:
            while at < end:
                lookups.count = 0
                while at < end and lookups.count < LOOKUPS_AT_ONCE:
                    side, total = take_field(&at), &amounts[lookups.count]
                    announce(&lookups, &self.sources, side, field_size(side))
                    total.count = take_count(&at)
                    total.pairs = take_number(&at)
                    total.occurrences = take_number(&at)
                fetch_entries(&lookups, &self.sources)
                for index in range(lookups.count):
                    total = <Source*>insert_announced(&self.sources, &lookups.items[index])
                    total.count += amounts[index].count
                    total.pairs += amounts[index].pairs
                    total.occurrences += amounts[index].occurrences

    def add_rules(self, const uint8_t[::1] block):
        """Keep the rules that pass the filter."""
        cdef const uint8_t* at = &block[0]
        cdef const uint8_t* end = block_end(block)
        cdef Lookups lookups
        cdef Rule batch[LOOKUPS_AT_ONCE]
        cdef Rule* rule
        cdef int index
        self.blocks.append(block)
        with nogil:
            while at < end:
                lookups.count = 0
                while at < end and lookups.count < LOOKUPS_AT_ONCE:
                    rule = &batch[lookups.count]
                    take_rule(&at, rule)
                    announce(&lookups, &self.sources, rule.source, field_size(rule.source))
                fetch_entries(&lookups, &self.sources)
                for index in range(lookups.count):
                    batch[index].source_hash = lookups.items[index].hashed
                    self.add_rule(&batch[index])

    cdef int add_rule(self, Rule* rule) except -1 nogil:
        rule.source_total = <Source*>find(&self.sources, rule.source_hash, rule.source, field_size(rule.source))
        if rule.source_total == NULL:
            with gil:
                raise RuntimeError("a rule arrived without the counts of its source side")
        if self.cooccurrence is not None:
            self.untested.push_back(rule[0])
        elif self.table_filter.passes(rule.pairs, rule.source_total.pairs, rule.target_pairs):
            self.keep(rule)
        return 0

    cdef int keep(self, Rule* rule) except -1 nogil:
        rule.spelled, rule.text_start = &self.targets, self.targets.size
        self.target_formatter.side(&self.targets, target_of(rule), True)
        rule.text_size = self.targets.size - rule.text_start
        self.rules.push_back(rule[0])
        return 0

    cdef int keep_cooccurring(self) except -1 nogil:
        """Source side by source side, so that the pairs of each are found once."""
        cdef size_t index
        cdef Rule* rule
        cdef bint may_pass = False
        sort(self.untested.begin(), self.untested.end(), by_source)
        for index in range(self.untested.size()):
            prefetch(self.untested[min(index + LOOK_AHEAD, self.untested.size() - 1)].source)
            rule = &self.untested[index]
            if index == 0 or rule.source_total != self.untested[index - 1].source_total:
                may_pass = self.cooccurrence.take_source(rule.source)
            if may_pass and self.cooccurrence.passes(target_of(rule)):
                self.keep(rule)
        self.untested.clear()
        self.untested.shrink_to_fit()
        return 0

    def select(self):
        """Order the rules, and keep the most probable of each source side. Returns the number of source sides."""
        cdef size_t index
        with nogil:
            self.keep_cooccurring()
            sort(self.rules.begin(), self.rules.end(), precedes)
            self.find_starts()
        offsets = np.array(<int64_t[:self.starts.size()]>self.starts.data())
        cdef const int64_t[::1] kept = self.table_filter.most_probable(offsets)
        if <size_t>kept.shape[0] < self.rules.size():
            for index in range(kept.shape[0]):
                self.rules[index] = self.rules[kept[index]]
            self.rules.resize(kept.shape[0])
            self.find_starts()
        return self.starts.size() - 1

    cdef int find_starts(self) except -1 nogil:
        cdef size_t index
        self.starts.clear()
        for index in range(self.rules.size()):
            if index == 0 or self.rules[index].source_total != self.rules[index - 1].source_total:
                self.starts.push_back(index)
        self.starts.push_back(self.rules.size())
        return 0

    cdef inline const Rule* rule_in_turn(self, size_t index) noexcept nogil:
        """Sorted rules point all over memory, so this fetches what a later one points to."""
        cdef const Rule* later = &self.rules[min(index + LOOK_AHEAD, self.rules.size() - 1)]
        prefetch(later.source)
        prefetch(later.source + 32)
        prefetch(later.source_total)
        prefetch(self.targets.data + later.text_start)
        return &self.rules[index]

    def columns(self, WordWeights target_given_source, WordWeights source_given_target):
        """The columns of `RULE_SCHEMA` that are not quotients of others."""
        cdef size_t size = self.rules.size(), index
        cdef Strings sources = Strings(), targets = Strings(), links = Strings()
        numbers, pairs = np.empty((5, size)), np.empty((3, size), np.int32)
        cdef double[:, ::1] number = numbers
        cdef int32_t[:, ::1] pair = pairs
        cdef const Rule* rule
        cdef Unpacked unpacked
        with nogil:
            for index in range(size):
                rule = self.rule_in_turn(index)
                self.source_formatter.side(&sources.text, rule.source, False)
                append(&targets.text, self.targets.data + rule.text_start, rule.text_size)
                unpack_rule(&unpacked, rule.source, target_of(rule), links_of(rule))
                format_links(&links.text, &unpacked)
                sources.end_string()
                targets.end_string()
                links.end_string()
                transpose(unpacked.links, unpacked.source_length)
                number[0, index] = target_given_source.of_side(unpacked.target, unpacked.target_length, unpacked.links,
                                                               unpacked.source)
                unpack_rule(&unpacked, rule.source, target_of(rule), links_of(rule) + field_size(links_of(rule)))
                number[1, index] = source_given_target.of_side(unpacked.source, unpacked.source_length, unpacked.links,
                                                               unpacked.target)
                number[2, index] = <double>rule.count / count_unit()
                number[3, index] = <double>rule.source_total.count / count_unit()
                number[4, index] = <double>rule.target_count / count_unit()
                pair[0, index], pair[1, index], pair[2, index] = rule.pairs, rule.source_total.pairs, rule.target_pairs
        return {
            "source": sources.finish(), "target": targets.finish(), "links": links.finish(),
            **dict(zip(["lex_target_given_source", "lex_source_given_target", "count", "source_count", "target_count"],
                       numbers)),
            **dict(zip(["pairs", "source_pairs", "target_pairs"], pairs)),
        }

    def fingerprints(self, uint64_t fingerprint_mask):
        fingerprints = np.empty(self.rules.size(), np.uint64)
        cdef uint64_t[::1] out = fingerprints
        cdef const Rule* rule
        cdef size_t index
        with nogil:
            for index in range(self.rules.size()):
                rule = self.rule_in_turn(index)
                out[index] = fingerprint_mask & rule_fingerprint(side_hash(rule.source), side_hash(target_of(rule)))
        return fingerprints

    def send_candidates(self, size_t buckets, uint64_t occurrences_per_part, uint64_t fingerprint_mask):
        """Blocks by bucket, and the number of parts of each source side that has several.

        A frequent source side is split into parts, by sentence, and each part gets the whole list:

            source, part, source pairs, candidates, then for each: target, order, links, pairs, most frequent, p
        """
        cdef Outbox outbox = Outbox(buckets)
        cdef size_t source, index, parts, part
        cdef uint8_t key[RECORD_BYTES]
        cdef uint8_t* end
        cdef const Rule* first
        cdef Buffer* bucket
        cdef uint64_t hashed
        split_sources = {}
        with nogil:
            for source in range(self.starts.size() - 1):
                first = &self.rules[self.starts[source]]
                parts = (first.source_total.occurrences + occurrences_per_part - 1) // occurrences_per_part
                hashed = source_hash(fingerprint_mask & side_hash(first.source))
                if parts > 1:
                    with gil:
                        split_sources[first.source[:field_size(first.source)]] = parts
                for part in range(parts):
                    end = put_id(put_bytes(key, first.source, field_size(first.source)), part)
                    bucket = &outbox.buckets[bucket_of_part(hashed, part, buckets)]
                    end = put_number(put_number(end, first.source_total.pairs),
                                     self.starts[source + 1] - self.starts[source])
                    append(bucket, key, end - key)
                    for index in range(self.starts[source], self.starts[source + 1]):
                        put_candidate(bucket, self.rule_in_turn(index), first)
        return outbox.take(), split_sources


cdef inline void take_rule(const uint8_t** at, Rule* rule) noexcept nogil:
    """Read a record of `RuleSums.send`."""
    rule.source = take_field(at)
    take_field(at)
    at[0] += 1
    take_field(at)
    take_field(at)
    rule.count = take_count(at)
    rule.pairs = take_number(at)
    rule.target_count = take_count(at)
    rule.target_pairs = take_number(at)


cdef inline const uint8_t* target_of(const Rule* rule) noexcept nogil:
    return rule.source + field_size(rule.source)


cdef inline const uint8_t* links_of(const Rule* rule) noexcept nogil:
    return target_of(rule) + field_size(target_of(rule)) + 1


cdef int put_candidate(Buffer* bucket, const Rule* rule, const Rule* best) except -1 nogil:
    cdef float probability = <double>rule.count / rule.source_total.count
    cdef uint8_t* end = reserve(bucket, RECORD_BYTES)
    end = put_bytes(end, target_of(rule), links_of(rule) + field_size(links_of(rule)) - target_of(rule))
    end = put_number(put_number(end, rule.pairs), rounded_count(rule.count) == rounded_count(best.count))
    commit(bucket, put_bytes(end, &probability, 4))
    prefetch(end + 96)
    return 0


cdef bint by_source(const Rule& one, const Rule& other) noexcept nogil:
    return one.source_total < other.source_total


cdef bint precedes(const Rule& one, const Rule& other) noexcept nogil:
    """By source side, then most probable first, then by the target side's text."""
    if one.source_hash != other.source_hash:
        return one.source_hash < other.source_hash
    if one.source_total != other.source_total:
        return memcmp(one.source, other.source, min(field_size(one.source), field_size(other.source))) < 0
    if rounded_count(one.count) != rounded_count(other.count):
        return one.count > other.count
    cdef const uint8_t* text = one.spelled.data
    cdef int order = memcmp(text + one.text_start, text + other.text_start, min(one.text_size, other.text_size))
    return order < 0 if order else one.text_size < other.text_size
