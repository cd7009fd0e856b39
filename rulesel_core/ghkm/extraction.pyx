"""Occurrences of string-to-tree rules as Arrow columns. `occurrences.py` describes them."""

cimport cython
from libc.stdint cimport int32_t, uint8_t, uint16_t, uint32_t, uint64_t
from libcpp.vector cimport vector

from rulesel_core.ghkm.composition cimport Composer, Fragment
from rulesel_core.ghkm.frontier cimport Node
from rulesel_core.kernels.bloom cimport Bloom, may_hold, view_bloom
from rulesel_core.kernels.buffers cimport (
    Buffer, Strings, append, commit, hand_over, put_bytes, put_id, put_short, release, reserve,
)
from rulesel_core.kernels.hashing cimport mix
from rulesel_core.rules.keys cimport extend_run, rule_fingerprint, source_hash, target_hash
from rulesel_core.rules.significance cimport significant
from rulesel_core.rules.spelling cimport Speller

import numpy as np
import pyarrow as pa

cpdef enum:  # what of an occurrence a Bloom filter may hold
    SOURCE = 1
    TARGET = 2
    RULE = 4

cdef enum:
    HOLE = 1 << 30  # beyond every word's id
    SYMBOL_BYTES = 10  # `[X,1000] ` or `999-999 `


cdef struct Record:
    uint64_t fingerprint
    double lex_target_given_source, lex_source_given_target
    int32_t row, span_start, span_end, passed

_RECORD = np.dtype([
    ("fingerprint", "u8"), ("lex_target_given_source", "f8"), ("lex_source_given_target", "f8"),
    ("row", "i4"), ("span_start", "i4"), ("span_end", "i4"), ("passed", "i4"),
])
_TEXTS = ("source_key", "target_key", "links", "target_shape", "tree_labels")


@cython.final
cdef class _Text:
    """The words or labels of the pair in hand, each with a space behind it, so that a run is copied at once."""

    cdef Speller speller
    cdef const int32_t[::1] all_ids
    cdef const int32_t* ids
    cdef Buffer text
    cdef vector[size_t] starts
    cdef bint escaped

    def __init__(self, Speller speller, const int32_t[::1] ids, bint escaped):
        self.speller, self.all_ids, self.escaped = speller, ids, escaped

    def __dealloc__(self):
        release(&self.text)

    cdef int load(self, int first, int count) except -1 nogil:
        cdef int at
        self.text.size = 0
        self.starts.assign(count + 1, 0)
        for at in range(count):
            if self.escaped and self.speller.hole_like[self.all_ids[first + at]]:
                append(&self.text, <char*>b"\\", 1)
            self.speller.word(&self.text, self.all_ids[first + at])
            append(&self.text, <char*>b" ", 1)
            self.starts[at + 1] = self.text.size
        return 0

    cdef inline uint8_t* put(self, uint8_t* out, int start, int end) noexcept nogil:
        return put_short(out, self.text.data + self.starts[start], self.starts[end] - self.starts[start])


