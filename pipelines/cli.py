"""The `rulesel` program. It imports only the chosen module of `pipelines.commands`, so that it starts quickly."""

import contextlib
import difflib
import importlib
import io
import os
import signal
import sys
from collections.abc import Sequence
from typing import TextIO

from pipelines.stopping import Stopping
from rulesel_core import __version__
from rulesel_core.base import limits
from rulesel_core.base.errors import JobStored, UsageError

COMMANDS = {
    "demo": "run the whole job on the bundled sample",
    "run": "generate a dataset, train a model and evaluate it",
    "prepare": "turn raw parallel text into a tokenised, word-aligned corpus",
    "check": "say what a corpus holds, what would be skipped and what a run would cost",
    "generate": "extract rules and write a dataset with every negative attached",
    "train": "train a rule selection model on a dataset",
    "evaluate": "measure a model's accuracy beside the most-frequent baseline",
    "stats": "print a dataset's counts",
    "export": "write a dataset's rules or examples in another tool's format",
    "score": "give the probability of every rule that matches new sentences",
    "inspect": "look into a source side or a sentence",
    "tune": "build a translation system and tune its weights for BLEU",
    "translate": "translate sentences with a tuned system",
    "pack": "copy a tuned system with all its parts into one folder",
    "experiment": "train a list of systems and compare them, by accuracy and BLEU",
    "report": "write an HTML page about a dataset, a model or an experiment",
    "upgrade": "add the sentences to a dataset of version 0.1.0",
    "verify": "check that no file of a folder is missing or damaged",
}

_HELP = """\
Example: rulesel demo --out demo
Example: rulesel run --train corpus/train --dev corpus/dev --langs fr-en --out experiment

Rule selection models for hierarchical translation, trained with every negative example.

usage: rulesel COMMAND [flags]

{commands}

`rulesel COMMAND --help` shows an example and the flags that most runs need, and `--help-all` every flag.
`rulesel --version` prints the version."""


class _WithoutPandas:
    """Arrow and Beam import pandas if it is installed, which takes a tenth of a small corpus's time for nothing."""

    def find_spec(self, name: str, *_: object) -> None:
        if name == "pandas":
            raise ModuleNotFoundError("No module named 'pandas'", name=name)


def _dispatch(words: list[str], own_process: bool) -> None:
    name = words[0] if words else ""
    if name in COMMANDS:
        if own_process:
            limits.start_within()  # before any library is loaded
        from pipelines.commands.running import run_command
        from pipelines.runners.beam_import import OWN_PROCESS

        if own_process:
            OWN_PROCESS.set()
            if name == "generate":
                sys.meta_path.insert(0, _WithoutPandas())
        command = importlib.import_module(f"pipelines.commands.{name}").COMMAND
        run_command(name, COMMANDS[name], command, words[1:], own_process)
    elif len(name) > 2 and "--version".startswith(name):
        print(f"rulesel {__version__}")
    elif name == "-h" or (len(name) > 2 and "--help-all".startswith(name)):
        print(_HELP.format(commands="\n".join(f"  {name:<12}{summary}" for name, summary in COMMANDS.items())))
    elif not name or name.startswith("-") and not difflib.get_close_matches(name, ["--version", "--help"], 1, 0.75):
        raise UsageError("Name a COMMAND first, as in `rulesel demo`. See `rulesel --help`.")
    else:
        close = difflib.get_close_matches(name.lower(), [*COMMANDS, "--version", "--help"], 1)
        remedy = f"Did you mean {close[0]}?" if close else "See `rulesel --help`."
        raise UsageError(f"There is no command {name}. {remedy}")


def _fail(message: str, status: int) -> int:
    with contextlib.suppress(OSError):  # the terminal may be gone
        print(f"rulesel: {message}", file=sys.stderr)
    return status


def _run(words: list[str], own_process: bool, stopping: Stopping) -> int:
    try:
        with limits.explained():
            _dispatch(words, own_process)
        sys.stdout.flush()
    except BaseException as error:
        # What fails after a signal fails because of it: a child that got it too, or a closed terminal.
        if stopping.signal or (isinstance(error, KeyboardInterrupt) and not stopping.limit):
            cause = signal.Signals(stopping.signal or signal.SIGINT)
            said = "Interrupted" if cause == signal.SIGINT else f"Interrupted by {cause.name}"
            return _fail(f"{said}. The same command continues from the finished work.", 128 + cause)
        if isinstance(error, JobStored):
            print(error, file=sys.stderr)
        elif isinstance(error, UsageError) or stopping.limit:
            return _fail(str(stopping.limit or error), 2)
        elif isinstance(error, BrokenPipeError):  # the reader has seen enough, as `head` does
            return 128 + signal.SIGPIPE
        else:
            raise
    return 0


def _drop(stream: TextIO) -> None:
    os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())


def main(words: Sequence[str] | None = None) -> int:
    """Without `words` this is the program itself, and the process is its own."""
    stopping = Stopping()
    if words is None and isinstance(sys.stdout, io.TextIOWrapper) and sys.stdout.encoding != "utf-8":
        sys.stdout.reconfigure(errors="backslashreplace")  # reports quote the user's text, in any script
    with stopping.in_charge() if words is None else contextlib.nullcontext():
        status = _run(list(sys.argv[1:] if words is None else words), words is None, stopping)
    if stopping.signal and sys.stdout:
        _drop(sys.stdout)  # its reader may have stopped reading
    for stream in filter(None, (sys.stdout, sys.stderr)):
        try:
            stream.flush()
        except OSError:  # Python would complain of it at its exit, and change the status
            _drop(stream)
    return status
