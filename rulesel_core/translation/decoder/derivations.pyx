"""The best derivations with distinct words: Huang and Chiang's (2005) lazy algorithm 3, without repeats at any node."""

import numpy as np

from libc.stdint cimport int32_t, int64_t, uint8_t, uint64_t
from libc.string cimport memcpy
from libcpp.algorithm cimport make_heap, pop_heap, push_heap
from libcpp.pair cimport pair
from libcpp.unordered_set cimport unordered_set
from libcpp.vector cimport vector

from rulesel_core.kernels.hashing cimport mix
from rulesel_core.translation.decoder.chart cimport LN_10, Chart, Edge
from rulesel_core.translation.decoder.objective cimport LANGUAGE_MODEL
from rulesel_core.translation.decoder.stateful cimport Application

cdef uint64_t BASE = 0x9E3779B97F4A7C15ULL


cdef struct Derivation:
    double score
    uint64_t hashed, power  # a polynomial hash of its words, and BASE to the power of their number
    int32_t edge
    int32_t ranks  # where those of the holes' derivations lie in `DerivationLists.ranks`
    int32_t axis  # the last hole with a rank above 0


cdef cppclass Ranking:
    vector[int32_t] found
    vector[pair[double, int32_t]] queue
    int32_t last_popped  # whose neighbours are not yet in the queue, or -1


cdef array_of(const void* data, size_t count, dtype):
    result = np.empty(count, dtype)
    cdef uint8_t[::1] copy = result.view(np.uint8)
    if count:
        memcpy(&copy[0], data, copy.shape[0])
    return result


cdef class DerivationLists:
    cdef Chart chart
    cdef vector[int32_t] ranking_of  # each hypothesis, or -1
    cdef vector[Ranking] rankings
    cdef vector[Derivation] derivations
    cdef vector[int32_t] ranks
    cdef unordered_set[uint64_t] seen
    cdef vector[double] values
    cdef vector[uint8_t] state

    cdef const int32_t* columns
    cdef int dense_count
    cdef vector[int64_t] offsets, word_offsets, sparse_offsets
    cdef vector[int32_t] words, sparse_ids
    cdef vector[double] scores, dense, sparse_values

    cdef int offer(self, int32_t ranking, Derivation derivation) except -1 nogil:
        self.rankings[ranking].queue.push_back(pair[double, int32_t](derivation.score, ~<int32_t>self.derivations.size()))
        push_heap(self.rankings[ranking].queue.begin(), self.rankings[ranking].queue.end())
        self.derivations.push_back(derivation)
        return 0

    cdef int32_t open_ranking(self, int32_t hypothesis) except -1 nogil:
        cdef int32_t ranking = self.rankings.size(), number = self.chart.hypotheses[hypothesis].first_edge, hole
        cdef const Edge* edge
        cdef double score
        self.rankings.resize(ranking + 1)
        self.rankings[ranking].last_popped, self.ranking_of[hypothesis] = -1, ranking
        if number < 0:  # the empty beginning of the sentence
            self.rankings[ranking].found.push_back(self.derivations.size())
            self.derivations.push_back(Derivation(0, 0, 1, -1, 0, 0))
        while number >= 0:
            edge = &self.chart.edges[number]
            score = edge.score
            for hole in range(edge.holes):
                score += self.chart.hypotheses[self.chart.tails[edge.tails + hole]].score
            self.offer(ranking, Derivation(score, 0, 0, number, 0, 0))
            number = edge.next
        return ranking

    cdef int offer_neighbours(self, int32_t ranking, Derivation derivation) except -1 nogil:
        cdef const Edge* edge = &self.chart.edges[derivation.edge]
        cdef int32_t axis, hole, rank, tail, following, current
        cdef double step
        for axis in range(derivation.axis, edge.holes):
            tail, rank = self.chart.tails[edge.tails + axis], self.ranks[derivation.ranks + axis]
            following = self.at_rank(tail, rank + 1)
            if following >= 0:
                current = self.at_rank(tail, rank)
                step = self.derivations[following].score - self.derivations[current].score
                self.offer(ranking, Derivation(derivation.score + step, 0, 0, derivation.edge, self.ranks.size(), axis))
                for hole in range(edge.holes):
                    rank = self.ranks[derivation.ranks + hole] + (hole == axis)
                    self.ranks.push_back(rank)
        return 0

    cdef int32_t in_hole(self, int32_t number, int hole) except -2 nogil:
        cdef const Edge* edge = &self.chart.edges[self.derivations[number].edge]
        return self.at_rank(self.chart.tails[edge.tails + hole], self.ranks[self.derivations[number].ranks + hole])

    cdef int hash_words(self, int32_t number) except -1 nogil:
        cdef Application application
        cdef uint64_t hashed = 0, power = 1
        cdef int32_t at, inner
        self.chart.describe(&self.chart.edges[self.derivations[number].edge], &application)
        for at in range(application.symbol_count):
            if application.symbols[at] >= 0:
                hashed, power = hashed * BASE + mix(application.symbols[at] + 1), power * BASE
            else:
                inner = self.in_hole(number, ~application.symbols[at])
                hashed = hashed * self.derivations[inner].power + self.derivations[inner].hashed
                power *= self.derivations[inner].power
        self.derivations[number].hashed, self.derivations[number].power = hashed, power
        return 0

    cdef int32_t at_rank(self, int32_t hypothesis, size_t rank) except -2 nogil:
        """A derivation of the hypothesis, or -1 if it has too few."""
        cdef int32_t ranking = self.ranking_of[hypothesis], number
        if ranking < 0:
            ranking = self.open_ranking(hypothesis)
        while self.rankings[ranking].found.size() <= rank:
            number, self.rankings[ranking].last_popped = self.rankings[ranking].last_popped, -1
            if number >= 0:
                self.offer_neighbours(ranking, self.derivations[number])
            if self.rankings[ranking].queue.empty():
                return -1
            if self.derivations.size() >> 30 or self.ranks.size() >> 30:
                raise MemoryError()
            number = self.rankings[ranking].last_popped = ~self.rankings[ranking].queue.front().second
            pop_heap(self.rankings[ranking].queue.begin(), self.rankings[ranking].queue.end())
            self.rankings[ranking].queue.pop_back()
            self.hash_words(number)
            if self.seen.insert(mix(self.derivations[number].hashed) + hypothesis).second:
                self.rankings[ranking].found.push_back(number)
        return self.rankings[ranking].found[rank]

    cdef int spell(self, int32_t number) except -1 nogil:
        """Append the derivation's words, and add up its values."""
        cdef Application application
        cdef double score = 0
        cdef int32_t at
        if self.derivations[number].edge < 0:
            return 0
        cdef const Edge* edge = &self.chart.edges[self.derivations[number].edge]
        self.chart.describe(edge, &application)
        self.chart.objective.add_values(edge.rule, application.index, self.values.data())
        self.values[LANGUAGE_MODEL] += LN_10 * edge.language_model
        if not self.chart.objective.stateful.empty():
            self.chart.apply_stateful(
                edge, self.chart.tails.data() + edge.tails, self.state.data(), &score, self.values.data()
            )
        for at in range(application.symbol_count):
            if application.symbols[at] >= 0:
                self.words.push_back(application.symbols[at])
            else:
                self.spell(self.in_hole(number, ~application.symbols[at]))
        return 0

    cdef int add_sentence(self, int sentence, size_t size) except -1 nogil:
        cdef size_t rank, name, row
        cdef int32_t number
        self.chart.fill(sentence)
        self.ranking_of.assign(self.chart.hypotheses.size(), -1)
        self.rankings.clear()
        self.derivations.clear()
        self.ranks.assign(self.chart.fillers.size(), 0)  # shared by the first derivation of every edge
        self.seen.clear()
        for rank in range(size):
            number = self.at_rank(self.chart.hypotheses.size() - 1, rank)
            if number < 0:
                break
            self.spell(number)
            row = self.dense.size()
            self.dense.resize(row + self.dense_count)
            for name in range(self.values.size()):
                if self.values[name] == 0:
                    continue
                if self.columns[name] < self.dense_count:
                    self.dense[row + self.columns[name]] += self.values[name]
                else:
                    self.sparse_ids.push_back(self.columns[name] - self.dense_count)
                    self.sparse_values.push_back(self.values[name])
                self.values[name] = 0
            self.scores.push_back(self.derivations[number].score)
            self.word_offsets.push_back(self.words.size())
            self.sparse_offsets.push_back(self.sparse_ids.size())
        self.offsets.push_back(self.scores.size())
        return 0


