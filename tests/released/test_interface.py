"""Every flag of commit e189afb and every program of its manual still works."""

import json
import re
from collections import namedtuple

import pytest

from rulesel_core.translation.decoder.settings import Search
from tests.helpers import CHECKOUT
from tests.helpers.manual import blocks, check_console_blocks, parsed, run_blocks

HERE = CHECKOUT / "tests/released"
Flag = namedtuple("Flag", "command name values type choices default")
FLAGS = [Flag(*line.split("\t")) for line in (HERE / "flags.tsv").read_text().splitlines() if line[0] != "#"]
_, *_PIECES = re.split(r"(?m)^## (\S+\.md)\n", (HERE / "manual.md").read_text(encoding="utf-8"))
PAGES = dict(zip(_PIECES[::2], _PIECES[1::2], strict=True))

WRITERS = ("run", "prepare", "generate", "train", "export", "tune", "experiment")
VALUES = {"--encoding": "latin-1", "--columns": "2,3", "--factor-order": "word,pos", "--label-vectors": "source"}


def least_words(command):
    folders = [flag.name for flag in FLAGS if flag.command == command and flag.name[0] != "-"]
    return [command, *folders, *["--out=out"] * (command in WRITERS), *["--format=vw"] * (command == "export")]


def as_words(value):
    if isinstance(value, tuple | list):
        return [word for one in value for word in as_words(one)]
    return [] if value is None else [str(value)]


@pytest.mark.parametrize("command", sorted({flag.command for flag in FLAGS}))
def test_every_flag_reaches_the_setting_of_its_name(command, monkeypatch):
    for flag in (flag for flag in FLAGS if flag.command == command and flag.name[0] == "-"):
        name = flag.name[2:].replace("-", "_").replace("tokenized", "tokenised")
        usual = VALUES.get(flag.name, {"int": "7", "float": "0.5"}.get(flag.type, "text"))
        for value in flag.choices.split(",") if flag.choices != "-" else [usual]:
            words = [value] * (3 if flag.values == "+" else int(flag.values))
            status, given = parsed([*least_words(command), flag.name, *words], monkeypatch)
            assert status == 0 and not getattr(given, "beam_options", ()), flag
            if words:
                assert as_words(getattr(given, name)) == ",".join(words).split(","), flag
            elif hasattr(given, name):
                assert getattr(given, name) is True, flag
            elif name != "json":
                assert getattr(given, name.removeprefix("no_")) is False, flag


@pytest.mark.parametrize("command", sorted({flag.command for flag in FLAGS}))
def test_positional_arguments_and_defaults_are_as_they_were(command, monkeypatch):
    status, given = parsed(least_words(command), monkeypatch)
    assert status == 0
    for flag in (flag for flag in FLAGS if flag.command == command):
        name, default = flag.name.lstrip("-").replace("-", "_"), json.loads(flag.default)
        if flag.name[0] != "-":
            assert as_words(getattr(given, name)) == [flag.name]
        elif default not in (None, False, []):
            holder = given.fill(Search) if hasattr(Search, name) else given
            assert getattr(holder, name) == default, flag


def test_flags_that_were_repeated_still_add_up(monkeypatch):
    _, given = parsed(
        ["tune", "--model", "a", "--model", "b", "dataset", "--train", "c", "--train", "d", "e", "--out", "f"],
        monkeypatch,
    )
    assert (given.dataset, given.model, given.train) == ("dataset", ("a", "b"), ("c", "d", "e"))


def programs(text):
    return [block[1:] for block in blocks(text, "sh", "python")]


def is_in_todays_manual(page):
    today = CHECKOUT / page
    return today.exists() and programs(today.read_text(encoding="utf-8")) == programs(PAGES[page])


@pytest.mark.parametrize("page", [page for page in PAGES if programs(PAGES[page]) and not is_in_todays_manual(page)])
@pytest.mark.slow
def test_programs_that_the_manual_no_longer_shows_still_run(page, demo, tmp_path, monkeypatch):
    run_blocks(page, PAGES[page], demo, tmp_path, monkeypatch)


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(PAGES[page], "console")])
def test_its_other_commands_are_still_understood(page, monkeypatch, capsys):
    check_console_blocks(page, PAGES[page], monkeypatch, capsys)
