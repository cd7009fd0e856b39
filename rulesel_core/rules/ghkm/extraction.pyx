"""Occurrences of string-to-tree rules as Arrow columns. `occurrences.py` describes them."""

cimport cython
from libc.stdint cimport int32_t, uint8_t, uint16_t, uint32_t, uint64_t
from libc.string cimport memcpy
from libcpp.vector cimport vector

from rulesel_core.kernels.bloom cimport Bloom, may_hold, view_bloom
from rulesel_core.kernels.buffers cimport (
    PADDING, Buffer, Strings, append, commit, hand_over, put_bytes, put_id, put_short, release, reserve,
)
from rulesel_core.kernels.hashing cimport mix
from rulesel_core.rules.ghkm.composition cimport Composer, TreeFragment
from rulesel_core.rules.ghkm.frontier cimport AlignedNode
from rulesel_core.rules.keys cimport rule_fingerprint, source_hash, target_hash
from rulesel_core.rules.side_text cimport SideFormatter

import numpy as np
import pyarrow as pa

cpdef enum:  # what of an occurrence a Bloom filter may hold
    SOURCE = 1
    TARGET = 2
    RULE = 4

cdef enum:
    HOLE = 1 << 30  # beyond every word's id
    SYMBOL_BYTES = 10  # `[X,1000] ` or `999-999 `
    NUMBERS = 1024  # beyond the most tokens in a sentence
    STRIDE = 8  # symbols that are numbered at once


cdef struct Decimal:
    char digits[4]
    int size

cdef Decimal[NUMBERS] DECIMALS
cdef uint64_t[NUMBERS] POWERS  # of the base of a polynomial hash
for _number in range(NUMBERS):
    _digits = b"%-4d" % _number
    memcpy(DECIMALS[_number].digits, <char*>_digits, 4)
    DECIMALS[_number].size = len(_digits.rstrip())
    POWERS[_number] = pow(<object>0x9E3779B97F4A7C15, <object>_number, <object>1 << 64)


cdef struct OccurrenceRecord:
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
    """The words or labels of the pair in hand, laid out so that a run of them is hashed or copied at once."""

    cdef SideFormatter formatter
    cdef const int32_t[::1] all_ids
    cdef const double[::1] all_weights
    cdef bint escaped, weighted
    cdef const int32_t* ids
    cdef int first, count
    cdef vector[uint64_t] hashes  # of each prefix
    cdef Buffer text, packed  # each word with a space behind it, and each word's id
    cdef vector[size_t] starts, packed_starts

    def __init__(self, SideFormatter formatter, const int32_t[::1] ids, bint escaped, weights=None):
        self.formatter, self.all_ids, self.escaped, self.weighted = formatter, ids, escaped, weights is not None
        if self.weighted:
            self.all_weights = weights
            if len(weights) != len(ids):
                raise ValueError("not one weight for each word")

    def __dealloc__(self):
        release(&self.text)
        release(&self.packed)

    cdef int load(self, int first, int end) except -1 nogil:
        cdef int at
        self.ids, self.first, self.count = &self.all_ids[0] + first, first, end - first
        self.hashes.assign(self.count + 1, 0)
        for at in range(self.count):
            self.hashes[at + 1] = with_symbol(self.hashes[at], self.ids[at])
        return 0

    cdef int spell(self) except -1 nogil:
        cdef int at
        self.text.size = self.packed.size = 0
        self.starts.assign(self.count + 1, 0)
        self.packed_starts.assign(self.count + 1, 0)
        for at in range(self.count):
            if self.escaped and self.formatter.hole_like[self.ids[at]]:
                append(&self.text, <char*>b"\\", 1)
            self.formatter.word(&self.text, self.ids[at])
            append(&self.text, <char*>b" ", 1)
            commit(&self.packed, put_id(reserve(&self.packed, 4), self.ids[at]))
            self.starts[at + 1], self.packed_starts[at + 1] = self.text.size, self.packed.size
        return 0

    cdef inline uint64_t with_run(self, uint64_t side, int start, int end) noexcept nogil:
        return (side - self.hashes[start]) * POWERS[end - start] + self.hashes[end]

    cdef inline uint8_t* put(self, uint8_t* out, int start, int end) noexcept nogil:
        return put_short(out, self.text.data + self.starts[start], self.starts[end] - self.starts[start])

    cdef inline uint8_t* put_ids(self, uint8_t* out, int start, int end) noexcept nogil:
        cdef size_t first = self.packed_starts[start]
        return put_short(out, self.packed.data + first, self.packed_starts[end] - first)

    cdef inline double weighed(self, double weight, int start, int end) noexcept nogil:
        cdef int at
        if self.weighted:
            for at in range(self.first + start, self.first + end):
                weight *= self.all_weights[at]
        return weight


