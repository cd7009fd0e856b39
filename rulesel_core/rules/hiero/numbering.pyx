"""Numbers the sides of one sentence pair, so that work on a side's bytes is done once and not for each occurrence.

`[X,1] de [X,2]` occurs dozens of times around one `de`. A side is named by where its runs of words stand, which is
exact and takes no hashing of words.
"""

cimport cython

from rulesel_core.kernels.hashing cimport bits_of
from rulesel_core.rules.hiero.extraction cimport Gap
from rulesel_core.rules.keys cimport MAX_HOLES

from rulesel_core.corpus.pairs import TOKEN_LIMIT


@cython.final
cdef class SideNumbers:
    """Sides with one number are equal. Equal words at different positions are told apart until `compare_words`."""

    def __init__(self, bint is_target, int max_span, int max_holes):
        self.is_target, self.max_span, self.max_holes = is_target, max_span, max_holes
        self.runs.resize(TOKEN_LIMIT + 1 << 5)
        cdef size_t run
        for run in range(self.runs.size()):
            self.runs[run] = run if run & 31 else 0

    cdef int compare_words(self, const int32_t* words, int length) except -1 nogil:
        """Name each run of this sentence for the first place where its words stand. Equal sides then share a number."""
        cdef int start, earlier, width, named, widest
        for start in range(length):
            named, widest = 0, min(self.max_span, length - start)
            for earlier in range(start + 1):
                if words[earlier] != words[start]:
                    continue
                width = 1 if earlier < start else widest
                while width < widest and words[earlier + width] == words[start + width]:
                    width += 1
                while named < width:
                    named += 1
                    self.runs[start << 5 | named] = earlier << 5 | named
        return 0

    cdef int number(self, const Occurrence* occurrences, const uint32_t* chosen, size_t size,
                    const uint32_t* within) except -1 nogil:
        """Number the sides of `size` occurrences: those `chosen`, or else the first.

        With `within`, which has a number for each of them, sides share a number only if they share that one too.
        """
        self.slots.clear()
        self.slots.resize(<size_t>4 << bits_of(size))
        if self.names.size() < size + 2:
            self.names.resize(2 * size + 2)
            self.firsts.resize(2 * size + 2)
            self.numbers.resize(2 * size + 2)
        # With constants the compiler unrolls the loop over the holes, and drops the choice of side.
        if self.max_holes > 2:
            number_all(self, occurrences, chosen, size, within, self.is_target, MAX_HOLES)
        elif self.is_target:
            number_all(self, occurrences, chosen, size, within, True, 2)
        else:
            number_all(self, occurrences, chosen, size, within, False, 2)
        return 0


cdef inline void number_all(SideNumbers self, const Occurrence* occurrences, const uint32_t* chosen, size_t size,
                            const uint32_t* within, bint is_target, int max_holes) noexcept nogil:
    cdef const uint16_t* runs = self.runs.data()
    cdef uint32_t* slots = self.slots.data()
    cdef uint32_t* numbers = self.numbers.data()
    cdef uint32_t* firsts = self.firsts.data()
    cdef Name* names = self.names.data()
    cdef size_t last = self.slots.size() - 1, index, at, slot
    cdef int shift = 64 - bits_of(last)
    cdef uint32_t count = 0, number
    cdef Name name
    for index in range(size):
        at = index if chosen == NULL else chosen[index]
        name = name_of(occurrences + at, runs, is_target, max_holes)
        if within != NULL:
            name.high |= <uint64_t>within[index] << 32
        slot = (name.low ^ name.high * 0xD6E8FEB86659FD93ULL ^ name.low >> 27) * 0x9E3779B97F4A7C15ULL >> shift
        # Whether a side is new cannot be predicted, so only a collision takes a branch.
        while differs(names + slots[slot], name) & -<uint64_t>(slots[slot] != 0):
            slot = (slot + 1) & last
        number, firsts[count + 1], names[count + 1] = slots[slot], at, name
        count += number == 0
        numbers[index] = slots[slot] = number | count & -<uint32_t>(number == 0)
    self.count = count


cdef inline uint64_t differs(const Name* known, Name name) noexcept nogil:
    return known.low ^ name.low | known.high ^ name.high


cdef inline Name name_of(const Occurrence* occurrence, const uint16_t* runs, bint is_target,
                         int max_holes) noexcept nogil:
    cdef const Gap* gaps = <const Gap*>occurrence.target_gaps if is_target else <const Gap*>occurrence.source_gaps
    cdef size_t width = occurrence.target_width if is_target else occurrence.source_width, at = 0
    cdef int hole
    cdef Name name = Name(0, occurrence.holes << 16 | <uint64_t>(is_target * occurrence.order) << 24)
    runs += <size_t>(occurrence.target_start if is_target else occurrence.source_start) << 5
    for hole in range(max_holes):
        name.low |= <uint64_t>runs[31 * at + gaps[hole].offset] << 16 * hole
        at = gaps[hole].offset + gaps[hole].width
    name.high |= runs[31 * at + width]
    return name
