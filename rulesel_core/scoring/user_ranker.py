"""Asking a user's own model about candidates: what it may see, and the checks on what it answers."""

import contextlib
import re
import threading
from collections.abc import Collection
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from rulesel_core.base.errors import UsageError
from rulesel_core.base.progress import Progress
from rulesel_core.base.ragged import offsets_of, ranges
from rulesel_core.batches.api import BATCH_SIZE
from rulesel_core.batches.by_sentence import SentenceStream
from rulesel_core.batches.flat import checked_groups, columns_of, empty_flat_batch
from rulesel_core.batches.held_table import HeldTable
from rulesel_core.batches.pools import Selection
from rulesel_core.batches.sentence_batches import SentenceBatch, SentencePool, example_numbers
from rulesel_core.corpus.pairs import annotated_factors, pair_schema, with_schema
from rulesel_core.dataset.manifest import Manifest
from rulesel_core.dataset.reader import bounded, candidates_by_row, group_sizes
from rulesel_core.dataset.sentences import sentence_groups
from rulesel_core.dataset.templates import offered_templates
from rulesel_core.scoring.evaluation import CANDIDATES_AT_ONCE, Outcomes, concatenated, judge
from rulesel_core.scoring.matching import Matches
from rulesel_core.scoring.ranker_protocol import Ranker, describe_failure, import_ranker, name_of, short_name

_SENTENCE_COLUMNS = {"factors": ("pos", "lemma"), "trees": ("source_tree",)}
_LARGEST = 1e30  # features travel in single precision


class Answers(NamedTuple):
    """For each example of some rows and each of its candidates."""

    scores: np.ndarray
    features: dict[str, np.ndarray]


class _BadAnswer(Exception):
    def __init__(self, fault: str, row: int | None = None) -> None:
        super().__init__(fault)
        self.row = row


