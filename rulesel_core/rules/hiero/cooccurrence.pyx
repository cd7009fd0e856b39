"""The significance test on the counts of Johnson et al. (2007), as Moses' `sigtest-filter` takes them for rules.

A side's holes cut it into runs of words. A sentence holds the side if it has each run somewhere, in any order.
"""

cimport cython
from libc.stdint cimport uint8_t, uint32_t

from rulesel_core.kernels.hashing cimport lowest_bit
from rulesel_core.rules.hiero.run_index cimport PairSet, RunIndex, bitmap_words, dense_from
from rulesel_core.rules.keys cimport MAX_HOLES, MAX_SYMBOLS, unpack_field
from rulesel_core.rules.table_filter cimport TableFilter

cdef extern from * nogil:
    """
    #include <stdint.h>
    #include <string.h>
    #ifdef __x86_64__
    __attribute__((target("popcnt")))  /* pyarrow needs that instruction too */
    #endif
    static size_t common_bits(const uint32_t* one, const uint32_t* other, size_t words, uint32_t* out) {
        size_t count = 0;
        for (size_t at = 0; at < words; at += 2) {
            uint64_t ours, theirs;
            memcpy(&ours, one + at, 8);
            memcpy(&theirs, other + at, 8);
            ours &= theirs;
            memcpy(out + at, &ours, 8);
            count += __builtin_popcountll(ours);
        }
        return count;
    }
    """
    size_t common_bits(const uint32_t* one, const uint32_t* other, size_t words, uint32_t* out)

cdef enum:
    MOST_SETS = MAX_HOLES + 2  # the runs of a target side, and the source side


@cython.final
cdef class CooccurrenceTest:
    """For one thread. Give it a source side, and then each of that side's target sides."""

    def __init__(self, RunIndex sources, RunIndex targets, TableFilter table_filter):
        self.sources, self.targets, self.table_filter = sources, targets, table_filter
        self.dense, self.words = dense_from(sources.pairs), bitmap_words(sources.pairs)
        self.source_pairs.resize(max(self.dense, self.words))
        self.spare.resize(max(self.dense, self.words))

    cdef bint take_source(self, const uint8_t* side) noexcept nogil:
        """Whether any of its rules can pass."""
        cdef PairSet sets[MOST_SETS]
        cdef int count = find_runs(self.sources, side, sets)
        cdef size_t at, listed = 0
        cdef uint32_t bits
        if not count:
            return False
        self.source = self.intersect(sets, count, self.source_pairs.data())
        if self.source.count < self.dense <= sets[0].count:  # a bitmap of so few must become a list
            self.spare.swap(self.source_pairs)
            for at in range(self.words):
                bits = self.spare[at]
                while bits:
                    self.source_pairs[listed] = 32 * at + lowest_bit(bits)
                    listed += 1
                    bits &= bits - 1
            self.source.data = self.source_pairs.data()
        return self.source.count >= 2

    cdef bint passes(self, const uint8_t* target) noexcept nogil:
        cdef PairSet runs[MOST_SETS]
        cdef PairSet sets[MOST_SETS]
        cdef int count = find_runs(self.targets, target, runs), index
        if not count:
            return False
        cdef size_t rarest = runs[0].count, source = self.source.count
        for index in range(count):
            sets[index], rarest = runs[index], min(rarest, runs[index].count)
        sets[count] = self.source
        cdef size_t both = self.intersect(sets, count + 1, self.spare.data()).count
        # The more pairs hold the target side, the less significant the rule. Mostly its bounds decide.
        if self.table_filter.passes(both, source, rarest):
            return True
        if count == 1 or not self.table_filter.passes(both, source, both):
            return False
        return self.table_filter.passes(both, source, self.intersect(runs, count, self.spare.data()).count)

    cdef PairSet intersect(self, PairSet* sets, int count, uint32_t* out) noexcept nogil:
        """It sorts `sets` by size. The result has the form of the smallest, and is not exact below two pairs."""
        cdef int index, at
        for index in range(1, count):
            at = index
            while at and sets[at].count < sets[at - 1].count:
                sets[at], sets[at - 1] = sets[at - 1], sets[at]
                at -= 1
        cdef PairSet common = sets[0]
        for index in range(1, count):
            if common.count < 2:
                break
            if sets[0].count >= self.dense:
                common.count = common_bits(common.data, sets[index].data, self.words, out)
            elif sets[index].count >= self.dense:
                common.count = in_bitmap(common, sets[index].data, out)
            else:
                common.count = in_list(common, sets[index], out)
            common.data = out
        return common


cdef int find_runs(RunIndex index, const uint8_t* side, PairSet* sets) noexcept nogil:
    """The pairs of each run of a side. Returns their number, or 0 if one of them stands in a single pair.

    A side without words has none either. Every pair holds it, so its rules are never significant.
    """
    cdef uint32_t symbols[MAX_SYMBOLS + 1]
    cdef size_t length = unpack_field(side, symbols), start = 0, at
    cdef int count = 0
    symbols[length] = 0
    for at in range(length + 1):
        if not symbols[at]:
            if at > start:
                if index.follow(symbols + start, at - start, sets + count) < at - start:
                    return 0
                count += 1
            start = at + 1
    return count


cdef inline size_t in_bitmap(PairSet few, const uint32_t* bitmap, uint32_t* out) noexcept nogil:
    cdef size_t at, kept = 0
    cdef uint32_t pair
    for at in range(few.count):
        pair = out[kept] = few.data[at]
        kept += bitmap[pair >> 5] >> (pair & 31) & 1
    return kept


cdef inline size_t in_list(PairSet few, PairSet many, uint32_t* out) noexcept nogil:
    """By merging, or by a binary search for each if that takes fewer steps. Neither branches on the numbers."""
    cdef size_t at = 0, other = 0, kept = 0, size
    cdef uint32_t pair
    cdef const uint32_t* found
    if 4 * few.count < many.count:
        for at in range(few.count):
            pair, found, size = few.data[at], many.data, many.count
            while size > 1:
                found += size // 2 * (found[size // 2] <= pair)
                size -= size // 2
            out[kept] = pair
            kept += found[0] == pair
        return kept
    while at < few.count and other < many.count:
        pair = out[kept] = few.data[at]
        kept += pair == many.data[other]
        at += pair <= many.data[other]
        other += pair >= many.data[other]
    return kept
