"""The Vowpal Wabbit learner. In each round every worker trains on its own part of the data; then the models merge.

`train_part` and `merge` stand alone, so that a cluster can run them too.
"""

import contextlib
import functools
import itertools
import os
import sys
import tempfile
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from rulesel_core.base.cancellation import Cancelled
from rulesel_core.base.children import Child
from rulesel_core.base.errors import UsageError
from rulesel_core.base.outputs import temporary_files
from rulesel_core.features.featurise import Features
from rulesel_core.features.vw_lines import LineWriter
from rulesel_core.features.vw_text import line_writer, vw_options
from rulesel_core.model.card import VW_MODEL, Recipe
from rulesel_core.model.learner import Prepared, Round, Share, Watch, Weights, deal, in_parallel, shuffled_runs

EXAMPLES_TOGETHER = 8  # of one row, which keeps their weights in the cache
INERTIA = 4.0
"""The squared gradients start here. From 0, a weight's first step is a full one however small its gradient is."""
TUNED_PARTS = 2
"""The default steps were chosen for the mean of so many parts, which is nearly as good as one VW."""

# A VW model file is a header and then one of these for each weight in use. VW predicts costs, so its signs are ours
# reversed. Its own `merge_models` makes six copies of the table and takes longer than a round.
RECORD = np.dtype([("index", "<u4"), ("value", "<f4"), ("square", "<f4")])
_PREDICTION_RECORD = np.dtype([("index", "<u4"), ("value", "<f4")])
_PIECE = 1 << 17  # weights at a time, so that no temporary array is as large as the table


@dataclass(frozen=True)
class Part:
    """One worker's task in one round."""

    recipe: Recipe
    shares: tuple[Share, ...]
    learning_rate: float
    seed: tuple[int, ...]


def parts_of(recipe: Recipe, work: Round, dealt: Sequence[tuple[Share, ...]]) -> list[Part]:
    """Each of many parts meets few examples, and makes up for that with longer steps.

    Not so with a local model, whose weights each belong to one source side, and so mostly to one part.
    """
    learning_rate = work.learning_rate * (1 if recipe.system.local else max(len(dealt) / TUNED_PARTS, 1) ** 0.25)
    return [Part(recipe, shares, learning_rate, (*work.seed, number)) for number, shares in enumerate(dealt)]


PartRunner = Callable[[Weights, Recipe, Round, int, Watch], None]
"""Does `VwLearner.learn` elsewhere, with up to so many parts."""


@dataclass(frozen=True)
class VwLearner:
    recipe: Recipe
    workers: int
    scratch: str | None = None  # a local folder; the system's by default
    run_parts: PartRunner | None = None  # threads of this process by default

    def initial_weights(self) -> Weights:
        return initial_weights(self.recipe)

    def learn(self, weights: Weights, work: Round, watch: Watch) -> None:
        if self.run_parts:
            self.run_parts(weights, self.recipe, work, self.workers, watch)
            return
        parts = parts_of(self.recipe, work, deal(work.groups, self.workers, self.recipe.draw))
        merge(weights, parts, in_parallel(lambda part: train_part(weights, part, watch, self.scratch), parts, watch))

    def extra_files(self, values: np.ndarray) -> dict[str, bytes]:
        pieces = [_header(self.recipe.bits, vw_options(self.recipe.system), "--predict_only_model")]
        for number, piece in enumerate(_pieces(values)):
            used = np.flatnonzero(piece)
            pieces.append(np.rec.fromarrays([used + number * _PIECE, -piece[used]], _PREDICTION_RECORD).tobytes())
        return {VW_MODEL: b"".join(pieces)}


def initial_square(recipe: Recipe) -> float:
    return 0 if recipe.system.paper else INERTIA


def initial_weights(recipe: Recipe) -> Weights:
    weights = Weights.zeros(recipe.bits)
    if square := initial_square(recipe):
        weights.squares[:] = square
    return weights


def train_part(start: Weights, part: Part, watch: Watch | None = None, scratch: str | None = None) -> np.ndarray:
    """Run one VW from `start` over a part, through a pipe. Returns a `RECORD` for each weight that it changed."""
    watch = watch or Watch()
    bits = part.recipe.bits

    def prepare(features: Features) -> LineWriter:
        return line_writer(features, features.vocabulary.vw_numbers(bits), without_common=not part.recipe.system.paper)

    def text() -> Iterator[bytes]:
        for writer, examples, candidates in part_runs(part, prepare):
            yield writer.lines(examples)
            watch.advance(candidates)
            if watch.cancelled.is_set():
                raise Cancelled  # VW need not write a model that nobody will read
            if watch.over:
                return

    header = _header(bits, vw_options(part.recipe.system))
    with temporary_files(scratch, ".rulesel-vw-", VW_MODEL, f"{VW_MODEL}.writing") as folder:
        model = Path(folder, VW_MODEL)
        with model.open("wb") as stream:
            stream.write(header)
            stream.writelines(records.data for records in _records(start))
        _run_vw(["-i", str(model), "-f", str(model), "-l", str(part.learning_rate)], text())
        return _changed(_read_records(model, header, bits), start)


