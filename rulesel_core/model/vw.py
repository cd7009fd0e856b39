"""The Vowpal Wabbit learner. In each round every worker trains on its own part of the data; then the models merge.

`train_part` and `merge` stand alone, so that a cluster can run them too.
"""

import contextlib
import functools
import os
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from rulesel_core.base.errors import UsageError
from rulesel_core.features.featurise import Features
from rulesel_core.features.vw_lines import LineWriter
from rulesel_core.features.vw_text import line_writer, vw_options
from rulesel_core.model.card import VW_MODEL, Recipe
from rulesel_core.model.learner import Prepared, Round, Share, Watch, Weights, deal, in_parallel, lessons

EXAMPLES_PER_VISIT = 8  # of one row at a time, which keeps their weights in the cache

# A VW model file is a header and then one of these for each weight in use. VW predicts costs, so its signs are ours
# reversed. Its own `merge_models` makes six copies of the table and takes longer than a round.
RECORD = np.dtype([("index", "<u4"), ("value", "<f4"), ("square", "<f4")])
_PREDICTION_RECORD = np.dtype([("index", "<u4"), ("value", "<f4")])


@dataclass(frozen=True)
class Part:
    """One worker's task in one round."""

    recipe: Recipe
    shares: tuple[Share, ...]
    learning_rate: float
    seed: tuple[int, ...]


PartRunner = Callable[[Weights, Sequence[Part], Watch], Iterable[np.ndarray]]
"""Gives `train_part`'s result for each part, in order."""


@dataclass(frozen=True)
class VwLearner:
    recipe: Recipe
    workers: int
    scratch: str | None = None  # a local folder; the system's by default
    run_parts: PartRunner | None = None  # threads of this process by default

    def learn(self, weights: Weights, work: Round, watch: Watch) -> None:
        parts = [
            Part(self.recipe, shares, work.learning_rate, (*work.seed, number))
            for number, shares in enumerate(deal(work.groups, self.workers))
        ]
        merge(weights, (self.run_parts or self._run_here)(weights, parts, watch))

    def _run_here(self, weights: Weights, parts: Sequence[Part], watch: Watch) -> list[np.ndarray]:
        return in_parallel(lambda part: train_part(weights, part, watch, self.scratch), parts, watch)

    def extra_files(self, values: np.ndarray) -> dict[str, bytes]:
        used = np.flatnonzero(values)
        records = np.empty(len(used), _PREDICTION_RECORD)
        records["index"], records["value"] = used, -values[used]
        return {
            VW_MODEL: _header(self.recipe.bits, vw_options(self.recipe.system), "--predict_only_model")
            + records.tobytes()
        }


def train_part(start: Weights, part: Part, watch: Watch | None = None, scratch: str | None = None) -> np.ndarray:
    """Run one VW from `start` over a part, through a pipe. Returns a `RECORD` for each weight that it changed."""
    watch = watch or Watch()
    bits = part.recipe.bits

    def prepare(features: Features) -> LineWriter:
        return line_writer(features, features.vocabulary.vw_numbers(bits))

    def text() -> Iterator[bytes]:
        for writer, examples, candidates in part_lessons(part, prepare):
            yield writer.lines(examples)
            watch.advance(candidates)
            if watch.over:
                return

    header = _header(bits, vw_options(part.recipe.system))
    with tempfile.TemporaryDirectory(prefix="rulesel-vw-", dir=scratch) as folder:
        model = Path(folder, VW_MODEL)
        with model.open("wb") as stream:
            stream.write(header)
            stream.write(_records(start).data)
        _run_vw(["-i", str(model), "-f", str(model), "-l", str(part.learning_rate)], text(), folder)
        records = _read_records(model, header, bits)
    index = records["index"]
    records["value"] *= -1
    return records[(records["square"] != start.squares[index]) | (records["value"] != start.values[index])]


def part_lessons(part: Part, prepare: Callable[[Features], Prepared]) -> Iterator[tuple[Prepared, np.ndarray, int]]:
    random = np.random.default_rng(part.seed)
    return lessons(part.shares, part.recipe.system, random, prepare, visit=EXAMPLES_PER_VISIT, candidates=1000)


