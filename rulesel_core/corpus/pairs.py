"""Checked sentence pairs: what the corpus readers give and rule extraction takes."""

from collections.abc import Iterable, Sequence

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
"""Behind these, pairs may have a column like `lemma` for each of the user's own factors, under its name."""

MOST_OWN_FACTORS = 4
_ORDER = "factors:"


def own_factors(names: Iterable[str]) -> list[str]:
    """Of the columns of pairs, or of an order of factors."""
    return [name for name in names if name not in (*PAIR_SCHEMA.names, "word", "other")]


def factor_annotations(order: Sequence[str]) -> list[str]:
    """`factors:word|pos|class` if the order has own factors, and otherwise none."""
    return [_ORDER + "|".join(order)] if own_factors(order) else []


def annotated_order(annotations: Iterable[str]) -> list[str]:
    """The inverse of `factor_annotations`."""
    return next((name.removeprefix(_ORDER).split("|") for name in annotations if name.startswith(_ORDER)), [])


def annotated_factors(annotations: Iterable[str]) -> list[str]:
    return own_factors(annotated_order(annotations))


def pair_schema(names: Iterable[str]) -> pa.Schema:
    """With the own factors among `names`."""
    return pa.schema([*PAIR_SCHEMA, *((name, _TOKENS) for name in own_factors(names))])


def with_schema(pairs: pa.Table, schema: pa.Schema) -> pa.Table:
    """The columns that the pairs lack are null."""
    names = pairs.schema.names
    columns = [pairs[field.name] if field.name in names else pa.nulls(len(pairs), field.type) for field in schema]
    return pa.table(columns, schema=schema)


def as_pairs(columns: pa.Table) -> pa.Table:
    return with_schema(columns, pair_schema(columns.schema.names))