def best_derivations(
    Chart chart not None, int first, int last, size_t size, const int32_t[::1] columns not None, int dense_count
):
    """The arrays of an `NBest`. `columns` numbers the objective's names: the dense ones, then the sparse ones."""
    cdef int sentence
    if not 0 <= first <= last < <int>chart.parse.starts.size():
        raise ValueError("sentences out of range")
    if <size_t>columns.shape[0] != chart.objective.name_count or np.min(columns) < 0 or dense_count < 1:
        raise ValueError("the columns do not fit the features")
    cdef DerivationLists lists = DerivationLists()
    lists.chart, lists.columns, lists.dense_count = chart, &columns[0], dense_count
    lists.values.resize(columns.shape[0])
    lists.state.resize(chart.objective.state_size + 8)
    lists.offsets.push_back(0)
    lists.word_offsets.push_back(0)
    lists.sparse_offsets.push_back(0)
    with nogil:
        for sentence in range(first, last):
            lists.add_sentence(sentence, size)
    return {
        "offsets": array_of(lists.offsets.data(), lists.offsets.size(), np.int64),
        "word_offsets": array_of(lists.word_offsets.data(), lists.word_offsets.size(), np.int64),
        "words": array_of(lists.words.data(), lists.words.size(), np.int32),
        "scores": array_of(lists.scores.data(), lists.scores.size(), np.float64),
        "dense": array_of(lists.dense.data(), lists.dense.size(), np.float64).reshape(-1, dense_count),
        "sparse_offsets": array_of(lists.sparse_offsets.data(), lists.sparse_offsets.size(), np.int64),
        "sparse_ids": array_of(lists.sparse_ids.data(), lists.sparse_ids.size(), np.int32),
        "sparse_values": array_of(lists.sparse_values.data(), lists.sparse_values.size(), np.float64),
    }
