"""The search: against exhaustive search on seeded grammars, and its limits on worked cases."""

import math
import random
import sys
import types
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pytest

from rulesel_core.base.errors import UsageError
from rulesel_core.dataset.manifest import Manifest, write_manifest
from rulesel_core.dataset.schema import rule_schema
from rulesel_core.dataset.writer import write_row_groups
from rulesel_core.rules.grammar import GRAMMARS, Settings
from rulesel_core.scoring.sentences import Sentence, from_strings
from rulesel_core.translation import decoding
from rulesel_core.translation.decoder import pieces
from rulesel_core.translation.decoder.feature import Feature, SparseFeatures, Values
from rulesel_core.translation.decoding import Decoder
from rulesel_core.translation.features import catalogue
from rulesel_core.translation.language_model import estimate
from rulesel_core.translation.system import Search, new_system
from tests.helpers import CHECKOUT
from tests.helpers.exhaustive import SCORES, assert_equals_exhaustive, from_scores
from tests.helpers.manual import blocks
from tests.helpers.small_tables import LABELS, SOURCE_WORDS, TARGET_WORDS, random_rules, rule, translate

pytest.importorskip("kenlm", reason='needs `pip install ".[translate]"`')


@pytest.fixture(scope="module")
def language_models(tmp_path_factory):
    folder, chance = tmp_path_factory.mktemp("lm"), random.Random(0)
    text = [chance.choices(TARGET_WORDS, [5, 4, 3, 1, 1], k=chance.randint(1, 8)) for _ in range(80)]
    for order in (2, 3, 5):
        estimate(text, folder / f"{order}.arpa", order)
    return [str(folder / f"{order}.arpa") for order in (2, 3, 5)]


def write_table(folder, rules, grammar="hiero"):
    settings, rules = Settings(GRAMMARS[grammar]), sorted(rules, key=lambda r: (r["source"], r.get("hole_labels")))
    batch = pa.RecordBatch.from_pylist(rules, rule_schema(settings))
    shards = {"rules": [write_row_groups(str(folder), "rules/part-0.parquet", [batch])]}
    labels = {"target_labels": {"all": dict.fromkeys(LABELS, 1), "top": {"S": 1}, "unknown": {"NP": 3, "VP": 1}}}
    facts = settings, ("fr", "en"), (), {"train": repr(rules)}, 0, 0, len(rules), 0, {}, shards, {}
    write_manifest(str(folder), Manifest(*facts, extras=labels if grammar == "ghkm" else {}))
    return str(folder)


def random_sentences(chance, count=6):
    lengths = [0, 1, *(chance.randint(3, 5) for _ in range(count - 2))]
    return [" ".join(chance.choices([*SOURCE_WORDS, "new"], [4, 4, 1, 1, 1], k=length)) for length in lengths]


def random_weights(chance, system):
    return {name: chance.uniform(-1, 1) for name in system.weights}


@pytest.mark.parametrize("grammar", ["hiero", "chiang", "ghkm"])
@pytest.mark.parametrize("seed", range(6))
def test_lists_equal_exhaustive_search(grammar, seed, language_models, tmp_path):
    chance = random.Random(f"{grammar}{seed}")
    dataset = write_table(tmp_path, random_rules(chance, grammar == "ghkm"), grammar)
    system = new_system(dataset, language_models[seed % 3], search=Search(max_span=3 if seed == 4 else None))
    assert_equals_exhaustive(system, random_sentences(chance), weights=random_weights(chance, system), n=20)


class Positional(Feature):
    """Uses every kind of value that needs no kernel."""

    weights = {"width": 0.1, "target_letters": 0.1}

    def __init__(self, table):
        pass

    def rule_values(self, rules):
        return {"target_letters": np.array([len(target) for target in rules.table["target"].to_pylist()])}

    def values(self, forest):
        _, _, start, end = forest.places[forest.application_place, :4].T
        likely = forest.rules.table[SCORES[0]].to_numpy()[forest.application_rule] > 0.5
        sparse = SparseFeatures([f"start:{at}" for at in range(9)], np.arange(len(start) + 1), start, end)
        return Values({"width": (end - start) ** 2}, sparse, forbidden=likely & (start == 1))


def positional(node, sentence):
    if node.rule is None:
        return {}
    values = {"width": (node.end - node.start) ** 2, "target_letters": len(node.rule["target"])}
    return None if node.start == 1 and node.rule[SCORES[0]] > 0.5 else {**values, f"start:{node.start}": node.end}


@pytest.mark.parametrize("grammar", ["hiero", "ghkm"])
@pytest.mark.parametrize("seed", range(3))
def test_dense_sparse_and_hard_features(grammar, seed, language_models, tmp_path, monkeypatch):
    monkeypatch.setitem(catalogue.FEATURES, "positional", f"{__name__}:Positional")
    monkeypatch.setattr(decoding, "_RUN_CANDIDATES", 40)
    chance = random.Random(seed)
    dataset = write_table(tmp_path, random_rules(chance, grammar == "ghkm"), grammar)
    system = new_system(dataset, language_models[1], features=["positional"])
    weights = random_weights(chance, system) | {"start:0": 0.7, "start:2": -0.4}
    assert_equals_exhaustive(system, random_sentences(chance), [positional], weights)


