"""Shards the corpus in one streaming pass. A shard is a few slices of Arrow files in the scratch folder."""

import hashlib
import json
import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field

import numpy as np
import numpy.typing as npt
import pyarrow as pa
import pyarrow.compute as pc

from rulesel_core.base import storage
from rulesel_core.base.errors import UsageError
from rulesel_core.base.progress import Progress
from rulesel_core.base.threads import map_in_threads
from rulesel_core.base.work_files import read_work, write_work
from rulesel_core.corpus.pairs import PAIR_SCHEMA
from rulesel_core.corpus.reader import Corpus, PairReader
from rulesel_core.dataset.schema import SPLITS
from rulesel_core.generation.digest import PairDigest
from rulesel_core.generation.side_data import serialised
from rulesel_core.rules.grammar import Settings

AUTOMATIC_HOLDOUT = -1
"""Set aside one training pair in twenty, up to `_SAMPLE_PAIRS`."""
HOLDOUT_LIMIT = 200_000

_SAMPLE_PAIRS = 2000
_PIECE_BYTES = 8 << 20
_MOST_TOKENS, _FEWEST_TOKENS = 600_000, 10_000  # on the source side of a shard
_WORKERS_FOR_LITTLE = 8  # a small split is not cut finer for a large cluster, which may start a machine for it


@dataclass(frozen=True)
class Shard:
    split: str
    name: str  # unique in a job; names sort in the order of the corpus
    slices: tuple[tuple[str, int, int], ...]  # file, first row, rows
    held_out: int = -1  # pairs whose lot is at most this went to dev
    among: int | None = None  # how many shards the split has

    def read(self) -> pa.Table:
        tables = [pa.ipc.open_stream(read_work(url)).read_all().slice(*rows) for url, *rows in self.slices]
        pairs = pa.concat_tables(tables)
        return pairs.filter(_lots(pairs) > self.held_out) if self.held_out >= 0 else pairs


@dataclass
class Split:
    """What was read for one split."""

    pieces: list[tuple[str, int, int]] = field(default_factory=list)  # file, rows, source tokens
    digest: str = ""
    rejected: list[tuple[int, str]] = field(default_factory=list)
    notes: dict[str, int] = field(default_factory=dict)
    held_out: int = -1

    @property
    def pairs(self) -> int:
        return sum(rows for _, rows, _ in self.pieces)


@dataclass(frozen=True)
class Intake:
    splits: dict[str, Split]
    sample: pa.Table  # of the training pairs

    @property
    def digests(self) -> dict[str, str]:
        return {name: split.digest for name, split in self.splits.items()}

    def shards(self, workers: int) -> list[Shard]:
        return [shard for name, split in self.splits.items() for shard in _cut(name, split, workers)]

    def store(self, url: str) -> None:
        found = {name: [split.digest, split.rejected, split.notes] for name, split in self.splits.items()}
        write_work(url, json.dumps(found).encode())


def load_findings(url: str) -> dict[str, Split]:
    """The splits that `Intake.store` wrote, without their pieces."""
    stored = json.loads(read_work(url))
    return {
        name: Split([], digest, [*map(tuple, rejected)], notes) for name, (digest, rejected, notes) in stored.items()
    }


def store_shard(folder: str, split: str, pairs: pa.Table | pa.RecordBatch) -> Shard:
    """Make a shard of pairs in `PAIR_SCHEMA` that came from elsewhere. Sentence numbers must be unique in a split."""
    table = pa.table(pairs).cast(PAIR_SCHEMA)
    digest = PairDigest()
    digest.update(table)
    name = f"{split}-{pc.min(table['sentence']).as_py() or 0:010d}-{digest.hexdigest()[:12]}"
    url, rows, _ = _store_piece(storage.join(folder, f"{name}.arrow"), table)
    return Shard(split, name, ((url, 0, rows),))


def check_annotations(corpora: Mapping[str, Corpus], settings: Settings) -> None:
    """Refuse settings that need trees which the corpus lacks."""
    needs = [("--grammar ghkm", split, "target") for split in corpora if settings.grammar.string_to_tree]
    needs += [(f"--label-vectors {side}", "train", side) for side in settings.label_vectors]
    for flag, split, side in needs:
        lacking = [part for part in corpora[split].parts if getattr(part, f"{side}_trees") is None]
        # Label vectors make do with the trees of some parts. String-to-tree rules would lose the others whole.
        if lacking and (flag == "--grammar ghkm" or len(lacking) == len(corpora[split].parts)):
            raise UsageError(
                f"{flag} needs {side} trees, and {getattr(lacking[0], side).url} has none. "
                f"Put them in PREFIX.LANG.trees beside it, or name them with --{side}-trees."
            )


