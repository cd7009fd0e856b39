"""The encodings of Parquet's levels and values, as Encodings.md of parquet-format defines them."""

from libc.stdint cimport int16_t, int32_t, uint8_t, uint16_t, uint32_t, uint64_t
from libc.string cimport memcpy, memset

from rulesel_core.kernels.buffers cimport PADDING, Buffer, commit, hand_over, put_bytes, put_number, reserve
from rulesel_core.kernels.hashing cimport bits_of, word_at

import numpy as np

ctypedef fused Integer:
    int16_t
    int32_t

cdef enum:
    BLOCK = 128  # differences that share a minimum
    MINIBLOCK = 32  # and a width
    SHORTEST_RUN = 32  # of equal levels; a multiple of 8


def enter_lists(const uint8_t[::1] repetition, const uint8_t[::1] definition, const int32_t[::1] offsets,
                uint8_t depth, uint8_t defined):
    """The levels inside lists. Each slot that is `defined` holds a list, and the elements get `defined + 2`."""
    levels = np.empty((2, repetition.shape[0] + offsets[offsets.shape[0] - 1] - offsets[0]), np.uint8)
    cdef uint8_t[:, ::1] inner = levels
    cdef uint8_t* repeats = &inner[0, 0]
    cdef uint8_t* defines = &inner[1, 0]
    cdef const int32_t* offset = &offsets[0]
    cdef Py_ssize_t slot, out = 0, length
    cdef bint has_list
    with nogil:
        memset(repeats, depth, inner.shape[1])
        memset(defines, defined + 2, inner.shape[1])
        for slot in range(repetition.shape[0]):
            has_list = definition[slot] == defined
            length = offset[has_list] - offset[0]
            repeats[out], defines[out] = repetition[slot], definition[slot] + has_list + (length > 0)
            offset += has_list
            out += max(length, 1)
    return levels[0, :out], levels[1, :out]


def encode_levels(const uint8_t[::1] levels, int highest):
    """RLE: long runs as such, and the rest bit-packed in groups of eight, after their size in bytes."""
    cdef Buffer buffer = Buffer(NULL, 0, 0)
    cdef size_t count = levels.shape[0], at = 0, waiting = 0, run
    cdef uint8_t* start = reserve(&buffer, 2 * count + 32)
    cdef uint8_t* out = start + 4
    cdef const uint8_t* level = &levels[0]
    cdef int width = bits_of(highest)
    cdef uint64_t eight
    with nogil:
        while at + SHORTEST_RUN <= count:
            eight, run = level[at] * 0x0101010101010101ULL, SHORTEST_RUN
            if (word_at(level + at) ^ eight | word_at(level + at + 8) ^ eight
                    | word_at(level + at + 16) ^ eight | word_at(level + at + 24) ^ eight):
                at += 16
                continue
            while at + run + 8 <= count and word_at(level + at + run) == eight:
                run += 8
            out = put_number(pack_levels(out, level + waiting, at - waiting, width), run << 1)
            out = put_bytes(out, level + at, 1)
            at = waiting = at + run
        out = pack_levels(out, level + waiting, count - waiting, width)
    cdef uint32_t size = out - start - 4
    memcpy(start, &size, 4)
    commit(&buffer, out)
    return memoryview(hand_over(&buffer))


