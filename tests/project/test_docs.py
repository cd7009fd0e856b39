"""The manual is true: its `sh` and `python` blocks run, and the flags in its `console` blocks exist."""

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
from pipelines.runners.choice import _parse_flags as parse_beam_flags
from tests.helpers import CHECKOUT

PAGES = ["README.md", *sorted(path.relative_to(CHECKOUT).as_posix() for path in CHECKOUT.glob("docs/*.md"))]
FENCE = re.compile(r"^( *)```(\w*)\n(.*?)^\1```$", re.MULTILINE | re.DOTALL)

# Stop at any failure, also within a pipeline, but not when `head` has merely closed the pipe.
STRICT_SHELL = "set -Euo pipefail; trap 's=$?; [ $s = 141 ] || exit $s' ERR\n"


def text_of(page):
    return (CHECKOUT / page).read_text(encoding="utf-8")


def blocks(page, *languages):
    """(line number, language, code) for the page's code blocks in those languages."""
    text = text_of(page)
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


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, "sh", "python")])
def test_code_blocks_run(page, demo, tmp_path, monkeypatch):
    shutil.copytree(demo.folder, tmp_path / "demo")
    shutil.copytree(CHECKOUT / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "__main__"}
    for line, language, code in blocks(page, "sh", "python"):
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


def check_flags(words, monkeypatch):
    """Parse a command and check its settings as the program does, and run nothing. Gives the exit status."""

    def check_settings(command, values, _):
        if beam_options := getattr(command.kind(**values), "beam_options", None):
            parse_beam_flags(list(beam_options))

    monkeypatch.setattr("pipelines.commands.running._call", check_settings)
    return cli.main(words)


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, "console")])
def test_commands_that_cannot_run_here_have_real_flags(page, monkeypatch, capsys):
    for line, _, code in blocks(page, "console"):
        prompted = re.findall(r"(?m)^\$ (?:.*\\\n)*.*", code)
        for words in rulesel_commands("\n".join(prompted) or code):
            assert check_flags(words, monkeypatch) == 0, f"{page}:{line}: {capsys.readouterr().err}"


def test_the_checks_notice_mistakes(monkeypatch):
    block = "$ A=1 rulesel generate --train a --langs fr-en \\\n  --out b --tpo 3 $(flags) | head  # note"
    [words] = rulesel_commands(block)
    assert words == ["generate", "--train", "a", "--langs", "fr-en", "--out", "b", "--tpo", "3"]
    assert check_flags(words, monkeypatch) == 2
    assert check_flags([word.replace("tpo", "top") for word in words], monkeypatch) == 0
    run_shell("yes | head -1\n", "a closed pipe")
    with pytest.raises(pytest.fail.Exception):
        run_shell("false | cat\ntrue\n", "a failed pipeline")


@pytest.mark.parametrize("page", PAGES)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!\w+:|#)([^)#]+)", FENCE.sub("", text_of(page)))
    assert [target for target in targets if not ((CHECKOUT / page).parent / target).exists()] == []


def test_readme_lists_every_page():
    assert [page for page in PAGES[1:] if f"]({page})" not in text_of("README.md")] == []
