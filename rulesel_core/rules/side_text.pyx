"""From the bytes of a rule back to text, as `sides.py` describes it."""

cimport cython

from rulesel_core.kernels.buffers cimport PADDING, append, commit, put_bytes, put_short, reserve
from rulesel_core.kernels.hashing cimport lowest_bit
from rulesel_core.rules.keys cimport MAX_HOLES, field_size, unpack_field

import numpy as np
import pyarrow.compute as pc

from rulesel_core.rules.sides import HOLE_LIKE


cdef void unpack_rule(Unpacked* rule, const uint8_t* source, const uint8_t* target,
                      const uint8_t* links) noexcept nogil:
    """`target` is followed by its order."""
    cdef int source_holes[MAX_HOLES]
    cdef int at, holes = 0
    rule.source_length, rule.target_length = unpack_field(source, rule.source), unpack_field(target, rule.target)
    rule.order = target[field_size(target)]
    unpack_field(links, rule.links)
    for at in range(rule.source_length):
        if rule.source[at] == 0:
            source_holes[holes] = at
            holes += 1
    holes = 0
    for at in range(rule.target_length):
        if rule.target[at] == 0:
            rule.links[source_holes[rule.order >> 2 * holes & 3]] = 1U << at
            holes += 1


@cython.final
cdef class SideFormatter:
    """Writes the words of one layer of the vocabulary."""

    def __init__(self, words):
        _, offsets, text = words.buffers()
        self.offsets = np.frombuffer(offsets, np.int32)[words.offset:]
        self.text = np.append(np.frombuffer(text, np.uint8), np.zeros(PADDING, np.uint8))
        self.hole_like = pc.match_substring_regex(words, HOLE_LIKE).to_numpy(zero_copy_only=False).view(np.uint8)

    cdef int word(self, Buffer* out, uint32_t word) except -1 nogil:
        return put_word(self, out, word)

    cdef int side(self, Buffer* out, const uint8_t* side, bint is_target) except -1 nogil:
        cdef uint32_t symbols[MAX_SYMBOLS]
        cdef int at, holes = 0
        for at in range(unpack_field(side, symbols)):
            if at:
                append(out, <char*>b" ", 1)
            if symbols[at]:
                if self.hole_like[symbols[at]]:
                    append(out, <char*>b"\\", 1)
                put_word(self, out, symbols[at])
            else:
                append(out, <char*>b"[X,1]", 5)
                out.data[out.size - 2] += side[field_size(side)] >> 2 * holes & 3 if is_target else holes
                holes += 1
        return 0


cdef inline int put_word(SideFormatter formatter, Buffer* out, uint32_t word) except -1 nogil:
    cdef size_t size = formatter.offsets[word + 1] - formatter.offsets[word]
    commit(out, put_short(reserve(out, size), &formatter.text[formatter.offsets[word]], size))
    return 0


cdef int format_links(Buffer* out, const Unpacked* rule) except -1 nogil:
    cdef uint8_t* start = reserve(out, 6 * MAX_SYMBOLS * MAX_SYMBOLS)
    cdef uint8_t* end = start
    cdef int at
    cdef uint32_t bits
    for at in range(rule.source_length):
        bits = rule.links[at]
        while bits:
            end = put_bytes(put_position(end, at), <char*>b"-", 1)
            end = put_bytes(put_position(end, lowest_bit(bits)), <char*>b" ", 1)
            bits &= bits - 1
    commit(out, end - (end > start))
    return 0


cdef inline uint8_t* put_position(uint8_t* out, int position) noexcept nogil:
    if position >= 10:
        out[0] = 48 + position // 10
        out += 1
    out[0] = 48 + position % 10
    return out + 1
