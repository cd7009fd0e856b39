"""`by_sentence` extracts the examples again. It must find just those that are stored, which `flat` reads."""

import pickle
from collections import Counter

import numpy as np
import pyarrow as pa
import pytest

import rulesel
from rulesel_core.batches import by_sentence, held_table
from rulesel_core.batches.rule_numbers import RuleNumbers, padded
from rulesel_core.dataset import sentences as stored_sentences
from rulesel_core.rules import occurrences
from rulesel_core.rules.grammar import GhkmGrammar, Grammar, Settings
from tests.helpers import CHECKOUT
from tests.helpers.generating import TINY, generate_from
from tests.helpers.ghkm_oracle import random_tree_pairs
from tests.helpers.plain_corpus import format_tree, random_corpus
from tests.helpers.plain_reading import as_rows, stored_rows

ANNOTATED = {"longest": 6, "annotations": ("factors", "trees"), "awkward": True}
KINDS = {
    "hiero": (Settings(table_filter="none", top=3), ("hole_translations", "matches")),
    "ghkm": (Settings(GhkmGrammar(), table_filter="none"), ()),
    "stripped": (Settings(GhkmGrammar(strip_labels=True), table_filter="none"), ()),
    "three holes": (Settings(Grammar(max_holes=3, min_hole_source=1)), ()),
}


@pytest.fixture(
    scope="module", params=["hiero", "ghkm", *(pytest.param(k, marks=pytest.mark.slow) for k in [*KINDS][2:])]
)
def dataset(request, tmp_path_factory):
    settings, extras = KINDS[request.param]
    folder = tmp_path_factory.mktemp("by-sentence")
    if settings.grammar.string_to_tree:
        splits = {"train": random_tree_pairs(1, 40, awkward=True), "dev": random_tree_pairs(2, 10, awkward=True)}
        for split, pairs in splits.items():
            trees = "".join(format_tree(pair.target_tree, pair.target) + "\n" for pair in pairs)
            (folder / f"{split}.en.trees").write_text(trees, "utf-8")
    else:
        splits = {"train": random_corpus(1, 60, **ANNOTATED), "dev": random_corpus(2, 10, **ANNOTATED)}
    with pytest.MonkeyPatch.context() as patch:  # so that a few dozen pairs cross every boundary
        patch.setattr(stored_sentences, "SENTENCES_PER_GROUP", 11)
        patch.setattr(by_sentence, "SHUFFLED_SENTENCES", 30)
        patch.setattr(by_sentence, "HITS_IN_A_POOL", 300)
        patch.setattr(held_table, "_ALIGNED_AT_ONCE", 97)
        patch.setattr(occurrences, "_BATCH_BYTES", 3000)
        yield rulesel.Dataset(generate_from(folder, splits, settings=settings, extras=extras, budget=TINY))


def candidates(batches):
    return as_rows(batch.candidates for batch in batches)


def counted(rows, without=()):
    return Counter(repr([item for item in row.items() if item[0] not in without]) for row in rows)


@pytest.mark.parametrize(
    ("split", "options"),
    [("train", {}), ("dev", {"batch_size": 1}), ("train", {"groups": ["lexical"], "ambiguous_only": True, "seed": 3})],
)
def test_it_holds_the_rows_of_flat(dataset, split, options):
    batches, flat = list(dataset.by_sentence(split, **options)), list(dataset.flat(split, **options))
    rows = candidates(batches)
    assert len(rows) > 20 and counted(rows, ("example", "links")) == counted(as_rows(flat), ("example",))
    assert all(batch.candidates.drop_columns("links").schema.types == flat[0].schema.types for batch in batches)

    key = [name for name in ("source", "hole_labels", "target", "label") if name in rows[0]]
    links = {tuple(rule[name] for name in key): rule["links"] for rule in as_rows(dataset.rules())}
    assert all(row["links"] == links[tuple(row[name] for name in key)] for row in rows)
    given = sorted(as_rows(batch.sentences for batch in batches), key=lambda pair: pair["sentence"])
    assert given == stored_rows(dataset.url, f"sentences/{split}")


def test_a_batch_has_whole_sentences_and_examples_in_order(dataset):
    examples = []
    for sentences, rows in dataset.by_sentence(seed=1, batch_size=200):
        rows.validate(full=True)
        assert len(rows) <= 200 or len(sentences) == 1
        numbers = sentences["sentence"].to_pylist()
        places = [numbers.index(number) for number in rows["sentence"].to_pylist()]
        assert places == sorted(places)
        example, rank = rows["example"].to_numpy(), rows["candidate"].to_numpy()
        assert (np.diff(example, prepend=-1) != 0).tolist() == (rank == 0).tolist()
        assert set(rows["target"].combine_chunks().dictionary.to_pylist()) == set(rows["target"].to_pylist())
        examples += example[rank == 0].tolist()
    assert len(set(examples)) == len(examples) == dataset.stats()["splits"]["train"]["examples"]


@pytest.mark.parametrize(("seed", "count"), [(None, 2), (5, 3)])
def test_parts_are_disjoint_and_complete(dataset, seed, count):
    options = {"seed": seed, "groups": ["statistics"]}
    parts = [list(dataset.by_sentence(part=(index, count), **options)) for index in range(count)]
    numbers = [[pair["sentence"] for pair in as_rows(batch.sentences for batch in part)] for part in parts]
    joined = [number for part in numbers for number in part]
    assert sorted(joined) == [pair["sentence"] for pair in stored_rows(dataset.url, "sentences/train")]
    assert (joined == sorted(joined)) == (seed is None) and np.ptp([len(part) for part in numbers]) <= 1
    whole = candidates(dataset.by_sentence(groups=["statistics"]))
    assert counted(row for part in parts for row in candidates(part)) == counted(whole)


def test_a_draw_keeps_its_budget_and_whole_examples(sample_dataset):
    dataset = rulesel.Dataset(sample_dataset)

    def sizes(**options):
        batches = list(dataset.by_sentence(groups=[], **options))
        return Counter(np.concatenate([batch.candidates["example"] for batch in batches]).tolist())

    every = sizes()
    budget = int(0.8 * every.total())
    drawn = sizes(draw=budget, seed=1)
    assert drawn.total() == pytest.approx(budget, rel=0.02) and drawn.items() <= every.items()
    assert drawn == sizes(draw=budget, seed=1, part=(0, 2)) + sizes(draw=budget, seed=1, part=(1, 2))
    assert drawn != sizes(draw=budget, seed=2)
    assert len(pickle.dumps(dataset)) < 20_000  # without the table


def test_what_is_missing_is_named(sample_dataset):
    with pytest.raises(rulesel.UsageError, match="There is no split 'valid'"):
        rulesel.Dataset(sample_dataset).by_sentence("valid")
    with pytest.raises(rulesel.UsageError, match="holds no sentences"):
        rulesel.Dataset(CHECKOUT / "tests/released/example/dataset").by_sentence()


def test_rules_of_one_hash_are_told_apart():
    lookup = RuleNumbers(4, mask=0)
    lookup.add(padded(pa.array(["a", "a b"])), padded(pa.array(["x", "b x", "x"])), np.array([0, 0, 1], np.int32))
    lookup.add(padded(pa.array(["c" * 40])), padded(pa.array(["x"])), np.array([0], np.int32))
    sources, targets = ["a b", "a", "a b", "c" * 40, "c" * 39 + "d"], ["x", "b x", "b x", "x", "x"]
    assert lookup.find(pa.array(sources), pa.array(targets)).tolist() == [2, 1, -1, 3, -1]
