"""The papers' systems: what local, pruned and binary mean, and that every command takes each of them."""

import functools
import json
import shutil
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import rulesel
from pipelines.cli import main
from rulesel import evaluate
from rulesel_core.base.errors import UsageError
from rulesel_core.dataset.manifest import read_manifest
from rulesel_core.dataset.reader import RowGroup, read_row_group, row_groups
from rulesel_core.dataset.schema import split_schema
from rulesel_core.features import pruning
from rulesel_core.features.featurise import featurise
from rulesel_core.features.systems import SYSTEMS, choose_system, declared_system, system_for
from rulesel_core.features.view import FeatureView
from rulesel_core.features.vocabulary import crossed
from rulesel_core.features.vw_text import vw_text
from rulesel_core.model import load_model, recipes, training
from rulesel_core.model.learner import Round, Watch, Weights
from rulesel_core.model.metrics import Tally, tally
from rulesel_core.model.model import probabilities
from rulesel_core.model.recipes import Options, choose_recipe
from rulesel_core.model.softmax import SoftmaxLearner
from rulesel_core.model.softmax_kernel import SoftmaxKernel
from rulesel_core.model.training import train_model
from rulesel_core.model.vw import VwLearner
from rulesel_core.rules.grammar import GRAMMARS, Settings
from rulesel_core.scoring.ranking import ranker
from rulesel_core.translation.language_model import estimate
from rulesel_core.translation.system import new_system
from tests.helpers import CHECKOUT, oracle
from tests.helpers.exhaustive import assert_equals_exhaustive, scored_places
from tests.helpers.generating import generate_from, rows_of
from tests.helpers.plain_corpus import Pair, format_tree, parse_links, random_corpus

ANNOTATIONS = ("factors", "trees")
SPLITS = {
    "train": random_corpus(1, 100, longest=6, annotations=ANNOTATIONS),
    "dev": random_corpus(2, 40, longest=6, annotations=ANNOTATIONS),
}
UNFILTERED = Settings(table_filter="none")
BITS = 18


@pytest.fixture(scope="module")
def dataset(tmp_path_factory):
    folder, extras = tmp_path_factory.mktemp("systems"), ("hole_translations", "matches")
    return generate_from(folder, SPLITS, 1, settings=UNFILTERED, extras=extras)


@pytest.fixture(scope="module")
def small_dataset(tmp_path_factory):
    """With few enough derivations to list them all."""
    settings = replace(UNFILTERED, grammar=GRAMMARS["chiang"], top=5)
    splits = {"train": SPLITS["train"][:40]}
    return generate_from(tmp_path_factory.mktemp("small"), splits, 1, settings=settings, extras=("hole_translations",))


@pytest.fixture(scope="module")
def trained(dataset, tmp_path_factory):
    """The path of a system's model, trained when it is first asked for."""
    folder = tmp_path_factory.mktemp("models")

    def model(system, learner="softmax"):
        path = str(folder / f"{system}-{learner}")
        if not Path(path).exists():
            options = Options(system, learner, passes=1 if learner == "vw" else 3, bits=BITS, learning_rate=0.1)
            train_model(dataset, path, options, workers=1)
        return path

    return model


def rows_in(dataset, split):
    groups = row_groups(dataset, read_manifest(dataset), split)
    return pa.Table.from_batches(map(read_row_group, groups)).combine_chunks().to_batches()[0]


def ambiguous_rows(dataset):
    """One row for each source side that has several candidates."""
    rows = rows_in(dataset, "train")
    return list({row["source"]: row for row in rows.to_pylist() if len(row["candidates"]) > 1}.values()), rows.schema


# He et al. (2008)

TABLE_2 = {
    "SLex": "left1=加强 right1=。 hole1_first=经济 hole1_last=领域 hole2_first=合作 hole2_last=合作",
    "PF": "left1_pos=v right1_pos=wj hole1_first_pos=n hole1_last_pos=n hole2_first_pos=vn hole2_last_pos=vn",
    "SLen": "hole1_length=2 hole2_length=1",
    "TLex": "hole1_target_first=economic hole1_target_last=field "
    "hole2_target_first=cooperation hole2_target_last=cooperation",
    "TLen": "hole1_target_length=2 hole2_target_length=1",
}


