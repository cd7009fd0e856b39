"""Hierarchical occurrences with their sides as text, for those who compare them with a stored rule table."""

from libc.stdint cimport int32_t, uint8_t

from rulesel_core.kernels.buffers cimport Buffer, Strings, append, hand_over, release
from rulesel_core.rules.hiero.extraction cimport Extractor, Occurrence
from rulesel_core.rules.keys cimport RECORD_BYTES
from rulesel_core.rules.side_text cimport SideFormatter

import numpy as np
import pyarrow as pa


def occurrence_batches(Extractor extractor, SideFormatter sources, SideFormatter targets, size_t batch_bytes):
    """Yields runs of whole pairs, with the columns that `rules/occurrences.py` describes."""
    cdef Py_ssize_t sentence = 0
    cdef Strings source_keys, target_keys
    cdef Buffer spans = Buffer(NULL, 0, 0), edges = Buffer(NULL, 0, 0)
    cdef const Occurrence* occurrence
    cdef uint8_t side[RECORD_BYTES]
    cdef int32_t numbers[4]
    cdef size_t index
    cdef int hole
    try:
        while sentence < extractor.sentences:
            source_keys, target_keys = Strings(), Strings()
            with nogil:
                while sentence < extractor.sentences and source_keys.text.size + target_keys.text.size < batch_bytes:
                    extractor.extract(sentence)
                    for index in range(extractor.found):
                        occurrence = &extractor.occurrences[index]
                        extractor.put_source(side, occurrence)
                        sources.side(&source_keys.text, side, False)
                        source_keys.end_string()
                        extractor.put_target(side, occurrence)
                        targets.side(&target_keys.text, side, True)
                        target_keys.end_string()
                        for hole in range(occurrence.holes):
                            numbers[0] = occurrence.source_start + occurrence.source_gaps[hole].offset
                            numbers[1] = numbers[0] + occurrence.source_gaps[hole].width
                            append(&edges, numbers, 8)
                        numbers[0], numbers[1] = sentence, occurrence.source_start
                        numbers[2], numbers[3] = occurrence.source_start + occurrence.source_width, edges.size // 4
                        append(&spans, numbers, 16)
                    sentence += 1
            row, start, end, hole_ends = np.frombuffer(hand_over(&spans), np.int32).reshape(-1, 4).T.copy()
            offsets = np.concatenate([np.zeros(1, np.int32), hole_ends])
            holes = pa.ListArray.from_arrays(offsets, np.frombuffer(hand_over(&edges), np.int32))
            keys = {"source_key": source_keys.finish(), "target_key": target_keys.finish()}
            yield pa.record_batch({"row": row, "span_start": start, "span_end": end, "holes": holes, **keys})
    finally:
        release(&spans)
        release(&edges)
