"""Reads what the context templates ask for around one place in a source sentence."""

cimport cython

import numpy as np

cdef enum:
    REMEMBERED_WIDTHS = 16
    NOWHERE = 1 << 20


@cython.final
cdef class ContextReader:
    def __init__(self, sentences, probes, is_function_word):
        """`probes` are (reading, hole, from_last, offset, layer), ordered by hole. The flags are by source token."""
        for reading, hole, from_last, offset, layer in probes:
            self.probes.push_back(ProbeCode(reading, hole, from_last, offset, layer))
            if (layer + 1) * len(sentences.source) > len(sentences.lemma):
                raise ValueError("no such factor")
            self.projects |= reading >= TARGET_WORD
            if reading == FUNCTION_WORD and len(is_function_word) != len(sentences.source):
                raise ValueError("not one function word flag for each source token")
        self.offsets, self.words = sentences.source_offsets, sentences.source
        self.pos, self.lemma = sentences.pos, sentences.lemma
        self.node_offsets, self.node_labels = sentences.node_offsets, sentences.label
        self.node_starts, self.node_ends = sentences.node_starts, sentences.node_ends
        self.is_function_word = is_function_word
        self.target_offsets, self.target_words = sentences.target_offsets, sentences.target
        self.link_offsets = sentences.link_offsets
        self.link_sources, self.link_targets = sentences.link_sources, sentences.link_targets

    def read_places(self, const int32_t[::1] sentences, const int32_t[:, :, ::1] places):
        """Ids by probe and place. A place is (start, width) of the span and each hole, width 0 if absent."""
        ids = np.zeros((sentences.shape[0], self.probes.size()), np.int32)
        cdef int32_t[:, ::1] out = ids
        cdef Py_ssize_t place
        cdef int holes
        with nogil:
            for place in range(sentences.shape[0]):
                if place == 0 or sentences[place] != sentences[place - 1]:
                    self.load(sentences[place])
                holes = 0
                while holes + 1 < places.shape[1] and places[place, holes + 1, 1]:
                    holes += 1
                self.read(<const Span*>&places[place, 0, 0], holes, &out[place, 0])
        return ids.T

    cdef int load(self, Py_ssize_t sentence) except -1 nogil:
        cdef Labels unknown
        unknown.constituent = unknown.parent = -1
        self.first_token = self.offsets[sentence]
        self.length = self.offsets[sentence + 1] - self.first_token
        self.first_node, self.end_node = self.node_offsets[sentence], self.node_offsets[sentence + 1]
        if self.end_node > self.first_node:
            self.known.assign(self.length * REMEMBERED_WIDTHS, unknown)
        return self.load_links(sentence) if self.projects else 0

    cdef int load_links(self, Py_ssize_t sentence) except -1 nogil:
        cdef int link, source, target
        self.first_target_token = self.target_offsets[sentence]
        self.lowest_link.assign(self.length, NOWHERE)
        self.highest_link.assign(self.length, -1)
        for link in range(self.link_offsets[sentence], self.link_offsets[sentence + 1]):
            source, target = self.link_sources[link], self.link_targets[link]
            self.lowest_link[source] = min(self.lowest_link[source], target)
            self.highest_link[source] = max(self.highest_link[source], target)
        return 0

    cdef int read(self, const Span* spans, int holes, int32_t* values) noexcept nogil:
        """One id (0 for none) for each probe of the span and its `holes` holes. Returns how many."""
        cdef size_t index
        cdef const ProbeCode* probe
        cdef Span span
        cdef Labels labels
        cdef int position
        for index in range(self.probes.size()):
            probe = &self.probes[index]
            if probe.hole > holes:
                return index
            span = spans[probe.hole]
            values[index] = 0
            if probe.reading <= LEMMA:
                position = span.start + probe.from_last * (span.width - 1) + probe.offset
                if 0 <= position < self.length and probe.layer >= 0:
                    position += self.first_token + probe.layer * self.words.shape[0]
                    values[index] = (self.words[position] if probe.reading == WORD
                                     else self.pos[position] if probe.reading == POS else self.lemma[position])
            elif probe.reading >= CROSSING:
                values[index] = self.read_extra(probe, span)
            elif self.end_node > self.first_node:
                labels = self.labels(span)
                if probe.reading == MATCH:
                    values[index] = 1 if labels.constituent else 2
                elif probe.reading == CONSTITUENT:
                    values[index] = labels.constituent
                elif (probe.reading == PARENT) == (labels.constituent != 0):
                    values[index] = labels.parent
        return self.probes.size()

    cdef int32_t read_extra(self, const ProbeCode* probe, Span span) noexcept nogil:
        cdef int position, lowest = NOWHERE, highest = -1
        if probe.reading == CROSSING:
            return self.crossing(span) if self.end_node > self.first_node else 0
        if probe.reading == FUNCTION_WORD:
            for position in range(span.start, span.start + span.width):
                if self.is_function_word[self.first_token + position]:
                    return 1
            return 2
        # A span's translation runs from the first to the last target word that is linked to it.
        for position in range(span.start, span.start + span.width):
            lowest, highest = min(lowest, self.lowest_link[position]), max(highest, self.highest_link[position])
        if highest < 0:
            return 0
        if probe.reading == TARGET_WIDTH:
            return highest - lowest + 1
        return self.target_words[self.first_target_token + (highest if probe.from_last else lowest)]

    cdef int32_t crossing(self, Span span) noexcept nogil:
        """1 if the span is a constituent, 2 if a constituent lies partly inside and partly outside it, else 3."""
        cdef int node, start, end, span_end = span.start + span.width
        if self.labels(span).constituent:
            return 1
        for node in range(self.first_node, self.end_node):
            start, end = self.node_starts[node], self.node_ends[node]
            if start < span.start < end < span_end or span.start < start < span_end < end:
                return 2
        return 3

    cdef Labels labels(self, Span span) noexcept nogil:
        """The topmost label on exactly the span, and the lowest one that is wider."""
        cdef Labels* known = NULL
        if span.width <= REMEMBERED_WIDTHS:
            known = &self.known[span.start * REMEMBERED_WIDTHS + span.width - 1]
            if known.constituent >= 0:
                return known[0]
        cdef Labels labels
        cdef int node
        labels.constituent = labels.parent = 0
        for node in range(self.first_node, self.end_node):  # children come before their parents
            if self.node_starts[node] <= span.start and self.node_ends[node] >= span.start + span.width:
                if self.node_ends[node] - self.node_starts[node] > span.width:
                    labels.parent = self.node_labels[node]
                    break
                labels.constituent = self.node_labels[node]
        if known != NULL:
            known[0] = labels
        return labels
