"""How a setting is declared: once, as a field of a dataclass. It is then a keyword, a flag and a key of `--config`.

The field's annotation says which values it takes. A range is checked by the class of `rulesel_core` that uses the
value, or else here, by `within`.
"""

import dataclasses
import difflib
import inspect
import numbers
import os
import typing
from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Generic, NamedTuple, TypeVar

from rulesel_core.base.errors import UsageError
from rulesel_core.base.machine import usable_cores, useful_threads
from rulesel_core.rules.grammar import flag_of
from rulesel_core.scoring.ranker_protocol import Ranker, is_ranker

_Given = TypeVar("_Given")
_Held = TypeVar("_Held")
_Core = TypeVar("_Core")


class _Converted(Generic[_Given, _Held]):
    """Tells a type checker that a caller gives one type, and a workflow reads another."""

    if TYPE_CHECKING:

        def __get__(self, instance: object, owner: object) -> _Held: ...
        def __set__(self, instance: object, value: _Given) -> None: ...


AnyPath = str | os.PathLike[str]
Path = _Converted[AnyPath, str]
OptionalPath = _Converted[AnyPath | None, str | None]
Paths = _Converted[AnyPath | Sequence[AnyPath], tuple[str, ...]]
Words = _Converted[str | int | Sequence[str | int], tuple[str, ...]]
CommaList = _Converted[str | Sequence[str | int] | None, tuple[str, ...] | None]
"""As `a,b` or as a list."""
Pairs = _Converted[Sequence[Sequence[str]], tuple[tuple[str, str], ...]]
Amount = _Converted[str | int | None, str | None]
"""A number, or text with a unit such as `4G`."""
Rankers = _Converted[str | Ranker | Sequence[str | Ranker] | None, tuple[str | Ranker, ...]]
"""Objects, or their names."""
PathOrRanker = _Converted[AnyPath | Ranker | None, str | None]
"""An `OptionalPath` of a class that moves a ranker from there to its own setting."""


def _only(value: Any, *types: type) -> Any:
    if not isinstance(value, types) or (isinstance(value, bool) and bool not in types):
        raise TypeError
    return value


def _path(value: Any) -> str:
    path: str = _only(os.fspath(value), str)
    if "\0" in path:
        raise TypeError
    return path


def _word(value: Any) -> str:
    return str(_only(value, str, numbers.Integral))


def _listed(value: Any) -> list[Any]:
    return list(value) if isinstance(value, Iterable) and not isinstance(value, str | bytes | dict) else [value]


def _comma_list(value: Any) -> tuple[str, ...]:
    return tuple(part for word in _listed(value) for part in _word(word).split(","))


def _pair(value: Any) -> tuple[str, str]:
    first, second = _only(value, list, tuple)
    return _only(first, str), _only(second, str)


def _rankers(value: Any) -> tuple[str | Ranker, ...]:
    return tuple(
        one if is_ranker(one) else _only(one, str) for one in ([value] if is_ranker(value) else _listed(value))
    )


class _Kind(NamedTuple):
    convert: Callable[[Any], Any]
    wanted: str


_KINDS: dict[Any, _Kind] = {
    bool: _Kind(lambda value: _only(value, bool), "true or false"),
    int: _Kind(lambda value: int(_only(value, numbers.Integral)), "a whole number"),
    float: _Kind(lambda value: float(_only(value, numbers.Real)), "a number"),
    str: _Kind(lambda value: _only(value, str), "a string"),
    Path: _Kind(_path, "a path"),
    OptionalPath: _Kind(_path, "a path"),
    Paths: _Kind(lambda value: tuple(map(_path, _listed(value))), "a path or a list of paths"),
    Words: _Kind(lambda value: tuple(map(_word, _listed(value))), "a string or a list of strings"),
    CommaList: _Kind(_comma_list, "a list, or a string with commas"),
    Pairs: _Kind(lambda value: tuple(map(_pair, value)), "a list of pairs of names"),
    Amount: _Kind(_word, "a string or a whole number"),
    Rankers: _Kind(_rankers, "module:Name, or an object with a method scores(batch)"),
    PathOrRanker: _Kind(_path, "a path, or an object with a method scores(batch)"),
}


def setting(
    meaning: str,
    default: Any = None,
    *,
    metavar: str | None = None,
    required: bool = False,
    choices: Collection[str] | None = None,
    within: tuple[int, int] | None = None,
    of_run: str | None = None,
    alias: str | None = None,
    flag: bool = True,
) -> Any:
    """Declare a field. Those before `KW_ONLY` are positional.

    With `of_run` ("dataset" or "model"), a run's folder stands for that part of it. `alias` is another spelling of the
    flag. Without a `flag`, the setting is for Python alone.
    """
    facts = (meaning, metavar, required, choices, within, of_run, alias, flag)
    return dataclasses.field(default=default, metadata={"facts": facts})


