"""Words that other formats take for syntax pass through generate, train and every export as words.

A corpus of such words must behave exactly as its twin, in which each has a harmless name that sorts the same way.
"""

import html
import json
import re
from collections import Counter
from dataclasses import replace

import pyarrow.parquet as pq
import pytest
import vowpalwabbit

from pipelines.cli import main
from rulesel_core.export.examples import EXAMPLE_FORMATS
from rulesel_core.export.grammars import GRAMMAR_WRITERS
from rulesel_core.rules.sides import format_side, parse_side
from tests.helpers.plain_corpus import AWKWARD_WORDS, random_corpus, write_corpus

HARMLESS = {word: f"w{rank:02}" for rank, word in enumerate(sorted(AWKWARD_WORDS))}
CORPORA = ("awkward", "twin")


def renamed(words):
    return [HARMLESS[word] for word in words]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("words")
    awkward = random_corpus(5, 500, longest=4, annotations=("factors", "trees"), awkward=True)
    twin = [replace(pair, source=renamed(pair.source), target=renamed(pair.target)) for pair in awkward]
    for name, pairs in zip(CORPORA, (awkward, twin), strict=True):
        corpus = ["--train", write_corpus(folder / f"{name}-train", pairs[:400]), "--langs", "fr-en"]
        corpus += ["--dev", write_corpus(folder / f"{name}-dev", pairs[400:])]
        assert main(["generate", *corpus, "--out", str(folder / name)]) == 0
    return folder


def printed(capsys, *words):
    capsys.readouterr()
    assert main([*map(str, words), "--json"]) == 0
    return json.loads(capsys.readouterr().out)


def test_generate_counts_the_same(folder, capsys):
    awkward, twin = (printed(capsys, "stats", folder / name) for name in CORPORA)
    for stats in (awkward, twin):  # ties between candidates fall by spelling
        for counts in stats["splits"].values():
            del counts["most_frequent_accuracy"]
    assert awkward == twin and awkward["sentences"] == 400


@pytest.mark.parametrize("learner", ["vw", "softmax"])
def test_training_learns_from_them(folder, capsys, learner):
    results = []
    for name in CORPORA:
        model = folder / f"{name}-{learner}"
        assert main(["train", str(folder / name), "--out", str(model), "--learner", learner]) == 0
        results.append(printed(capsys, "evaluate", model, folder / name, "--split", "dev"))
    awkward, twin = results
    # Examples come in another order, so the models differ a little.
    assert awkward["accuracy"] == pytest.approx(twin["accuracy"], abs=0.05)
    assert awkward["accuracy"] > awkward["most_frequent_accuracy"]


def rules(path, fields, first_side, hole):
    found = Counter()
    for line in path.read_text().split("\n")[:-1]:
        parts = line.split("|||")
        assert len(parts) == fields
        sides = [part.strip(" ").split(" ") for part in parts[first_side : first_side + 2]]
        assert not any(re.search(r"[][|<>]", word) for side in sides for word in side if not re.fullmatch(hole, word))
        plain = [
            tuple(word if re.fullmatch(hole, word) else harmless(html.unescape(word)) for word in side)
            for side in sides
        ]
        found[(*plain, parts[first_side + 2])] += 1
    return found


def harmless(word):
    return HARMLESS.get(word, word)


def examples(rows):
    def side(text):
        return format_side(map(harmless, parse_side(text)))

    return Counter(
        (row["sentence"], side(row["source"]), harmless(row["left1"]), side(row["target"]), row["cost"]) for row in rows
    )


def json_examples(path):
    rows = map(json.loads, path.read_text().split("\n")[:-1])
    return examples({"left1": None, **row, **candidate} for row in rows for candidate in row["candidates"])


def vw_examples(path):
    """What VW itself reads: each line's features by namespace, and how often each feature occurs."""
    workspace = vowpalwabbit.Workspace("--csoaa_ldf mc --hash all --noconstant -b 28 --sparse_weights --quiet")
    shapes, features = Counter(), Counter()
    for text in path.read_text().strip("\n").split("\n\n"):
        lines = workspace.parse(text.split("\n"))
        for line in lines:
            spaces = [chr(line.namespace(index)) for index in range(line.num_namespaces())]
            shapes[tuple((space, line.num_features_in(space)) for space in spaces)] += 1
            for space in spaces:
                for index in range(line.num_features_in(space)):
                    features[space, line.feature(space, index), line.feature_weight(space, index)] += 1
    return shapes, sorted((space, weight, count) for (space, _, weight), count in features.items())


def libsvm_examples(path):
    rows = [line.partition("#")[0].split() for line in path.read_text().splitlines()]
    features = Counter(feature for row in rows for feature in row[2:])
    return Counter((row[0], len(row)) for row in rows), sorted(features.values())


READERS = {
    "moses": lambda path: rules(path, 7, 0, r"(\[X\]){1,2}"),
    "cdec": lambda path: rules(path, 5, 1, r"\[X,\d\]"),
    "jsonl": json_examples,
    "parquet": lambda path: examples(pq.read_table(path).to_pylist()),
    "vw": vw_examples,
    "libsvm": libsvm_examples,
}


@pytest.mark.parametrize("form", [*GRAMMAR_WRITERS, *EXAMPLE_FORMATS])
def test_every_export_reads_back_like_its_twin(folder, form):
    flags = ["--split", "dev"] * (form in EXAMPLE_FORMATS) + ["--bits", "30"] * (form == "libsvm")
    for name in CORPORA:
        assert main(["export", str(folder / name), "--format", form, "--out", f"{folder / name}.{form}", *flags]) == 0
    awkward, twin = (READERS[form](folder / f"{name}.{form}") for name in CORPORA)
    assert awkward == twin and all(awkward)
