"""Reading the JSON file that describes a dataset, a model or a system. It is written last, and so marks a whole one."""

import contextlib
import json
from collections.abc import Callable
from typing import Any, TypeVar

from rulesel_core.base import storage
from rulesel_core.base.errors import Damaged, UsageError
from rulesel_core.base.file_lists import checked_files
from rulesel_core.base.folder_kinds import FolderKind

_Parsed = TypeVar("_Parsed")
_MALFORMED = (ValueError, KeyError, TypeError, AttributeError)
_DESCRIPTIONS = {"dataset": "manifest.json", "model": "model.json", "system": "system.json"}


def part_of_run(folder: str, kind: str) -> str:
    """The "dataset" or the "model" within `folder` if that is a run's, and otherwise `folder` itself."""
    part = storage.join(folder, kind)
    is_part = storage.exists(storage.join(folder, _DESCRIPTIONS[kind]))
    return part if not is_part and storage.exists(part) else folder


def _kind_of(folder: str) -> str | None:
    """Of a finished folder."""
    marks = _DESCRIPTIONS | {"run": "dataset/manifest.json"}
    return next((kind for kind, name in marks.items() if storage.exists(storage.join(folder, name))), None)


def read_description(folder: str, kind: FolderKind, parse: Callable[[str, dict[str, Any]], _Parsed]) -> _Parsed:
    """`parse` gets the file's URL and its content."""
    url = storage.join(folder, kind.description)
    if not storage.exists(url):
        if not storage.exists(folder):
            raise UsageError(
                f"There is no {kind.name} at {folder}. Check the path, or make one with `rulesel {kind.command}`."
            )
        if other := _kind_of(folder):
            raise UsageError(
                f"{folder} is a {other}, and a {kind.name} is needed here. `rulesel {kind.command}` makes one."
            )
        raise UsageError(
            f"{folder} has no {kind.description}, so it is not a {kind.name} or not a finished one. "
            f"If `rulesel {kind.command}` was interrupted, run the same command again to finish it."
        )
    try:
        return parse(url, json.loads(storage.read_bytes(checked_files(folder, kind).checked(kind.description))))
    except Damaged:
        with contextlib.suppress(*_MALFORMED):  # a later format may be checked in another way, and `parse` says so
            parse(url, {"format_version": json.loads(storage.read_bytes(url))["format_version"]})
        raise
    except _MALFORMED as error:
        raise UsageError(
            f"{url} is damaged or not that of a rulesel {kind.name} ({error!r}). Run `rulesel {kind.command}` again."
        ) from error
