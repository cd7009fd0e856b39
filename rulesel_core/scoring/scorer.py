"""P(target side | source side, context) for every rule that matches new sentences."""

import os
import threading
import warnings
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pyarrow as pa

from rulesel_core.base import storage
from rulesel_core.base.descriptions import part_of_run
from rulesel_core.base.errors import UsageError
from rulesel_core.base.machine import usable_cores
from rulesel_core.batches.flat import Expander, columns_of, empty_flat_batch
from rulesel_core.batches.sentence_batches import SentenceBatch
from rulesel_core.dataset.manifest import MANIFEST, Manifest, read_manifest, shard_urls
from rulesel_core.dataset.matches import function_words
from rulesel_core.dataset.reader import group_sizes, lengths
from rulesel_core.dataset.text import text_record
from rulesel_core.features.featurise import columns_read
from rulesel_core.model import Model, load_model
from rulesel_core.prepare.conventions import TextConventions
from rulesel_core.scoring.evaluation import log_of
from rulesel_core.scoring.labelled_places import labelled_runs
from rulesel_core.scoring.matching import Matcher, Matches, load_matching_rules
from rulesel_core.scoring.ranker_protocol import Ranker, is_ranker
from rulesel_core.scoring.ranking import ranker, refuse_words
from rulesel_core.scoring.raw_sentences import SentenceReader
from rulesel_core.scoring.sentences import Input, Sentence, from_strings
from rulesel_core.scoring.user_ranker import UserRanker, as_rows, log_softmax


@dataclass(frozen=True)
class Scored:
    matches: Matches
    scores: dict[str, np.ndarray]  # for each example of the rows and each of its candidates

    @property
    def probabilities(self) -> np.ndarray:
        return self.scores["probability"]

    def flat(self, max_holes: int, features: bool = False) -> pa.RecordBatch:
        """One row for each place and candidate, by sentence and span."""
        rows = self.matches.rows
        sizes = group_sizes(rows)
        holes = [f"hole{hole}_{part}" for hole in range(1, max_holes + 1) for part in ("start", "length")]
        holes += ["later_holes"] if "later_holes" in rows.column("examples").type.value_type.names else []
        rule = ["source", "candidate", "target"]
        if "hole_labels" in rows.schema.names:
            rule = ["source", "hole_labels", "candidate", "target", "label"]
        names = ["sentence", "span_start", "span_width", *holes, *rule, "p_target_given_source"]
        # Numbered by where its probabilities start, each example finds them again after the reordering.
        expander = Expander(rows, np.cumsum(sizes, dtype=np.int64) - sizes, leave_one_out=False)
        batch = expander.batch(self.matches.order, None if features else ["example", *names])
        chosen = batch["example"].to_numpy() + batch["candidate"].to_numpy()
        rest = [name for name in batch.schema.names if name not in (*names, "example", "cost")]
        columns = {name: batch[name] for name in names} | {name: pa.array(v[chosen]) for name, v in self.scores.items()}
        return pa.RecordBatch.from_pydict(columns | {name: batch[name] for name in rest})

    def grammars(self, column: str) -> Iterator[tuple[int, pa.RecordBatch]]:
        """Each sentence's rules, with `column` holding a rule's mean probability over its places in the sentence."""
        rows, rules = self.matches.rows, self.matches.rules
        sizes, per_row = group_sizes(rows), lengths(rows, "examples")
        first_rules = np.repeat(rows.column("candidates").offsets.to_numpy()[:-1], per_row)
        sentences = rows.column("examples").flatten().field("sentence").to_numpy().astype(np.int64)
        first_keys = sentences * len(rules) + first_rules - (np.cumsum(sizes, dtype=np.int64) - sizes)
        keys = np.repeat(first_keys, sizes) + np.arange(len(self.probabilities))
        keys, group, places = np.unique(keys, return_inverse=True, return_counts=True)
        means = np.bincount(group, self.probabilities, len(keys)) / places
        for sentence in self.matches.sentences:
            start, end = np.searchsorted(keys, [sentence * len(rules), (sentence + 1) * len(rules)])
            own = rules.take(keys[start:end] - sentence * len(rules))
            yield sentence, own.append_column(column, pa.array(means[start:end]))


