"""The candidate lists of one bucket, as `RuleTable.send_candidates` sent them."""

cimport cython
from libc.string cimport memcpy

from rulesel_core.kernels.buffers cimport append, block_end, put_short, take_id, take_number
from rulesel_core.kernels.hashing cimport hash_bytes, lowest_bit, prefetch
from rulesel_core.kernels.key_table cimport close_table, insert, open_table, prefetch_slot
from rulesel_core.rules.keys cimport MAX_HOLES, MAX_SYMBOLS, RECORD_BYTES, field_size, take_field, unpack_field
from rulesel_core.rules.side_text cimport Unpacked, unpack_rule

import numpy as np
import pyarrow as pa

_ALIGNED_HOLES = pa.array([f"X{hole + 1} X{rank + 1}" for hole in range(MAX_HOLES) for rank in range(MAX_HOLES)])


@cython.final
cdef class HieroCandidates:
    def __init__(self, blocks, SideFormatter source_formatter, SideFormatter target_formatter):
        cdef const uint8_t[::1] block
        self.source_formatter, self.target_formatter, self.spelled = source_formatter, target_formatter, Strings()
        open_table(&self.choices, sizeof(CandidateIndex))
        self.blocks = list(blocks)
        for block in self.blocks:
            with nogil:
                self.add(&block[0], block_end(block))
        encoded = self.spelled.finish().dictionary_encode()
        self.text_ids, self.texts = encoded.indices.to_numpy(), encoded.dictionary

    def __dealloc__(self):
        close_table(&self.choices)

    cdef int add(self, const uint8_t* at, const uint8_t* end) except -1 nogil:
        cdef Group group
        cdef uint32_t symbols[MAX_SYMBOLS]
        cdef uint8_t key[RECORD_BYTES]
        cdef uint8_t* target
        cdef uint64_t hashed
        cdef size_t index, size
        while at < end:
            group.source = take_field(&at)
            take_id(&at)
            target = put_short(key, group.source, at - group.source)
            group.hashed = hash_bytes(group.source, at - group.source)
            group.source_pairs = take_number(&at)
            group.first_candidate, group.candidates, group.holes = self.candidates.size(), take_number(&at), 0
            for index in range(unpack_field(group.source, symbols)):
                group.holes += symbols[index] == 0
            for index in range(group.candidates):
                size = put_short(target, at, field_size(at) + 1) - key
                hashed = hash_bytes(key, size)
                prefetch_slot(&self.choices, hashed)
                self.add_candidate(&at, group.source)
                (<CandidateIndex*>insert(&self.choices, hashed, key, size))[0] = CandidateIndex(
                    self.groups.size(), index)
            self.groups.push_back(group)
        return 0

    cdef int add_candidate(self, const uint8_t** at, const uint8_t* source) except -1 nogil:
        """With Figure 2's aligned terminals and aligned non-terminals."""
        cdef const uint8_t* target = take_field(at)
        cdef Candidate candidate
        cdef Unpacked rule
        cdef int position, rank = 0
        cdef uint32_t bits
        at[0] += 1
        unpack_rule(&rule, source, target, take_field(at))
        candidate.pairs = take_number(at)
        candidate.most_frequent = at[0][0]
        memcpy(&candidate.probability, at[0] + 1, 4)
        at[0] += 5
        candidate.first_text, candidate.terminals, candidate.ranks = self.spelled.offsets.size() - 1, 0, 0
        self.target_formatter.side(&self.spelled.text, target, True)
        self.spelled.end_string()
        for position in range(rule.source_length):
            bits = rule.links[position] if rule.source[position] else 0
            while bits:
                self.source_formatter.word(&self.spelled.text, rule.source[position])
                append(&self.spelled.text, <char*>b" ", 1)
                self.target_formatter.word(&self.spelled.text, rule.target[lowest_bit(bits)])
                self.spelled.end_string()
                candidate.terminals += 1
                bits &= bits - 1
        for position in range(rule.target_length):
            if rule.target[position] == 0:
                candidate.ranks |= rank << 2 * (rule.order >> 2 * rank & 3)
                rank += 1
        self.candidates.push_back(candidate)
        return 0

    def columns(self, const int32_t[::1] groups):
        """For rows of these groups: `source`, `source_pairs`, and the offsets and fields of `candidates`."""
        cdef Py_ssize_t row, total = 0, out = 0
        for row in range(groups.shape[0]):
            total += self.groups[groups[row]].candidates
        source_pairs, offsets = np.empty(groups.shape[0], np.int32), np.zeros(groups.shape[0] + 1, np.int32)
        numbers = np.zeros((3, total + 1), np.int32)
        flags, probabilities = np.empty(total, np.uint8), np.empty(total, np.float32)
        cdef int32_t[::1] source_pair = source_pairs, offset = offsets
        cdef int32_t[::1] pairs = numbers[0], terminal_ends = numbers[1], hole_ends = numbers[2]
        cdef uint8_t[::1] most_frequent = flags
        cdef float[::1] probability = probabilities
        cdef vector[int32_t] targets, terminals, holes
        cdef Strings sources = Strings()
        cdef const Group* group
        cdef const Candidate* candidate
        cdef size_t index, at
        with nogil:
            for row in range(groups.shape[0]):
                group = &self.groups[groups[min(row + 4, groups.shape[0] - 1)]]
                prefetch(group.source)
                prefetch(&self.candidates[group.first_candidate])
                group = &self.groups[groups[min(row + 2, groups.shape[0] - 1)]]
                prefetch(&self.text_ids[self.candidates[group.first_candidate].first_text])
                group = &self.groups[groups[row]]
                self.source_formatter.side(&sources.text, group.source, False)
                sources.end_string()
                for index in range(group.candidates):
                    candidate = &self.candidates[group.first_candidate + index]
                    targets.push_back(self.text_ids[candidate.first_text])
                    for at in range(candidate.terminals):
                        terminals.push_back(self.text_ids[candidate.first_text + 1 + at])
                    for at in range(group.holes):
                        holes.push_back(MAX_HOLES * at + (candidate.ranks >> 2 * at & 3))
                    pairs[out], probability[out] = candidate.pairs, candidate.probability
                    most_frequent[out] = candidate.most_frequent
                    out += 1
                    terminal_ends[out], hole_ends[out] = terminals.size(), holes.size()
                source_pair[row], offset[row + 1] = group.source_pairs, out
        fields = {
            "target": coded(targets, self.texts),
            "aligned_terminals": pa.ListArray.from_arrays(numbers[1], coded(terminals, self.texts)),
            "aligned_holes": pa.ListArray.from_arrays(numbers[2], coded(holes, _ALIGNED_HOLES)),
            "most_frequent": pa.array(flags.view(bool)),
            "p_target_given_source": pa.array(probabilities),
            "pairs": pa.array(numbers[0, :total]),
        }
        return sources.finish(), pa.array(source_pairs), offsets, fields


cdef object coded(const vector[int32_t]& ids, dictionary):
    data = (<char*>ids.data())[:4 * ids.size()] if ids.size() else b""
    return pa.DictionaryArray.from_arrays(np.frombuffer(data, np.int32), dictionary, safe=False)
