"""A command's flags and its help, both made from its workflow's settings."""

import argparse
import inspect
import shutil
from collections.abc import Iterable
from typing import Any, NoReturn

from pipelines.commands.command import Command
from pipelines.workflows.config import read_config
from pipelines.workflows.settings import OptionalPath, Pairs, PathOrRanker, Paths, Rankers, Setting, Words, nearest
from rulesel_core.base.errors import UsageError
from rulesel_core.base.output_files import refuse_inputs
from rulesel_core.rules.grammar import flag_of

_BEAM = "beam_options"
_OUTPUTS = ("out", "rejected", "n_best_file")
_ONE_AT_A_TIME = ("model", "feature", "ranker")
"""Repeated for each value, so that a folder may follow them."""


class _FlagParser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise UsageError(f"{message}. See `{self.prog} --help`.")


def _formatter(prog: str) -> argparse.HelpFormatter:
    width = min(max(shutil.get_terminal_size().columns, 80), 120)
    return argparse.RawDescriptionHelpFormatter(prog, max_help_position=28, width=width)


def _add(group: Any, one: Setting) -> None:
    meaning = one.description.replace("%", "%%")
    form: dict[str, Any] = {"metavar": one.metavar or "|".join(one.choices or [one.name.upper()])}
    if one.positional:
        group.add_argument(one.name, help=meaning, **form)
        return
    if one.kind is bool:
        form = {"action": "store_true" if one.default is False else argparse.BooleanOptionalAction}
    elif one.kind in (int, float):
        form = {"type": one.kind, "metavar": one.metavar or "N"}
    elif one.kind == Pairs:
        form = {"nargs": 2, "action": "append", "metavar": ("A", "B")}
    elif one.kind in (Paths, Words, Rankers):
        form |= {"action": "append"} if one.name in _ONE_AT_A_TIME else {"nargs": "+", "action": "extend"}
    group.add_argument(*filter(None, (one.label, one.alias)), help=meaning, **form)


