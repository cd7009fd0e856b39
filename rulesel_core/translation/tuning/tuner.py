"""Tuning: translate the dev set, add the n-best lists to the pool, run MIRA on the pool, and again."""

import json
import time
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from rulesel_core.base.errors import UsageError
from rulesel_core.base.outputs import OutputFolder
from rulesel_core.base.progress import Progress, say, warn
from rulesel_core.dataset.text import table_words
from rulesel_core.translation.decoder.nbest import NBest
from rulesel_core.translation.decoding import Decoder, Prepared
from rulesel_core.translation.system import SYSTEM, TranslationSystem, write_system
from rulesel_core.translation.tuning.mira import optimise
from rulesel_core.translation.tuning.mismatches import mismatches
from rulesel_core.translation.tuning.pool import ORDER, Hypotheses, HypothesisPool, SparseRows, corpus_bleu
from rulesel_core.translation.tuning.record import (
    Iteration,
    Record,
    open_record,
    read_hypotheses,
    refuse_foreign_hypotheses,
    remove_hypotheses,
    write_hypotheses,
    write_record,
)
from rulesel_core.translation.tuning.references import References
from rulesel_core.translation.tuning.texts import HeldOut, digest

MOST_N_BEST = 10_000
LEAST_GAIN = 0.1  # in dev BLEU
PATIENCE = 2
FEWEST_ITERATIONS = 4  # the first pools are narrow, and MIRA overshoots on them


@dataclass(frozen=True)
class TuningOptions:
    n_best: int = 100
    iterations: int = 10
    seed: int = 0

    def __post_init__(self) -> None:
        if not 2 <= self.n_best <= MOST_N_BEST:
            raise UsageError(f"--n-best is {self.n_best}. Give a number from 2 to {MOST_N_BEST}.")
        if self.iterations < 1:
            raise UsageError(f"--iterations is {self.iterations}. Give 1 or more; 1 keeps the first weights.")
        if self.seed < 0:
            raise UsageError(f"--seed is {self.seed}. Give 0 or more.")


def identity_of(system: TranslationSystem, *more: object) -> str:
    """The same wherever the system's parts lie."""
    stored = system.with_paths(lambda _: "").stored()
    del stored["language_model_checksum"]  # compared apart, since the folders of version 0.1.0 lack it
    return digest([json.dumps([stored, *more], sort_keys=True).encode()])


def has_stalled(bleus: list[float]) -> bool:
    return len(bleus) >= FEWEST_ITERATIONS and max(bleus[-PATIENCE:]) < max(bleus[:-PATIENCE]) + LEAST_GAIN


