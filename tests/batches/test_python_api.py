import json
import pickle
import random
import shutil
import subprocess
import sys
from collections import Counter
from pathlib import Path

import fsspec
import numpy as np
import pyarrow as pa
import pytest

import rulesel
from rulesel_core.batches import flat_kernel
from rulesel_core.batches.pools import Selection, pools
from rulesel_core.dataset.manifest import read_manifest
from rulesel_core.dataset.reader import row_groups
from rulesel_core.features.featurise import featurise
from rulesel_core.features.systems import choose_system
from rulesel_core.model import load_model
from rulesel_core.rules.grammar import Settings
from tests.helpers import oracle
from tests.helpers.plain_corpus import random_corpus
from tests.helpers.plain_reading import as_rows, comparable, flat_rows, stored_rows


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    pairs = random_corpus(5, 36, longest=5, annotations=("factors", "trees"))
    splits = {"train": pairs[:28], "dev": pairs[28:], "test": []}
    return oracle.write_dataset(tmp_path_factory.mktemp("api") / "dataset", splits, Settings(table_filter="none"), 4)


@pytest.fixture(scope="module")
def dataset(folder):
    return rulesel.Dataset(Path(folder))


def test_the_public_names():
    workflows = ["evaluate", "experiment", "export", "generate", "pack", "prepare", "run", "train", "translate", "tune"]
    classes = [
        "Dataset",
        "Ranker",
        "Result",
        "Scorer",
        "Sentence",
        "SentenceBatch",
        "SparseBatch",
        "Translator",
        "UsageError",
    ]
    assert rulesel.__all__ == [*classes, "__version__", *workflows, "verify", "worker_part"]
    heavy = (
        "import sys; from rulesel import *; print({'apache_beam', 'vowpalwabbit', 'scipy', 'torch'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", heavy], text=True) == "set()\n"


@pytest.mark.parametrize("split", ["train", "dev", "test"])
@pytest.mark.parametrize("batch_size", [1, 37, 65_536])
def test_flat_batches_are_the_plain_expansion(folder, dataset, split, batch_size):
    batches = list(dataset.flat(split, batch_size=batch_size))
    assert comparable(as_rows(batches)) == comparable(flat_rows(folder, split))
    for batch in batches:
        batch.validate(full=True)
        assert batch["candidate"][0].as_py() == 0
        assert len(batch) <= batch_size or len(batch["example"].unique()) == 1
    counts, costs = dataset.stats()["splits"][split], Counter(row["cost"] for row in as_rows(batches))
    assert (costs[0], costs[1]) == (counts["cost0"], counts["cost1"])


def test_nested_batches_and_rules_are_the_stored_rows(folder, dataset):
    assert as_rows(dataset.nested("train", batch_size=50)) == stored_rows(folder, "train")
    assert as_rows(dataset.rules()) == stored_rows(folder, "rules")
    assert next(dataset.rules(["target"])).schema.names == ["target"]
    assert dataset.splits == ("train", "dev", "test")


def test_groups_choose_the_columns(dataset):
    always = [
        "example",
        "sentence",
        "span_start",
        "hole1_start",
        "hole2_start",
        "source",
        "candidate",
        "target",
        "cost",
    ]
    assert next(dataset.flat(groups=[])).schema.names == always
    syntactic = {"constituent_match", "constituent", "constituent_parent", "lowest_parent", "span_width"}
    assert set(next(dataset.flat(groups="syntactic")).schema.names) == {*always, *syntactic}
    (row, *_) = next(dataset.nested(groups=["shape"])).to_pylist()
    assert list(row["candidates"][0]) == ["target", "aligned_terminals", "aligned_holes", "most_frequent"]
    assert "left1" not in row["examples"][0]


@pytest.mark.parametrize("seed", [None, 3])
@pytest.mark.parametrize("count", [1, 3, 11])
def test_parts_are_disjoint_even_and_complete(folder, dataset, seed, count):
    parts = [as_rows(dataset.flat(seed=seed, part=(index, count), batch_size=500)) for index in range(count)]
    rows = sorted((row for part in parts for row in part), key=lambda row: (row["example"], row["candidate"]))
    assert comparable(rows) == comparable(flat_rows(folder, "train"))
    sizes = [len({row["example"] for row in part}) for part in parts]
    assert max(sizes) - min(sizes) <= 1

    def examples(rows):
        return Counter(json.dumps([row["source"], row["candidates"], e]) for row in rows for e in row["examples"])

    nested = [row for index in range(count) for row in as_rows(dataset.nested(seed=seed, part=(index, count)))]
    assert examples(nested) == examples(stored_rows(folder, "train"))


def test_a_seed_fixes_an_order_that_mixes_source_sides(dataset):
    def order(seed):
        return [
            (row["example"], row["source"])
            for row in as_rows(dataset.flat(seed=seed, groups=[]))
            if not row["candidate"]
        ]

    def same_neighbours(examples):
        return np.mean([one[1] == other[1] for one, other in zip(examples, examples[1:], strict=False)])

    assert order(1) == order(1) != order(2)
    assert same_neighbours(order(1)) < 0.05 < 0.3 < same_neighbours(order(None))
    sources = [[row["source"] for row in as_rows(dataset.nested(seed=seed))] for seed in (1, 1, 2)]
    assert sources[0] == sources[1] != sources[2]


def test_shuffling_holds_no_more_than_its_buffer_and_one_row_group(folder):
    groups = row_groups(folder, read_manifest(folder), "train")
    largest = max(group.examples for group in groups)
    held = [
        len(pool.numbers) for pool in pools(groups, Selection(0, shuffle_buffer=largest), ["candidates", "examples"])
    ]
    assert len(held) > 1 and max(held) < 2 * largest and sum(held) == sum(group.examples for group in groups)


