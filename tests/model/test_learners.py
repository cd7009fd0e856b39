"""The arithmetic of both learners, against the paper's formula in plain Python and against VW itself."""

import subprocess
import sys
from collections import Counter
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pytest

from rulesel_core.dataset.manifest import read_manifest
from rulesel_core.dataset.reader import read_row_group, row_groups
from rulesel_core.dataset.schema import split_schema
from rulesel_core.features.featurise import featurise
from rulesel_core.features.systems import choose_system
from rulesel_core.features.view import FeatureView
from rulesel_core.features.vw_text import VW_OPTIONS, line_writer, vw_text
from rulesel_core.model import learner, load_model, vw
from rulesel_core.model.learner import Share, Weights
from rulesel_core.model.recipes import Options, choose_recipe
from rulesel_core.model.softmax_kernel import SoftmaxKernel
from rulesel_core.model.training import train_model
from rulesel_core.rules.grammar import Settings
from tests.helpers import oracle
from tests.helpers.plain_corpus import random_corpus

BITS = 16


@pytest.fixture(scope="module")
def dataset(tmp_path_factory):
    splits = {"train": random_corpus(1, 60), "dev": random_corpus(2, 15)}
    return oracle.write_dataset(tmp_path_factory.mktemp("random"), splits, shards=3)


@pytest.fixture(scope="module")
def groups(dataset):
    return row_groups(dataset, read_manifest(dataset), "train")


@pytest.fixture(scope="module", params=[("rich", True), ("LexGlob", False)], ids=str)
def features(request):
    """Without the filter some examples have several candidates of cost 0."""
    pairs, settings = random_corpus(1, 15), Settings(table_filter="none")
    rows = oracle.split_rows(pairs, oracle.rule_table(pairs, settings), settings, training=True)
    batch = pa.RecordBatch.from_pylist(rows, split_schema((), 2))
    name, packed = request.param
    return featurise(batch, replace(choose_system(name, (), 2), packed=packed), leave_one_out=True)


def plain_indexes(features, example, rank):
    """S, T, S x T and the rest (section 2.2)."""
    fixed, target, rest = (
        features.vocabulary.hashes[ids].tolist()
        for ids in (features.fixed_ids(example), *features.candidate_ids(example, rank))
    )
    return [index % 2**BITS for index in [*fixed, *target, *rest, *(s * 16777619 ^ t for s in fixed for t in target)]]


def plain_probabilities(features, weights, example):
    scores = [
        weights[plain_indexes(features, example, rank)].sum(dtype=float)
        for rank in range(features.group_sizes[example])
    ]
    return np.exp(scores) / np.exp(scores).sum()


def random_weights(scale):
    return np.random.default_rng(0).normal(0, scale, 2**BITS).astype(np.float32)


def test_probabilities_are_the_softmax_of_section_2_1(features):
    weights = random_weights(0.2)
    expected = np.concatenate([plain_probabilities(features, weights, e) for e in range(len(features.context))])
    assert SoftmaxKernel(weights).probabilities(FeatureView(features)) == pytest.approx(expected, abs=1e-5)


def test_a_step_follows_the_gradient_of_the_summed_probability_of_cost_0(features):
    correct = np.diff(features.correct.offsets)
    teaching = np.flatnonzero(correct < features.group_sizes)
    chosen = [*teaching[correct[teaching] > 1][:5], *teaching[correct[teaching] == 1][::20]]
    assert correct[chosen[0]] > 1
    for example in chosen:
        start = random_weights(0.02)
        state = Weights(np.stack([start, np.zeros_like(start)], axis=1))
        weights = state.values
        # So much inertia makes AdaGrad plain gradient ascent with a step of 1.
        SoftmaxKernel(state.table).learn(FeatureView(features), np.array([example], np.int32), 1e4, 1e8)

        def likelihood(at, example=example):
            return np.log(plain_probabilities(features, at, example)[features.correct.at(example)].sum())

        used = {i for rank in range(features.group_sizes[example]) for i in plain_indexes(features, example, rank)}
        assert set(np.flatnonzero(weights != start)) <= used
        for index in sorted(used)[::3]:
            moved = start.astype(float)
            moved[index] += 1e-5
            slope = (likelihood(moved) - likelihood(start)) / 1e-5
            assert weights[index] - start[index] == pytest.approx(slope, abs=0.02 if abs(slope) < 0.021 else 1e-3)