def dataset_of(model: Model, model_url: str, dataset: str | None) -> tuple[str, Manifest]:
    """The named dataset, or else the model's own: beside it, as `rulesel run` leaves them, or where it was trained."""
    beside = storage.join(storage.absolute(model_url).rpartition("/")[0], "dataset")
    for url in [dataset] if dataset else [beside, model.card.dataset]:
        if dataset or storage.exists(storage.join(url, MANIFEST)):
            manifest = read_manifest(url)
            if manifest.table_id == model.card.table_id:
                model.check_fits(manifest, url)
                return url, manifest
    if dataset:
        raise UsageError(
            f"The model {model_url} was trained with another rule table than that of {dataset}. "
            f"Give the dataset that it was trained on ({model.card.dataset}), or train on this one."
        )
    raise UsageError(
        f"The rule table of the model {model_url} is no longer at {model.card.dataset}. Name its dataset as well."
    )


class TableScoring(ABC):
    """Finds where the rules of a table match new sentences. A subclass scores them there."""

    sees_reference = False

    def __init__(self, dataset: str, manifest: Manifest, annotations: list[str], max_span: int | None) -> None:
        self.manifest, self.annotations = manifest, annotations
        grammar = manifest.settings.grammar
        self.grammar = grammar if max_span is None else replace(grammar, max_span=max_span)
        self._dataset = dataset
        self._urls = shard_urls(storage.absolute(dataset), self.manifest, "rules")

    @abstractmethod
    def _scores(self, pairs: pa.Table, places: np.ndarray, matches: Matches) -> dict[str, np.ndarray]:
        """As `Scored.scores`, with "probability" first."""

    @cached_property
    def _conventions(self) -> TextConventions:
        return text_record(self._dataset, self.manifest).source

    def reader(self, raw: bool | None, features: bool = False) -> SentenceReader:
        annotations = self.manifest.annotations if features else self.annotations
        wanted = [name for name in annotations if name in ("factors", "trees")]
        return SentenceReader(self._conventions, self.manifest.languages[0], wanted, raw)

    def scored(self, sentences: Input) -> Iterator[Scored]:
        """Runs of whole sentences, in order. Every sentence is in one, even if nothing matches it."""
        workers = usable_cores()
        rules = load_matching_rules(self._urls, sentences.pairs, self.grammar, workers)
        matcher = Matcher(rules, self.grammar, self.manifest.annotations, function_words(self.manifest)[0])

        def score(pairs: pa.Table, places: np.ndarray) -> Scored:
            matches = matcher.matches(pairs, places)
            return Scored(matches, self._scores(pairs, places, matches))

        if self.grammar.labelled:
            runs = labelled_runs(rules, sentences.pairs, self.grammar, self.manifest.unknown_word_labels())
        else:
            runs = matcher.runs(sentences.pairs)
        with ThreadPoolExecutor(workers) as pool:
            ahead: deque[Future[Scored]] = deque()
            for run in runs:
                ahead.append(pool.submit(score, *run))
                if len(ahead) > workers:
                    yield ahead.popleft().result()
            yield from (future.result() for future in ahead)

    def nothing(self) -> Scored:
        """The result for an empty sentence, which has the columns of any other."""
        pairs = next(from_strings([""])).pairs
        matcher = Matcher(load_matching_rules([], pairs, self.grammar, 1), self.grammar, self.manifest.annotations)
        run = next(matcher.runs(pairs))
        matches = matcher.matches(*run)
        return Scored(matches, self._scores(*run, matches))


class Scoring(TableScoring):
    """A model and its rule table. `Scorer` is its public face. A model of words is refused unless `words` is set."""

    def __init__(
        self, model: str, dataset: str | None = None, max_span: int | None = None, words: bool = False
    ) -> None:
        model, dataset = part_of_run(model, "model"), dataset and part_of_run(dataset, "dataset")
        loaded = load_model(model)
        if not words:
            refuse_words(loaded, model)
        dataset, manifest = dataset_of(loaded, model, dataset)
        self.model = ranker(loaded, manifest, dataset)
        self.sees_reference = self.model.system.sees_reference
        annotations: set[str] = {t.needs for t in self.model.system.at_level("context") if t.needs}
        super().__init__(dataset, manifest, sorted(annotations), max_span)

    def _scores(self, pairs: pa.Table, places: np.ndarray, matches: Matches) -> dict[str, np.ndarray]:
        return self.model.scores(matches.rows)


