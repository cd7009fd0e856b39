"""Training on a draw: what the learners are given, what is said and recorded, and the defaults for each size."""

import dataclasses
import json
import re
import signal
import subprocess
import sys
from collections import Counter
from pathlib import Path

import pytest

import rulesel
from pipelines.cli import main
from rulesel_core.dataset.manifest import read_manifest
from rulesel_core.model import learner, recipes
from rulesel_core.model.recipes import Options, choose_draw, choose_recipe
from rulesel_core.model.training import train_model
from tests.helpers import CHECKOUT
from tests.helpers.generating import TINY, generate_from
from tests.helpers.plain_corpus import random_corpus
from tests.helpers.plain_reading import ambiguous_examples, stored_rows

QUICK = {"bits": 14, "passes": 1}


@pytest.fixture(scope="module")
def dataset(tmp_path_factory):
    return generate_from(tmp_path_factory.mktemp("draw"), {"train": random_corpus(3, 200)}, budget=TINY)


@pytest.fixture(scope="module")
def budget(dataset):
    return read_manifest(dataset).splits["train"].candidates * 3 // 5


@pytest.fixture
def featurised(monkeypatch):
    """What training turns into features, in order."""
    met, featurise = [], learner.featurise

    def watched(rows, *arguments, **options):
        met.extend(ambiguous_examples(rows.to_pylist()))
        return featurise(rows, *arguments, **options)

    monkeypatch.setattr(learner, "featurise", watched)
    monkeypatch.setattr(learner, "_SMALLEST_PART", 1)
    return met


@pytest.mark.parametrize(("name", "workers"), [("softmax", 1), ("softmax", 5), ("vw", 2)])
def test_only_the_draw_is_featurised_whatever_the_workers(dataset, budget, featurised, tmp_path, name, workers):
    rulesel.train(dataset, out=tmp_path / "model", learner=name, workers=workers, draw=budget, seed=7, **QUICK)
    drawn = rulesel.Dataset(dataset).nested(draw=budget, seed=7)
    assert Counter(featurised) == Counter(ambiguous_examples(row for batch in drawn for row in batch.to_pylist()))
    assert Counter(featurised) < Counter(ambiguous_examples(stored_rows(dataset, "train")))


def test_each_pass_draws_afresh(dataset, budget, featurised, tmp_path):
    rulesel.train(dataset, out=tmp_path / "one", learner="softmax", draw=budget, **QUICK)
    first = Counter(featurised)
    featurised.clear()
    rulesel.train(dataset, out=tmp_path / "two", learner="softmax", draw=budget, bits=14, passes=2)
    assert Counter(featurised[: first.total()]) == first
    second = Counter(featurised[first.total() :])
    assert second.total() == pytest.approx(first.total(), rel=0.1)
    assert (second - first).total() > 0.05 * second.total()


KILLED_IN_THE_SECOND_ROUND = """
import dataclasses, os, signal, sys
from pipelines.cli import main
from rulesel_core.model import learner, recipes, softmax
from tests.helpers.plain_reading import ambiguous_examples

recipes.LEARNERS["softmax"] = dataclasses.replace(recipes.LEARNERS["softmax"], round_candidates=(1, 10**9))
featurise, learn, rounds = learner.featurise, softmax.SoftmaxLearner.learn, []

def watched(rows, *arguments, **options):
    if len(rounds) == 2:
        os.kill(os.getpid(), signal.SIGKILL)
    print(*ambiguous_examples(rows.to_pylist()), sep="\\n", flush=True)
    return featurise(rows, *arguments, **options)

learner.featurise = watched
softmax.SoftmaxLearner.learn = lambda *arguments: rounds.append(1) or learn(*arguments)
main(sys.argv[1:])
"""


def test_a_killed_run_and_its_sequel_meet_the_draw_once(dataset, budget, featurised, tmp_path):
    command = ["train", dataset, "--out", str(tmp_path / "model"), "--learner", "softmax", "--draw", str(budget)]
    victim = [sys.executable, "-c", KILLED_IN_THE_SECOND_ROUND, *command, "--workers", "1"]
    killed = subprocess.run(victim, cwd=CHECKOUT, capture_output=True, text=True)
    assert killed.returncode == -signal.SIGKILL, killed.stderr
    before = list(filter(None, killed.stdout.splitlines()))
    assert main([*command, "--workers", "3"]) == 0
    drawn = rulesel.Dataset(dataset).nested(draw=budget, seed=0)
    assert before and featurised
    assert Counter(before + featurised) == Counter(
        ambiguous_examples(row for batch in drawn for row in batch.to_pylist())
    )


def test_the_share_is_announced_recorded_and_reported(dataset, budget, tmp_path, capsys):
    model, page = str(tmp_path / "model"), tmp_path / "page.html"
    assert main(["train", dataset, "--out", model, "--learner", "softmax", "--draw", str(budget), "--json"]) == 0
    printed = capsys.readouterr()
    assert re.search(r"\(60.0% of all candidates\)\. It should take .*`--draw all`", printed.err)
    assert json.loads(printed.out)["share_drawn"] == pytest.approx(0.6, abs=1e-3)
    card = json.loads(Path(model, "model.json").read_text())
    assert (card["format_version"], card["recipe"]["draw"]["share"]) == (3, pytest.approx(0.6, abs=1e-3))
    assert main(["report", dataset, model, "--out", str(page)]) == 0
    assert "(60.0% of all candidates)" in page.read_text(encoding="utf-8")


@pytest.mark.parametrize("name", recipes.LEARNERS)
def test_defaults_follow_the_size_of_the_dataset(dataset, name):
    def sized(candidates):
        manifest = read_manifest(dataset)
        manifest.splits["train"] = dataclasses.replace(manifest.splits["train"], cost0=1, cost1=candidates - 1)
        return manifest

    multi30k, europarl, options = sized(60_000_000), sized(20_500_000_000), Options(learner=name)
    assert choose_draw(options, dataset, multi30k, 1) is None
    assert choose_draw(options, dataset, europarl, 1) is not None
    assert choose_draw(Options(learner=name, draw="all"), dataset, europarl, 1) is None
    bits = [choose_recipe(options, manifest).bits for manifest in (sized(1000), multi30k, europarl)]
    assert bits == [20, 24, {"vw": 25, "softmax": 26}[name]]


def test_the_default_budget_grows_with_the_rare_sides(dataset, monkeypatch):
    monkeypatch.setitem(recipes.LEARNERS, "vw", dataclasses.replace(recipes.LEARNERS["vw"], budget=1))
    rows = [row for row in stored_rows(dataset, "train") if row["source_pairs"] < 10]
    rare = sum(len(row["examples"]) * len(row["candidates"]) for row in rows)
    assert choose_draw(Options(), dataset, read_manifest(dataset), 1).candidates == pytest.approx(2 * rare, abs=2)


def test_a_finished_model_of_the_first_defaults_is_not_trained_again(dataset, tmp_path, capsys):
    """So repeating a `run` of version 0.1.0 keeps its model."""
    model = str(tmp_path / "model")
    first = train_model(dataset, model, Options(learning_rate=0.04, **QUICK), workers=1)
    assert train_model(dataset, model, Options(**QUICK), workers=1, keep_finished=True) == first
    assert "already trained" in capsys.readouterr().err
    with pytest.raises(rulesel.UsageError, match="already holds a model"):
        train_model(dataset, model, Options(learning_rate=0.1, **QUICK), workers=1, keep_finished=True)