def test_scores_far_apart_give_no_nan(features):
    weights, view = Weights.zeros(BITS), FeatureView(features)
    weights.values[:] = random_weights(1000)
    kernel = SoftmaxKernel(weights.table)
    kernel.learn(view, np.arange(len(features.context), dtype=np.int32), 0.1, 1)
    assert np.isfinite(weights.table).all()
    assert kernel.probabilities(view).sum() == pytest.approx(len(features.context), rel=1e-4)


@pytest.mark.parametrize("bits", [3, 8, BITS])
def test_a_processor_without_vector_instructions_learns_the_same(features, bits):
    """In a small table, a row's features collide with each other."""
    view, examples = FeatureView(features), np.arange(len(features.context), dtype=np.int32)
    plain, vectorised = Weights.zeros(bits), Weights.zeros(bits)
    SoftmaxKernel(plain.table, vectorised=False).learn(view, examples, 0.05, 1)
    SoftmaxKernel(vectorised.table).learn(view, examples, 0.05, 1)
    assert plain.values.any() and np.array_equal(plain.table, vectorised.table)
    expected = SoftmaxKernel(plain.table, vectorised=False).probabilities(view)
    for table in (plain.table, plain.values.copy()):
        assert np.array_equal(SoftmaxKernel(table).probabilities(view), expected)


@pytest.mark.parametrize(("workers", "together"), [(1, 1), (2, 16), (7, 5)])
def test_a_round_meets_every_example_with_a_negative_exactly_once(dataset, groups, monkeypatch, workers, together):
    monkeypatch.setattr(learner, "_SMALLEST_PART", 1)
    monkeypatch.setattr(learner, "GROUPS_MIXED", 2)
    manifest = read_manifest(dataset)
    recipe = choose_recipe(Options(), manifest)
    parts = learner.deal(groups, workers)
    met, counted = Counter(), []
    for shares in parts:
        counted.append(0)
        for features, examples, candidates in learner.shuffled_runs(
            shares, recipe, (0, 0), lambda features: features, together=together, candidates=50
        ):
            counted[-1] += candidates
            met.update((features.vocabulary, example) for example in examples.tolist())
    rows = [row for group in groups for row in read_row_group(group).to_pylist()]
    expected = sum(len(example["correct"]) < len(row["candidates"]) for row in rows for example in row["examples"])
    assert (len(met), set(met.values())) == (expected, {1})
    assert sum(counted) == manifest.splits["train"].cost0 + manifest.splits["train"].cost1
    largest_row = max(len(row["examples"]) * len(row["candidates"]) for row in rows)
    assert len(parts) == workers
    assert max(counted) <= sum(counted) / workers + largest_row


def some_parts(count):
    return [vw.Part(None, (), 0.25, (0, number)) for number in range(count)]


def test_merging_two_parts_counts_each_by_its_evidence():
    weights = Weights(np.array([[1, 2], [1, 2], [1, 2], [0, 0]], np.float32))
    first = np.array([(0, 3, 5), (1, 2, 3)], vw.RECORD)
    second = np.array([(0, -1, 3), (3, 4, 1)], vw.RECORD)
    vw.merge(weights, some_parts(2), iter([first, second]))
    assert weights.values.tolist() == [(3 * 3 + 1 * -1) / 4, 2, 1, 4]
    assert weights.squares.tolist() == [2 + 3 + 1, 3, 2, 1]


@pytest.mark.parametrize("square", [0, 4])
def test_merging_many_parts_sums_first_steps_and_averages_settled_weights(square):
    """Weight 0 is met once by each part, with a small gradient; 1 has settled at 3 in each; one part alone meets 2."""

    def adagrad(gradients):
        squares = square + np.cumsum(np.square(gradients))
        return (0.25 * gradients / np.sqrt(squares)).sum(), squares[-1]

    gradients = np.full(24, 0.01)
    results = [np.array([(0, *adagrad(gradients[:1])), (1, 3, 10**6)], vw.RECORD) for _ in gradients]
    results[5] = np.append(results[5], np.array([(2, -7, 50)], vw.RECORD))
    weights = Weights(np.array([[0, square]] * 4, np.float32))
    vw.merge(weights, some_parts(24), results)
    in_turn = adagrad(gradients)[0]
    # From squares of 0 a first step is a full one, and the later ones shrink quickly.
    assert weights.values[0] == pytest.approx(in_turn, rel=0.01 if square else 0.5)
    assert weights.values[1:].tolist() == pytest.approx([3, -7, 0], rel=0.01)


