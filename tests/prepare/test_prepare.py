"""`rulesel prepare`, with the real tokeniser, aligner and spaCy."""

import functools
import json
import random
import sys
from pathlib import Path

import pytest

from pipelines.cli import main
from rulesel_core.prepare import aligning
from tests.helpers.corpus_files import CONLLU, read, write

eflomal = pytest.importorskip("eflomal", reason="needs the prepare extra")
pytest.importorskip("sacremoses", reason="needs the prepare extra")

WORDS = {"Chat": "Cat", "chien": "dog", "été": "summer", "eau": "water", "pain": "bread", "lune": "moon", "roi": "king"}


@pytest.fixture(autouse=True)
def aligner_runs(monkeypatch):
    """Notes each run of eflomal, and shortens it: on tiny corpora it samples thousands of times."""
    runs, align = [], aligning._Batch.align
    monkeypatch.setattr(eflomal, "align", functools.partial(eflomal.align, n_iterations=(20, 20, 20)))
    monkeypatch.setattr(aligning._Batch, "align", lambda batch: (runs.append(batch), align(batch)))
    return runs


def raw_text(prefix, size, seed=0):
    """Word-for-word translations, so that the right links are known."""
    chance = random.Random(seed)
    sentences = [chance.sample(list(WORDS), chance.randint(4, 7)) for _ in range(size)]
    source = [" ".join(words) + "." for words in sentences]
    return write(prefix, fr=source, en=[" ".join(WORDS[word] for word in words) + "." for words in sentences])


def prepare(tmp_path, *flags):
    return main(["prepare", "--langs", "fr-en", "--out", str(tmp_path / "out"), *map(str, flags)])


def lines_of(path):
    return Path(path).read_text().splitlines()


def share_aligned_right(prefix):
    rows = read(prefix)
    return sum(row["links"] == [(n, n) for n in range(len(row["source"]))] for row in rows) / len(rows)


def test_a_corpus_aligned_in_several_runs_keeps_its_order(tmp_path, aligner_runs):
    train, test = raw_text(tmp_path / "train", 350), raw_text(tmp_path / "test", 3, seed=1)
    assert prepare(tmp_path, "--train", train, "--test", test, "--align-at-once", 120, "--keep-duplicates") == 0
    assert len(aligner_runs) == 3
    assert lines_of(tmp_path / "out/train.fr") == [line[:-1] + " ." for line in lines_of(f"{train}.fr")]
    assert share_aligned_right(tmp_path / "out/train") > 0.95
    assert share_aligned_right(tmp_path / "out/test") == 1


def test_dropped_pairs_are_counted_and_written_out(tmp_path, capsys):
    pairs = ["Un chat.\tA cat.", "\tA dog.", "a " * 201 + "\t" + "a " * 201, "Oui\t" + "yes " * 7, "un  CHAT .\ta cat."]
    write(tmp_path / "raw", tsv=[*pairs, "Un roi.\tA king.", "no tab", "L'eau.\tWater."], dev=["Un roi.\tA king."] * 2)
    assert (
        prepare(tmp_path, "--train", tmp_path / "raw.tsv", "--dev", tmp_path / "raw.dev", "--lowercase", "--json") == 0
    )
    reasons = {2: "empty_side", 3: "too_long", 4: "length_mismatch", 5: "duplicate", 6: "also_held_out"}
    reasons[7] = "malformed_line"
    assert json.loads(capsys.readouterr().out)["splits"] == {
        "train": {"read": 8, "kept": 2, "dropped": dict.fromkeys(reasons.values(), 1)},
        "dev": {"read": 2, "kept": 2, "dropped": {}},
    }
    dropped = map(json.loads, lines_of(tmp_path / "out/dropped.jsonl"))
    assert {entry["line"]: entry["reason"] for entry in dropped} == reasons
    assert lines_of(tmp_path / "out/train.fr") == ["un chat .", "l' eau ."]
    assert lines_of(tmp_path / "out/train.lines") == ["1", "8"]


def test_tokenising_in_several_processes_keeps_the_order(tmp_path, monkeypatch):
    monkeypatch.setattr("rulesel_core.prepare.cleaning.CHUNK_PAIRS", 7)
    train = raw_text(tmp_path / "train", 50)
    assert prepare(tmp_path, "--train", train, "--workers", 2, "--keep-duplicates") == 0
    assert lines_of(tmp_path / "out/train.en") == [line[:-1] + " ." for line in lines_of(f"{train}.en")]


