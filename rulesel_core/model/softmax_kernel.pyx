"""The paper's model (section 2.1): scores, their softmax, and AdaGrad on the summed probability of cost-0 candidates.

Examples of one row that follow each other make a minibatch for all weights that do not depend on the context: those
are looked up once before it and updated once after it. The context's weights are summed once for each distinct
feature of T, eight features at a time (`blocks.h`), and updated after each example.

A binary model (Cui et al. 2010) has the same scores, but takes the sigmoid of each and judges every candidate alone.
"""

cimport cython
from libc.math cimport expf
from libc.stdint cimport int32_t, int64_t, uint8_t, uint32_t
from libc.string cimport memcpy, memset
from libcpp.vector cimport vector

from rulesel_core.features.view cimport CORRECT, OWN, FeatureView, mark_candidates
from rulesel_core.kernels.hashing cimport bits_of, prefetch

import numpy as np

cdef extern from "blocks.h" namespace "blocks" nogil:
    enum: LANES

    cdef cppclass Table:
        float* data
        size_t stride
        bint avx2

    ctypedef struct Block:
        uint32_t first, used

    ctypedef struct Keys:
        const uint32_t* values
        int count

    bint has_avx2()
    void fetch_start(Table, const Block*, int, Keys)
    void sum_blocks "blocks::sum"(Table, const Block*, int, Keys, Keys, const float*, float*, float*)
    void update_one(Table, size_t, float, float, float, float)
    void update(Table, const Block*, int, Keys, const float*, const float*, float, float)
    void softmax(Table, float*, int)
    int gather(Table, float*, int, float*, float*, float, Block*, const Block*, float*)

cdef enum:
    CROSSING_PRIME = 16777619

cdef float NEGLIGIBLE = 0.02  # a smaller gradient is not worth a step of the context's weights
cdef float IMPOSSIBLE = -1e30


cdef struct Gradient:
    float total
    float squares


cdef struct Holders:  # the candidates that have one feature
    int32_t count, last