def test_merging_many_parts_leaves_less_error_where_features_occur_together():
    """Each part has corrected the same error of 1, with 30 weights and a dozen examples. Past 2, rounds diverge."""
    weights = Weights(np.array([[0, 4]] * 30, np.float32))
    results = [np.array([(index, 1 / 30, 4 + 12 * 0.5**2) for index in range(30)], vw.RECORD) for _ in range(24)]
    vw.merge(weights, some_parts(24), results)
    assert 1 <= weights.values.sum() < 2


def test_two_rounds_of_one_vw_equal_one_unbroken_vw(dataset, groups, tmp_path):
    """So nothing of VW's state is lost on the way through our table."""
    recipe = choose_recipe(Options(system="LexGlob", bits=BITS), read_manifest(dataset))
    weights, text = Weights.zeros(BITS), b""
    for seed, group in enumerate(groups[:2]):
        part = vw.Part(recipe, (Share(group, 0, 10**6),), 0.3, (seed, 0))
        vw.merge(weights, [part], [vw.train_part(weights, part)])
        for features, examples, _ in vw.part_runs(part, lambda features: features):
            text += b"".join(vw_text(features, examples))
    options = ["--adaptive", "--invariant", "-l", "0.3", "-b", str(BITS), "--predict_only_model"]
    run_vw([*VW_OPTIONS, *options, "--hash", "all", "--readable_model", str(tmp_path / "weights")], text)
    expected = np.zeros(2**BITS)
    for line in (tmp_path / "weights").read_text().split("\n:0\n")[1].splitlines():
        index, cost = line.split(":")
        expected[int(index)] = -float(cost)
    assert np.count_nonzero(expected) > 500
    assert weights.values == pytest.approx(expected, abs=1e-3)


def test_vw_is_spared_only_the_features_that_all_candidates_share(groups):
    features = featurise(read_row_group(groups[0]), choose_system("rich", (), 2), leave_one_out=True)
    examples, names = np.arange(len(features.context), dtype=np.int32), features.vocabulary.vw_names()
    whole, spared = (line_writer(features, names, spare).lines(examples).decode() for spare in (False, True))
    expected = []
    for example in whole.removesuffix("\n\n").split("\n\n"):
        shared, *lines = example.split("\n")
        candidates = [[part.split(" ") for part in line.split(" |")] for line in lines]
        targets = [target[1:] for _, target, *_ in candidates]
        common = {name for name in targets[0] if all(target.count(name) == 1 for target in targets)}
        for candidate, target in zip(candidates, targets, strict=True):
            candidate[1][1:] = [name for name in target if name not in common]
        expected += [shared, *(" |".join(map(" ".join, candidate)) for candidate in candidates), ""]
    assert spared.splitlines() == expected
    assert len(spared) < 0.95 * len(whole)


def run_vw(options, text):
    command = [sys.executable, "-m", "vowpalwabbit", "--quiet", "-d", "/dev/stdin", *options]
    subprocess.run(command, input=text, check=True)


def test_vw_itself_predicts_with_model_vw_what_we_do(dataset, tmp_path):
    train_model(dataset, str(tmp_path / "model"), Options(passes=1), workers=1)
    model = load_model(str(tmp_path / "model"))
    rows = read_row_group(row_groups(dataset, read_manifest(dataset), "dev")[0])
    text = b"".join(vw_text(featurise(rows, model.system)))
    run_vw(["-t", "-i", str(tmp_path / "model/model.vw"), "-r", str(tmp_path / "raw")], text)
    costs = [line.split(":") for line in (tmp_path / "raw").read_text().split()]
    scores = np.exp([-float(cost) for label, cost in costs if label != "0"])  # 0 is the shared line
    ends = np.cumsum(featurise(rows, model.system).group_sizes)
    expected = np.concatenate([example / example.sum() for example in np.split(scores, ends[:-1])])
    assert np.std(expected) > 0.1
    assert model.probabilities(rows) == pytest.approx(expected, abs=1e-4)

    example = int(np.argmax(featurise(rows, model.system).group_sizes > 1))
    first, second = (sum(weight for _, weight in model.explain(rows, example, rank)) for rank in (0, 1))
    assert first - second == pytest.approx(np.log(expected[example] / expected[example + 1]), abs=1e-3)
