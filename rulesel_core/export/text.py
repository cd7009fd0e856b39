"""Building lines of text from Arrow columns, with no Python object for each line."""

from collections.abc import Callable, Iterable

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

# A formula, an error value, the apostrophe itself, a truth value, or a number, date or time without letters.
_NOT_TAKEN_AS_TEXT = r"(?i)^\s*[-=+@＝＋－＠#']|^(true|false)$|^\PL*\d\PL*(e\PL+)?$"


def concatenate(*parts: pa.Array | str) -> pa.Array:
    return pc.binary_join_element_wise(*parts, "")


def numbers(values: pa.Array | np.ndarray) -> pa.Array:
    """Each number as the shortest text that reads back as the same single-precision float."""
    return pc.cast(pc.cast(values, pa.float32(), safe=False), pa.string())


def rewrite_distinct(strings: pa.Array, rewrite: Callable[[str], str]) -> pa.Array:
    """`rewrite` of each string, called once for each distinct one. Nulls stay."""
    coded = strings if pa.types.is_dictionary(strings.type) else strings.dictionary_encode()
    return pa.array(map(rewrite, coded.dictionary.to_pylist()), pa.string()).take(coded.indices)


def join_lists(lists: pa.ListArray, items: pa.Array, separator: str) -> pa.Array:
    """For each list, the join of the `items` that stand in for its flattened values."""
    offsets = lists.offsets.to_numpy()
    return pc.binary_join(pa.ListArray.from_arrays(offsets - offsets[0], items), separator)


def text_of(lines: pa.Array) -> memoryview:
    """The bytes of all the strings, end to end."""
    if len(lines) == 0:
        return memoryview(b"")
    _, offset_buffer, data = lines.buffers()
    offsets = np.frombuffer(offset_buffer, np.int32, len(lines) + 1, lines.offset * 4)
    return memoryview(data)[offsets[0] : offsets[-1]]


def _cells(column: pa.Array) -> pa.Array:
    """A null is an empty cell."""
    if pa.types.is_list(column.type):
        return join_lists(column, column.flatten().cast(pa.string()), "  ")
    return column.cast(pa.string()).fill_null("")


def _lines(cells: Iterable[pa.Array], separator: str) -> memoryview:
    return text_of(concatenate(pc.binary_join_element_wise(*cells, separator), "\n"))


def tab_separated(batch: pa.RecordBatch) -> memoryview:
    """A line for each row, with no quoting: no token holds a tab or a line feed."""
    return _lines(map(_cells, batch.columns), "\t")


def _is_text(kind: pa.DataType) -> bool:
    return _is_text(kind.value_type) if hasattr(kind, "value_type") else pa.types.is_string(kind)


def _quoted(column: pa.Array) -> pa.Array:
    coded = _cells(column).dictionary_encode()
    opening = pc.if_else(pc.match_substring_regex(coded.dictionary, _NOT_TAKEN_AS_TEXT), "\"'", '"')
    return concatenate(opening, pc.replace_substring(coded.dictionary, '"', '""'), '"').take(coded.indices)


def comma_separated(batch: pa.RecordBatch) -> memoryview:
    """Text is in quotes, and after an apostrophe where a spreadsheet would take it for something else."""
    return _lines((_quoted(one) if _is_text(one.type) else _cells(one) for one in batch.columns), ",")


def needs_quoting(batch: pa.RecordBatch) -> bool:
    """Whether most readers of `tab_separated` would find a quoted cell or a formula in it."""
    texts = (_cells(column) for column in batch.columns if _is_text(column.type))
    return any(pc.any(pc.starts_with(cells, mark)).as_py() for cells in texts for mark in '"=')
