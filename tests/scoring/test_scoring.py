import gzip
import io
import itertools
import json
import math
import shutil
import sys
from collections import defaultdict
from pathlib import Path
from statistics import fmean

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import rulesel
from pipelines.cli import main
from rulesel_core.dataset.manifest import read_manifest, shard_urls
from rulesel_core.model import load_model
from rulesel_core.rules.grammar import Grammar
from rulesel_core.rules.sides import format_side, parse_side
from rulesel_core.scoring import matching, sentences
from rulesel_core.scoring.match_kernel import SentenceIndex
from tests.helpers.plain_corpus import random_corpus, write_corpus
from tests.helpers.plain_parsers import read_moses
from tests.helpers.plain_reading import as_rows, awkward_job, stored_rows

PLACE = ("sentence", "span_start", "span_width", "hole1_start", "hole1_length", "hole2_start", "hole2_length")


def place_of(row):
    return (*(row[name] for name in PLACE), row["source"])


def sample_sentences(prefix):
    files = (Path(f"{prefix}.{suffix}").read_text("utf-8").splitlines() for suffix in ("fr", "fr.factors", "fr.trees"))
    return list(map(rulesel.Sentence, *files))


@pytest.fixture(scope="module")
def awkward(tmp_path_factory):
    return awkward_job(tmp_path_factory)


@pytest.fixture(scope="module")
def dev_scores(sample_model, sample_prefixes):
    return as_rows(rulesel.Scorer(sample_model).score(sample_sentences(sample_prefixes["dev"])))


def assert_scoring_equals_evaluation(model_url, dataset_url, inputs):
    scored = as_rows(rulesel.Scorer(model_url).score(inputs, features=True))
    by_key = {(*place_of(row), row["candidate"]): row for row in scored}
    assert len(by_key) == len(scored)
    model, dataset = load_model(model_url), rulesel.Dataset(dataset_url)
    probabilities = np.concatenate([model.probabilities(rows) for rows in dataset.nested("dev")])
    for row, probability in zip(as_rows(dataset.flat("dev")), probabilities.tolist(), strict=True):
        del row["example"], row["cost"]
        assert by_key[(*place_of(row), row["candidate"])] == {**row, "probability": probability}
    assert len(probabilities) > 1000


def test_a_dev_sentence_gets_the_features_and_probabilities_of_evaluate(sample_model, sample_dataset, sample_prefixes):
    assert_scoring_equals_evaluation(sample_model, sample_dataset, sample_sentences(sample_prefixes["dev"]))


def test_the_same_with_words_that_look_like_syntax(awkward):
    assert_scoring_equals_evaluation(awkward.model, awkward.dataset, [" ".join(p.source) for p in awkward.dev_pairs])


def every_place(words, grammar):
    """Each way to cut holes out of each span, with the source side that it leaves."""
    for start, end in itertools.combinations(range(len(words) + 1), 2):
        holes = [h for h in itertools.combinations(range(start, end + 1), 2) if h[1] - h[0] >= grammar.min_hole_source]
        for count in range(grammar.max_holes + 1) if end - start <= grammar.max_span else ():
            for chosen in itertools.combinations(holes, count):
                if all(one[1] <= other[0] for one, other in itertools.pairwise(chosen)):
                    symbols = words[:end]
                    for number, (first, last) in reversed(list(enumerate(chosen, 1))):
                        symbols[first:last] = [number]
                    ends = [at for hole in chosen for at in hole]
                    yield format_side(symbols[start:]), (start, end, *ends, *[-1] * (2 * grammar.max_holes - len(ends)))