def test_features_of_he_are_those_of_table_2_and_each_group_can_be_chosen(tmp_path):
    """Figure 2 and rule 9. The Chinese words and the links are restored from the paper's tags and glosses."""
    source = ["加强", "在", "经济", "领域", "的", "合作", "。"]
    target = ["strengthen", "the", "cooperation", "in", "the", "economic", "field", "."]
    pair = Pair(
        0, source, target, parse_links("0-0 1-3 2-5 3-6 5-2 6-7"), ["v", "p", "n", "n", "ude", "vn", "wj"], source
    )
    settings = replace(UNFILTERED, grammar=GRAMMARS["chiang"])
    dataset = generate_from(tmp_path, {"train": [pair]}, 1, settings=settings, extras=("hole_translations",))
    rows = rows_in(dataset, "train")
    row = rows.slice(rows["source"].to_pylist().index("在 [X,1] 的 [X,2]"), 1)

    def named(system):
        features = featurise(row, system_for(system, read_manifest(dataset)))
        assert len(features.context) == 1
        fixed, (own, rest) = features.fixed_ids(0), features.candidate_ids(0, 0)
        label = features.vocabulary.names.take([*own, *rest]).to_pylist()
        assert label == ["target_side=[X,2] in the [X,1]"]  # the class, and no feature of it
        return sorted(features.vocabulary.names.take(fixed).to_pylist())

    assert named("He2008") == sorted(" ".join(TABLE_2.values()).split())
    assert len(named("He2008")) == 20  # "a rule may have 20 features at most"
    for group, features in TABLE_2.items():
        assert named(f"He2008:{group}") == sorted(features.split())
    assert named("he2008:tf") == named("He2008:TLex+TLen")
    assert declared_system("He2008:SLex+PF+SLen+TF") == SYSTEMS["He2008"]


def test_only_the_systems_that_read_hole_translations_are_marked(dataset, trained):
    assert [name for name, system in SYSTEMS.items() if system.sees_reference] == ["He2008"]
    assert [group for group in TABLE_2 if declared_system(f"He2008:{group}").sees_reference] == ["TLex", "TLen"]
    assert evaluate(trained("He2008"), dataset, split="dev")["sees_reference"]
    assert not evaluate(trained("LexLoc"), dataset, split="dev")["sees_reference"]
    with pytest.warns(UserWarning, match="source-side features alone"):
        list(rulesel.Scorer(trained("He2008")).score(sentences_of(SPLITS["dev"][:1])))


def plain_he(model, sentences):
    """Equation 8, from the model's probabilities for an example whose holes' translations are filled in."""
    loaded, places = load_model(model), scored_places(model, sentences, features=True)
    schema = read_manifest(loaded.card.dataset).schema

    @functools.cache
    def log_probabilities(place, translations):
        rivals = places[place]
        example = {**rivals[0], "correct": [], "elsewhere": []}
        for hole, edges in enumerate(translations, 1):
            example |= {
                f"hole{hole}_target_{n}": edge for n, edge in zip(("first", "last", "length"), edges, strict=True)
            }
        row = pa.RecordBatch.from_pylist([{**rivals[0], "candidates": rivals, "examples": [example]}], schema)
        with np.errstate(divide="ignore"):
            logs = np.log(loaded.probabilities(row), dtype=float)
        return {rival["target"]: log for rival, log in zip(rivals, logs, strict=True)}

    def feature(node, sentence):
        if node.rule is None:
            return {}
        translations = tuple((child.words[0], child.words[-1], len(child.words)) for child in node.children)
        logs = log_probabilities((sentence["sentence"], node.place), translations)
        return {"he": logs[node.rule["target"]], "he_ambiguous": len(logs) > 1}

    return feature


