"""Damaged input either is refused with a `UsageError` or gives pairs that keep `PAIR_SCHEMA`'s promises.

RULESEL_FUZZ_ROUNDS makes the run longer, as for a build under AddressSanitizer.
"""

import contextlib
import os
import random
import re
from pathlib import Path

import pytest

from rulesel_core.base.errors import UsageError
from rulesel_core.corpus import columns, token_kernel, tree_kernel
from rulesel_core.corpus.dependencies import Word, project_tree
from rulesel_core.corpus.files import ReadingOptions
from rulesel_core.corpus.reader import find_corpus
from rulesel_core.prepare.raw import find_raw_text
from tests.helpers.corpus_files import CONLLU, ENDINGS, as_xml, rows_of
from tests.helpers.plain_corpus import random_corpus, write_corpus

ROUNDS = int(os.environ.get("RULESEL_FUZZ_ROUNDS", "100"))
PIECES = [
    *(bytes([byte]) for byte in b"()|-?p<>/\"'= \t\n\r\x000127a\xfe\xff\xc3"),
    *(b"|||", b"<tree ", b"</tree>", b'<tree span="0-1" label="A"/>', b'label="', b'span="', b"(-NONE- ", b"(ROOT "),
    *(b"99999999999", b"65536", b"({ ", b" })", b"&apos;", b"\xef\xbb\xbf", b"-P", b"{", b"[", b"\\ud800", b"null"),
]


def damaged(chance, data):
    data = bytearray(data)
    for _ in range(chance.choice([0, 1, 1, 2, 8])):
        start = chance.randint(0, len(data))
        data[start : start + chance.choice([0, 0, 1, 2, 9])] = b"".join(chance.choices(PIECES, k=chance.randint(0, 2)))
    return bytes(data)


def check_tree(nodes, length):
    assert nodes is None or all(0 <= start < end <= length and label for start, end, label in nodes)


def test_kernels_agree_with_plain_python_on_any_bytes():
    for seed in range(ROUNDS * 10):
        chance = random.Random(seed)
        block, text = (b"".join(chance.choices(PIECES, k=chance.randint(0, 25))) for _ in range(2))
        lines = block.removesuffix(b"\n").split(b"\n") if block else []
        tokens = [[] if line[:1] >= b"\xfe" else re.findall(rb"[^ \t]+", line) for line in lines]
        column = columns.read_tokens(block).column
        assert [[token.as_buffer().to_pybytes() for token in row] for row in column] == tokens

        links = columns.read_links(block)
        for line, row, malformed in zip(lines, links.column.to_pylist(), links.malformed, strict=True):
            found = [re.fullmatch(rb"(\d+)[-?pPsS](\d+)(-[?pPsS])?", word) for word in re.findall(rb"[^ \t]+", line)]
            assert malformed == (not all(found))
            if not malformed:
                plain = sorted({(min(int(link[1]), 30000), min(int(link[2]), 30000)) for link in found})
                assert [tuple(link.values()) for link in row] == plain

        for sentences in (text, block, b"a\n" * 3):
            assert len(columns.read_trees(block, sentences)[0]) == len(lines)
            assert len(columns.read_factors(block, sentences, ("word", "lemma", "pos"))[1]) == len(lines)
        assert token_kernel.strip_factors(block, chance.randint(0, 4)).count(b"\n") == len(lines)
        assert tree_kernel.join_indented(block, 0)[0].count(b"(") == block.count(b"(")


def test_damaged_corpora(tmp_path):
    prefix = write_corpus(tmp_path / "c", random_corpus(0, 6, annotations=("factors", "trees"), awkward=True))
    forms = {ending: [Path(f"{prefix}.{ending}").read_bytes()] * 3 for ending in ENDINGS}
    trees = forms["fr.trees"][0].decode()
    forms["fr.trees"] += [text.encode() for text in (as_xml(trees), trees.replace(" (", "\n ("), (CONLLU + "\n") * 6)]
    forms["fr"] += [forms["fr.factors"][0], (CONLLU + "\n").encode() * 6]
    forms["align"] += [b"1 1 1 S\n3 1 1 P\n", b"# Sentence pair (2)\na\nNULL ({ }) b ({ 1 })\n"]
    kept = 0
    for seed in range(ROUNDS):
        chance = random.Random(seed)
        for ending, choices in forms.items():
            data = chance.choice(choices)
            Path(f"{prefix}.{ending}").write_bytes(damaged(chance, data) if chance.random() < 0.4 else data)
        with contextlib.suppress(UsageError):
            for row in rows_of(find_corpus(prefix, "fr-en", lenient=True)):
                kept += 1
                source, target, links = row["source"], row["target"], row["links"]
                assert all(re.fullmatch("[^ \t\n]+", token) for token in source + target)
                assert links and links == sorted(set(links))
                assert all(s < len(source) and t < len(target) for s, t in links)
                assert all(row[name] is None or len(row[name]) == len(source) for name in ("pos", "lemma"))
                check_tree(row["source_tree"], len(source))
    assert kept > ROUNDS


@pytest.mark.parametrize(
    "data",
    [
        b'<tmx><body><tu><tuv xml:lang="fr"><seg>a</seg></tuv><tuv xml:lang="en"><seg>b</seg></tuv></tu></body></tmx>',
        b'{"translation": {"fr": "a", "en": "b"}}\n' * 3,
        b'fr\ten\na\t"b ""c"""\nd\te\n',
        b"a ||| b\n" * 3,
    ],
)
def test_damaged_raw_text(tmp_path, data):
    kept = 0
    for seed in range(ROUNDS):
        (tmp_path / "raw").write_bytes(damaged(random.Random(seed), data))
        with contextlib.suppress(UsageError):
            [text] = find_raw_text([str(tmp_path / "raw")], ("fr", "en"), ReadingOptions())
            kept += sum(bool((pair.source + pair.target).encode()) for pair in text.pairs())
    assert kept > ROUNDS / 10


def test_any_dependencies_project_to_a_tree_over_the_same_words():
    for seed in range(ROUNDS):
        chance = random.Random(seed)
        order = chance.sample(range(length := chance.randint(1, 12)), length)
        heads = {word: chance.choice([-1, *order[:rank] * 9]) for rank, word in enumerate(order)}
        relations = ["nsubj", "case", "punct", "cop", "obj"]
        words = [
            Word(
                chance.choice("ab()"), chance.choice(["NOUN", "VERB", "-", ""]), "", heads[n], chance.choice(relations)
            )
            for n in range(length)
        ]
        text = " ".join(word.form for word in words)
        trees, statuses = columns.read_trees(project_tree(words).encode() + b"\n", text.encode() + b"\n")
        assert list(statuses) == [columns.Status.READ]
        assert (trees[0][-1]["start"].as_py(), trees[0][-1]["end"].as_py()) == (0, length)
    assert project_tree([Word("a", "X", "a", 1, "dep"), Word("b", "X", "b", 0, "dep")]) == "(())"
