"""The folder of a prepared corpus. `prepare.json` is written last, and unfinished work waits in `.unfinished/`."""

import json
import os
from collections.abc import Iterable, Sequence
from typing import Any

from rulesel_core.base import storage
from rulesel_core.base.errors import UsageError
from rulesel_core.corpus.compression import SUFFIXES
from rulesel_core.corpus.pairs import SPLITS

RECORD = "prepare.json"
DROPPED = "dropped.jsonl"
WORK = ".unfinished"
FORMAT_VERSION = 1


class CorpusFolder:
    def __init__(self, url: str, languages: tuple[str, str], inputs: Sequence[str]) -> None:
        self.url, self.work = url, storage.join(storage.absolute(url), WORK)
        self._sizes: dict[str, int] = {}
        system, path = storage.filesystem(url)
        if system.isfile(path):
            raise UsageError(f"--out {url} is a file. Name a folder.")
        endings = ["align", "lines"]
        endings += [language + kind for language in languages for kind in ("", ".factors", ".trees", ".conllu")]
        # All that a prefix would find here, since a stale file would be read with the new ones.
        names = [f"{split}.{ending}{suffix}" for split in SPLITS for ending in endings for suffix in ("", *SUFFIXES)]
        self._present = sorted({*names, RECORD, DROPPED}.intersection(storage.names_in(url)))
        taken = {_real(storage.join(url, name)) for name in self._present}
        if clash := next((name for name in inputs if _real(name) in taken), None):
            raise UsageError(f"--out {url} holds the input {clash}, which would be replaced. Name another folder.")

    def _read(self, *names: str) -> Any:
        try:
            return json.loads(storage.read_bytes(storage.join(self.url, *names)))
        except (FileNotFoundError, ValueError):
            return None

    def finished(self, identity: dict[str, Any]) -> dict[str, Any] | None:
        """The record of a whole corpus here that was made from the same text with the same settings."""
        record = self._read(RECORD)
        if not isinstance(record, dict) or any(record.get(key) != value for key, value in identity.items()):
            return None
        sizes = {name: storage.size(storage.join(self.url, name)) for name in self._present if name != RECORD}
        return record if sizes == record.get("files") else None

    def begin(self, identity: dict[str, Any], overwrite: bool) -> None:
        if self._present and not overwrite and self._read(WORK, RECORD) != identity:
            raise UsageError(
                f"{storage.join(self.url, self._present[0])} exists, and is not what this command would write. "
                "Add --overwrite to replace it, or name another folder."
            )
        storage.write_bytes(storage.join(self.work, RECORD), json.dumps(identity).encode())

    def clear(self) -> None:
        for name in sorted(self._present, key=lambda name: name != RECORD):
            storage.remove(storage.join(self.url, name))

    def write(self, name: str, lines: Iterable[str]) -> None:
        self._sizes[name] = 0
        with storage.create(storage.join(self.url, name)) as stream:
            for line in lines:
                self._sizes[name] += stream.write(line.encode(errors="backslashreplace") + b"\n")

    def finish(self, record: dict[str, Any]) -> dict[str, Any]:
        record = {**record, "files": self._sizes}
        storage.write_bytes(storage.join(self.url, RECORD), json.dumps(record, indent=1).encode() + b"\n")
        storage.remove(self.work)
        return record


def _real(url: str) -> str:
    return os.path.realpath(storage.absolute(url)) if storage.is_local(url) else storage.absolute(url)
