"""The manual is true: its `sh` and `python` blocks run, and the flags in its `console` blocks exist."""

import re

import pytest

from tests.helpers import CHECKOUT
from tests.helpers.manual import FENCE, blocks, check_console_blocks, parsed, rulesel_commands, run_blocks, run_shell

PAGES = ["README.md", *sorted(path.relative_to(CHECKOUT).as_posix() for path in CHECKOUT.glob("docs/*.md"))]


def text_of(page):
    return (CHECKOUT / page).read_text(encoding="utf-8")


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(text_of(page), "sh", "python")])
def test_code_blocks_run(page, demo, tmp_path, monkeypatch):
    run_blocks(page, text_of(page), demo, tmp_path, monkeypatch)


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(text_of(page), "console")])
def test_commands_that_cannot_run_here_have_real_flags(page, monkeypatch, capsys):
    check_console_blocks(page, text_of(page), monkeypatch, capsys)


def test_the_checks_notice_mistakes(monkeypatch):
    block = "$ A=1 rulesel generate --train a --langs fr-en \\\n  --out b --tpo 3 $(flags) | head  # note"
    [words] = rulesel_commands(block)
    assert words == ["generate", "--train", "a", "--langs", "fr-en", "--out", "b", "--tpo", "3"]
    assert parsed(words, monkeypatch)[0] == 2
    assert parsed([word.replace("tpo", "top") for word in words], monkeypatch)[0] == 0
    run_shell("yes | head -1\n", "a closed pipe")
    with pytest.raises(pytest.fail.Exception):
        run_shell("false | cat\ntrue\n", "a failed pipeline")


@pytest.mark.parametrize("page", PAGES)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!\w+:|#)([^)#]+)", FENCE.sub("", text_of(page)))
    assert [target for target in targets if not ((CHECKOUT / page).parent / target).exists()] == []


def test_readme_lists_every_page():
    assert [page for page in PAGES[1:] if f"]({page})" not in text_of("README.md")] == []
