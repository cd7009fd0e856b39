"""Sentence pairs as plain Python objects: made at random, read from well-formed files, and written to files."""

import itertools
import lzma
import random
import re
from dataclasses import dataclass
from pathlib import Path

import pyarrow as pa

from rulesel_core.corpus.pairs import PAIR_SCHEMA

AWKWARD_WORDS = ("NULL", "[X,1]", "\\[X,1]", "[X]", "[X][X]", "|", "|||", "X1", "<s>", "shared", "10:30", "10\u00a0000")
"""Words that other formats take for syntax."""


@dataclass(frozen=True)
class Pair:
    sentence: int
    source: list
    target: list
    links: list  # (source position, target position), sorted
    pos: list | None = None
    lemma: list | None = None
    source_tree: list | None = None  # (start, end, label) over words [start, end), children before parents


def parse_links(line):
    return sorted({tuple(map(int, link.split("-"))) for link in line.split()})


def parse_tree(line):
    nodes, opened, position = [], [], 0
    for label, word in re.findall(r"\(([^ ()]+)|([^ ()]+)|\)", line):
        if label:
            opened.append((position, label))
        elif word:
            position += 1
        elif opened:
            start, closed = opened.pop()
            nodes.append((start, position, closed))
    return [node for node in nodes if node[2] != "ROOT"] or None  # a parser's wrapper is no constituent


def format_tree(nodes, words):
    if nodes is None:
        return "(())"
    parts = list(words)
    for start, end, label in nodes:
        parts[start] = f"({label} {parts[start]}"
        parts[end - 1] += ")"
    return " ".join(parts)


def read_corpus(prefix, limit=None):
    """The first `limit` pairs of PREFIX.fr, .en and .align, with factors and source trees if they are there."""

    def lines(suffix):
        for path, opener in ((Path(f"{prefix}.{suffix}"), open), (Path(f"{prefix}.{suffix}.xz"), lzma.open)):
            if path.exists():
                with opener(path, "rt", encoding="utf-8", newline="\n") as file:
                    return [line.rstrip("\n") for line in itertools.islice(file, limit)]
        return None

    factors, trees = lines("fr.factors"), lines("fr.trees")
    pairs = []
    for sentence, (source, target, links) in enumerate(zip(lines("fr"), lines("en"), lines("align"), strict=True)):
        forms = factors and [token.split("|") for token in factors[sentence].split(" ")]
        pos, lemma = ([form[1] for form in forms], [form[2] for form in forms]) if forms else (None, None)
        tree = trees and parse_tree(trees[sentence])
        pairs.append(Pair(sentence, source.split(" "), target.split(" "), parse_links(links), pos, lemma, tree))
    return pairs


def annotations_of(pairs):
    present = {"factors": any(pair.pos for pair in pairs), "trees": any(pair.source_tree for pair in pairs)}
    return tuple(name for name, is_there in present.items() if is_there)


def write_corpus(prefix, pairs):
    """Write one line for each pair, and return the prefix as a string."""
    files = {
        "fr": [" ".join(pair.source) for pair in pairs],
        "en": [" ".join(pair.target) for pair in pairs],
        "align": [" ".join(f"{s}-{t}" for s, t in pair.links) for pair in pairs],
    }
    if "factors" in annotations_of(pairs):
        files["fr.factors"] = [" ".join(map("|".join, zip(p.source, p.pos, p.lemma, strict=True))) for p in pairs]
    if "trees" in annotations_of(pairs):
        files["fr.trees"] = [format_tree(pair.source_tree, pair.source) for pair in pairs]
    Path(prefix).parent.mkdir(parents=True, exist_ok=True)
    for suffix, lines in files.items():
        Path(f"{prefix}.{suffix}").write_bytes("".join(line + "\n" for line in lines).encode())
    return str(prefix)


def as_batch(pairs):
    return pa.RecordBatch.from_pylist([vars(pair) for pair in pairs], schema=PAIR_SCHEMA)


def random_corpus(seed, size=40, *, longest=8, vocabulary=4, annotations=(), awkward=False):
    """Pairs over few words, so that rules recur, with reorderings, unaligned words and many-to-many links.

    A word has two translations, and the word before it mostly decides which.
    With `awkward` the words are `AWKWARD_WORDS`. One pair in ten has no tree.
    """
    chance = random.Random(seed)
    source_words, target_words = [f"é{n}" for n in range(vocabulary)], [f"e{n}" for n in range(2 * vocabulary - 1)]
    if awkward:
        source_words = target_words = AWKWARD_WORDS
    pairs = []
    for sentence in range(size):
        meanings = [chance.randrange(len(source_words)) for _ in range(chance.randint(1, longest))]
        source = [source_words[meaning] for meaning in meanings]
        target, links = _random_translation(chance, meanings, target_words)
        extra = {}
        if "factors" in annotations:
            extra["pos"] = [chance.choice("NVAD") for _ in meanings]
            extra["lemma"] = [f"lemma{meaning // 2}" for meaning in meanings]
        if "trees" in annotations and sentence % 10 != 9:
            extra["source_tree"] = _random_tree(chance, 0, len(source))
        pairs.append(Pair(sentence, source, target, links, **extra))
    return pairs


def _random_translation(chance, meanings, words):
    order = list(range(len(meanings)))
    for _ in range(chance.randint(0, 2)):
        start, middle, end = sorted(chance.randint(0, len(order)) for _ in range(3))
        order[start:end] = order[middle:end] + order[start:middle]
    target, links = [], set()
    for position in order:
        if chance.random() < 0.12:
            target.append(chance.choice(words))
        if chance.random() < 0.88 or not links:
            links.add((position, len(target)))
            second_sense = (position > 0 and meanings[position - 1] % 2 == 1) != (chance.random() < 0.1)
            target.append(words[(2 * meanings[position] + second_sense) % len(words)])
    for s, t in sorted(links):
        if chance.random() < 0.12:
            links.add(chance.choice([(max(s - 1, 0), t), (s, max(t - 1, 0))]))
    return target, sorted(links)


def _random_tree(chance, start, end):
    if end - start == 1:
        nodes = [(start, end, chance.choice("NVAD"))]
    else:
        cuts = sorted(chance.sample(range(start + 1, end), min(chance.randint(1, 2), end - start - 1)))
        nodes = [node for span in itertools.pairwise([start, *cuts, end]) for node in _random_tree(chance, *span)]
        nodes.append((start, end, chance.choice(["NP", "VP", "PP"])))
    if chance.random() < 0.25:
        nodes.append((start, end, chance.choice(["AP", "S"])))
    return nodes
