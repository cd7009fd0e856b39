"""The inner loop of k-best batch MIRA: Algorithm 1 of Cherry and Foster (2012)."""

from libc.math cimport INFINITY, exp, sqrt
from libc.stdint cimport int32_t, int64_t

import numpy as np

from rulesel_core.translation.tuning.bleu_kernel import check_starts

cdef enum:
    ORDER = 4
    REFERENCE = 2 * ORDER  # the background holds matches, then totals, then the references' length


cdef class Mira:
    cdef const float[:, ::1] dense
    cdef const int64_t[::1] sparse_starts, members, starts
    cdef const int32_t[::1] sparse_ids, reference_lengths
    cdef const float[::1] sparse_values
    cdef const int32_t[:, ::1] statistics
    cdef double[::1] weights, lag, difference
    cdef double background[REFERENCE + 1]
    cdef int64_t steps

    def __init__(self, hypotheses, members, starts, reference_lengths, weights):
        self.dense, self.statistics = hypotheses.dense, hypotheses.statistics
        self.sparse_starts, self.sparse_ids, self.sparse_values = hypotheses.sparse
        self.members, self.starts, self.reference_lengths = members, starts, reference_lengths  # of each hypothesis
        self.weights = np.array(weights, np.float64)
        self.lag, self.difference = np.zeros(len(weights)), np.zeros(len(weights))
        for at in range(REFERENCE + 1):
            self.background[at] = 1
        count = self.dense.shape[0]
        check_starts(self.sparse_starts, self.sparse_ids.shape[0])
        check_starts(self.starts, self.members.shape[0])
        if not (
            count == self.statistics.shape[0] == self.sparse_starts.shape[0] - 1
            and self.statistics.shape[1] == ORDER + 1
            and self.sparse_ids.shape[0] == self.sparse_values.shape[0]
            and self.reference_lengths.shape[0] == count
            and self.dense.shape[1] <= len(weights)
            and (np.diff(self.starts) > 0).all()
            and _all_below(self.members, count)
            and _all_below(self.sparse_ids, len(weights))
        ):
            raise ValueError("the hypotheses, their sentences and the weights do not fit together")

    cdef inline double score(self, const double* weights, int64_t hypothesis) noexcept nogil:
        cdef double total = 0
        cdef int64_t at
        for at in range(self.dense.shape[1]):
            total += weights[at] * self.dense[hypothesis, at]
        for at in range(self.sparse_starts[hypothesis], self.sparse_starts[hypothesis + 1]):
            total += weights[self.sparse_ids[at]] * self.sparse_values[at]
        return total

    cdef inline double gain(self, int64_t hypothesis) noexcept nogil:
        """BLEU of the background with this hypothesis added, times their references' length."""
        cdef const int32_t* own = &self.statistics[hypothesis, 0]
        cdef double matches = 1, totals = 1, wanted = self.background[REFERENCE] + self.reference_lengths[hypothesis]
        cdef double brevity = 1 - wanted / (self.background[ORDER] + own[ORDER])
        cdef int n
        for n in range(ORDER):
            matches *= self.background[n] + own[n]
            totals *= self.background[ORDER + n] + max(own[ORDER] - n, 0)
        return wanted * sqrt(sqrt(matches / totals)) * (exp(brevity) if brevity < 0 else 1)

    cdef inline void add(self, int64_t hypothesis, double sign) noexcept nogil:
        cdef int64_t at
        for at in range(self.dense.shape[1]):
            self.difference[at] += sign * self.dense[hypothesis, at]
        for at in range(self.sparse_starts[hypothesis], self.sparse_starts[hypothesis + 1]):
            self.difference[self.sparse_ids[at]] += sign * self.sparse_values[at]

    cdef inline double along_difference(self, int64_t hope, int64_t fear) noexcept nogil:
        return self.score(&self.difference[0], hope) - self.score(&self.difference[0], fear)

    cdef inline void move(self, int64_t feature, double step) noexcept nogil:
        cdef double change = step * self.difference[feature]
        self.weights[feature] += change
        self.lag[feature] += self.steps * change  # so that the average needs no pass over all weights at each step
        self.difference[feature] = 0

    cdef void update(self, int64_t hope, int64_t fear, double loss, double cap) noexcept nogil:
        self.add(hope, 1)
        self.add(fear, -1)
        cdef double norm = self.along_difference(hope, fear)
        cdef double step = min(cap, loss / norm) if norm > 0 else 0
        cdef int64_t at
        for at in range(self.dense.shape[1]):
            self.move(at, step)
        for at in range(self.sparse_starts[hope], self.sparse_starts[hope + 1]):
            self.move(self.sparse_ids[at], step)
        for at in range(self.sparse_starts[fear], self.sparse_starts[fear + 1]):
            self.move(self.sparse_ids[at], step)

    cdef void visit(self, int64_t sentence, double cap, double decay, bint follow_model) noexcept nogil:
        cdef int64_t at, hypothesis
        cdef int64_t hope = self.members[self.starts[sentence]], fear = hope, best = hope
        cdef double score, gain, hope_value = -INFINITY, fear_value = -INFINITY, best_value = -INFINITY
        for at in range(self.starts[sentence], self.starts[sentence + 1]):
            hypothesis = self.members[at]
            score, gain = self.score(&self.weights[0], hypothesis), self.gain(hypothesis)
            if score + gain > hope_value:
                hope, hope_value = hypothesis, score + gain
            if score - gain > fear_value:
                fear, fear_value = hypothesis, score - gain
            if score > best_value:
                best, best_value = hypothesis, score
        gain = self.gain(hope) - self.gain(fear)
        score = self.score(&self.weights[0], hope) - self.score(&self.weights[0], fear)
        if gain > max(score, 0):
            self.update(hope, fear, gain - score, cap)
        self.steps += 1
        hypothesis = best if follow_model else hope
        cdef const int32_t* own = &self.statistics[hypothesis, 0]
        for at in range(ORDER):
            self.background[at] = decay * self.background[at] + own[at]
            self.background[ORDER + at] = decay * self.background[ORDER + at] + max(own[ORDER] - at, 0)
        self.background[REFERENCE] = decay * self.background[REFERENCE] + self.reference_lengths[hypothesis]

    def epoch(self, const int64_t[::1] order, double cap, double decay, bint follow_model):
        if not _all_below(order, self.starts.shape[0] - 1):
            raise ValueError("there is no such sentence")
        cdef int64_t at
        with nogil:
            for at in range(order.shape[0]):
                self.visit(order[at], cap, decay, follow_model)

    def average(self):
        return np.asarray(self.weights) - np.asarray(self.lag) / max(self.steps, 1)

    def choose(self, const double[::1] weights):
        if weights.shape[0] != self.weights.shape[0]:
            raise ValueError("these weights are for other features")
        result = np.empty(self.starts.shape[0] - 1, np.int64)
        cdef int64_t[::1] chosen = result
        cdef int64_t sentence, at
        cdef double score, best
        with nogil:
            for sentence in range(chosen.shape[0]):
                chosen[sentence], best = self.members[self.starts[sentence]], -INFINITY
                for at in range(self.starts[sentence], self.starts[sentence + 1]):
                    score = self.score(&weights[0], self.members[at])
                    if score > best:
                        chosen[sentence], best = self.members[at], score
        return result


def _all_below(numbers, limit):
    return np.min(numbers, initial=0) >= 0 and np.max(numbers, initial=-1) < limit
