"""Rows as flat batches, with one row for each candidate of each example."""

from collections.abc import Collection, Iterator
from typing import get_args

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from rulesel_core.base.errors import UsageError
from rulesel_core.batches import flat_kernel
from rulesel_core.batches.pools import Pool
from rulesel_core.dataset.card import leaf_columns
from rulesel_core.dataset.reader import lengths, naming_damage
from rulesel_core.dataset.templates import TEMPLATES, Group, find_template
from rulesel_core.features.statistics import STATISTICS, Counts, leave_out

GROUPS: tuple[str, ...] = get_args(Group)

_ROW_COLUMNS = ("source", "hole_labels", "source_pairs")
_RULE_COLUMNS = ("target", "label")  # these say which rule a candidate is
_STATISTICS_COLUMNS = ("source_pairs", "candidates.p_target_given_source", "candidates.pairs", "examples.elsewhere")
_GROUP_OF = {
    **{f"candidates.{t.column}": t.group for t in TEMPLATES if t.level == "target" and t.column not in _RULE_COLUMNS},
    **dict.fromkeys(_STATISTICS_COLUMNS, "statistics"),
}


def checked_groups(groups: Collection[str] | None) -> tuple[str, ...]:
    chosen = GROUPS if groups is None else (groups,) if isinstance(groups, str) else tuple(groups)
    for group in chosen:
        if group not in GROUPS:
            raise UsageError(f"There is no feature group {group!r}. Choose from {', '.join(GROUPS)}.")
    return chosen


def columns_of(schema: pa.Schema, groups: Collection[str] | None) -> list[str]:
    """The stored columns of these feature groups, and those that belong to none."""
    wanted = (None, *checked_groups(groups))
    return [name for name, _ in leaf_columns(schema) if _group_of(name) in wanted]


def _group_of(column: str) -> str | None:
    template = find_template(column.removeprefix("examples.")) if column.startswith("examples.") else None
    return template.group if template else _GROUP_OF.get(column)


def _fields(structs: pa.StructArray) -> dict[str, pa.Array]:
    return {field.name: column for field, column in zip(structs.type, structs.flatten(), strict=True)}


def _offsets_and_values(lists: pa.ListArray) -> tuple[np.ndarray, np.ndarray]:
    return lists.offsets.to_numpy(), lists.values.to_numpy()


def _take(column: pa.Array, indexes: np.ndarray) -> pa.Array:
    if pa.types.is_list(column.type):
        offsets, items = flat_kernel.list_items(column.offsets.to_numpy(), indexes)
        return pa.ListArray.from_arrays(offsets, _take(column.values, items))
    return pc.take(column, indexes, boundscheck=False)  # the kernels have checked them


def _repeat(column: pa.Array, runs: flat_kernel.Runs) -> pa.Array:
    """`column` holds integers, or is dictionary-encoded."""
    if pa.types.is_dictionary(column.type):
        return pa.DictionaryArray.from_arrays(_repeat(column.indices, runs), column.dictionary, safe=False)
    validity, data = column.buffers()
    values = np.frombuffer(data or b"", f"i{column.type.byte_width}")[column.offset :]
    bits = (
        pa.py_buffer(runs.repeat_bits(np.frombuffer(validity, np.uint8), column.offset)) if column.null_count else None
    )
    return pa.Array.from_buffers(column.type, runs.total, [bits, pa.py_buffer(runs.repeat(values))])


def _encoded(column: pa.Array) -> pa.Array:
    if pa.types.is_list(column.type) and column.type.value_type == pa.string():
        return pa.ListArray.from_arrays(column.offsets, column.values.dictionary_encode())
    return column.dictionary_encode() if column.type == pa.string() else column