def take_in(
    corpora: Mapping[str, Corpus], folder: str, holdout: int = 0, settings: Settings | None = None, threads: int = 1
) -> Intake:
    """Read and check every split. With `holdout`, that many training pairs, drawn by lot, become dev.

    Target trees are read only if `settings` has a use for them. One thread cuts the files into lines and takes the
    digest; `threads` others parse the lines, and as many store the pairs.
    """
    settings = settings or Settings()
    check_annotations(corpora, settings)
    splits = {}
    lowest = _LowestLots(max(holdout, _SAMPLE_PAIRS))
    # The small splits come first, so that a fault in them shows before the long read.
    for name in sorted(corpora, key=lambda name: name == "train"):
        reader = PairReader(
            corpora[name],
            target_trees=settings.reads_target_trees and name == "train",
            trees_required=settings.grammar.string_to_tree,
            threads=threads,
        )
        batches = map(lowest.offer, reader) if name == "train" else reader
        with Progress(f"Reading {name}", unit="pairs") as progress:
            splits[name] = _store_split(storage.join(folder, name), batches, threads, progress)
        splits[name].rejected, splits[name].notes = reader.rejected, dict(reader.notes)
    train = splits["train"]
    if holdout:
        wanted = min(_SAMPLE_PAIRS, max(1, train.pairs // 20)) if holdout == AUTOMATIC_HOLDOUT else holdout
        if wanted >= train.pairs:
            raise UsageError(
                f"Cannot hold out {wanted:,} of {train.pairs:,} usable training pairs. Lower --holdout, or give --dev."
            )
        dev = lowest.take(wanted).sort_by("sentence")
        splits["dev"] = _store_split(storage.join(folder, "dev"), dev.to_batches(_SAMPLE_PAIRS))
        train.held_out = int(_lots(dev).max())
        train.digest = hashlib.sha256(f"{train.digest} without {wanted}".encode()).hexdigest()
    ordered = {name: splits[name] for name in SPLITS if name in splits}
    return Intake(ordered, lowest.take(_SAMPLE_PAIRS))


def _store_split(
    prefix: str, batches: Iterable[pa.RecordBatch], threads: int = 1, progress: Progress | None = None
) -> Split:
    digest = PairDigest()

    def named_pieces() -> Iterator[tuple[str, pa.Table]]:
        for piece in _pieces(batches):
            digest.update(piece)
            if progress is not None:
                progress.advance(piece.num_rows)
            # Named for all that was read so far, so that another job's piece is never taken for ours.
            yield f"{prefix}-{digest.hexdigest()[:16]}.arrow", piece

    pieces = list(map_in_threads(lambda named: _store_piece(*named), named_pieces(), threads))
    return Split(pieces, digest.hexdigest())


def _pieces(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.Table]:
    waiting, size = [], 0
    for batch in batches:
        waiting.append(batch)
        size += batch.get_total_buffer_size()
        if size >= _PIECE_BYTES:
            yield pa.Table.from_batches(waiting)
            waiting, size = [], 0
    if waiting:
        yield pa.Table.from_batches(waiting)


def _store_piece(url: str, pairs: pa.Table) -> tuple[str, int, int]:
    write_work(url, memoryview(serialised(pairs.combine_chunks(), None if storage.is_local(url) else "zstd")))
    return url, pairs.num_rows, len(pc.list_flatten(pairs["source"]))


def _cut(name: str, split: Split, workers: int) -> list[Shard]:
    """Shards with about equal tokens, and as many for each worker."""
    rows = np.cumsum([0, *(rows for _, rows, _ in split.pieces)])
    tokens = np.cumsum([0, *(tokens for _, _, tokens in split.pieces)])
    count = max(math.ceil(tokens[-1] / _MOST_TOKENS), min(4 * workers, tokens[-1] // _FEWEST_TOKENS))
    busy = min(workers, max(count, _WORKERS_FOR_LITTLE))
    count = -(-count // busy) * busy
    cuts = np.unique(np.interp(np.linspace(0, tokens[-1], count + 1), tokens, rows).round().astype(int)).tolist()
    shards = []
    for number, (start, end) in enumerate(zip(cuts, cuts[1:], strict=False)):
        slices = []
        for piece in range(np.searchsorted(rows, start, "right") - 1, np.searchsorted(rows, end)):
            first, last = max(start, int(rows[piece])), min(end, int(rows[piece + 1]))
            slices.append((split.pieces[piece][0], first - int(rows[piece]), last - first))
        shards.append(Shard(name, f"{name}-{number:06d}", tuple(slices), split.held_out, len(cuts) - 1))
    return shards


def _lots(pairs: pa.Table | pa.RecordBatch) -> npt.NDArray[np.int64]:
    """A different number for each sentence; the lowest lots lie evenly through the corpus (golden ratio hashing)."""
    lots: npt.NDArray[np.int64] = (pairs["sentence"].to_numpy().astype(np.int64) + 1) * 2654435761 % 2**32
    return lots


class _LowestLots:
    """The pairs with the lowest lots so far."""

    def __init__(self, size: int) -> None:
        self._size, self._bar = size, 2**32
        self._kept: list[pa.RecordBatch] = []
        self._rows = 0

    def offer(self, batch: pa.RecordBatch) -> pa.RecordBatch:
        self._kept.append(batch.take(np.flatnonzero(_lots(batch) <= self._bar)))
        self._rows += self._kept[-1].num_rows
        if self._rows > 2 * self._size:
            lowest = self.take(self._size)
            self._kept, self._rows, self._bar = lowest.to_batches(), lowest.num_rows, int(_lots(lowest).max())
        return batch

    def take(self, count: int) -> pa.Table:
        pairs = pa.Table.from_batches(self._kept)
        return pairs.take(np.argsort(_lots(pairs))[:count])
