import html.parser
import json
import os
import re
import shutil
import subprocess
from collections import Counter
from dataclasses import replace
from pathlib import Path

import pytest

from pipelines.cli import main
from rulesel_core.report.drawing import draw_example
from tests.helpers.plain_corpus import read_corpus, write_corpus
from tests.helpers.plain_parsers import Page
from tests.helpers.plain_reading import stored_rows


def report(tmp_path, *words):
    assert main(["report", *map(str, words), "--out", f"{tmp_path}/report.html", "--overwrite"]) == 0
    return Page((tmp_path / "report.html").read_text("utf-8"))


def test_the_figures_are_those_of_stats_and_evaluate(sample_dataset, sample_model, tmp_path, capsys):
    page = report(tmp_path, sample_dataset, sample_model, "--split=test")
    capsys.readouterr()
    assert main(["evaluate", sample_model, sample_dataset, "--split=test", "--json"]) == 0
    result = json.loads(capsys.readouterr().out)
    assert {f"{result['accuracy']:.2%}", f"{result['log_loss']:.3f}"} <= set(page.sections["Accuracy on test"])
    assert f"{result['by_kind']['2 holes']['accuracy']:.1%}" in page.sections["Accuracy by kind of rule"]
    assert any(tag == "polyline" for tag, _ in page.tags) and "Learning curve" in page.sections

    sides = Counter()
    for row in stored_rows(sample_dataset, "train"):
        sides[len(row["candidates"]), row["source"]] += len(row["examples"])
    assert f"{sides.total():,}" in page.sections["Examples and negatives"]
    with_two = sum(examples for (size, _), examples in sides.items() if size == 2)
    assert page.sections["Candidates per example"][2:4] == ["2", f"{with_two / sides.total():.1%}"]
    size, source = min(sides, key=lambda key: (-key[0], key[1]))
    assert page.sections["The most ambiguous source sides"][4:7] == [source, str(size), f"{sides[size, source]:,}"]


def test_the_demo_writes_it(demo, tmp_path):
    written = Path(demo.folder, "report.html").read_bytes()
    for folders in ([demo.folder], [f"{demo.folder}/model"], [f"{demo.folder}/model", f"{demo.folder}/dataset"]):
        assert "Examples from dev" in report(tmp_path, *folders).sections
        assert (tmp_path / "report.html").read_bytes() == written
    assert main(["report", str(demo.folder), "--out", f"{tmp_path}/report.html"]) == 2


def test_a_drawing_has_the_span_the_holes_and_the_links():
    example = {"left2": None, "left1": "les", "right1": "et", "right2": "du"}
    example |= {
        "hole1_first": "a",
        "hole1_last": "c",
        "hole1_length": 3,
        "hole2_first": "d",
        "hole2_last": "e",
        "hole2_length": 2,
    }
    drawn = draw_example(example, {"source": "[X,1] de [X,2]", "target": "[X,2] 's [X,1]", "links": "0-2 1-1 2-0"})
    middle = {html.unescape(text): x for x, text in re.findall(r'<text[^>]* x="([\d.]+)"[^>]*>([^<]*)<', drawn)}
    assert sorted(middle) == sorted(["les", "a … c", "de", "d e", "et", "du", "X2", "'s", "X1"])
    tags = Page(drawn).tags
    links = [(attributes["x1"], attributes["x2"]) for tag, attributes in tags if tag == "line"]
    assert links == [
        (middle[source], middle[target]) for source, target in (("a … c", "X1"), ("de", "'s"), ("d e", "X2"))
    ]
    (span,) = (attributes for _, attributes in tags if attributes.get("class") == "span")
    inside = [
        word
        for word in ("les", "a … c", "de", "d e", "et")
        if 0 < float(middle[word]) - float(span["x"]) < float(span["width"])
    ]
    assert inside == ["a … c", "de", "d e"]


@pytest.fixture(scope="module")
def markup_report(sample_prefixes, tmp_path_factory):
    """A report without a model or a dev split, on a corpus whose every word looks like markup and with a bad pair."""
    folder = tmp_path_factory.mktemp("markup")
    pairs = read_corpus(sample_prefixes["train"], 60)
    for pair in pairs:
        for words in (pair.source, pair.target):
            words[:] = [f'"><u>{word}</u>&lt;</svg>' for word in words]
    pairs[3].links.clear()
    prefix = write_corpus(folder / "train", [replace(pair, pos=None, source_tree=None) for pair in pairs])
    assert main(["generate", "--train", prefix, "--langs=fr-en", "--table-filter=none", f"--out={folder}/dataset"]) == 0
    report(folder, folder / "dataset")
    return folder / "report.html"


def test_corpus_text_stays_text_and_nothing_is_fetched(markup_report):
    page = Page(markup_report.read_text("utf-8"))
    assert not {tag for tag, _ in page.tags} & {"u", "script", "link", "img"}
    assert not [attributes for _, attributes in page.tags if {"src", "href"} & set(attributes)]
    for section in ("The most ambiguous source sides", "Examples from train"):
        assert any(re.search('"><u>.*</u>&lt;</svg>', text) for text in page.sections[section])
    assert page.sections["Rejected pairs"][2:4] == ["no_links", "1"]


def test_in_a_browser_the_page_fits_a_phone_and_a_desk(demo, markup_report, tmp_path):
    browser = shutil.which("chromium") or pytest.skip("needs chromium on the PATH")
    pages = [(path, width) for path in (Path(demo.folder, "report.html"), markup_report) for width in (360, 1280)]
    frames = "".join(
        f'<iframe width="{w}" srcdoc="{html.escape(path.read_text("utf-8"))}"></iframe>' for path, w in pages
    )
    script = """onload = () => document.body.textContent = JSON.stringify([...document.querySelectorAll("iframe")].map(
        ({contentDocument: {documentElement: page}}) => [page.scrollWidth - page.clientWidth,
            page.querySelectorAll("u").length, getComputedStyle(page.querySelector("main")).display]))"""
    (tmp_path / "frames.html").write_text(f'<meta charset="utf-8"><script>{script}</script>{frames}', "utf-8")
    flags = ["--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-background-networking"]
    flags += ["--disable-component-update", "--disable-sync", "--host-resolver-rules=MAP * ~NOTFOUND"]
    flags += ["--no-sandbox"] if hasattr(os, "geteuid") and os.geteuid() == 0 else []
    words = [browser, *flags, f"--user-data-dir={tmp_path}/profile", "--dump-dom", (tmp_path / "frames.html").as_uri()]
    shown = subprocess.run(words, capture_output=True, text=True, timeout=120, check=True).stdout
    assert json.loads(re.search("<body>(.*)</body>", shown)[1]) == [[0, 0, "flex"]] * len(pages)