def test_ambiguous_only(dataset):
    expected = dataset.stats()["splits"]["train"]["ambiguous"]
    assert len({row["example"] for row in as_rows(dataset.flat(ambiguous_only=True))}) == expected
    assert sum(len(row["examples"]) for row in as_rows(dataset.nested(ambiguous_only=True, seed=0))) == expected


@pytest.mark.parametrize(("bits", "crossed"), [(20, True), (5, True), (14, False)])
def test_sparse_rows_count_the_hashes_of_each_candidates_features(folder, dataset, bits, crossed):
    pytest.importorskip("scipy")
    system, expected = choose_system("rich", ("factors", "trees"), 2), []
    features = featurise(next(dataset.nested("train")), system, leave_one_out=True)
    hashes = features.vocabulary.hashes.tolist()
    for example, size in enumerate(features.group_sizes[:40]):
        fixed = [hashes[id_] for id_ in features.fixed_ids(example)]
        for candidate in range(size):
            target, alone = ([hashes[id_] for id_ in ids] for ids in features.candidate_ids(example, candidate))
            product = [s * 16777619 ^ t for s in fixed for t in target] if crossed else []
            expected.append(Counter(hashed % 2**bits for hashed in fixed + target + alone + product))
    batches = list(dataset.sparse("train", bits=bits, crossed=crossed))
    matrix = batches[0].features
    assert matrix.shape[1] == 2**bits and matrix.has_canonical_format
    assert [dict(zip(row.indices, row.data, strict=True)) for row in matrix[: len(expected)]] == expected
    flat = flat_rows(folder, "train")
    assert [cost for batch in batches for cost in batch.costs] == [row["cost"] for row in flat]
    numbers = [number for batch in batches for number in np.repeat(batch.examples, batch.group_sizes)]
    assert numbers == [row["example"] for row in flat]


def test_a_models_weights_fit_the_sparse_columns(sample_dataset, sample_model):
    special = pytest.importorskip("scipy.special")
    model, dataset = load_model(sample_model), rulesel.Dataset(sample_dataset)
    batch = next(dataset.sparse("dev", bits=model.card.recipe.bits))
    scores = np.split(batch.features @ model.weights.astype(np.float64), np.cumsum(batch.group_sizes)[:-1])
    expected = model.probabilities(next(dataset.nested("dev")))
    assert np.concatenate([special.softmax(one) for one in scores]) == pytest.approx(expected, abs=1e-4)


def test_a_url_and_a_pickled_dataset_give_the_same(folder, dataset):
    fsspec.filesystem("memory").put(folder, "/api-test/dataset", recursive=True)
    remote = pickle.loads(pickle.dumps(rulesel.Dataset("memory://api-test/dataset")))
    assert as_rows(remote.flat("dev")) == as_rows(dataset.flat("dev"))


def test_worker_part_reads_the_launchers_variables(monkeypatch):
    assert rulesel.worker_part() == (0, 1)
    monkeypatch.setenv("RANK", "2")
    monkeypatch.setenv("WORLD_SIZE", "3")
    assert rulesel.worker_part() == (2, 3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"split": "rules"}, "no split 'rules'"),
        ({"groups": ["lexicon"]}, "no feature group 'lexicon'"),
        ({"part": (2, 2)}, "0 <= index < count"),
        ({"seed": -1}, "seed is -1"),
        ({"batch_size": 0}, "batch_size is 0"),
    ],
)
def test_a_bad_option_is_refused_at_the_call(dataset, options, message):
    for read in (dataset.flat, dataset.nested):
        with pytest.raises(rulesel.UsageError, match=message):
            read(**options)


def test_a_damaged_shard_is_named(folder, tmp_path):
    shard = next(Path(shutil.copytree(folder, tmp_path / "copy"), "dev").iterdir())
    shard.write_bytes(b"PAR1" + bytes(300) + shard.read_bytes()[304:])
    with pytest.raises(rulesel.UsageError, match=f"{shard.name} is damaged"):
        list(rulesel.Dataset(tmp_path / "copy").flat("dev"))


@pytest.mark.parametrize("seed", range(20))
def test_runs_repeat_values_and_bits_as_numpy_does(seed):
    chance = random.Random(seed)
    values, bits = (
        np.arange(50, dtype=chance.choice(["i2", "i4", "i8"])),
        np.array([chance.random() < 0.5 for _ in range(57)]),
    )
    chosen = [chance.randrange(50) for _ in range(chance.randrange(30))]
    sizes = np.array([chance.choice([0, 1, 7, 8, 9, 55, 56, 57, 64, 200]) for _ in chosen], np.int32)
    runs, offset = flat_kernel.Runs(chosen, sizes), chance.randrange(8)
    assert runs.repeat(values)[: runs.total].tolist() == np.repeat(values[chosen], sizes).tolist()
    packed = runs.repeat_bits(np.packbits(bits, bitorder="little"), offset)
    repeated = pa.Array.from_buffers(pa.bool_(), runs.total, [None, pa.py_buffer(packed)])
    assert repeated.to_pylist() == np.repeat(bits[offset:][chosen], sizes).tolist()


def test_the_kernels_refuse_indexes_out_of_range():
    def ints(*numbers):
        return np.array(numbers, np.int32)

    for chosen, correct in ((ints(1), ints(0)), (ints(-1), ints(0)), (ints(0), ints(2)), (ints(0), ints())):
        with pytest.raises(ValueError):
            flat_kernel.expand(chosen, ints(0), ints(0, 2), ints(0, 1), correct, ints(0, 0), ints())
    with pytest.raises(ValueError):
        flat_kernel.Runs([3], [1]).repeat(ints(1, 2, 3))
    with pytest.raises(ValueError):
        flat_kernel.list_items(ints(0, 1), ints(1))