@pytest.mark.parametrize("system", ["He2008", "He2008:TLex", "He2008:TLen", "He2008:SLex+SLen"])
def test_the_two_decoder_features_of_he_equal_exhaustive_search(small_dataset, tmp_path, system):
    pytest.importorskip("kenlm", reason='needs `pip install ".[translate]"`')
    model, language_model = str(tmp_path / "model"), str(tmp_path / "lm.arpa")
    train_model(small_dataset, model, Options(system, "softmax", bits=BITS), workers=1)
    # Random weights, so that features that training never met count too.
    Path(model, "rulesel-model.files").unlink()
    np.save(f"{model}/weights.npy", np.random.default_rng(0).normal(0, 0.5, 2**BITS).astype(np.float32))
    estimate([pair.target for pair in SPLITS["train"]], language_model, 2)
    sentences = [*sentences_of([pair for pair in SPLITS["dev"] if len(pair.source) == 3][:2]), "é0 new é1", ""]
    decoding = new_system(small_dataset, language_model, [model])
    weights = {"he": 1.5, "he_ambiguous": 0.7, "hierarchical": 6}
    best = assert_equals_exhaustive(decoding, sentences, [plain_he(model, sentences)], weights, n=30)
    assert sum(values["hierarchical"] > 0 and values["he"] < 0 for values in best) >= 2


# Local models


@pytest.mark.parametrize(
    ("system", "learner"),
    [
        *((name, "softmax") for name in ("LexLoc", "SyntLoc", "LexSyntLoc", "He2008", "LexGlob", "SyntGlob")),
        ("LexSyntLoc", "vw"),
    ],
)
def test_a_local_model_learns_nothing_of_one_source_side_from_another(dataset, tmp_path, system, learner):
    rows, schema = ambiguous_rows(dataset)
    # Few features, so that none collide.
    by_side = {
        row["source"]: {
            **row,
            "candidates": row["candidates"][:3],
            "examples": [{**one, "correct": [1], "elsewhere": []} for one in row["examples"][:2]],
        }
        for row in rows
    }
    # They have words, holes and contexts in common, which a global model makes use of.
    seen, others = by_side["é0 [X,1]"], [by_side[side] for side in ("é0", "[X,1] é0", "é1 [X,1]")]
    pq.write_table(pa.Table.from_pylist([seen], schema), tmp_path / "seen.parquet")
    recipe = choose_recipe(Options(system, learner, bits=22), read_manifest(dataset))
    weights, work = Weights.zeros(22), Round((RowGroup(str(tmp_path / "seen.parquet"), 0, 2),), 0.5, (0, 0))
    (VwLearner if learner == "vw" else SoftmaxLearner)(recipe, 1).learn(weights, work, Watch())

    def spread(row):
        features = featurise(pa.RecordBatch.from_pylist([row], schema), recipe.system)
        return np.ptp(probabilities(features, weights.table))

    assert spread(seen) > 0.1
    assert (max(map(spread, others)) == 0) == ("Glob" not in system)


@pytest.mark.parametrize("packed", [False, True])
def test_a_local_feature_is_the_same_in_every_batch(dataset, packed):
    rows, schema = ambiguous_rows(dataset)
    system = replace(system_for("LexSyntLoc", read_manifest(dataset)), packed=packed)
    weights = np.random.default_rng(0).normal(0, 0.1, 2**BITS).astype(np.float32)

    def scored(some):
        return probabilities(featurise(pa.RecordBatch.from_pylist(some, schema), system), weights)

    assert scored(rows[:12]) == pytest.approx(np.concatenate([scored([row]) for row in rows[:12]]), abs=1e-6)


def test_a_local_model_is_not_kept_before_it_has_met_every_source_side(tmp_path, monkeypatch):
    dataset = oracle.write_dataset(tmp_path, {"train": random_corpus(1, 30), "dev": random_corpus(2, 9)}, shards=3)
    monkeypatch.setitem(recipes.LEARNERS, "softmax", replace(recipes.LEARNERS["softmax"], round_candidates=(1, 1)))
    falling = iter(range(90, 0, -1))
    monkeypatch.setattr(training, "measure", lambda *_: Tally(100, next(falling), 50))
    for system, kept in (("LexLoc", 2), ("LexGlob", 0)):
        assert train_model(dataset, str(tmp_path / system), Options(system, "softmax"), workers=1).kept == kept