def test_the_feature_that_the_manual_teaches(language_models, tmp_path, monkeypatch):
    page = (CHECKOUT / "docs/contributing.md").read_text("utf-8")
    module = types.ModuleType("taught")
    exec(next(code for _, _, code in blocks(page, "python") if "class SpanWidth" in code), vars(module))
    monkeypatch.setitem(sys.modules, "taught", module)
    monkeypatch.setitem(catalogue.FEATURES, "width", "taught:SpanWidth")
    chance = random.Random(0)
    system = new_system(
        write_table(tmp_path, random_rules(chance, False), "hiero"), language_models[1], features=["width"]
    )

    def width(node, sentence):
        return {} if node.rule is None else {"span_width": node.end - node.start}

    best = assert_equals_exhaustive(system, random_sentences(chance), [width], {"span_width": 0.5})
    assert any(values.get("span_width") for values in best)


def short_sentences(prefix, count=4, words=5):
    """The first words of some sentences, with their factors."""
    with open(f"{prefix}.fr", encoding="utf-8") as text, open(f"{prefix}.fr.factors", encoding="utf-8") as factors:
        pairs = list(zip(text, factors, strict=True))[:count]
    return [Sentence(*(" ".join(line.split()[:words]) for line in pair)) for pair in pairs]


@pytest.fixture(scope="module")
def sample_language_model(sample_prefixes, tmp_path_factory):
    path = tmp_path_factory.mktemp("lm") / "sample.arpa"
    with open(f"{sample_prefixes['train']}.en", encoding="utf-8") as text:
        estimate(map(str.split, text), path, 3)
    return str(path)


def test_a_model_scores_as_in_rulesel_score(sample_dataset, sample_model, sample_language_model, sample_prefixes):
    system = new_system(sample_dataset, sample_language_model, [sample_model])
    sentences = short_sentences(sample_prefixes["dev"])
    plain = from_scores(sample_model, sentences, {"selection": "probability"})

    def with_long_holes(node, sentence):
        familiar = node.children and all(child.end - child.start >= 2 for child in node.children)
        return {"selection_holes": plain(node, sentence)["selection"]} if familiar else {}

    weights = {"selection": -9, "selection_holes": -1.5}  # so that the best derivations have unlikely rules
    values = assert_equals_exhaustive(system, sentences, [plain, with_long_holes], weights)
    assert any(some["selection"] < some["selection_holes"] < 0 for some in values)
    papers = new_system(sample_dataset, sample_language_model, features=[f"selection:model={sample_model},holes=false"])
    assert set(system.weights) - set(papers.weights) == {"selection_holes"}
    assert_equals_exhaustive(papers, sentences, [plain], {"selection": 1.5})


def test_the_table_limit_does_not_renormalise_a_model(
    sample_dataset, sample_model, sample_language_model, sample_prefixes
):
    system = new_system(sample_dataset, sample_language_model, [sample_model])
    words = sorted({word for one in short_sentences(sample_prefixes["dev"], 30) for word in one.text.split()})
    whole, cut = (translate(replace(system, search=Search(table_limit=limit)), words, 100) for limit in (100, 1))
    assert len(cut.scores) == len(words) < len(whole.scores)
    for number, text in enumerate(cut.texts):
        at = whole.texts.index(text, *whole.offsets[number : number + 2])
        assert cut.values(number) == pytest.approx(whole.values(at))


def test_a_worked_derivation(language_models, tmp_path):
    rules = [rule("a", "u", 0.5), rule("a", "v", 0.01), rule("[X,1] b [X,2]", "[X,2] w [X,1]", 0.25)]
    system = new_system(write_table(tmp_path, rules), language_models[0])
    lists = translate(replace(system, weights=system.weights | {"language_model": 0}), ["a b new"], 3)
    assert lists.texts == ["new w u", "new w v", "u b new"]
    # Four scores of two rules, three words, three rules, one glue rule, one copy, and two rules that were seen once.
    assert lists.scores[0] == pytest.approx(4 * 0.2 * math.log(0.125) + 3 + 3 * 0.2 + 1.2 - 100 - 2 * 0.5)


@pytest.mark.parametrize(
    ("limits", "expected"),
    [
        ({}, ["u", "v", "w"]),
        ({"table_limit": 2}, ["u", "v"]),
        ({"pop_limit": 1}, ["u"]),
        ({"beam": 6.0}, ["u", "v"]),
    ],
)
def test_each_limit_prunes_the_worst(limits, expected, language_models, tmp_path):
    dataset = write_table(tmp_path, [rule("a", "w", 1e-5), rule("a", "u", 0.9), rule("a", "v", 0.01)])
    assert translate(new_system(dataset, language_models[0], search=Search(**limits)), ["a"], 5).texts == expected