cdef inline uint8_t* pack_levels(uint8_t* out, const uint8_t* levels, size_t count, int width) noexcept nogil:
    cdef uint64_t eight
    cdef size_t group
    if count:
        out = put_number(out, (count + 7) // 8 << 1 | 1)
    for group in range((count + 7) // 8):
        if 8 * group + 8 <= count:
            eight = word_at(levels + 8 * group)
        else:
            eight = 0
            memcpy(&eight, levels + 8 * group, count % 8)
        eight = eight & 0x00FF00FF00FF00FFULL | (eight & 0xFF00FF00FF00FF00ULL) >> (8 - width)
        eight = eight & 0x0000FFFF0000FFFFULL | (eight & 0xFFFF0000FFFF0000ULL) >> (16 - 2 * width)
        eight = eight & 0x00000000FFFFFFFFULL | (eight & 0xFFFFFFFF00000000ULL) >> (32 - 4 * width)
        memcpy(out, &eight, 8)
        out += width
    return out


def without_nulls(const Integer[::1] values, const uint8_t[::1] valid):
    """As int32. `valid` has a 0 or a 1 for each value."""
    kept = np.empty(values.shape[0] + 1, np.int32)
    cdef int32_t[::1] out = kept
    cdef Py_ssize_t at, count = 0
    with nogil:
        for at in range(values.shape[0]):
            out[count] = values[at]
            count += valid[at]
    return kept[:count]


def narrow_dictionary(const int32_t[::1] ids, size_t size):
    """The codes of `ids`, and the ids that the codes stand for."""
    codes, used = np.empty(ids.shape[0], np.int32), np.empty(min(size, <size_t>ids.shape[0]) + 1, np.int32)
    cdef int32_t[::1] out = codes, id_of_code = used, code_of_id = np.empty(size, np.int32)
    cdef Py_ssize_t at
    cdef int32_t known = 0, identity, code
    with nogil:
        memset(&code_of_id[0], 255, 4 * size)
        for at in range(ids.shape[0]):  # whether an id is new cannot be predicted, so this takes no branch
            identity = ids[at]
            code, id_of_code[known] = code_of_id[identity], identity
            out[at] = code_of_id[identity] = <int32_t>min(<uint32_t>code, <uint32_t>known)
            known += code < 0
    return codes, used[:known]


def encode_codes(const int32_t[::1] codes, size_t dictionary_size):
    """RLE_DICTIONARY: the width, and one bit-packed run. Codes that keep to whole bytes compress better."""
    cdef Buffer buffer = Buffer(NULL, 0, 0)
    cdef size_t count = codes.shape[0], whole = count // 8 * 8
    cdef uint8_t* out = reserve(&buffer, 4 * count + 48)
    cdef int width = max(1, bits_of(dictionary_size - (dictionary_size > 0)))
    cdef uint32_t last[8]
    if width <= 16:
        width = 1 << bits_of(width - 1)
    out[0] = width
    out += 1
    with nogil:
        if count:
            out = pack(put_number(out, (count + 7) // 8 << 1 | 1), <const uint32_t*>&codes[0], whole, width)
        if count > whole:
            memset(last, 0, sizeof(last))
            memcpy(last, &codes[whole], 4 * (count - whole))
            out = pack(out, last, 8, width)
    commit(&buffer, out)
    return memoryview(hand_over(&buffer))


def encode_differences(const int32_t[::1] values):
    """DELTA_BINARY_PACKED. Differences wrap around at 32 bits."""
    cdef Buffer buffer = Buffer(NULL, 0, 0)
    cdef size_t count = values.shape[0], first = 1
    cdef uint8_t* out = reserve(&buffer, 5 * count + 4 * BLOCK + 48)
    out = put_number(put_number(put_number(out, BLOCK), BLOCK // MINIBLOCK), count)
    out = put_number(out, zigzag(values[0] if count else 0))
    with nogil:
        while first < count:
            out = put_block(out, <const uint32_t*>&values[first - 1], min(<size_t>BLOCK, count - first))
            first += BLOCK
    commit(&buffer, out)
    return memoryview(hand_over(&buffer))


cdef inline uint8_t* put_block(uint8_t* out, const uint32_t* values, size_t count) noexcept nogil:
    """The `count` differences of `count + 1` values."""
    cdef uint32_t differences[BLOCK]
    cdef int32_t least = values[1] - values[0]
    cdef uint32_t bits
    cdef size_t at, mini
    for at in range(count):
        differences[at] = values[at + 1] - values[at]
        least = min(least, <int32_t>differences[at])
    for at in range(count, BLOCK):
        differences[at] = least
    cdef uint8_t* widths = put_number(out, zigzag(least))
    out = widths + BLOCK // MINIBLOCK
    for mini in range(BLOCK // MINIBLOCK):
        bits = 0
        for at in range(MINIBLOCK):
            differences[mini * MINIBLOCK + at] -= <uint32_t>least
            bits |= differences[mini * MINIBLOCK + at]
        widths[mini] = bits_of(bits)
        out = pack(out, differences + mini * MINIBLOCK, MINIBLOCK, widths[mini])
    return out


def encode_strings(const int32_t[::1] offsets, const uint8_t[::1] text, const int32_t[::1] chosen):
    """PLAIN: each of the chosen strings after its size."""
    cdef Buffer buffer = Buffer(NULL, 0, 0)
    cdef Py_ssize_t at, total = 0
    cdef int32_t start, size
    cdef uint8_t* out
    with nogil:
        for at in range(chosen.shape[0]):
            total += 4 + offsets[chosen[at] + 1] - offsets[chosen[at]]
        out = reserve(&buffer, total)
        for at in range(chosen.shape[0]):
            start, size = offsets[chosen[at]], offsets[chosen[at] + 1] - offsets[chosen[at]]
            out = put_bytes(out, &size, 4)
            if size <= PADDING <= text.shape[0] - start:
                memcpy(out, &text[start], PADDING)  # a fixed size needs no call
            elif size:
                memcpy(out, &text[start], size)
            out += size
    commit(&buffer, out)
    return memoryview(hand_over(&buffer))


cdef inline uint8_t* pack(uint8_t* out, const uint32_t* values, size_t count, int width) noexcept nogil:
    """A multiple of eight values, lowest bits first. It writes up to eight bytes past the end."""
    cdef uint64_t word = 0
    cdef size_t at
    cdef int bits = 0
    cdef uint16_t half
    if width == 16:
        for at in range(count):
            half = values[at]
            memcpy(out + 2 * at, &half, 2)
        out += 2 * count
    elif width == 8:
        for at in range(count):
            out[at] = values[at]
        out += count
    elif width <= 14:  # four values fit a word beside the bits that are left over
        for at in range(0, count, 4):
            word |= (values[at] | values[at + 1] << width
                     | <uint64_t>(values[at + 2] | values[at + 3] << width) << 2 * width) << bits
            out = spill(out, &word, &bits, 4 * width)
    else:
        for at in range(count):
            word |= <uint64_t>values[at] << bits
            out = spill(out, &word, &bits, width)
    return out


cdef inline uint8_t* spill(uint8_t* out, uint64_t* word, int* bits, int more) noexcept nogil:
    cdef int whole = (bits[0] + more) >> 3
    memcpy(out, word, 8)
    word[0] >>= 8 * whole
    bits[0] = (bits[0] + more) & 7
    return out + whole


cdef inline uint32_t zigzag(int32_t value) noexcept nogil:
    return <uint32_t>value << 1 ^ <uint32_t>(value >> 31)