class UserRanker:
    def __init__(self, given: str | Ranker) -> None:
        self.name, self.short_name = name_of(given), short_name(given)
        self._ranker = import_ranker(given) if isinstance(given, str) else given
        self._lock = threading.Lock()
        self.has_features = callable(getattr(self._ranker, "features", None))
        self._groups, self._annotations = (self._declared(name) for name in ("groups", "annotations"))
        try:
            checked_groups(self._groups)
        except UsageError as error:
            raise UsageError(f"In the `groups` of the ranker {self.name}: {error}") from None
        if not {*(self._annotations or ())} <= _SENTENCE_COLUMNS.keys():
            raise UsageError(f"The ranker {self.name} has unknown `annotations`. Choose from factors, trees.")

    def _declared(self, attribute: str) -> tuple[str, ...] | None:
        names = getattr(self._ranker, attribute, None)
        if names is not None and not (isinstance(names, Collection) and all(isinstance(n, str) for n in names)):
            raise UsageError(f"The `{attribute}` of the ranker {self.name} is {names!r:.80}. Give a list of names.")
        return None if names is None else (names,) if isinstance(names, str) else tuple(names)

    def annotations(self, manifest: Manifest) -> list[str]:
        """What it reads from a sentence, beside the words."""
        offered = [name for name in _SENTENCE_COLUMNS if name in manifest.annotations]
        if lacking := [name for name in self._annotations or () if name not in offered]:
            raise UsageError(
                f"The ranker {self.name} reads source {lacking[0]}, and the dataset has none. "
                f"Generate it with a PREFIX.LANG.{lacking[0]} file."
            )
        return [name for name in offered if self._annotations is None or name in self._annotations]

    def columns(self, manifest: Manifest) -> list[str]:
        """Of a split. The translations of holes come from the reference, so it never sees those."""
        read = (None, *self.annotations(manifest))
        hidden = {
            f"examples.{template.name}"
            for template in offered_templates(manifest.annotations, manifest.settings.grammar.max_holes)
            if template.group == "hole_translations" or template.needs not in read
        }
        return [name for name in columns_of(manifest.schema, self._groups) if name not in hidden]

    def ask(self, pool: SentencePool, manifest: Manifest, feature_names: Collection[str] | None = ()) -> Answers:
        """`features` must give just these names. With None it may give any, and with none it is not called."""
        words = [column for name in self.annotations(manifest) for column in _SENTENCE_COLUMNS[name]]
        words += annotated_factors(manifest.annotations) if "pos" in words else []
        schema = pa.schema(map(pair_schema(words).field, ["sentence", "source", *words]))
        pool = replace(pool, sentences=with_schema(pool.sentences, schema))
        shown = {*empty_flat_batch(manifest.schema, self.columns(manifest)).schema.names, "links"} - {"cost"}
        sizes = group_sizes(pool.rows)
        starts = offsets_of(sizes, np.int64)
        scores, features = np.zeros(starts[-1]), {name: np.zeros(starts[-1], "f4") for name in feature_names or ()}
        for (sentences, candidates), examples in pool.batches(BATCH_SIZE, leave_one_out=False):
            if len(examples):
                batch = SentenceBatch(sentences, candidates.select([n for n in candidates.column_names if n in shown]))
                with self._lock:
                    answers = self._explained(batch, feature_names)
                places = ranges(starts[examples], sizes[examples])
                scores[places], feature_names = answers.scores, list(answers.features)
                for name, values in answers.features.items():
                    features.setdefault(name, np.zeros(len(scores), np.float32))[places] = values
        return Answers(scores, features)

    def ask_about(
        self, pairs: pa.Table, places: np.ndarray, matches: Matches, manifest: Manifest, names: Collection[str] | None
    ) -> Answers:
        """About the `matches` at these `places` of new sentences."""
        has_words = pc.list_value_length(pairs["source"]).fill_null(0).to_numpy() > 0
        sentences, owners = pairs.filter(has_words), (np.cumsum(has_words) - 1)[places[matches.order, 1]]
        numbers = np.empty(len(owners), np.int64)
        numbers[matches.order] = example_numbers(sentences["sentence"].to_numpy(), owners)
        columns, rows = self.columns(manifest), {}
        for name, column in zip(matches.rows.schema.names, matches.rows.columns, strict=True):
            if name in ("candidates", "examples"):
                fields = {
                    f.name: column.values.field(f.name) for f in column.values.type if f"{name}.{f.name}" in columns
                }
                fields |= {"links": matches.rules["links"]} if name == "candidates" else {}
                values = pa.StructArray.from_arrays(list(fields.values()), list(fields))
                rows[name] = pa.ListArray.from_arrays(column.offsets, values)
            elif name in columns:
                rows[name] = column
        return self.ask(SentencePool(sentences, pa.record_batch(rows), numbers, matches.order, owners), manifest, names)

    def outcomes(self, dataset: str, manifest: Manifest, split: str) -> Outcomes:
        """Of the examples that a model is judged on, but in another order."""
        groups, parts = sentence_groups(dataset, manifest, split), []
        needed = {*self.columns(manifest), *columns_of(manifest.schema, ["statistics"])}
        columns = [name for name in columns_of(manifest.schema, None) if name in needed]
        stream = SentenceStream(HeldTable(dataset, manifest), manifest, columns, Selection())
        with Progress("Measuring accuracy", manifest.splits[split].sentences, "sentences") as progress:
            for pool in stream.pools(groups):
                scores, done = self.ask(pool, manifest).scores, 0
                for rows in bounded(pool.rows, CANDIDATES_AT_ONCE) if len(scores) else ():
                    count = int(candidates_by_row(rows).sum())
                    parts.append(judge(rows, scores[done : done + count]))
                    done += count
                progress.advance(len(pool.sentences))
        return concatenated(parts)

    def _explained(self, batch: SentenceBatch, feature_names: Collection[str] | None) -> Answers:
        """A fault of a whole batch is looked for again in each of its sentences."""
        try:
            return self._answers(batch, feature_names)
        except _BadAnswer as fault:
            numbers, owners = batch.sentences["sentence"].to_pylist(), batch.candidates["sentence"]
            if fault.row is not None:
                numbers = [owners[fault.row].as_py()]
            for row, number in enumerate(numbers if len(numbers) > 1 else ()):
                if len(own := batch.candidates.filter(pc.equal(owners, number))):
                    try:
                        self._answers(SentenceBatch(batch.sentences.slice(row, 1), own), feature_names)
                    except _BadAnswer as alone:
                        raise self._error(batch, [number], alone) from alone.__cause__
            raise self._error(batch, numbers, fault) from fault.__cause__

    def _error(self, batch: SentenceBatch, numbers: list[int], fault: _BadAnswer) -> UsageError:
        words = batch.sentences["source"][batch.sentences["sentence"].to_pylist().index(numbers[0])].as_py()
        where = f"sentences {numbers[0]} to {numbers[-1]} together" if numbers[1:] else f"sentence {numbers[0]}"
        start = " ".join(words[:8]) + " ..." * (len(words) > 8)
        return UsageError(f"The ranker {self.name} failed on {where} (from 0; {start!r:.200}): {fault}")

    def _answers(self, batch: SentenceBatch, feature_names: Collection[str] | None) -> Answers:
        rows = len(batch.candidates)
        scores = _numbers(self._call("scores", batch), "scores()", rows, may_forbid=True)
        if not (self.has_features and (feature_names is None or feature_names)):
            return Answers(scores, {})
        given = self._call("features", batch)
        if isinstance(given, pa.Table | pa.RecordBatch):
            given = dict(zip(given.schema.names, given.columns, strict=True))
        if not hasattr(given, "keys"):
            raise _BadAnswer(f"features() gave a {type(given).__name__}. Give a dict of columns.")
        names = list(given.keys())
        if odd := [name for name in names if not (isinstance(name, str) and re.fullmatch(r"\w[\w.-]*", name))]:
            raise _BadAnswer(f"features() has the column {odd[0]!r}. Name it with letters, digits and _.")
        if feature_names is not None and set(names) != set(feature_names):
            raise _BadAnswer(
                f"features() gave {', '.join(names) or 'nothing'} in place of {', '.join(feature_names)}. "
                "Give the same columns for every batch, and tune again if they have changed."
            )
        return Answers(scores, {name: _numbers(given[name], f"features()[{name!r}]", rows) for name in names})

    def _call(self, method: str, batch: SentenceBatch) -> Any:
        try:
            return getattr(self._ranker, method)(batch)
        except MemoryError:
            raise
        except (Exception, SystemExit) as error:
            raise _BadAnswer(f"{method}() raised {describe_failure(error)}.") from error


