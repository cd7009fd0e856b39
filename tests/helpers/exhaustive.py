"""A plain exhaustive search, which lists every derivation of a short sentence. The decoder must agree with it.

A further feature joins it as a function `feature(node, sentence)`. That gives the values of the one rule application
at the top of `node` by name, or None to forbid it. `sentence` is a row of PAIR_SCHEMA, as a dict.
"""

import functools
import itertools
import math
from collections import Counter, defaultdict
from dataclasses import dataclass, replace

import pyarrow.parquet as pq
import pytest

from rulesel_core.dataset.manifest import read_manifest, shard_urls
from rulesel_core.rules.sides import parse_side
from rulesel_core.scoring.scorer import Scoring
from rulesel_core.scoring.sentences import from_strings
from rulesel_core.translation.decoder.settings import Search
from rulesel_core.translation.decoding import Decoder
from rulesel_core.translation.language_model import LanguageModel

UNPRUNED = {"pop_limit": 10_000_000, "beam": 1e9, "table_limit": 10_000_000, "place_limit": 10_000_000}
MOST_DERIVATIONS = 100_000
SCORES = ("p_source_given_target", "lex_source_given_target", "p_target_given_source", "lex_target_given_source")


@dataclass(eq=False)
class Node:
    """A derivation of the words from `start` to `end`."""

    rule: dict | None  # a row of the rule table, or None for a word that is copied
    start: int
    end: int
    children: tuple["Node", ...]  # in source order
    words: tuple[str, ...]
    label: str | None
    values: Counter | None = None  # of the whole derivation, without the language model

    @property
    def place(self):
        """As a key of `scored_places`."""
        holes = tuple((child.start, child.end) for child in self.children)
        return self.rule["source"], self.rule.get("hole_labels"), self.start, self.end, holes


def standard_values(node, sentence):
    if node.rule is None:
        return {"unknown_words": 1, "words": 1, "rules": 1}
    holes = [symbol for symbol in parse_side(node.rule["target"]) if isinstance(symbol, int)]
    return {
        **{name: math.log(max(node.rule[name], math.exp(-100))) for name in SCORES},
        "words": len(parse_side(node.rule["target"])) - len(holes),
        "rules": 1,
        "rareness": 1 / node.rule["pairs"],
        "source_rareness": 1 / node.rule["source_pairs"],
        "target_rareness": 1 / node.rule["target_pairs"],
        "hierarchical": len(holes) > 0,
        "reordering": holes != sorted(holes),
    }


def _hole_spans(symbols, words, start, end):
    """Each way in which the symbols cover the words from `start` to `end`."""
    if not symbols or start == end:
        if not symbols and start == end:
            yield ()
    elif isinstance(symbols[0], int):
        for middle in range(start + 1, end + 1):
            yield from (((start, middle), *rest) for rest in _hole_spans(symbols[1:], words, middle, end))
    elif symbols[0] == words[start]:
        yield from _hole_spans(symbols[1:], words, start + 1, end)


class Exhaustive:
    def __init__(self, system, features=()):
        manifest = read_manifest(system.dataset)
        grammar, urls = manifest.settings.grammar, shard_urls(system.dataset, manifest, "rules")
        self.rules = [(parse_side(rule["source"]), rule) for url in urls for rule in pq.read_table(url).to_pylist()]
        self.max_span, self.features = system.search.max_span or grammar.max_span, (standard_values, *features)
        self.unknown_labels = list(manifest.unknown_word_labels()) if grammar.labelled else ["X"]
        self.labelled, self.language_model = grammar.labelled, LanguageModel.open(system.language_model)

    def _is_allowed(self, node, sentence):
        """Also gives the node its values. A copied word is never forbidden."""
        node.values = Counter()
        for values in [*(feature(node, sentence) for feature in self.features), *(c.values for c in node.children)]:
            if values is None and node.rule is not None:
                return False
            node.values.update(values or {})
        return True

    def derivations(self, sentence):
        """The words and the values of each."""
        words = sentence["source"]
        rules = [(side, rule) for side, rule in self.rules if {s for s in side if isinstance(s, str)} <= set(words)]

        @functools.cache
        def nodes(start, end):
            found = []
            for side, rule in rules if end - start <= self.max_span else ():
                labels = rule["hole_labels"].split() if self.labelled else itertools.repeat("X")
                for holes in _hole_spans(side, words, start, end) if side != [1] else ():
                    fillers = [[n for n in nodes(*h) if n.label == k] for h, k in zip(holes, labels, strict=False)]
                    for children in itertools.product(*fillers):
                        parts = [
                            children[s - 1].words if isinstance(s, int) else (s,) for s in parse_side(rule["target"])
                        ]
                        found.append(Node(rule, start, end, children, sum(parts, ()), rule.get("label", "X")))
                        assert len(found) < MOST_DERIVATIONS, "take a shorter sentence or a smaller grammar"
            allowed = [node for node in found if self._is_allowed(node, sentence)]
            if allowed or end - start > 1:
                return allowed
            # A word whose labelled rules are all forbidden fills no hole.
            labels = [None] if found and self.labelled else self.unknown_labels or [None]
            copies = [Node(None, start, end, (), (words[start],), label) for label in labels]
            return [node for node in copies if self._is_allowed(node, sentence)]

        def glued(start):
            if start == len(words):
                yield ()
            for end in range(start + 1, len(words) + 1):
                yield from ((node, *rest) for node in nodes(start, end) for rest in glued(end))

        score = functools.cache(self.language_model.score)
        for count, parts in enumerate(glued(0)):
            assert count < MOST_DERIVATIONS, "take a shorter sentence or a smaller grammar"
            target = sum((node.words for node in parts), ())
            values = Counter(glue=len(parts), language_model=score(target) * math.log(10) if words else 0)
            for node in parts:
                values.update(node.values)
            yield " ".join(target), values


