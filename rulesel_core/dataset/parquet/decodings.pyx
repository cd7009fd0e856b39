"""Decodes chosen values of the pages that `encodings.pyx` writes. A page that does not fit raises ValueError."""

from libc.stdint cimport int32_t, int64_t, uint8_t, uint32_t, uint64_t
from libc.string cimport memcpy, memset

import numpy as np

cdef enum:
    BLOCK = 128  # differences that share a minimum
    MINIBLOCK = 32  # and a width


cdef struct PageCursor:
    const uint8_t* at
    const uint8_t* end


cdef int _check(bint holds) except -1 nogil:
    if not holds:
        raise ValueError("a page does not hold the values that it should")
    return 0


cdef inline PageCursor _cursor(const uint8_t[::1] data) noexcept nogil:
    return PageCursor(&data[0], &data[0] + data.shape[0])


cdef inline const uint8_t* _take(PageCursor* cursor, uint64_t size) except NULL nogil:
    if size > <uint64_t>(cursor.end - cursor.at):
        _check(False)
    cursor.at += size
    return cursor.at - size


cdef inline int64_t _take_number(PageCursor* cursor) except -1 nogil:
    cdef int64_t number = 0
    cdef int shift
    cdef uint8_t byte
    for shift in range(0, 42, 7):
        byte = _take(cursor, 1)[0]
        number |= <int64_t>(byte & 127) << shift
        if byte < 128:
            return number
    return _check(False)


cdef inline uint64_t _word(const uint8_t* at, const uint8_t* end) noexcept nogil:
    """Up to eight bytes."""
    cdef uint64_t word = 0
    if at + 8 <= end:
        memcpy(&word, at, 8)
    else:
        memcpy(&word, at, end - at)
    return word


cdef inline uint32_t _packed(const uint8_t* start, const uint8_t* end, uint64_t index, int width) noexcept nogil:
    return _word(start + (index * width >> 3), end) >> (index * width & 7) & (1ULL << width) - 1


def decode_levels(const uint8_t[::1] data, size_t count, int width):
    """RLE, without the size in front."""
    levels = np.empty(count + 8, np.uint8)
    cdef uint8_t[::1] out = levels
    cdef PageCursor cursor = _cursor(data)
    cdef const uint8_t* packed
    cdef uint64_t filled = 0, run, group, eight
    cdef uint64_t fours = (1ULL << 4 * width) - 1
    cdef uint64_t twos = ((1ULL << 2 * width) - 1) * 0x0000000100000001ULL
    cdef uint64_t ones = ((1ULL << width) - 1) * 0x0001000100010001ULL
    with nogil:
        while filled < count:
            run = _take_number(&cursor)
            if run & 1:
                _check(filled + 8 * (run >> 1) < count + 8)
                packed = _take(&cursor, (run >> 1) * width)
                for group in range(run >> 1):
                    eight = _word(packed + group * width, cursor.end)
                    eight = eight & fours | (eight >> 4 * width & fours) << 32
                    eight = eight & twos | (eight >> 2 * width & twos) << 16
                    eight = eight & ones | (eight >> width & ones) << 8
                    memcpy(&out[filled + 8 * group], &eight, 8)
                filled += 8 * (run >> 1)
            else:
                _check(filled + (run >> 1) <= count)
                memset(&out[filled], _take(&cursor, 1)[0], run >> 1)
                filled += run >> 1
    return levels[:count]


def starts_of(const uint8_t[::1] repetition, uint8_t depth):
    """The first slot of each thing that lies `depth` lists deep, and then the number of slots."""
    starts = np.empty(repetition.shape[0] + 1, np.int32)
    cdef int32_t[::1] out = starts
    cdef Py_ssize_t slot, count = 0
    with nogil:
        for slot in range(repetition.shape[0]):
            out[count] = slot
            count += repetition[slot] <= depth
        out[count] = repetition.shape[0]
    return starts[: count + 1]


def list_slots(const int32_t[::1] starts, const uint8_t[::1] definition, uint8_t of_item, const int32_t[::1] lists):
    """The offsets of the chosen lists, and the slots of their items. An empty list has a slot but no item."""
    offsets, slots = np.zeros(lists.shape[0] + 1, np.int32), np.empty(definition.shape[0], np.int32)
    cdef int32_t[::1] offset = offsets, out = slots
    cdef Py_ssize_t at, slot, count = 0, last = -1
    with nogil:
        _check(starts[starts.shape[0] - 1] == definition.shape[0])
        for at in range(lists.shape[0]):
            if not last < lists[at] < starts.shape[0] - 1:
                _check(False)
            last = lists[at]
            for slot in range(starts[last], starts[last + 1]):
                out[count] = slot
                count += definition[slot] >= of_item
            offset[at + 1] = count
    return offsets, slots[:count]


