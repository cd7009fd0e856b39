"""BLEU's statistics for whole n-best lists of word ids."""

from cython.operator cimport dereference
from libc.stdint cimport int32_t, int64_t, uint32_t, uint64_t
from libcpp.unordered_map cimport unordered_map
from libcpp.vector cimport vector

import numpy as np

cdef enum:
    ORDER = 4


def check_starts(starts, total):
    """`starts` must cut `total` things into consecutive lists."""
    if not (len(starts) and starts[0] == 0 and starts[len(starts) - 1] == total and (np.diff(starts) >= 0).all()):
        raise ValueError("the starts do not fit the lists")


def bleu_statistics(
    const int32_t[::1] words, const int64_t[::1] word_starts, const int64_t[::1] sentence_starts,
    const int32_t[::1] reference_words, const int64_t[::1] reference_starts, int64_t references,
):
    check_starts(word_starts, words.shape[0])
    check_starts(sentence_starts, word_starts.shape[0] - 1)
    check_starts(reference_starts, reference_words.shape[0])
    if references < 1 or (sentence_starts.shape[0] - 1) * references != reference_starts.shape[0] - 1:
        raise ValueError("each sentence needs that many references")
    result = np.zeros((word_starts.shape[0] - 1, ORDER + 1), np.int32)
    cdef int32_t[:, ::1] statistics = result
    # The references' n-grams are the nodes of a trie, whose root is 0.
    cdef unordered_map[uint64_t, uint32_t] children
    cdef unordered_map[uint64_t, uint32_t].iterator child
    cdef vector[int32_t] counts, own, unmatched
    cdef int64_t sentence, reference, hypothesis, first, at, end
    cdef uint64_t node, edge
    with nogil:
        for sentence in range(sentence_starts.shape[0] - 1):
            children.clear()
            counts.assign(1, 0)
            for reference in range(sentence * references, (sentence + 1) * references):
                own.assign(counts.size(), 0)
                end = reference_starts[reference + 1]
                for first in range(reference_starts[reference], end):
                    node = 0
                    for at in range(first, min(first + ORDER, end)):
                        edge = node << 32 | <uint32_t>reference_words[at]
                        if not children.count(edge):
                            children[edge] = counts.size()
                            counts.push_back(0)
                            own.push_back(0)
                        node = children[edge]
                        own[node] += 1
                        counts[node] = max(counts[node], own[node])
            for hypothesis in range(sentence_starts[sentence], sentence_starts[sentence + 1]):
                unmatched = counts
                end = word_starts[hypothesis + 1]
                statistics[hypothesis, ORDER] = end - word_starts[hypothesis]
                for first in range(word_starts[hypothesis], end):
                    node = 0
                    for at in range(first, min(first + ORDER, end)):
                        child = children.find(node << 32 | <uint32_t>words[at])
                        if child == children.end():
                            break
                        node = dereference(child).second
                        statistics[hypothesis, at - first] += unmatched[node] > 0
                        unmatched[node] -= 1
    return result
