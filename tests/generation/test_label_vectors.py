"""`generate --label-vectors`, and its properties in Moses' tables."""

import operator
import random
import re
from collections import Counter
from dataclasses import replace
from pathlib import Path

import numpy as np
import pyarrow as pa
import pytest

from pipelines.cli import main
from rulesel_core.base.errors import UsageError
from rulesel_core.dataset.label_columns import VECTORS
from rulesel_core.dataset.manifest import read_manifest
from rulesel_core.export.properties import PROPERTIES
from rulesel_core.generation.label_vectors import sums
from rulesel_core.generation.label_vectors.counting import COLUMNS, COUNT_UNIT
from rulesel_core.rules.grammar import GhkmGrammar, Grammar, Settings
from rulesel_core.rules.sides import parse_side
from tests.helpers import oracle
from tests.helpers.generating import TINY, generate_from, rows_of
from tests.helpers.plain_corpus import Pair, _random_tree, format_tree, parse_tree, random_corpus
from tests.helpers.plain_labels import TABLE_1, kept_vectors, labels_of, source_vectors

BOTH = ("source", "target")
SMALL = replace(TINY, fingerprints_per_bucket=10**6, rules_per_bucket=15_000, occurrences_per_bucket=10**6)
BETWEEN = {
    "(PP (IN between) (NP (NN day) (CC and) (NN night)))": 7,
    "(PP (IN between) (NP (NNP Paris) (CC and) (NNP Rome)))": 3,
    "(S (ADVP (RB somewhere) (IN between)) (NP (NNS cats) (CC and) (NNS dogs)) (. .))": 2,
    "(PP (IN between) (NP (NP (PRP you)) (CC and) (NP (PRP me))))": 2,
    "(PP (IN between) (NP (NP (DT this)) (CC and) (NP (NP (DT that)) (SBAR (WDT which) (VBZ lasts)))))": 1,
}


def table_1_pairs(first):
    """Fifteen pairs with the source trees behind Table 1, and their target trees."""
    for number, tree in enumerate(Counter(BETWEEN).elements(), first):
        source = re.findall(r"([^ ()]+)\)", tree)
        at = source.index("between")
        target = [*source[:at], "zwischen", source[at + 3], "und", source[at + 1], *source[at + 4 :]]
        swapped = {at + 1: at + 3, at + 3: at + 1}
        links = [(position, swapped.get(position, position)) for position in range(len(source))]
        tags = [*["ADV"] * at, "APPR", "NN", "KON", "NN", *["ADV"] * (len(source) - at - 4)]
        nodes = [(position, position + 1, tag) for position, tag in enumerate(tags)]
        nodes += [(at + 1, at + 4, "CNP"), (at, at + 4, "PP")] + [(0, len(target), "S")] * (len(target) > 4)
        yield Pair(number, source, target, links, source_tree=parse_tree(tree)), nodes


def generated(folder, corpus, settings):
    (folder / "train.en.trees").write_text("".join(f"{format_tree(tree, pair.target)}\n" for pair, tree in corpus))
    return generate_from(folder, {"train": [pair for pair, _ in corpus]}, settings=settings, budget=SMALL)


@pytest.fixture(scope="module")
def corpus():
    """Pairs, each with its target tree. Some lack one tree or the other."""
    chance, pairs = random.Random(0), random_corpus(0, 30, longest=7, vocabulary=3, annotations=["trees"])
    trees = [_random_tree(chance, 0, len(pair.target)) if pair.sentence % 13 != 9 else None for pair in pairs]
    pairs[9] = replace(pairs[9], source=[word.upper() for word in pairs[9].source])
    return [*zip(pairs, trees, strict=True), *table_1_pairs(len(pairs))]


@pytest.fixture(scope="module")
def hierarchical(corpus, tmp_path_factory):
    settings = Settings(Grammar(max_holes=3, min_hole_source=1), "none", top=3, label_vectors=BOTH)
    return generated(tmp_path_factory.mktemp("hiero"), corpus, settings)


@pytest.fixture(scope="module")
def labelled(corpus, tmp_path_factory):
    return generated(tmp_path_factory.mktemp("ghkm"), corpus, Settings(GhkmGrammar(), "none", label_vectors=BOTH[:1]))


def identity(rule):
    return tuple(rule[name] for name in ("source", "target", "hole_labels", "label") if name in rule)


def stored_vectors(dataset, columns=COLUMNS):
    found = {}
    for rule in rows_of(dataset, "rules"):
        for column in columns:
            counts = [vector["count"] for vector in rule[column]]
            assert all(one > other - 1e-6 for one, other in zip(counts, counts[1:], strict=False))
            if counts:
                found[identity(rule), column] = {tuple(one["labels"]): one["count"] for one in rule[column]}
    return found


def assert_same(found, expected):
    assert found.keys() == expected.keys()
    for key, vectors in expected.items():
        assert found[key] == pytest.approx({labels: float(count) for labels, count in vectors.items()}, rel=1e-5), key