# Pruning


def pruned_system(dataset, name):
    manifest = read_manifest(dataset)
    return pruning.with_pruning(system_for(name, manifest), dataset, manifest)


def test_pruning_removes_the_negatives_whose_target_side_is_rare_and_nothing_else(dataset):
    """Section 4.2: "We removed negative instances created from rules with target side frequency < 5000"."""
    counts = {rule["target"]: rule["target_count"] for rule in oracle.rule_table(SPLITS["train"], UNFILTERED)}
    rows, system = rows_in(dataset, "train"), pruned_system(dataset, "SyntPrun:8")
    every, expected = [], []
    for row in rows.to_pylist():
        for example in row["examples"]:
            costs = [
                (c["target"], rank + 1, int(rank not in example["correct"])) for rank, c in enumerate(row["candidates"])
            ]
            every += [f"{rank}:{cost}" for _, rank, cost in costs]
            expected += [f"{rank}:{cost}" for target, rank, cost in costs if not cost or counts[target] >= 8]

    def shown(**split):
        lines = b"".join(vw_text(featurise(rows, system, **split))).decode().split("\n")
        return [line.split()[0] for line in lines if line and not line.startswith("shared")]

    negatives = [sum(label.endswith(":1") for label in labels) for labels in (expected, every)]
    assert 0 < negatives[0] < 0.9 * negatives[1]
    assert shown(leave_one_out=True) == expected
    assert featurise(rows, system, leave_one_out=True).negatives().sum() == negatives[0]
    assert shown() == every  # dev, test and new sentences have all their candidates
    assert negatives[1] == read_manifest(dataset).splits["train"].cost1


def test_the_softmax_learns_from_a_pruned_example_as_if_those_negatives_were_not_there(dataset):
    counts = {rule["target"]: rule["target_count"] for rule in rows_of(dataset, "rules")}
    (rows, schema), system, tried = ambiguous_rows(dataset), pruned_system(dataset, "SyntPrun:8"), 0

    def learned(row, leave_one_out):
        features = featurise(pa.RecordBatch.from_pylist([row], schema), system, leave_one_out=leave_one_out)
        weights = Weights.zeros(BITS)
        SoftmaxKernel(weights.table).learn(FeatureView(features), np.zeros(1, np.int32), 0.1, 1, pruned=features.pruned)
        return weights.values

    for row in rows:
        example, listed = {**row["examples"][0], "elsewhere": []}, row["candidates"]
        kept = [n for n, one in enumerate(listed) if n in example["correct"] or counts[one["target"]] >= 8]
        if len(example["correct"]) < len(kept) < len(listed):
            renumbered = {**example, "correct": [kept.index(n) for n in example["correct"]]}
            shorter = {**row, "candidates": [listed[n] for n in kept], "examples": [renumbered]}
            assert np.abs(learned({**row, "examples": [example]}, True) - learned(shorter, False)).max() < 1e-6
            assert np.abs(learned({**row, "examples": [example]}, False) - learned(shorter, False)).max() > 1e-3
            tried += 1
    assert tried >= 3


def test_the_threshold_is_all_that_sets_syntprun_apart(dataset, trained, tmp_path, capsys):
    glob, nothing, some = (load_model(trained(name)) for name in ("SyntGlob", "SyntPrun:0", "SyntPrun:8"))
    assert np.array_equal(glob.weights, nothing.weights)
    assert not np.array_equal(glob.weights, some.weights)
    assert some.system.threshold == 8
    pruned_system(dataset, "SyntPrun:0")
    assert "prunes nothing" in capsys.readouterr().err
    with pytest.raises(UsageError, match="would prune every negative.*lower threshold"):
        train_model(dataset, str(tmp_path / "model"), Options("SyntPrun:5000"), workers=1)