@cython.final
cdef class Extractor:
    """`weights` has, for each target word and for each source word, its factor in the lexical weight of a rule."""

    cdef Composer composer
    cdef _Text source, target, labels
    cdef const double[::1] target_weights, source_weights
    cdef bint labelled
    cdef uint64_t fingerprint_mask
    cdef Buffer records, hole_edges
    cdef vector[int32_t] hole_offsets
    cdef Strings source_keys, target_keys, links, target_shapes, tree_labels

    # The pair and the fragment in hand
    cdef const Node* nodes
    cdef int first_source, first_target, first_node
    cdef vector[int] hole_at  # by source position: the node of the hole that starts there, or -1
    cdef vector[int] number_of  # by node: a hole's rank in the source side, from 1
    cdef vector[int] target_symbol  # by target position: its rank in the target side
    cdef vector[int] first_link, linked  # the target positions of each source word
    cdef vector[int] in_source_order

    def __init__(self, sentences, settings, spellers, weights, uint64_t fingerprint_mask=0xFFFFFFFFFFFFFFFF):
        self.composer = Composer(sentences, settings)
        self.source = _Text(spellers[0], sentences.source, True)
        self.target = _Text(spellers[1], sentences.target, True)
        self.labels = _Text(spellers[2], sentences.target_label, False)
        self.target_weights, self.source_weights = weights
        if (len(self.target_weights), len(self.source_weights)) != (len(sentences.target), len(sentences.source)):
            raise ValueError("not one weight for each word")
        self.labelled, self.fingerprint_mask = settings.grammar.labelled, fingerprint_mask

    def __dealloc__(self):
        release(&self.records)
        release(&self.hole_edges)

    def fingerprints(self, size_t batch_bytes):
        """Yields, for runs of whole pairs, the fingerprint and the row of each occurrence."""
        cdef Py_ssize_t sentence = 0, sentences = self.composer.frontier.source_offsets.shape[0] - 1
        cdef size_t index
        cdef uint64_t found[2]
        while sentence < sentences:
            with nogil:
                while sentence < sentences and self.records.size < batch_bytes:
                    self.load(sentence)
                    for index in range(self.composer.fragments.size()):
                        found[0], found[1] = self.fingerprint(&self.composer.fragments[index]), sentence
                        append(&self.records, found, sizeof(found))
                    sentence += 1
            yield np.frombuffer(hand_over(&self.records), np.uint64).reshape(-1, 2).T

    def batches(self, const uint64_t[::1] filter_words, int wanted, size_t batch_bytes):
        """Yields, for runs of whole pairs, the occurrences of which the Bloom filter may hold a `wanted` part."""
        cdef Bloom bloom = view_bloom(filter_words)
        cdef Py_ssize_t sentence = 0, sentences = self.composer.frontier.source_offsets.shape[0] - 1
        while sentence < sentences:
            self.source_keys, self.target_keys, self.links = Strings(), Strings(), Strings()
            self.target_shapes, self.tree_labels = Strings(), Strings()
            self.hole_offsets.assign(1, 0)
            with nogil:
                while sentence < sentences and self.size() < batch_bytes:
                    self.add_sentence(sentence, &bloom, wanted)
                    sentence += 1
            yield self.batch()

    cdef size_t size(self) noexcept nogil:
        return (self.records.size + self.hole_edges.size + self.source_keys.text.size + self.target_keys.text.size
                + self.links.text.size + self.target_shapes.text.size + self.tree_labels.text.size)

    cdef object batch(self):
        records = np.frombuffer(hand_over(&self.records), _RECORD)
        columns = {name: as_arrow(records[name].copy()) for name in _RECORD.names}
        texts = self.source_keys, self.target_keys, self.links, self.target_shapes, self.tree_labels
        columns.update(zip(_TEXTS, [text.finish() for text in texts]))
        columns["target_shape"] = columns["target_shape"].view(pa.binary())
        offsets = np.frombuffer((<char*>self.hole_offsets.data())[:4 * self.hole_offsets.size()], np.int32)
        edges = np.frombuffer(hand_over(&self.hole_edges), np.int32)
        columns["holes"] = pa.ListArray.from_arrays(as_arrow(offsets), as_arrow(edges))
        return pa.RecordBatch.from_arrays(list(columns.values()), list(columns))

    cdef int load(self, Py_ssize_t sentence) except -1 nogil:
        self.composer.compose(sentence)
        self.nodes = self.composer.frontier.nodes.data()
        self.first_source = self.composer.frontier.source_offsets[sentence]
        self.first_target = self.composer.frontier.target_offsets[sentence]
        self.first_node = self.composer.frontier.node_offsets[sentence]
        self.source.ids = &self.source.all_ids[0] + self.first_source
        self.target.ids = &self.target.all_ids[0] + self.first_target
        self.labels.ids = &self.labels.all_ids[0] + self.first_node
        self.hole_at.assign(self.composer.frontier.source_length, -1)
        self.number_of.resize(self.composer.frontier.nodes.size())
        self.in_source_order.resize(self.composer.frontier.nodes.size())
        return 0

    cdef int load_links(self, Py_ssize_t sentence) except -1 nogil:
        cdef const uint16_t* sources = &self.composer.frontier.link_sources[0]
        cdef int first = self.composer.frontier.link_offsets[sentence]
        cdef int end = self.composer.frontier.link_offsets[sentence + 1], link
        self.first_link.assign(self.composer.frontier.source_length + 2, 0)
        self.linked.resize(end - first)
        for link in range(first, end):
            self.first_link[sources[link] + 2] += 1
        for link in range(self.composer.frontier.source_length):
            self.first_link[link + 2] += self.first_link[link + 1]
        for link in range(first, end):
            self.linked[self.first_link[sources[link] + 1]] = self.composer.frontier.link_targets[link]
            self.first_link[sources[link] + 1] += 1
        return 0

    cdef int add_sentence(self, Py_ssize_t sentence, const Bloom* bloom, int wanted) except -1 nogil:
        cdef size_t index
        cdef const Fragment* fragment
        cdef Record record
        self.load(sentence)
        self.load_links(sentence)
        self.source.load(self.first_source, self.composer.frontier.source_length)
        self.target.load(self.first_target, self.composer.frontier.target_length)
        self.labels.load(self.first_node, self.composer.frontier.nodes.size())
        self.target_symbol.resize(self.composer.frontier.target_length)
        record.row = sentence
        for index in range(self.composer.fragments.size()):
            fragment = &self.composer.fragments[index]
            record.fingerprint = self.fingerprint(fragment)
            record.passed = RULE * may_hold(bloom, mix(record.fingerprint))
            if wanted != RULE:
                record.passed |= (SOURCE * may_hold(bloom, source_hash(record.fingerprint))
                                  | TARGET * may_hold(bloom, target_hash(record.fingerprint)))
                if record.passed & (SOURCE | TARGET) != SOURCE | TARGET:  # a rule needs the counts of both its sides
                    record.passed &= ~RULE
            if record.passed & wanted:
                record.span_start = self.nodes[fragment.root].source_start
                record.span_end = self.nodes[fragment.root].source_end
                record.lex_target_given_source = self.write_target(fragment)
                record.lex_source_given_target = self.write_source(fragment)
                append(&self.records, &record, sizeof(Record))
        return 0

    cdef uint64_t fingerprint(self, const Fragment* fragment) noexcept nogil:
        """Half from the source key and half from the target's shape. Also puts the holes in source order."""
        cdef const Node* root = self.nodes + fragment.root
        cdef const int* holes = self.composer.holes.data() + fragment.first_hole
        cdef uint64_t source = 1, target = self.symbol_of(fragment.root)
        cdef int index, hole, at = root.start, count = 0
        for index in range(fragment.holes + 1):
            while at < (self.nodes[holes[index]].start if index < fragment.holes else root.end):
                target = extend_run(target, self.target.ids[at])
                at += 1
            if index < fragment.holes:
                hole = holes[index]
                target, at = extend_run(target, self.symbol_of(hole)), self.nodes[hole].end
                self.hole_at[self.nodes[hole].source_start] = hole
        at = root.source_start
        while at < root.source_end:
            hole = self.hole_at[at]
            if hole < 0:
                source, at = extend_run(source, self.source.ids[at]), at + 1
            else:
                self.hole_at[at], self.in_source_order[count], self.number_of[hole] = -1, hole, count + 1
                source, at = extend_run(source, self.symbol_of(hole)), self.nodes[hole].source_end
                count += 1
        return rule_fingerprint(source, target) & self.fingerprint_mask

    cdef inline uint32_t symbol_of(self, int node) noexcept nogil:
        return HOLE + self.labels.ids[node] * self.labelled

    cdef double write_target(self, const Fragment* fragment) except -1 nogil:
        cdef const Node* root = self.nodes + fragment.root
        cdef const int* holes = self.composer.holes.data() + fragment.first_hole
        cdef uint8_t* key = reserve(&self.target_keys.text, self.target.text.size + self.labels.text.size
                                    + SYMBOL_BYTES * fragment.holes)
        cdef uint8_t* shape = reserve(&self.target_shapes.text, 5 * (root.end - root.start + 1))
        cdef int index, end, at = root.start, symbol = 0
        cdef double weight = 1
        for index in range(fragment.holes + 1):
            end = self.nodes[holes[index]].start if index < fragment.holes else root.end
            key = self.target.put(key, at, end)
            while at < end:
                shape = put_id(shape, self.target.ids[at])
                weight *= self.target_weights[self.first_target + at]
                self.target_symbol[at] = symbol
                at, symbol = at + 1, symbol + 1
            if index < fragment.holes:
                key = put_hole(key, self.number_of[holes[index]])
                shape = put_id(put_id(shape, 0), self.symbol_of(holes[index]) - HOLE)
                self.target_symbol[at] = symbol
                at, symbol = self.nodes[holes[index]].end, symbol + 1
        (key - 1)[0] = c'\t'
        if self.labelled:
            key = self.labels.put(key, fragment.root, fragment.root + 1) - 1
        finish(self.target_keys, key)
        finish(self.target_shapes, put_id(shape, self.symbol_of(fragment.root) - HOLE))
        return weight

    cdef double write_source(self, const Fragment* fragment) except -1 nogil:
        """Also the links, the labels and the holes' spans. It follows `write_target`."""
        cdef const Node* root = self.nodes + fragment.root
        cdef uint8_t* key = reserve(&self.source_keys.text, self.source.text.size + self.labels.text.size
                                    + SYMBOL_BYTES * fragment.holes)
        cdef uint8_t* first_link = reserve(&self.links.text, SYMBOL_BYTES * (self.linked.size() + fragment.holes))
        cdef uint8_t* first_label = reserve(&self.tree_labels.text, self.labels.text.size)
        cdef int32_t* edges = <int32_t*>reserve(&self.hole_edges, 8 * fragment.holes)
        cdef uint8_t* links = first_link
        cdef uint8_t* labels = first_label
        cdef int index, end, link, hole = 0, at = root.source_start, symbol = 0
        cdef double weight = 1
        for index in range(fragment.holes + 1):
            end = root.source_end
            if index < fragment.holes:
                hole = self.in_source_order[index]
                end = self.nodes[hole].source_start
            key = self.source.put(key, at, end)
            while at < end:
                for link in range(self.first_link[at], self.first_link[at + 1]):
                    links = put_link(links, symbol, self.target_symbol[self.linked[link]])
                weight *= self.source_weights[self.first_source + at]
                at, symbol = at + 1, symbol + 1
            if index < fragment.holes:
                key = put_hole(key, index + 1)
                links = put_link(links, symbol, self.target_symbol[self.nodes[hole].start])
                labels = self.labels.put(labels, hole, hole + 1)
                at, symbol = self.nodes[hole].source_end, symbol + 1
                edges[2 * index], edges[2 * index + 1] = end, at
        (key - 1)[0] = c'\t'
        if self.labelled and fragment.holes:
            key = put_short(key, first_label, labels - first_label - 1)
        finish(self.source_keys, key)
        finish(self.links, links - (links > first_link))
        finish(self.tree_labels, self.labels.put(labels, fragment.root, fragment.root + 1) - 1)
        self.hole_edges.size += 8 * fragment.holes
        self.hole_offsets.push_back(self.hole_edges.size // 4)
        return weight


def significant_rules(const int32_t[::1] pairs, const int32_t[::1] source_pairs, const int32_t[::1] target_pairs,
                      double total):
    """For each rule, whether it passes the significance filter."""
    if not len(pairs) == len(source_pairs) == len(target_pairs):
        raise ValueError("the counts differ in length")
    passing = np.zeros(len(pairs), np.uint8)
    cdef uint8_t[::1] out = passing
    cdef Py_ssize_t rule
    with nogil:
        for rule in range(out.shape[0]):
            out[rule] = significant(pairs[rule], source_pairs[rule], target_pairs[rule], total)
    return passing.view(bool)


cdef object as_arrow(numbers):
    return pa.Array.from_buffers(pa.from_numpy_dtype(numbers.dtype), len(numbers), [None, pa.py_buffer(numbers)])


cdef inline int finish(Strings strings, const uint8_t* end) except -1 nogil:
    commit(&strings.text, end)
    return strings.end_string()


cdef inline uint8_t* put_decimal(uint8_t* out, unsigned int number, char behind) noexcept nogil:
    cdef int digits = 1 + (number >= 10) + (number >= 100) + (number >= 1000), at
    for at in range(digits - 1, -1, -1):
        out[at] = c'0' + number % 10
        number //= 10
    out[digits] = behind
    return out + digits + 1


cdef inline uint8_t* put_hole(uint8_t* out, int number) noexcept nogil:
    return put_bytes(put_decimal(put_bytes(out, <char*>b"[X,", 3), number, c']'), <char*>b" ", 1)


cdef inline uint8_t* put_link(uint8_t* out, int source, int target) noexcept nogil:
    return put_decimal(put_decimal(out, source, c'-'), target, c' ')
