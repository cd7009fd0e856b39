"""One round of VW training whose steps meet only through files, so that each may run on another machine."""

import json
from collections.abc import Sequence
from dataclasses import astuple, dataclass

import numpy as np

from rulesel_core.base import storage
from rulesel_core.base.checksums import CheckedUrl, Checksums
from rulesel_core.base.folder_kinds import DATASET
from rulesel_core.base.work_files import read_work, write_work
from rulesel_core.dataset.reader import RowGroup
from rulesel_core.model.card import Recipe
from rulesel_core.model.learner import Share, Watch, Weights
from rulesel_core.model.vw import RECORD, Part, initial_square, initial_weights, merge, train_part


@dataclass(frozen=True)
class SharedRound:
    """Every step may be repeated: it writes whole files, and the same ones again."""

    folder: str
    recipe: Recipe
    parts: int
    deadline: float

    @staticmethod
    def file_names(parts: int) -> list[str]:
        numbered = (f"{name}-{number}" for name in ("part", "changes") for number in range(parts))
        return ["start", "merged", "candidates", *numbered]

    def prepare(self, start: Weights, parts: Sequence[Part]) -> None:
        self._write_weights("start", start)
        for number, part in enumerate(parts):
            shares = [(*astuple(share), getattr(share.group.url, "sums", None)) for share in part.shares]
            self._write(f"part-{number}", json.dumps([shares, part.learning_rate, part.seed], default=int).encode())

    def train(self, number: int) -> int:
        """Train on one part. Returns the number of its candidates that were read before the deadline."""
        stored, learning_rate, seed = json.loads(self._read(f"part-{number}"))
        shares = tuple(
            Share(RowGroup(CheckedUrl.of(url, sums and Checksums(*sums), DATASET.remedy), *group), start, end)
            for (url, *group), start, end, sums in stored
        )
        counts: list[int] = []
        part = Part(self.recipe, shares, learning_rate, tuple(seed))
        records = train_part(self._read_weights("start"), part, Watch(counts.append, self.deadline))
        self._write(f"changes-{number}", records.tobytes())
        return sum(counts)

    def merge(self, candidates: int) -> None:
        weights = self._read_weights("start")
        merge(weights, (np.frombuffer(self._read(f"changes-{number}"), RECORD) for number in range(self.parts)))
        self._write_weights("merged", weights)
        self._write("candidates", b"%d" % candidates)

    def result(self) -> tuple[Weights, int]:
        return self._read_weights("merged"), int(self._read("candidates"))

    def _read(self, name: str) -> bytes:
        return read_work(storage.join(self.folder, name))

    def _write(self, name: str, data: bytes) -> None:
        write_work(storage.join(self.folder, name), data)

    def _read_weights(self, name: str) -> Weights:
        records, weights = np.frombuffer(self._read(name), RECORD), initial_weights(self.recipe)
        weights.values[records["index"]], weights.squares[records["index"]] = records["value"], records["square"]
        return weights

    def _write_weights(self, name: str, weights: Weights) -> None:
        used = np.flatnonzero(np.logical_or(weights.values, weights.squares != initial_square(self.recipe)))
        self._write(name, np.rec.fromarrays([used, weights.values[used], weights.squares[used]], RECORD).tobytes())
