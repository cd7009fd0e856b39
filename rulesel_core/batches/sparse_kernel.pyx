"""Hashed features as a CSR matrix with one row for each candidate."""

from libc.stdint cimport int8_t, int32_t, int64_t, uint8_t, uint32_t
from libc.string cimport memset
from libcpp.vector cimport vector

from rulesel_core.features.view cimport CORRECT, OWN, FeatureView, Lists, mark_candidates

import numpy as np


cdef inline int _size(Lists lists, int index) noexcept nogil:
    return lists.offsets[index + 1] - lists.offsets[index]


cdef inline uint32_t* _copy(FeatureView view, Lists lists, int index, uint32_t* out) noexcept nogil:
    cdef int i
    for i in range(lists.offsets[index], lists.offsets[index + 1]):
        out[0] = view.hashes[lists.values[i]]
        out += 1
    return out


cdef uint32_t* _sorted(uint32_t* keys, uint32_t* spare, int64_t count, int bits) noexcept nogil:
    """Radix sort on the low `bits`; the result is in `keys` or in `spare`."""
    cdef uint32_t places[128]
    cdef uint32_t total, size
    cdef int64_t i
    cdef int shift
    for shift in range(0, bits, 7):
        memset(places, 0, sizeof(places))
        for i in range(count):
            places[keys[i] >> shift & 127] += 1
        total = 0
        for i in range(128):
            size = places[i]
            places[i] = total
            total += size
        for i in range(count):
            spare[places[keys[i] >> shift & 127]] = keys[i]
            places[keys[i] >> shift & 127] += 1
        keys, spare = spare, keys
    return keys


def hashed_rows(FeatureView view not None, const int32_t[::1] chosen, int bits, bint crossed, uint32_t prime):
    cdef int64_t rows = 0, room = 0, widest = 1, width, fixed, at = 0, line = 0, i, j, k
    cdef int example, row, candidate, first, count
    if not 1 <= bits <= 30:
        raise ValueError("bits out of range")
    for i in range(chosen.shape[0]):
        if not 0 <= chosen[i] < view.examples:
            raise ValueError("an index is out of range")
        row = view.example_rows[chosen[i]]
        fixed = _size(view.source, row) + view.context_width
        for candidate in range(view.candidate_offsets[row], view.candidate_offsets[row + 1]):
            width = fixed + _size(view.target, candidate) * (1 + crossed * fixed)
            width += _size(view.uncrossed, candidate) + view.statistics_width
            rows, room, widest = rows + 1, room + width, max(widest, width)
    if room >= 2**31:
        raise OverflowError("A batch has more than 2**31 features. Ask for a smaller batch_size.")

    results = (np.empty(room, np.float32), np.empty(room, np.int32), np.zeros(rows + 1, np.int32),
               np.empty(rows, np.int8))
    cdef float[::1] values = results[0]
    cdef int32_t[::1] columns = results[1], starts = results[2]
    cdef int8_t[::1] costs = results[3]
    cdef vector[uint32_t] space = vector[uint32_t](3 * (widest + 1))
    cdef vector[uint8_t] marks = vector[uint8_t](view.most_candidates)
    cdef uint32_t* shared = space.data()
    cdef uint32_t* keys = shared + widest + 1
    cdef uint32_t* spare = keys + widest + 1
    cdef uint32_t* end
    cdef uint32_t* ordered
    cdef uint32_t mask = (1U << bits) - 1
    cdef const int32_t* listed
    with nogil:
        for i in range(chosen.shape[0]):
            example = chosen[i]
            row = view.example_rows[example]
            first, count = view.candidate_offsets[row], view.candidate_offsets[row + 1] - view.candidate_offsets[row]
            mark_candidates(view, example, count, marks.data())
            fixed = _copy(view, view.source, row, shared) - shared
            listed = view.context + <int64_t>example * view.context_width
            for j in range(view.context_width):
                if listed[j] >= 0:
                    shared[fixed] = view.hashes[listed[j]]
                    fixed += 1
            for candidate in range(first, first + count):
                end = _copy(view, view.target, candidate, keys)
                for j in range(crossed * _size(view.target, candidate)):
                    for k in range(fixed):
                        end[k] = (shared[k] * prime) ^ keys[j]
                    end += fixed
                for k in range(fixed):
                    end[k] = shared[k]
                end = _copy(view, view.uncrossed, candidate, end + fixed)
                listed = view.statistics
                listed += (2 * <int64_t>candidate + (marks[candidate - first] & OWN)) * view.statistics_width
                for j in range(view.statistics_width):
                    end[j] = view.hashes[listed[j]]
                width = end + view.statistics_width - keys
                for j in range(width):
                    keys[j] &= mask
                ordered = _sorted(keys, spare, width, bits)
                for j in range(width):
                    if j and ordered[j] == ordered[j - 1]:
                        values[at - 1] += 1
                    else:
                        columns[at], values[at] = ordered[j], 1
                        at += 1
                costs[line] = not marks[candidate - first] & CORRECT
                line += 1
                starts[line] = at
    return results[0][:at], results[1][:at], results[2], results[3]
