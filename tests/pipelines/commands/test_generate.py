"""`rulesel generate`, `stats` and `run` as a user meets them."""

import json
import os
from pathlib import Path
from types import SimpleNamespace

import pyarrow.parquet as pq
import pytest

from pipelines.cli import main
from rulesel_core.base.machine import parse_size
from rulesel_core.dataset.manifest import read_manifest
from rulesel_core.generation import workspace
from rulesel_core.generation.budget import divide_memory
from tests.helpers.generating import assert_equals_oracle, rows_of
from tests.helpers.plain_corpus import Pair, random_corpus, write_corpus

PAIRS = random_corpus(11, 120)


@pytest.fixture
def command(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return ["generate", "--train", write_corpus(tmp_path / "train", PAIRS), "--langs", "fr-en", "--out", "data"]


def refusal(words, capsys):
    capsys.readouterr()
    assert main(words) == 2
    printed = capsys.readouterr()
    assert printed.out == ""
    return printed.err.splitlines()[-1]


def test_the_summary_has_the_counts_and_only_the_dataset_is_left(command, capsys):
    assert main([*command, "--scratch", "elsewhere"]) == 0
    summary, counts = capsys.readouterr().out, read_manifest("data").splits["train"]
    assert f"cost 1 {counts.cost1:,} avg 1 {counts.cost1 / counts.examples:.2f}" in " ".join(summary.split())
    assert sorted(os.listdir("data")) == [
        "README.md",
        "manifest.json",
        "rejected.tsv",
        "rules",
        "rulesel-dataset.files",
        "sentences",
        "train",
    ]
    assert os.listdir("elsewhere") == []
    assert main(["stats", "data"]) == 0
    assert capsys.readouterr().out == summary


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--top", "0"], "--top is 0"),
        (["--max-span", "31"], "from 1 to 30"),
        (["--max-holes", "5"], "from 0 to 4"),
        (["--memory", "lots"], "not a size"),
        (["--memory", "4"], "at least 32M"),
        (["--workers", "0"], "--workers is 0"),
        (["--holdout", "120"], "Cannot hold out 120 of 120"),
        (["--holdout", "-1"], "--holdout is -1"),
        (["--holdout", "5", "--dev", "train"], "both name the dev split"),
        (["--grammar", "ccg"], "invalid choice"),
        (["--tabel-filter", "none"], "not an option"),
        (["--dev", "absent"], "absent"),
        (["--scratch", "train.fr"], "Choose another --scratch"),
        (["--out", "train.fr"], "Choose another --out"),
        (["--out", "."], "is not empty"),
    ],
)
def test_a_mistake_gets_one_message_and_leaves_nothing(command, capsys, flags, message):
    assert message in refusal(command + flags, capsys)
    assert sorted(os.listdir()) == ["train.align", "train.en", "train.fr"]


def test_unusable_pairs_are_counted_and_the_others_keep_their_numbers(tmp_path, capsys):
    words = [f"w{n}" for n in range(60)]
    loose = Pair(4, words, words, [(n, n) for n in range(0, 60, 3)])
    bad = [Pair(1, [], ["a"], []), Pair(2, ["a"], ["b"], []), Pair(3, ["a"], ["b"], [(0, 1)]), loose]
    good = [PAIRS[0], *PAIRS[5:]]
    prefix = write_corpus(tmp_path / "train", [good[0], *bad, *good[1:]])
    out = tmp_path / "data"
    flags = ["--max-occurrences", "20000", "--json"]
    assert main(["generate", "--train", prefix, "--langs", "fr-en", "--out", str(out), *flags]) == 0
    reasons = ["empty_side", "no_links", "link_out_of_range", "too_many_occurrences"]
    stats = json.loads(capsys.readouterr().out)
    assert (stats["sentences"], stats["rejected"]) == (len(good), dict.fromkeys(reasons, 1))
    assert (out / "rejected.tsv").read_text().splitlines()[1:] == [
        f"train\t{n}\t{why}" for n, why in enumerate(reasons, 1)
    ]
    assert_equals_oracle(str(out), {"train": good}, rejected=dict.fromkeys(reasons, 1))


