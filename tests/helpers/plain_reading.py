"""A dataset read with nothing but pyarrow and loops, and a small job over words that other formats take for syntax."""

import functools
import json
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow.parquet as pq

from pipelines.cli import main
from tests.helpers.plain_corpus import random_corpus, write_corpus


def stored_rows(dataset, part):
    return [row for path in sorted(Path(dataset, part).glob("*.parquet")) for row in pq.read_table(path).to_pylist()]


def flat_rows(dataset, split):
    """One dict for each candidate of each example, as docs/python.md defines them."""
    flat, number = [], 0
    for row in stored_rows(dataset, split):
        for example in row["examples"]:
            correct, elsewhere = example.pop("correct"), example.pop("elsewhere")
            for rank, candidate in enumerate(row["candidates"]):
                pairs, source_pairs = candidate["pairs"], row["source_pairs"]
                if split == "train":
                    pairs, source_pairs = pairs - (rank in correct + elsewhere), source_pairs - 1
                flat.append(
                    {"example": number, **example, "source": row["source"], "source_pairs": row["source_pairs"]}
                    | {"candidate": rank, **candidate, "cost": int(rank not in correct)}
                    | {"leave_one_out_count": pairs, "leave_one_out_probability": pairs / max(source_pairs, 1)}
                )
            number += 1
    return flat


def ambiguous_examples(rows):
    """A line of text for each, with its source side, all its candidates and the words around it."""
    context = ("left2", "left1", "right1", "right2")
    return [
        json.dumps([row["source"], [one["target"] for one in row["candidates"]], [example[word] for word in context]])
        for row in rows
        for example in row["examples"]
        if len(row["candidates"]) > 1
    ]


def as_rows(batches):
    return [row for batch in batches for row in batch.to_pylist()]


def comparable(rows):
    """Floats as single precision has them."""
    return [{key: float(f"{np.float32(v):.6g}") if key in _FLOATS else v for key, v in row.items()} for row in rows]


_FLOATS = ("p_target_given_source", "leave_one_out_probability")


class Job(NamedTuple):
    corpus: str
    dataset: str
    model: str
    dev_pairs: list


@functools.cache
def _awkward_job(folder):
    pairs = {
        "train": random_corpus(1, 250, longest=7, awkward=True),
        "dev": random_corpus(2, 50, longest=7, awkward=True),
    }
    corpus = [f"--{split}={write_corpus(folder / 'corpus' / split, some)}" for split, some in pairs.items()]
    dataset, model = str(folder / "dataset"), str(folder / "model")
    assert main(["generate", *corpus, "--langs=fr-en", "--table-filter=none", "--out", dataset]) == 0
    assert main(["train", dataset, "--out", model, "--learner=softmax", "--bits=16", "--passes=1"]) == 0
    return Job(str(folder / "corpus"), dataset, model, pairs["dev"])


def awkward_job(tmp_path_factory):
    """Made once for the whole session."""
    return _awkward_job(tmp_path_factory.getbasetemp() / "awkward-job")
