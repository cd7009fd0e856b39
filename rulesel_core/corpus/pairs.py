"""Checked sentence pairs: what the corpus readers give and rule extraction takes."""

import pyarrow as pa

SPLITS = ("train", "dev", "test")

TOKEN_LIMIT = 1000
"""The most that `--max-tokens` can be raised to."""

_TOKENS = pa.list_(pa.string())
_LINK = pa.struct([("source", pa.uint16()), ("target", pa.uint16())])
_NODE = pa.struct([("start", pa.uint16()), ("end", pa.uint16()), ("label", pa.string())])

PAIR_SCHEMA = pa.schema(
    [
        ("sentence", pa.int32()),  # input line number from 0, counted on across the files of a split
        ("source", _TOKENS),  # never empty; a token is never empty and holds no space, tab or line feed
        ("target", _TOKENS),
        ("links", pa.list_(_LINK)),  # never empty; in range, distinct, ordered by source and then target
        ("pos", _TOKENS),  # one for each source token, or null
        ("lemma", _TOKENS),
        ("source_tree", pa.list_(_NODE)),  # nodes over tokens [start, end), children before parents, or null
        ("target_tree", pa.list_(_NODE)),
    ]
)