def test_an_interrupted_run_resumes_and_a_finished_one_is_protected(tmp_path, aligner_runs, monkeypatch, capsys):
    def interrupt(*_):
        raise KeyboardInterrupt

    corpus = ["--train", raw_text(tmp_path / "train", 60), "--dev", raw_text(tmp_path / "dev", 3, seed=1)]
    with monkeypatch.context() as patch:
        patch.setattr("rulesel_core.prepare.folder.CorpusFolder.finish", interrupt)
        assert prepare(tmp_path, *corpus) == 130
    with monkeypatch.context() as patch:
        patch.setattr("rulesel_core.prepare.cleaning.tokenise_pairs", interrupt)
        assert prepare(tmp_path, *corpus) == 0
        assert prepare(tmp_path, *corpus) == 0
    assert len(aligner_runs) == 1 and "already prepared" in capsys.readouterr().err
    assert prepare(tmp_path, *corpus[:2]) == 2 and "--overwrite" in capsys.readouterr().err
    assert prepare(tmp_path, *corpus[:2], "--overwrite") == 0
    left = sorted(path.name for path in (tmp_path / "out").iterdir())
    assert left == [
        "dropped.jsonl",
        "prepare.json",
        "rulesel-corpus.files",
        *(f"train.{e}" for e in ("align", "en", "fr", "lines")),
    ]


def test_the_output_may_be_a_url(tmp_path):
    out = f"memory://{tmp_path.name}/out"
    assert prepare(tmp_path, "--train", raw_text(tmp_path / "c", 30), "--keep-duplicates", "--out", out) == 0
    assert len(read(f"{out}/train")) == 30


def test_given_tokens_and_annotations_stay_as_they_are(tmp_path):
    prefix = write(tmp_path / "c", fr_conllu=[CONLLU] * 3, en=["", "it's 10:30 ||| <NULL> a\u00a0b", "b"])
    assert prepare(tmp_path, "--train", prefix) == 0
    assert lines_of(tmp_path / "out/train.en") == ["it's 10:30 ||| <NULL> a\u00a0b", "b"]
    rows = read(write(tmp_path / "out/train", align=["0-0"] * 2))
    assert [(row["pos"][1], row["source_tree"][-1]) for row in rows] == [("VERB", (0, 5, "S"))] * 2


@pytest.mark.parametrize("line", ["l' eau du ro@@ i .", "▁l ' eau ▁du ▁ro i .", "l&apos; arc @-@ en @-@ ciel ."])
def test_a_side_that_is_tokenised_already_keeps_its_tokens(tmp_path, capsys, line):
    prefix = write(tmp_path / "c", fr=[line], en=["It's the king's water."])
    assert prepare(tmp_path, "--train", prefix) == 0
    assert "c.fr looks tokenised already" in capsys.readouterr().err
    assert lines_of(tmp_path / "out/train.fr") + lines_of(tmp_path / "out/train.en") == [
        line,
        "It 's the king 's water .",
    ]
    assert prepare(tmp_path, "--train", prefix, "--raw", "--overwrite") == 0
    assert lines_of(tmp_path / "out/train.fr") != [line]


def test_refusals_come_before_any_work(tmp_path, capsys, monkeypatch, aligner_runs):
    train = raw_text(tmp_path / "train", 5)
    for flags, message in [
        (["--out", tmp_path, "--overwrite"], "holds the input"),
        (["--dev", write(tmp_path / "short", fr=["a", "b"], en=["a"])], "differ in length"),
        (["--dev", write(tmp_path / "blank", fr=[""], en=["a"])], "1 empty_side"),
        (["--max-ratio", "0.5"], "--max-ratio"),
        (["--spacy", "no_such_pipeline"], "spacy"),
    ]:
        assert prepare(tmp_path, "--train", train, *flags) == 2
        assert message in capsys.readouterr().err
    monkeypatch.setitem(sys.modules, "eflomal", None)
    assert prepare(tmp_path, "--train", train) == 2
    assert 'pip install ".[prepare]"' in capsys.readouterr().err
    assert not aligner_runs


