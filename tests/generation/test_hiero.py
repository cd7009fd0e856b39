"""The whole pipeline against the plain oracle, on seeded random corpora."""

import dataclasses
import itertools
import random
from collections import Counter

import pyarrow as pa
import pytest

from rulesel_core.base.errors import UsageError
from rulesel_core.dataset.manifest import read_manifest
from rulesel_core.dataset.schema import EXAMPLES_PER_ROW
from rulesel_core.generation import parcels, rule_table
from rulesel_core.generation.job import Job
from rulesel_core.rules.grammar import GRAMMARS, Grammar, Settings
from rulesel_core.rules.hiero.extraction import Extractor
from rulesel_core.rules.sentences import encode, vocabulary_of
from tests.helpers import oracle
from tests.helpers.generating import TINY, assert_equals_oracle, generate_from, random_grammar, rows_of
from tests.helpers.plain_corpus import Pair, as_batch, random_corpus
from tests.helpers.same_dataset import assert_same_dataset

BOTH = ("factors", "trees")


def extractor(pairs, settings):
    table = pa.table(as_batch(pairs))
    return Extractor(encode(table, vocabulary_of(table)), settings)


@pytest.mark.parametrize("seed", range(60))
def test_each_pair_gives_as_many_occurrences_as_the_oracle_finds(seed):
    pairs, grammar = random_corpus(seed, 8, longest=9), random_grammar(seed)
    expected = [len(oracle.occurrences(pair, grammar)) for pair in pairs]
    assert extractor(pairs, Settings(grammar)).count_occurrences().tolist() == expected


@pytest.mark.parametrize("grammar", ["hiero", "chiang"])
@pytest.mark.parametrize("table_filter", ["significance", "none"])
def test_the_dataset_equals_the_oracles(tmp_path, grammar, table_filter):
    size = 150 if table_filter == "significance" else 25
    splits = {
        "train": random_corpus(1, size, annotations=BOTH),
        "dev": random_corpus(2, 12, longest=12, annotations=BOTH),
    }
    dataset = generate_from(tmp_path, splits, settings=Settings(GRAMMARS[grammar], table_filter))
    assert len(assert_equals_oracle(dataset, splits)) > 50


@pytest.mark.parametrize("seed", range(101, 109))
@pytest.mark.slow
def test_every_limit_of_the_grammar_is_obeyed(tmp_path, seed):
    splits = {"train": random_corpus(seed, 20, annotations=BOTH[: seed % 3])}
    settings = Settings(random_grammar(seed), "none", top=[None, 2][seed % 2])
    assert assert_equals_oracle(generate_from(tmp_path, splits, settings=settings), splits)


@pytest.mark.slow
def test_the_widest_phrases_and_longest_keys(tmp_path):
    words = [f"w{number}" for number in range(130)]  # enough for ids of two bytes
    links = [(n, n) for n in range(130)] + [(99, 128), (100, 129)]
    splits = {"train": [Pair(0, words, words[::-1], sorted(links[:-1]))]}
    settings = Settings(Grammar(max_span=30, max_holes=1, min_hole_source=25, max_source_symbols=999), "none")
    rules = assert_equals_oracle(generate_from(tmp_path, splits, settings=settings), splits)
    assert max(len(rule["source"].split()) for rule in rules) == 30


def test_words_that_look_like_syntax_stay_words(tmp_path):
    splits = {"train": random_corpus(3, 30, longest=6, awkward=True)}
    rules = assert_equals_oracle(generate_from(tmp_path, splits, settings=Settings(table_filter="none")), splits)
    assert {"\\[X,1]", "\\\\[X,1]", "NULL", "|||"} <= {rule["source"] for rule in rules}


@pytest.mark.parametrize("mask", [0xE0000000_E0000000, 0], ids=["six bits", "no bits"])
@pytest.mark.slow
def test_colliding_fingerprints_merge_nothing(tmp_path, mask):
    splits = {"train": random_corpus(4, 80), "test": random_corpus(5, 10)}
    dataset = generate_from(tmp_path, splits, budget=dataclasses.replace(TINY, fingerprint_mask=mask))
    assert assert_equals_oracle(dataset, splits)


def test_rows_do_not_depend_on_workers_buffers_buckets_or_filter_sizes(tmp_path):
    splits = {"train": random_corpus(6, 300, annotations=BOTH), "dev": random_corpus(7, 30, annotations=BOTH)}
    roomy = generate_from(tmp_path / "roomy", splits, workers=1)
    tight = generate_from(tmp_path / "tight", splits, workers=3, budget=dataclasses.replace(TINY, filter_bytes=64))
    assert len(read_manifest(tight).shards["train"]) > 4 * len(read_manifest(roomy).shards["train"])
    assert_same_dataset(tight, roomy)


