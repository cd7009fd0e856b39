"""Cui et al. (2010): the instances of section 3.1, the four sub-models, and their part in translation.

Section 3.1 gives the source words and the outcomes. The translations, links and tags here are model-written.
"""

import shutil
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import rulesel
from rulesel_core.base.errors import UsageError
from rulesel_core.dataset.manifest import read_manifest, shard_urls
from rulesel_core.dataset.matches import unnumbered
from rulesel_core.dataset.templates import EXTRAS, TEMPLATES
from rulesel_core.features.derived import derived
from rulesel_core.model import load_model
from rulesel_core.model.recipes import Options
from rulesel_core.model.training import train_model
from rulesel_core.rules.grammar import GRAMMARS, Settings
from rulesel_core.scoring.joint import JointModel, JointScores
from rulesel_core.translation.decoder.rules import StoredTable
from rulesel_core.translation.features.cui import SUB_MODELS, JointSelection
from rulesel_core.translation.language_model import estimate
from rulesel_core.translation.system import new_system
from tests.helpers.exhaustive import assert_equals_exhaustive, from_scores
from tests.helpers.generating import generate_from, rows_of
from tests.helpers.matches_oracle import place_of
from tests.helpers.plain_corpus import Pair, format_tree, parse_links

TREE = [(0, 1, "NN"), (1, 2, "DEG"), (0, 2, "DNP"), (2, 3, "JJ"), (3, 4, "NN"), (2, 4, "NP"), (0, 4, "NP")]


def pair(number, source, target, links, first_tag):
    words = source.split()
    return Pair(number, words, target.split(), parse_links(links), [first_tag, "DEG", "JJ", "NN"], words, TREE)


PAIRS = [
    pair(0, "shuangfang de youhao hezuo", "friendly cooperation of both sides", "0-3 0-4 1-2 2-0 3-1", "PN"),
    pair(1, "zhongguo de youhao zhengce", "china 's friendly policy", "0-0 1-1 2-2 3-3", "NR"),
]
INVERTED, STRAIGHT = "[X,2] of [X,1]", "[X,1] 's [X,2]"


@pytest.fixture(scope="module")
def dataset(tmp_path_factory):
    settings = Settings(GRAMMARS["chiang"], "none")
    return generate_from(tmp_path_factory.mktemp("cui"), {"train": PAIRS}, settings=settings, extras=EXTRAS)


@pytest.fixture(scope="module")
def model(dataset):
    folder = str(Path(dataset).parent / "model")
    train_model(dataset, folder, Options("Cui2010:0", "softmax", passes=10, learning_rate=0.3), workers=1)
    return folder


def instances(dataset, part, source):
    """(sentence, the words under the span, the words under each hole, the candidates that cost 0)."""
    found = []
    for row in (row for row in rows_of(dataset, part) if row["source"] == source):
        for example in row["examples"]:
            span, holes = place_of(example)
            covered = [" ".join(PAIRS[example["sentence"]].source[start:end]) for start, end in (span, *holes)]
            found.append((example["sentence"], *covered, [row["candidates"][n]["target"] for n in example["correct"]]))
    return sorted(found)


def batch_of(dataset, part):
    urls = shard_urls(dataset, read_manifest(dataset), part)
    return pa.concat_tables(map(pq.read_table, urls)).combine_chunks().to_batches()[0]


def keys_of(rows):
    """(source side, sentence, place, target side) of each example and candidate, in the order of their scores."""
    return [
        (row["source"], example["sentence"], place_of(example), candidate["target"])
        for row in rows.to_pylist()
        for example in row["examples"]
        for candidate in row["candidates"]
    ]


@pytest.fixture(scope="module")
def scores(dataset, model):
    """The five scores of the training examples, by `keys_of`."""
    rows = batch_of(dataset, "train")
    columns = JointModel(load_model(model), dataset, read_manifest(dataset)).scores(rows).columns()
    return dict(zip(keys_of(rows), pa.table(columns).to_pylist(), strict=True))


def test_the_instances_of_the_source_model(dataset):
    assert (0, "youhao hezuo", "youhao", ["extracted"]) in instances(dataset, "matches/train", "[X,1] hezuo")
    assert instances(dataset, "matches/train", "[X,1] youhao") == [
        (0, "de youhao", "de", ["unextracted"]),
        (0, "shuangfang de youhao", "shuangfang de", ["unextracted"]),
        (1, "de youhao", "de", ["extracted"]),
        (1, "zhongguo de youhao", "zhongguo de", ["extracted"]),
    ]


def test_the_instances_of_the_target_model(dataset):
    """Each rule is positive in its own pair, and as a candidate of cost 1 negative in the other."""
    (row,) = (row for row in rows_of(dataset, "train") if row["source"] == "[X,1] de [X,2]")
    assert {candidate["target"] for candidate in row["candidates"]} == {INVERTED, STRAIGHT}
    assert instances(dataset, "train", "[X,1] de [X,2]") == [
        (0, "shuangfang de youhao hezuo", "shuangfang", "youhao hezuo", [INVERTED]),
        (1, "zhongguo de youhao", "zhongguo", "youhao", [STRAIGHT]),
        (1, "zhongguo de youhao zhengce", "zhongguo", "youhao zhengce", [STRAIGHT]),
    ]