def test_the_default_threshold_comes_nearest_to_the_ratio_of_cui(tmp_path):
    """100 positives call for 65 negatives. Thresholds 9, 5 and 2 leave 40, 40 + 20 and 40 + 20 + 30."""
    rules = {"target_count": [9.5, 5 - 1e-9, 2.0], "pairs": [60, 30, 10], "source_pairs": [100, 50, 40]}
    pq.write_table(pa.table(rules), tmp_path / "rules.parquet")
    assert pruning.balancing_threshold([str(tmp_path / "rules.parquet")]) == 5


def test_labels_are_part_of_a_side_for_pruned_and_local_models(sample_prefixes, tmp_path):
    corpus, dataset = ["--train", sample_prefixes["dev"], "--langs", "fr-en"], str(tmp_path / "ghkm")
    assert main(["generate", *corpus, "--grammar", "ghkm", "--table-filter", "none", "--out", dataset]) == 0
    rows, manifest = rows_in(dataset, "train"), read_manifest(dataset)
    counts = {(r["target"], r["hole_labels"], r["label"]): r["target_count"] for r in rows_of(dataset, "rules")}
    sets = rows.select(["source", "hole_labels", "candidates"]).to_pylist()
    rare = [counts[one["target"], row["hole_labels"], one["label"]] < 3 for row in sets for one in row["candidates"]]
    assert featurise(rows, pruned_system(dataset, "SyntPrun:3"), leave_one_out=True).pruned.tolist() == rare

    features = featurise(rows, system_for("SyntLoc", manifest))
    owners = [(row["source"], row["hole_labels"]) for row in sets for _ in row["candidates"]]
    names = features.vocabulary.vw_names().to_pylist()
    owned = {(names[id_], owner) for n, owner in enumerate(owners) for id_ in features.target.at(n)}
    assert len({source for source, _ in owners}) < len(set(owners))
    assert len(owned) == len(dict(owned))


# Cui et al. (2010)


def test_a_binary_model_is_a_logistic_regression_of_each_candidate(dataset):
    rows, schema = ambiguous_rows(dataset)
    system = system_for("Cui2010", read_manifest(dataset))
    features = featurise(pa.RecordBatch.from_pylist(rows[:1], schema), system)
    start = np.random.default_rng(0).normal(0, 0.1, 2**BITS).astype(np.float32)
    hashes, expected, sigmoids = features.vocabulary.hashes, start.astype(float), []
    for rank in range(features.group_sizes[0]):
        own = hashes[features.candidate_ids(0, rank)[0]]
        indexes = np.concatenate([own, crossed(hashes[features.fixed_ids(0), None], own).ravel()]) % 2**BITS
        sigmoids.append(1 / (1 + np.exp(-start[indexes].sum())))
        np.add.at(expected, indexes, (rank in features.correct.at(0)) - sigmoids[-1])
    weights, view = Weights(np.stack([start, np.zeros_like(start)], axis=1)), FeatureView(features)
    kernel = SoftmaxKernel(weights.table)
    assert kernel.probabilities(view, binary=True)[: len(sigmoids)] == pytest.approx(sigmoids, abs=1e-5)
    kernel.learn(view, np.zeros(1, np.int32), 1e4, 1e8, binary=True)  # plain gradient ascent with a step of 1
    assert np.abs(weights.values - expected).max() < 0.021


@pytest.mark.parametrize("learner", ["softmax", "vw"])
def test_the_context_based_models_of_cui_tell_applied_from_not_applied(dataset, trained, learner):
    model = load_model(trained("Cui2010:0", learner))
    matches = pa.Table.from_pylist(rows_of(dataset, "matches/dev")).to_batches()[0]
    extracted = np.array([e["correct"] == [0] for row in matches.to_pylist() for e in row["examples"]])
    rows = rows_in(dataset, "dev")
    correct = np.array(
        [n in e["correct"] for row in rows.to_pylist() for e in row["examples"] for n in range(len(row["candidates"]))]
    )
    for found, truth in ((model.source_model.applied(matches), extracted), (model.applied(rows), correct)):
        assert found[truth].mean() > found[~truth].mean() + 0.02


