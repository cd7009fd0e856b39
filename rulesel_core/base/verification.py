"""Compares the files of one folder with its file list, or else with what its description says of them."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

from rulesel_core.base import storage
from rulesel_core.base.errors import Damaged
from rulesel_core.base.file_lists import FileList, read_file_list
from rulesel_core.base.folder_kinds import DESCRIBED, GRAMMARS, FolderKind

STATUSES = ("ok", "missing", "damaged", "unchecked")


class FileState(NamedTuple):
    path: str
    status: str
    detail: str = ""
    remedy: str = ""


def kinds_of(folder: str) -> list[FolderKind]:
    names = set() if storage.is_file(folder) else set(storage.names_in(folder))
    return [
        kind
        for kind in (*DESCRIBED, GRAMMARS)
        if kind.file_list in names or (any(name in names for name, _ in kind.readers) and kind.described_files(folder))
    ]


def file_states(folder: str, kind: FolderKind, advance: Callable[[int], None]) -> Iterator[FileState]:
    listed, described = read_file_list(folder, kind), kind.described_files(folder)
    if listed.is_damaged:
        remedy = f"Copy the {kind.name} again, or delete that file to use the {kind.name} without checks."
        yield FileState(listed.url, "damaged", "it is cut short or does not match its checksums", remedy)
    elif listed.is_stored:
        yield FileState(listed.url, "ok")
    if kind.description and not storage.exists(url := storage.join(folder, kind.description)):
        remedy = f"If `rulesel {kind.command}` was interrupted, run it again. Otherwise copy the {kind.name} again."
        yield FileState(url, "missing", f"the {kind.name} is not finished", remedy)
        listed.files.pop(kind.description, None)
    elif kind.description:
        state = _state(listed, kind.description, None, advance)
        yield state
        described = {} if state.status == "damaged" else described
    for name in sorted({*listed.files, *described} - {kind.description, "UNFINISHED"}):
        yield _state(listed, name, described.get(name), advance)


def _state(listed: FileList, name: str, size: int | None, advance: Callable[[int], None]) -> FileState:
    url, remedy = listed.checked(name), listed.kind.remedy
    if not storage.is_file(url):
        return FileState(str(url), "missing", "", remedy)
    if listed.files.get(name) is None:
        if size not in (None, found := storage.size(url)):
            return FileState(url, "damaged", f"it has {found:,} bytes where {size:,} were written", remedy)
        return FileState(url, "unchecked", "no checksum of it is stored")
    try:
        for piece in storage.pieces(url):
            advance(len(piece))
    except Damaged as damage:
        return FileState(str(url), "damaged", damage.cause, remedy)
    return FileState(str(url), "ok")