def merge(weights: Weights, results: Iterable[np.ndarray]) -> None:
    """Move `weights` to the mean of the parts' results, each counted by the squared gradients it saw for that weight.

    So a weight that one part alone has met keeps all it learned there.
    """
    moves, evidence = np.zeros_like(weights.values), np.zeros_like(weights.squares)
    for records in results:
        index = records["index"].astype(np.intp)
        seen = np.maximum(records["square"] - weights.squares[index], np.float32(1e-12))
        moves[index] += seen * (records["value"] - weights.values[index])
        evidence[index] += seen
    weights.values[:] += np.divide(moves, evidence, out=moves, where=evidence > 0)
    weights.squares[:] += evidence


def _records(weights: Weights) -> np.ndarray:
    used = np.flatnonzero(weights.squares)
    records = np.empty(len(used), RECORD)
    records["index"], records["value"], records["square"] = used, -weights.values[used], weights.squares[used]
    return records


def _read_records(model: Path, header: bytes, bits: int) -> np.ndarray:
    # Headers differ only in the length of one string, the options.
    options = header.index(b" --")
    with model.open("rb") as stream:
        start = len(header) + stream.read(2 * len(header)).find(b"\0", options) - header.index(b"\0", options)
    size = model.stat().st_size - start
    if size >= 0 and size % RECORD.itemsize == 0:
        records = np.fromfile(model, RECORD, offset=start)
        if (records["index"][1:] > records["index"][:-1]).all() and not (records["index"][-1:] >> bits).any():
            return records
    raise UsageError(
        "Vowpal Wabbit wrote a model that rulesel cannot read. Check that the disk is not full; "
        "otherwise install vowpalwabbit 9.11, or use --learner softmax."
    )


@functools.cache
def _header(bits: int, learning: tuple[str, ...], *options: str) -> bytes:
    """A model that has learned nothing."""
    with tempfile.TemporaryDirectory(prefix="rulesel-vw-") as folder:
        model = Path(folder, VW_MODEL)
        # Every feature's value is 1, so VW's default `--normalized` would only cost time.
        kept = [*learning, "--adaptive", "--invariant", "-b", str(bits)]
        _run_vw([*kept, "--sparse_weights", "-f", str(model), *options], [], folder)  # no table to allocate
        return model.read_bytes()


def _run_vw(options: list[str], text: Iterable[bytes], folder: str) -> None:
    command = [sys.executable, "-m", "vowpalwabbit", "--quiet", "--holdout_off", "-d", "/dev/stdin"]
    command += ["--example_queue_limit", "4096"]
    # VW's time goes into cache misses all over its table. Huge pages (glibc 2.35 on) spare it the misses of the TLB.
    tunables = ":".join(filter(None, ["glibc.malloc.hugetlb=1", os.environ.get("GLIBC_TUNABLES")]))
    environment = {**os.environ, "GLIBC_TUNABLES": tunables}
    with tempfile.TemporaryFile(dir=folder) as log:
        process = subprocess.Popen(
            [*command, "--loss_function", "logistic", *options],
            stdin=subprocess.PIPE,
            stdout=log,
            stderr=log,
            env=environment,
        )
        assert process.stdin is not None
        try:
            _work_in_long_turns(process.pid, process.stdin.fileno())
            with contextlib.suppress(BrokenPipeError), process.stdin:
                process.stdin.writelines(text)
            status = process.wait()
        finally:
            process.kill()
            process.wait()
        if status:
            log.seek(0)
            last_line = log.read().decode(errors="replace").strip().rpartition("\n")[2]
            raise UsageError(
                f"Vowpal Wabbit ended with status {status} ({last_line or 'no message'}). If memory ran out, lower "
                "--workers or --bits. The same command continues from the last checkpoint."
            )


def _work_in_long_turns(process: int, pipe: int) -> None:
    """VW's learner wakes its parser for every line, which in turn wakes us. With all cores busy those switches are
    costly. As batch work, and with room to run ahead, each waits for its turn instead."""
    if sys.platform == "linux":
        import fcntl

        with contextlib.suppress(OSError):
            os.sched_setscheduler(process, os.SCHED_BATCH, os.sched_param(0))
            fcntl.fcntl(pipe, fcntl.F_SETPIPE_SZ, 1 << 20)
