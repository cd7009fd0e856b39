"""Translation in two steps: all that the weights do not change, once, and then the search under any weights."""

import functools
import itertools
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from rulesel_core.base.errors import UsageError
from rulesel_core.base.limits import out_of_memory
from rulesel_core.base.machine import usable_cores, usable_memory
from rulesel_core.base.progress import warn
from rulesel_core.base.ragged import offsets_of
from rulesel_core.scoring.rule_lookup import RuleLookup
from rulesel_core.scoring.sentences import Input
from rulesel_core.translation.decoder import standard
from rulesel_core.translation.decoder.chart import Chart
from rulesel_core.translation.decoder.derivations import best_derivations
from rulesel_core.translation.decoder.forest import Forest
from rulesel_core.translation.decoder.nbest import NBest, concatenated
from rulesel_core.translation.decoder.objective import Objective
from rulesel_core.translation.decoder.pieces import in_pieces
from rulesel_core.translation.decoder.rules import Numbering, Rules, decoding_grammar
from rulesel_core.translation.decoder.settings import Search
from rulesel_core.translation.language_model import LanguageModel
from rulesel_core.translation.system import TranslationSystem, check_weights, default_weights

T = TypeVar("T")
_Part = dict[str, np.ndarray]  # the arrays of an `NBest`

LONGEST_LIST = 100_000
_RUN_SPANS = 10_000
_RUN_CANDIDATES = 4_000_000  # that the features are asked about at once
_SENTENCES_A_TASK = 16


@dataclass(frozen=True, eq=False)
class _RuleValues:
    names: list[str]
    matrix: np.ndarray  # a row for each built-in rule and each rule of the table


class _Run(NamedTuple):
    """Some sentences, ready for the search."""

    sentences: int
    objective: Objective
    rule_values: _RuleValues
    nbytes: int


def _in_order(pool: ThreadPoolExecutor, tasks: Iterable[Callable[[], T]], ahead: int) -> Iterator[T]:
    waiting: deque[Future[T]] = deque()
    for task in tasks:
        waiting.append(pool.submit(task))
        if len(waiting) > ahead:
            yield waiting.popleft().result()
    while waiting:
        yield waiting.popleft().result()


def _floats(values: np.ndarray) -> np.ndarray:
    floats = np.ascontiguousarray(values, np.float32)
    if not np.isfinite(floats).all():
        raise ValueError("a feature's value is not finite")
    return floats