@pytest.mark.parametrize("seed", range(12))
def test_the_matcher_finds_what_enumeration_finds(seed):
    chance = np.random.default_rng(seed)
    limits = {"max_span": chance.integers(2, 8), "max_holes": seed % 4, "min_hole_source": chance.integers(1, 3)}
    grammar = Grammar(**{name: int(value) for name, value in limits.items()})
    texts = [pair.source for pair in random_corpus(seed, 12, longest=7, vocabulary=3, awkward=seed % 2 == 1)]
    sides = sorted({side for words in texts[4:] for side, _ in every_place(words, grammar)})
    pairs = next(sentences.from_strings([" ".join(words) for words in [*texts[:6], []]])).pairs
    expected = sorted(
        (side, sentence, *place)
        for sentence, words in enumerate(texts[:6])
        for side, place in every_place(words, grammar)
        if side in set(sides)
    )
    index, buffers = matching._index(pairs, grammar), matching._buffers(pa.array(sides))
    assert sorted((sides[side], *rest) for side, *rest in index.places(*buffers).tolist()) == expected
    assert set(itertools.compress(sides, index.matching(*buffers))) == {side for side, *_ in expected}


def test_the_matcher_refuses_offsets_out_of_range():
    with pytest.raises(ValueError):
        SentenceIndex([b"a"], np.zeros(1, np.int32), np.array([0, 2], np.int32), 10, 2, 2)
    index = SentenceIndex([b"a"], np.zeros(1, np.int32), np.array([0, 1], np.int32), 10, 2, 2)
    with pytest.raises(ValueError):
        index.places(np.array([0, 9], np.int32), np.zeros(3, np.uint8))


def test_only_rules_that_match_are_loaded_and_all_are_scored(sample_model, sample_dataset):
    words, manifest = ["elle", "mange", "un", "avocat", "dans", "la", "cuisine", "."], read_manifest(sample_dataset)
    table = defaultdict(list)
    for rule in stored_rows(sample_dataset, "rules"):
        table[rule["source"]].append(rule["target"])
    expected = sorted((side, p[0], p[1], t) for side, p in every_place(words, Grammar()) for t in table.get(side, []))
    with pytest.warns(UserWarning, match="1 sentence has none"):
        rows = as_rows(rulesel.Scorer(sample_model).score(" ".join(words)))
    assert (
        sorted((r["source"], r["span_start"], r["span_start"] + r["span_width"], r["target"]) for r in rows) == expected
    )
    pairs = next(sentences.from_strings([" ".join(words)])).pairs
    loaded = matching.load_matching_rules(shard_urls(sample_dataset, manifest, "rules"), pairs, Grammar(), 2)
    assert {(rule["source"], rule["target"]) for rule in loaded.to_pylist()} == {(s, t) for s, _, _, t in expected}


def test_probabilities_sum_to_one_and_rows_come_by_sentence_and_span(dev_scores):
    totals = defaultdict(float)
    for row in dev_scores:
        totals[place_of(row)] += row["probability"]
    assert list(totals.values()) == pytest.approx([1] * len(totals), abs=1e-5)
    spans = [place_of(row)[:3] for row in dev_scores]
    assert spans == sorted(spans)


def test_the_size_of_batches_changes_nothing(sample_model, sample_prefixes, dev_scores, monkeypatch):
    monkeypatch.setattr(sentences, "SENTENCES_AT_ONCE", 25)
    monkeypatch.setattr(matching, "_WORDS_AT_ONCE", 90)
    monkeypatch.setattr(matching, "_CANDIDATES_AT_ONCE", 1500)
    batches = list(rulesel.Scorer(sample_model).score(sample_sentences(sample_prefixes["dev"])))
    assert len(batches) > 8 and as_rows(batches) == dev_scores


def test_max_span_lets_holes_cover_more(awkward):
    text = " ".join(word for pair in awkward.dev_pairs[:5] for word in pair.source)
    for max_span, widest in ((None, 10), (12, 12), (3, 3)):
        assert (
            max(row["span_width"] for row in as_rows(rulesel.Scorer(awkward.model, max_span=max_span).score(text)))
            == widest
        )


@pytest.mark.parametrize(
    ("inputs", "message"),
    [
        (["a\nb"], "line break"),
        ([["a", "b"]], "Join its tokens"),
        (["a", "a " * 1001], "Sentence 1 has more than 1000 tokens"),
        ([rulesel.Sentence("a b", tree="(S (N c) (N d))")], "Sentence 0 has trees"),
        ([rulesel.Sentence("a b", factors="a|N|a")], "Sentence 0 has factors"),
    ],
)
def test_bad_sentences_are_refused(awkward, inputs, message):
    with pytest.raises(rulesel.UsageError, match=message):
        list(rulesel.Scorer(awkward.model).score(inputs))


