import json
import re
from pathlib import Path

import pytest

from pipelines.cli import main


def test_context_visibly_beats_the_baseline(demo, capsys):
    for split in ("dev", "test"):
        assert main(["evaluate", f"{demo.folder}/model", f"{demo.folder}/dataset", "--split", split, "--json"]) == 0
        scores = json.loads(capsys.readouterr().out)
        assert scores["accuracy"] > scores["most_frequent_accuracy"] + 0.1


def test_demo_ends_with_a_held_out_example_that_the_baseline_gets_wrong(demo):
    source, target, _, _, *candidates = demo.output.split("One example from dev:\n\n")[1].splitlines()
    sides = [(demo.folder / f"corpus/dev.{language}").read_text().splitlines() for language in ("fr", "en")]
    assert (re.sub(r"[][]", "", source).strip(), target.strip()) in zip(*sides, strict=True)
    rows = [re.split(r"\s{2,}", line.strip()) for line in candidates]
    assert (rows[0][1], rows[0][4]) == ("1", "most frequent")
    chosen = max(rows, key=lambda row: float(row[3]))
    assert (chosen[1], chosen[4]) == ("0", "the model's choice")
    assert f" {chosen[0]} " in target
    assert sum(float(row[3]) for row in rows) == pytest.approx(1, abs=0.03)


def test_sample_is_read_whole_and_repeats_no_sentence(demo, sample_prefixes, capsys):
    assert main(["stats", f"{demo.folder}/dataset", "--json"]) == 0
    stats = json.loads(capsys.readouterr().out)
    assert {name: split["sentences"] for name, split in stats["splits"].items()} == {
        "train": 400,
        "dev": 60,
        "test": 60,
    }
    assert stats["annotations"] == ["factors", "trees"]
    assert not any(stats["notes"].values())
    sentences = [line for prefix in sample_prefixes.values() for line in Path(f"{prefix}.fr").read_bytes().splitlines()]
    assert len(set(sentences)) == 520


def test_demo_leaves_another_corpus_alone(tmp_path, capsys):
    (tmp_path / "corpus").mkdir()
    (tmp_path / "corpus/test.fr").write_text("mine\n")
    assert main(["demo", "--out", str(tmp_path)]) == 2
    assert "is in the way" in capsys.readouterr().err
    assert [path.read_text() for path in (tmp_path / "corpus").iterdir()] == ["mine\n"]