@pytest.fixture(scope="module")
def spacy():
    spacy = pytest.importorskip("spacy", reason="needs the annotate extra")

    @spacy.Language.component("last_word_is_head")
    def parse(document):
        for token in document:
            token.pos_, token.lemma_ = "PROPN" if token.is_title else "NOUN", token.text[:2]
            token.head, token.dep_ = document[-1], "compound"
        return document

    @spacy.Language.component("flat_constituents")
    def bracket(document):
        document.user_data["tree"] = "(FLAT " + " ".join(f"(W {token.text})" for token in document) + ")"
        return document

    spacy.tokens.Span.set_extension("parse_string", getter=lambda span: span.doc.user_data["tree"])
    yield spacy
    spacy.tokens.Span.remove_extension("parse_string")


def saved_pipeline(spacy, folder, language, *components):
    pipeline = spacy.blank(language)
    for component in components:
        pipeline.add_pipe(component)
    pipeline.to_disk(folder / language)
    return folder / language


def test_annotation_keeps_our_tokens(tmp_path, spacy, monkeypatch):
    monkeypatch.setattr("rulesel_core.prepare.job.SHARD_SENTENCES", 1)
    prefix = write(tmp_path / "c", fr=["Jean (peut-être) | là", "Oui"], en=["John maybe there", "Yes"])
    pipelines = ["--spacy", saved_pipeline(spacy, tmp_path, "fr", "last_word_is_head")]
    pipelines += ["--target-spacy", saved_pipeline(spacy, tmp_path, "en", "flat_constituents")]
    assert prepare(tmp_path, "--train", prefix, "--lowercase", *pipelines) == 0
    first, second = read(write(tmp_path / "out/train", align=["0-0"] * 2))
    assert first["source"] == ["jean", "(", "peut-être", ")", "|", "là"]
    assert (first["pos"], first["lemma"]) == (["PROPN"] + ["NOUN"] * 5, ["je", "(", "pe", ")", "|", "là"])
    assert (first["source_tree"][-1], second["lemma"]) == ((0, 6, "NP"), ["ou"])
    assert lines_of(tmp_path / "out/train.en.trees")[1] == "(ROOT (FLAT (W Yes)))"


@pytest.mark.parametrize("language, message", [("fr", "has no tagger and no parser"), ("de", "is for de")])
def test_an_unfit_pipeline_is_refused(tmp_path, spacy, capsys, language, message):
    assert (
        prepare(tmp_path, "--train", raw_text(tmp_path / "c", 5), "--spacy", saved_pipeline(spacy, tmp_path, language))
        == 2
    )
    assert message in capsys.readouterr().err


def test_a_trained_french_pipeline(tmp_path, spacy):
    if not spacy.util.is_package("fr_core_news_sm"):
        pytest.skip("needs the spaCy pipeline fr_core_news_sm")
    prefix = write(tmp_path / "c", fr=["Les enfants jouent dans le jardin."], en=["The children play in the garden."])
    assert prepare(tmp_path, "--train", prefix, "--spacy", "fr_core_news_sm", "--workers", 1) == 0
    [row] = read(write(tmp_path / "out/train", align=["0-0"]))
    assert (row["pos"][:2], row["lemma"][1]) == (["DET", "NOUN"], "enfant")
    assert {(0, 2, "NP"), (3, 6, "PP"), (0, 7, "S")} <= set(row["source_tree"])


def test_run_prepares_raw_text_first(tmp_path, sample_prefixes, capsys, aligner_runs):
    sides = [lines_of(f"{sample_prefixes['train']}.{language}") for language in ("fr", "en")]
    write(tmp_path / "raw", tsv=[f"{fr}\t{en}".replace(" .", ".") for fr, en in zip(*sides, strict=True)])
    command = ["run", "--train", f"{tmp_path}/raw.tsv", "--langs", "fr-en", "--out", f"{tmp_path}/out"]
    assert main([*command, "--learner", "softmax"]) == 0
    assert "taken as raw text and prepared first" in capsys.readouterr().err
    assert main(["stats", f"{tmp_path}/out/dataset", "--json"]) == 0
    stats = json.loads(capsys.readouterr().out)
    assert stats["sentences"] > 300 and stats["splits"]["dev"]["ambiguous"] > 0
    assert (tmp_path / "out/model").is_dir()


def test_raw_text_flags_are_not_ignored_on_an_aligned_corpus(tmp_path, sample_prefixes, capsys):
    assert (
        main(["run", "--train", sample_prefixes["train"], "--langs", "fr-en", "--out", str(tmp_path), "--lowercase"])
        == 2
    )
    assert "--lowercase applies to raw text" in capsys.readouterr().err
