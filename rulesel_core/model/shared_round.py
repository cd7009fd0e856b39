"""One round of VW training whose steps meet only through files, so that each may run on another machine."""

import json
from dataclasses import astuple, dataclass

import numpy as np

from rulesel_core.base import storage
from rulesel_core.base.checksums import CheckedUrl, Checksums
from rulesel_core.base.folder_kinds import DATASET
from rulesel_core.base.work_files import read_work, write_work
from rulesel_core.dataset.reader import RowGroup
from rulesel_core.model.card import Recipe
from rulesel_core.model.learner import Round, Share, Watch, Weights, deal_by, row_costs
from rulesel_core.model.vw import RECORD, Part, initial_square, initial_weights, merge, parts_of, train_part


@dataclass(frozen=True)
class SharedRound:
    """`prepare` and `result` run on the submitting machine, and read nothing of the dataset.

    Every step may be repeated: it writes whole files, and the same ones again.
    """

    folder: str
    recipe: Recipe
    workers: int
    deadline: float

    @staticmethod
    def file_names(workers: int) -> list[str]:
        numbered = (f"{name}-{number}" for name in ("costs", "changes") for number in range(workers))
        return ["start", "round", "shares", "merged", "candidates", *numbered]

    def prepare(self, start: Weights, work: Round) -> None:
        self._write_weights("start", start)
        groups = [(*astuple(group), getattr(group.url, "sums", None)) for group in work.groups]
        self._write("round", json.dumps([groups, work.learning_rate, work.seed, work.candidates], default=int).encode())

    def measure(self, worker: int) -> int:
        """Find the costs of the rows in one worker's turn of the row groups. Returns the number of those groups."""
        costs = [row_costs(group, self.recipe.draw) for group in self._round().groups[worker :: self.workers]]
        self._write(f"costs-{worker}", b"".join(np.append(len(rows), rows).tobytes() for rows in costs))
        return len(costs)

    def deal(self, measured: int) -> list[int]:
        """Once so many groups are measured. Returns the numbers of the parts."""
        groups, costs = self._round().groups, {}
        for worker in range(min(self.workers, measured)):
            stored = np.frombuffer(self._read(f"costs-{worker}"), np.int64)
            for group in groups[worker :: self.workers]:
                costs[group], stored = np.split(stored[1:], stored[:1])
        numbers = {group: number for number, group in enumerate(groups)}
        dealt = deal_by(groups, [costs[group] for group in groups], self.workers)
        shares = [[(numbers[share.group], share.start, share.end) for share in part] for part in dealt]
        self._write("shares", json.dumps(shares).encode())
        return list(range(len(dealt)))

    def train(self, number: int) -> int:
        """Train on one part. Returns the number of its candidates that were read before the deadline."""
        counts: list[int] = []
        records = train_part(self._read_weights("start"), self._parts()[number], Watch(counts.append, self.deadline))
        self._write(f"changes-{number}", records.tobytes())
        return sum(counts)

    def merge(self, candidates: int) -> None:
        weights, parts = self._read_weights("start"), self._parts()
        merge(weights, parts, (np.frombuffer(self._read(f"changes-{number}"), RECORD) for number in range(len(parts))))
        self._write_weights("merged", weights)
        self._write("candidates", b"%d" % candidates)

    def result(self) -> tuple[Weights, int]:
        return self._read_weights("merged"), int(self._read("candidates"))

    def _round(self) -> Round:
        stored, learning_rate, seed, candidates = json.loads(self._read("round"))
        groups = tuple(
            RowGroup(CheckedUrl.of(url, sums and Checksums(*sums), DATASET.remedy), *rest)
            for url, *rest, sums in stored
        )
        return Round(groups, learning_rate, tuple(seed), candidates)

    def _parts(self) -> list[Part]:
        work, stored = self._round(), json.loads(self._read("shares"))
        dealt = [tuple(Share(work.groups[number], start, end) for number, start, end in part) for part in stored]
        return parts_of(self.recipe, work, dealt)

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