class Expander:
    """Holds the columns of some rows at the level where each is stored once, and repeats them on demand."""

    def __init__(self, rows: pa.RecordBatch, numbers: np.ndarray, leave_one_out: bool) -> None:
        self._sizes = lengths(rows, "candidates")
        self._example_rows = np.repeat(np.arange(len(rows), dtype=np.int32), lengths(rows, "examples"))
        if len(numbers) != len(self._example_rows):
            raise ValueError("a row has no examples")
        self._of_example = {"example": pa.array(numbers), **_fields(rows.column("examples").flatten())}
        correct = self._of_example.pop("correct")
        self._lists = (
            np.concatenate([[0], np.cumsum(self._sizes)]).astype(np.int32),
            *_offsets_and_values(correct),
            *_offsets_and_values(self._of_example.pop("elsewhere", correct)),
        )
        self._of_row = {name: rows.column(name) for name in _ROW_COLUMNS if name in rows.schema.names}
        self._of_candidate = _fields(rows.column("candidates").flatten())
        self._of_variant = {}
        if "source_pairs" in self._of_row:
            counts = Counts(
                pairs=self._of_candidate["pairs"].to_numpy(),
                source_pairs=np.repeat(self._of_row["source_pairs"].to_numpy(), self._sizes),
                p_target_given_source=self._of_candidate["p_target_given_source"].to_numpy(),
            )
            shown = [leave_out(counts, own) if leave_one_out else counts for own in (False, True)]
            for name, statistic in STATISTICS.items():
                variants = np.stack([statistic.measure(one) for one in shown], axis=1)
                self._of_variant[name] = pa.array(variants.astype(np.float32).ravel())
        for columns in (self._of_example, self._of_row, self._of_candidate):
            columns |= {name: _encoded(column) for name, column in columns.items()}

    def batch(self, examples: np.ndarray, names: Collection[str] | None = None) -> pa.RecordBatch:
        """`names` limits the stored columns that are repeated."""

        def wanted(columns: dict[str, pa.Array]) -> Iterator[tuple[str, pa.Array]]:
            return ((name, column) for name, column in columns.items() if names is None or name in names)

        candidate, rank, variant, cost = flat_kernel.expand(examples, self._example_rows, *self._lists)
        rows = self._example_rows[examples]
        by_example, by_row = (flat_kernel.Runs(chosen, self._sizes[rows]) for chosen in (examples, rows))
        columns = {
            **{name: _repeat(column, by_example) for name, column in wanted(self._of_example)},
            **{name: _repeat(column, by_row) for name, column in wanted(self._of_row)},
            "candidate": pa.array(rank),
            **{name: _take(column, candidate) for name, column in wanted(self._of_candidate)},
            **{name: _take(column, variant) for name, column in wanted(self._of_variant)},
            "cost": pa.array(cost),
        }
        return pa.RecordBatch.from_pydict(columns)


def flat_batches(pool: Pool, candidates: int, leave_one_out: bool) -> Iterator[pa.RecordBatch]:
    with naming_damage(pool.origin):
        expander = Expander(pool.rows, pool.numbers, leave_one_out)
        for examples in pool.runs(candidates):
            yield expander.batch(examples)


def plain_schema(schema: pa.Schema) -> pa.Schema:
    """The schema of flat batches with strings in place of dictionaries."""

    def plain(type_: pa.DataType) -> pa.DataType:
        if pa.types.is_list(type_):
            return pa.list_(plain(type_.value_type))
        return type_.value_type if pa.types.is_dictionary(type_) else type_

    return pa.schema([(field.name, plain(field.type)) for field in schema])


def empty_flat_batch(schema: pa.Schema, columns: Collection[str]) -> pa.RecordBatch:
    """What these stored columns expand to, for the sake of its schema."""
    fields = [field for field in schema if field.name in columns]
    for name in ("candidates", "examples"):
        members = [member for member in schema.field(name).type.value_type if f"{name}.{member.name}" in columns]
        fields.append(pa.field(name, pa.list_(pa.struct(members))))
    rows = pa.RecordBatch.from_pylist([], pa.schema(fields))
    return Expander(rows, np.zeros(0, np.int64), leave_one_out=False).batch(np.zeros(0, np.int32))
