"""From rows of a dataset to numbered features. The template table alone says what is read, and how."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from rulesel_core.dataset.templates import SymbolPosition, Template
from rulesel_core.features.derived import derived
from rulesel_core.features.pruning import is_rare
from rulesel_core.features.statistics import STATISTICS, Counts, leave_out
from rulesel_core.features.systems import Namespace, System
from rulesel_core.features.vocabulary import Vocabulary
from rulesel_core.rules.sides import format_side

ABSENT = -1

_BIAS = Template("bias", "shape", "target")
"""Every candidate of a binary system has it. Its pairs with S are the weights of S alone."""


class Ragged(NamedTuple):
    """Lists of numbers in CSR form, both arrays int32."""

    offsets: np.ndarray
    values: np.ndarray

    def at(self, index: int) -> np.ndarray:
        return self.values[self.offsets[index] : self.offsets[index + 1]]


@dataclass(frozen=True)
class Features:
    """The features of a batch of rows, each stored once, as ids of `vocabulary`.

    For one example and one candidate of its row, S is `source` and `context`, and T is `target`. The model sees S, T,
    S x T, `uncrossed` and `statistics`. Examples and candidates are numbered through the whole batch.
    """

    vocabulary: Vocabulary
    example_offsets: np.ndarray  # [rows + 1]
    candidate_offsets: np.ndarray  # [rows + 1]
    source: Ragged  # for each row
    context: np.ndarray  # [examples, templates]; ABSENT for a hole that the rule lacks
    target: Ragged  # for each candidate
    uncrossed: Ragged  # for each candidate
    statistics: np.ndarray  # [candidates, 2, templates]; the second where the example lists it as correct or elsewhere
    correct: Ragged  # for each example, candidates counted within the row
    elsewhere: Ragged
    binary: bool = False
    pruned: np.ndarray | None = None  # uint8 for each candidate; 1 if it is left out wherever it costs 1

    @cached_property
    def example_rows(self) -> np.ndarray:
        return _owners(self.example_offsets)

    @cached_property
    def group_sizes(self) -> np.ndarray:
        """The number of candidates of each example."""
        return np.diff(self.candidate_offsets)[self.example_rows]

    def negatives(self) -> np.ndarray:
        """For each example, how many candidates of cost 1 it shows."""
        listed = np.diff(self.correct.offsets)
        if self.pruned is None:
            return self.group_sizes - listed
        kept, examples = self.pruned == 0, _owners(self.correct.offsets)
        kept_correct = kept[self.candidate_offsets[self.example_rows[examples]] + self.correct.values]
        in_row = np.bincount(_owners(self.candidate_offsets)[kept], minlength=len(self.candidate_offsets) - 1)
        return in_row[self.example_rows] - np.bincount(examples[kept_correct], minlength=len(listed))

    def fixed_ids(self, example: int) -> np.ndarray:
        """S."""
        context = self.context[example]
        return np.concatenate([self.source.at(self.example_rows[example]), context[context != ABSENT]])

    def candidate_ids(self, example: int, candidate: int) -> tuple[np.ndarray, np.ndarray]:
        """T, and the features that are not crossed, of a candidate counted within the example's row."""
        own = candidate in self.correct.at(example) or candidate in self.elsewhere.at(example)
        candidate += self.candidate_offsets[self.example_rows[example]]
        uncrossed = np.concatenate([self.uncrossed.at(candidate), self.statistics[candidate, int(own)]])
        return self.target.at(candidate), uncrossed


def columns_read(system: System) -> list[str]:
    """The columns that `featurise` needs, with nested ones as `examples.left1`."""
    columns = ["source", "source_pairs", "candidates.pairs", "candidates.p_target_given_source", "examples.correct"]
    columns += [str(template.column) for template in system.at_level("source")]
    columns += ["hole_labels"] if (system.local or system.pruned) and system.labelled else []
    columns += ["candidates.target"] if system.pruned else []
    columns += [f"candidates.{template.column}" for template in system.at_level("target")]
    columns += [f"examples.{template.name}" for template in system.at_level("context")]
    columns += ["examples.elsewhere"] if system.at_level("statistic") else []
    return list(dict.fromkeys(columns))


