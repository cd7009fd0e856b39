"""`rulesel-KIND.files`: the files that rulesel wrote in a folder, with their checksums. `docs/files.md` has the format.

A file is listed before it is written, and again with its checksums before it appears. The run that holds a local folder
appends those lines. Other workers, and all writers to an object store, put them in small *additions* beside the list.
"""

import contextlib
import json
import re
from collections.abc import Iterable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from typing import Any

from xxhash import xxh3_64_hexdigest

from rulesel_core.base import storage
from rulesel_core.base.checksums import CheckedUrl, Checksums
from rulesel_core.base.errors import Damaged
from rulesel_core.base.folder_kinds import FolderKind, is_inside

Entry = dict[str, Any]

_TITLE = b"The files that rulesel wrote here. It checks them by this list, and deletes no others.\n"


def as_lines(entries: Iterable[Entry]) -> bytes:
    texts = (json.dumps(entry).encode() for entry in entries)
    return b"".join(b"%s %s\n" % (xxh3_64_hexdigest(text).encode(), text) for text in texts)


def _entries(data: bytes) -> list[Entry | None]:
    """None for a damaged line. A last line without its end was being appended, and does not count."""
    lines = (line.partition(b" ") for line in data.removeprefix(_TITLE).split(b"\n")[:-1])
    return [json.loads(text) if xxh3_64_hexdigest(text).encode() == checksum else None for checksum, _, text in lines]


def file_entry(name: str, sums: Checksums | None = None) -> Entry:
    return {"file": name} | ({"bytes": sums.size, "xxh3": sums.blocks} if sums else {})


@dataclass
class FileList:
    folder: str
    kind: FolderKind
    files: dict[str, Checksums | None] = field(default_factory=dict)
    temporary: set[str] = field(default_factory=set)  # of no use to a later run
    unfinished: dict[str, Any] = field(default_factory=dict)  # what a later run must know to continue
    owner: str = ""  # the run that is writing
    additions: list[str] = field(default_factory=list)
    is_stored: bool = False
    is_damaged: bool = False
    earlier: dict[str, Checksums] = field(default_factory=dict)  # of files that were about to be replaced

    @property
    def url(self) -> str:
        return storage.join(self.folder, self.kind.file_list)

    def checked(self, name: str) -> str:
        """The URL of a file, whose bytes will be checked as they are read if its checksums are here."""
        return CheckedUrl.of(storage.join(self.folder, name), self.files.get(name), self.kind.remedy)

    def take(self, entry: Entry) -> None:
        if is_inside(entry.get("temporary")):
            self.temporary.add(entry["temporary"])
        elif is_inside(entry.get("file")):
            sums = Checksums(entry["bytes"], entry["xxh3"]) if "xxh3" in entry else None
            before = self.files.get(entry["file"])
            if sums and before and sums != before:
                self.earlier[entry["file"]] = before
            self.files[entry["file"]] = sums or before

    def as_bytes(self) -> bytes:
        entries = [file_entry(*named) for named in sorted(self.files.items())]
        entries += [{"temporary": name} for name in sorted(self.temporary)]
        head = {"format_version": 1, "lines": len(entries), "owner": self.owner, "unfinished": self.unfinished}
        return _TITLE + as_lines([head, *entries])


def read_additions(folder: str, kind: FolderKind, known: Iterable[str] = ()) -> dict[str, list[Entry]]:
    """In the order of their writing, which their names tell."""

    def read(name: str) -> list[Entry]:
        with contextlib.suppress(FileNotFoundError, IsADirectoryError):
            return list(filter(None, _entries(storage.read_bytes(storage.join(folder, name)))))
        return []

    is_addition = re.compile(re.escape(kind.file_list) + r"\.[0-9a-f]{32}").fullmatch
    names = sorted(set(filter(is_addition, storage.names_in(folder))).difference(known))
    with ThreadPoolExecutor(1 if storage.is_local(folder) else 16) as pool:
        return {name: found for name, found in zip(names, pool.map(read, names), strict=True) if found}


def is_partial_list(folder: str, name: str, kind: FolderKind) -> bool:
    """A list cannot name itself before it is written, so what a kill leaves of one is known by its title."""
    if not re.fullmatch(rf"\.{re.escape(kind.file_list)}\.[0-9a-f]{{32}}\.partial", name):
        return False
    return _TITLE.startswith(storage.read_range(storage.join(folder, name), 0, len(_TITLE)))


def owner_of(url: str) -> str | None:
    """The run that is writing the folder of this list."""
    with contextlib.suppress(FileNotFoundError):
        for head in filter(None, _entries(storage.read_range(url, 0, 1 << 16))[:1]):
            return head.get("owner")
    return None


def read_file_list(folder: str, kind: FolderKind) -> FileList:
    """All that can be read of it. It is empty if there is none, or if another's file has its name."""
    found = FileList(folder, kind)
    entries: list[Entry | None] = []
    additions = {}
    with contextlib.suppress(FileNotFoundError, NotADirectoryError, IsADirectoryError):
        additions = read_additions(folder, kind)  # first, since one that goes meanwhile has entered the list
        data = storage.read_bytes(found.url)
        entries = _entries(data)
        if any(entries) or _TITLE.startswith(data[: len(_TITLE)]):
            head = next((entry for entry in entries if entry and "lines" in entry), {})
            found.is_stored, found.is_damaged = True, not (all(entries) and head and len(entries) > head["lines"])
            found.owner, found.unfinished = head.get("owner", ""), head.get("unfinished", {})
    found.additions = list(additions)
    for entry in filter(None, [*entries, *(entry for some in additions.values() for entry in some)]):
        found.take(entry)
    for name, sums in found.earlier.items():  # the run may have ended just before the new file appeared
        try:
            storage.check(found.checked(name))
        except (Damaged, FileNotFoundError):
            found.files[name] = sums
    return found


def checked_files(folder: str, kind: FolderKind) -> FileList:
    """For a reader, who must not take a damaged list for a lack of checksums."""
    found = read_file_list(folder, kind)
    if found.is_damaged:
        remedy = f"Copy the {kind.name} again, or delete that file to use the {kind.name} without checks."
        raise Damaged(found.url, "it is cut short or does not match its checksums", remedy)
    return found
