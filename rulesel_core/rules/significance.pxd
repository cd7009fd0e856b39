from libc.math cimport exp, lgamma, log
from libc.stdint cimport uint32_t

cdef enum:
    KNOWN_FACTORIALS = 1 << 13


cdef struct Factorials:  # Most counts are small or near the total, so few values are ever needed. Start it as zeros.
    uint32_t numbers[KNOWN_FACTORIALS]
    double logs[KNOWN_FACTORIALS]


cdef inline double log_factorial(Factorials* known, double n) noexcept nogil:
    cdef uint32_t number = <uint32_t>n, slot = number % KNOWN_FACTORIALS
    if known.numbers[slot] != number:
        known.numbers[slot], known.logs[slot] = number, lgamma(n + 1)
    return known.logs[slot]


cdef inline double log_choose(Factorials* known, double n, double k) noexcept nogil:
    return log_factorial(known, n) - log_factorial(known, k) - log_factorial(known, n - k)


cdef inline bint significant(Factorials* known, double both, double source, double target, double total) noexcept nogil:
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
