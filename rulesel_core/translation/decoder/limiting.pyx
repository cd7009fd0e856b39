"""What the table limit needs: the language model's estimate of each target side, and the best rules of each side."""

import numpy as np

from libc.stdint cimport int32_t, uint8_t, uint32_t
from libcpp.algorithm cimport nth_element
from libcpp.pair cimport pair
from libcpp.vector cimport vector

from rulesel_core.translation.language_model.chart cimport ChartState, RuleScore, finish_rule, start_rule, terminal
from rulesel_core.translation.language_model.queries cimport Queries


cdef check_offsets(const int32_t[::1] offsets, Py_ssize_t size):
    if offsets.shape[0] == 0 or offsets[0] < 0 or offsets[offsets.shape[0] - 1] > size or np.any(np.diff(offsets) < 0):
        raise ValueError("offsets out of order or out of range")


def estimates(
    Queries queries not None, const uint32_t[::1] model_words, const int32_t[::1] offsets, const int32_t[::1] symbols
):
    """The log10 probability of each side's runs of words, each run without context."""
    cdef RuleScore scoring
    cdef ChartState context
    cdef Py_ssize_t rule
    cdef int32_t at
    check_offsets(offsets, symbols.shape[0])
    if np.max(symbols, initial=-1) >= model_words.shape[0]:
        raise ValueError("a word is out of range")
    result = np.zeros(offsets.shape[0] - 1, np.float32)
    cdef float[::1] sums = result
    with nogil:
        for rule in range(sums.shape[0]):
            at = offsets[rule]
            while at < offsets[rule + 1]:
                start_rule(&scoring, &queries.model, &context)
                while at < offsets[rule + 1] and symbols[at] >= 0:
                    terminal(&scoring, model_words[symbols[at]])
                    at += 1
                sums[rule] += finish_rule(&scoring)
                at += 1
    return result


def best_of_sides(const double[::1] scores, const int32_t[::1] offsets, int limit):
    """Whether each rule is among the `limit` best of its side. Of equal ones, the earlier is."""
    cdef vector[pair[double, int32_t]] rules
    cdef Py_ssize_t side
    cdef int32_t rule
    check_offsets(offsets, scores.shape[0])
    if limit < 1 or np.isnan(scores).any():
        raise ValueError("a limit or a score is out of range")
    result = np.ones(scores.shape[0], np.uint8)
    cdef uint8_t[::1] kept = result
    with nogil:
        for side in range(offsets.shape[0] - 1):
            if offsets[side + 1] - offsets[side] > limit:
                rules.clear()
                for rule in range(offsets[side], offsets[side + 1]):
                    rules.push_back(pair[double, int32_t](-scores[rule], rule))
                nth_element(rules.begin(), rules.begin() + limit, rules.end())
                for rule in range(limit, <int32_t>rules.size()):
                    kept[rules[rule].second] = False
    return result.view(np.bool_)