@pytest.mark.parametrize("limit", [1, 2, 3, 5])
def test_the_place_limit_keeps_the_places_with_the_best_derivations(limit, language_models, tmp_path):
    # Six places cover `a a a a a a a`. Each goes with one split into long rules, whose probability sets its rank.
    long = [rule(" ".join("a" * size), f"t{size}", 1e-3 ** abs(size - 4)) for size in range(1, 7)]
    rules = [*long, rule("b [X,1] [X,2] b", "[X,1] [X,2]"), rule("b", "b", 1e-40)]
    system = new_system(write_table(tmp_path, rules), language_models[0], search=Search(place_limit=limit))
    lists = translate(system, ["b a a a a a a a b"], 20)
    found = {text for text in lists.texts if "b" not in text}
    assert len(found) == limit
    assert found <= set(["t3 t4", "t4 t3", "t2 t5", "t5 t2", "t1 t6", "t6 t1"][: limit + limit % 2])


def test_a_label_must_fit_its_hole(language_models, tmp_path):
    rules = [
        rule("a", "u", 0.9, hole_labels="", label="VP"),
        rule("a", "v", 0.1, hole_labels="", label="NP"),
        rule("[X,1] b", "w [X,1]", hole_labels="NP", label="S"),
        rule("c", "u", hole_labels="", label="S"),
    ]
    system = new_system(write_table(tmp_path, rules, "ghkm"), language_models[0])
    assert translate(system, ["a b", "new b", "c b"]).best == ["w v", "w new", "u b"]


@pytest.mark.parametrize("grammar", ["hiero", "ghkm"])
def test_no_rule_matches(grammar, language_models, tmp_path):
    labels = {"hole_labels": "", "label": "S"} if grammar == "ghkm" else {}
    system = new_system(write_table(tmp_path, [rule("a", "u", **labels)], grammar), language_models[0])
    assert translate(system, ["[X,1] </s> |||", ""], 3).texts == ["[X,1] </s> |||", ""]
    assert translate(system, [""]).best == [""]
    assert translate(system, []).best == []


def test_results_do_not_depend_on_threads_neighbours_or_memory(language_models, tmp_path, monkeypatch):
    monkeypatch.setattr(decoding, "_RUN_SPANS", 1000)
    chance = random.Random(1)
    dataset = write_table(tmp_path, random_rules(chance, False))
    system = new_system(dataset, language_models[2], search=Search(pop_limit=5))
    sentences = [" ".join(chance.choices(SOURCE_WORDS, k=chance.randint(0, 20))) for _ in range(60)]
    together = translate(system, sentences, 4, workers=3)
    assert together.texts[together.offsets[50] :] == translate(system, sentences[50:], 4).texts
    for memory in (0, 1 << 30):
        prepared = Decoder(system, 2).prepare(from_strings(sentences), memory)
        assert prepared.decode(random_weights(chance, system)).best != together.best
        assert prepared.decode(n=4).texts == together.texts
        assert [text for lists in prepared.stream(4) for text in lists.texts] == together.texts


def test_pieces_are_cut_at_punctuation_and_joined(language_models, tmp_path, monkeypatch):
    monkeypatch.setattr(pieces, "PIECE_WORDS", 4)
    rules = [rule("a", "u", 0.6), rule("a", "v", 0.3), rule("b", "w"), rule(".", "u")]
    system = new_system(write_table(tmp_path, rules), language_models[1])
    sentences = ["b", "a b . a a b", "", "a"]
    whole, parts = translate(system, sentences, 5), translate(system, ["a b .", "a a b"], 5)
    first, second = range(*parts.offsets[:2]), range(*parts.offsets[1:])
    joins = sorted(
        (parts.scores[i] + parts.scores[j], f"{parts.texts[i]} {parts.texts[j]}") for i in first for j in second
    )
    assert whole.texts[1:6] == [text for _, text in joins[::-1][:5]]
    assert whole.scores[1:6].tolist() == pytest.approx([score for score, _ in joins[::-1][:5]])
    assert whole.dense @ [system.weights[name] for name in whole.dense_names] == pytest.approx(whole.scores)
    streamed = Decoder(system, 1).prepare(from_strings(sentences)).stream(5)
    assert [text for lists in streamed for text in lists.texts] == whole.texts


@pytest.mark.parametrize(
    ("features", "message"),
    [
        (["rich"], "no feature 'rich'"),
        (["selection"], "cannot take these settings"),
        (["selection:model"], "NAME:key=value"),
        (["selection:model=m,holes=2"], "true or false"),
    ],
)
def test_features_that_cannot_be_built(features, message, sample_dataset, sample_language_model):
    with pytest.raises(UsageError, match=message):
        new_system(sample_dataset, sample_language_model, features=features)