def part_runs(part: Part, prepare: Callable[[Features], Prepared]) -> Iterator[tuple[Prepared, np.ndarray, int]]:
    return shuffled_runs(part.shares, part.recipe, part.seed, prepare, together=EXAMPLES_TOGETHER, candidates=1000)


def merge(weights: Weights, parts: Sequence[Part], results: Iterable[np.ndarray]) -> None:
    """Move `weights` to about where one VW would be after all the parts. `results` are those of `train_part`.

    A weight that the parts meet often settles in each of them, and then their mean is right. One that they meet rarely
    has only begun to move, and one VW would have made all those moves in turn. A mean loses most of that sum, so with
    many parts each weight gets a blend of the two, by how far it could settle.
    """
    means, evidence = np.zeros((2, len(weights.table)), np.float32)
    sums = np.zeros_like(means) if len(parts) > TUNED_PARTS else None
    for records in itertools.chain.from_iterable(map(_pieces, results)):
        index = records["index"].astype(np.intp)
        before = Weights(weights.table.take(index, axis=0))
        seen, moves = (
            np.maximum(records["square"] - before.squares, np.float32(1e-12)),
            records["value"] - before.values,
        )
        means[index] += seen * moves
        evidence[index] += seen
        if sums is not None:
            sums[index] += moves * _damping(before.squares, seen)
    np.divide(means, evidence, out=means, where=evidence > 0)
    if sums is not None:
        # Weights of features that occur together correct the same error, so their sums overshoot before any one has
        # settled, and the more so with more parts. The factor was chosen on dev; 2 made 24 parts diverge.
        step = max(len(parts) / 2, 2) * parts[0].learning_rate
        for squares, seen, mean, summed in zip(*map(_pieces, (weights.squares, evidence, means, sums)), strict=True):
            damping = np.maximum(_damping(squares, seen), np.float32(1e-12))
            # The step times the curvature, for which squared gradients stand.
            settled = step * seen / np.maximum(np.sqrt(squares + seen), np.float32(1e-12))
            mean += (summed / damping - mean) / (1 + settled)
    weights.values[:] += means
    weights.squares[:] += evidence


def _damping(squares: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """Twice what AdaGrad divides gradients by, on average, while their sum of squares grows by `seen`."""
    damping: np.ndarray = np.sqrt(squares) + np.sqrt(squares + seen)
    return damping


def _pieces(array: np.ndarray) -> Iterator[np.ndarray]:
    return (array[start : start + _PIECE] for start in range(0, len(array), _PIECE))


def _records(weights: Weights) -> Iterator[np.ndarray]:
    for number, piece in enumerate(map(Weights, _pieces(weights.table))):
        used = np.flatnonzero(piece.squares)
        yield np.rec.fromarrays([used + number * _PIECE, -piece.values[used], piece.squares[used]], RECORD)


def _changed(records: np.ndarray, start: Weights) -> np.ndarray:
    """Those that differ from `start`, with our signs. They are moved to the front of `records`."""
    count = 0
    for piece in _pieces(records):
        piece["value"] *= -1
        before = Weights(start.table.take(piece["index"], axis=0))
        changed = piece[(piece["square"] != before.squares) | (piece["value"] != before.values)]
        records[count : count + len(changed)] = changed
        count += len(changed)
    return records[:count]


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
        _run_vw([*kept, "--sparse_weights", "-f", str(model), *options], [])  # no table to allocate
        return model.read_bytes()


def _run_vw(options: list[str], text: Iterable[bytes]) -> None:
    usual = ["--quiet", "--holdout_off", "-d", "/dev/stdin", "--example_queue_limit", "512"]
    # VW's time goes into cache misses all over its table. Huge pages (glibc 2.35 on) spare it the misses of the TLB.
    tunables = ":".join(filter(None, ["glibc.malloc.hugetlb=1", os.environ.get("GLIBC_TUNABLES")]))
    arguments = [*usual, "--loss_function", "logistic", *options]
    with Child("vowpalwabbit.__main__:main", arguments, {"GLIBC_TUNABLES": tunables}) as vw:
        _work_in_long_turns(vw.pid, vw.input.fileno())
        with contextlib.suppress(BrokenPipeError):
            vw.input.writelines(text)
        if vw.finish():
            raise vw.failure(
                "Vowpal Wabbit", "lower --workers or --bits. The same command continues from the last checkpoint"
            )


def _work_in_long_turns(process: int, pipe: int) -> None:
    """VW's learner wakes its parser for every line, which in turn wakes us. With all cores busy those switches are
    costly. As batch work, and with room to run ahead, each waits for its turn instead."""
    if sys.platform == "linux":
        import fcntl

        with contextlib.suppress(OSError):
            os.sched_setscheduler(process, os.SCHED_BATCH, os.sched_param(0))
            fcntl.fcntl(pipe, fcntl.F_SETPIPE_SZ, 1 << 20)
