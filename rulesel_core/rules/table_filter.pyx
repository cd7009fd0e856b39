"""Which of the counted rules enter the table, whatever the grammar: `--table-filter`, and then `--top`."""

cimport cython
from libc.math cimport exp, lgamma, log
from libc.stdint cimport int32_t, uint8_t

import numpy as np

from rulesel_core.base.ragged import ranges


@cython.final
cdef class TableFilter:
    """For one thread."""

    def __init__(self, settings, training_pairs):
        self.tested_against = 0 if settings.table_filter == "none" else training_pairs
        self.top = settings.top

    cdef bint passes(self, double pairs, double source_pairs, double target_pairs) noexcept nogil:
        if not self.tested_against:
            return True
        return significant(&self.factorials, pairs, source_pairs, target_pairs, self.tested_against)

    def passing(self, const int32_t[::1] pairs, const int32_t[::1] source_pairs, const int32_t[::1] target_pairs):
        """`passes` for each of many rules."""
        if not len(pairs) == len(source_pairs) == len(target_pairs):
            raise ValueError("the counts differ in length")
        passing = np.zeros(len(pairs), np.uint8)
        cdef uint8_t[::1] out = passing
        cdef Py_ssize_t rule
        with nogil:
            for rule in range(out.shape[0]):
                out[rule] = self.passes(pairs[rule], source_pairs[rule], target_pairs[rule])
        return passing.view(bool)

    def most_probable(self, offsets):
        """The rules that `--top` keeps. `offsets` cut them into candidate sets, each with its most probable first."""
        sizes = np.diff(offsets)
        return ranges(offsets[:len(sizes)], sizes.clip(max=min(self.top or 2**31, 2**31)))


cdef inline double log_factorial(Factorials* known, double n) noexcept nogil:
    cdef uint32_t number = <uint32_t>n, slot = number % KNOWN_FACTORIALS
    if known.numbers[slot] != number:
        known.numbers[slot], known.logs[slot] = number, lgamma(n + 1)
    return known.logs[slot]


cdef inline double log_choose(Factorials* known, double n, double k) noexcept nogil:
    return log_factorial(known, n) - log_factorial(known, k) - log_factorial(known, n - k)


cdef bint significant(Factorials* known, double both, double source, double target, double total) noexcept nogil:
    """Whether -ln p > ln N + 0.001 in the one-sided Fisher exact test (Johnson et al. 2007)."""
    if both < 2 or both * total <= source * target:  # at or below the mean, p is at least a half
        return False
    cdef double log_first = (log_choose(known, source, both) + log_choose(known, total - source, target - both)
                             - log_choose(known, total, target))
    cdef double allowed = exp(-log(total) - 0.001 - log_first)  # for the tail, in units of its first term
    cdef double term = 1, tail = 1
    if allowed > total:  # the terms fall, and there are fewer than that
        return True
    while tail < allowed and term > 1e-17:
        term *= (source - both) * (target - both) / ((both + 1) * (total - source - target + both + 1))
        tail += term
        both += 1
    return tail < allowed