def assert_equals_exhaustive(system, sentences, features=(), weights=None, n=10):
    """The decoder's `n` best translations, scores and values, with nothing pruned, for each string or `Sentence`.

    `weights` replace or add to the system's. Gives the best derivations' values, to check that a feature took part.
    """
    weights = {**system.weights, **(weights or {})}
    system = replace(system, search=Search(max_span=system.search.max_span, **UNPRUNED), weights=weights)
    inputs, search = list(from_strings(sentences)), Exhaustive(system, features)
    prepared = Decoder(system, 2).prepare(inputs)
    lists, firsts = prepared.decode(n=n), prepared.decode()
    for number, sentence in enumerate(row for some in inputs for row in some.pairs.to_pylist()):
        scored = defaultdict(list)
        for text, values in search.derivations(sentence):
            scored[text].append((sum(weights.get(name, 0) * value for name, value in values.items()), values))
        best = {text: max(score for score, _ in derivations) for text, derivations in scored.items()}
        expected, own = sorted(best.values(), reverse=True)[:n], range(*lists.offsets[number : number + 2])
        assert lists.scores[own].tolist() == pytest.approx(expected, abs=1e-3), sentence["source"]
        assert len({lists.texts[at] for at in own}) == len(own)
        for found, at in [(firsts, number), *((lists, at) for at in own)]:
            text, values = found.texts[at], found.values(at)
            assert found.scores[at] == pytest.approx(best[text], abs=1e-3), text
            ties = [plain for score, plain in scored[text] if score > best[text] - 1e-3]
            assert any(_same(values, plain) for plain in ties), (text, values, ties[0])
        assert firsts.scores[number] == pytest.approx(expected[0], abs=1e-3)
    return [firsts.values(at) for at in range(len(firsts))]


def _same(ours, plain):
    return all(abs(ours.get(name, 0) - plain[name]) < 1e-3 for name in {*ours, *plain})


def scored_places(model, sentences, features=False):
    """What `rulesel score` gives, with holes of one word too: rows by (sentence number, `Node.place`)."""
    scoring = Scoring(str(model))
    if scoring.grammar.min_hole_source > 1:
        scoring.grammar = replace(scoring.grammar, min_hole_source=1)
    places, numbers = defaultdict(list), range(1, scoring.grammar.max_holes + 1)
    for scored in itertools.chain.from_iterable(map(scoring.scored, from_strings(sentences))):
        for row in scored.flat(scoring.grammar.max_holes, features).to_pylist():
            holes = [(row[f"hole{k}_start"], row[f"hole{k}_length"]) for k in numbers if row[f"hole{k}_length"]]
            holes += [tuple(map(int, hole.split(":"))) for hole in (row.get("later_holes") or "").split()]
            spans = tuple((start, start + length) for start, length in holes)
            place = row["source"], row.get("hole_labels"), row["span_start"], row["span_start"] + row["span_width"]
            places[row["sentence"], (*place, spans)].append(row)
    return dict(places)


def from_scores(model, sentences, columns):
    """A plain feature whose values are the logs of columns of `rulesel score`, as in {"selection": "probability"}."""
    places = scored_places(model, sentences)

    def feature(node, sentence):
        if node.rule is None:
            return {}
        key = node.rule["target"], node.rule.get("label")
        (row,) = (row for row in places[sentence["sentence"], node.place] if (row["target"], row.get("label")) == key)
        return {name: math.log(max(row[column], 1e-30)) for name, column in columns.items()}

    return feature
