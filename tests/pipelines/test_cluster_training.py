"""A round as a Beam job must give the model that threads give. The engine here is the local one."""

import contextlib

import numpy as np
import pytest

from pipelines.cli import main
from pipelines.runners.choice import choose_runner
from pipelines.runners.local import LocalRunner
from pipelines.train import RoundsOnCluster
from rulesel_core.base import storage
from rulesel_core.dataset.manifest import read_manifest
from rulesel_core.model import learner, shared_round, vw
from rulesel_core.model.card import CARD, VW_MODEL, WEIGHTS
from rulesel_core.model.recipes import Options
from rulesel_core.model.training import train_model
from rulesel_core.rules.grammar import Settings
from tests.helpers import oracle
from tests.helpers.flink_stand_in import FlinkStandIn
from tests.helpers.plain_corpus import random_corpus


@pytest.fixture(scope="module")
def dataset(tmp_path_factory):
    folder = tmp_path_factory.mktemp("cluster") / "dataset"
    oracle.write_dataset(folder, {"train": random_corpus(1, size=40)}, Settings())
    return str(folder)


@pytest.mark.parametrize("drawn", [False, True])
@pytest.mark.slow
def test_rounds_as_jobs_with_repeated_bundles_equal_rounds_in_threads(dataset, tmp_path, monkeypatch, drawn):
    monkeypatch.setattr(learner, "_SMALLEST_PART", 10)
    budget = read_manifest(dataset).splits["train"].candidates * 4 // 5 if drawn else None
    options, here, there = Options(passes=2, bits=16, draw=budget), str(tmp_path / "here"), str(tmp_path / "there")
    on_cluster = RoundsOnCluster(choose_runner(["--direct_runner_bundle_repeat=1"], 2), there)
    parts_seen = []

    def counted_merge(weights, parts, results):
        parts_seen.append(len(parts))
        vw.merge(weights, parts, results)

    monkeypatch.setattr(shared_round, "merge", counted_merge)
    expected = train_model(dataset, here, options, workers=3)
    found = train_model(dataset, there, options, workers=3, run_parts=on_cluster)
    assert (set(parts_seen), found.recipe.draw is not None) == ({3}, drawn)
    assert [check.examples for check in found.checks] == [check.examples for check in expected.checks]
    assert np.load(f"{here}/{WEIGHTS}").any()
    assert np.array_equal(np.load(f"{there}/{WEIGHTS}"), np.load(f"{here}/{WEIGHTS}"))
    assert storage.names_in(there) == sorted([CARD, VW_MODEL, WEIGHTS, "rulesel-model.files"])


def test_the_submitter_reads_no_examples_and_many_parts_get_more_rounds(tmp_path, monkeypatch):
    dataset = oracle.write_dataset(tmp_path / "dataset", {"train": random_corpus(1, size=40)}, Settings(), shards=4)
    monkeypatch.setattr(learner, "_SMALLEST_PART", 10)
    opened, open_row_group, in_job = [], learner.open_row_group, []
    monkeypatch.setattr(learner, "open_row_group", lambda group: opened.append(bool(in_job)) or open_row_group(group))

    class Observed(LocalRunner):
        def run(self, build):
            in_job.append(True)
            super().run(build)
            in_job.clear()

    model = str(tmp_path / "model")
    card = train_model(dataset, model, Options(bits=12), workers=4, run_parts=RoundsOnCluster(Observed(), model))
    assert (set(opened), len(card.checks)) == ({True}, 2)


def test_a_dataset_that_the_workers_cannot_see_is_refused(dataset, tmp_path, capsys):
    with contextlib.closing(FlinkStandIn(tmp_path)) as flink:  # whose workers are in containers by default
        assert main(["train", dataset, "--out", str(tmp_path / "model"), *flink.flags]) == 2
    assert flink.uploads == []
    assert f"The dataset {dataset} is on this machine's disk" in capsys.readouterr().err
