"""Hierarchical rule extraction (Chiang 2007, section 3.2), with the limits and fractional counts of Moses."""

cimport cython
from libc.stdint cimport int64_t

from rulesel_core.kernels.buffers cimport PADDING, put_id, put_short
from rulesel_core.kernels.hashing cimport lowest_bit, mix
from rulesel_core.rules.keys cimport MAX_HOLES, MAX_SYMBOLS, after_hole, count_unit, extend_run, rule_fingerprint

from dataclasses import asdict

import numpy as np

cdef enum:
    NOWHERE = 1 << 20
    # Holes tried for each occurrence allowed: this bounds the time spent on a pair that gives few rules from many.
    STEPS_PER_OCCURRENCE = 200
    MOST_SETS = 1 << 22  # of holes within one phrase; this bounds the memory likewise


@cython.final
cdef class Extractor:
    """Enumerates the occurrences of one sentence pair at a time."""

    def __init__(self, sentences, settings, uint64_t fingerprint_mask=0xFFFFFFFFFFFFFFFF):
        self.limits = asdict(settings.grammar)
        self.max_occurrences = settings.max_occurrences
        self.fingerprint_mask = fingerprint_mask
        self.numbers = sentences.numbers
        self.sentences = len(sentences.numbers)
        self.source_offsets, self.source_ids = sentences.source_offsets, sentences.source
        self.target_offsets, self.target_ids = sentences.target_offsets, sentences.target
        self.link_offsets = sentences.link_offsets
        self.link_sources, self.link_targets = sentences.link_sources, sentences.link_targets

    def count_occurrences(self, int one_in=1):
        """For each pair, its number of occurrences, or -1 if they are past the limit.

        Only `one_in` so many sentence numbers are sure to be counted. The others get 0 unless past the limit.
        """
        counts = np.zeros(self.sentences, np.int64)
        cdef int64_t[::1] out = counts
        cdef Py_ssize_t sentence
        cdef bint drawn
        self.only_counting = True
        with nogil:
            for sentence in range(self.sentences):
                self.load(sentence)
                drawn = mix(self.numbers[sentence]) % one_in == 0
                if drawn or not self.surely_few():
                    self.enumerate_rules()
                    out[sentence] = -1 if self.overflowed() else <int64_t>self.found * drawn
        return counts

    cdef int extract(self, Py_ssize_t sentence) except -1 nogil:
        """Fill `occurrences`."""
        self.only_counting = False
        self.load(sentence)
        load_side(self.source, &self.source_ids[self.source_offsets[sentence]], self.source_length,
                  self.limits.max_span)
        load_side(self.target, &self.target_ids[self.target_offsets[sentence]], self.target_length,
                  self.limits.max_span)
        return self.enumerate_rules()

    cdef uint8_t* put_source(self, uint8_t* out, const Occurrence* occurrence) noexcept nogil:
        return put_side(out, self.source, occurrence.source_start, occurrence.source_width, occurrence.source_gaps,
                        self.limits.max_holes)

    cdef uint8_t* put_target(self, uint8_t* out, const Occurrence* occurrence) noexcept nogil:
        """The target side and its order."""
        out = put_side(out, self.target, occurrence.target_start, occurrence.target_width, occurrence.target_gaps,
                       self.limits.max_holes)
        out[0] = occurrence.order
        return out + 1

    cdef uint8_t* put_links(self, uint8_t* out, const Occurrence* occurrence) noexcept nogil:
        cdef uint8_t* end = out + 1
        cdef int at = 0, hole = 0, gap
        cdef uint32_t bits, before
        cdef const Reach* reach
        while at < occurrence.source_width:
            bits = 0
            if hole < occurrence.holes and at == occurrence.source_gaps[hole].offset:
                at += occurrence.source_gaps[hole].width
                hole += 1
            else:
                reach = &self.source_reach[occurrence.source_start + at]
                at += 1
                if reach.bits:
                    bits = reach.bits << (reach.lowest - occurrence.target_start)
                    for gap in range(occurrence.holes - 1, -1, -1):  # each hole shrinks to one symbol
                        before = bits & ((1U << occurrence.target_gaps[gap].offset) - 1)
                        bits = before | (bits ^ before) >> (occurrence.target_gaps[gap].width - 1)
            end = put_id(end, bits)
        out[0] = end - out - 1
        return end

    cdef int load(self, Py_ssize_t sentence) except -1 nogil:
        cdef int link, source, target
        cdef Reach unlinked
        unlinked.lowest, unlinked.highest, unlinked.bits = NOWHERE, -1, 0
        self.source_length = self.source_offsets[sentence + 1] - self.source_offsets[sentence]
        self.target_length = self.target_offsets[sentence + 1] - self.target_offsets[sentence]
        self.source_reach.assign(self.source_length, unlinked)
        self.target_reach.assign(self.target_length, unlinked)
        for link in range(self.link_offsets[sentence], self.link_offsets[sentence + 1]):
            source, target = self.link_sources[link], self.link_targets[link]
            widen(&self.source_reach[source], target)
            widen(&self.target_reach[target], source)
        for link in range(self.link_offsets[sentence], self.link_offsets[sentence + 1]):
            source, target = self.link_sources[link], self.link_targets[link]
            if target - self.source_reach[source].lowest < MAX_SYMBOLS:  # no phrase holds a word that reaches further
                self.source_reach[source].bits |= 1U << (target - self.source_reach[source].lowest)
        self.linked_before.assign(self.target_length + 1, 0)
        for target in range(self.target_length):
            self.linked_before[target + 1] = self.linked_before[target] + (self.target_reach[target].highest >= 0)
        return self.find_initial_phrases()

    cdef int find_initial_phrases(self) except -1 nogil:
        """Ordered by source start, then source end."""
        cdef int span = self.limits.max_span, start, end, lowest, highest, at
        cdef bint tight = self.limits.tight_phrases
        cdef Phrase phrase
        self.phrases.clear()
        self.first_phrase_from.clear()
        for start in range(self.source_length):
            self.first_phrase_from.push_back(self.phrases.size())
            if tight and self.source_reach[start].highest < 0:
                continue
            lowest, highest = NOWHERE, -1
            for end in range(start + 1, min(start + span, self.source_length) + 1):
                lowest = min(lowest, self.source_reach[end - 1].lowest)
                highest = max(highest, self.source_reach[end - 1].highest)
                if highest < 0 or (tight and self.source_reach[end - 1].highest < 0):
                    continue
                if highest - lowest >= span:
                    break
                at = lowest
                while at <= highest and self.target_reach[at].lowest >= start and self.target_reach[at].highest < end:
                    at += 1
                if at <= highest:
                    continue
                phrase.source_start, phrase.source_end, phrase.target_start = start, end, lowest
                while True:  # every extension over unaligned target words is a phrase of its own
                    phrase.target_end = highest + 1
                    while phrase.target_end - phrase.target_start <= span:
                        self.phrases.push_back(phrase)
                        at = phrase.target_end
                        if tight or at == self.target_length or self.target_reach[at].highest >= 0:
                            break
                        phrase.target_end += 1
                    at = phrase.target_start - 1
                    if tight or at < 0 or highest - at >= span or self.target_reach[at].highest >= 0:
                        break
                    phrase.target_start = at
        self.first_phrase_from.push_back(self.phrases.size())
        return 0

    cdef bint overflowed(self) noexcept nogil:
        return self.found > self.max_occurrences or self.steps > STEPS_PER_OCCURRENCE * self.max_occurrences

    cdef bint surely_few(self) noexcept nogil:
        """Whether the pair is within the limit even if any phrases that start within a phrase could be its holes."""
        cdef double bound = 0, inner, sets
        cdef size_t index
        cdef int holes
        for index in range(self.phrases.size()):
            inner = (self.first_phrase_from[self.phrases[index].source_end]
                     - self.first_phrase_from[self.phrases[index].source_start])
            sets = 1
            for holes in range(self.limits.max_holes):
                sets *= inner / (holes + 1)
                bound += sets
        return bound + self.phrases.size() <= min(self.max_occurrences, <size_t>MOST_SETS)

    cdef int enumerate_rules(self) except -1 nogil:
        cdef const Limits* limits = &self.limits
        cdef const Phrase* phrase
        cdef size_t index, first, at, siblings, share
        cdef int source_words, target_words
        self.found = self.steps = 0
        for index in range(self.phrases.size()):
            phrase = &self.phrases[index]
            first = self.found
            source_words = phrase.source_end - phrase.source_start
            target_words = phrase.target_end - phrase.target_start
            if source_words <= limits.max_source_symbols and target_words <= limits.max_target_symbols:
                self.emit(phrase, 0, 1)
            if limits.max_holes and source_words >= limits.min_hole_source + limits.min_words:
                self.find_holes(phrase)
                self.choose_holes(phrase)
            if self.overflowed():
                break
            if not self.only_counting:
                siblings = max(self.found - first, <size_t>1) if limits.fractional_counts else 1
                share = (count_unit() + siblings // 2) // siblings
                for at in range(first, self.found):
                    self.occurrences[at].count = share
        return 0

    # Whether a hole fits cannot be predicted. So the loops below write every try, and advance only past the good ones.

    cdef int find_holes(self, const Phrase* phrase) except -1 nogil:
        """The phrases that may be holes of `phrase`, in order, and where those of each source offset begin."""
        cdef const Limits* limits = &self.limits
        cdef const int* first_from = &self.first_phrase_from[phrase.source_start]
        cdef int width = phrase.source_end - phrase.source_start, count = 0, offset, inner
        cdef int target_width = phrase.target_end - phrase.target_start
        cdef int earliest = phrase.target_start + (0 if limits.hole_first_in_target else 1)
        cdef const Phrase* phrases = self.phrases.data()
        cdef const Phrase* other
        if self.holes.size() <= <size_t>(first_from[width] - first_from[0]):
            self.holes.resize(first_from[width] - first_from[0] + 1)
        cdef int* holes = self.holes.data()
        self.steps += first_from[width] - first_from[0]
        for offset in range(width):
            self.first_hole_from[offset] = count
            for inner in range(first_from[offset], first_from[offset + 1]):
                other = phrases + inner
                if other.source_end > phrase.source_end:
                    break
                holes[count] = inner
                count += ((other.source_end - other.source_start >= limits.min_hole_source)
                          & (other.target_end - other.target_start >= limits.min_hole_target)
                          & (other.target_end - other.target_start < target_width)
                          & (other.target_start >= earliest) & (other.target_end <= phrase.target_end))
        self.first_hole_from[width] = self.first_hole_from[width + 1] = count
        return 0

    cdef int choose_holes(self, const Phrase* phrase) except -1 nogil:
        """Emit the rules with one hole, then extend those sets of holes to the right for two, and so on."""
        cdef Limits limits = self.limits
        cdef int width = phrase.source_end - phrase.source_start, holes, at, first_hole, end_hole, too_late
        cdef int source_left, target_left, linked_left
        cdef const Phrase* hole
        cdef size_t parent, first_set = 0, end_set = 1, sets = 1, rules
        cdef uint64_t taken, bits
        cdef bint fits
        cdef HoleSet base
        make_room(self.sets, 1)
        self.sets[0] = HoleSet(HoleChoice(0, 0), width, phrase.target_end - phrase.target_start, linked(self, phrase), 0, 0)
        for holes in range(1, limits.max_holes + 1):
            rules = 0
            for parent in range(first_set, end_set):
                base = self.sets[parent]
                taken = base.taken if limits.adjacent_target_holes else base.taken | base.taken << 1 | base.taken >> 1
                first_hole = self.first_hole_from[base.next_offset]
                # A hole from there on would have too many symbols to its left.
                too_late = width - base.source_words + limits.max_source_symbols - holes + 1
                end_hole = self.first_hole_from[max(0, min(width, too_late))]
                if first_hole >= end_hole:
                    continue
                self.steps += end_hole - first_hole
                if sets > MOST_SETS or self.found + rules > self.max_occurrences or self.overflowed():
                    self.steps = STEPS_PER_OCCURRENCE * self.max_occurrences + 1
                    return 0
                make_room(self.sets, sets + end_hole - first_hole)
                if self.rules.size() < rules + end_hole - first_hole:
                    self.rules.resize(2 * (rules + end_hole - first_hole))
                for at in range(first_hole, end_hole):
                    hole = &self.phrases[self.holes[at]]
                    source_left = base.source_words - (hole.source_end - hole.source_start)
                    target_left = base.target_words - (hole.target_end - hole.target_start)
                    linked_left = base.linked_words - linked(self, hole)
                    bits = ((1ULL << (hole.target_end - phrase.target_start))
                            - (1ULL << (hole.target_start - phrase.target_start)))
                    fits = (source_left >= limits.min_words) & (target_left >= limits.min_words) & (taken & bits == 0)
                    self.rules[rules] = HoleChoice(parent, self.holes[at])
                    rules += (fits & (source_left + holes <= limits.max_source_symbols)
                              & (target_left + holes <= limits.max_target_symbols)
                              & ((linked_left >= limits.require_aligned_word) | (source_left + target_left == 0)))
                    if holes < limits.max_holes:
                        self.sets[sets] = HoleSet(
                            HoleChoice(parent, self.holes[at]), source_left, target_left, linked_left,
                            hole.source_end - phrase.source_start + (not limits.adjacent_source_holes),
                            base.taken | bits)
                        sets += fits & (self.first_hole_from[self.sets[sets].next_offset] < self.first_hole_from[width])
            self.emit(phrase, holes, rules)
            first_set, end_set = end_set, sets
        return 0

    cdef int emit(self, const Phrase* phrase, int holes, size_t count) except -1 nogil:
        """Record the first `count` of `rules`, which have `holes` holes each, or the lexical rule."""
        if self.only_counting and self.limits.max_scope > holes:
            self.found += count
            return 0
        if self.found + count > self.occurrences.size():
            self.occurrences.resize(2 * (self.found + count))
        # With a constant number the compiler unrolls the loops over the holes.
        if holes == 2:
            record(self, phrase, 2, count)
        elif holes == 1:
            record(self, phrase, 1, count)
        else:
            record(self, phrase, holes, count)
        return 0


cdef inline int make_room(vector[HoleSet]& sets, size_t size) except -1 nogil:
    if sets.size() < size:
        sets.resize(2 * size)
    return 0


cdef inline int linked(Extractor self, const Phrase* phrase) noexcept nogil:
    return self.linked_before[phrase.target_end] - self.linked_before[phrase.target_start]


cdef inline void record(Extractor self, const Phrase* phrase, int holes, size_t count) noexcept nogil:
    cdef Occurrence* occurrence = self.occurrences.data() + self.found
    cdef int stride = self.limits.max_span + 1, max_scope = self.limits.max_scope, hole
    cdef const Phrase* phrases = self.phrases.data()
    cdef const HoleSet* sets = self.sets.data()
    cdef const HoleChoice* rules = self.rules.data()
    cdef const uint64_t* source_runs = self.source.runs.data() + phrase.source_start * stride
    cdef const uint64_t* target_runs = self.target.runs.data() + phrase.target_start * stride
    cdef bint describing = not self.only_counting
    cdef Phrase whole = phrase[0]
    cdef Phrase chosen[MAX_HOLES]
    cdef const HoleChoice* choice
    cdef size_t index
    for index in range(count):
        choice = rules + index
        for hole in range(holes):
            chosen[holes - 1 - hole] = phrases[choice.phrase]
            choice = &sets[choice.parent].last
        if max_scope > holes or holes == 0 or scope(&whole, chosen, holes) <= max_scope:
            if describing:
                describe(occurrence, &whole, chosen, holes, source_runs, target_runs, stride)
                occurrence.fingerprint &= self.fingerprint_mask
            occurrence += 1
    self.found = occurrence - self.occurrences.data()


cdef inline int scope(const Phrase* phrase, const Phrase* holes, int count) noexcept nogil:
    cdef int total = (holes[0].source_start == phrase.source_start) + (holes[count - 1].source_end == phrase.source_end)
    cdef int hole
    for hole in range(1, count):
        total += holes[hole].source_start == holes[hole - 1].source_end
    return total


cdef inline void describe(Occurrence* occurrence, const Phrase* phrase, const Phrase* holes, int count,
                          const uint64_t* source_runs, const uint64_t* target_runs, int stride) noexcept nogil:
    cdef int source_width = phrase.source_end - phrase.source_start
    cdef int target_width = phrase.target_end - phrase.target_start
    cdef int index, other, earlier, start, end, source_at = 0, target_at = 0, order = 0
    cdef int by_target[MAX_HOLES]
    cdef uint64_t source = 0, target = 0
    occurrence.source_start, occurrence.source_width = phrase.source_start, source_width
    occurrence.target_start, occurrence.target_width = phrase.target_start, target_width
    for index in range(count):
        by_target[index] = ((holes[index].target_start - phrase.target_start) << 16
                            | (holes[index].target_end - phrase.target_start) << 8 | index)
        for other in range(index):
            earlier = min(by_target[other], by_target[index])
            by_target[index], by_target[other] = max(by_target[other], by_target[index]), earlier
    for index in range(count):
        start, end = holes[index].source_start - phrase.source_start, holes[index].source_end - phrase.source_start
        source = after_hole(source + source_runs[source_at * stride + start - source_at])
        occurrence.source_gaps[index], source_at = Gap(start, end - start), end
        start, end = by_target[index] >> 16, by_target[index] >> 8 & 255
        target = after_hole(target + target_runs[target_at * stride + start - target_at])
        occurrence.target_gaps[index], target_at = Gap(start, end - start), end
        order |= (by_target[index] & 3) << 2 * index
    for index in range(count, MAX_HOLES):
        occurrence.source_gaps[index], occurrence.target_gaps[index] = Gap(source_width, 0), Gap(target_width, 0)
    occurrence.holes, occurrence.order = count, order
    occurrence.fingerprint = rule_fingerprint(source + source_runs[source_at * stride + source_width - source_at],
                                              target + target_runs[target_at * stride + target_width - target_at])


cdef inline void widen(Reach* reach, int position) noexcept nogil:
    reach.lowest = min(reach.lowest, position)
    reach.highest = max(reach.highest, position)


cdef int load_side(Side& side, const int32_t* words, int length, int span) except -1 nogil:
    cdef int start, width
    cdef uint64_t* runs
    side.runs.assign((length + 1) * (span + 1), 0)
    side.ids.resize(4 * length + PADDING)
    side.id_starts.assign(length + 1, 0)
    for start in range(length):
        side.id_starts[start + 1] = put_id(side.ids.data() + side.id_starts[start], words[start]) - side.ids.data()
        runs = &side.runs[start * (span + 1)]
        for width in range(min(span, length - start)):
            runs[width + 1] = extend_run(runs[width], words[start + width])
    return 0


cdef inline uint8_t* put_side(uint8_t* out, Side& side, int first, int width, const Gap* gaps,
                              int count) noexcept nogil:
    cdef const uint8_t* ids = side.ids.data()
    cdef const int* starts = &side.id_starts[first]
    cdef uint8_t* end = out + 1
    cdef int start = 0, hole
    for hole in range(count):
        end = put_short(end, ids + starts[start], starts[gaps[hole].offset] - starts[start])
        end[0] = 0
        end += gaps[hole].width != 0
        start = gaps[hole].offset + gaps[hole].width
    end = put_short(end, ids + starts[start], starts[width] - starts[start])
    out[0] = end - out - 1
    return end
