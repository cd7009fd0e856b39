"""The CPU time and the shuffled bytes of each stage of `generate`, and the share that more workers cannot speed up.

    python benchmarks/stages.py --train PREFIX --langs fr-en --pairs 100000 400000 --plan 15000000:64

It runs the stages in threads; a cluster runs the same ones. Each `--plan PAIRS:SLOTS` is estimated from the last two
sizes, by letting every stage go on growing at the rate that it showed between them.
"""

import argparse
import contextlib
import gc
import logging
import math
import tempfile
import threading
import time
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any
from unittest import mock

from measuring import copy_corpus, describe_machine, print_table

from pipelines import generation_run, steps
from pipelines.runners.local import LocalRunner
from rulesel_core.base.machine import format_size, keep_freed_memory, usable_cores
from rulesel_core.corpus.reader import PairReader, find_corpus
from rulesel_core.generation import lexicon, rule_filters, shards
from rulesel_core.generation.parcels import Bucket

PARSING, CUTTING = "Parsing, checking and storing the pairs", "Cutting the files into lines, and the digest"
LOADING, SUBMITTING = "Loading the lexicon and the filters", "Planning, submitting and tidying up"
ENGINE = "The engine, and removing scratch files"


@dataclass
class Costs:
    """By stage. Time that is counted for one stage is not counted for another around it."""

    seconds: Counter[str] = field(default_factory=Counter)
    tasks: Counter[str] = field(default_factory=Counter)
    received: Counter[str] = field(default_factory=Counter)
    largest: Counter[str] = field(default_factory=Counter)
    alone: set[str] = field(default_factory=lambda: {CUTTING, LOADING, SUBMITTING})
    _inner: threading.local = field(default_factory=threading.local)
    _lock: threading.Lock = field(default_factory=threading.Lock)

    @contextlib.contextmanager
    def counting(self, stage: str) -> Iterator[None]:
        start, inner = time.thread_time(), getattr(self._inner, "seconds", 0.0)
        yield
        own = time.thread_time() - start - (getattr(self._inner, "seconds", 0.0) - inner)
        self._inner.seconds = getattr(self._inner, "seconds", 0.0) + own
        with self._lock:
            self.seconds[stage] += own

    def around(self, owner: Any, name: str, stage: str) -> Any:
        function = getattr(owner, name)

        def counted(*arguments: Any) -> Any:
            with self.counting(stage):
                return function(*arguments)

        return mock.patch.object(owner, name, counted)

    def one_worker(self) -> float:
        return sum(self.seconds[stage] for stage in self.alone)


def measure(prefix: str, dev: str | None, languages: str, out: Path) -> Costs:
    costs, run_work, take_in = Costs(), steps._Work.run, generation_run.take_in

    def counted_work(work: Any, name: str, inputs: Any, total: int | None) -> list[Any]:
        with costs.counting(work.title):
            outputs = list(run_work(work, name, inputs, total))
        size = inputs[0].size() if isinstance(inputs[0], Bucket) else 0
        with costs._lock:
            costs.tasks[work.title] += 1
            costs.received[work.title] += size
            costs.largest[work.title] = max(costs.largest[work.title], size)
            costs.alone |= {work.title} if name == "all" else set()
        return outputs

    def counted_intake(*arguments: Any) -> Any:
        start = time.process_time()
        with costs.counting(CUTTING):
            intake = take_in(*arguments)
        costs.seconds[CUTTING] = time.process_time() - start - costs.seconds[PARSING]  # with each file's own thread
        return intake

    class Counted(LocalRunner):
        def run(self, build: Callable[[Any], None]) -> Any:
            def counted_build(pipeline: Any) -> None:
                with costs.counting(SUBMITTING):
                    build(pipeline)

            with costs.counting(ENGINE):
                return super().run(counted_build)

    start = time.process_time()
    with (
        mock.patch.object(steps._Work, "run", counted_work),
        mock.patch.object(generation_run, "take_in", counted_intake),
        costs.around(PairReader, "_parse", PARSING),
        costs.around(shards, "_store_piece", PARSING),
        costs.around(lexicon, "_load_words", LOADING),
        costs.around(lexicon, "_load_weights", LOADING),
        costs.around(rule_filters, "_load_words", LOADING),
        costs.counting(SUBMITTING),
    ):
        corpora = {split: find_corpus([one], languages) for split, one in [("train", prefix), ("dev", dev)] if one}
        generation_run.generate(corpora, generation_run.Request(out=str(out)), Counted(workers=usable_cores()))
    costs.seconds[ENGINE] += time.process_time() - start - costs.seconds.total()
    return costs


