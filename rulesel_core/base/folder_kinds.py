"""The kinds of folder that rulesel writes, and how to know one of version 0.1.0, which has no file list."""

import json
import re
import zipfile
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

from rulesel_core.base import storage

Listed = dict[str, int | None]
"""Files by their path within a folder, each with its size if that is known."""

_NOT_OURS = (OSError, ValueError, LookupError, TypeError, AttributeError, RecursionError, zipfile.BadZipFile)
_ESTIMATE = re.compile(r"lm-\d+-[0-9a-f]{16}\.binary")


@dataclass(frozen=True)
class FolderKind:
    name: str
    command: str  # that makes one
    description: str = ""  # the file that is written last, and so marks a finished folder
    names: tuple[str, ...] = ()  # of the other files, and of the `folders/`, that any such folder may come to hold
    readers: tuple[tuple[str, Callable[[str], Listed]], ...] = ()  # each fails on a file that is not ours
    wants_empty: bool = False  # a new one goes among other files only with --overwrite

    @property
    def file_list(self) -> str:
        return f"rulesel-{self.name}.files"

    @property
    def remedy(self) -> str:
        return (
            f"Copy the {self.name} again, or make it again with `rulesel {self.command} --overwrite`. "
            f"If you changed the file on purpose, delete {self.file_list} to turn the checks off."
        )

    def described_files(self, folder: str) -> Listed:
        """What the folder's own descriptions list, with themselves. They are known by their content."""
        found: Listed = {}
        for name, read in self.readers:
            try:
                found |= {name: None, **read(storage.join(folder, name))}
            except _NOT_OURS:
                continue
        return {name: size for name, size in found.items() if is_inside(name)}


def is_inside(name: object) -> bool:
    """A list that names a file elsewhere must not have it deleted."""
    return isinstance(name, str) and "\0" not in name and not {"", ".", ".."} & set(name.split("/"))


def _fields(url: str, *required: str) -> Any:
    stored = json.loads(storage.read_bytes(url))
    if not stored.keys() >= set(required):
        raise KeyError(required)
    return stored


def _unsized(names: Iterable[str]) -> Listed:
    return dict.fromkeys(names)


def _of_manifest(url: str) -> Listed:
    shards = _fields(url, "format_version", "settings", "rules_in_two_sentences", "source_sides")["shards"]
    sizes = {shard["path"]: shard["bytes"] for part in shards.values() for shard in part}
    return sizes | _unsized(["README.md", "rejected.tsv"])


def _of_marker(url: str) -> Listed:
    _fields(url, "note")["note"].index("Run the same `rulesel` command")
    return {}


def _of_card(url: str) -> Listed:
    learner = _fields(url, "format_version", "table_id", "training_id")["recipe"]["learner"]
    return _unsized(["weights.npy", *["model.vw"] * (learner == "vw")])


def _of_checkpoint(url: str) -> Listed:
    with storage.open_binary(url) as stream, zipfile.ZipFile(stream) as archive:
        json.loads(archive.read("position.json"))["training_id"]
    return {}


def _of_system(url: str) -> Listed:
    stored = _fields(url, "format_version", "table_id", "language_model_id", "weights")
    folder, _, name = stored["language_model"].rpartition("/")
    return _unsized([name] * (folder == stored["folder"] and bool(_ESTIMATE.fullmatch(name))))


def _of_tuning(url: str) -> Listed:
    stored = _fields(url, "format_version", "identity")
    count = 0 if stored["converged"] else len(stored["iterations"])
    return _unsized(f"hypotheses/{number + 1}.npz" for number in range(count))


def _of_preparation(url: str) -> Listed:
    return dict(_fields(url, "format_version", "settings", "inputs", "splits")["files"])


def _of_results(url: str) -> Listed:
    stored, names = _fields(url, "format_version", "datasets", "comparisons", "left_out"), []
    for row in stored["systems"]:
        if row["name"] != "baseline" and row["accuracy"] is not None:
            names.append(f"{row['dataset']}/{row['name'].replace(':', '-')}/{stored['split']}-outcomes.npz")
        names += [f"{run['folder']}/test.{ending}" for run in row["runs"] for ending in ("json", "txt")]
    return _unsized(names)


CORPUS = FolderKind("corpus", "prepare", "prepare.json", ("dropped.jsonl",), (("prepare.json", _of_preparation),))
DATASET = FolderKind(
    "dataset",
    "generate",
    "manifest.json",
    ("README.md", "rejected.tsv", "UNFINISHED", "rules/", "train/", "dev/", "test/", "sentences/", "matches/"),
    (("manifest.json", _of_manifest), ("UNFINISHED", _of_marker)),
    wants_empty=True,
)
MODEL = FolderKind(
    "model",
    "train",
    "model.json",
    ("weights.npy", "checkpoint.npz"),
    (("model.json", _of_card), ("checkpoint.npz", _of_checkpoint)),
    wants_empty=True,
)
SYSTEM = FolderKind(
    "system",
    "tune",
    "system.json",
    ("tuning.json", "hypotheses/"),
    (("system.json", _of_system), ("tuning.json", _of_tuning)),
    wants_empty=True,
)
EXPERIMENT = FolderKind("experiment", "experiment", "experiment.json", (), (("experiment.json", _of_results),))
GRAMMARS = FolderKind("grammars", "score")
WORK = FolderKind("work", "generate")
"""Of work files, which carry their own checksums."""

DESCRIBED = (CORPUS, DATASET, MODEL, SYSTEM, EXPERIMENT)
