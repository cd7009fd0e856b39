"""The paper's model (section 2.1): scores, their softmax, and AdaGrad on the summed probability of cost-0 candidates.

Examples that follow each other in one row make a visit. All that does not depend on the context is looked up once for
the visit and updated once at its end. The context's weights are summed once for each distinct feature of T.
Most of the time goes into waiting for weights, so those of the next example are fetched during the present one.

A binary model (Cui et al. 2010) has the same scores, but takes the sigmoid of each and judges every candidate alone.
"""

from libc.math cimport expf, fabsf, sqrtf
from libc.stdint cimport int32_t, int64_t, uint8_t, uint32_t
from libcpp.vector cimport vector

from rulesel_core.features.view cimport CORRECT, OWN, FeatureView, mark_candidates
from rulesel_core.kernels.hashing cimport prefetch

import numpy as np

cdef enum:
    CROSSING_PRIME = 16777619
    WEIGHTS_IN_A_LINE = 16

cdef float NEGLIGIBLE = 0.02  # a smaller gradient is not worth fetching the context's accumulators for
cdef float IMPOSSIBLE = -1e30


cdef struct Gradient:
    float total
    float squares


cdef class Visitor:
    """Working space for one thread. Several may share `weights` and `squares`, without locks.

    `pruned` marks the candidates that are left out wherever they cost 1.
    """

    cdef FeatureView view
    cdef const float[::1] weights
    cdef float[::1] learned, squares
    cdef const uint8_t[::1] pruned
    cdef bint binary, prunes
    cdef uint32_t mask
    cdef float rate, inertia
    cdef int first, count, distinct, source_keys, context_keys, coming_keys
    cdef vector[int32_t] slot_of, slot_ids, holders, last_holder, slots, slot_offsets, active
    cdef vector[uint32_t] hashes, keys, coming
    cdef vector[float] row_sums, sums, fixed, scores, slot_gradients
    cdef vector[Gradient] row_gradients, fixed_gradients
    cdef vector[uint8_t] marks, opens_line

    def __cinit__(self, FeatureView view not None, const float[::1] weights, bint binary=False, pruned=None):
        if not 0 < weights.shape[0] <= 1LL << 32 or weights.shape[0] & (weights.shape[0] - 1):
            raise ValueError("The number of weights must be a power of two.")
        self.view, self.weights, self.mask = view, weights, weights.shape[0] - 1
        self.binary, self.prunes = binary, pruned is not None
        if self.prunes:
            self.pruned = pruned
            if self.pruned.shape[0] != view.candidates:
                raise ValueError("Each candidate is either pruned or not.")
        self.slot_of.assign(view.features, -1)
        self.coming.resize(view.context_width + 1)
        self.marks.resize(view.most_candidates)
        self.scores.resize(view.most_candidates)
        self.fixed.resize(2 * <size_t>view.most_candidates)
        self.slot_offsets.resize(view.most_candidates + 1)

    def probabilities(self):
        """For each example and each of its candidates, in order."""
        cdef int64_t at = 0
        cdef int example, row = -1, i
        for example in range(self.view.examples):
            i = self.view.example_rows[example]
            at += self.view.candidate_offsets[i + 1] - self.view.candidate_offsets[i]
        result = np.empty(at, np.float32)
        cdef float[::1] out = result
        with nogil:
            at = 0
            for example in range(self.view.examples):
                if self.view.example_rows[example] != row:
                    row = self.view.example_rows[example]
                    self._enter(row)
                self._score(example, example + 1 if example + 1 < self.view.examples else example)
                self._squash(&out[at])
                at += self.count
        return result

    def learn(self, const int32_t[::1] examples, float[::1] squares, float rate, float inertia):
        """One step for each example. A weight moves by rate * gradient / sqrt(inertia + its squared gradients)."""
        if squares.shape[0] != self.weights.shape[0] or not inertia > 0:
            raise ValueError("Each weight needs one accumulator, and the inertia must be positive.")
        self.learned, self.squares, self.rate, self.inertia = self.weights.base, squares, rate, inertia
        cdef int64_t i
        cdef int row = -1
        cdef vector[float] probabilities = vector[float](self.view.most_candidates)
        for i in range(examples.shape[0]):
            if not 0 <= examples[i] < self.view.examples:
                raise IndexError("There is no such example.")
        with nogil:
            for i in range(examples.shape[0]):
                if self.view.example_rows[examples[i]] != row:
                    if row >= 0:
                        self._leave(row)
                    row = self.view.example_rows[examples[i]]
                    self._enter(row)
                    self.row_gradients.assign(self.distinct, Gradient(0, 0))
                    self.fixed_gradients.assign(2 * <size_t>self.count, Gradient(0, 0))
                self._score(examples[i], examples[i + 1 if i + 1 < examples.shape[0] else i])
                self._squash(probabilities.data())
                self._step(probabilities.data())
            if row >= 0:
                self._leave(row)

    cdef int _enter(self, int row) except -1 nogil:
        cdef const float* weights = &self.weights[0]
        cdef const uint32_t* hashes = self.view.hashes
        cdef const int32_t* offsets = self.view.uncrossed.offsets + self.view.candidate_offsets[row]
        cdef const int32_t* ids
        cdef int i, rank, own, width = self.view.statistics_width
        cdef float total
        self.first = self.view.candidate_offsets[row]
        self.count = self.view.candidate_offsets[row + 1] - self.first
        self._find_distinct_targets()

        # The keys of S: 0, which leaves a feature of T as it is, then the source side's, then room for the context's.
        self.source_keys = 1 + self.view.source.offsets[row + 1] - self.view.source.offsets[row]
        self.keys.assign(self.source_keys + self.view.context_width, 0)
        for i in range(1, self.source_keys):
            self.keys[i] = self._key(self.view.source.values[self.view.source.offsets[row] + i - 1])
        self.row_sums.assign(self.distinct, 0)
        self.sums.resize(self.distinct)
        self.coming_keys = 0
        self._sum(self.keys.data(), self.source_keys, self.row_sums.data(), self.row_sums.data())

        for rank in range(self.count):
            total = 0
            for i in range(offsets[rank], offsets[rank + 1]):
                total += weights[hashes[self.view.uncrossed.values[i]] & self.mask]
            for own in range(2):
                ids = self.view.statistics + (2 * <int64_t>(self.first + rank) + own) * width
                self.fixed[2 * rank + own] = total
                for i in range(width):
                    self.fixed[2 * rank + own] += weights[hashes[ids[i]] & self.mask]
        return 0

    cdef int _find_distinct_targets(self) except -1 nogil:
        """Give each feature of T a slot, but for those that every candidate has once: they cancel in the softmax."""
        cdef const int32_t* offsets = self.view.target.offsets + self.first
        cdef const int32_t* ids = self.view.target.values
        cdef int rank, i, slot
        cdef bint cancels
        cdef uint32_t line
        cdef uint32_t[64] lines  # seen lately
        self.slot_ids.clear()
        self.holders.clear()
        self.last_holder.clear()
        for rank in range(self.count):
            for i in range(offsets[rank], offsets[rank + 1]):
                slot = self.slot_of[ids[i]]
                if slot < 0:
                    self.slot_of[ids[i]] = self.slot_ids.size()
                    self.slot_ids.push_back(ids[i])
                    self.holders.push_back(1)
                    self.last_holder.push_back(rank)
                else:
                    self.holders[slot] = self.holders[slot] + 1 if self.last_holder[slot] < rank else self.count + 1
                    self.last_holder[slot] = rank
        self.hashes.clear()
        for slot in range(<int>self.slot_ids.size()):
            cancels = self.holders[slot] == self.count and not self.binary
            self.slot_of[self.slot_ids[slot]] = -1 if cancels else <int>self.hashes.size()
            if not cancels:
                self.hashes.push_back(self.view.hashes[self.slot_ids[slot]] & self.mask)
        self.distinct = self.hashes.size()
        self.opens_line.resize(self.distinct)
        for i in range(64):
            lines[i] = 1 << 30
        for slot in range(self.distinct):
            line = self.hashes[slot] // <uint32_t>WEIGHTS_IN_A_LINE
            self.opens_line[slot] = lines[line % 64] != line
            lines[line % 64] = line
        self.slots.clear()
        for rank in range(self.count):
            for i in range(offsets[rank], offsets[rank + 1]):
                if self.slot_of[ids[i]] >= 0:
                    self.slots.push_back(self.slot_of[ids[i]])
            self.slot_offsets[rank + 1] = self.slots.size()
        for slot in range(<int>self.slot_ids.size()):
            self.slot_of[self.slot_ids[slot]] = -1
        return 0

    cdef inline uint32_t _key(self, int32_t feature) noexcept nogil:
        return (self.view.hashes[feature] * <uint32_t>CROSSING_PRIME) & self.mask

    cdef inline int _context_keys(self, int example, uint32_t* keys) noexcept nogil:
        cdef const int32_t* context = self.view.context + <int64_t>example * self.view.context_width
        cdef int i, count = 0
        for i in range(self.view.context_width):
            if context[i] >= 0:
                keys[count] = self._key(context[i])
                count += 1
        return count

    cdef inline void _sum(self, const uint32_t* keys, int count, const float* start, float* sums) noexcept nogil:
        cdef const float* weights = &self.weights[0]
        cdef const uint32_t* hashes = self.hashes.data()
        cdef const uint32_t* coming = self.coming.data()
        cdef int slot, k, coming_count = self.coming_keys
        cdef uint32_t hashed
        cdef float total
        for slot in range(self.distinct):
            hashed, total = hashes[slot], start[slot]
            if self.opens_line[slot]:
                for k in range(coming_count):
                    prefetch(weights + (coming[k] ^ hashed))
            for k in range(count):
                total += weights[keys[k] ^ hashed]
            sums[slot] = total

    cdef void _score(self, int example, int following) noexcept nogil:
        cdef uint32_t* keys = self.keys.data() + self.source_keys
        cdef bint same_row = self.view.example_rows[following] == self.view.example_rows[example]
        cdef int i, rank
        cdef float total
        self.context_keys = self._context_keys(example, keys)
        self.coming_keys = self._context_keys(following, self.coming.data()) if same_row else 0
        self._sum(keys, self.context_keys, self.row_sums.data(), self.sums.data())
        mark_candidates(self.view, example, self.count, self.marks.data())
        for rank in range(self.count):
            if self.prunes and self.pruned[self.first + rank] and not self.marks[rank] & CORRECT:
                self.scores[rank] = IMPOSSIBLE
                continue
            total = self.fixed[2 * rank + (self.marks[rank] & OWN)]
            for i in range(self.slot_offsets[rank], self.slot_offsets[rank + 1]):
                total += self.sums[self.slots[i]]
            self.scores[rank] = total

    cdef void _squash(self, float* probabilities) noexcept nogil:
        cdef const float* scores = self.scores.data()
        cdef float top = scores[0], total = 0
        cdef int rank
        if self.binary:
            for rank in range(self.count):
                probabilities[rank] = 1 / (1 + expf(-scores[rank])) if scores[rank] > -80 else 0
            return
        for rank in range(1, self.count):
            top = scores[rank] if scores[rank] > top else top
        for rank in range(self.count):
            probabilities[rank] = expf(scores[rank] - top) if scores[rank] > IMPOSSIBLE else 0
            total += probabilities[rank]
        total = 1 / total
        for rank in range(self.count):
            probabilities[rank] *= total

    cdef int _step(self, float* probabilities) except -1 nogil:
        """The gradient of log P(cost 0): a candidate's share among the correct ones, less its probability."""
        cdef const uint32_t* keys = self.keys.data() + self.source_keys
        cdef int rank, i, k, slot, active = 0
        cdef float gradient, correct = 0, floor = 1e-30
        for rank in range(self.count):
            if self.marks[rank] & CORRECT:
                correct += probabilities[rank] + floor
        if correct == 0 and not self.binary:
            return 0
        self.slot_gradients.assign(self.distinct, 0)
        for rank in range(self.count):
            gradient = -probabilities[rank]
            if self.marks[rank] & CORRECT:
                gradient += 1 if self.binary else (probabilities[rank] + floor) / correct
            _gather(&self.fixed_gradients[2 * rank + (self.marks[rank] & OWN)], gradient)
            for i in range(self.slot_offsets[rank], self.slot_offsets[rank + 1]):
                self.slot_gradients[self.slots[i]] += gradient
        self.active.resize(self.distinct + 1)
        for slot in range(self.distinct):
            _gather(&self.row_gradients[slot], self.slot_gradients[slot])
            self.active[active] = slot
            active += fabsf(self.slot_gradients[slot]) > NEGLIGIBLE
        for i in range(active):
            if self.opens_line[self.active[i]]:
                for k in range(self.context_keys):
                    prefetch(&self.squares[keys[k] ^ self.hashes[self.active[i]]])
        for i in range(active):
            gradient = self.slot_gradients[self.active[i]]
            self._update(keys, self.context_keys, self.hashes[self.active[i]], Gradient(gradient, gradient * gradient))
        return 0

    cdef void _leave(self, int row) noexcept nogil:
        cdef int slot, rank, own, width = self.view.statistics_width
        cdef const int32_t* offsets = self.view.uncrossed.offsets + self.first
        cdef Gradient* both
        for slot in range(self.distinct):
            self._update(self.keys.data(), self.source_keys, self.hashes[slot], self.row_gradients[slot])
        for rank in range(self.count):
            both = &self.fixed_gradients[2 * rank]
            self._update_uncrossed(
                self.view.uncrossed.values + offsets[rank], offsets[rank + 1] - offsets[rank],
                Gradient(both[0].total + both[1].total, both[0].squares + both[1].squares),
            )
            for own in range(2):
                if both[own].squares > 0:
                    self._update_uncrossed(
                        self.view.statistics + (2 * <int64_t>(self.first + rank) + own) * width, width, both[own]
                    )

    cdef inline void _update_uncrossed(self, const int32_t* ids, int count, Gradient gradient) noexcept nogil:
        cdef int i
        for i in range(count):
            self._update(self.keys.data(), 1, self.view.hashes[ids[i]] & self.mask, gradient)

    cdef inline void _update(self, const uint32_t* keys, int count, uint32_t hashed, Gradient gradient) noexcept nogil:
        cdef float* weights = &self.learned[0]
        cdef float* squares = &self.squares[0]
        cdef float step = self.rate * gradient.total, inertia = self.inertia, seen
        cdef uint32_t index
        cdef int k
        for k in range(count):
            index = keys[k] ^ hashed
            seen = squares[index] + gradient.squares
            squares[index] = seen
            weights[index] += step / sqrtf(inertia + seen)


cdef inline void _gather(Gradient* into, float gradient) noexcept nogil:
    into.total += gradient
    into.squares += gradient * gradient
