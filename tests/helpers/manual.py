"""Running the code blocks of a page of the manual."""

import itertools
import os
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from pipelines import cli
from pipelines.runners.choice import check_flags as parse_beam_flags
from tests.helpers import CHECKOUT

FENCE = re.compile(r"^( *)```(\w*)\n(.*?)^\1```$", re.MULTILINE | re.DOTALL)

# Stop at any failure, also within a pipeline, but not when `head` has merely closed the pipe.
STRICT_SHELL = "set -Euo pipefail; trap 's=$?; [ $s = 141 ] || exit $s' ERR\n"


def blocks(text, *languages):
    """(line number, language, code) for the code blocks in those languages."""
    return [
        (text.count("\n", 0, block.start()) + 2, block[2], re.sub(f"(?m)^{block[1]}", "", block[3]))
        for block in FENCE.finditer(text)
        if block[2] in languages
    ]


def skip_if_an_extra_is_missing(message):
    missing = re.search(r"No module named \S+|pip install \S*\.\[\S+", message)
    if missing and not os.environ.get("CI"):
        pytest.skip(f"the page needs an optional package ({missing[0]})")


def run_shell(code, place):
    # A page's `rulesel` and `python` are those under test, whether or not their environment is activated.
    variables = {**os.environ, "PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
    command = ["bash", "-c", STRICT_SHELL + code + "\nexit 0"]
    done = subprocess.run(command, env=variables, stdin=subprocess.DEVNULL, capture_output=True, text=True)
    if done.returncode:
        skip_if_an_extra_is_missing(done.stderr)
        pytest.fail(f"{place} ended with status {done.returncode}:\n{code}\n{done.stderr[-3000:]}", pytrace=False)


def run_blocks(page, text, demo, folder, monkeypatch):
    """In a folder with `demo` and `examples`, as the manual assumes."""
    shutil.copytree(demo.folder, folder / "demo")
    shutil.copytree(CHECKOUT / "examples", folder / "examples")
    monkeypatch.chdir(folder)
    namespace = {"__name__": "__main__"}
    for line, language, code in blocks(text, "sh", "python"):
        if language == "sh":
            run_shell(code, f"The block at {page}:{line}")
            continue
        try:
            exec(compile("\n" * (line - 1) + code, str(CHECKOUT / page), "exec"), namespace)
        except Exception as error:
            skip_if_an_extra_is_missing(str(error))
            raise


def rulesel_commands(code):
    """The words after `rulesel` in each command, without those that only a shell could fill in."""
    code = re.sub(r"\$\([^()]*\)", "$SUBSTITUTED", code.replace("\\\n", " "))
    for command in re.findall(r"(?m)(?:^|[|&] )(?:\$ )?(?:\w+=\S+ )*(?:\S*/)?rulesel +((?:[a-z]|--).*)$", code):
        words = shlex.split(command, comments=True)
        words = list(itertools.takewhile(lambda word: not re.match(r"[|&;<]|2?>", word), words))
        yield [word for before, word in itertools.pairwise(["", *words]) if word[:1] != "$" or before[:2] == "--"]


def parsed(words, monkeypatch):
    """The exit status and the settings of a command, which is checked as the program does it, and not run."""
    found = []

    def check_settings(command, values, _):
        found.append(command.kind(**values))
        if beam_options := getattr(found[0], "beam_options", None):
            parse_beam_flags(list(beam_options))

    monkeypatch.setattr("pipelines.commands.running._call", check_settings)
    return cli.main(words), next(iter(found), None)


def check_console_blocks(page, text, monkeypatch, capsys):
    for line, _, code in blocks(text, "console"):
        prompted = re.findall(r"(?m)^\$ (?:.*\\\n)*.*", code)
        for words in rulesel_commands("\n".join(prompted) or code):
            assert parsed(words, monkeypatch)[0] == 0, f"{page}:{line}: {capsys.readouterr().err}"
