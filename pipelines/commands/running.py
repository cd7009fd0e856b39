"""One command, from its words to its printed result."""

import json
import logging
import sys
from typing import Any

from pipelines.commands.command import Command
from pipelines.commands.flags import Flags
from pipelines.workflows.calling import Incomplete, explaining_os_errors
from rulesel_core.base import progress
from rulesel_core.base.errors import UnknownFlag, UsageError


def run_command(name: str, summary: str, command: Command, words: list[str], own_process: bool) -> None:
    flags = Flags(name, summary, command)
    with explaining_os_errors():
        values = flags.parse(words)
        if "help" in values or "help_all" in values:
            print(flags.help(whole="help_all" in values), end="")
            return
        # Where JSON is a setting, the workflow writes it, line by line.
        as_json = "json" not in command.settings and values.pop("json", False)
        if as_json and {"-", "/dev/stdout"} & {str(values.get(key)) for key in ("out", "rejected")}:
            raise UsageError("--json needs standard output for itself. Write the rest to a file, or leave --json out.")
        if own_process and values.get("verbose"):
            logging.basicConfig(level=logging.WARNING)
        try:
            with progress.reporting(quiet=values.get("quiet") is True), command.completed(values, as_json) as values:
                _call(command, values, as_json)
        except UnknownFlag as error:
            raise (
                flags.unknown_flag(error.flag) if flags.nearest(error.flag) and not error.has_remedy else error
            ) from None
        sys.stdout.flush()


def _call(command: Command, values: dict[str, Any], as_json: bool) -> None:
    given = command.kind(**values)

    def show(result: Any) -> None:
        if as_json:
            print(json.dumps(command.as_json(result), indent=1))
        else:
            command.show(result, given)

    try:
        result = command.workflow(**values)
    except Incomplete as error:
        if error.is_finished or not as_json:
            show(error.result)
        raise
    show(result)
