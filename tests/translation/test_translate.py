"""`rulesel translate` as a user meets it, and the system's folder."""

import gzip
import json
import shutil
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import pytest

from pipelines.cli import main
from rulesel_core.scoring.raw_sentences import SentenceReader
from rulesel_core.translation.language_model import estimate
from rulesel_core.translation.system import TextConventions, read_system, write_system

pytest.importorskip("kenlm", reason='needs `pip install ".[translate]"`')

SENTENCE, TRANSLATION = "une fille porte mon sac .", "a girl carries my bag ."


@pytest.fixture
def translate(systems, tmp_path, capfd):
    """Gives the status, the lines of output and the messages."""

    def run(text, *flags, system="plain"):
        source = text if isinstance(text, Path) else tmp_path / "input"
        if source is not text:
            source.write_bytes(text if isinstance(text, bytes) else text.encode())
        status = main(["translate", str(systems / system), "--source", str(source), *map(str, flags)])
        out, messages = capfd.readouterr()
        return status, out.split("\n")[:-1], messages

    return run


def test_standard_input_gives_a_line_for_each_line(systems):
    odd = "||| [X,1] <s> a\u2028b 10\xa0000 c\rd"
    text = f"\n{SENTENCE}\r\n \t\n{odd}\n\n{SENTENCE}"
    command = [sys.executable, "-m", "pipelines", "translate", systems / "plain"]
    done = subprocess.run(command, input=text.encode(), capture_output=True, check=True)
    assert done.stdout.decode() == f"\n{TRANSLATION}\n\n{odd}\n\n{TRANSLATION}\n"


@pytest.mark.parametrize("system", ["plain", "rich"])
def test_the_dev_set_is_mostly_right(system, translate, sample_prefixes):
    status, lines, messages = translate(Path(f"{sample_prefixes['dev']}.fr"), system=system)
    references = Path(f"{sample_prefixes['dev']}.en").read_text(encoding="utf-8").splitlines()
    assert (status, "Warning" in messages) == (0, False)
    assert sum(ours == theirs for ours, theirs in zip(lines, references, strict=True)) > 0.7 * len(references)


def test_copied_words_are_counted(translate):
    assert "copied" not in translate(SENTENCE)[2]
    spelled_otherwise = [SENTENCE.replace("fille", "Fille"), SENTENCE.replace(" ", "\xa0"), "e\u0301tudie " * 250]
    status, _, messages = translate("\n".join([SENTENCE, "", *spelled_otherwise]), "--prepared")
    assert (status, "for lack of a rule: 252, the first in line 3." in messages) == (0, True)


@pytest.mark.parametrize("text", ["", "\n", "\n\n\n"])
def test_nothing_to_translate(text, translate):
    assert translate(text, system="rich")[:2] == (0, [""] * len(text))


@pytest.mark.parametrize("system", ["plain", "rich"])
def test_long_sentences_are_translated_in_pieces(system, translate):
    lines = [" ".join([SENTENCE] * 40), "", " ".join([SENTENCE] * 170), " ".join(["x"] * 401)]
    expected = [" ".join([TRANSLATION] * 40), "", " ".join([TRANSLATION] * 170), lines[3]]
    assert translate("\n".join(lines), "--pop-limit", 20, system=system)[:2] == (0, expected)


def test_a_line_past_the_limit_is_reported(translate):
    status, lines, messages = translate(f"{SENTENCE}\n{'x ' * 3_000_000}\n{SENTENCE}\n")
    assert (status, lines) == (0, [TRANSLATION, "", TRANSLATION])
    assert "line 2" in messages


def test_missing_annotations_are_reported(translate):
    assert "--source-trees" in translate(SENTENCE, system="rich")[2]


def test_raw_text(translate):
    pytest.importorskip("sacremoses", reason='needs `pip install ".[prepare]"`')
    raw = "Une fille porte mon sac.\n\n"
    assert translate(raw, "--raw")[1] == translate(raw)[1] == ["A girl carries my bag.", ""]
    assert translate(raw, "--prepared")[1] == ["Une girl carries my sac.", ""]


@pytest.mark.parametrize(
    ("text", "line", "expected"),
    [
        (TextConventions(), "Il dort , etc. et 3.5 .", False),
        (TextConventions(), "Il dort.", True),
        (TextConventions(), "oui, il dort", True),
        (TextConventions(lowercase=True), "Il dort", True),
        (TextConventions(untokenised=True), "Il dort.", False),
    ],
)
def test_what_looks_raw(text, line, expected):
    assert text.looks_raw([line, ""]) == expected