def limit_of(*owners: Any, name: str, default: Any = None, usual: str = "") -> Any:
    """Declare a field that a class of `rulesel_core` describes already."""
    fields = (owner.__dataclass_fields__.get(name) for owner in owners)
    meaning = next(field.metadata["help"] for field in fields if field and "help" in field.metadata)
    return setting(f"{meaning} ({usual})" if usual else meaning, default)


class Setting(NamedTuple):
    name: str
    annotation: Any
    default: Any
    positional: bool
    group: type
    meaning: str
    metavar: str | None
    required: bool
    choices: Collection[str] | None
    within: tuple[int, int] | None
    of_run: str | None
    alias: str | None
    has_flag: bool

    @property
    def kind(self) -> Any:
        """The annotation, without `| None`."""
        return self.annotation if self.annotation in _KINDS else typing.get_args(self.annotation)[0]

    @property
    def accepted(self) -> Any:
        """The type that a caller may give."""
        converted = typing.get_origin(self.annotation) is _Converted
        return typing.get_args(self.annotation)[0] if converted else self.annotation

    @property
    def label(self) -> str:
        """As the command line writes it."""
        return self.metavar or self.name.upper() if self.positional else flag_of(self.name)

    @property
    def description(self) -> str:
        shows_default = self.default not in (None, ()) and self.default is not False
        return f"{self.meaning} (default: {self.default})".strip() if shows_default else self.meaning

    def checked(self, value: Any) -> Any:
        if value is not None and (kind := _KINDS.get(self.kind)):
            try:
                value = kind.convert(value)
            except (TypeError, ValueError, OverflowError):
                raise UsageError(f"{self.label} is {value!r:.80}. Give {kind.wanted}.") from None
        if self.required and not value:
            raise UsageError(f"{self.label} is required. Give it: {self.meaning}.")
        if value is None:
            return self.default
        if self.choices is not None and value not in self.choices:
            raise UsageError(f"{self.label} {value!r} is an invalid choice. Choose from {', '.join(self.choices)}.")
        if self.within is not None and not self.within[0] <= value <= self.within[1]:
            raise UsageError(f"{self.label} is {value}. Give a number from {self.within[0]} to {self.within[1]}.")
        return value


def declared(kind: Any) -> dict[str, Setting]:
    """The settings of a class by name: its own, and then those of each group that it inherits."""
    fields, found = {field.name: field for field in dataclasses.fields(kind)}, {}
    for group in kind.__mro__:
        for name in inspect.get_annotations(group):
            if (field := fields.pop(name, None)) is not None:
                facts = field.metadata["facts"]
                found[name] = Setting(name, field.type, field.default, not field.kw_only, group, *facts)
    return found


def nearest(word: str, known: Iterable[str]) -> str | None:
    word, known = word.lower(), list(known)
    # Swapped or wrong letters leave a name as short as `out` or `dev` too little in common for difflib.
    swapped = [name for name in known if sorted(name) == sorted(word)]
    one_off = [name for name in known if len(name) == len(word) > 2 and sum(map(str.__ne__, name, word)) == 1]
    return next(iter(swapped + difflib.get_close_matches(word, known, 1, 0.7) + one_off), None)


@dataclass(kw_only=True)
class SettingGroup:
    """Messages."""

    quiet: bool = setting("show no progress and no notes; warnings and errors remain", False)
    verbose: bool = setting("also show the settings in effect, and progress more often", False)

    def __post_init__(self) -> None:
        for name, one in declared(type(self)).items():
            setattr(self, name, one.checked(getattr(self, name)))
        if self.quiet and self.verbose:
            raise UsageError("--quiet and --verbose do not go together. Leave one of them out.")

    def fill(self, core: Callable[..., _Core], **others: Any) -> _Core:
        """A dataclass of `rulesel_core`, with the settings that are named like its fields and are not None."""
        names = [field.name for field in dataclasses.fields(core)]  # type: ignore[arg-type]
        return core(**{name: value for name in names if (value := getattr(self, name, None)) is not None} | others)


@dataclass(kw_only=True)
class Writing(SettingGroup):
    """Output."""

    overwrite: bool = setting("replace what an earlier command wrote there", False)


@dataclass(kw_only=True)
class Parallel(SettingGroup):
    """Resources."""

    workers: int | None = setting("cores, or slots of a cluster, to use (default: all)", within=(1, 10_000))

    @property
    def cores(self) -> int:
        return useful_threads(self.parts)

    @property
    def parts(self) -> int:
        """For a cluster's slots, and for training, whose result depends on the number. They may exceed the cores."""
        return self.workers or usable_cores()


@dataclass(kw_only=True)
class OnBeam(Parallel):
    """Resources."""

    beam_options: Words = setting("Beam's pipeline options, such as `--runner=FlinkRunner`", (), flag=False)