def test_hierarchical_vectors_equal_the_definition(corpus, hierarchical):
    rules, counted = set(map(identity, rows_of(hierarchical, "rules"))), []
    grammar = read_manifest(hierarchical).settings.grammar
    for pair, tree in corpus:
        for found in oracle.occurrences(pair, grammar):
            rule, vectors = (found.source, found.target), {}
            if rule in rules and pair.source_tree:
                vectors = source_vectors(pair, found.phrase.source, [hole.source for hole in found.holes])
            if rule in rules and tree:
                vectors["target_preferences"] = labels_of(tree, [one.target for one in (found.phrase, *found.holes)])
            counted += [(rule, column, vector, found.count) for column, vector in vectors.items()]
    expected = kept_vectors(counted)
    assert len({rule for rule, _ in expected}) < len(rules)  # some come only from the pair without trees
    assert_same(stored_vectors(hierarchical), expected)


def test_the_table_is_otherwise_the_same_and_written_once(corpus, hierarchical):
    manifest = read_manifest(hierarchical)
    assert manifest.table_id == replace(manifest, settings=replace(manifest.settings, label_vectors=())).table_id
    rules = sorted(rows_of(hierarchical, "rules"), key=lambda rule: rule["source"].encode())
    expected = oracle.rule_table([pair for pair, _ in corpus], manifest.settings)
    assert [(*identity(rule), rule["pairs"]) for rule in rules] == [(*identity(r), r["pairs"]) for r in expected]
    assert len(list(Path(hierarchical, "rules").iterdir())) == len(manifest.shards["rules"]) > 1


def source_vectors_of_examples(corpus, dataset, rule_of):
    """A string-to-tree rule is extracted at most once at one place, so the examples list the occurrences."""
    for row in rows_of(dataset, "train"):
        for example in row["examples"]:
            pair, start = corpus[example["sentence"]][0], example["span_start"]
            holes = [(example[f"hole{k}_start"], example[f"hole{k}_length"]) for k in range(1, 5)]
            holes += [tuple(map(int, hole.split(":"))) for hole in (example["later_holes"] or "").split()]
            spans = (start, start + example["span_width"]), [(at, at + length) for at, length in holes if length]
            for correct in example["correct"] if pair.source_tree else ():
                rule = rule_of(row | row["candidates"][correct])
                yield from ((rule, column, vector, 1) for column, vector in source_vectors(pair, *spans).items())


def test_string_to_tree_vectors_equal_the_definition(corpus, labelled):
    assert_same(
        stored_vectors(labelled, COLUMNS[1:]), kept_vectors(source_vectors_of_examples(corpus, labelled, identity))
    )


def test_stripped_rules_pool_their_labels_as_preferences(corpus, labelled, tmp_path):
    stripped = generated(tmp_path, corpus, Settings(GhkmGrammar(strip_labels=True), label_vectors=BOTH))
    counted = [
        (identity(rule)[:2], "target_preferences", (rule["label"], *rule["hole_labels"].split()), rule["count"])
        for rule in rows_of(labelled, "rules")
    ]
    counted += source_vectors_of_examples(corpus, labelled, lambda rule: identity(rule)[:2])
    significant = set(map(identity, rows_of(stripped, "rules")))
    assert 10 < len(significant) < len({rule for rule, *_ in counted})
    assert_same(stored_vectors(stripped), kept_vectors(one for one in counted if one[0] in significant))


def test_table_1(labelled):
    wanted = "between [X,1] and [X,2]", "zwischen [X,2] und [X,1]", "NN NN", "PP"
    (rule,) = (rule for rule in rows_of(labelled, "rules") if identity(rule) == wanted)
    assert rule["count"] == 15
    assert {tuple(vector["labels"]): vector["count"] for vector in rule["source_labels"]} == TABLE_1


@pytest.mark.parametrize(("counts", "kept"), [(range(1, 61), 50), ([9] * 49 + [2] * 5 + [1] * 5, 54), ([1] * 70, 70)])
def test_a_rule_keeps_what_is_as_frequent_as_its_50th_vector(counts, kept, monkeypatch):
    monkeypatch.setattr(sums, "_JOINED_BYTES", 500)
    monkeypatch.setattr(sums, "_SUMMED_ROWS", 20)
    labels = [f"L{number}" for number, count in enumerate(counts) for _ in range(count)]
    random.Random(0).shuffle(labels)

    def sent(key, some):
        zeros, units = np.zeros(len(some), np.int32), np.full(len(some), COUNT_UNIT, np.uint64)
        return sums.by_rule(pa.array([key]), zeros, zeros.astype(np.uint8), pa.array(some), units)

    tables = [sent(key, labels[at : at + 30]) for at in range(0, len(labels), 30) for key in ("rule", "not in table")]
    unseen, vectors = sums.vector_columns(pa.array(["unseen", "rule"]), tables)[COLUMNS[0]].to_pylist()
    assert unseen == []
    assert [vector["count"] for vector in vectors] == sorted(counts, reverse=True)[:kept]
    assert all(labels.count(vector["labels"][0]) == vector["count"] for vector in vectors)