def test_cui_ranks_by_the_joint_score_and_shows_its_parts(dataset, trained):
    scores = pa.Table.from_batches(rulesel.Scorer(trained("Cui2010")).score(sentences_of(SPLITS["dev"])))
    cfsm, cbsm, cftm, cbtm, joint, probability, rank = (
        scores[name].to_numpy() for name in ("cfsm", "cbsm", "cftm", "cbtm", "joint", "probability", "candidate")
    )
    assert joint == pytest.approx((0.75 * cfsm + 0.25 * cbsm) * (0.7 * cftm + 0.3 * cbtm), rel=1e-5)
    place = np.cumsum(rank == 0) - 1
    assert probability == pytest.approx(joint / np.bincount(place, joint)[place], rel=1e-5)
    assert evaluate(trained("Cui2010"), dataset, split="dev")["sub_models"].keys() == {"cftm", "cbtm"}


def test_a_cui_model_without_its_source_model_is_refused(trained, tmp_path):
    shutil.copytree(trained("Cui2010"), tmp_path / "model", ignore=shutil.ignore_patterns("CBSM"))
    with pytest.raises(UsageError, match="CBSM"):
        load_model(str(tmp_path / "model"))


# Every system


def sentences_of(pairs):
    return [
        rulesel.Sentence(
            " ".join(pair.source),
            " ".join(map("|".join, zip(pair.source, pair.pos, pair.lemma, strict=True))),
            format_tree(pair.source_tree, pair.source),
        )
        for pair in pairs
        if pair.source_tree
    ]


@pytest.mark.parametrize("system", ["LexLoc", "SyntLoc", "LexSyntLoc", "SyntPrun:8", "He2008:SLex+PF+SLen", "Cui2010"])
def test_score_gives_a_dev_sentence_what_evaluate_sees(dataset, trained, system):
    pairs = [pair for pair in SPLITS["dev"] if pair.source_tree]
    place = ("span_start", "span_width", "hole1_start", "hole1_length", "hole2_start", "hole2_length")
    scored = {
        (pairs[one["sentence"]].sentence, *map(one.get, place), one["source"], one["target"]): one["probability"]
        for batch in rulesel.Scorer(trained(system)).score(sentences_of(pairs))
        for one in batch.to_pylist()
    }
    rows = rows_in(dataset, "dev")
    keys = [
        (example["sentence"], *map(example.get, place), row["source"], candidate["target"])
        for row in rows.to_pylist()
        for example in row["examples"]
        for candidate in row["candidates"]
    ]
    seen = ranker(load_model(trained(system)), read_manifest(dataset), dataset).probabilities(rows)
    expected = {key: value for key, value in zip(keys, seen, strict=True) if SPLITS["dev"][key[0]].source_tree}
    assert len(expected) > 300
    assert max(abs(scored[key] - value) for key, value in expected.items()) < 1e-5


@pytest.mark.parametrize(("system", "learner"), [("LexLoc", "softmax"), ("LexLoc", "vw"), ("He2008", "softmax")])
def test_local_models_learn_that_the_word_before_decides(dataset, trained, system, learner):
    rows, model = rows_in(dataset, "dev"), load_model(trained(system, learner))
    words = featurise(rows.filter([" " not in side for side in rows["source"].to_pylist()]), model.system)
    counts = tally(probabilities(words, model.weights), words.group_sizes, words.correct)
    assert counts.accuracy > counts.most_frequent_accuracy + 0.05


@pytest.mark.parametrize("system", ["LexLoc", "Cui2010:0"])
def test_vw_itself_predicts_what_we_do(dataset, trained, tmp_path, system):
    model, rows = load_model(trained(system, "vw")), rows_in(dataset, "dev")
    features = featurise(rows, model.system)
    options = ["--quiet", "-t", "-i", f"{trained(system, 'vw')}/model.vw", "-r", tmp_path / "raw", "-d", "/dev/stdin"]
    subprocess.run([sys.executable, "-m", "vowpalwabbit", *options], input=b"".join(vw_text(features)), check=True)
    words = [word for word in (tmp_path / "raw").read_text().split() if not word.startswith("0:")]  # the shared line
    odds = np.exp([-float(word.rpartition(":")[2]) for word in words])
    if model.system.binary:
        assert model.applied(rows) == pytest.approx(odds / (1 + odds), abs=1e-4)
    else:
        example = np.repeat(np.arange(len(features.context)), features.group_sizes)
        assert model.probabilities(rows) == pytest.approx(odds / np.bincount(example, odds)[example], abs=1e-4)


