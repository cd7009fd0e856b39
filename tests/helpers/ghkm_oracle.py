"""String-to-tree rules and their dataset, straight from the definitions: with sets, recursion and no kernel."""

import itertools
import random
from collections import Counter, defaultdict
from dataclasses import dataclass, field
from typing import NamedTuple

from rulesel_core.rules.sides import parse_side
from tests.helpers import oracle
from tests.helpers.plain_corpus import Pair, _random_tree, random_corpus


@dataclass(frozen=True)
class TreePair(Pair):
    target_tree: list | None = None


def random_tree_pairs(seed, size, **options):
    """Equal target sentences have equal trees, so that rules recur."""
    return [
        TreePair(**vars(pair), target_tree=_random_tree(random.Random(repr(pair.target)), 0, len(pair.target)))
        for pair in random_corpus(seed, size, **options)
    ]


@dataclass(eq=False)
class Node:
    words: range
    label: str
    children: list
    attached: set = field(default_factory=set)  # unaligned source words
    span: set = field(default_factory=set)
    frontier: bool = False

    def walk(self):
        yield self
        for child in self.children:
            yield from child.walk()

    @property
    def source(self):
        return min(self.span), max(self.span) + 1


class Fragment(NamedTuple):
    holes: tuple
    nodes: int
    size: int
    depth: int
    composed: bool


class Occurrence(NamedTuple):
    source: str
    hole_labels: str
    target: str
    label: str
    links: tuple
    span: tuple
    holes: tuple


def marked_tree(pair, grammar):
    roots = []
    for start, end, label in pair.target_tree:
        children = [node for node in roots if node.words.start >= start]
        roots[len(roots) - len(children) :] = [Node(range(start, end), label, children)]
    (root,) = roots
    aligned = {s for s, _ in pair.links}
    for word in set(range(len(pair.source))) - aligned:
        left, right = [s for s in aligned if s < word], [s for s in aligned if s > word]
        below = {t for s, t in pair.links if s in (max(left), min(right))} if left and right else None
        lowest = [node for node in root.walk() if below <= set(node.words)][-1] if below else root
        lowest.attached.add(word)
    for node in root.walk():
        node.span = {s for s, t in pair.links if t in node.words}.union(*(n.attached for n in node.walk()))
    parents = {child: node for node in root.walk() for child in node.children}
    for node in root.walk():
        outside = set(root.walk()) - set(node.walk())
        complement = {s for s, t in pair.links if t not in node.words}.union(*(n.attached for n in outside))
        unary = node in parents and parents[node].span == node.span
        node.frontier = (
            bool(node.span) and not complement & set(range(*node.source)) and (grammar.allow_unary or not unary)
        )
    return root


def fragments(node):
    """Every way to expand this node and cut it off at frontier nodes below."""
    choices = []
    for child in node.children:
        expanded = [one._replace(composed=one.composed or child.frontier) for one in fragments(child)]
        choices.append([Fragment((child,), 1, 0, 0, False), *expanded] if child.frontier else expanded)
    inner = bool(node.children or node.attached or len(node.words) > 1)
    return [
        Fragment(
            holes=tuple(hole for part in parts for hole in part.holes),
            nodes=1 + sum(part.nodes for part in parts),
            size=inner + sum(part.size for part in parts),
            depth=inner + max((part.depth for part in parts), default=0),
            composed=any(part.composed for part in parts),
        )
        for parts in itertools.product(*choices)
    ]


def occurrences(pair, grammar):
    def phrase(node):
        return oracle.Phrase(node.source, (node.words.start, node.words.stop))

    found = []
    for node in marked_tree(pair, grammar).walk():
        for fragment in fragments(node) if node.frontier else []:
            limits = grammar.max_nodes, grammar.max_rule_size, grammar.max_rule_depth
            too_large = any(value > limit for value, limit in zip(fragment[1:4], limits, strict=True))
            holes = sorted(fragment.holes, key=lambda hole: hole.source)
            spans = tuple(hole.source for hole in holes)
            at_edges = sum((start == node.source[0]) + (end == node.source[1]) for start, end in spans)
            if fragment.composed and (grammar.minimal or too_large):
                continue
            if at_edges + oracle._touching(spans) <= grammar.max_scope:
                plain = oracle._occurrence(pair, phrase(node), [phrase(hole) for hole in holes], 1)
                labels = (" ".join(hole.label for hole in holes), node.label) if grammar.labelled else ("", "")
                found.append(
                    Occurrence(plain.source, labels[0], plain.target, labels[1], plain.links, node.source, spans)
                )
    return found