def test_a_corpus_without_the_trees_is_refused(tmp_path):
    with pytest.raises(UsageError, match="--label-vectors target.*--target-trees"):
        generate_from(tmp_path, {"train": random_corpus(0)}, settings=Settings(label_vectors=("target",)))


def exported(dataset, folder, *flags):
    assert main(["export", dataset, "--format", "moses", "--out", f"{folder}/", *flags]) == 0
    return {path.name: path.read_text().splitlines() for path in folder.iterdir()}


def read_property(line, name, labels):
    """As Moses reads it: the rule's count, and counts by the left-hand label and then the others."""
    width, total, *rest = re.search(rf"\{{\{{{name} (.*?)\}}\}}", line)[1].split(" ")
    items, vectors = iter(rest), {}
    while operator.length_hint(items):
        right = [labels[next(items)] for _ in range(int(width) - 1)]
        together, size = (float(next(items)), int(next(items))) if right else (None, len(rest) // 2)
        group = {(labels[next(items)], *right): float(next(items)) for _ in range(size)}
        assert together is None or together == pytest.approx(sum(group.values()), rel=1e-5)
        vectors |= group
    return float(total), vectors


def test_moses_reads_the_stored_vectors_from_the_properties(hierarchical, tmp_path):
    files = exported(hierarchical, tmp_path)
    for name, file, column in [
        ("SourceLabels", "source-labels", "source_symbol_labels"),
        ("TargetPreferences", "target-preference-labels", "target_preferences"),
    ]:
        labels = {number: label for label, number in map(str.split, files[file])}
        for line, rule in zip(files["rule-table"], rows_of(hierarchical, "rules"), strict=True):
            order = range(1, len(parse_side(rule["source"])) + 1)
            if name == "TargetPreferences":
                order = [symbol for symbol in parse_side(rule["target"]) if isinstance(symbol, int)]
            stored = rule[column] or [{"labels": [None] * (len(order) + 1), "count": rule["count"]}]
            expected = {
                (one["labels"][0] or "XLHS", *(one["labels"][at] or "XRHS" for at in order)): one["count"]
                for one in stored
            }
            assert read_property(line, name, labels) == (pytest.approx(rule["count"]), pytest.approx(expected))
        assert all(next(iter(read_property(line, name, labels)[1]))[0] == "GlueTop" for line in files["glue-grammar"])


def test_a_string_to_tree_table_for_moses(labelled, tmp_path):
    files = exported(labelled, tmp_path, "--label-names")
    assert set(files) == {"rule-table", "glue-grammar", "unknown-word-labels", "moses.ini"}
    sides = "between [X][NN] and [X][NN] [X] ||| zwischen [X][NN] und [X][NN] [PP] ||| "
    (line,) = (line for line in files["rule-table"] if line.startswith(sides))
    assert line.split(" ||| ", 3)[3] == (
        "0-0 1-3 2-2 3-1 ||| 15 15 15 ||| ||| {{SourceLabels 5 15 IN NN CC NN 7 1 IN+NP 7 IN NNP CC NNP 3 1 IN+NP 3 "
        "IN NNS CC NNS 2 1 IN++NP 2 IN NP CC NP 3 2 IN+NP 2 PP//SBAR 1}}"
    )
    glue = [line.partition(" {{")[0] for line in files["glue-grammar"]]
    assert "[X][Q] [X][CNP] [X] ||| [X][Q] [X][CNP] [Q] ||| 2.718 ||| 0-0 1-1 ||| ||| |||" in glue
    assert "<s> [X][PP] </s> [X] ||| <s> [X][PP] </s> [Q] ||| 1 ||| 0-0 1-1 2-2 ||| ||| |||" in glue
    assert not any(line.startswith("<s> [X][CNP]") for line in glue)
    assert files["moses.ini"][-2:] == ["[unknown-lhs]", str(tmp_path / "unknown-word-labels")]
    assert [line.split()[0] for line in files["unknown-word-labels"]] == ["ADV", "NN"]

    assert main(["export", labelled, "--format", "cdec", "--out", str(tmp_path / "cdec")]) == 0
    assert "[PP] ||| between [NN,1] and [NN,2] ||| zwischen [NN,2] und [NN,1] ||| " in (tmp_path / "cdec").read_text()


def test_labels_that_look_like_syntax_stay_labels():
    vectors = [[{"labels": [label], "count": 1}] for label in ("XLHS", "a}}|||", "GlueTop", None)]
    columns = {"target": ["w"] * 4, "count": [1.0] * 4, "target_preferences": pa.array(vectors, VECTORS)}
    written = PROPERTIES["target"].of_rules(pa.record_batch(columns), None).to_pylist()
    labels = ["&#88;LHS", "a&#125;&#125;&#124;&#124;&#124;", "&#71;lueTop", "XLHS"]
    assert written == [f" {{{{TargetPreferences 1 1 {label} 1}}}}" for label in labels]
