"""What every workflow shares: its keywords, its messages, its errors and the form of its result."""

import contextlib
import dataclasses
import errno
import functools
import inspect
import textwrap
from collections.abc import Callable, Iterator
from typing import Any, ParamSpec, TypeVar

from pipelines.runners.runner import whole_command
from pipelines.workflows.settings import Setting, SettingGroup, declared, nearest
from rulesel_core import __version__
from rulesel_core.base import limits, progress, storage
from rulesel_core.base.descriptions import part_of_run
from rulesel_core.base.errors import UsageError

_Keywords = ParamSpec("_Keywords")
_Given = TypeVar("_Given", bound=SettingGroup)
_Returned = TypeVar("_Returned")


class Result(dict[str, Any]):
    """What a command prints with `--json`. It also stands for the path that was written, which is `url`."""

    def __init__(self, url: str, facts: dict[str, Any]) -> None:
        super().__init__(facts)
        self.url = url if url == "-" else storage.absolute(url)

    def __fspath__(self) -> str:
        return self.url


class Incomplete(UsageError):
    """A part of the work failed. `result` has the rest, in its usual form if that `is_finished`."""

    def __init__(self, message: str, result: Any = None, is_finished: bool = True) -> None:
        super().__init__(message)
        self.result, self.is_finished = result, is_finished


class _WrongCall(UsageError, TypeError):
    """Arguments that do not fit the signature, for which Python itself raises a TypeError."""


@contextlib.contextmanager
def explaining_os_errors() -> Iterator[None]:
    try:
        with limits.explained():
            yield
    except BrokenPipeError:
        raise
    except OSError as error:
        if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            remedy = "Free some space and run the same command to continue."
            raise UsageError(f"The disk is full ({error}). {remedy}") from error
        if error.filename is None:
            raise
        remedy = "Check the path and its permissions."
        raise UsageError(f"Cannot use {error.filename}: {error.strerror}. {remedy}") from error


def workflow(
    kind: Callable[_Keywords, _Given],
) -> Callable[[Callable[[_Given], _Returned]], Callable[_Keywords, _Returned]]:
    """Turn a function of one object of settings into a function that takes each setting as an argument."""
    settings = declared(kind)
    signature = inspect.Signature([_parameter(one) for one in settings.values()])

    def decorate(work: Callable[[_Given], _Returned]) -> Callable[_Keywords, _Returned]:
        @functools.wraps(work)
        def call(*arguments: _Keywords.args, **keywords: _Keywords.kwargs) -> _Returned:
            if unknown := [name for name in keywords if name not in settings]:
                close = nearest(unknown[0], settings)
                remedy = f"Did you mean {close}?" if close else f"See help(rulesel.{work.__name__})."
                raise _WrongCall(f"{work.__name__}() has no setting {unknown[0]}. {remedy}")
            try:
                signature.bind_partial(*arguments, **keywords)
            except TypeError as error:
                raise _WrongCall(f"{work.__name__}(): {error}. See help(rulesel.{work.__name__}).") from None
            given = kind(*arguments, **keywords)
            with progress.reporting(given.quiet, given.verbose), explaining_os_errors(), whole_command():
                given = _with_parts_of_runs(given)
                if given.verbose:
                    values = (f"  {name} = {getattr(given, name)!r:.200}" for name in settings)
                    progress.say("\n".join([f"rulesel {__version__}, {work.__name__} with", *values]))
                return work(given)

        returned = inspect.signature(work).return_annotation
        vars(call).update(settings=kind, __signature__=signature.replace(return_annotation=returned))
        call.__annotations__ = {name: one.accepted for name, one in settings.items()} | {"return": returned}
        call.__doc__ = "\n".join([inspect.getdoc(work) or "", "", "Args:", *map(_documented, settings.values())])
        return call

    return decorate


def _parameter(one: Setting) -> inspect.Parameter:
    place = inspect.Parameter.POSITIONAL_OR_KEYWORD if one.positional else inspect.Parameter.KEYWORD_ONLY
    default = inspect.Parameter.empty if one.required else one.default
    return inspect.Parameter(one.name, place, default=default, annotation=one.accepted)


def _documented(one: Setting) -> str:
    choices = f" One of {', '.join(one.choices)}." if one.choices else ""
    return textwrap.fill(
        f"{one.name}: {one.description}.{choices}", 100, initial_indent=" " * 4, subsequent_indent=" " * 8
    )


def _with_parts_of_runs(given: _Given) -> _Given:
    found: dict[str, Any] = {}
    for name, one in declared(type(given)).items():
        if one.of_run and (value := getattr(given, name)):
            part = functools.partial(part_of_run, kind=one.of_run)
            found[name] = part(value) if isinstance(value, str) else tuple(map(part, value))
    return dataclasses.replace(given, **found)
