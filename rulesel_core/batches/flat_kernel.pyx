"""Expands examples into one entry for each candidate."""

from libc.stdint cimport int8_t, int16_t, int32_t, int64_t, uint8_t, uint64_t
from libc.string cimport memcpy

import numpy as np
import pyarrow as pa

ctypedef fused item:
    int16_t
    int32_t
    int64_t

cdef enum:
    STRIDE = 8  # items written at a time: most runs are shorter, so the loop's length is seldom mispredicted
    BITS_AT_ONCE = 56


cdef _empty(int64_t count, dtype):
    # Arrow's allocator keeps freed pages; NumPy's would fault them in again for every batch.
    return np.frombuffer(pa.allocate_buffer(count * np.dtype(dtype).itemsize), dtype)


cdef inline bint _within(const int32_t[::1] offsets, int64_t index, int64_t size) noexcept nogil:
    return 0 <= index < offsets.shape[0] - 1 and 0 <= offsets[index] <= offsets[index + 1] <= size


def expand(
    const int32_t[::1] chosen, const int32_t[::1] example_rows, const int32_t[::1] candidate_offsets,
    const int32_t[::1] correct_offsets, const int32_t[::1] correct,
    const int32_t[::1] elsewhere_offsets, const int32_t[::1] elsewhere,
):
    cdef int64_t total = 0, at = 0, i, j
    cdef int32_t example, row, first, count
    for i in range(chosen.shape[0]):
        example = chosen[i]
        if not (
            0 <= example < example_rows.shape[0]
            and _within(candidate_offsets, example_rows[example], 2**30)
            and _within(correct_offsets, example, correct.shape[0])
            and _within(elsewhere_offsets, example, elsewhere.shape[0])
        ):
            raise ValueError("an index is out of range")
        row = example_rows[example]
        total += candidate_offsets[row + 1] - candidate_offsets[row]

    results = *(_empty(total, np.int32) for _ in range(3)), np.ones(total, np.int8)
    cdef int32_t[::1] candidates = results[0], ranks = results[1], variants = results[2]
    cdef int8_t[::1] costs = results[3]
    with nogil:
        for i in range(chosen.shape[0]):
            example = chosen[i]
            first = candidate_offsets[example_rows[example]]
            count = candidate_offsets[example_rows[example] + 1] - first
            for j in range(count):
                candidates[at + j], ranks[at + j], variants[at + j] = first + j, j, 2 * (first + j)
            for j in range(correct_offsets[example], correct_offsets[example + 1]):
                if not 0 <= correct[j] < count:
                    raise ValueError("an example names a candidate that its row does not have")
                costs[at + correct[j]] = 0
                variants[at + correct[j]] |= 1
            for j in range(elsewhere_offsets[example], elsewhere_offsets[example + 1]):
                if not 0 <= elsewhere[j] < count:
                    raise ValueError("an example names a candidate that its row does not have")
                variants[at + elsewhere[j]] |= 1
            at += count
    return results


cdef class Runs:
    cdef int32_t[::1] chosen, sizes
    cdef int64_t last
    cdef readonly int64_t total

    def __cinit__(self, chosen, sizes):
        chosen, sizes = np.array(chosen, np.int32), np.array(sizes, np.int32)
        if len(chosen) != len(sizes) or min(chosen.min(initial=0), sizes.min(initial=0)) < 0:
            raise ValueError("an index is out of range")
        self.chosen, self.sizes = chosen, sizes
        self.last, self.total = chosen.max(initial=-1), sizes.sum(dtype=np.int64)

    def repeat(self, const item[::1] values):
        if self.last >= values.shape[0]:
            raise ValueError("an index is out of range")
        result = _empty(self.total + STRIDE, np.asarray(values).dtype)
        cdef item[::1] repeated = result
        # Gathering first lets the cache misses of shuffled examples overlap.
        cdef item[::1] gathered = np.empty(self.chosen.shape[0], result.dtype)
        cdef item* out = &repeated[0]
        cdef item value
        cdef const int32_t[::1] chosen = self.chosen, sizes = self.sizes
        cdef int64_t i, size, done, j
        with nogil:
            for i in range(chosen.shape[0]):
                gathered[i] = values[chosen[i]]
            for i in range(chosen.shape[0]):
                value, size, done = gathered[i], sizes[i], 0
                while done < size:
                    for j in range(STRIDE):
                        out[done + j] = value
                    done += STRIDE
                out += size
        return result

    def repeat_bits(self, const uint8_t[::1] bits, int64_t offset):
        if offset < 0 or self.last + offset >= 8 * bits.shape[0]:
            raise ValueError("an index is out of range")
        result = np.empty(self.total // 8 + 9, np.uint8)
        cdef uint8_t[::1] repeated = result
        cdef uint8_t* out = &repeated[0]
        cdef uint64_t pending = 0, fill
        cdef const int32_t[::1] chosen = self.chosen, sizes = self.sizes
        cdef int64_t i, at, left, step, held = 0
        with nogil:
            for i in range(chosen.shape[0]):
                at, left = chosen[i] + offset, sizes[i]
                fill = -<uint64_t>(bits[at >> 3] >> (at & 7) & 1)
                while left:
                    step = min(left, <int64_t>BITS_AT_ONCE)
                    pending |= fill >> (64 - step) << held
                    memcpy(out, &pending, 8)  # little-endian, as Arrow's buffers are
                    held += step
                    out += held >> 3
                    pending >>= held & ~7
                    held &= 7
                    left -= step
            out[0] = pending
        return result


def list_items(const int32_t[::1] offsets, const int32_t[::1] chosen):
    cdef int64_t total = 0, i
    cdef int32_t j
    for i in range(chosen.shape[0]):
        if not _within(offsets, chosen[i], 2**31 - 1):
            raise ValueError("an index is out of range")
        total += offsets[chosen[i] + 1] - offsets[chosen[i]]
    if total >= 2**31 - STRIDE:
        raise OverflowError("A batch has more than 2**31 list items. Ask for a smaller batch_size.")
    results = _empty(chosen.shape[0] + 1, np.int32), _empty(total + STRIDE, np.int32)
    cdef int32_t[::1] ends = results[0], items = results[1]
    cdef int32_t first, size, done, end = 0
    ends[0] = 0
    with nogil:
        for i in range(chosen.shape[0]):
            first, size, done = offsets[chosen[i]], offsets[chosen[i] + 1] - offsets[chosen[i]], 0
            while True:
                for j in range(STRIDE):
                    items[end + done + j] = first + done + j
                done += STRIDE
                if done >= size:
                    break
            end += size
            ends[i + 1] = end
    return results[0], results[1][:total]


def renumber(const int32_t[::1] codes, int32_t[::1] scratch):
    results = _empty(codes.shape[0], np.int32), _empty(codes.shape[0] + 1, np.int32)
    cdef int32_t[::1] numbers = results[0], used = results[1]
    cdef int64_t i
    cdef int32_t code, count = 0
    cdef bint is_new
    with nogil:
        for i in range(codes.shape[0]):
            code = codes[i]
            if not 0 <= code < scratch.shape[0]:
                numbers[i] = 0
                continue
            is_new = scratch[code] == 0
            used[count] = code
            count += is_new
            scratch[code] += is_new * count
            numbers[i] = scratch[code] - 1
        for i in range(count):
            scratch[used[i]] = 0
    return results[0], results[1][:count]