def test_lists_as_json_and_in_moses_format(translate, systems, tmp_path):
    text, weights = f"{SENTENCE}\n\n|||\n", read_system(str(systems / "plain")).weights
    lists = [json.loads(line) for line in translate(text, "--n-best", 3)[1]]
    assert [(one["sentence"], len(one["translations"])) for one in lists] == [(0, 3), (1, 1), (2, 1)]
    listed = [translation for one in lists for translation in one["translations"]]
    for one in listed:
        assert sum(weights[name] * value for name, value in one["features"].items()) == pytest.approx(
            one["score"], 1e-5
        )
    assert translate(text, "--n-best", 3, "--n-best-file", tmp_path / "n.gz")[1] == [TRANSLATION, "", "|||"]
    rows = [line.split("|||") for line in gzip.decompress((tmp_path / "n.gz").read_bytes()).decode().splitlines()]
    expected = [(one["text"].replace("|", "&#124;"), one["score"]) for one in listed]
    assert [(words.strip(), float(score)) for _, words, _, score in rows] == expected


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--n-best", 0], "--n-best is 0"),
        (["--n-best-file", "x"], "Add --n-best"),
        (["--pop-limit", 0], "--pop-limit is 0"),
        (["--beam", "nan"], "--beam is nan"),
        (["--workers", 0], "--workers is 0"),
        (["--source", "nowhere.fr"], "no file nowhere.fr"),
        (["--raw", "--source-trees", "x"], "leave out --raw"),
        (["--model", "other"], "tuned with no model"),
        (["--lm", "nowhere.arpa"], "nowhere.arpa"),
        (["--out", __file__], "--overwrite"),
        (["--reference", __file__], "lines for 1 sentences"),
        (["--reference", "/dev/null"], "holds no words"),
    ],
)
def test_mistakes(flags, message, translate):
    status, lines, messages = translate(SENTENCE, *flags)
    assert (status, lines) == (2, []) and message in messages


def test_another_encoding(translate):
    text = "mon frère\n".encode("latin-1")
    assert "--encoding" in translate(text)[2]
    assert translate(text, "--encoding", "latin-1")[1] == ["my brother"]


def edited(original, copy, name, change):
    """A copy of a folder, with one JSON file changed and no checksums to tell."""
    shutil.copytree(original, copy, ignore=shutil.ignore_patterns("*.files"))
    stored = json.loads((copy / name).read_text())
    change(stored)
    (copy / name).write_text(json.dumps(stored))
    return copy


def test_parts_that_do_not_belong_are_refused_by_name(translate, sample_dataset, sample_model, tmp_path):
    estimate([["another", "text"]], tmp_path / "other.arpa", 2)
    others = [
        ("--lm", tmp_path / "other.arpa"),
        ("--dataset", edited(sample_dataset, tmp_path / "d", "manifest.json", lambda m: m["inputs"].update(train="0"))),
        ("--model", edited(sample_model, tmp_path / "m", "model.json", lambda card: card.update(table_id="0"))),
        ("--model", edited(sample_model, tmp_path / "n", "model.json", lambda card: card.update(training_id="0"))),
    ]
    for flag, other in others:
        status, lines, messages = translate(SENTENCE, flag, other, system="rich")
        assert (status, lines) == (2, []) and str(other) in messages
    same = shutil.copytree(sample_model, tmp_path / "same")
    assert translate(SENTENCE, "--model", same, system="rich")[:2] == (0, [TRANSLATION])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda stored: stored["weights"].pop("selection"), "no weight for its feature selection"),
        (lambda stored: stored.update(features=[]), "a weight for selection, but no such feature"),
        (lambda stored: stored["weights"].update(glue=float("inf")), "weight of glue"),
        (lambda stored: stored.update(format_version=2), "format version 2"),
        (lambda stored: stored.pop("search"), "damaged"),
        (lambda stored: stored.update(dataset=3), "damaged"),
    ],
)
def test_a_changed_system_is_refused(change, message, translate, systems, tmp_path):
    status, _, messages = translate(SENTENCE, system=edited(systems / "rich", tmp_path / "s", "system.json", change))
    assert status == 2 and message in messages


def test_a_folder_that_is_no_system(translate, sample_model):
    assert "There is no system" in translate(SENTENCE, system="nowhere")[2]
    assert "is a model, and a system is needed" in translate(SENTENCE, system=sample_model)[2]


def test_a_system_finds_the_parts_that_moved_with_it(translate, systems, sample_dataset, tmp_path):
    dataset = shutil.copytree(sample_dataset, tmp_path / "before" / "dataset")
    (tmp_path / "before" / "system").mkdir()
    model = shutil.copy(systems / "lm.arpa", tmp_path / "before" / "system")
    system = replace(read_system(str(systems / "plain")), dataset=str(dataset), language_model=str(model))
    write_system(str(tmp_path / "before" / "system"), system)
    (tmp_path / "before").rename(tmp_path / "after")
    assert translate(SENTENCE, system=tmp_path / "after" / "system")[1] == [TRANSLATION]


def test_raw_text_is_spelled_and_annotated_like_the_corpus():
    pytest.importorskip("sacremoses", reason='needs `pip install ".[prepare]"`')
    pytest.importorskip("fr_core_news_sm", reason="needs the spaCy pipeline fr_core_news_sm")
    text = TextConventions(lowercase=True, escaped=True, spacy="fr_core_news_sm")
    (sentences,), _ = SentenceReader(text, "fr", ["factors", "trees"]).from_strings(["", "L’enfant dort."])
    assert sentences.pairs["source"].to_pylist() == [[], ["l&apos;", "enfant", "dort", "."]]
    assert sentences.pairs["pos"][1].as_py()[:2] == ["DET", "NOUN"]
    assert not sentences.lacking(["factors", "trees"])
    assert text.detokenise("the child &apos;s asleep .", "en") == "the child's asleep."
