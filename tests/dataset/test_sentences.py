"""A dataset holds the pairs that it was made from."""

from pathlib import Path

import pytest

from rulesel import UsageError
from rulesel_core.dataset.manifest import read_manifest
from rulesel_core.dataset.sentences import read_sentences
from tests.helpers import CHECKOUT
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


def test_a_released_dataset_says_how_to_get_them():
    dataset = str(CHECKOUT / "tests/released/example/dataset")
    with pytest.raises(UsageError, match="holds no sentences"):
        read_sentences(dataset, read_manifest(dataset), "train")
