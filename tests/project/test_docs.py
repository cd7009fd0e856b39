"""The manual is true: its `sh` and `python` blocks run, and the flags in its `console` blocks exist."""

import re

import pytest

import rulesel
from pipelines.cli import COMMANDS, main
from tests.helpers import CHECKOUT
from tests.helpers.manual import FENCE, blocks, check_console_blocks, parsed, rulesel_commands, run_blocks, run_shell

PAGES = ["README.md", *sorted(path.relative_to(CHECKOUT).as_posix() for path in CHECKOUT.glob("docs/*.md"))]
FLAG = re.compile(r"(?<![\w-])--[a-z][\w-]*\w(?![\w-])")  # those with an underscore are Beam's or VW's
OTHER_PROGRAMS_FLAGS = ["--runner", "--build-arg", "--noconstant", "--adaptive", "--invariant"]


def text_of(page):
    return (CHECKOUT / page).read_text(encoding="utf-8")


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, marks=[pytest.mark.slow] * (page != "README.md"))
        for page in PAGES
        if blocks(text_of(page), "sh", "python")
    ],
)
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


def prose_of(page):
    return FENCE.sub("", text_of(page))


@pytest.mark.parametrize("page", PAGES)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!\w+:|#)([^)#]+)", prose_of(page))
    assert [target for target in targets if not ((CHECKOUT / page).parent / target).exists()] == []


def test_links_to_sections_find_their_headings():
    lost = []
    for page in PAGES:
        for target, anchor in re.findall(r"\]\(([\w./-]*)#([^)]+)", prose_of(page)):
            headings = re.findall(r"(?m)^#+ (.*)", prose_of((CHECKOUT / page).parent / target if target else page))
            if anchor not in [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]:
                lost.append(f"{page}: {target}#{anchor}")
    assert not lost, "\n".join(lost)


def test_the_flags_in_the_text_exist(capsys):
    for command in ("", *COMMANDS):
        assert main(f"{command} --help-all".split()) == 0
    others = (CHECKOUT / "deploy/flink/local-cluster").read_text() + " ".join(OTHER_PROGRAMS_FLAGS)
    others += "".join(path.read_text("utf-8") for path in CHECKOUT.glob("benchmarks/*.py"))
    known = set(FLAG.findall(f"{capsys.readouterr().out} {others}"))
    named = {(page, flag) for page in PAGES for flag in FLAG.findall(prose_of(page))}
    assert sorted((page, flag) for page, flag in named if flag not in known and "_" not in flag) == []


def test_the_source_files_in_the_text_exist():
    """A name may leave out the folders above it."""
    folders = ("rulesel", "rulesel_core", "pipelines", "tests", "benchmarks", "examples", "deploy")
    present = " ".join(
        f"{path.as_posix()}{'/' * path.is_dir()} " for top in folders for path in (CHECKOUT / top).rglob("*")
    )
    pattern = rf"`((?:{'|'.join(folders)})/[\w./-]+|[\w/]+\.(?:py|pyx|pxd))[` ]"
    named = {(page, name) for page in PAGES for name in re.findall(pattern, prose_of(page))}
    named -= {("docs/limits.md", "random.py")}  # a user's file
    assert named and sorted((page, name) for page, name in named if f"/{name} " not in present) == []


def test_the_manual_has_every_public_name_and_teaches_no_other():
    for page, module in (("docs/python.md", rulesel), ("docs/beam-library.md", rulesel.beam)):
        public = set(module.__all__) - {"__version__"}
        assert public - set(re.findall(r"`(\w+)[`(]", text_of(page))) == set()
    internal = re.compile(r"(?m)^\s*(?:from|import) (?:pipelines|rulesel_core)\b")
    assert [page for page in PAGES if internal.search(text_of(page))] == ["docs/contributing.md"]


def test_readme_lists_every_page():
    assert [page for page in PAGES[1:] if f"]({page})" not in text_of("README.md")] == []