def value_numbers(const uint8_t[::1] definition, uint8_t of_value, const int32_t[::1] slots):
    """Which of the ascending slots hold a value rather than a null, and the numbers of those values in the page."""
    valid, numbers = np.empty(slots.shape[0], np.uint8), np.empty(slots.shape[0] + 1, np.int32)
    cdef uint8_t[::1] is_valid = valid
    cdef int32_t[::1] out = numbers, before = np.empty(definition.shape[0], np.int32)
    cdef Py_ssize_t at, slot
    cdef int32_t count = 0
    with nogil:
        for slot in range(definition.shape[0]):
            before[slot] = count
            count += definition[slot] == of_value
        count = 0
        for at in range(slots.shape[0]):
            slot = slots[at]
            if <size_t>slot >= <size_t>definition.shape[0]:
                _check(False)
            out[count], is_valid[at] = before[slot], definition[slot] == of_value
            count += definition[slot] == of_value
    return valid, numbers[:count]


def with_gaps(const int32_t[::1] values, const uint8_t[::1] valid):
    """The values in the places that are valid, and zeros in the others."""
    spread = np.zeros(valid.shape[0], np.int32)
    cdef int32_t[::1] out = spread
    cdef Py_ssize_t at = 0, taken = 0
    with nogil:
        while at < valid.shape[0] and taken < values.shape[0]:
            out[at] = values[taken] * valid[at]
            taken += valid[at]
            at += 1
    return spread


def decode_codes(const uint8_t[::1] data, const int32_t[::1] numbers, size_t dictionary_size):
    """RLE_DICTIONARY, as one bit-packed run. The other codes are not looked at."""
    codes = np.empty(numbers.shape[0], np.int32)
    if not numbers.shape[0]:
        return codes
    cdef int32_t[::1] out = codes
    cdef PageCursor cursor = _cursor(data)
    cdef int width = _take(&cursor, 1)[0]
    cdef uint64_t run = _take_number(&cursor), count = 8 * (run >> 1)
    cdef const uint8_t* packed = _take(&cursor, (run >> 1) * width)
    cdef uint32_t code, highest = 0
    cdef Py_ssize_t at
    with nogil:
        _check(run & 1 and width <= 32)
        for at in range(numbers.shape[0]):
            if <uint64_t>numbers[at] >= count:
                _check(False)
            out[at] = code = _packed(packed, cursor.end, numbers[at], width)
            highest = max(highest, code)
        _check(highest < dictionary_size)
    return codes


def decode_differences(const uint8_t[::1] data, size_t most):
    """DELTA_BINARY_PACKED, whole: each value rests on those before it."""
    cdef PageCursor cursor = _cursor(data)
    _check(_take_number(&cursor) == BLOCK and _take_number(&cursor) == BLOCK // MINIBLOCK)
    cdef size_t count = _take_number(&cursor), filled = 1, mini, at
    _check(count <= most)
    values = np.empty(count + BLOCK + 1, np.int32)
    cdef int32_t[::1] out = values
    cdef uint32_t value = _without_zigzag(_take_number(&cursor)), least
    cdef const uint8_t* widths
    cdef const uint8_t* packed
    cdef int width
    with nogil:
        out[0] = value
        while filled < count:
            least = _without_zigzag(_take_number(&cursor))
            widths = _take(&cursor, BLOCK // MINIBLOCK)
            for mini in range(BLOCK // MINIBLOCK):
                width = widths[mini]
                if width > 32:
                    _check(False)
                packed = _take(&cursor, width * MINIBLOCK // 8)
                for at in range(MINIBLOCK):
                    value += least + _packed(packed, cursor.end, at, width)
                    out[filled + at] = value
                filled += MINIBLOCK
    return values[:count]


cdef inline uint32_t _without_zigzag(uint32_t number) noexcept nogil:
    return number >> 1 ^ -(number & 1)


def decode_strings(const uint8_t[::1] data, const int32_t[::1] numbers):
    """PLAIN: the offsets and the text of the strings with these numbers, none of them twice."""
    cdef Py_ssize_t at, count = np.asarray(numbers).max(initial=-1) + 1, filled = 0
    _check(4 * count <= data.shape[0] and np.asarray(numbers).min(initial=0) >= 0)
    offsets, text = np.zeros(numbers.shape[0] + 1, np.int32), np.empty(data.shape[0] + 16, np.uint8)
    cdef int32_t[::1] offset = offsets, starts = np.empty(count + 1, np.int32)
    cdef uint8_t[::1] out = text
    cdef PageCursor cursor = _cursor(data)
    cdef const uint8_t* string
    cdef uint32_t size
    with nogil:
        starts[0] = 4
        for at in range(count):
            memcpy(&size, _take(&cursor, 4), 4)
            _take(&cursor, size)
            starts[at + 1] = cursor.at - &data[0] + 4
        for at in range(numbers.shape[0]):
            string, size = &data[0] + starts[numbers[at]], starts[numbers[at] + 1] - starts[numbers[at]] - 4
            if filled + size > data.shape[0]:
                _check(False)
            if size <= 16 <= cursor.end - string:
                memcpy(&out[filled], string, 16)  # a fixed size needs no call
            else:
                memcpy(&out[filled], string, size)
            filled += size
            offset[at + 1] = filled
    return offsets, text[:filled].copy()
