"""Settings as a TOML file: reading one for `--config`, and leaving the one that repeats a run."""

import sys
from typing import Any

from pipelines.workflows.settings import OptionalPath, Path, Paths, Rankers, SettingGroup, declared
from rulesel_core.base import storage
from rulesel_core.base.errors import UsageError
from rulesel_core.base.progress import say
from rulesel_core.scoring.ranker_protocol import name_of

if sys.version_info >= (3, 11):
    import tomllib
else:
    import tomli as tomllib

_MOST_BYTES = 1 << 24
_OF_ONE_CALL = ("overwrite", "quiet", "verbose")


def read_config(url: str) -> dict[str, Any]:
    if not storage.exists(url):
        raise UsageError(f"There is no file {url}. Check the path of --config.")
    with storage.open_binary(url) as stream:
        content = stream.read(_MOST_BYTES + 1)
    if len(content) > _MOST_BYTES:
        raise UsageError(f"{url} has more than {_MOST_BYTES >> 20} MiB, too much for settings. Check --config.")
    try:
        return dict(tomllib.loads(content.decode("utf-8-sig")))
    except (ValueError, RecursionError) as error:
        raise UsageError(f'{url} is not TOML: {error}. Write one setting a line, as in langs = "fr-en".') from None


def leave_config(command: str, given: SettingGroup, folder: str) -> str | None:
    """Write `COMMAND.toml` into `folder`, unless somebody has written or edited a file of that name."""
    values = {}
    for name, one in declared(type(given)).items():
        value = tuple(map(name_of, getattr(given, name))) if one.kind == Rankers else getattr(given, name)
        if name not in _OF_ONE_CALL and value not in (None, ()) and not (value is False and one.default is False):
            values[name] = _absolute(value) if one.kind in (Path, OptionalPath, Paths) else value
    url = storage.join(folder, f"{command}.toml")
    if storage.exists(url) and not _is_as_written(command, url):
        say(f"Kept {url}, which rulesel did not write in that form. It may not repeat this run.")
        return None
    storage.write_bytes(url, _text(command, values))
    return url


def _absolute(paths: Any) -> Any:
    """So that the file works in any folder."""
    if isinstance(paths, str):
        return paths if paths in ("", "-") or paths.startswith("file://") else storage.absolute(paths)
    return list(map(_absolute, paths))


def _text(command: str, values: dict[str, Any]) -> bytes:
    import tomli_w

    heading = f"# To repeat this: rulesel {command} --config {command}.toml --out ANOTHER\n"
    return (heading + tomli_w.dumps(values)).encode(errors="backslashreplace")


def _is_as_written(command: str, url: str) -> bool:
    try:
        return _text(command, read_config(url)) == storage.read_bytes(url)
    except (UsageError, IsADirectoryError):
        return False