class RankerScoring(TableScoring):
    """A user's own model with a rule table. The columns of its `features` follow its probability."""

    def __init__(self, own: UserRanker, dataset: str | None, max_span: int | None = None) -> None:
        if not dataset:
            raise UsageError(f"The ranker {own.name} has no rule table of its own. Give a dataset too.")
        dataset = part_of_run(dataset, "dataset")
        manifest = read_manifest(dataset)
        super().__init__(dataset, manifest, own.annotations(manifest), max_span)
        self._ranker, self._lock = own, threading.Lock()
        self._features: list[str] | None = None  # until it has first answered
        self._taken = {
            "probability",
            *empty_flat_batch(manifest.schema, columns_of(manifest.schema, None)).schema.names,
        }

    def _scores(self, pairs: pa.Table, places: np.ndarray, matches: Matches) -> dict[str, np.ndarray]:
        with self._lock:
            scores, features = self._ranker.ask_about(pairs, places, matches, self.manifest, self._features)
            self._features = list(features) if len(scores) else self._features
        if twice := self._taken & features.keys():
            raise UsageError(f"The ranker {self._ranker.name} has a feature {min(twice)}, as rules have. Rename it.")
        return {"probability": np.exp(log_softmax(scores, group_sizes(matches.rows))).astype(np.float32), **features}


WITHOUT_TRANSLATIONS = (
    "The model also reads the translations of holes, which only `rulesel translate` has. "
    "These scores rest on its source-side features alone."
)


def describe_lack(annotation: str, sentences: int) -> str:
    subject = "1 sentence has" if sentences == 1 else f"{sentences:,} sentences have"
    return f"The model reads source {annotation}, and {subject} none, so its choices there are less accurate."


class Scorer:
    """A trained model, or a `Ranker`, with its rule table.

    `dataset` is needed for a ranker, or if the model's dataset has moved. `max_span` is the most words that a rule
    may cover: by default as many as in extraction.
    """

    def __init__(
        self,
        model: str | os.PathLike[str] | Ranker,
        dataset: str | os.PathLike[str] | None = None,
        *,
        max_span: int | None = None,
    ) -> None:
        table = None if dataset is None else os.fspath(dataset)
        self._scoring: TableScoring
        if isinstance(model, str | os.PathLike):
            self._scoring = Scoring(os.fspath(model), table, max_span)
        elif is_ranker(model):
            self._scoring = RankerScoring(UserRanker(model), table, max_span)
        else:
            raise UsageError(f"The model is {model!r:.80}. Give a path, or an object with a method scores(batch).")
        self.annotations = tuple(self._scoring.annotations)

    def scores(self, batch: SentenceBatch) -> np.ndarray:
        """The model's log-probability for each row of `batch.candidates`. So a `Scorer` is a `Ranker` itself."""
        scoring = self._scoring
        if not isinstance(scoring, Scoring):
            raise UsageError("This Scorer holds a ranker. Call that ranker's own scores().")
        read = {name.rpartition(".")[2] for name in columns_read(scoring.model.system.source_only())}
        if lacking := read - {"correct", "elsewhere", *batch.candidates.column_names}:
            raise UsageError(f"The model reads {min(lacking)}, and the batch lacks it. Ask for all `groups`.")
        return log_of(scoring.model.probabilities(as_rows(batch.candidates, scoring.manifest.schema)))

    def score(
        self, sentences: str | Sentence | Iterable[str | Sentence], *, features: bool = False, raw: bool | None = None
    ) -> Iterator[pa.RecordBatch]:
        """Batches of whole sentences, with a row for each candidate at each place where a source side matches.

        The rule table is read through once for every 2,000 sentences, so give many in one call. `features` adds the
        columns that the model read. Text that looks raw is prepared as the training corpus was, and the spans count
        its tokens; `raw` says whether it is.
        """
        scoring = self._scoring
        if scoring.sees_reference:
            warnings.warn(WITHOUT_TRANSLATIONS, stacklevel=2)
        for some in scoring.reader(raw, features).from_strings(sentences)[0]:
            for annotation, count in some.lacking(scoring.annotations).items():
                warnings.warn(describe_lack(annotation, count), stacklevel=2)
            for scored in scoring.scored(some):
                yield scored.flat(scoring.grammar.max_holes, features)
