"""The draw of examples, as `Dataset` and `export` offer it."""

import json
import math
from collections import Counter, defaultdict
from pathlib import Path

import pyarrow.compute as pc
import pytest

import rulesel
from pipelines.cli import main
from rulesel_core.batches.draw import parse_budget
from rulesel_core.rules.grammar import Settings
from tests.helpers import oracle
from tests.helpers.generating import TINY, generate_from
from tests.helpers.plain_corpus import random_corpus
from tests.helpers.plain_reading import as_rows, stored_rows

PAIRS = random_corpus(3, 500, longest=6, vocabulary=3)
UNFILTERED = Settings(table_filter="none", top=8)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return generate_from(tmp_path_factory.mktemp("draw"), {"train": PAIRS}, settings=UNFILTERED)


@pytest.fixture(scope="module")
def dataset(folder):
    return rulesel.Dataset(folder)


@pytest.fixture(scope="module")
def sides(folder):
    """Each source side's pairs, candidates and examples."""
    found = {}
    for row in stored_rows(folder, "train"):
        examples = found.get(row["source"], [0])[-1] + len(row["examples"])
        found[row["source"]] = row["source_pairs"], len(row["candidates"]), examples
    return found


@pytest.fixture(scope="module")
def budget(sides):
    """The rare sides, and a quarter of the rest."""
    return sum(candidates * examples // (1 if pairs < 10 else 4) for pairs, candidates, examples in sides.values())


def places(batches):
    return Counter(json.dumps([row["source"], example]) for row in as_rows(batches) for example in row["examples"])


def test_a_drawn_example_has_all_its_candidates_and_keeps_its_number(dataset, budget):
    def by_example(**options):
        found = defaultdict(list)
        for row in as_rows(dataset.flat(groups=["statistics", "lexical"], **options)):
            found[row["example"]].append(row)
        return found

    whole, drawn = by_example(), by_example(draw=budget, seed=1, batch_size=500)
    assert 0 < len(drawn) < 0.8 * len(whole)
    assert drawn == {example: whole[example] for example in drawn}


def test_each_side_gives_its_stated_share_and_together_they_meet_the_budget(dataset, sides, budget):
    """docs/training.md: all examples of a side from under 10 pairs, and else scale / (pairs^0.25 * candidates)."""

    def shares(scale):
        return {side: 1 if n < 10 else min(1, scale / n**0.25 / size) for side, (n, size, _) in sides.items()}

    def candidates(counts):
        return sum(counts[side] * size for side, (_, size, _) in sides.items())

    def examples(scale):
        return {side: share * sides[side][2] for side, share in shares(scale).items()}

    low, high = 0, 100
    for _ in range(30):
        middle = (low + high) / 2
        low, high = (middle, high) if candidates(examples(middle)) < budget else (low, middle)
    expected, draws, counts = examples(low), 40, Counter()
    for seed in range(draws):
        for rows in dataset.nested(groups=[], draw=budget, seed=seed):
            for side, listed in zip(
                rows["source"].to_pylist(), rows["examples"].value_lengths().to_pylist(), strict=True
            ):
                counts[side] += listed
    assert max(count for _, _, count in sides.values()) > 256  # some sides have several rows
    for side, (pairs, _, count) in sides.items():
        if pairs < 10:
            assert counts[side] == draws * count
        else:  # five standard deviations of independent draws
            assert abs(counts[side] - draws * expected[side]) <= 5 * math.sqrt(draws * expected[side]), side
    assert candidates(counts) / draws == pytest.approx(budget, rel=0.01)


def test_every_example_of_a_frequent_side_has_its_turn(dataset, sides, budget):
    side = max(sides, key=lambda side: sides[side][2])
    turns = Counter()
    for seed in range(150):
        for batch in dataset.flat(groups=[], draw=budget, seed=seed):
            firsts = pc.and_(pc.equal(batch["source"], side), pc.equal(batch["candidate"], 0))
            turns.update(batch["example"].filter(firsts).to_pylist())
    mean = sum(turns.values()) / sides[side][2]
    assert len(turns) == sides[side][2]
    assert max(turns.values()) < mean + 5 * math.sqrt(mean)


def test_the_seed_alone_decides_the_draw(dataset, budget, tmp_path):
    drawn = places(dataset.nested(draw=budget, seed=4))
    assert drawn != places(dataset.nested(draw=budget, seed=5))
    assert places(dataset.nested(draw=budget)) == places(dataset.nested(draw=budget, seed=0))
    assert drawn == sum((places(dataset.nested(draw=budget, seed=4, part=(n, 3))) for n in range(3)), Counter())
    resharded = generate_from(tmp_path, {"train": PAIRS}, workers=1, settings=UNFILTERED, budget=TINY)
    assert len(list(tmp_path.glob("dataset/train/*"))) > len(list(Path(dataset.url).glob("train/*")))
    assert drawn == places(rulesel.Dataset(resharded).nested(draw=budget, seed=4))


def test_shards_that_pyarrow_wrote_give_the_same_draw(tmp_path):
    splits = {"train": PAIRS[:80]}
    both = generate_from(tmp_path, splits), oracle.write_dataset(tmp_path / "oracle", splits, shards=3)
    ours, theirs = map(rulesel.Dataset, both)
    counts = ours.stats()["splits"]["train"]
    budget = (counts["cost0"] + counts["cost1"]) * 7 // 10

    def sentences(dataset):
        return Counter((row["source"], row["sentence"]) for row in as_rows(dataset.flat(groups=[], draw=budget)))

    assert sentences(ours) == sentences(theirs)
    assert sentences(ours).total() == pytest.approx(budget, rel=0.1)


@pytest.mark.parametrize("draw", [None, "all", "1G"])
def test_a_budget_that_holds_everything_draws_nothing(dataset, sides, draw):
    assert sum(map(len, dataset.flat(groups=[], draw=draw))) == sum(size * count for _, size, count in sides.values())


def test_sparse_batches_and_exports_have_the_same_draw(folder, dataset, budget, tmp_path, capsys):
    pytest.importorskip("scipy")
    options = {"draw": budget, "seed": 2, "ambiguous_only": True}
    expected = [row["example"] for row in as_rows(dataset.flat(groups=[], **options))]
    batches = list(dataset.sparse(crossed=False, **options))
    assert [n for batch in batches for n in batch.examples.repeat(batch.group_sizes)] == expected
    flags = ["--format", "jsonl", "--draw", str(budget), "--seed", "2", "--ambiguous-only"]
    assert main(["export", folder, *flags, "--out", str(tmp_path / "drawn")]) == 0
    lines = (tmp_path / "drawn").read_text().splitlines()
    assert [json.loads(line)["example"] for line in lines] == list(dict.fromkeys(expected))
    stated = capsys.readouterr().err.split("Exporting about ")[1].split()[0]
    assert int(stated.replace(",", "")) == pytest.approx(len(lines), rel=0.05)


@pytest.mark.parametrize(
    ("text", "candidates"),
    [("500M", 5e8), ("1.5g", 15e8), ("2B", 2e9), ("40k", 4e4), ("2e6", 2e6), ("1_000", 1000), (7, 7), (3e9, 3e9)],
)
def test_a_budget_is_written_as_people_write_it(text, candidates):
    assert parse_budget(text) == candidates


@pytest.mark.parametrize("draw", [0, -5, 0.5, 1.5, "0", "", "half", "10%", "nan", "inf", "1e999", "1,5M", True])
def test_a_budget_that_makes_no_sense_is_refused(dataset, draw):
    with pytest.raises(rulesel.UsageError, match="^--draw is .* such as 500M, or all.$"):
        dataset.flat(draw=draw)


def test_a_budget_too_small_for_the_rare_sides_is_refused_with_their_size(dataset, sides):
    rare = sum(size * count for pairs, size, count in sides.values() if pairs < 10)
    with pytest.raises(rulesel.UsageError, match=f"too small.* {rare:,} of the"):
        dataset.flat(draw=rare)
    assert sum(map(len, dataset.flat(draw=rare + 1))) in range(rare, rare + 50)