def featurise(rows: pa.RecordBatch, system: System, *, leave_one_out: bool = False) -> Features:
    """Set `leave_one_out` for the training split, which alone is pruned. String columns may be dictionary-encoded."""
    vocabulary = Vocabulary(system)
    example_offsets, examples = _flatten(rows.column("examples"))
    candidate_offsets, candidates = _flatten(rows.column("candidates"))

    columns = _Columns(rows, candidates, system)
    source = [_listed(template, columns, vocabulary) for template in system.at_level("source")]
    context = np.empty((len(system.at_level("context")), len(examples)), np.int32)
    for ids, template in zip(context, system.at_level("context"), strict=True):
        ids[:] = _numbered(template, examples.field(template.name), vocabulary)
    target: dict[Namespace, list[Ragged]] = {"t": [], "u": []}
    shared = Vocabulary(system) if system.local else vocabulary
    for template in system.at_level("target"):
        namespace = system.namespace(template)
        target[namespace].append(_listed(template, columns, shared if namespace == "t" else vocabulary))
    if system.binary:
        bias = np.full(len(candidates), shared.add(_BIAS, pa.array([""])), np.int32)
        target["t"].append(Ragged(np.arange(len(candidates) + 1, dtype=np.int32), bias))
    crossed = _join(target["t"], len(candidates))
    if system.local:
        owners = _owners(crossed.offsets[candidate_offsets])
        crossed = crossed._replace(values=vocabulary.add_local(shared, crossed.values, _sides(rows, system), owners))

    pruned = None
    if leave_one_out and system.frequent_targets is not None:
        labels = []
        if system.labelled:
            labels = [rows.column("hole_labels").take(_owners(candidate_offsets)), candidates.field("label")]
        pruned = is_rare(system.frequent_targets, candidates.field("target"), *labels).view(np.uint8)

    statistics = np.empty((len(candidates), 2, len(system.at_level("statistic"))), np.int32)
    if system.at_level("statistic"):
        counts = Counts(
            candidates.field("pairs").to_numpy(),
            np.repeat(rows.column("source_pairs").to_numpy(), np.diff(candidate_offsets)),
            candidates.field("p_target_given_source").to_numpy(),
        )
        shown = [leave_out(counts, own) if leave_one_out else counts for own in (False, True)]
        for place, template in enumerate(system.at_level("statistic")):
            statistic = STATISTICS[template.name]
            first = vocabulary.add(template, pa.array(statistic.values))
            for own, seen in enumerate(shown):
                statistics[:, own, place] = first + statistic.bins(seen)

    return Features(
        vocabulary,
        example_offsets,
        candidate_offsets,
        source=_join(source, len(rows)),
        context=np.ascontiguousarray(context.T),
        target=crossed,
        uncrossed=_join(target["u"], len(candidates)),
        statistics=statistics,
        correct=_candidate_lists(examples, "correct"),
        elsewhere=_candidate_lists(examples, "elsewhere"),
        binary=system.binary,
        pruned=pruned,
    )


def _sides(rows: pa.RecordBatch, system: System) -> pa.Array:
    """What tells one list of candidates from another."""
    sides = rows.column("source")
    return pc.binary_join_element_wise(sides, rows.column("hole_labels"), "\t") if system.labelled else sides


def _owners(offsets: np.ndarray) -> np.ndarray:
    return np.repeat(np.arange(len(offsets) - 1, dtype=np.int32), np.diff(offsets))


def _flatten(lists: pa.ListArray) -> tuple[np.ndarray, pa.Array]:
    if len(lists) == 0:
        return np.zeros(1, np.int32), lists.values.slice(0, 0)
    offsets = lists.offsets.to_numpy()
    return (offsets - offsets[0]).astype(np.int32, copy=False), lists.values.slice(offsets[0], offsets[-1] - offsets[0])


def _candidate_lists(examples: pa.StructArray, column: str) -> Ragged:
    if examples.type.get_field_index(column) < 0:
        return Ragged(np.zeros(len(examples) + 1, np.int32), np.zeros(0, np.int32))
    offsets, values = _flatten(examples.field(column))
    return Ragged(offsets, values.to_numpy().astype(np.int32, copy=False))


