"""Adds up, for each rule at each place, the log probabilities of its source words' outcomes."""

from libc.stdint cimport int32_t, int64_t
from libcpp.vector cimport vector

import numpy as np


def sum_over_words(
    const int32_t[:, ::1] places,
    const int32_t[::1] sentence_starts,
    const int32_t[::1] side_offsets,
    const int32_t[::1] rule_offsets,
    const int32_t[::1] ranks,
    const int64_t[::1] token_offsets,
    const float[::1] logs,
    float unlisted,
    float lowest,
):
    """A value for each application. A negative rank is the complement of one whose log gets `unlisted` added."""
    cdef int64_t at = 0, place
    cdef int side, rule, position, hole, word, rank, first, token
    cdef float total
    cdef vector[int64_t] firsts  # of each word at the place, where its logs start
    for place in range(places.shape[0]):
        at += side_offsets[places[place, 0] + 1] - side_offsets[places[place, 0]]
    result = np.empty(at, np.float32)
    cdef float[::1] sums = result
    with nogil:
        at = 0
        for place in range(places.shape[0]):
            side, position, hole = places[place, 0], places[place, 2], 4
            firsts.clear()
            while position < places[place, 3]:
                if hole < places.shape[1] and places[place, hole] == position:
                    position, hole = places[place, hole + 1], hole + 2
                    continue
                token = sentence_starts[places[place, 1]] + position
                if token_offsets[token] == token_offsets[token + 1]:
                    raise ValueError("A rule has a word that the model lacks.")
                firsts.push_back(token_offsets[token])
                position += 1
            for rule in range(side_offsets[side], side_offsets[side + 1]):
                first, total = rule_offsets[rule], 0
                if rule_offsets[rule + 1] - first != <int>firsts.size():
                    raise ValueError("A rule's words do not agree with its place.")
                for word in range(<int>firsts.size()):
                    rank = ranks[first + word]
                    total += max(logs[firsts[word] + rank] if rank >= 0 else logs[firsts[word] + ~rank] + unlisted, lowest)
                sums[at] = total
                at += 1
    return result
