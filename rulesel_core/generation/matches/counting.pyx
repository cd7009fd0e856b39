"""Counts the matches of each side of the rule table, and those among them where a rule is extracted.

A record is a side, its matches, and how many of them were extracted. The table's own list of sides has zeros.
"""

cimport cython
from libc.stdint cimport INT32_MAX, int32_t, int64_t, uint8_t, uint32_t, uint64_t
from libc.string cimport memset
from libcpp.vector cimport vector

from rulesel_core.generation.matches.finder cimport MatchFinder, empty_side, ended, extended
from rulesel_core.generation.matches.outcomes cimport EXTRACTED, UNEXTRACTED, put_outcome
from rulesel_core.kernels.buffers cimport (
    Buffer, Outbox, Strings, block_end, commit, put_bytes, put_id, put_number, release, reserve, take_number,
)
from rulesel_core.kernels.hashing cimport spread
from rulesel_core.kernels.key_table cimport (
    KeyTable, clear_table, close_table, find, insert, key_of, next_value, open_table, prefetch_entry, prefetch_slot,
    table_bytes,
)
from rulesel_core.rules.hiero.extraction cimport Extractor
from rulesel_core.rules.keys cimport (
    FIELD_BYTES, MAX_SYMBOLS, RECORD_BYTES, bucket_of_part, field_size, hash_field, take_field, unpack_field,
)
from rulesel_core.rules.side_text cimport SideFormatter

import numpy as np


cdef struct MatchTally:
    uint64_t matches, extracted


def list_sides(const int32_t[::1] offsets, const int32_t[::1] symbols, bint is_target, size_t buckets):
    """Blocks by bucket of these sides, whose holes are 0, and the keys that a `MatchFinder`'s filter needs."""
    bounds, sizes = np.asarray(offsets), np.diff(offsets)
    if bounds[0] != 0 or bounds.max() != len(symbols) or ((sizes < 1) | (sizes > MAX_SYMBOLS)).any():
        raise ValueError("a side has no symbols, or too many")
    keys = np.empty(symbols.shape[0], np.uint64)
    cdef uint64_t[::1] key = keys
    cdef Outbox outbox = Outbox(buckets)
    cdef uint8_t side[RECORD_BYTES]
    cdef uint8_t* end
    cdef uint64_t beginning
    cdef Py_ssize_t index, at
    with nogil:
        for index in range(offsets.shape[0] - 1):
            beginning, end = empty_side(is_target), side + 1
            for at in range(offsets[index], offsets[index + 1]):
                key[at] = beginning = extended(beginning, symbols[at])
                end = put_id(end, symbols[at])
            key[offsets[index + 1] - 1] = ended(beginning)
            side[0] = end - side - 1
            send_tally(outbox, side, MatchTally(0, 0))
    return outbox.take(), keys


cdef int send_tally(Outbox outbox, const uint8_t* side, MatchTally tally) except -1 nogil:
    cdef Buffer* bucket = &outbox.buckets[spread(hash_field(side), outbox.buckets.size())]
    cdef uint8_t* end = put_bytes(reserve(bucket, RECORD_BYTES), side, field_size(side))
    commit(bucket, put_number(put_number(end, tally.matches), tally.extracted))
    return 0


