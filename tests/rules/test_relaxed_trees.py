import html
import lzma
import re

import pyarrow as pa
import pytest

from rulesel_core.corpus.pairs import PAIR_SCHEMA
from rulesel_core.rules.relaxed_trees import relax
from rulesel_core.scoring.sentences import Sentence, from_strings
from tests.helpers.plain_corpus import random_corpus
from tests.helpers.plain_labels import relaxed


def nodes_of(pairs):
    trees = relax(pairs)
    nodes = list(zip(trees.starts.tolist(), trees.ends.tolist(), trees.labels.to_pylist(), strict=True))
    return [nodes[start:end] for start, end in zip(trees.offsets, trees.offsets[1:], strict=False)]


def table_of(*sentences):
    rows = [{"source": words, "source_tree": tree} for words, tree in sentences]
    return pa.Table.from_pylist(rows, PAIR_SCHEMA)


def test_labels_equal_those_of_relax_parse(shared_data):
    corpus = shared_data / "corpora/hansards-gold"
    texts, trees = ((corpus / name).read_text().splitlines() for name in ("all.en", "all.en.trees"))
    (read,) = from_strings(Sentence(text, tree=tree) for text, tree in zip(texts, trees, strict=True))
    with lzma.open(shared_data / "reference/samt2-hansards.xml.xz", "rt") as reference:
        lines = [re.findall(r'<tree span="(\d+)-(\d+)" label="([^"]*)"/>', line) for line in reference]
    expected = [[(int(start), int(last) + 1, html.unescape(label)) for start, last, label in line] for line in lines]
    assert sum(map(len, expected)) > 20_000
    assert nodes_of(read.pairs) == expected


@pytest.mark.parametrize("seed", range(3))
def test_random_trees_equal_the_definition(seed):
    pairs = random_corpus(seed, longest=14, annotations=["trees"])
    found = nodes_of(table_of(*((pair.source, pair.source_tree) for pair in pairs)))
    assert found == [relaxed(pair.source_tree, len(pair.source)) if pair.source_tree else [] for pair in pairs]
    joints = {joint for nodes in found for *_, label in nodes for joint in re.findall(r"[+/\\]+", label)}
    assert joints == {"+", "/", "\\", "++", "//", "\\\\"}


def test_a_word_without_a_node_is_in_no_composite():
    tree = [(1, 2, "A"), (2, 3, "N"), (0, 3, "NP")]
    assert nodes_of(table_of((["the", "old", "man"], tree))) == [[*tree, (1, 3, "A+N"), (0, 2, "NP/N")]]


def test_no_trees_give_no_nodes():
    assert nodes_of(table_of((["a"], None), (None, None))) == [[], []]
    assert nodes_of(table_of()) == []


def test_a_node_outside_its_sentence_is_refused():
    with pytest.raises(ValueError, match="outside"):
        relax(table_of((["a"], [(0, 2, "NP")])))