@cython.final
cdef class GhkmExtractor:
    """Any `weights` have, for each target word and for each source word, its factor in the lexical weight of a rule."""

    cdef Composer composer
    cdef _Text source, target, labels
    cdef bint labelled
    cdef uint64_t fingerprint_mask
    cdef Buffer records, hole_edges
    cdef vector[int32_t] hole_offsets
    cdef Strings source_keys, target_keys, links, target_shapes, tree_labels

    # The pair and the fragment in hand
    cdef const AlignedNode* nodes
    cdef vector[int] number_of  # by node: a hole's rank in the source side, from 1
    cdef vector[int] target_symbol  # by target position: its rank in the target side
    cdef vector[int] first_link, link_sources, link_targets  # the links of each source word
    cdef vector[int] in_source_order

    def __init__(self, sentences, settings, formatters, weights=None, uint64_t fingerprint_mask=0xFFFFFFFFFFFFFFFF):
        self.composer = Composer(sentences, settings)
        target_weights, source_weights = weights or (None, None)
        self.source = _Text(formatters[0], sentences.source, True, source_weights)
        self.target = _Text(formatters[1], sentences.target, True, target_weights)
        self.labels = _Text(formatters[2], sentences.target_label, False)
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
            if batch_bytes <= 1 << 22:  # a small buffer grows by copying
                for column in (self.source_keys, self.target_keys, self.links, self.target_shapes, self.tree_labels):
                    reserve(&(<Strings>column).text, batch_bytes // 3)
                reserve(&self.records, batch_bytes // 2)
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
        cdef const int32_t* sources = &self.composer.frontier.source_offsets[sentence]
        cdef const int32_t* targets = &self.composer.frontier.target_offsets[sentence]
        cdef const int32_t* nodes = &self.composer.frontier.node_offsets[sentence]
        if max(sources[1] - sources[0], targets[1] - targets[0]) >= NUMBERS:
            raise ValueError("a sentence is too long")
        self.source.load(sources[0], sources[1])
        self.target.load(targets[0], targets[1])
        self.labels.load(nodes[0], nodes[1])
        self.number_of.resize(self.composer.frontier.nodes.size())
        self.in_source_order.resize(self.composer.frontier.nodes.size())
        return 0

    cdef int load_links(self, Py_ssize_t sentence) except -1 nogil:
        cdef const uint16_t* sources = &self.composer.frontier.link_sources[0]
        cdef int first = self.composer.frontier.link_offsets[sentence]
        cdef int end = self.composer.frontier.link_offsets[sentence + 1], link
        self.first_link.assign(self.composer.frontier.source_length + 2, 0)
        self.link_sources.resize(end - first)
        self.link_targets.resize(end - first)
        for link in range(first, end):
            self.first_link[sources[link] + 2] += 1
        for link in range(self.composer.frontier.source_length):
            self.first_link[link + 2] += self.first_link[link + 1]
        for link in range(first, end):
            self.link_sources[self.first_link[sources[link] + 1]] = sources[link]
            self.link_targets[self.first_link[sources[link] + 1]] = self.composer.frontier.link_targets[link]
            self.first_link[sources[link] + 1] += 1
        return 0

    cdef int add_sentence(self, Py_ssize_t sentence, const Bloom* bloom, int wanted) except -1 nogil:
        cdef size_t index
        cdef const TreeFragment* fragment
        cdef OccurrenceRecord record
        self.load(sentence)
        self.load_links(sentence)
        self.source.spell()
        self.target.spell()
        self.labels.spell()
        self.target_symbol.resize(self.target.count + STRIDE)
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
                append(&self.records, &record, sizeof(OccurrenceRecord))
        return 0

    cdef uint64_t fingerprint(self, const TreeFragment* fragment) noexcept nogil:
        """Half from the source key and half from the target's shape. Also puts the holes in source order."""
        cdef const AlignedNode* root = self.nodes + fragment.root
        cdef const int* holes = self.composer.holes.data() + fragment.first_hole
        cdef int* ordered = self.in_source_order.data()
        cdef uint64_t source = 1, target = with_symbol(1, self.symbol_of(fragment.root))
        cdef int index, rank, hole, at = root.start
        for index in range(fragment.holes):
            hole, rank = holes[index], index
            target = with_symbol(self.target.with_run(target, at, self.nodes[hole].start), self.symbol_of(hole))
            at = self.nodes[hole].end
            while rank and self.nodes[ordered[rank - 1]].source_start > self.nodes[hole].source_start:
                ordered[rank] = ordered[rank - 1]
                rank -= 1
            ordered[rank] = hole
        target, at = self.target.with_run(target, at, root.end), root.source_start
        for index in range(fragment.holes):
            hole = ordered[index]
            source = with_symbol(self.source.with_run(source, at, self.nodes[hole].source_start), self.symbol_of(hole))
            at, self.number_of[hole] = self.nodes[hole].source_end, index + 1
        source = self.source.with_run(source, at, root.source_end)
        return rule_fingerprint(mix(source), mix(target)) & self.fingerprint_mask

    cdef inline uint32_t symbol_of(self, int node) noexcept nogil:
        return HOLE + self.labels.ids[node] * self.labelled

    cdef double write_target(self, const TreeFragment* fragment) except -1 nogil:
        cdef const AlignedNode* root = self.nodes + fragment.root
        cdef const int* holes = self.composer.holes.data() + fragment.first_hole
        cdef uint8_t* key = reserve(&self.target_keys.text, self.target.text.size + self.labels.text.size
                                    + SYMBOL_BYTES * fragment.holes)
        cdef uint8_t* shape = reserve(&self.target_shapes.text, 5 * (root.end - root.start + 1))
        cdef int index, end, at = root.start, symbol = 0
        cdef double weight = 1
        for index in range(fragment.holes + 1):
            end = self.nodes[holes[index]].start if index < fragment.holes else root.end
            key = self.target.put(key, at, end)
            shape = self.target.put_ids(shape, at, end)
            weight = self.target.weighed(weight, at, end)
            count_up(self.target_symbol.data() + at, end - at + 1, symbol)  # also the hole behind the words
            symbol += end - at
            if index < fragment.holes:
                key = put_hole(key, self.number_of[holes[index]])
                shape = put_id(put_id(shape, 0), self.symbol_of(holes[index]) - HOLE)
                at, symbol = self.nodes[holes[index]].end, symbol + 1
        (key - 1)[0] = c'\t'
        if self.labelled:
            key = self.labels.put(key, fragment.root, fragment.root + 1) - 1
        finish(self.target_keys, key)
        finish(self.target_shapes, put_id(shape, self.symbol_of(fragment.root) - HOLE))
        return weight

    cdef double write_source(self, const TreeFragment* fragment) except -1 nogil:
        """Also the links, the labels and the holes' spans. It follows `write_target`."""
        cdef const AlignedNode* root = self.nodes + fragment.root
        cdef uint8_t* key = reserve(&self.source_keys.text, self.source.text.size + self.labels.text.size
                                    + SYMBOL_BYTES * fragment.holes)
        cdef uint8_t* first_link = reserve(&self.links.text,
                                           SYMBOL_BYTES * (self.link_sources.size() + fragment.holes))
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
            for link in range(self.first_link[at], self.first_link[end]):
                links = put_link(links, symbol + self.link_sources[link] - at,
                                 self.target_symbol[self.link_targets[link]])
            weight = self.source.weighed(weight, at, end)
            symbol += end - at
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


def joined(columns, bytes separator, bytes end=b""):
    """Each row's strings as one. For short strings this is several times as fast as Arrow's function."""
    cdef vector[const int32_t*] offsets
    cdef vector[const uint8_t*] texts, text_ends
    cdef Py_ssize_t rows = len(columns[0]), row, end_size = len(end)
    cdef size_t column, size, total = rows * (len(columns) + end_size)
    cdef const char* ending = end
    cdef char between = ord(separator)
    cdef const uint8_t* text
    cdef Strings result = Strings()
    for strings in columns:
        if strings.type != pa.string() or strings.null_count or len(strings) != rows or end_size > 1:
            raise ValueError("not columns of strings of one length, or an end of several bytes")
        _, starts, data = strings.buffers()
        offsets.push_back(<const int32_t*><size_t>starts.address + <Py_ssize_t>strings.offset)
        texts.push_back(<const uint8_t*><size_t>data.address)
        text_ends.push_back(texts.back() + <size_t>data.size)
        total += offsets.back()[rows] - offsets.back()[0] if rows else 0
    cdef uint8_t* out = reserve(&result.text, total)
    with nogil:
        result.offsets.reserve(rows + 1)
        for row in range(rows):
            for column in range(offsets.size()):
                text, size = texts[column] + offsets[column][row], offsets[column][row + 1] - offsets[column][row]
                # Arrow's buffers are not padded as ours are.
                out = put_short(out, text, size) if text_ends[column] - text >= PADDING else put_bytes(out, text, size)
                out[0] = between
                out += 1
            (out - 1)[0] = ending[0]
            out += end_size - 1
            finish(result, out)
    return result.finish()


cdef object as_arrow(numbers):
    return pa.Array.from_buffers(pa.from_numpy_dtype(numbers.dtype), len(numbers), [None, pa.py_buffer(numbers)])


cdef inline int finish(Strings strings, const uint8_t* end) except -1 nogil:
    commit(&strings.text, end)
    return strings.end_string()


cdef inline uint64_t with_symbol(uint64_t side, uint32_t symbol) noexcept nogil:
    return side * POWERS[1] + mix(symbol)


cdef inline void count_up(int* out, int count, int first) noexcept nogil:
    """It may write up to `STRIDE` - 1 more, which spares most runs a branch."""
    cdef int done = 0, step
    while done < count:
        for step in range(STRIDE):
            out[done + step] = first + done + step
        done += STRIDE


cdef inline uint8_t* put_decimal(uint8_t* out, int number, char behind) noexcept nogil:
    memcpy(out, DECIMALS[number].digits, 4)
    out += DECIMALS[number].size
    out[0] = behind
    return out + 1


cdef inline uint8_t* put_hole(uint8_t* out, int number) noexcept nogil:
    memcpy(out, b"[X,", 3)
    out = put_decimal(out + 3, number, c']')
    out[0] = c' '
    return out + 1


cdef inline uint8_t* put_link(uint8_t* out, int source, int target) noexcept nogil:
    return put_decimal(put_decimal(out, source, c'-'), target, c' ')