def _target_symbols(rule, numbered):
    labels = rule[1].split(" ") if rule[1] else defaultdict(str)
    symbols = [(labels[s - 1], s * numbered) if isinstance(s, int) else s for s in parse_side(rule[2])]
    return rule[3], *symbols


def _links_text(links):
    return " ".join(f"{s}-{t}" for s, t in links)


def candidate_sets(pairs, settings):
    """For each source side and its hole labels, the rows of the rule table."""
    links, counts, seen = defaultdict(Counter), Counter(), defaultdict(set)
    for pair in pairs:
        for found in occurrences(pair, settings.grammar):
            rule = found[:4]
            links[rule][found.links] += 1
            counts.update([("source", rule[:2]), ("target", _target_symbols(rule, False))])
            for key in (("rule", rule), ("source", rule[:2]), ("target", _target_symbols(rule, True))):
                seen[key].add(pair.sentence)
    forward = oracle._word_translations((pair.source, pair.target, pair.links) for pair in pairs)
    backward = oracle._word_translations((pair.target, pair.source, oracle._swapped(pair.links)) for pair in pairs)
    sets = defaultdict(list)
    for rule in sorted(links, key=lambda rule: (-links[rule].total(), f"{rule[2]}\t{rule[3]}".encode())):
        tested = {
            "pairs": len(seen["rule", rule]),
            "source_pairs": len(seen["source", rule[:2]]),
            "target_pairs": len(seen["target", _target_symbols(rule, True)]),
        }
        if settings.table_filter == "significance" and not oracle.is_significant(**tested, total=len(pairs)):
            continue
        source, target, count = parse_side(rule[0]), parse_side(rule[2]), links[rule].total()
        best = max(links[rule], key=lambda one: (links[rule][one], _links_text(one)))
        source_count, target_count = counts["source", rule[:2]], counts["target", _target_symbols(rule, False)]
        row = {
            "source": rule[0],
            "target": rule[2],
            "links": _links_text(best),
            "p_source_given_target": count / target_count,
            "lex_source_given_target": float(oracle._lexical_weight(target, source, oracle._swapped(best), backward)),
            "p_target_given_source": count / source_count,
            "lex_target_given_source": float(oracle._lexical_weight(source, target, best, forward)),
            "count": count,
            "source_count": source_count,
            "target_count": target_count,
            **tested,
        }
        sets[rule[:2]].append(row | ({"hole_labels": rule[1], "label": rule[3]} if settings.grammar.labelled else {}))
    return {name: rows[: settings.top] for name, rows in sets.items()}


def examples(pairs, sets, grammar, training):
    """For each candidate set, sentence, span and holes, the example's columns that are not null."""
    ranks = {(*name, r["target"], r.get("label", "")): n for name, rules in sets.items() for n, r in enumerate(rules)}
    found = {}
    for pair in pairs:
        at_place, in_sentence = defaultdict(set), defaultdict(set)
        for one in occurrences(pair, grammar):
            if one[:4] in ranks:
                at_place[one[:2], one.span, one.holes].add(ranks[one[:4]])
                in_sentence[one[:2]].add(ranks[one[:4]])
        for (name, span, holes), correct in at_place.items():
            found[name, pair.sentence, span, holes] = {
                "sentence": pair.sentence,
                "correct": sorted(correct),
                "elsewhere": sorted(in_sentence[name] - correct) if training else [],
                "later_holes": " ".join(f"{start}:{end - start}" for start, end in holes[4:]) or None,
                **oracle.context(pair, span, holes[:4]),
            }
    return found
