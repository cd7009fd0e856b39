"""Outputs that are single files or streams: whether each may be written."""

import contextlib
import os
import stat
from collections.abc import Hashable, Iterable, Iterator, Mapping

from rulesel_core.base import storage
from rulesel_core.base.errors import UsageError
from rulesel_core.base.file_lists import read_file_list
from rulesel_core.base.folder_kinds import DESCRIBED

STANDARD_OUTPUT = "-"
_DEEPEST_PART = 4  # folders between an experiment and its files


def is_stream(out: str) -> bool:
    """Standard output, a named pipe or a device: written in place, never replaced."""
    if out == STANDARD_OUTPUT or out == "/dev/stdout" or out.startswith("/dev/fd/"):
        return True
    path = storage.absolute(out)
    return storage.is_local(out) and os.path.exists(path) and not os.path.isfile(path) and not os.path.isdir(path)


def is_folder(out: str) -> bool:
    return out.endswith("/") or storage.is_folder(out)


def _identity(url: str, descriptor: int) -> Hashable:
    if url != STANDARD_OUTPUT:
        return storage.identity(url)
    with contextlib.suppress(OSError):
        status = os.fstat(descriptor)
        return status.st_dev, status.st_ino
    return descriptor


def _is_a_file(out: str) -> bool:
    """A terminal or /dev/null may be an input and an output at once."""
    with contextlib.suppress(OSError):
        return stat.S_ISREG(os.fstat(1).st_mode) if out == STANDARD_OUTPUT else storage.is_file(out)
    return False


def _refuse_part(flag: str, out: str) -> None:
    path = os.path.realpath(storage.absolute(out)) if storage.is_local(out) else storage.absolute(out)
    for folder in {path.rsplit("/", up)[0] for up in range(1, _DEEPEST_PART + 1)} - {""}:
        if folder.endswith((":", ":/")):
            continue
        try:
            names = set(storage.names_in(folder))
        except (OSError, UsageError):  # nobody need be allowed to list the folders above an output
            continue
        for kind in (kind for kind in DESCRIBED if {kind.file_list, kind.description} & names):
            parts = {kind.file_list, *kind.described_files(folder), *read_file_list(folder, kind).files}
            if path.removeprefix(folder + "/") in parts:
                raise UsageError(f"{flag} {out} is a part of the {kind.name} {folder}. Write to another file.")


def refuse_inputs(outputs: Mapping[str, str | None], inputs: Iterable[str]) -> None:
    """`outputs` are by their flags."""
    files = {_identity(out, 1): f"{flag} {out}" for flag, out in outputs.items() if out and _is_a_file(out)}
    for url in inputs if files else ():
        if output := files.get(_identity(url, 0)):
            named = "standard input" if url == "-" else f"the input {url}"
            raise UsageError(f"{output} is also {named}. Write to another file.")


@contextlib.contextmanager
def claim_files(outputs: Mapping[str, str | None], overwrite: bool, inputs: Iterable[str] = ()) -> Iterator[None]:
    """Refuse `outputs`, by their flags, that would harm one another or anything else.

    Not all inputs are known beforehand. So within this context, reading a file that is to be replaced is refused too.
    """
    named = {flag: out for flag, out in outputs.items() if out and out != os.devnull}
    refuse_inputs(named, inputs)
    seen: dict[Hashable, str] = {}
    for flag, out in named.items():
        if (other := seen.setdefault(_identity(out, 1), flag)) != flag:
            raise UsageError(f"{flag} and {other} are the same. Give each a file of its own.")
    replaced = {}
    for flag, out in ((flag, out) for flag, out in named.items() if not is_stream(out)):
        if is_folder(out):
            raise UsageError(f"{out} is a folder. Give {flag} the name of a file.")
        if storage.exists(out):
            _refuse_part(flag, out)
            if not overwrite:
                raise UsageError(f"{out} already exists. Choose another {flag}, or add --overwrite to replace it.")
            replaced[storage.identity(out)] = f"{flag} {out}"
    storage.TO_BE_REPLACED.update(replaced)
    try:
        yield
    finally:
        for key in replaced:
            storage.TO_BE_REPLACED.pop(key, None)
