"""A dataset holds the pairs that it was made from."""

import re
import shutil
from dataclasses import replace
from pathlib import Path

import pytest

import rulesel
from pipelines.cli import main
from rulesel_core.dataset.manifest import read_manifest, write_manifest
from rulesel_core.dataset.sentences import read_sentences
from tests.helpers import CHECKOUT
from tests.helpers.every_output import contents
from tests.helpers.plain_reading import stored_rows


@pytest.mark.parametrize("split", ["train", "dev", "test"])
def test_the_sentences_are_the_lines_of_the_corpus(sample_dataset, sample_prefixes, split):
    def lines(ending):
        return [line.split() for line in Path(sample_prefixes[split] + ending).read_text("utf-8").splitlines()]

    rows = stored_rows(sample_dataset, f"sentences/{split}")
    assert [row["sentence"] for row in rows] == list(range(len(lines(".fr"))))
    assert [row["source"] for row in rows] == lines(".fr")
    assert [row["target"] for row in rows] == lines(".en")
    assert [{"{source}-{target}".format(**link) for link in row["links"]} for row in rows] == [
        *map(set, lines(".align"))
    ]
    assert all(
        len(row["pos"]) == len(row["lemma"]) == len(row["source"]) == row["source_tree"][-1]["end"] for row in rows
    )
    batches = read_sentences(sample_dataset, read_manifest(sample_dataset), split)
    assert [row for batch in batches for row in batch.to_pylist()] == rows


def test_a_released_dataset_gets_them_by_the_command_that_it_names(small_corpus, capsys):
    for name in ("dataset", "model-1"):
        shutil.copytree(CHECKOUT / "tests/released/example" / name, name)
    before, accuracy = contents("dataset"), rulesel.evaluate("model-1", "dataset")["accuracy"]
    with pytest.raises(rulesel.UsageError, match="holds no sentences") as refusal:
        rulesel.Dataset("dataset").by_sentence()
    words = re.sub(r"--(\w+) PREFIX", r"--\1 corpus/\1", str(refusal.value).split("`")[1]).split()[1:]

    assert main([word.replace("corpus/dev", "corpus/test") for word in words]) == 2
    assert "not the dev pairs" in capsys.readouterr().err and contents("dataset") == before
    assert main(words) == main(words) == main(["verify", "dataset"]) == 0
    after = contents("dataset")
    assert {name for name in before if before[name] != after[name]} == {"manifest.json", "README.md"}
    assert rulesel.evaluate("model-1", "dataset")["accuracy"] == accuracy
    counts = rulesel.Dataset("dataset").stats()["splits"]["train"]
    streamed = sum(len(batch.candidates) for batch in rulesel.Dataset("dataset").by_sentence())
    assert streamed == counts["cost0"] + counts["cost1"]


def test_held_out_and_skipped_pairs_are_added_as_generate_stores_them(small_corpus):
    rulesel.generate(train="corpus/train", langs="fr-en", holdout=7, max_occurrences=150, out="whole")
    manifest = read_manifest(shutil.copytree("whole", "bare", ignore=shutil.ignore_patterns("sentences", "*.files")))
    assert manifest.splits["train"].rejected and manifest.splits["train"].sentences > 5
    write_manifest("bare", replace(manifest, shards={k: v for k, v in manifest.shards.items() if "/" not in k}))
    assert main(["upgrade", "bare", "--train", "corpus/train"]) == 0
    for part in ("sentences/train", "sentences/dev"):
        assert stored_rows("bare", part) == stored_rows("whole", part)