def _numbered(template: Template, values: pa.Array, vocabulary: Vocabulary) -> np.ndarray:
    """An id for each value. A null is the paper's None, except that a missing hole has no features."""
    encoded = values if pa.types.is_dictionary(values.type) else values.dictionary_encode()
    distinct = encoded.dictionary.cast(pa.string())
    indices = encoded.indices.cast(pa.int32())
    first = vocabulary.add(template, distinct)
    if indices.null_count:
        of_hole = template.level == "context" and template.hole > 0
        null = ABSENT if of_hole else vocabulary.add(template, pa.array([""]))
        indices = indices.fill_null(null - first)
    return indices.to_numpy() + np.int32(first)


class _Columns:
    """The columns of rows and candidates. Several templates read a side's symbols, so it is split only once."""

    def __init__(self, rows: pa.RecordBatch, candidates: pa.StructArray, system: System) -> None:
        self._rows, self._candidates, self._function_words = rows, candidates, system.function_words
        self._symbols: dict[str | None, tuple[np.ndarray, pa.DictionaryArray]] = {}

    def whole(self, template: Template) -> pa.Array:
        values = (self._rows.column if template.level == "source" else self._candidates.field)(template.column)
        return derived(template, values, self._function_words) if template.derive else values

    def symbols(self, template: Template) -> tuple[np.ndarray, pa.DictionaryArray]:
        if template.column not in self._symbols:
            offsets, symbols = _flatten(pc.split_pattern(self.whole(template).cast(pa.string()), " "))
            self._symbols[template.column] = offsets, symbols.dictionary_encode()
        return self._symbols[template.column]


def _listed(template: Template, columns: _Columns, vocabulary: Vocabulary) -> Ragged:
    """A string gives one feature, a list one for each item, and a flag one if it is set."""
    values = columns.whole(template)
    if template.position:
        offsets, values = _at_position(template.position, *columns.symbols(template))
    elif template.each_symbol:
        offsets, values = columns.symbols(template)
    elif pa.types.is_list(values.type):
        offsets, values = _flatten(values)
    elif pa.types.is_boolean(values.type):
        offsets = np.concatenate([[0], np.cumsum(values.to_numpy(zero_copy_only=False))]).astype(np.int32)
        values = values.filter(values)
    else:
        offsets = np.arange(len(values) + 1, dtype=np.int32)
    return Ragged(offsets, _numbered(template, values, vocabulary))


def _at_position(
    position: SymbolPosition, offsets: np.ndarray, symbols: pa.DictionaryArray
) -> tuple[np.ndarray, pa.DictionaryArray]:
    """A symbol for each side that has the hole; null where the hole is at that edge."""
    if not position.hole:
        outermost = offsets[:-1] if position.side == "left" else offsets[1:] - 1
        return np.arange(len(offsets), dtype=np.int32), symbols.take(outermost)
    is_hole = symbols.indices.to_numpy() == symbols.dictionary.index(format_side([position.hole])).as_py()
    holes = np.flatnonzero(is_hole)
    starts_side = np.zeros(len(symbols) + 1, bool)
    starts_side[offsets] = True
    neighbours, cut = (holes - 1, holes) if position.side == "left" else (holes + 1, holes + 1)
    holes_before = np.concatenate([[0], np.cumsum(is_hole)]).astype(np.int32)
    return holes_before[offsets], symbols.take(pa.array(neighbours, mask=starts_side[cut]))


def _join(parts: list[Ragged], count: int) -> Ragged:
    """List by list, the items of all parts."""
    offsets = sum((part.offsets for part in parts), np.zeros(count + 1, np.int32))
    values = np.empty(offsets[-1], np.int32)
    free = offsets[:-1].copy()
    for part in parts:
        sizes = np.diff(part.offsets)
        values[np.repeat(free - part.offsets[:-1], sizes) + np.arange(len(part.values))] = part.values
        free += sizes
    return Ragged(offsets, values)