@cython.final
cdef class SoftmaxKernel:
    """Working space for one thread. Several may share `weights`, without locks.

    `weights` is a table of weights or, for learning too, one with a column of weights and a column of their summed
    squared gradients. A *slot* is a lane of one of the blocks of the row in hand.
    """

    cdef const float[::1] kept
    cdef Table table
    cdef uint32_t mask
    cdef bint writable
    cdef float rate, inertia

    # The batch in hand
    cdef FeatureView view
    cdef const uint8_t[::1] pruned
    cdef bint binary, prunes

    # The row in hand
    cdef int first, count, block_count
    cdef Keys source, context, coming
    cdef vector[uint32_t] source_keys, context_keys, coming_keys, uncrossed
    cdef vector[Block] blocks, active
    cdef vector[int32_t] block_numbers, renumbered, slots, slot_offsets
    cdef vector[Holders] holders
    cdef vector[float] row_sums, sums, gradients, row_totals, row_squares, steps, room  # for each slot
    cdef vector[float] fixed, scores  # for each candidate
    cdef vector[Gradient] fixed_gradients
    cdef vector[uint8_t] marks

    def __cinit__(self, weights, bint vectorised=True):
        size = len(weights)
        if not LANES <= size <= 1LL << 32 or size & (size - 1) or weights.shape[1:] not in ((), (2,)):
            raise ValueError("The number of weights must be a power of two.")
        if not weights.flags.c_contiguous:
            raise ValueError("The weights must lie side by side.")
        self.kept, self.mask, self.writable = weights.reshape(-1), size - 1, weights.flags.writeable
        self.table.data, self.table.stride = <float*>&self.kept[0], weights.ndim
        self.table.avx2 = vectorised and has_avx2()

    def probabilities(self, FeatureView view not None, bint binary=False):
        """For each example and each of its candidates, in order."""
        self._load(view, binary, None)
        cdef int64_t at = 0
        cdef int example, row
        for example in range(view.examples):
            row = view.example_rows[example]
            at += view.candidate_offsets[row + 1] - view.candidate_offsets[row]
        result = np.empty(at, np.float32)
        cdef float[::1] out = result
        with nogil:
            at, row = 0, -1
            for example in range(view.examples):
                if view.example_rows[example] != row:
                    row = view.example_rows[example]
                    self._enter(row, example)
                self._predict(example, example + 1 if example + 1 < view.examples else -1)
                memcpy(&out[at], self.scores.data(), self.count * sizeof(float))
                at += self.count
        return result

    def learn(
        self, FeatureView view not None, const int32_t[::1] examples, float rate, float inertia, bint binary=False,
        pruned=None,
    ):
        """One step for each example. A weight moves by rate * gradient / sqrt(inertia + its squared gradients).

        `pruned` marks the candidates that are left out wherever they cost 1.
        """
        if self.table.stride != 2 or not self.writable or not inertia > 0:
            raise ValueError("Each weight needs its squared gradients, and the inertia must be positive.")
        self._load(view, binary, pruned)
        self.rate, self.inertia = rate, inertia
        cdef int64_t i, size = examples.shape[0]
        cdef int row = -1
        for i in range(size):
            if not 0 <= examples[i] < view.examples:
                raise IndexError("There is no such example.")
        with nogil:
            for i in range(size):
                if i + 4 < size:
                    self._fetch_example(examples[i + 4])
                if view.example_rows[examples[i]] != row:
                    if row >= 0:
                        self._leave()
                    row = view.example_rows[examples[i]]
                    self._enter(row, examples[i])
                    memset(self.row_totals.data(), 0, self.block_count * LANES * sizeof(float))
                    memset(self.row_squares.data(), 0, self.block_count * LANES * sizeof(float))
                    memset(self.fixed_gradients.data(), 0, 2 * self.count * sizeof(Gradient))
                self._predict(examples[i], examples[i + 1] if i + 1 < size else -1)
                self._step()
            if row >= 0:
                self._leave()

    cdef _load(self, FeatureView view, bint binary, pruned):
        self.view, self.binary, self.prunes = view, binary, pruned is not None
        if self.prunes:
            self.pruned = pruned
            if self.pruned.shape[0] != view.candidates:
                raise ValueError("Each candidate is either pruned or not.")
        self.context_keys.resize(view.context_width + 1)
        self.coming_keys.resize(view.context_width + 1)
        if <int>self.marks.size() < view.most_candidates:
            self.marks.resize(view.most_candidates)
            self.scores.resize(view.most_candidates + LANES)
            self.fixed.resize(2 * <size_t>view.most_candidates)
            self.fixed_gradients.resize(2 * <size_t>view.most_candidates)
            self.slot_offsets.resize(view.most_candidates + 1)

    cdef inline void _fetch_example(self, int example) noexcept nogil:
        cdef const int32_t* context = self.view.context + <int64_t>example * self.view.context_width
        prefetch(context)
        prefetch(context + self.view.context_width - 1)
        prefetch(self.view.example_rows + example)
        prefetch(self.view.correct.offsets + example)
        prefetch(self.view.elsewhere.offsets + example)

    cdef int _enter(self, int row, int example) except -1 nogil:
        cdef const int32_t* source = self.view.source.values + self.view.source.offsets[row]
        cdef int i
        self.first = self.view.candidate_offsets[row]
        self.count = self.view.candidate_offsets[row + 1] - self.first
        self._list_uncrossed()
        self._find_blocks()

        # The key 0 leaves a feature of T as it is.
        self.source.count = 1 + self.view.source.offsets[row + 1] - self.view.source.offsets[row]
        self.source_keys.resize(self.source.count)
        for i in range(1, self.source.count):
            self.source_keys[i] = self._key(source[i - 1])
        self.source.values = self.source_keys.data()
        if <int>self.room.size() < LANES * (self.source.count + self.view.context_width):
            self.room.resize(LANES * (self.source.count + self.view.context_width))
        self.coming = self._context_keys(example, self.coming_keys.data())
        fetch_start(self.table, self.blocks.data(), self.block_count, self.source)
        fetch_start(self.table, self.blocks.data(), self.block_count, self.coming)

        self._sum_uncrossed()
        memset(self.row_sums.data(), 0, self.block_count * LANES * sizeof(float))
        sum_blocks(self.table, self.blocks.data(), self.block_count, self.source, Keys(NULL, 0), self.row_sums.data(),
                   self.row_sums.data(), self.room.data())
        return 0

    cdef int _list_uncrossed(self) except -1 nogil:
        """The indexes of the candidates' uncrossed features. Their weights arrive while the blocks are found."""
        cdef const int32_t* offsets = self.view.uncrossed.offsets + self.first
        cdef const int32_t* ids = self.view.uncrossed.values + offsets[0]
        cdef int i, size = offsets[self.count] - offsets[0]
        if <int>self.uncrossed.size() < size:
            self.uncrossed.resize(2 * <size_t>size)
        cdef uint32_t* indexes = self.uncrossed.data()
        for i in range(size):
            indexes[i] = self.view.hashes[ids[i]] & self.mask
            prefetch(self.table.data + self.table.stride * indexes[i])
        return 0

    cdef void _sum_uncrossed(self) noexcept nogil:
        cdef const int32_t* offsets = self.view.uncrossed.offsets + self.first
        cdef const uint32_t* indexes = self.uncrossed.data() - offsets[0]
        cdef int i, rank, own, width = self.view.statistics_width
        cdef const int32_t* ids = self.view.statistics + 2 * <int64_t>self.first * width
        cdef float shared, total
        for rank in range(self.count):
            shared = 0
            for i in range(offsets[rank], offsets[rank + 1]):
                shared += self.table.data[self.table.stride * indexes[i]]
            for own in range(2):
                total = shared
                for i in range(width):
                    total += self.table.data[self.table.stride * (self.view.hashes[ids[i]] & self.mask)]
                self.fixed[2 * rank + own] = total
                ids += width

    cdef int _find_blocks(self) except -1 nogil:
        """Give each feature of T a slot, but for those that every candidate has once: they cancel in the softmax."""
        cdef const int32_t* offsets = self.view.target.offsets + self.first
        cdef const int32_t* ids = self.view.target.values + offsets[0]
        cdef int size = offsets[self.count] - offsets[0], bits = bits_of(size) + 1
        if <int>self.slots.size() <= size:
            self._make_room(2 * <size_t>size + 1)
        cdef int32_t* numbers = self.block_numbers.data()  # a hash table, of numbers from 1
        cdef int32_t* slots = self.slots.data()
        cdef Block* blocks = self.blocks.data()
        cdef Holders* holders = self.holders.data()
        cdef int rank, i, slot, found = 0
        cdef uint32_t index, first, at
        memset(numbers, 0, sizeof(int32_t) << bits)
        for rank in range(self.count):
            for i in range(offsets[rank] - offsets[0], offsets[rank + 1] - offsets[0]):
                index = self.view.hashes[ids[i]] & self.mask
                first, at = index & -LANES, (index // LANES * 0x9E3779B1U) >> (32 - bits)
                while numbers[at] and blocks[numbers[at] - 1].first != first:
                    at = (at + 1) & ((1U << bits) - 1)
                if not numbers[at]:
                    blocks[found] = Block(first, 0)
                    memset(holders + LANES * found, 0, LANES * sizeof(Holders))
                    found += 1
                    numbers[at] = found
                slots[i] = slot = LANES * (numbers[at] - 1) + index % LANES
                holders[slot].count += 1 if holders[slot].last <= rank else self.count + 1
                holders[slot].last = rank + 1

        cdef int cancelling = -1 if self.binary else self.count, kept = 0
        for rank in range(self.count):
            for i in range(offsets[rank] - offsets[0], offsets[rank + 1] - offsets[0]):
                slots[kept] = slot = slots[i]
                blocks[<uint32_t>slot // LANES].used |= (holders[slot].count != cancelling) << (<uint32_t>slot % LANES)
                kept += holders[slot].count != cancelling
            self.slot_offsets[rank + 1] = kept
        self.block_count = 0
        for i in range(found):
            self.renumbered[i], blocks[self.block_count] = self.block_count, blocks[i]
            self.block_count += blocks[i].used != 0
        if self.block_count < found:
            for i in range(kept):
                slots[i] = LANES * self.renumbered[<uint32_t>slots[i] // LANES] + <uint32_t>slots[i] % LANES
        return 0

    cdef int _make_room(self, size_t features) except -1 nogil:
        """At worst each feature has a block of its own."""
        self.block_numbers.resize(4 * features)
        self.slots.resize(features)
        self.renumbered.resize(features)
        self.blocks.resize(features)
        self.active.resize(features)
        self.holders.resize(LANES * features)
        self.row_sums.resize(LANES * features)
        self.sums.resize(LANES * features)
        self.gradients.resize(LANES * features)
        self.row_totals.resize(LANES * features)
        self.row_squares.resize(LANES * features)
        self.steps.resize(LANES * features)
        return 0

    cdef inline uint32_t _key(self, int32_t feature) noexcept nogil:
        return (self.view.hashes[feature] * <uint32_t>CROSSING_PRIME) & self.mask

    cdef inline Keys _context_keys(self, int example, uint32_t* keys) noexcept nogil:
        cdef const int32_t* context = self.view.context + <int64_t>example * self.view.context_width
        cdef int i, count = 0
        for i in range(self.view.context_width):
            if context[i] >= 0:
                keys[count] = self._key(context[i])
                count += 1
        return Keys(keys, count)

    cdef void _predict(self, int example, int following) noexcept nogil:
        """Leave the probabilities in `scores`. The example's keys are in `coming`."""
        self.context_keys.swap(self.coming_keys)
        self.context, self.coming.count = self.coming, 0
        if following >= 0 and self.view.example_rows[following] == self.view.example_rows[example]:
            self.coming = self._context_keys(following, self.coming_keys.data())
        sum_blocks(self.table, self.blocks.data(), self.block_count, self.context, self.coming, self.row_sums.data(),
                   self.sums.data(), self.room.data())

        cdef const int32_t* slots = self.slots.data()
        cdef const int32_t* offsets = self.slot_offsets.data()
        cdef const float* sums = self.sums.data()
        cdef const float* fixed = self.fixed.data()
        cdef float* scores = self.scores.data()
        cdef uint8_t* marks = self.marks.data()
        cdef int i, rank, count = self.count
        cdef float total
        mark_candidates(self.view, example, count, marks)
        for rank in range(count):
            total = fixed[2 * rank + (marks[rank] & OWN)]
            for i in range(offsets[rank], offsets[rank + 1]):
                total += sums[slots[i]]
            scores[rank] = total
        for rank in range(count if self.prunes else 0):
            if self.pruned[self.first + rank] and not marks[rank] & CORRECT:
                scores[rank] = IMPOSSIBLE
        if self.binary:
            for rank in range(count):
                scores[rank] = 1 / (1 + expf(-scores[rank])) if scores[rank] > -80 else 0
        else:
            softmax(self.table, scores, count)

    cdef void _step(self) noexcept nogil:
        """The gradient of log P(cost 0): a candidate's share among the correct ones, less its probability."""
        cdef const int32_t* slots = self.slots.data()
        cdef const int32_t* offsets = self.slot_offsets.data()
        cdef const float* probabilities = self.scores.data()
        cdef const uint8_t* marks = self.marks.data()
        cdef float* gradients = self.gradients.data()
        cdef Gradient* fixed
        cdef int rank, i, count = self.count
        cdef float gradient, correct = 0, floor = 1e-30
        for rank in range(count):
            if marks[rank] & CORRECT:
                correct += probabilities[rank] + floor
        if correct == 0 and not self.binary:
            return
        for rank in range(count):
            gradient = -probabilities[rank]
            if marks[rank] & CORRECT:
                gradient += 1 if self.binary else (probabilities[rank] + floor) / correct
            fixed = self.fixed_gradients.data() + 2 * rank + (marks[rank] & OWN)
            fixed.total += gradient
            fixed.squares += gradient * gradient
            for i in range(offsets[rank], offsets[rank + 1]):
                gradients[slots[i]] += gradient
        count = gather(self.table, gradients, self.block_count, self.row_totals.data(), self.row_squares.data(),
                       NEGLIGIBLE, self.active.data(), self.blocks.data(), self.steps.data())
        update(self.table, self.active.data(), count, self.context, self.steps.data(), NULL, self.rate, self.inertia)

    cdef void _leave(self) noexcept nogil:
        cdef const int32_t* offsets = self.view.uncrossed.offsets + self.first
        cdef const uint32_t* indexes = self.uncrossed.data() - offsets[0]
        cdef int rank, own, i, width = self.view.statistics_width
        cdef const int32_t* ids = self.view.statistics + 2 * <int64_t>self.first * width
        cdef Gradient* both
        update(self.table, self.blocks.data(), self.block_count, self.source, self.row_totals.data(),
               self.row_squares.data(), self.rate, self.inertia)
        for rank in range(self.count):
            both = &self.fixed_gradients[2 * rank]
            for i in range(offsets[rank], offsets[rank + 1]):
                update_one(self.table, indexes[i], both[0].total + both[1].total, both[0].squares + both[1].squares,
                           self.rate, self.inertia)
            for own in range(2):
                for i in range(width if both[own].squares > 0 else 0):
                    update_one(self.table, self.view.hashes[ids[i]] & self.mask, both[own].total, both[own].squares,
                               self.rate, self.inertia)
                ids += width