class Tuner:
    """Tunes one system any number of times. The runs share the matched rules, the models' scores and the first lists.

    Nothing is loaded for a run that is already finished.
    """

    def __init__(self, system: TranslationSystem, dev: HeldOut, workers: int | None = None) -> None:
        self._system, self._dev, self._workers = system, dev, workers
        self._references = References(*dev.reference_sets)
        self._first_lists: tuple[tuple[dict[str, float], int], NBest] | None = None

    @cached_property
    def decoder(self) -> Decoder:
        return Decoder(self._system, self._workers)

    @cached_property
    def _prepared(self) -> Prepared:
        dev, table = self._dev, self.decoder.table
        words = table_words(table.url, table.manifest)
        for mismatch in mismatches(words, self.decoder.language_model, (dev.sources, dev.references)):
            if mismatch not in dev.warned:
                dev.warned.add(mismatch)
                warn(mismatch)
        return self.decoder.prepare(dev.inputs(self.decoder.annotations))

    def run(
        self,
        folder: OutputFolder,
        options: TuningOptions,
        start: Mapping[str, float] | None = None,
        title: str = "tune",
    ) -> Record:
        """Goes on from what this very run left in `folder`, and writes the system with the best iteration's weights.

        `start` has first weights for some of the system's features.
        """
        weights = self._system.weights
        weights = weights | {name: weight for name, weight in (start or {}).items() if name in weights or ":" in name}
        identity = identity_of(replace(self._system, weights=weights), self._dev.digest, options.n_best, options.seed)
        record = open_record(folder, Record(identity, language_model_checksum=self._system.language_model_checksum))
        if record.converged or len(record.iterations) >= options.iterations:
            say(f"{title}: already tuned.")
        else:
            self._dev.require(self.decoder.annotations, "The system")
            self._continue(folder, record, weights, options, title)
        write_system(folder.url, replace(self._system, weights=record.best.weights))
        if record.converged:
            remove_hypotheses(folder)
        return record

    def _continue(
        self, folder: OutputFolder, record: Record, weights: dict[str, float], options: TuningOptions, title: str
    ) -> None:
        pool, names = HypothesisPool(), [name for name in self.decoder.dense_names if name not in self.decoder.fixed]
        refuse_foreign_hypotheses(folder, options.iterations)
        for number in range(len(record.iterations)):
            if (stored := read_hypotheses(folder, number)) is None:
                del record.iterations[number:]
                break
            pool.add(stored[0])
            names = stored[1]
        if record.iterations:
            say(f"{title}: continuing after iteration {len(record.iterations)}.")
        else:
            folder.remove([SYSTEM])
            remove_hypotheses(folder)
            write_record(folder.url, record)
        while not record.converged and len(record.iterations) < options.iterations:
            started, number = time.monotonic(), len(record.iterations)
            stage = f"{title}: iteration {number + 1} of at most {options.iterations}"
            with Progress(stage, len(self._dev.sources), "sentences", minor=True) as progress:
                if number:
                    weights = self._optimised(pool, names, record.iterations[-1].weights, [options.seed, number])
                    lists = self._prepared.decode(weights, options.n_best, advance=progress.advance)
                else:
                    lists = self._first(weights, options, progress)
            hypotheses = self._hypotheses(lists, names)
            write_hypotheses(folder.url, number, pool.add(hypotheses), names)
            bleu, ratio = self._measured(hypotheses)
            record.iterations.append(Iteration(weights, bleu, ratio, len(pool), time.monotonic() - started))
            record.converged = has_stalled([iteration.dev_bleu for iteration in record.iterations])
            say(
                f"{title}: iteration {number + 1}, dev BLEU {bleu:.2f}, length ratio {ratio:.3f}, "
                f"{len(pool):,} hypotheses, {record.iterations[-1].seconds:.1f} s"
            )
            write_record(folder.url, record)

    def _first(self, weights: dict[str, float], options: TuningOptions, progress: Progress) -> NBest:
        if self._first_lists is None or self._first_lists[0] != (weights, options.n_best):
            lists = self._prepared.decode(weights, options.n_best, advance=progress.advance)
            self._first_lists = (weights, options.n_best), lists
        return self._first_lists[1]

    def _optimised(
        self, pool: HypothesisPool, names: list[str], before: dict[str, float], seed: list[int]
    ) -> dict[str, float]:
        start = np.array([before.get(name, 0.0) for name in names])
        whole = pool.whole()
        tuned = optimise(whole, self._references.lengths(whole.sentences, whole.statistics), start, seed)
        return before | {name: w for name, w in zip(names, tuned.tolist(), strict=True) if w or name in before}

    def _measured(self, hypotheses: Hypotheses) -> tuple[float, float]:
        """BLEU and length ratio of each sentence's first hypothesis."""
        firsts = hypotheses.statistics[np.diff(hypotheses.sentences, prepend=-1) > 0]
        length = int(self._references.lengths(np.arange(len(firsts)), firsts).sum())
        return corpus_bleu(firsts, length), float(firsts[:, ORDER].sum() / length)

    def _hypotheses(self, lists: NBest, names: list[str]) -> Hypotheses:
        """`names` gains the sparse features that are new."""
        statistics = self._references.statistics(lists.vocabulary, lists.words, lists.word_offsets, lists.offsets)
        positions, placed = {name: at for at, name in enumerate(names)}, np.zeros(len(lists.sparse_names), np.int32)
        # By name, since the decoder's numbers depend on what it has met before.
        for at in sorted(np.flatnonzero(np.bincount(lists.sparse_ids)).tolist(), key=lists.sparse_names.__getitem__):
            placed[at] = positions.setdefault(lists.sparse_names[at], len(positions))
        names[:] = positions
        sentences = np.repeat(np.arange(len(lists.offsets) - 1), np.diff(lists.offsets))
        # A fixed weight is a heavy penalty, so a hypothesis that pays more of it than the best can never win.
        is_fixed = np.array([name in self.decoder.fixed for name in lists.dense_names])
        fixed = lists.dense[:, is_fixed]
        kept = np.isclose(fixed, fixed[lists.offsets[sentences]]).all(axis=1)
        dense = np.ascontiguousarray(lists.dense[kept][:, ~is_fixed], np.float32)
        sparse = SparseRows(lists.sparse_offsets, placed[lists.sparse_ids], lists.sparse_values.astype(np.float32))
        return Hypotheses(sentences[kept], statistics[kept], dense, sparse.rows(kept))