def test_held_out_pairs_are_dev_and_no_part_of_the_table(command):
    assert main([*command, "--holdout", "30", "--table-filter", "none", "--max-holes", "0"]) == 0
    kept = {example["sentence"] for row in rows_of("data", "train") for example in row["examples"]}
    dev = [pair for pair in PAIRS if pair.sentence not in kept]
    assert len(dev) == 30
    assert {pair.sentence // 20 for pair in dev} == set(range(6)), "they are spread over the corpus"
    assert_equals_oracle("data", {"train": [pair for pair in PAIRS if pair.sentence in kept], "dev": dev})


def test_a_dataset_is_replaced_only_when_asked_and_not_by_a_failed_read(command, capsys):
    assert main([*command, "--dev", "train"]) == 0
    before = read_manifest("data")
    assert "--overwrite" in refusal(command, capsys)
    write_corpus("short", PAIRS)
    Path("short.en").write_text("one line\n")
    assert "short.en" in refusal([*command, "--train", "short", "--overwrite"], capsys)
    assert read_manifest("data") == before
    assert main([*command, "--top", "1", "--overwrite"]) == 0
    after = read_manifest("data")
    assert after.rules == after.source_sides == before.source_sides
    listed = {shard.path for shards in after.shards.values() for shard in shards}
    assert {str(path.relative_to("data")) for path in Path("data").glob("*/**/*") if path.is_file()} == listed


def test_a_run_that_cannot_fit_is_refused_before_it_starts(command, capsys, monkeypatch):
    monkeypatch.setattr(workspace.shutil, "disk_usage", lambda _: SimpleNamespace(free=1000))
    assert "--scratch" in refusal(command, capsys)
    assert not os.path.exists("data")
    assert main([*command, "--no-disk-check"]) == 0


def test_a_corpus_too_small_for_the_filter_gives_an_empty_dataset_with_its_columns(command, capsys):
    write_corpus("train", PAIRS[:1])
    assert main(command) == 0
    assert "--table-filter none" in capsys.readouterr().out
    table = pq.read_table("data/train")
    assert (table.num_rows, table.schema.names) == (0, read_manifest("data").schema.names)


@pytest.mark.parametrize("damage", [os.remove, lambda path: os.truncate(path, 100)], ids=["missing", "truncated"])
def test_a_damaged_shard_is_named(command, capsys, damage):
    assert main(command) == 0
    shard = read_manifest("data").shards["train"][0].path
    damage(f"data/{shard}")
    assert shard in refusal(["stats", "data"], capsys)


def test_a_later_format_is_refused(command, capsys):
    assert main(command) == 0
    manifest = Path("data/manifest.json")
    manifest.write_text(json.dumps({"format_version": 2}))
    assert "Upgrade rulesel" in refusal(["stats", "data"], capsys)


def test_run_holds_out_dev_and_a_second_run_redoes_nothing(command, capsys):
    run = ["run", *command[1:], "--learner", "softmax"]
    assert main(run) == 0
    printed = capsys.readouterr().out
    assert "ambiguous examples of dev" in printed
    assert {split: counts.sentences for split, counts in read_manifest("data/dataset").splits.items()} == {
        "train": 114,
        "dev": 6,
    }
    written = {path: path.stat().st_mtime_ns for path in Path("data").glob("[dm]*/**/*.*")}
    assert main(run) == 0
    assert capsys.readouterr().out == printed
    assert {path: path.stat().st_mtime_ns for path in written} == written
    assert "--overwrite" in refusal([*run, "--top", "1"], capsys)


def test_run_refuses_a_system_without_its_trees_before_any_work(command, capsys):
    assert "trees" in refusal(["run", *command[1:], "--system", "SyntGlob"], capsys)
    assert not os.path.exists("data")


@pytest.mark.parametrize("memory", ["32M", "600M", "2G", "64G"])
def test_buffers_and_filter_stay_within_the_memory(memory):
    budget, workers = divide_memory(parse_size(memory), 16)
    assert 0 < 2 * workers * budget.buffer_bytes + budget.filter_bytes < parse_size(memory)