def test_a_model_is_refused_with_another_table_and_finds_its_own_after_a_move(awkward, sample_dataset, tmp_path):
    with pytest.raises(rulesel.UsageError, match="another rule table"):
        rulesel.Scorer(awkward.model, sample_dataset)
    card = Path(shutil.copytree(awkward.model, tmp_path / "model"), "model.json")
    card.write_text(json.dumps({**json.loads(card.read_text()), "dataset": str(tmp_path / "gone")}))
    card.with_name("rulesel-model.files").unlink()
    with pytest.raises(rulesel.UsageError, match="no longer at"):
        rulesel.Scorer(tmp_path / "model")
    shutil.copytree(awkward.dataset, tmp_path / "dataset")
    assert as_rows(rulesel.Scorer(tmp_path / "model").score("shared"))


def test_the_command_finds_the_annotations_and_agrees_with_python(sample_model, sample_prefixes, dev_scores, tmp_path):
    for name in ("scores.parquet", "scores.jsonl.gz", "scores.tsv"):
        assert main(["score", sample_model, f"--source={sample_prefixes['dev']}.fr", f"--out={tmp_path / name}"]) == 0
    assert pq.read_table(tmp_path / "scores.parquet").to_pylist() == dev_scores
    with gzip.open(tmp_path / "scores.jsonl.gz") as file:
        assert [place_of(json.loads(line)) for line in file] == list(map(place_of, dev_scores))
    heads, *lines = (line.split("\t") for line in (tmp_path / "scores.tsv").read_text("utf-8").splitlines())
    assert heads == list(dev_scores[0])
    assert [np.float32(line[-1]) for line in lines] == [row["probability"] for row in dev_scores]


def test_empty_unknown_and_overlong_lines_keep_their_numbers(awkward, tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(b"\nzzz\n" + b"shared " * 1001 + b"\nshared")))
    assert main(["score", awkward.model, "--json"]) == 0
    out, err = capsys.readouterr()
    assert {json.loads(line)["sentence"] for line in out.splitlines()} == {3}
    assert "the first on line 3" in err
    (tmp_path / "empty").touch()
    assert main(["score", awkward.model, f"--source={tmp_path}/empty", "--features"]) == 0
    assert capsys.readouterr().out.count("\n") == 1


def test_each_sentence_gets_a_grammar_with_the_mean_probability(awkward, tmp_path, capsys):
    texts = [" ".join(pair.source) for pair in awkward.dev_pairs] + ["", "unknown"]
    (tmp_path / "input").write_text("\n".join(texts), "utf-8")
    expected = [defaultdict(list) for _ in texts]
    for row in as_rows(rulesel.Scorer(awkward.model).score(texts)):
        expected[row["sentence"]][tuple(parse_side(row["source"])), tuple(parse_side(row["target"]))].append(
            row["probability"]
        )
    words = ["score", awkward.model, f"--source={tmp_path}/input", f"--out={tmp_path}/grammars"]

    def grammar(sentence):
        return gzip.decompress((tmp_path / f"grammars/grammar.{sentence}.gz").read_bytes()).decode().split("\n")[:-1]

    assert main([*words, "--format=moses"]) == 0
    fifth = [[numbers[4] for _, _, numbers in map(read_moses, grammar(sentence))] for sentence in range(len(texts))]
    for sentence, rules in enumerate(expected):
        found = {sides: numbers[4] for sides, _, numbers in map(read_moses, grammar(sentence))}
        assert found == pytest.approx({sides: fmean(values) for sides, values in rules.items()}, rel=1e-5)
    assert "num-features=5" in (tmp_path / "grammars/moses.ini").read_text()

    assert main([*words, "--format=cdec"]) == 2
    assert "--overwrite" in capsys.readouterr().err
    assert main([*words, "--format=cdec", "--overwrite"]) == 0
    logs = [float(line.split("log_p_rule_selection=")[1].split()[0]) for line in grammar(0)]
    assert list(map(math.exp, logs)) == pytest.approx(fifth[0], rel=1e-5)
    assert len(list((tmp_path / "grammars").glob("[!r]*"))) == len(texts)


