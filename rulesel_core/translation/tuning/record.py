"""What a tuning run keeps in its system's folder: `tuning.json`, and each iteration's hypotheses until it converges."""

import contextlib
import json
import os
import zipfile
from collections.abc import Iterator
from dataclasses import asdict, dataclass, field

import numpy as np

from rulesel_core.base import storage
from rulesel_core.base.errors import UsageError
from rulesel_core.base.locking import lock_folder
from rulesel_core.translation.tuning.pool import Hypotheses, SparseRows
from rulesel_core.translation.tuning.texts import is_estimate

FORMAT_VERSION = 1
RECORD = "tuning.json"
HYPOTHESES = "hypotheses"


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

    @property
    def kept(self) -> int:
        return max(range(len(self.iterations)), key=lambda at: self.iterations[at].dev_bleu)

    @property
    def best(self) -> Iteration:
        return self.iterations[self.kept]


@contextlib.contextmanager
def claim(folder: str) -> Iterator[None]:
    """Keep other runs out of a local folder. An object store has no lock."""
    if not storage.is_local(folder):
        yield
        return
    folder = storage.absolute(folder)
    if os.path.isfile(folder):
        raise UsageError(f"{folder} is a file, and a folder is needed. Choose another --out.")
    os.makedirs(folder, exist_ok=True)
    handle = lock_folder(folder)
    try:
        yield
    finally:
        os.close(handle)


def check_free(folder: str, overwrite: bool) -> None:
    """Refuse a folder that holds something other than a tuning run, or what one leaves before its first record."""
    names = [name for name in storage.names_in(folder) if not (name.endswith(".partial") or is_estimate(name))]
    if names and RECORD not in names and not overwrite:
        raise UsageError(f"{folder} is not empty. Choose another --out, or add --overwrite.")


def open_record(folder: str, identity: str, overwrite: bool) -> Record:
    """What this very run left there, or a fresh record. Another run's work is in the way, unless `overwrite`."""
    check_free(folder, overwrite)
    url = storage.join(folder, RECORD)
    if not storage.exists(url):
        return Record(identity)
    problem = f"{folder} holds a system tuned with other data or settings"
    try:
        stored = json.loads(storage.read_bytes(url))
        if (stored["identity"], stored["format_version"]) == (identity, FORMAT_VERSION):
            return Record(**{**stored, "iterations": [Iteration(**one) for one in stored["iterations"]]})
        overwrite = overwrite or not stored["iterations"]
    except (ValueError, KeyError, TypeError) as error:
        problem = f"{url} is damaged ({error!r})"
    if not overwrite:
        raise UsageError(f"{problem}. Choose another --out, or add --overwrite.")
    return Record(identity)


def write_record(folder: str, record: Record) -> None:
    storage.write_bytes(storage.join(folder, RECORD), json.dumps(asdict(record), indent=1).encode() + b"\n")


def _hypotheses_url(folder: str, iteration: int) -> str:
    return storage.join(folder, HYPOTHESES, f"{iteration + 1}.npz")


def write_hypotheses(folder: str, iteration: int, hypotheses: Hypotheses, names: list[str]) -> None:
    sentences, statistics, dense, (starts, ids, values) = hypotheses
    arrays = {"starts": starts, "ids": ids, "values": values, "names": np.array(json.dumps(names))}
    with storage.create(_hypotheses_url(folder, iteration)) as stream:
        np.savez(stream, sentences=sentences, statistics=statistics, dense=dense, **arrays)  # type: ignore[arg-type]


def read_hypotheses(folder: str, iteration: int) -> tuple[Hypotheses, list[str]]:
    """With the names of all features up to that iteration."""
    url = _hypotheses_url(folder, iteration)
    try:
        with storage.open_binary(url) as stream, np.load(stream) as stored:
            sparse = SparseRows(*(stored[name] for name in SparseRows._fields))
            hypotheses = Hypotheses(stored["sentences"], stored["statistics"], stored["dense"], sparse)
            return hypotheses, json.loads(stored["names"].item())
    except (FileNotFoundError, zipfile.BadZipFile, ValueError, KeyError, EOFError) as error:
        raise UsageError(f"{url} is missing or damaged ({error}). Delete {folder} and tune again.") from error
