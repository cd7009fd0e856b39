"""What the hypotheses in a rule's holes add to ln P_rs of He et al. (2008, section 3.2).

The sum over all candidates changes with every pair of hypotheses, but its terms factor: the probability under the
source-side features alone, times exp(weight) for each target-side feature. A source side meets few distinct features
in a sentence, so each one's factors are kept for all candidates, and a new sum takes only multiplications.
"""

from libc.math cimport exp, expf, log, logf
from libc.stdint cimport int32_t, int64_t, uint32_t, uint64_t
from libc.string cimport memcmp, memcpy, memset

from rulesel_core.kernels.hashing cimport mix
from rulesel_core.translation.decoder.stateful cimport GLUE, Application, Sink, StatefulFeature, emit

import numpy as np

cdef enum:
    MOST_HOLES = 4
    MOST_KEYS = 3 * MOST_HOLES
    SLOTS = 4096  # of each cache; a newcomer replaces what was in its slot
    ROOM = 1 << 18  # factors
    FEW_CANDIDATES = 3  # are not worth keeping factors for


cdef struct Translation:
    int32_t length, first, last


cdef struct HoleContext:
    int32_t place  # counted from 1, so that an empty slot matches nothing
    int32_t count
    uint32_t keys[MOST_KEYS]


cdef struct KnownSum:
    HoleContext context
    float log_sum


cdef struct KnownFactors:
    int32_t candidate  # the side's first, counted from 1
    uint32_t key
    int32_t start


cdef struct Memory:
    KnownSum sums[SLOTS]
    KnownFactors known[SLOTS]
    int32_t used
    float factors[ROOM]


cdef bint _rises(offsets, end):
    return len(offsets) > 0 and offsets[0] >= 0 and offsets[len(offsets) - 1] <= end and (np.diff(offsets) >= 0).all()


