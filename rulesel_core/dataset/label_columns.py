"""The columns that `generate --label-vectors` adds to the rule table."""

from collections.abc import Collection

import pyarrow as pa

TOP_VECTORS = 50
"""A rule keeps the vectors that are at least as frequent as its 50th (section 7.1)."""

VECTORS = pa.list_(pa.struct([("labels", pa.list_(pa.string())), ("count", pa.float64())]))
"""Most frequent first. A label is null where the tree has none for the span."""

TARGET_PREFERENCES = "target_preferences"  # the left-hand side, then the holes in source order
SOURCE_LABELS = "source_labels"  # likewise
SOURCE_SYMBOL_LABELS = "source_symbol_labels"  # the left-hand side, then every word and hole, as Moses needs

_COLUMNS = {"source": (SOURCE_LABELS, SOURCE_SYMBOL_LABELS), "target": (TARGET_PREFERENCES,)}


def label_fields(sides: Collection[str]) -> list[pa.Field]:
    return [pa.field(name, VECTORS) for side, names in _COLUMNS.items() if side in sides for name in names]
