"""What a tuning run keeps in its system's folder: `tuning.json`, and each iteration's hypotheses until it converges."""

import json
import zipfile
from collections.abc import Iterable
from dataclasses import asdict, dataclass, field

import numpy as np

from rulesel_core.base import folder_kinds, storage
from rulesel_core.base.errors import Damaged, UsageError
from rulesel_core.base.outputs import OutputFolder
from rulesel_core.translation.tuning.pool import Hypotheses, SparseRows

FORMAT_VERSION = 1
RECORD = "tuning.json"
HYPOTHESES = "hypotheses/"


@dataclass(frozen=True)
class Iteration:
    weights: dict[str, float]
    dev_bleu: float
    length_ratio: float
    hypotheses: int  # in the pool, with this iteration's
    seconds: float


@dataclass
class Record:
    identity: str  # a digest of all that decides the run
    iterations: list[Iteration] = field(default_factory=list)
    converged: bool = False
    format_version: int = FORMAT_VERSION
    language_model_checksum: str | None = None  # version 0.1.0 stored none

    @property
    def kept(self) -> int:
        return max(range(len(self.iterations)), key=lambda at: self.iterations[at].dev_bleu)

    @property
    def best(self) -> Iteration:
        return self.iterations[self.kept]


def claim(folder: str, overwrite: bool, inputs: Iterable[str] = ()) -> OutputFolder:
    return OutputFolder(folder, folder_kinds.SYSTEM, overwrite, inputs=inputs)


def open_record(folder: OutputFolder, fresh: Record) -> Record:
    """What this very run left there, or else `fresh`. Another run's work is in the way, unless it may be replaced."""
    url = folder.checked(RECORD)
    if folder.is_finished and not folder.overwrite:
        if not folder.holds(RECORD):
            raise Damaged(url, "it is missing", folder.kind.remedy)
        storage.check(url)
    if not folder.can_reuse(RECORD):
        return fresh
    try:
        stored = json.loads(storage.read_bytes(url))
        record = Record(**{**stored, "iterations": [Iteration(**one) for one in stored["iterations"]]})
    except (ValueError, KeyError, TypeError) as error:
        if folder.is_finished and not folder.overwrite:
            raise Damaged(url, repr(error), folder.kind.remedy) from error
        return fresh
    is_same = (record.identity, record.format_version) == (fresh.identity, FORMAT_VERSION)
    if is_same and record.language_model_checksum in (None, fresh.language_model_checksum):
        return record
    if record.iterations and not folder.overwrite:
        raise UsageError(
            f"{folder.url} holds a system tuned with other data or settings"
            f"{', namely another or a damaged language model' * is_same}. Choose another --out, or add --overwrite."
        )
    return fresh


def write_record(folder: str, record: Record) -> None:
    storage.write_bytes(storage.join(folder, RECORD), json.dumps(asdict(record), indent=1).encode() + b"\n")


def _hypotheses_name(iteration: int) -> str:
    return f"{HYPOTHESES}{iteration + 1}.npz"


def refuse_foreign_hypotheses(folder: OutputFolder, iterations: int) -> None:
    present = {HYPOTHESES + name for name in storage.names_in(storage.join(folder.url, HYPOTHESES))}
    folder.refuse_foreign(name for name in map(_hypotheses_name, range(min(iterations, 10_000))) if name in present)


def remove_hypotheses(folder: OutputFolder) -> None:
    folder.clear(keeping=lambda name: not name.startswith(HYPOTHESES))


def write_hypotheses(folder: str, iteration: int, hypotheses: Hypotheses, names: list[str]) -> None:
    sentences, statistics, dense, (starts, ids, values) = hypotheses
    arrays = {"starts": starts, "ids": ids, "values": values, "names": np.array(json.dumps(names))}
    with storage.create(storage.join(folder, _hypotheses_name(iteration))) as stream:
        np.savez(stream, sentences=sentences, statistics=statistics, dense=dense, **arrays)  # type: ignore[arg-type]


def read_hypotheses(folder: OutputFolder, iteration: int) -> tuple[Hypotheses, list[str]] | None:
    """With the names of all features up to that iteration. None if the file is missing or damaged."""
    if not folder.can_reuse(_hypotheses_name(iteration)):
        return None
    url = folder.checked(_hypotheses_name(iteration))
    try:
        with storage.open_binary(url) as stream, np.load(stream, allow_pickle=False) as stored:
            sparse = SparseRows(*(stored[name] for name in SparseRows._fields))
            hypotheses = Hypotheses(stored["sentences"], stored["statistics"], stored["dense"], sparse)
            return hypotheses, json.loads(stored["names"].item())
    except (zipfile.BadZipFile, ValueError, KeyError, EOFError):
        return None