def show(pairs: int, costs: Costs) -> None:
    total, rows = costs.seconds.total(), []
    for stage, seconds in costs.seconds.items():
        sizes = [format_size(found[stage]) if found[stage] else "" for found in (costs.received, costs.largest)]
        tasks = "one worker" if stage in costs.alone else str(costs.tasks[stage] or "")
        rows.append([stage, tasks, f"{seconds:.2f} s", f"{seconds / total:.2%}", *sizes])
    print_table([f"{pairs:,} pairs", "Tasks", "CPU time", "Share", "Shuffled to it", "Hottest key"], rows)
    print(f"One worker: {costs.one_worker():.2f} s of {total:.1f} s, {costs.one_worker() / total:.2%}\n")


def plan(measured: dict[int, Costs], pairs: int, slots: int, overhead: float) -> list[str]:
    (fewer, before), (more, last) = list(measured.items())[-2:]

    def grown(early: float, late: float) -> float:
        """No stage that goes through the corpus grows more slowly than the corpus."""
        rate = math.log(late / early) / math.log(more / fewer) if early > 0 and late > 0 else 1
        return float(late * (pairs / more) ** max(rate, 1))

    def linear(stage: str) -> float:
        """For short times, which are too noisy to show a rate."""
        return last.seconds[stage] * pairs / more

    submitting = last.seconds[SUBMITTING]
    alone = submitting + sum(linear(stage) for stage in last.alone - {SUBMITTING})
    long = [stage for stage in last.tasks if stage not in last.alone and last.seconds[stage] > 1]
    shared = overhead * sum(
        grown(before.seconds[stage], last.seconds[stage]) if stage in long else linear(stage)
        for stage in last.seconds.keys() - last.alone - {PARSING}
    )
    shuffled = sum(grown(before.received[stage], size) for stage, size in last.received.items())
    minutes = [f"{seconds / 60:.1f} min" for seconds in (alone, alone + shared / slots)]
    return [f"{pairs:,}", format_size(shuffled), f"{(alone + shared) / 3600:.1f}", str(slots), *minutes]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--train", required=True, nargs="+", metavar="PREFIX")
    parser.add_argument("--dev", metavar="PREFIX")
    parser.add_argument("--langs", required=True)
    parser.add_argument("--pairs", required=True, type=int, nargs="+")
    parser.add_argument("--plan", nargs="+", default=[], metavar="PAIRS:SLOTS")
    parser.add_argument("--overhead", type=float, default=1, help="a cluster's CPU time against a local run's")
    parser.add_argument("--keep", metavar="FOLDER", help="where to leave the datasets")
    arguments = parser.parse_args()
    if arguments.plan and len(arguments.pairs) < 2:
        parser.error("--plan needs two sizes")
    print(f"{describe_machine()}. Importing took {time.process_time():.1f} s of CPU time, whatever the corpus.\n")
    logging.disable(logging.WARNING)  # Beam has much to say about its own defaults
    gc.freeze()  # these two as the command does
    keep_freed_memory()
    measured = {}
    for pairs in sorted(arguments.pairs):
        with tempfile.TemporaryDirectory() as folder:
            prefix = copy_corpus(arguments.train, [*arguments.langs.split("-"), "align"], Path(folder, "train"), pairs)
            measured[pairs] = measure(
                prefix, arguments.dev, arguments.langs, Path(arguments.keep or folder, str(pairs))
            )
        show(pairs, measured[pairs])
    rows = [plan(measured, *map(int, wanted.split(":")), arguments.overhead) for wanted in arguments.plan]
    if rows:
        print_table(["Pairs", "Shuffled", "Core-hours", "Slots", "On one worker", "Time"], rows)


if __name__ == "__main__":
    main()
