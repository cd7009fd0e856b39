"""The folder of a prepared corpus. `prepare.json` is written last, and unfinished work waits in `.unfinished/`."""

import contextlib
import itertools
import json
import os
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

from rulesel_core.base import storage
from rulesel_core.base.errors import Damaged, UsageError
from rulesel_core.base.file_lists import checked_files
from rulesel_core.base.folder_kinds import CORPUS, WORK
from rulesel_core.base.outputs import OutputFolder
from rulesel_core.corpus.compression import SUFFIXES
from rulesel_core.corpus.pairs import SPLITS

RECORD = CORPUS.description
DROPPED = "dropped.jsonl"
CASING = "casing.json"
FORMAT_VERSION = 1
_WORK = ".unfinished"
_LINES_AT_ONCE = 1000


@contextlib.contextmanager
def claim_corpus(
    url: str, languages: tuple[str, str], inputs: Sequence[str], overwrite: bool
) -> Iterator["CorpusFolder"]:
    endings = ["align", "lines"]
    endings += [language + kind for language in languages for kind in ("", ".factors", ".trees", ".conllu")]
    # All that a prefix would find here, since another's file would be read with ours.
    names = [f"{split}.{ending}{suffix}" for split in SPLITS for ending in endings for suffix in ("", *SUFFIXES)]
    with (
        OutputFolder(url, CORPUS, overwrite, [*names, CASING], inputs) as corpus,
        OutputFolder(storage.join(corpus.url, _WORK), WORK) as work,
    ):
        yield CorpusFolder(corpus, work)


@dataclass(frozen=True)
class CorpusFolder:
    corpus: OutputFolder
    work: OutputFolder
    sizes: dict[str, int] = field(default_factory=dict)

    def finished(self, identity: dict[str, Any]) -> dict[str, Any] | None:
        """The record of a whole corpus here that was made from the same text with the same settings."""
        if not self.corpus.is_finished or self.corpus.unfinished:
            return None
        try:
            record: dict[str, Any] = json.loads(storage.read_bytes(self.corpus.checked(RECORD)))
            if any(record.get(key) != value for key, value in identity.items()):
                return None
            for name, size in record["files"].items():
                _check(self.corpus.checked(name), size)
        except Damaged:
            if not self.corpus.overwrite:
                raise
            return None
        return record

    def begin(self, identity: dict[str, Any]) -> None:
        if self.corpus.is_finished and not self.corpus.overwrite and self.corpus.unfinished != {"of": identity}:
            raise UsageError(
                f"{self.corpus.url} holds a corpus of other text or settings. "
                "Add --overwrite to replace it, or name another folder."
            )
        if not self.corpus.is_finished:  # an earlier corpus stays usable until its files are replaced
            self.corpus.begin(of=identity)

    def clear(self, identity: dict[str, Any]) -> None:
        self.corpus.begin(of=identity)
        self.corpus.clear()

    def write(self, name: str, lines: Iterable[str]) -> None:
        lines = iter(lines)
        with storage.create(storage.join(self.corpus.url, name)) as stream:
            while some := list(itertools.islice(lines, _LINES_AT_ONCE)):
                stream.write("\n".join([*some, ""]).encode(errors="backslashreplace"))
            self.sizes[name] = stream.tell()

    def finish(self, record: dict[str, Any]) -> dict[str, Any]:
        record = {**record, "files": self.sizes}
        storage.write_bytes(storage.join(self.corpus.url, RECORD), json.dumps(record, indent=1).encode() + b"\n")
        self.corpus.finish()
        self.work.clear()
        return record


def _check(url: str, size: int | None = None) -> None:
    if not storage.exists(url):
        raise Damaged(url, "it is missing", CORPUS.remedy)
    if size not in (None, storage.size(url)):
        raise Damaged(url, f"it has {storage.size(url):,} bytes where {size:,} were written", CORPUS.remedy)
    storage.check(url)


def check_prepared(prefix: str) -> None:
    """Refuse a prefix or a file of a prepared corpus that is no longer as `prepare` wrote it."""
    folder, start = os.path.split(storage.absolute(prefix))
    if start.partition(".")[0] not in SPLITS or not storage.exists(storage.join(folder, CORPUS.file_list)):
        return
    listed = checked_files(folder, CORPUS)
    names = [name for name in listed.files if f"{name}.".startswith(f"{start}.") and not name.endswith(".lines")]
    if names and listed.unfinished:
        raise UsageError(f"The corpus {folder} is not finished. Run the same `rulesel prepare` command again.")
    for name in names and [RECORD, *names]:
        url = listed.checked(name)
        if storage.exists(url) or not any(storage.exists(url + suffix) for suffix in SUFFIXES):  # or it was compressed
            _check(url)