def test_a_frequent_source_side_is_spread_over_buckets_and_rows(tmp_path, monkeypatch):
    monkeypatch.setattr(rule_table, "OCCURRENCES_PER_PART", 400)
    pairs = [
        Pair(n, ["de", f"f{n % 7}", "de"], [["of", "from"][n % 3 == 0], "of"], [(0, 0), (2, 1)]) for n in range(900)
    ]
    dataset = generate_from(tmp_path, {"train": pairs}, settings=Settings(table_filter="none"), budget=TINY)
    assert_equals_oracle(dataset, {"train": pairs})
    sizes = [len(row["examples"]) for row in rows_of(dataset, "train") if row["source"] == "de"]
    assert sum(sizes) == 1800
    assert max(sizes) == EXAMPLES_PER_ROW
    per_file = Counter()
    for shard in read_manifest(dataset).shards["train"]:
        for row in pa.parquet.read_table(f"{dataset}/{shard.path}", filters=[("source", "=", "de")]).to_pylist():
            per_file[shard.path] += len(row["examples"])
    assert len(per_file) == 5  # 1800 occurrences in parts of 400
    assert max(per_file.values()) < 450


@pytest.mark.parametrize("annotations", [(), BOTH])
@pytest.mark.slow
def test_one_sentence_fills_several_rows_of_a_source_side(tmp_path, annotations):
    """With several target sides at a place, some of which `top` drops, and a filter that lets those through."""
    chance = random.Random(0)
    pairs = []
    for sentence in range(3):
        target = [word for _ in range(120) for word in (chance.choice("xy"), "uh")[: chance.choice([1, 1, 2])]]
        links = list(enumerate(at for at, word in enumerate(target) if word != "uh"))
        pairs.append(Pair(sentence, ["de"] * 120, target, links))
        if annotations:
            pos, tree = chance.choices("NV", k=120), [(3, 6, "NP"), (0, 120, "S")]
            pairs[-1] = dataclasses.replace(pairs[-1], pos=pos, lemma=["de"] * 120, source_tree=tree)
    settings = Settings(Grammar(max_span=7, max_holes=1, min_hole_source=1, max_source_symbols=2), "none", top=4)
    splits = {"train": pairs[:2], "dev": [dataclasses.replace(pairs[2], sentence=0)]}
    dataset = generate_from(tmp_path, splits, settings=settings, budget=dataclasses.replace(TINY, fingerprint_mask=0))
    assert_equals_oracle(dataset, splits)
    rows = [row["examples"] for row in rows_of(dataset, "train") if row["source"] == "de [X,1]"]
    assert sum(example["sentence"] == 0 for row in rows for example in row) > EXAMPLES_PER_ROW
    assert any(len(example["correct"]) > 1 for row in rows_of(dataset, "train") for example in row["examples"])


@pytest.mark.slow
def test_context_words_of_a_large_vocabulary_in_the_longest_sentences(tmp_path):
    """Ids take one, two or three bytes. Only the first and last word are linked."""
    words = (f"w{number:05d}" for number in range(70 * 998))
    pairs = [Pair(n, ["a", *itertools.islice(words, 998), "a"], ["x", "y"], [(0, 0), (999, 1)]) for n in range(70)]
    splits = {"train": [*pairs, Pair(70, ["w00000", "a"], ["x"], [(1, 0)])]}
    dataset = generate_from(tmp_path, splits, max_tokens=1000, settings=Settings(Grammar(max_span=2), "none"))
    assert_equals_oracle(dataset, splits)
    assert {"w00000", "w69859"} <= {e["left1"] for row in rows_of(dataset, "train") for e in row["examples"]}


def test_a_block_crosses_a_cluster_in_bounded_parcels_in_any_order_and_twice(monkeypatch):
    monkeypatch.setattr(parcels, "PARCEL_BYTES", 4)
    job = Job("unused", "unused")
    sent = [
        parcel
        for sender, block in [("b", b"0123456789"), ("a", b"abcde")]
        for _, parcel in parcels.pack(job, sender, parcels.Blocks("rules", [memoryview(b""), memoryview(block)]))
    ]
    assert max(len(parcel.data) for parcel in sent) == 4
    (bucket,), _ = parcels.unpack(1, random.Random(0).sample(sent * 2, 2 * len(sent)))
    assert list(bucket.blocks("rules")) == [b"abcde", b"0123456789"]


def test_the_limit_on_occurrences_is_exact():
    pairs = random_corpus(8, 1, longest=9)
    occurrences = len(oracle.occurrences(pairs[0]))
    for one_in in (1, 1 << 30):
        assert extractor(pairs, Settings(max_occurrences=occurrences)).count_occurrences(one_in)[0] >= 0
        assert extractor(pairs, Settings(max_occurrences=occurrences - 1)).count_occurrences(one_in)[0] == -1


def test_pairs_from_elsewhere_are_checked_before_a_kernel_sees_them():
    with pytest.raises(UsageError, match="link out of range"):
        extractor([Pair(0, ["a"], ["x"], [(0, 1)])], Settings())