@pytest.mark.parametrize("system", ["LexLoc", "SyntPrun:8", "He2008", "Cui2010"])
@pytest.mark.slow
def test_the_commands_and_the_python_api_take_it(dataset, trained, tmp_path, capsys, system):
    model, sentence = trained(system), "é0 é1 é2 é3"
    (tmp_path / "in").write_text(f"{sentence}\n\nzzz\n", encoding="utf-8")
    capsys.readouterr()
    assert main(["inspect", model, "--sentence", sentence, "--json"]) == 0
    assert any(place["features"] for place in json.loads(capsys.readouterr().out)["places"])
    assert main(["evaluate", model, dataset]) == 0
    assert system in capsys.readouterr().out
    assert main(["score", model, "--source", str(tmp_path / "in"), "--out", str(tmp_path / "out.parquet")]) == 0
    assert ("joint" in pq.read_schema(tmp_path / "out.parquet").names) == (system == "Cui2010")
    counts = read_manifest(dataset).splits["train"]
    assert sum(batch.costs.sum() for batch in rulesel.Dataset(dataset).sparse(system=system)) == counts.cost1


@pytest.mark.parametrize(
    ("system", "annotations", "remedy"),
    [
        ("SyntLoc", ["factors"], "--source-trees"),
        ("SyntPrun", [], "--source-trees"),
        ("He2008", ANNOTATIONS, r"--hole-translations.*--system He2008:SLex\+PF\+SLen\."),
        ("He2008:PF+TLen", ["hole_translations"], "--source-factors"),
        ("Cui2010", ANNOTATIONS, "--matches"),
        ("Cui2010", ["matches"], "--source-factors.*--source-trees"),
        ("Braune2015", ANNOTATIONS, "--grammar ghkm"),
        ("SyntPrun:-1", ANNOTATIONS, "not a whole number"),
        ("He2008:", ANNOTATIONS, "no feature group ''. Join some of SLex, PF"),
        ("LexLoc:3", ANNOTATIONS, "has no variants"),
    ],
)
def test_a_system_that_cannot_be_had_says_what_to_do(system, annotations, remedy):
    with pytest.raises(UsageError, match=remedy):
        choose_system(system, annotations, 2)


@pytest.mark.parametrize("system", ["LexLoc", "Cui2010"])
def test_a_model_that_depends_on_its_rule_table_refuses_another(dataset, trained, system):
    other = replace(read_manifest(dataset), inputs={"train": "other"})
    with pytest.raises(UsageError, match="fits only its own rule table"):
        ranker(load_model(trained(system)), other, "other")


@pytest.mark.parametrize("learner", ["softmax", "vw"])
def test_a_model_of_format_version_1_scores_as_it_did(learner):
    """`released/` was written by the first release: `rich` with 10 bits, and its probabilities for these rows."""
    folder = CHECKOUT / "tests/released" / learner
    train, dev = (random_corpus(seed, size, annotations=ANNOTATIONS) for seed, size in ((1, 60), (2, 6)))
    rows = oracle.split_rows(dev, oracle.rule_table(train), training=False)
    model = load_model(str(folder))
    found = model.probabilities(pa.RecordBatch.from_pylist(rows, split_schema(ANNOTATIONS, 2)))
    assert found == pytest.approx(json.loads((folder / "probabilities.json").read_text()), abs=1e-5)
    # The same record, so a finished or interrupted training is still recognised.
    system = replace(choose_system("rich", ANNOTATIONS, 2), packed=learner == "softmax")
    recipe = json.loads(json.dumps(replace(model.card.recipe, system=system).stored()))
    assert recipe == json.loads((folder / "model.json").read_text())["recipe"]