class Decoder:
    fixed = standard.FIXED

    def __init__(self, system: TranslationSystem, workers: int | None = None) -> None:
        self.system, self.workers = system, workers or usable_cores()
        self.table, self._features = system.parts()
        if getattr(self.table.manifest.settings.grammar, "allow_unary", False):
            warn("the decoder never applies a rule whose source side is one hole, and this table has some.")
        self.default_weights = default_weights(self._features)
        self.dense_names = tuple(self.default_weights)
        check_weights(system.weights, self.dense_names)
        self.annotations = sorted({name for feature in self._features for name in feature.annotations})
        self.language_model = LanguageModel.open(system.language_model)
        self.columns = Numbering({name: column for column, name in enumerate(self.dense_names)})
        self._rule_columns = sorted({name for feature in self._features for name in feature.columns})
        self._lookup: RuleLookup | None = None

    def index_table(self) -> None:
        """For sentences that come a few at a time: `prepare` then need not read the table through."""
        grammar = decoding_grammar(self.table.manifest, self.system.search)
        self._lookup = RuleLookup(self.table.rule_urls(), grammar, self._rule_columns)

    def prepare(self, inputs: Iterable[Input], memory: int | None = None) -> "Prepared":
        """Load the rules that the sentences can use.

        The first search keeps the places and the features' values for later ones, up to `memory` bytes.
        """
        words, runs, pieces = Numbering(), [], [np.zeros(0, np.int32)]
        columns, search = self._rule_columns, self.system.search
        for sentences in inputs:
            pairs, first_pieces = in_pieces(sentences)
            pieces.append(np.diff(first_pieces))
            rules = Rules(self.table, pairs, columns, self.language_model, search, words, self.workers, self._lookup)
            values = self._rule_values(rules)
            lengths = pc.list_value_length(pairs["source"]).fill_null(0).to_numpy()
            before = np.cumsum(lengths) * rules.grammar.max_span // _RUN_SPANS
            for start, end in itertools.pairwise([0, *(np.flatnonzero(np.diff(before)) + 1).tolist(), len(pairs)]):
                runs.append(functools.partial(self._runs, rules, values, pairs.slice(start, end - start)))
        memory = usable_memory() // 4 if memory is None else memory
        return Prepared(self, runs, list(words), offsets_of(np.concatenate(pieces)), memory)

    def _rule_values(self, rules: Rules) -> _RuleValues:
        further = {name: values for feature in self._features for name, values in feature.rule_values(rules).items()}
        names, built_in = [*standard.WEIGHTS, *further], standard.BUILT_IN_RULES
        matrix = np.zeros((len(built_in) + len(rules.table), len(names)), np.float32)
        matrix[: len(built_in)] = [[values.get(name, 0) for name in names] for values in built_in]
        own = standard.rule_values(rules.table, rules.symbol_offsets, rules.symbols)
        for name, values in itertools.chain(own, further.items()):
            matrix[len(built_in) :, names.index(name)] = _floats(values)
        return _RuleValues(names, matrix)

    def _runs(self, rules: Rules, rule_values: _RuleValues, pairs: pa.Table) -> list[_Run]:
        forest = Forest(rules, pairs)
        if self._features and len(pairs) > 1 and forest.first_candidate[-1] > _RUN_CANDIDATES:
            step = -(-len(pairs) // (forest.first_candidate[-1] // _RUN_CANDIDATES + 1))
            del forest
            parts = (pairs.slice(start, step) for start in range(0, len(pairs), step))
            return [run for part in parts for run in self._runs(rules, rule_values, part)]
        model = self.language_model.queries, rules.model_words, rules.estimates
        objective = Objective(forest.parse, *model, rule_values.matrix, rule_values.names)
        nbytes, forbidden = forest.parse.nbytes, []
        for feature in self._features:
            values = feature.values(forest)
            for name, dense in (values.dense or {}).items():
                objective.add_dense(name, _floats(dense))
                nbytes += 4 * len(dense)
            if sparse := values.sparse:
                offsets, ids = np.ascontiguousarray(sparse.offsets, np.int64), np.ascontiguousarray(sparse.ids, "i4")
                objective.add_sparse(list(sparse.names), offsets, ids, _floats(sparse.values))
                nbytes += offsets.nbytes + 2 * ids.nbytes
            if values.forbidden is not None:
                forbidden.append(values.forbidden)
            if values.stateful is not None:
                objective.add_stateful(values.stateful)
                nbytes += values.stateful_bytes
        if forbidden:
            objective.forbid(np.any(forbidden, axis=0).view(np.uint8))
            nbytes += forest.parse.applications
        return [_Run(len(pairs), objective, rule_values, nbytes)]


class Prepared:
    """Sentences that can be translated again and again, by one thread at a time."""

    def __init__(
        self,
        decoder: Decoder,
        runs: Iterable[Callable[[], list[_Run]]],
        vocabulary: list[str],
        first_pieces: np.ndarray,
        memory: int,
    ) -> None:
        self._decoder, self._runs, self._first_pieces, self._memory = decoder, list(runs), first_pieces, memory
        self._kept: set[int] = set()
        self._vocabulary = pa.array(vocabulary, pa.large_string())

    def __len__(self) -> int:
        return len(self._first_pieces) - 1

    def _each_run(self, pool: ThreadPoolExecutor) -> Iterator[_Run]:
        for number, runs in enumerate(_in_order(pool, self._runs, self._decoder.workers)):
            if number not in self._kept and (nbytes := sum(run.nbytes for run in runs)) <= self._memory:
                self._runs[number], self._memory = runs.copy, self._memory - nbytes
                self._kept.add(number)
            yield from runs

    def decode(
        self,
        weights: Mapping[str, float] | None = None,
        n: int = 1,
        search: Search | None = None,
        advance: Callable[[int], None] | None = None,
    ) -> NBest:
        """Of `search`, only the pop limit and the beam count here. `advance` hears of the sentences that are done."""
        parts = [part for some in self._search(weights, n, search, advance) for part in some]
        return self._lists(parts, 0, n)

    def stream(self, n: int = 1, advance: Callable[[int], None] | None = None) -> Iterator[NBest]:
        """As `decode`, a few sentences at a time, so that long lists never pile up."""
        done = 0
        for parts in self._search(None, n, None, advance):
            lists = self._lists(parts, done, n)
            done += len(lists)
            yield lists

    def _lists(self, parts: list[_Part], first: int, n: int) -> NBest:
        dense = self._decoder.dense_names
        lists = concatenated(parts, self._vocabulary, dense, list(self._decoder.columns)[len(dense) :])
        first_pieces = self._first_pieces[first:] - self._first_pieces[first]
        return lists.joined(first_pieces[first_pieces <= len(lists)], n)

    def _search(
        self, weights: Mapping[str, float] | None, n: int, search: Search | None, advance: Callable[[int], None] | None
    ) -> Iterator[list[_Part]]:
        """The kernel's results, in groups that end where a sentence does."""
        decoder = self._decoder
        weights, search = decoder.system.weights if weights is None else weights, search or decoder.system.search
        check_weights(weights, decoder.dense_names)
        if not 1 <= n <= LONGEST_LIST:
            raise UsageError(f"Cannot list {n} translations of a sentence. Ask for 1 to {LONGEST_LIST}.")

        @functools.lru_cache(maxsize=1)
        def rule_scores(values: _RuleValues) -> np.ndarray:
            return np.asarray(np.einsum("rv,v->r", values.matrix, [float(weights[name]) for name in values.names]))

        def searches(run: _Run) -> Iterator[Callable[[], _Part]]:
            names, scores = run.objective.names, rule_scores(run.rule_values)
            vector = np.array([weights.get(name, 0.0) for name in names], np.float64)
            columns = np.array([decoder.columns[name] for name in names], np.int32)
            step = max(min(_SENTENCES_A_TASK, len(self) // (8 * decoder.workers)), 1)
            for first in range(0, run.sentences, step):
                chart = Chart(run.objective, vector, scores, search.pop_limit, search.beam, n > 1)
                last = min(first + step, run.sentences)
                yield functools.partial(best_derivations, chart, first, last, n, columns, len(decoder.dense_names))

        parts, pieces, sentences = [], 0, 0
        pool = ThreadPoolExecutor(decoder.workers)
        try:
            tasks = itertools.chain.from_iterable(map(searches, self._each_run(pool)))
            for part in _in_order(pool, tasks, 4 * decoder.workers):
                parts.append(part)
                pieces += len(part["offsets"]) - 1
                before, sentences = sentences, int(np.searchsorted(self._first_pieces, pieces, "right")) - 1
                if advance:
                    advance(sentences - before)
                if self._first_pieces[sentences] == pieces:
                    yield parts
                    parts = []
        except MemoryError:
            raise out_of_memory(
                "lower --pop-limit, --place-limit or --n-best", "The search ran out of memory"
            ) from None
        finally:
            pool.shutdown(cancel_futures=True)
