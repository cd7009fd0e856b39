"""The kernels' results as the Arrow columns of `PAIR_SCHEMA`."""

from dataclasses import dataclass
from enum import IntEnum

import numpy as np
import pyarrow as pa

from rulesel_core.corpus import link_kernel, token_kernel, tree_kernel
from rulesel_core.corpus.pairs import PAIR_SCHEMA, own_factors
from rulesel_core.corpus.spelling import same_word

DEPTH_LIMIT = 1000


class Status(IntEnum):
    """What became of one line of trees or factors, as the kernels number it."""

    READ = 0
    ABSENT = 1
    MALFORMED = 2
    OTHER_WORDS = 3
    TOO_DEEP = 4


@dataclass(frozen=True)
class Tokens:
    column: pa.Array
    lengths: np.ndarray
    marks: np.ndarray  # the byte that stands for an unusable line, or 0


@dataclass(frozen=True)
class Links:
    column: pa.Array
    malformed: np.ndarray
    lowest: np.ndarray
    last_source: np.ndarray  # -1 without links
    last_target: np.ndarray
    present: np.ndarray


def _numbers(packed: bytes) -> np.ndarray:
    return np.frombuffer(packed, np.int32)


def as_arrow(numbers: np.ndarray) -> pa.Array:
    """`pa.array` would do, but it imports pandas, which takes longer than reading a small corpus."""
    if numbers.dtype == bool:
        return pa.Array.from_buffers(pa.bool_(), len(numbers), [None, _bits(numbers)])
    return pa.Array.from_buffers(pa.from_numpy_dtype(numbers.dtype), len(numbers), [None, pa.py_buffer(numbers)])


def _bits(flags: np.ndarray) -> pa.Buffer:
    return pa.py_buffer(np.packbits(flags, bitorder="little"))


def _strings(offsets: bytes, letters: bytes) -> pa.Array:
    return pa.StringArray.from_buffers(len(offsets) // 4 - 1, pa.py_buffer(offsets), pa.py_buffer(letters))


def _lists(offsets: bytes, values: pa.Array, statuses: np.ndarray | None = None) -> pa.Array:
    kind, rows = pa.list_(values.type), len(offsets) // 4 - 1
    lists = pa.Array.from_buffers(kind, rows, [None, pa.py_buffer(offsets)], children=[values])
    if statuses is None or not statuses.any():
        return lists
    wanted = [_bits(statuses == Status.READ), pa.py_buffer(np.arange(rows, dtype=np.int32))]
    return lists.take(pa.Array.from_buffers(pa.int32(), rows, wanted))


def _respelled(statuses: bytes, differences: bytes, lines: bytes) -> np.ndarray:
    """The statuses, after comparing each distinct pair of spellings once."""
    result = _numbers(statuses).copy()
    if differences:
        offsets = np.concatenate([[0], np.flatnonzero(np.frombuffer(differences, np.uint8) == 10) + 1])
        pairs = _strings(offsets.astype(np.int32).tobytes(), differences).view(pa.binary()).dictionary_encode()
        same = np.array([same_word(pair[:-1]) for pair in pairs.dictionary.to_pylist()])
        differing = _numbers(lines)[~same[np.frombuffer(pairs.indices.buffers()[1], np.int32, len(pairs))]]
        result[differing[result[differing] == Status.READ]] = Status.OTHER_WORDS
    return result


def read_tokens(block: bytes) -> Tokens:
    lines, offsets, letters, marks = token_kernel.split_tokens(block)
    return Tokens(_lists(lines, _strings(offsets, letters)), np.diff(_numbers(lines)), _numbers(marks))


def read_links(block: bytes, one_based: bool = False, target_first: bool = False, sure_only: bool = False) -> Links:
    lines, packed, facts = link_kernel.read_links(block, one_based, target_first, sure_only)
    links = _numbers(packed)
    ends = [as_arrow((links >> 16).astype(np.uint16)), as_arrow(links.astype(np.uint16))]
    values = pa.StructArray.from_arrays(ends, fields=list(PAIR_SCHEMA.field("links").type.value_type))
    malformed, lowest, last_source, last_target = _numbers(facts).reshape(-1, 4).T
    return Links(_lists(lines, values), malformed != 0, lowest, last_source, last_target, np.diff(_numbers(lines)) > 0)


def read_factors(block: bytes, text: bytes, order: tuple[str, ...]) -> tuple[dict[str, pa.Array], np.ndarray]:
    """A column for each factor that `order` names, and each line's status."""
    columns: dict[str, pa.Array] = {}
    statuses = None
    lemma = order.index("lemma") if "lemma" in order else -1
    for name in ("pos", "lemma", *own_factors(order)):
        if name in order:
            found, lines, offsets, letters, differences, differing = token_kernel.read_factor(
                block, text, len(order), order.index(name), lemma
            )
            statuses = _respelled(found, differences, differing) if statuses is None else statuses
            columns[name] = _lists(lines, _strings(offsets, letters), statuses)
    assert statuses is not None
    return columns, statuses


def read_trees(block: bytes, text: bytes) -> tuple[pa.Array, np.ndarray]:
    """A tree column, and each line's status."""
    found, lines, starts, ends, offsets, labels, differences, differing = tree_kernel.read_trees(
        block, text, DEPTH_LIMIT
    )
    statuses = _respelled(found, differences, differing)
    fields = [*(as_arrow(_numbers(edge).astype(np.uint16)) for edge in (starts, ends)), _strings(offsets, labels)]
    nodes = pa.StructArray.from_arrays(fields, fields=list(PAIR_SCHEMA.field("source_tree").type.value_type))
    return _lists(lines, nodes, statuses), statuses
