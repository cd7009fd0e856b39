"""Finds a rule's number in the table from the text of its sides. A hash only says where to look."""

cimport cython
from libc.stdint cimport int32_t, uint8_t, uint32_t, uint64_t
from libc.stdlib cimport free
from libcpp.vector cimport vector

from rulesel_core.kernels.buffers cimport PADDING, zeroed
from rulesel_core.kernels.hashing cimport hash_bytes, mix, prefetch, same_bytes, spread

import numpy as np
import pyarrow as pa

cdef enum:
    LOOK_AHEAD = 16


cdef struct Texts:
    const int32_t* offsets
    const uint8_t* bytes


cdef struct AddedRules:
    Texts sources, targets
    const int32_t* side_of_rule


def padded(strings):
    """A copy that the kernel may read a little past the end of."""
    if not len(strings):
        return pa.StringArray.from_buffers(0, pa.py_buffer(bytes(4)), pa.py_buffer(bytes(PADDING)))
    _, offset_buffer, text = strings.buffers()
    offsets = np.frombuffer(offset_buffer, np.int32, len(strings) + 1, 4 * strings.offset)
    first, end = offsets[0], offsets[len(strings)]
    copy = np.concatenate([np.frombuffer(text, np.uint8)[first:end], np.zeros(PADDING, np.uint8)])
    return pa.StringArray.from_buffers(len(strings), pa.py_buffer(offsets - first), pa.py_buffer(copy))


cdef Texts texts_of(strings) except *:
    _, offsets, text = strings.buffers()
    cdef Texts texts = Texts(<const int32_t*><size_t>offsets.address, <const uint8_t*><size_t>text.address)
    if strings.type != pa.string() or strings.offset or text.size < texts.offsets[<size_t>len(strings)] + PADDING:
        raise ValueError("the strings are not padded")
    return texts


cdef inline uint64_t hash_text(Texts texts, size_t at) noexcept nogil:
    return hash_bytes(texts.bytes + texts.offsets[at], texts.offsets[at + 1] - texts.offsets[at])


cdef inline uint64_t hash_rule(Texts sources, size_t side, Texts targets, size_t rule) noexcept nogil:
    return mix(hash_text(sources, side)) + hash_text(targets, rule)


cdef inline bint same_text(Texts one, size_t at, Texts other, size_t other_at) noexcept nogil:
    cdef int32_t size = one.offsets[at + 1] - one.offsets[at]
    return (size == other.offsets[other_at + 1] - other.offsets[other_at]
            and same_bytes(one.bytes + one.offsets[at], other.bytes + other.offsets[other_at], size))


@cython.final
cdef class RuleNumbers:
    cdef uint64_t* slots  # the high half of a rule's hash, then its number plus 1; 0 is free
    cdef size_t size, room
    cdef uint64_t mask
    cdef vector[AddedRules] parts
    cdef vector[uint32_t] firsts  # the number of each part's first rule, and of the next
    cdef list held

    def __cinit__(self, size_t rules, uint64_t mask=0xFFFFFFFFFFFFFFFF):
        if rules >= 1 << 31:
            raise MemoryError()
        self.room, self.size, self.mask, self.held = rules, rules + rules // 2 + 1, mask, []
        self.slots = <uint64_t*>zeroed(8 * self.size)
        self.firsts.push_back(0)

    def __dealloc__(self):
        free(self.slots)

    def add(self, sources, targets, const int32_t[::1] side_of_rule):
        cdef size_t count = len(targets), first = self.firsts.back(), rule, slot
        if not count:
            return
        sides = np.asarray(side_of_rule)
        if first + count > self.room or <size_t>len(sides) != count or not 0 <= sides.min() <= sides.max() < len(sources):
            raise ValueError("it has more rules than the manifest says, or a rule without a source side")
        cdef AddedRules part = AddedRules(texts_of(sources), texts_of(targets), &side_of_rule[0])
        self.held.append((sources, targets, side_of_rule))
        self.parts.push_back(part)
        self.firsts.push_back(first + count)
        cdef vector[uint64_t] hashes = vector[uint64_t](count + LOOK_AHEAD)
        with nogil:
            for rule in range(count):
                hashes[rule] = self.mask & hash_rule(part.sources, part.side_of_rule[rule], part.targets, rule)
            for rule in range(count):
                prefetch(self.slots + spread(hashes[rule + LOOK_AHEAD], self.size))
                slot = spread(hashes[rule], self.size)
                while self.slots[slot]:
                    slot = slot + 1 if slot + 1 < self.size else 0
                self.slots[slot] = hashes[rule] >> 32 << 32 | first + rule + 1

    def find(self, source_keys, target_keys):
        held = padded(source_keys), padded(target_keys)
        cdef Texts sources = texts_of(held[0]), targets = texts_of(held[1])
        cdef size_t count = min(len(source_keys), len(target_keys)), at, slot
        result = np.full(count, -1, np.int32)
        cdef int32_t[::1] found = result
        cdef vector[uint64_t] hashes = vector[uint64_t](count + LOOK_AHEAD)
        with nogil:
            for at in range(count):
                hashes[at] = self.mask & hash_rule(sources, at, targets, at)
            for at in range(count):
                prefetch(self.slots + spread(hashes[at + LOOK_AHEAD], self.size))
                slot = spread(hashes[at], self.size)
                while self.slots[slot]:
                    if ((self.slots[slot] ^ hashes[at]) >> 32 == 0
                            and self.is_rule(<uint32_t>self.slots[slot] - 1, sources, targets, at)):
                        found[at] = <uint32_t>self.slots[slot] - 1
                        break
                    slot = slot + 1 if slot + 1 < self.size else 0
        return result

    cdef inline bint is_rule(self, uint32_t rule, Texts sources, Texts targets, size_t at) noexcept nogil:
        cdef size_t low = 0, count = self.parts.size(), half
        while count > 1:
            half = count // 2
            low += half * (self.firsts[low + half] <= rule)
            count -= half
        cdef const AddedRules* part = &self.parts[low]
        rule -= self.firsts[low]
        return (same_text(part.targets, rule, targets, at)
                and same_text(part.sources, part.side_of_rule[rule], sources, at))
