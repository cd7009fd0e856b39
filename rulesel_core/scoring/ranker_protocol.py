"""What a user's own model must offer, and how one that the command line names is found."""

import contextlib
import importlib
import importlib.util
import os
import re
import sys
import traceback
from collections.abc import Iterator
from types import ModuleType
from typing import TYPE_CHECKING, Any, Protocol, TypeGuard, runtime_checkable

from rulesel_core.base.errors import UsageError

if TYPE_CHECKING:
    from rulesel_core.batches.sentence_batches import SentenceBatch

FORM = "module:Name[:key=value,...]"
_SPEC = re.compile(r"(?P<module>.+\.py|\w+(?:\.\w+)*):(?P<name>\w+(?:\.\w+)*)(?::(?P<arguments>.+))?", re.DOTALL)


@runtime_checkable
class Ranker(Protocol):
    """A model of your own. Any object with `scores` is one. It may also have:

    - `features(batch)`: a dict of named columns, which reach the decoder as they are, each with a tuned weight.
    - `groups`: the feature groups whose columns it reads, as in `Dataset.flat`. By default it gets all.
    - `annotations`: which of "factors" and "trees" it reads. By default it gets those of the dataset.

    It is called by one thread at a time. See `docs/rankers.md`.
    """

    def scores(self, batch: "SentenceBatch", /) -> Any:
        """One number for each row of `batch.candidates`; higher is better. A softmax at each place normalises them."""


def is_ranker(value: object) -> TypeGuard[Ranker]:
    return callable(getattr(value, "scores", None)) and not isinstance(value, type)


def name_of(ranker: str | Ranker) -> str:
    """As `--ranker` would name it."""
    return ranker if isinstance(ranker, str) else f"{type(ranker).__module__}:{type(ranker).__qualname__}"


def short_name(ranker: str | Ranker) -> str:
    """For tables."""
    parsed = _SPEC.fullmatch(ranker) if isinstance(ranker, str) else None
    return parsed["name"] if parsed else ranker if isinstance(ranker, str) else type(ranker).__name__


def describe_failure(error: BaseException) -> str:
    """The exception, and the deepest line outside rulesel and the libraries."""
    ours = os.path.dirname(os.path.dirname(__file__)) + os.sep
    frames = [f for f in traceback.extract_tb(error.__traceback__) if not f.filename.startswith((ours, "<"))]
    frames = [f for f in frames if not f.filename.startswith((sys.prefix, sys.base_prefix))] or frames[:1]
    place = f" ({frames[-1].filename}, line {frames[-1].lineno})" if frames else ""
    return f"{type(error).__name__}: {str(error):.300}{place}"


def import_ranker(spec: str) -> Ranker:
    """`Name` is a ranker, or a class or function that makes one from the arguments, which are strings."""
    if not (parsed := _SPEC.fullmatch(spec)):
        raise UsageError(f"Cannot read --ranker {spec!r}. Write {FORM}, where the module may be a file.py.")
    arguments = {}
    for argument in re.split(r",(?=\w+=)", parsed["arguments"]) if parsed["arguments"] else ():
        key, equals, value = argument.partition("=")
        if not (key.isidentifier() and equals) or key in arguments:
            raise UsageError(f"Cannot read the arguments of --ranker {spec}. Write key=value,key=value, each key once.")
        arguments[key] = value
    found: Any = _module(parsed["module"], spec)
    origin = getattr(found, "__file__", None) or parsed["module"]
    for part in parsed["name"].split("."):
        if (found := getattr(found, part, None)) is None:
            raise UsageError(f"{origin} has no {parsed['name']}. Check --ranker {spec}.")
    if is_ranker(found) and arguments:
        raise UsageError(f"{parsed['name']} is a ranker already, and takes no arguments. Check --ranker {spec}.")
    if callable(found) and not is_ranker(found):
        try:
            found = found(**arguments)
        except (Exception, SystemExit) as error:
            raise UsageError(f"The ranker {spec} cannot be made: {describe_failure(error)}. Write {FORM}.") from error
    if not is_ranker(found):
        raise UsageError(f"{spec} is no ranker. Give it a method scores(batch).")
    return found


def _module(name: str, spec: str) -> ModuleType:
    is_file = name.endswith(".py")
    if is_file and not os.path.isfile(name):
        raise UsageError(f"There is no file {name}. Check --ranker {spec}.")
    try:
        with _first_on_path(os.path.dirname(os.path.abspath(name)) if is_file else os.getcwd()):
            return _from_file(name) if is_file else importlib.import_module(name)
    except (Exception, SystemExit) as error:
        if isinstance(error, ModuleNotFoundError) and f"{name}.".startswith(f"{error.name}."):
            raise UsageError(
                f"There is no module {name} in the working folder or the environment. Check --ranker {spec}."
            ) from None
        raise UsageError(f"The ranker {spec} cannot be imported: {describe_failure(error)}.") from error


def _from_file(path: str) -> ModuleType:
    name = os.path.basename(path).removesuffix(".py")
    found = importlib.util.spec_from_file_location(name, os.path.abspath(path))
    assert found is not None and found.loader is not None
    module = importlib.util.module_from_spec(found)
    sys.modules.setdefault(name, module)
    found.loader.exec_module(module)
    return module


@contextlib.contextmanager
def _first_on_path(folder: str) -> Iterator[None]:
    """Afterwards it comes last: the ranker can import its neighbours later, and they hide no library from us."""
    sys.path.insert(0, folder)
    importlib.invalidate_caches()
    try:
        yield
    finally:
        sys.path.remove(folder)
        if folder not in sys.path:
            sys.path.append(folder)
