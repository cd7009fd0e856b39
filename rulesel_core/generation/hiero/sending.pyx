"""Extracts again, and sends the occurrences of table rules to the buckets of their source sides (`occurrences.pxd`)."""

cimport cython
from libc.stdint cimport int32_t, uint8_t, uint32_t, uint64_t
from libc.string cimport memcpy, memset
from libcpp.algorithm cimport sort
from libcpp.vector cimport vector

from rulesel_core.features.context_reader cimport ContextReader, Span
from rulesel_core.generation.hiero.occurrences cimport (
    HAS_CONTEXT, HOLES_SHIFT, MAX_PROBES, SEVERAL_TARGETS, WINDOW_SHIFT, close_rest, open_rest, put_context, put_place,
    unpack_place,
)
from rulesel_core.kernels.bloom cimport Bloom, may_hold, prefetch_bloom, view_bloom
from rulesel_core.kernels.buffers cimport PADDING, Buffer, Outbox, commit, put_id, put_short, release, reserve
from rulesel_core.kernels.hashing cimport bits_of, mix, prefetch, spread
from rulesel_core.kernels.key_table cimport KeyTable, close_table, find, insert, open_table
from rulesel_core.rules.hiero.extraction cimport Extractor, Occurrence
from rulesel_core.rules.hiero.numbering cimport SideNumbers
from rulesel_core.rules.keys cimport (
    FIELD_BYTES, MAX_HOLES, RECORD_BYTES, bucket_of_part, field_size, side_hash, source_hash,
)

cdef enum:
    LOOK_AHEAD = 32


cdef struct Hit:  # an occurrence that passed the filter
    uint64_t place
    uint32_t rule
    int end  # of its span


cdef struct Address:  # of one source side of the sentence in hand
    size_t key_start
    uint32_t part, bucket