def _numbers(given: Any, what: str, rows: int, may_forbid: bool = False) -> np.ndarray:
    remedy = "Give one finite number for each row of batch.candidates."
    values = None
    with contextlib.suppress(Exception):
        values = np.asarray(given.detach().cpu().double() if hasattr(given, "detach") else given)  # PyTorch's tensors
    if values is None or values.dtype.kind not in "biuf":
        raise _BadAnswer(f"{what} gave {given!r:.80}, which is no array of numbers. {remedy}")
    if values.shape != (rows,):
        found = f"{len(values):,} numbers" if values.ndim == 1 else f"an array of shape {values.shape}"
        raise _BadAnswer(f"{what} gave {found} for {rows:,} candidates. {remedy}")
    values = np.maximum(values, -_LARGEST, dtype=np.float64) if may_forbid else values.astype(np.float64)
    if not (usable := np.abs(values) <= _LARGEST).all():
        row = int(usable.argmin())
        raise _BadAnswer(f"{what} gave {'NaN' if np.isnan(values[row]) else values[row]}. {remedy}", row)
    return values


def log_softmax(scores: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Within each example."""
    starts = offsets_of(sizes, np.int64)[:-1]
    shifted = scores - np.repeat(np.maximum.reduceat(scores, starts), sizes)
    return np.asarray(shifted - np.repeat(np.log(np.add.reduceat(np.exp(shifted), starts)), sizes))


def as_rows(candidates: pa.Table, schema: pa.Schema) -> pa.RecordBatch:
    """Flat rows in the layout of a split with this `schema`, one example to a row. A column they lack is null."""
    flat = {name: candidates[name].combine_chunks() for name in candidates.column_names}
    firsts = np.flatnonzero(flat["candidate"].to_numpy() == 0)
    none = pa.ListArray.from_arrays(np.zeros(len(firsts) + 1, np.int32), pa.array([], pa.int32()))
    of_candidate, of_example = (schema.field(name).type.value_type for name in ("candidates", "examples"))
    examples = [flat[f.name].take(firsts) if f.name in flat else pa.nulls(len(firsts), f.type) for f in of_example][:-2]
    listed = [flat.get(field.name, pa.nulls(len(candidates), field.type)) for field in of_candidate]
    lists = {
        "candidates": (np.append(firsts, len(candidates)), pa.StructArray.from_arrays(listed, of_candidate.names)),
        "examples": (np.arange(len(firsts) + 1), pa.StructArray.from_arrays([*examples, none, none], of_example.names)),
    }
    rows = {field.name: flat[field.name].take(firsts).cast(field.type) for field in schema if field.name not in lists}
    return pa.record_batch(rows | {n: pa.ListArray.from_arrays(at.astype("i4"), v) for n, (at, v) in lists.items()})
