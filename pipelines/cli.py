"""The `rulesel` program.

A command is a module of `pipelines.commands` with `add_arguments(parser)` and `run(arguments)`. Only the chosen one is
imported. If it sets `TAKES_BEAM_OPTIONS`, flags it does not know arrive as `arguments.beam_options`.
"""

import argparse
import errno
import importlib
import os
import sys
from collections.abc import Sequence
from typing import NoReturn

from rulesel_core import __version__
from rulesel_core.base.errors import UsageError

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
    "experiment": "train a list of systems and compare them, by accuracy and BLEU",
    "report": "write an HTML page about a dataset, a model or an experiment",
}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise UsageError(f"{message}. See `{self.prog} --help`.")


class _WithoutPandas:
    """Arrow and Beam import pandas if it is installed, which takes a tenth of a small corpus's time for nothing."""

    def find_spec(self, name: str, *_: object) -> None:
        if name == "pandas":
            raise ModuleNotFoundError("No module named 'pandas'", name=name)


def _dispatch(words: list[str], own_process: bool) -> None:
    parser = _Parser(prog="rulesel", description="Rule selection models trained with every negative example.")
    parser.add_argument("--version", action="version", version=f"rulesel {__version__}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)
    parsers = {
        name: commands.add_parser(name, help=summary, description=summary.capitalize() + ".", allow_abbrev=False)
        for name, summary in COMMANDS.items()
    }
    name = parser.parse_args(words[:1]).command
    if own_process and name == "generate":
        sys.meta_path.insert(0, _WithoutPandas())
    command = importlib.import_module(f"pipelines.commands.{name}")
    command.add_arguments(parsers[name])
    if getattr(command, "TAKES_BEAM_OPTIONS", False):
        arguments, beam_options = parsers[name].parse_known_args(words[1:])
        arguments.beam_options = beam_options
    else:
        arguments = parsers[name].parse_args(words[1:])
    command.run(arguments)
    sys.stdout.flush()


def _fail(message: str, status: int) -> int:
    print(f"rulesel: {message}", file=sys.stderr)
    return status


def main(words: Sequence[str] | None = None) -> int:
    try:
        _dispatch(list(sys.argv[1:] if words is None else words), own_process=words is None)
    except UsageError as error:
        return _fail(str(error), 2)
    except KeyboardInterrupt:
        return _fail("Interrupted. The same command continues from the finished work.", 130)
    except BrokenPipeError:
        # The reader has seen enough, as `head` does; keep Python's last flush quiet too.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except OSError as error:
        if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            return _fail(f"The disk is full ({error}). Free some space and run the same command to continue.", 2)
        if error.filename is None:
            raise
        return _fail(f"Cannot use {error.filename}: {error.strerror}. Check the path and its permissions.", 2)
    return 0
