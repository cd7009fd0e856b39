import json
import math
import subprocess
import sys
from itertools import groupby
from statistics import fmean

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import rulesel
from pipelines.cli import main
from rulesel_core.features.vw_text import VW_OPTIONS
from rulesel_core.model import load_model
from rulesel_core.rules.sides import parse_side
from rulesel_core.scoring.bootstrap import paired_bootstrap
from rulesel_core.scoring.evaluation import mark
from tests.helpers.plain_reading import awkward_job, flat_rows


@pytest.fixture(scope="module")
def job(tmp_path_factory):
    return awkward_job(tmp_path_factory)


@pytest.fixture(scope="module")
def rows(job):
    """The flat dev split, with the model's probabilities."""
    model = load_model(job.model)
    probabilities = np.concatenate(
        [model.probabilities(b) for b in rulesel.Dataset(job.dataset).nested("dev")]
    ).tolist()
    return [{**row, "probability": p} for row, p in zip(flat_rows(job.dataset, "dev"), probabilities, strict=True)]


def evaluate(capsys, *words):
    capsys.readouterr()
    assert main(["evaluate", *map(str, words), "--json"]) == 0
    return json.loads(capsys.readouterr().out)


def ambiguous_examples(rows):
    return [one for _, group in groupby(rows, lambda row: row["example"]) if len(one := list(group)) > 1]


def figures(examples, column):
    ranks = [[row["cost"] for row in sorted(one, key=lambda row: -row[column])].index(0) + 1 for one in examples]
    shares = [sum(row[column] for row in one if not row["cost"]) / sum(row[column] for row in one) for one in examples]
    return {
        "accuracy": fmean(rank == 1 for rank in ranks),
        "mean_reciprocal_rank": fmean(1 / rank for rank in ranks),
        "log_loss": fmean(-math.log(share) for share in shares),
    }


def test_a_worked_ranking():
    probabilities = [0.5, 0.3, 0.2] + [0.25, 0.25, 0.25, 0.25] + [0.1, 0.9]
    correct = [False, True, True] + [False, False, True, False] + [False, True]
    marks = mark(np.log(probabilities), np.array([3, 4, 2]), np.array(correct))
    assert marks.rank.tolist() == [2, 3, 1]
    assert marks.loss.tolist() == pytest.approx([math.log(2), math.log(4), -math.log(0.9)])


def test_every_figure_equals_a_plain_count(job, rows, capsys):
    result, examples = evaluate(capsys, job.model, job.dataset), ambiguous_examples(rows)
    for prefix, column in (("", "probability"), ("most_frequent_", "p_target_given_source")):
        for name, value in figures(examples, column).items():
            assert result[prefix + name] == pytest.approx(value)
    assert result["bootstrap"]["difference"] == pytest.approx(result["accuracy"] - result["most_frequent_accuracy"])
    assert result["bootstrap"]["sentences"] == len({one[0]["sentence"] for one in examples})

    def holes(one):
        return sum(isinstance(symbol, int) for symbol in parse_side(one[0]["source"]))

    parts = {
        ("by_kind", "lexical"): [one for one in examples if holes(one) == 0],
        ("by_kind", "1 hole"): [one for one in examples if holes(one) == 1],
        ("by_kind", "2 holes"): [one for one in examples if holes(one) == 2],
        ("by_candidates", "2"): [one for one in examples if len(one) == 2],
        ("by_candidates", "5-9"): [one for one in examples if 5 <= len(one) <= 9],
    }
    for (key, name), some in parts.items():
        assert result[key][name]["ambiguous"] == len(some)
        assert result[key][name]["accuracy"] == pytest.approx(figures(some, "probability")["accuracy"])
    assert sum(part["ambiguous"] for part in result["by_candidates"].values()) == result["ambiguous"] == len(examples)


def test_the_bootstrap_draws_sentences_not_examples():
    """With 400 sentences that are wholly won or tied, the gain is a binomial share with standard error 0.025."""
    sentences = np.repeat(np.arange(400), 50)
    gain = paired_bootstrap(sentences, sentences % 2 == 0, np.zeros(len(sentences), bool))
    assert (gain.difference, gain.low, gain.high) == pytest.approx((0.5, 0.5 - 0.049, 0.5 + 0.049), abs=0.005)
    assert gain.p_value == 1 / 2001
    same = paired_bootstrap(sentences, sentences % 2 == 0, sentences % 2 == 0)
    assert (same.low, same.high, same.p_value) == (0, 0, 1)