class Flags:
    def __init__(self, name: str, summary: str, command: Command) -> None:
        self._name, self._summary, self._command = name, summary, command
        self._settings = {key: one for key, one in command.settings.items() if one.has_flag}
        self._positionals = [one for one in self._settings.values() if one.positional]
        self._takes_beam = _BEAM in command.settings
        self._parser = self._new_parser()
        for one in self._settings.values():
            if not one.positional:
                _add(self._parser, one)
        self._add_general(self._parser)

    def _new_parser(self, **texts: Any) -> _FlagParser:
        usual: dict[str, Any] = {"add_help": False, "allow_abbrev": False, "argument_default": argparse.SUPPRESS}
        return _FlagParser(f"rulesel {self._name}", formatter_class=_formatter, **usual, **texts)

    def _add_general(self, group: Any) -> None:
        if "json" not in self._settings:
            group.add_argument("--json", action="store_true", help="print the result as JSON")
        group.add_argument("--config", metavar="FILE", action="append", help="read flags from a TOML file")
        group.add_argument("-h", "--help", action="store_true", help="show the flags that most runs need")
        group.add_argument("--help-all", action="store_true", help="show every flag")

    def help(self, whole: bool) -> str:
        shown, common = list(self._settings.values()), [self._settings[name] for name in self._command.common.split()]
        if common and not whole:
            shown = [*self._positionals, *common, self._settings["quiet"]]
        else:
            first = [self._command.kind, *(one.group for one in common)]
            shown.sort(key=lambda one: first.index(one.group) if one.group in first else len(first))
        names = [one.label + "..." * (one.kind == Paths) for one in self._positionals]
        usage = [
            f"[{name}]" if one.kind in (OptionalPath, PathOrRanker) else name
            for name, one in zip(names, self._positionals, strict=True)
        ]
        usage += [
            f"{one.label} {one.metavar or one.name.upper()}" for one in shown if one.required and not one.positional
        ]
        lines = [f"Example: rulesel {self._name} {example}" for example in self._command.examples]
        lines += ["", f"{self._summary[0].upper()}{self._summary[1:]}."]
        lines += ["", " ".join(["usage: rulesel", self._name, *usage, "[flags]"])]
        beam = "Any other flag is a Beam pipeline option, such as --runner." if self._takes_beam and whole else None
        parser = self._new_parser(usage=argparse.SUPPRESS, description="\n".join(lines), epilog=beam)
        groups = {"": parser.add_argument_group()}
        for one in shown:
            is_grouped = whole and one.group is not self._command.kind
            title, _, note = (inspect.getdoc(one.group) or "").partition(".") if is_grouped else ("", "", "")
            if title not in groups:
                groups[title] = parser.add_argument_group(title, note.strip() or None)
            _add(groups[title], one)
        self._add_general(groups.get("Messages", groups[""]))
        return parser.format_help()

    def parse(self, words: list[str]) -> dict[str, Any]:
        """The values by name, from `--config` and then from the flags. `json`, `help` and `help_all` are among them."""
        end = words.index("--") if "--" in words else len(words)
        if asked := {"-h", "--help", "--help-all"}.intersection(words[:end]):
            return {"help_all" if "--help-all" in asked else "help": True}
        parsed, others = self._parser.parse_known_args(words[:end])
        values: dict[str, Any] = {}
        configs = vars(parsed).pop("config", ())
        for url in configs:
            values |= self._from_config(url)
        named = {flag_of(name): (values | vars(parsed)).get(name) for name in _OUTPUTS}
        refuse_inputs({flag: url for flag, url in named.items() if configs and isinstance(url, str)}, configs)
        missing = sum(one.required and one.name not in values for one in self._positionals) - len(words[end + 1 :])
        folders, unknown = self._separated(others, missing)
        lacking = [
            one.label for key, one in self._settings.items() if one.required and key not in values | vars(parsed)
        ]
        for flag in (word.partition("=")[0] for word in unknown if word.startswith("-")):
            if not self._takes_beam or self.nearest(flag) in lacking:
                raise self.unknown_flag(flag)
        if unknown:
            stored = self._command.settings[_BEAM].checked(values.get(_BEAM))
            values[_BEAM] = [*stored, *unknown]
        return values | vars(parsed) | self._positional_values(folders + words[end + 1 :])

    def _separated(self, words: list[str], missing: int) -> tuple[list[str], list[str]]:
        """The positional arguments, and the unknown flags with their values."""
        is_flag = [word.startswith("-") and word != "-" for word in words]
        plain = [at for at in range(len(words)) if not is_flag[at]]
        free = [at for at in plain if at == 0 or not is_flag[at - 1] or "=" in words[at - 1]]
        if len(free) < missing:  # the flag before it is a switch
            free = plain[-missing:]
        if self._takes_beam:
            free = free[: len(self._positionals)]
        return [words[at] for at in free], [word for at, word in enumerate(words) if at not in free]

    def _positional_values(self, words: list[str]) -> dict[str, Any]:
        if words and self._positionals and self._positionals[0].kind == Paths:
            return {self._positionals[0].name: words}
        if surplus := words[len(self._positionals) :]:
            self._parser.error(f"unrecognized arguments: {' '.join(surplus)}")
        return {one.name: word for one, word in zip(self._positionals, words, strict=False)}

    def _from_config(self, url: str) -> dict[str, Any]:
        values: dict[str, Any] = {}
        own = {flag_of(name): name for name in self._command.settings} | {"--json": "json"}
        own |= {one.alias: name for name, one in self._settings.items() if one.alias}
        own.pop("--sentences", None)
        negated = {flag_of(f"no_{name}"): name for name, one in self._settings.items() if one.annotation == bool | None}
        beam = []
        for key, value in read_config(url).items():
            flag = flag_of(key.removeprefix("--"))
            if flag in own:
                values[own[flag]] = value
            elif flag in negated:
                values[negated[flag]] = not value if isinstance(value, bool) else value
            elif self._takes_beam and not isinstance(value, dict):
                each = value if isinstance(value, list) else [value]
                beam += [f"--{key}" if one is True else f"--{key}={one}" for one in each if one is not False]
            else:
                raise UsageError(f"In {url}: {self.unknown_flag(flag, own)}")
        if not isinstance(values.get("json", False), bool):
            raise UsageError(f"In {url}: json is {values['json']!r}. Give true or false.")
        if beam:
            values[_BEAM] = [*self._command.settings[_BEAM].checked(values.get(_BEAM)), *beam]
        return values

    def nearest(self, flag: str, known: Iterable[str] = ()) -> str | None:
        flags = list(known or self._parser._option_string_actions)
        longer = [one for one in flags if one.startswith(flag)]
        names = [one.lstrip("-") for one in flags if one.startswith("--")]
        close = nearest(flag.lstrip("-").replace("_", "-"), names)
        return longer[0] if len(longer) == 1 else close and f"--{close}"

    def unknown_flag(self, flag: str, known: Iterable[str] = ()) -> UsageError:
        close = self.nearest(flag, known)
        remedy = f"Did you mean {close}?" if close else f"See `rulesel {self._name} --help-all`."
        return UsageError(f"{flag} is not an option of this command{' or of Beam' * self._takes_beam}. {remedy}")
