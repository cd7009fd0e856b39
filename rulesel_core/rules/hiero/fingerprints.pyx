"""Finds the rules that two sentences may share, from 64-bit fingerprints alone.

Nine rules in ten are seen once and can never pass the significance filter. Every error here is a false alarm, which
costs time later and changes no result.
"""

from libc.stdint cimport int32_t, uint8_t, uint64_t
from libc.stdlib cimport free
from libcpp.vector cimport vector

from rulesel_core.kernels.bloom cimport bloom_bits
from rulesel_core.kernels.buffers cimport PADDING, Buffer, Outbox, append, hand_over, release, zeroed
from rulesel_core.kernels.hashing cimport mix, prefetch, spread, word_at
from rulesel_core.rules.hiero.extraction cimport Extractor
from rulesel_core.rules.keys cimport source_hash, target_hash

cdef enum:
    RECENT_BITS = 14
    FREQUENT_BITS = 15
    LOOK_AHEAD = 16


def fingerprint_rules(Extractor extractor, size_t buckets, size_t buffer_bytes):
    """Yields blocks, by bucket, that hold the fingerprint of each rule of each sentence."""
    cdef Outbox outbox = Outbox(buckets)
    # Two small caches drop repeats within a sentence, and frequent rules once they have been sent twice.
    cdef vector[uint64_t] recent = vector[uint64_t](1 << RECENT_BITS, 1)
    cdef vector[int32_t] recent_sentence = vector[int32_t](1 << RECENT_BITS)
    cdef vector[uint64_t] frequent = vector[uint64_t](1 << FREQUENT_BITS, 1)
    cdef Py_ssize_t sentence = 0
    cdef size_t index, slot, sent
    cdef uint64_t fingerprint, hashed
    while sentence < extractor.sentences:
        sent = 0
        with nogil:
            while sentence < extractor.sentences and 8 * sent < buffer_bytes:
                extractor.extract(sentence)
                for index in range(extractor.found):
                    fingerprint = extractor.occurrences[index].fingerprint
                    hashed = mix(fingerprint)
                    slot = hashed >> (64 - RECENT_BITS)
                    if frequent[hashed >> (64 - FREQUENT_BITS)] == fingerprint:
                        continue
                    if recent[slot] == fingerprint:
                        if recent_sentence[slot] == sentence:
                            continue
                        frequent[hashed >> (64 - FREQUENT_BITS)] = fingerprint
                    recent[slot], recent_sentence[slot] = fingerprint, sentence
                    append(&outbox.buckets[spread(hashed, buckets)], &fingerprint, 8)
                    sent += 1
                sentence += 1
        yield outbox.take()


def repeated_fingerprints(blocks, size_t total_bytes):
    """The fingerprints that stand more than once in `blocks`."""
    cdef size_t size = total_bytes // 8 * 3 // 2 + 2, count, index, slot
    cdef uint64_t* slots = <uint64_t*>zeroed(8 * size)  # 0 is free; the spare bit marks a repeat
    cdef const uint8_t[::1] block
    cdef Buffer repeated = Buffer(NULL, 0, 0)
    cdef uint64_t fingerprint, stored
    try:
        for block in blocks:
            count = (block.shape[0] - PADDING) // 8
            with nogil:
                for index in range(count):
                    if index + LOOK_AHEAD < count:
                        prefetch(slots + spread(mix(word_at(&block[8 * (index + LOOK_AHEAD)])) >> 32, size))
                    fingerprint = word_at(&block[8 * index])
                    stored = fingerprint if fingerprint else 2
                    slot = spread(mix(fingerprint) >> 32, size)
                    while slots[slot] and slots[slot] & ~1ULL != stored:
                        slot = slot + 1 if slot + 1 < size else 0
                    if slots[slot] == 0:
                        slots[slot] = stored
                    elif slots[slot] == stored or stored == 2:  # 0 and 2 share a slot, so each reports itself
                        slots[slot] |= 1
                        append(&repeated, &fingerprint, 8)
        return memoryview(hand_over(&repeated))
    finally:
        free(slots)
        release(&repeated)


def send_keys(const uint64_t[::1] fingerprints, bint with_sides, size_t slices):
    """Blocks, by slice of a Bloom filter, with the keys of some rules and, if asked, of their two sides."""
    cdef Outbox outbox = Outbox(slices)
    cdef uint64_t keys[3]
    cdef Py_ssize_t index
    cdef int kind
    with nogil:
        for index in range(fingerprints.shape[0]):
            keys[0], keys[1] = mix(fingerprints[index]), source_hash(fingerprints[index])
            keys[2] = target_hash(fingerprints[index])
            for kind in range(3 if with_sides else 1):
                append(&outbox.buckets[spread(keys[kind], slices)], keys + kind, 8)
    return outbox.take()


def add_keys(uint64_t[::1] words, size_t number, size_t slices, const uint8_t[::1] block):
    """Put a block of `send_keys` into `words`, which are slice `number` of a filter of equal slices."""
    cdef size_t size = words.shape[0], count = (block.shape[0] - PADDING) // 8, index, at
    cdef uint64_t key
    with nogil:
        for index in range(count):
            key = word_at(&block[8 * min(index + LOOK_AHEAD, count - 1)])
            prefetch(&words[0] + spread(key, slices * size) - number * size)
            key = word_at(&block[8 * index])
            at = spread(key, slices * size) - number * size
            if at >= size:
                with gil:
                    raise ValueError("a key belongs to another slice")
            words[at] |= bloom_bits(key)