@pytest.mark.parametrize("form", ["scores", "ambiguous only", "probabilities", "costs", "keyed", "keyed probabilities"])
def test_a_models_own_predictions_score_as_the_model(job, rows, tmp_path, capsys, form):
    some = [row for one in ambiguous_examples(rows) for row in one] if form in ("ambiguous only", "keyed") else rows
    logs, options = [math.log(row["probability"]) for row in some], []
    if form.startswith("keyed"):
        path = tmp_path / "predictions.parquet"
        table = pa.Table.from_pylist(some).select(["example", "candidate", "cost", "probability"])
        table = table.drop(["probability"]).append_column("score", [logs]) if form == "keyed" else table
        pq.write_table(table.take(np.random.default_rng(0).permutation(len(table))), path)
    else:
        path = tmp_path / "predictions.txt"
        options = {"probabilities": ["--prediction-kind=probability"], "costs": ["--prediction-kind=cost"]}.get(
            form, []
        )
        values = {"probabilities": np.exp(logs), "costs": np.negative(logs)}.get(form, logs)
        path.write_text("".join(f"{value:+.17g}\r\n" for value in values))
    expected = evaluate(capsys, job.model, job.dataset)
    result = evaluate(capsys, job.model, "--predictions", path, job.dataset, *options)
    for name in ("ambiguous", "accuracy", "log_loss", "mean_reciprocal_rank"):
        assert result[name] == pytest.approx(expected[name])
    assert result["against_model"]["low"] == result["against_model"]["high"] == 0


def test_vw_trained_on_the_export_is_scored_by_its_raw_predictions(sample_dataset, tmp_path, capsys):
    def vw(*words):
        subprocess.run([sys.executable, "-m", "vowpalwabbit", "--quiet", *words], check=True, cwd=tmp_path)

    for split, options in (("train", ["--seed=0", "--ambiguous-only"]), ("dev", [])):
        assert (
            main(["export", sample_dataset, "--format=vw", f"--split={split}", f"--out={tmp_path / split}", *options])
            == 0
        )
    vw(*VW_OPTIONS, "--hash", "all", "-b", "20", "-d", "train", "-f", "model")
    vw("-t", "-i", "model", "-d", "dev", "-r", "raw", "-p", "chosen")
    result = evaluate(capsys, sample_dataset, "--predictions", tmp_path / "raw")
    examples = [list(group) for _, group in groupby(flat_rows(sample_dataset, "dev"), lambda row: row["example"])]
    classes = [int(word) for word in (tmp_path / "chosen").read_text().split() if word != "0"]  # 0 where not chosen
    chosen = zip(examples, classes, strict=True)
    assert result["accuracy"] == pytest.approx(fmean(one[n - 1]["cost"] == 0 for one, n in chosen if len(one) > 1))
    assert result["accuracy"] > result["most_frequent_accuracy"]


def test_predictions_that_do_not_fit_are_refused(job, rows, tmp_path, capsys):
    keyed = [{"example": row["example"], "candidate": row["candidate"], "score": 0.0} for row in rows]
    cases = {
        "short.txt": ("1\n" * (len(rows) - 1), f"the split has {len(rows):,} candidates"),
        "words.txt": ("score\n1\n", "one number for each candidate"),
        "nan.txt": ("nan\n" * len(rows), "gives example 0 the score nan"),
        "text.parquet": ("1\n", "not a Parquet file"),
        "twice.parquet": (keyed + keyed[:1], "2 predictions for candidate 0 of example 0"),
        "lacking.parquet": ([row for row in keyed if row["candidate"] != 1], "0 predictions for candidate 1"),
        "beyond.parquet": ([{**keyed[0], "example": 10**9}], "which the split lacks"),
        "unnamed.parquet": ([{"cost": 1}], "no column `score`"),
        "absent.txt": (None, "no file"),
    }
    for name, (content, message) in cases.items():
        if isinstance(content, str):
            (tmp_path / name).write_text(content)
        elif content:
            pq.write_table(pa.Table.from_pylist(content), tmp_path / name)
        assert main(["evaluate", job.dataset, "--predictions", str(tmp_path / name)]) == 2
        assert message in capsys.readouterr().err
    assert main(["evaluate", job.dataset]) == 2