def test_the_sub_models_of_the_worked_rules(scores):
    whole = (0, 4), ((0, 1), (2, 4))
    inverted, straight = (
        [scores["[X,1] de [X,2]", n, whole, target] for n in (0, 1)] for target in (INVERTED, STRAIGHT)
    )
    # The source side matches twice in each pair, and is not extracted from "shuangfang de youhao".
    assert {one["cfsm"] for one in inverted + straight} == {3 / 4}
    # "X of X" matches with one or two words on either side, and "X 's X" with one or two on its right.
    assert [one["cftm"] for one in inverted + straight] == [1 / 4, 1 / 4, 1, 1]
    assert inverted[0]["cbtm"] > 0.5 > inverted[1]["cbtm"]
    assert straight[1]["cbtm"] > 0.5 > straight[0]["cbtm"]
    cbsm, cbtm = inverted[0]["cbsm"], inverted[0]["cbtm"]
    assert inverted[0]["joint"] == pytest.approx((0.75 * 3 / 4 + 0.25 * cbsm) * (0.70 * 1 / 4 + 0.30 * cbtm))


def test_the_source_model_reads_an_example_as_it_read_the_match(dataset, model, scores):
    rows = batch_of(dataset, "matches/train")
    learnt = dict(zip(keys_of(rows), load_model(model).source_model.probabilities(rows), strict=True))
    assert len({one["cbsm"] for one in scores.values()}) > 10
    for (*place, _), one in scores.items():
        assert one["cbsm"] == pytest.approx(learnt[(*place, "extracted")], rel=1e-5)
    assert learnt["[X,1] hezuo", 0, ((2, 4), ((2, 3),)), "extracted"] > 0.5
    assert (
        learnt["[X,1] youhao", 0, ((0, 3), ((0, 2),)), "extracted"]
        < learnt["[X,1] youhao", 1, ((0, 3), ((0, 2),)), "extracted"]
    )


def sentence_of(pair):
    factors = " ".join(map("|".join, zip(pair.source, pair.pos, pair.lemma, strict=True)))
    return rulesel.Sentence(" ".join(pair.source), factors, format_tree(pair.source_tree, pair.source))


def test_new_sentences_get_the_scores_of_the_same_examples(model, scores):
    rows = pa.Table.from_batches(rulesel.Scorer(model).score(map(sentence_of, PAIRS))).to_pylist()
    found = {(row["source"], row["sentence"], place_of(row), row["target"]): row for row in rows}
    for key, expected in scores.items():
        assert {name: found[key][name] for name in expected} == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize("parts", [SUB_MODELS, ["joint"]], ids=["four features", "the joint score"])
def test_the_decoder_equals_exhaustive_search(dataset, model, tmp_path, parts):
    pytest.importorskip("kenlm", reason='needs `pip install ".[translate]"`')
    estimate([pair.target for pair in PAIRS], tmp_path / "lm.arpa", 3)
    asked = {"models": [model]} if parts == SUB_MODELS else {"features": [f"cui:model={model},joint=true"]}
    system = new_system(dataset, str(tmp_path / "lm.arpa"), **asked)
    sentences = [*map(sentence_of, PAIRS), "zhongguo de youhao hezuo", "shuangfang de xin zhengce"]
    plain = from_scores(model, sentences, {f"cui_{part}": part for part in parts})
    weights = {f"cui_{part}": weight for part, weight in zip(parts, [-0.5, 0.7, -0.9, 1.5], strict=False)}
    values = assert_equals_exhaustive(system, sentences, [plain], weights)
    assert all(any(some[name] < 0 for some in values) for name in weights)


@pytest.mark.parametrize(
    "settings, message",
    [
        ({"joint": "yes"}, "true or false"),
        ({"theta": "0.5"}, "Add joint=true"),
        ({"joint": "true", "phi": "1.5"}, "phi .* from 0 to 1"),
        ({"joint": "true", "theta": "half"}, "theta .* from 0 to 1"),
    ],
)
def test_bad_settings_of_the_feature_are_refused(dataset, model, settings, message):
    with pytest.raises(UsageError, match=message):
        JointSelection(StoredTable(dataset, read_manifest(dataset)), model, **settings)


def test_interpolation_runs_from_the_context_based_to_the_context_free_models():
    scores = JointScores(*np.array([[0.2], [0.3], [0.5], [0.7]]))
    assert [scores.interpolated(*shares)[0] for shares in [(1, 1), (0, 0), (1, 0)]] == pytest.approx([0.1, 0.21, 0.14])


@pytest.mark.parametrize(
    "side, format_, function_word, pattern",
    [
        ("a b [X,2] the [X,1]", "w [X,2] w [X,1]", "yes", "a b [X,0] the [X,0]"),
        ("[X,3] [X,1] [X,2] a", "[X,3] [X,1] [X,2] w", "no", "[X,0] [X,0] [X,0] a"),
        ("\\[X,1] a[X,1]", "w", "yes", "\\[X,1] a[X,1]"),
        ("theme de", "w", "no", "theme de"),
    ],
)
def test_what_is_said_of_a_whole_side(side, format_, function_word, pattern):
    sides, by_name = pa.array(["a", side, "b"]), {template.name: template for template in TEMPLATES}
    values = [derived(by_name[f"target_{n}"], sides, (["de"], ["the", "[X,1]"])) for n in ("format", "function_word")]
    assert [some[1].as_py() for some in (*values, unnumbered(sides))] == [format_, function_word, pattern]


def test_the_joint_model_names_what_it_lacks(dataset, model, sample_dataset, tmp_path):
    loaded = load_model(model)
    with pytest.raises(UsageError, match="Generate it with --matches"):
        JointModel(loaded, sample_dataset, read_manifest(sample_dataset))
    with pytest.raises(UsageError, match="--system Cui2010"):
        JointModel(loaded.source_model, dataset, read_manifest(dataset))
    copy = str(shutil.copytree(dataset, tmp_path / "copy"))
    next(Path(copy, "matches/target").iterdir()).unlink()
    with pytest.raises(UsageError, match="matches/target/.* is missing"):
        JointModel(loaded, copy, read_manifest(copy))
