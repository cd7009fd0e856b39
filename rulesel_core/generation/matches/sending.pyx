"""Sends each match of a source side, with its outcome and context, to its bucket. `occurrences.pxd` has the record."""

cimport cython
from libc.stdint cimport int32_t, uint8_t, uint64_t

from rulesel_core.features.context_reader cimport ContextReader
from rulesel_core.generation.hiero.occurrences cimport (
    HAS_CONTEXT, HOLES_SHIFT, MAX_PROBES, close_rest, open_rest, pack_place, put_context, put_place,
)
from rulesel_core.generation.matches.finder cimport SideMatch, MatchFinder
from rulesel_core.generation.matches.outcomes cimport EXTRACTED, UNEXTRACTED, put_outcome
from rulesel_core.kernels.buffers cimport PADDING, Buffer, Outbox, commit, put_id, put_short, release, reserve
from rulesel_core.kernels.hashing cimport mix, prefetch, spread
from rulesel_core.kernels.key_table cimport KeyTable, close_table, find, insert, open_table
from rulesel_core.rules.hiero.extraction cimport Extractor
from rulesel_core.rules.keys cimport FIELD_BYTES, RECORD_BYTES, bucket_of_part, field_size, hash_field, take_field


@cython.final
cdef class MatchSender:
    """`split_sources` gives the number of parts of each source side that has several. `context` must read no words."""

    cdef Extractor extractor
    cdef MatchFinder finder
    cdef ContextReader context
    cdef KeyTable split_sources
    cdef Buffer sides
    cdef Py_ssize_t sentence
    cdef int start

    def __init__(self, Extractor extractor, MatchFinder finder, ContextReader context, dict split_sources):
        if context.probes.size() > MAX_PROBES:
            raise ValueError(f"more than {MAX_PROBES} context templates")
        self.extractor, self.finder, self.context = extractor, finder, context
        open_table(&self.split_sources, 8)
        cdef bytes padded
        for side, parts in split_sources.items():
            padded = side + bytes(PADDING)
            (<uint64_t*>insert(&self.split_sources, hash_field(padded), padded, len(side)))[0] = parts

    def __dealloc__(self):
        close_table(&self.split_sources)
        release(&self.sides)

    def send(self, size_t buckets, size_t buffer_bytes):
        """Yields blocks by bucket whenever the buffer is full, also within a sentence."""
        cdef Outbox outbox = Outbox(buckets)
        while self.sentence < self.extractor.sentences:
            with nogil:
                while self.sentence < self.extractor.sentences and outbox.size() < buffer_bytes:
                    self.send_next_start(outbox)
            yield outbox.take()

    cdef int send_next_start(self, Outbox outbox) except -1 nogil:
        if self.start == 0:
            self.extractor.extract(self.sentence)
            self.finder.load(self.extractor, self.sentence)
            self.context.load(self.sentence)
        self.finder.find(self.start)
        cdef size_t index
        self.sides.size = 0
        for index in range(self.finder.matches.size()):
            commit(&self.sides, self.finder.put_side(reserve(&self.sides, FIELD_BYTES), &self.finder.matches[index]))
        cdef const uint8_t* at = self.sides.data
        for index in range(self.finder.matches.size()):
            self.send_match(outbox, &self.finder.matches[index], take_field(&at))
        self.start += 1
        if self.start >= self.finder.length:
            self.sentence, self.start = self.sentence + 1, 0
        return 0

    cdef int send_match(self, Outbox outbox, const SideMatch* match, const uint8_t* side) except -1 nogil:
        cdef int32_t sentence = self.extractor.numbers[self.sentence]
        cdef uint64_t hashed = hash_field(side), place = pack_place(match.spans, match.holes)
        cdef const uint64_t* parts = <uint64_t*>find(&self.split_sources, hashed, side, field_size(side))
        cdef size_t part = 0 if parts == NULL else spread(mix(sentence), parts[0])
        cdef size_t number = bucket_of_part(hashed, part, outbox.buckets.size())
        cdef uint8_t* end = reserve(&outbox.buckets[number], RECORD_BYTES)
        end = put_id(put_short(end, side, field_size(side)), part)
        cdef uint8_t* rest = open_rest(put_outcome(end, EXTRACTED if match.extracted else UNEXTRACTED), sentence, 1)
        end = put_place(put_id(rest, match.holes << HOLES_SHIFT | HAS_CONTEXT), place, match.holes)
        commit(&outbox.buckets[number], close_rest(rest, put_context(end, self.context, match.spans, match.holes)))
        prefetch(end + 64)
        return 0