def test_trees_of_other_sentences_are_refused(sample_model, sample_prefixes, capsys):
    words = ["score", sample_model, f"--source={sample_prefixes['dev']}.fr"]
    assert main([*words, f"--source-trees={sample_prefixes['test']}.fr.trees"]) == 2
    out, err = capsys.readouterr()
    assert out == "" and "the words are not those of" in err


@pytest.mark.parametrize("holes", [0, 3])
@pytest.mark.slow
def test_other_numbers_of_holes(tmp_path, holes):
    pairs = random_corpus(3, 40, longest=7)
    train, dev = write_corpus(tmp_path / "train", pairs[:30]), write_corpus(tmp_path / "dev", pairs[30:])
    options = ["--langs=fr-en", "--grammar=chiang", f"--max-holes={holes}", "--table-filter=none"]
    assert main(["generate", f"--train={train}", f"--dev={dev}", *options, f"--out={tmp_path}/dataset"]) == 0
    assert main(["train", f"{tmp_path}/dataset", f"--out={tmp_path}/model", "--learner=softmax", "--bits=14"]) == 0
    rows = as_rows(rulesel.Scorer(tmp_path / "model").score(" ".join(pair.source) for pair in pairs[:30]))
    assert max(row["source"].count("[X,") for row in rows) == holes
    assert main(["report", str(tmp_path), f"--out={tmp_path}/report.html"]) == 0


def inspect(capsys, *words):
    assert main(["inspect", *words, "--json"]) == 0
    return json.loads(capsys.readouterr().out)


def test_inspect_shows_a_source_sides_candidates_and_true_contexts(sample_dataset, sample_prefixes, capsys):
    found = inspect(capsys, sample_dataset, "--source-side", " avocat ", "--contexts=6")
    assert found["candidates"] == [rule for rule in stored_rows(sample_dataset, "rules") if rule["source"] == "avocat"]
    source, target = (
        Path(f"{sample_prefixes['train']}.{side}").read_text("utf-8").splitlines() for side in ("fr", "en")
    )
    for shown in found["contexts"]:
        assert shown["context"].replace("⟦avocat⟧", "avocat") in source[shown["sentence"]]
        assert shown["correct"][0] in target[shown["sentence"]]
    assert [shown["correct"] for shown in found["contexts"]] == [["lawyer"]] * 3 + [["avocado"]] * 3
    assert main(["inspect", sample_dataset, "--source-side", "[X,1] de [X,2]"]) == 0
    assert "⟩ de ⟨" in capsys.readouterr().out


def test_the_features_that_inspect_shows_add_up_to_the_decision(sample_model, sample_prefixes, dev_scores, capsys):
    text, factors, tree = sample_sentences(sample_prefixes["dev"])[0]
    words = [sample_model, "--sentence", text, "--factors", factors, "--tree", tree]
    places = inspect(capsys, *words, "--all", "--features=10000")["places"]
    shown = [candidate["probability"] for place in places for candidate in place["candidates"]]
    assert sorted(shown) == sorted(row["probability"] for row in dev_scores if row["sentence"] == 0)
    ambiguous = [place for place in places if place["candidate_count"] > 1]
    assert ambiguous
    for place in ambiguous:
        first, second = (math.log(candidate["probability"]) for candidate in place["candidates"][:2])
        assert sum(feature["effect"] for feature in place["features"]) == pytest.approx(first - second, abs=1e-3)
    assert main(["inspect", *words]) == 0
    assert "for the first" in capsys.readouterr().out


def test_inspect_says_what_it_needs(sample_dataset, capsys):
    for words, message in (
        ([], "--source-side"),
        (["--source-side=zzz"], "no source side"),
        (["--sentence=a"], "a model"),
    ):
        assert main(["inspect", sample_dataset, *words]) == 2
        assert message in capsys.readouterr().err