@cython.final
cdef class MatchCounts:
    """The tallies of one language: those of a corpus shard on their way out, or the sums of a bucket."""

    cdef KeyTable tallies
    cdef Buffer sides
    cdef vector[uint64_t] hashes
    cdef readonly uint64_t matches

    def __cinit__(self):
        open_table(&self.tallies, sizeof(MatchTally))

    def __dealloc__(self):
        close_table(&self.tallies)
        release(&self.sides)

    cdef int count(self, MatchFinder finder) except -1 nogil:
        """The matches in hand. They are looked up together, so that their cache misses overlap."""
        cdef size_t index, size = finder.matches.size()
        cdef const uint8_t* at
        cdef const uint8_t* side
        cdef MatchTally* tally
        self.sides.size = 0
        for index in range(size):
            commit(&self.sides, finder.put_side(reserve(&self.sides, FIELD_BYTES), &finder.matches[index]))
        self.hashes.resize(size)
        at = self.sides.data
        for index in range(size):
            self.hashes[index] = hash_field(take_field(&at))
            prefetch_slot(&self.tallies, self.hashes[index])
        for index in range(size):
            prefetch_entry(&self.tallies, self.hashes[index])
        at = self.sides.data
        for index in range(size):
            side = take_field(&at)
            tally = <MatchTally*>insert(&self.tallies, self.hashes[index], side, field_size(side))
            tally.matches += 1
            tally.extracted += finder.matches[index].extracted
        self.matches += size
        return 0

    cdef list take(self, size_t buckets):
        cdef Outbox outbox = Outbox(buckets)
        cdef MatchTally* tally = <MatchTally*>next_value(&self.tallies, NULL)
        with nogil:
            while tally != NULL:
                send_tally(outbox, key_of(&self.tallies, tally), tally[0])
                tally = <MatchTally*>next_value(&self.tallies, tally)
            clear_table(&self.tallies)
        return outbox.take()

    def add(self, const uint8_t[::1] block, bint of_table):
        """Give the table's sides first. Counts of any other side are then dropped."""
        cdef const uint8_t* at = &block[0]
        cdef const uint8_t* side
        cdef MatchTally* tally
        cdef uint64_t matches, extracted
        with nogil:
            while at < block_end(block):
                side = take_field(&at)
                matches = take_number(&at)
                extracted = take_number(&at)
                if of_table:
                    insert(&self.tallies, hash_field(side), side, field_size(side))
                else:
                    tally = <MatchTally*>find(&self.tallies, hash_field(side), side, field_size(side))
                    if tally != NULL:
                        tally.matches += matches
                        tally.extracted += extracted

    def columns(self, SideFormatter formatter):
        """The sides, their matches and the extracted ones."""
        counts = np.empty((2, self.tallies.count), np.int64)
        cdef int64_t[:, ::1] count = counts
        cdef Strings sides = Strings()
        cdef MatchTally* tally = NULL
        cdef size_t index
        with nogil:
            for index in range(self.tallies.count):
                tally = <MatchTally*>next_value(&self.tallies, tally)
                formatter.side(&sides.text, key_of(&self.tallies, tally), False)
                sides.end_string()
                count[0, index], count[1, index] = tally.matches, tally.extracted
        return sides.finish(), counts[0], counts[1]

    def send_outcomes(self, size_t buckets, uint64_t matches_per_part):
        """As `RuleTable.send_candidates`, with the two outcomes of a match for each source side's candidates."""
        cdef Outbox outbox = Outbox(buckets)
        cdef MatchTally* tally = <MatchTally*>next_value(&self.tallies, NULL)
        cdef const uint8_t* side
        cdef Buffer* bucket
        cdef uint8_t* end
        cdef size_t part, parts
        split_sources = {}
        with nogil:
            while tally != NULL:
                side, parts = key_of(&self.tallies, tally), (tally.matches + matches_per_part - 1) // matches_per_part
                if parts > 1:
                    with gil:
                        split_sources[side[:field_size(side)]] = parts
                for part in range(parts):
                    bucket = &outbox.buckets[bucket_of_part(hash_field(side), part, buckets)]
                    end = put_id(put_bytes(reserve(bucket, RECORD_BYTES), side, field_size(side)), part)
                    end = put_number(put_number(end, min(tally.matches, <uint64_t>INT32_MAX)), 2)
                    end = put_candidate(end, side, EXTRACTED, tally.extracted, tally.matches)
                    end = put_candidate(end, side, UNEXTRACTED, tally.matches - tally.extracted, tally.matches)
                    commit(bucket, end)
                tally = <MatchTally*>next_value(&self.tallies, tally)
        return outbox.take(), split_sources


cdef uint8_t* put_candidate(uint8_t* out, const uint8_t* side, int outcome, uint64_t count,
                            uint64_t matches) noexcept nogil:
    cdef uint32_t symbols[MAX_SYMBOLS]
    cdef int length = unpack_field(side, symbols)
    cdef float share = <double>count / matches
    out = put_outcome(out, outcome)
    out[0] = length  # no symbol has links
    memset(out + 1, 0, length)
    out = put_number(put_number(out + 1 + length, min(count, <uint64_t>INT32_MAX)), 2 * count >= matches)
    return put_bytes(out, &share, 4)


def count_matches(Extractor extractor, MatchFinder source_finder, MatchFinder target_finder, MatchCounts sources,
                  MatchCounts targets, size_t buckets, size_t buffer_bytes):
    """Yields the source and the target blocks by bucket whenever the buffer is full."""
    cdef Py_ssize_t sentence = 0
    cdef bint full
    while sentence < extractor.sentences:
        full = False
        with nogil:
            while sentence < extractor.sentences and not full:
                extractor.extract(sentence)
                count_sentence(sources, source_finder, extractor, sentence)
                count_sentence(targets, target_finder, extractor, sentence)
                sentence += 1
                full = 2 * (table_bytes(&sources.tallies) + table_bytes(&targets.tallies)) > buffer_bytes
        yield [sources.take(buckets), targets.take(buckets)]


cdef int count_sentence(MatchCounts counts, MatchFinder finder, Extractor extractor,
                        Py_ssize_t sentence) except -1 nogil:
    cdef int start
    finder.load(extractor, sentence)
    for start in range(finder.length):
        finder.find(start)
        counts.count(finder)
    return 0