cdef class TargetContext(StatefulFeature):
    """A key is the hash of a feature of S, ready to be XORed with one of T.

    Place `p` has the candidates from `first_candidates[p]`. Their probabilities under the source-side features alone
    are `shares`, from `starts[p]` to `starts[p + 1]`. `ranks` says which of them each rule is.
    """

    cdef const float[::1] weights, shares
    cdef const int64_t[::1] starts
    cdef const int32_t[::1] first_candidates, hash_offsets, ranks
    cdef const uint32_t[::1] hashes
    cdef const uint32_t[:, ::1] first_keys, last_keys, length_keys  # by hole, and by word or length
    cdef uint32_t mask

    def __init__(
        self, name, weights, shares, starts, first_candidates, hash_offsets, hashes, ranks, first_keys, last_keys,
        length_keys,
    ):
        if not (
            0 < len(weights) <= 1 << 31 and len(weights) & (len(weights) - 1) == 0
            and _rises(starts, len(shares)) and _rises(hash_offsets, len(hashes))
            and len(first_candidates) == len(starts) - 1
            and ((first_candidates >= 0) & (first_candidates + np.diff(starts) < len(hash_offsets))).all()
            and first_keys.shape == last_keys.shape and len(first_keys) == len(length_keys) <= MOST_HOLES
        ):
            raise ValueError("The arrays do not describe one forest and one model.")
        self.weights, self.mask, self.shares, self.starts = weights, len(weights) - 1, shares, starts
        self.first_candidates, self.hash_offsets, self.hashes, self.ranks = first_candidates, hash_offsets, hashes, ranks
        self.first_keys, self.last_keys, self.length_keys = first_keys, last_keys, length_keys
        self.names = [name]
        self.state_size = self.compared_size = sizeof(Translation)
        self.scratch_size = sizeof(Memory)

    cdef bint apply(self, const Application* application, void* state, Sink* sink) noexcept nogil:
        if application.rule == GLUE:  # it fills no hole of a rule, so all its hypotheses may recombine
            return True
        self._describe(application, <Translation*>state)
        cdef int32_t place = application.place
        if not (0 <= place < self.first_candidates.shape[0] and 0 <= application.rule < self.ranks.shape[0]):
            return True
        cdef int64_t rank = self.ranks[application.rule], count = self.starts[place + 1] - self.starts[place]
        if application.hole_count == 0 or count == 1 or not 0 <= rank < count:
            return True
        cdef HoleContext context
        self._read(application, &context)
        cdef float weight = self._weight(context.keys, context.count, self.first_candidates[place] + rank)
        emit(sink, 0, weight - self._log_sum(&context, count, <Memory*>application.scratch))
        return True

    cdef inline void _describe(self, const Application* application, Translation* whole) noexcept nogil:
        """What the model does not read stays 0, so that it keeps no hypotheses apart. No target side is empty."""
        cdef const Translation** holes = <const Translation**>application.hole_states
        cdef int32_t i, symbol
        if self.first_keys.shape[1] and application.symbol_count:
            symbol = application.symbols[0]
            whole.first = symbol if symbol >= 0 else holes[~symbol].first
            symbol = application.symbols[application.symbol_count - 1]
            whole.last = symbol if symbol >= 0 else holes[~symbol].last
        if self.length_keys.shape[1]:
            for i in range(application.symbol_count):
                symbol = application.symbols[i]
                whole.length += 1 if symbol >= 0 else holes[~symbol].length

    cdef inline void _read(self, const Application* application, HoleContext* context) noexcept nogil:
        cdef const Translation* hole
        cdef uint32_t* key = context.keys
        cdef int32_t k
        memset(context, 0, sizeof(HoleContext))
        for k in range(min(application.hole_count, self.length_keys.shape[0])):
            hole = <const Translation*>application.hole_states[k]
            if hole.length < self.length_keys.shape[1]:
                key[0] = self.length_keys[k, hole.length]
                key += 1
            if max(hole.first, hole.last) < self.first_keys.shape[1]:
                key[0], key[1] = self.first_keys[k, hole.first], self.last_keys[k, hole.last]
                key += 2
        context.place, context.count = application.place + 1, key - &context.keys[0]

    cdef inline float _weight(self, const uint32_t* keys, int count, int32_t candidate) noexcept nogil:
        cdef float total = 0
        cdef int i, k
        for i in range(self.hash_offsets[candidate], self.hash_offsets[candidate + 1]):
            for k in range(count):
                total += self.weights[(keys[k] ^ self.hashes[i]) & self.mask]
        return total

    cdef float _log_sum(self, const HoleContext* context, int64_t count, Memory* memory) noexcept nogil:
        cdef uint64_t hashed = context.place
        cdef int k
        for k in range(context.count):
            hashed = hashed * 0x9E3779B97F4A7C15ULL + context.keys[k]
        cdef KnownSum* known = &memory.sums[mix(hashed) % <uint64_t>SLOTS]
        if memcmp(&known.context, context, sizeof(HoleContext)) == 0:
            return known.log_sum
        cdef float total = 0
        if FEW_CANDIDATES < count and count * (context.count + 1) <= ROOM:
            total = self._factored_sum(context, count, memory)
        known.context = context[0]
        # Products of extreme weights may have left the range of a float.
        known.log_sum = logf(total) if 1e-10 < total < 1e10 else self._plain_log_sum(context, count)
        return known.log_sum

    cdef float _factored_sum(self, const HoleContext* context, int32_t count, Memory* memory) noexcept nogil:
        cdef int32_t first = self.first_candidates[context.place - 1], rank, k, part
        if memory.used + count * (context.count + 1) > ROOM:  # new factors must not reach `terms`, at the far end
            memset(memory.known, 0, sizeof(memory.known))
            memory.used = 0
        cdef float* terms = &memory.factors[ROOM - count]
        cdef const float* factors
        memcpy(terms, &self.shares[self.starts[context.place - 1]], count * sizeof(float))
        for k in range(context.count):
            factors = self._factors(context.keys[k], first, count, memory)
            for rank in range(count):
                terms[rank] *= factors[rank]
        cdef float[4] totals = [0, 0, 0, 0]  # apart, so that they can be added at once
        for rank in range(count // 4):
            for part in range(4):
                totals[part] += terms[4 * rank + part]
        for rank in range(count & ~3, count):
            totals[0] += terms[rank]
        return totals[0] + totals[1] + totals[2] + totals[3]

    cdef inline const float* _factors(self, uint32_t key, int32_t first, int32_t count, Memory* memory) noexcept nogil:
        cdef KnownFactors* known = &memory.known[mix(<uint64_t>first << 32 | key) % <uint64_t>SLOTS]
        cdef int32_t rank
        if known.candidate != first + 1 or known.key != key:
            known.candidate, known.key, known.start = first + 1, key, memory.used
            memory.used += count
            for rank in range(count):
                memory.factors[known.start + rank] = expf(self._weight(&key, 1, first + rank))
        return &memory.factors[known.start]

    cdef float _plain_log_sum(self, const HoleContext* context, int64_t count) noexcept nogil:
        cdef const float* shares = &self.shares[self.starts[context.place - 1]]
        cdef int32_t first = self.first_candidates[context.place - 1], rank
        cdef double top = logf(shares[0]) + self._weight(context.keys, context.count, first), total = 1, score
        for rank in range(1, count):
            score = logf(shares[rank]) + self._weight(context.keys, context.count, first + rank)
            if score > top:
                total, top = total * exp(top - score) + 1, score
            else:
                total += exp(score - top)
        return top + log(total)