@cython.final
cdef class ExampleSender:
    """`table` is a Bloom filter of the table's rules; `split_sources` gives the parts of frequent source sides.

    `context` reads all but words. Those are read later, from up to `margin` words beyond the span.
    """

    cdef Extractor extractor
    cdef ContextReader context
    cdef const uint64_t[::1] table
    cdef Bloom bloom
    cdef KeyTable split_sources
    cdef int margin

    # The sentence in hand
    cdef SideNumbers sources, rules
    cdef vector[uint32_t] passed, ends  # `ends` of the hits, by source side
    cdef vector[int32_t] index_of_rule  # among its record's targets
    cdef vector[Hit] hits
    cdef vector[Address] addresses
    cdef Buffer keys, words
    cdef int word_bytes

    def __init__(self, Extractor extractor, ContextReader context, int margin, const uint64_t[::1] table,
                 dict split_sources):
        if context.probes.size() > MAX_PROBES:
            raise ValueError(f"more than {MAX_PROBES} context templates")
        self.extractor, self.context, self.margin = extractor, context, margin
        self.table, self.bloom = table, view_bloom(table)
        self.sources = SideNumbers(False, extractor.limits.max_span, extractor.limits.max_holes)
        self.rules = SideNumbers(True, extractor.limits.max_span, extractor.limits.max_holes)
        open_table(&self.split_sources, 8)
        cdef bytes source
        cdef uint64_t hashed
        for side, parts in split_sources.items():
            source = side + bytes(PADDING)
            hashed = source_hash(extractor.fingerprint_mask & side_hash(source))
            (<uint64_t*>insert(&self.split_sources, hashed, source, len(side)))[0] = parts

    def __dealloc__(self):
        close_table(&self.split_sources)
        release(&self.keys)
        release(&self.words)

    def send(self, size_t buckets, size_t buffer_bytes):
        """Yields blocks by bucket whenever the buffer is full."""
        cdef Outbox outbox = Outbox(buckets)
        cdef Py_ssize_t sentence = 0
        while sentence < self.extractor.sentences:
            with nogil:
                while sentence < self.extractor.sentences and outbox.size() < buffer_bytes:
                    self.send_sentence(outbox, sentence)
                    sentence += 1
            yield outbox.take()

    cdef int send_sentence(self, Outbox outbox, Py_ssize_t sentence) except -1 nogil:
        self.extractor.extract(sentence)
        self.context.load(sentence)
        cdef const int32_t* words = &self.extractor.source_ids[self.extractor.source_offsets[sentence]]
        self.pack_words(words, self.extractor.source_length)
        self.sources.compare_words(words, self.extractor.source_length)
        self.rules.compare_words(&self.extractor.target_ids[self.extractor.target_offsets[sentence]],
                                 self.extractor.target_length)
        self.group_hits(self.sift())
        self.address(outbox, self.extractor.numbers[sentence])
        cdef size_t source
        for source in range(1, self.sources.count + 1):
            self.put_record(&outbox.buckets[self.addresses[source].bucket], self.extractor.numbers[sentence], source)
        return 0

    cdef int pack_words(self, const int32_t* words, int length) except -1 nogil:
        """Any window is a piece of `self.words`."""
        cdef int at, all_bits = 1
        for at in range(length):
            all_bits |= words[at]
        self.word_bytes = (bits_of(all_bits) + 7) // 8
        cdef uint8_t* out = reserve(&self.words, 4 * (length + 2 * self.margin))
        memset(out, 0, 4 * (length + 2 * self.margin))
        for at in range(length):
            memcpy(out + (self.margin + at) * self.word_bytes, words + at, 4)
        return 0

    cdef Py_ssize_t sift(self) except -1 nogil:
        cdef const Occurrence* occurrences = self.extractor.occurrences.data()
        cdef size_t index, size = self.extractor.found, kept = 0
        cdef Bloom bloom = self.bloom
        if self.passed.size() <= size:
            self.passed.resize(2 * size + 1)
            self.hits.resize(2 * size + 1)
        cdef uint32_t* passed = self.passed.data()
        for index in range(min(size, <size_t>LOOK_AHEAD)):
            prefetch_bloom(&bloom, mix(occurrences[index].fingerprint))
        for index in range(size):
            if index + LOOK_AHEAD < size:
                prefetch_bloom(&bloom, mix(occurrences[index + LOOK_AHEAD].fingerprint))
            passed[kept] = index
            kept += may_hold(&bloom, mix(occurrences[index].fingerprint))
        return kept

    cdef int group_hits(self, size_t size) except -1 nogil:
        """Fill `hits`, by source side."""
        cdef const Occurrence* occurrences = self.extractor.occurrences.data()
        self.sources.number(occurrences, self.passed.data(), size, NULL)
        self.rules.number(occurrences, self.passed.data(), size, self.sources.numbers.data())
        self.index_of_rule.assign(self.rules.count + 1, -1)
        self.ends.assign(self.sources.count + 2, 0)
        cdef const uint32_t* source = self.sources.numbers.data()
        cdef uint32_t* ends = self.ends.data()
        cdef const Occurrence* occurrence
        cdef size_t index
        for index in range(size):
            ends[source[index] + 1] += 1
        for index in range(self.sources.count):
            ends[index + 1] += ends[index]
        for index in range(size):
            occurrence = occurrences + self.passed[index]
            self.hits[ends[source[index]]] = Hit(place_of(occurrence), self.rules.numbers[index],
                                                 occurrence.source_start + occurrence.source_width)
            ends[source[index]] += 1
        return 0

    cdef int address(self, Outbox outbox, int32_t sentence) except -1 nogil:
        """All keys are written before any is read: a processor stalls on bytes that it has only just stored."""
        cdef const Occurrence* occurrences = self.extractor.occurrences.data()
        cdef size_t source
        cdef Address* address
        cdef const uint8_t* key
        cdef const uint64_t* parts
        cdef uint64_t hashed
        if self.addresses.size() <= self.sources.count:
            self.addresses.resize(2 * self.sources.count + 1)
        self.keys.size = 0
        for source in range(1, self.sources.count + 1):
            self.addresses[source].key_start = self.keys.size
            commit(&self.keys, self.extractor.put_source(reserve(&self.keys, FIELD_BYTES),
                                                         occurrences + self.sources.firsts[source]))
        for source in range(1, self.sources.count + 1):
            address, hashed = &self.addresses[source], source_hash(occurrences[self.sources.firsts[source]].fingerprint)
            key = self.keys.data + address.key_start
            parts = <uint64_t*>find(&self.split_sources, hashed, key, field_size(key))
            address.part = 0 if parts == NULL else spread(mix(sentence), parts[0])
            address.bucket = bucket_of_part(hashed, address.part, outbox.buckets.size())
        return 0

    cdef int put_record(self, Buffer* bucket, int32_t sentence, size_t source) except -1 nogil:
        cdef const Occurrence* occurrences = self.extractor.occurrences.data()
        cdef Hit* first = self.hits.data() + self.ends[source - 1]
        cdef Hit* end = self.hits.data() + self.ends[source]
        cdef int holes = occurrences[self.sources.firsts[source]].holes, last_end = first.end, targets = 0
        cdef bint ordered = True, has_context = self.context.probes.size() > 0
        cdef Hit* hit = first + 1
        while hit < end:
            ordered &= hit.place > (hit - 1).place
            last_end = max(last_end, hit.end)
            hit += 1
        cdef size_t places = end - first
        if not ordered:
            end = order_hits(first, end, &places)
        cdef int start = first.place >> (10 * holes + 5), window = last_end - start + 2 * self.margin
        cdef const uint8_t* key = self.keys.data + self.addresses[source].key_start
        cdef uint8_t* out = reserve(bucket, RECORD_BYTES + 4 * window
                                    + (end - first) * (FIELD_BYTES + 16 + 4 * self.context.probes.size()))
        out = put_id(put_short(out, key, field_size(key)), self.addresses[source].part)
        hit = first
        while hit < end:
            if self.index_of_rule[hit.rule] < 0:
                self.index_of_rule[hit.rule] = targets
                targets += 1
                out = self.extractor.put_target(out, occurrences + self.rules.firsts[hit.rule])
            hit += 1

        cdef uint8_t* rest = open_rest(out, sentence, places)
        cdef Span spans[MAX_HOLES + 1]
        cdef bint more
        out = put_id(rest, window << WINDOW_SHIFT | holes << HOLES_SHIFT | has_context * HAS_CONTEXT
                     | (targets > 1) * SEVERAL_TARGETS | self.word_bytes - 1)
        out = put_short(out, self.words.data + start * self.word_bytes, window * self.word_bytes)
        hit = first
        while hit < end:
            out, more = put_place(out, hit.place, holes), targets > 1
            while more:
                more = hit + 1 < end and (hit + 1).place == hit.place
                out = put_id(out, self.index_of_rule[hit.rule] << 1 | more)
                hit += more
            if has_context:
                unpack_place(hit.place, holes, spans)
                out = put_context(out, self.context, spans, holes)
            hit += 1
        commit(bucket, close_rest(rest, out))
        prefetch(out + 64)
        prefetch(out + 128)
        return 0


cdef inline uint64_t place_of(const Occurrence* occurrence) noexcept nogil:
    """`pack_place`, without a branch on the number of holes."""
    cdef uint64_t place = occurrence.source_start << 5 | occurrence.source_width
    cdef int hole
    for hole in range(MAX_HOLES):
        place = place << 10 | occurrence.source_gaps[hole].offset << 5 | occurrence.source_gaps[hole].width
    return place >> 10 * (MAX_HOLES - occurrence.holes)


cdef Hit* order_hits(Hit* first, Hit* end, size_t* places) noexcept nogil:
    """Sort, drop repeats and count the places. Returns the new end."""
    sort(first, end, hit_precedes)
    cdef Hit* last = first
    cdef Hit* hit = first + 1
    places[0] = 1
    while hit < end:
        places[0] += hit.place != last.place
        last += (hit.place != last.place) | (hit.rule != last.rule)
        last[0] = hit[0]
        hit += 1
    return last + 1


cdef inline bint hit_precedes(const Hit& one, const Hit& other) noexcept nogil:
    return (one.place < other.place) | (one.place == other.place) & (one.rule < other.rule)
