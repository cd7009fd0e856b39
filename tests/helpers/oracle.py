"""What a dataset must hold, computed straight from the definitions: slowly, exactly, and without the kernels.

Spans are (start, end) over words [start, end). Pairs are `plain_corpus.Pair`.
"""

import functools
import hashlib
import itertools
import math
import re
from collections import Counter, defaultdict
from fractions import Fraction
from pathlib import Path
from typing import NamedTuple

import pyarrow as pa
import pyarrow.parquet as pq

from rulesel_core.dataset.manifest import REJECTED, DatasetShard, Manifest, SplitCounts, write_manifest
from rulesel_core.dataset.schema import EXAMPLES_PER_ROW, RULE_SCHEMA, split_schema
from rulesel_core.rules.grammar import Settings
from rulesel_core.rules.sides import format_side, parse_side
from tests.helpers.plain_corpus import annotations_of

DEFAULTS = Settings()


class Phrase(NamedTuple):
    source: tuple
    target: tuple


class Occurrence(NamedTuple):
    phrase: Phrase
    holes: tuple  # of Phrase, in source order
    source: str
    target: str
    links: tuple  # symbol positions, holes included, sorted
    count: Fraction


def _width(span):
    return span[1] - span[0]


def _within(inner, outer):
    return outer[0] <= inner[0] and inner[1] <= outer[1]


def _overlap(one, other):
    return one[0] < other[1] and other[0] < one[1]


def _touching(spans):
    return sum(one[1] == other[0] for one, other in itertools.permutations(spans, 2))


def _spans(length, longest):
    return [(start, end) for start in range(length) for end in range(start + 1, min(start + longest, length) + 1)]


def initial_phrases(pair, grammar):
    """A source and a target span make a phrase when the same links, and at least one, end in both."""
    target_spans = defaultdict(list)
    for start, end in _spans(len(pair.target), grammar.max_span):
        target_spans[tuple((s, t) for s, t in pair.links if start <= t < end)].append((start, end))
    phrases = []
    for source in _spans(len(pair.source), grammar.max_span):
        links = tuple((s, t) for s, t in pair.links if source[0] <= s < source[1])
        for target in target_spans[links] if links else []:
            tight = [(min(ends), max(ends) + 1) for ends in zip(*links, strict=True)] == [source, target]
            if tight or not grammar.tight_phrases:
                phrases.append(Phrase(source, target))
    return phrases


def _disjoint_sets(phrases, most):
    """Every tuple of up to `most` phrases that overlap on neither side, in the order given."""
    yield ()
    for index, first in enumerate(phrases if most else []):
        apart = [p for p in phrases[index + 1 :] if not any(map(_overlap, p, first))] if most > 1 else []
        for rest in _disjoint_sets(apart, most - 1):
            yield (first, *rest)


def _uncovered(span, holes):
    return [position for position in range(*span) if not any(start <= position < end for start, end in holes)]


def _is_rule(pair, phrase, holes, grammar):
    source_holes, target_holes = [hole.source for hole in holes], [hole.target for hole in holes]
    source_words, target_words = _uncovered(phrase.source, source_holes), _uncovered(phrase.target, target_holes)
    if len(source_words) + len(holes) > grammar.max_source_symbols:
        return False
    if len(target_words) + len(holes) > grammar.max_target_symbols:
        return False
    if not holes:
        return True
    at_edges = sum((start == phrase.source[0]) + (end == phrase.source[1]) for start, end in source_holes)
    keeps_a_link = any(t in target_words for _, t in pair.links)
    return (
        min(len(source_words), len(target_words)) >= grammar.min_words
        and (grammar.adjacent_source_holes or not _touching(source_holes))
        and (grammar.adjacent_target_holes or not _touching(target_holes))
        and (grammar.hole_first_in_target or all(start != phrase.target[0] for start, _ in target_holes))
        and (keeps_a_link or not grammar.require_aligned_word or not source_words + target_words)
        and at_edges + _touching(source_holes) <= grammar.max_scope
    )


def _symbols(words, span, holes):
    """Each word or hole number of one side, by the sentence position at which it starts."""
    symbols = {position: words[position] for position in _uncovered(span, holes)}
    symbols |= {start: number for number, (start, _) in enumerate(holes, 1)}
    return dict(sorted(symbols.items()))


def _occurrence(pair, phrase, holes, count):
    source = _symbols(pair.source, phrase.source, [hole.source for hole in holes])
    target = _symbols(pair.target, phrase.target, [hole.target for hole in holes])
    ends = [(s, t) for s, t in pair.links if isinstance(source.get(s), str)]
    ends += [(hole.source[0], hole.target[0]) for hole in holes]
    links = tuple(sorted((list(source).index(s), list(target).index(t)) for s, t in ends))
    return Occurrence(phrase, holes, format_side(source.values()), format_side(target.values()), links, count)


def occurrences(pair, grammar=DEFAULTS.grammar):
    phrases = sorted(initial_phrases(pair, grammar))
    found = []
    for phrase in phrases:
        inner = [
            hole
            for hole in phrases
            if _within(hole.source, phrase.source)
            and _within(hole.target, phrase.target)
            and hole.target != phrase.target
            and _width(hole.source) >= grammar.min_hole_source
            and _width(hole.target) >= grammar.min_hole_target
        ]
        rules = [holes for holes in _disjoint_sets(inner, grammar.max_holes) if _is_rule(pair, phrase, holes, grammar)]
        for holes in rules:
            found.append(_occurrence(pair, phrase, holes, Fraction(1, len(rules) if grammar.fractional_counts else 1)))
    return found


def _swapped(links):
    return [(t, s) for s, t in links]


def _word_translations(pairs):
    """w(word | given) from (given words, words, links). `None` is the empty word."""
    together = Counter()
    for given, words, links in pairs:
        together.update((given[g], words[w]) for g, w in links)
        together.update((None, word) for w, word in enumerate(words) if w not in dict(_swapped(links)))
        together.update((word, None) for g, word in enumerate(given) if g not in dict(links))
    totals = Counter()
    for (given, _), count in together.items():
        totals[given] += count
    shares = {key: Fraction(count, totals[key[0]]) for key, count in together.items()}
    # Seven decimals, as in Moses' lexical tables, unless nothing would be left.
    return {key: Fraction(f"{float(share):.7f}") or share for key, share in shares.items()}


def _best_links(counts, length):
    """The most frequent links; on a tie the greatest as a list, over second ends, of lists of first ends."""
    return max(
        counts, key=lambda links: (counts[links], [sorted(g for g, w in links if w == n) for n in range(length)])
    )


def _lexical_weight(given, symbols, links, translations):
    weight = Fraction(1)
    for position, symbol in enumerate(symbols):
        if isinstance(symbol, str):
            linked = [given[g] for g, w in links if w == position] or [None]
            weight *= sum(translations[word, symbol] for word in linked) / len(linked)
    return weight


@functools.cache
def is_significant(pairs, source_pairs, target_pairs, total):
    """-ln p > ln N + 0.001, where p is the one-sided Fisher exact test."""
    tables = sum(
        math.comb(source_pairs, both) * math.comb(total - source_pairs, target_pairs - both)
        for both in range(pairs, min(source_pairs, target_pairs) + 1)
    )
    return math.log(math.comb(total, target_pairs)) - math.log(tables) > math.log(total) + 0.001


def holders_of(sentences):
    """A function that gives the numbers of the sentences that have each of a side's runs of words somewhere."""
    texts = [f" {' '.join(words)} " for words in sentences]
    with_word = defaultdict(set)
    for number, words in enumerate(sentences):
        for word in words:
            with_word[word].add(number)

    @functools.cache
    def with_run(run):
        text = f" {' '.join(run)} "
        return {number for number in min((with_word[word] for word in run), key=len) if text in texts[number]}

    everyone = set(range(len(texts)))

    @functools.cache
    def holders(side):
        stretches = itertools.groupby(parse_side(side), lambda symbol: isinstance(symbol, str))
        found = [with_run(tuple(run)) for are_words, run in stretches if are_words]
        return functools.reduce(set.intersection, found) if found else everyone

    return holders


def unnumbered(target):
    """Moses sums `target_count` over target sides that differ only in how their holes are numbered."""
    return re.sub(r"(?<![^ ])\[X,[0-9]+\](?![^ ])", "[X,0]", target)


def rule_table(pairs, settings=DEFAULTS):
    """The rows of RULE_SCHEMA with exact fractions: by source side, then falling count, then target side."""
    alignments = defaultdict(Counter)
    source_count, target_count = Counter(), Counter()
    rule_pairs, source_pairs, target_pairs = defaultdict(set), defaultdict(set), defaultdict(set)
    for pair in pairs:
        for found in occurrences(pair, settings.grammar):
            alignments[found.source, found.target][found.links] += found.count
            source_count[found.source] += found.count
            target_count[unnumbered(found.target)] += found.count
            rule_pairs[found.source, found.target].add(pair.sentence)
            source_pairs[found.source].add(pair.sentence)
            target_pairs[found.target].add(pair.sentence)
    forward = _word_translations((pair.source, pair.target, pair.links) for pair in pairs)
    backward = _word_translations((pair.target, pair.source, _swapped(pair.links)) for pair in pairs)
    with_source, with_target = holders_of([pair.source for pair in pairs]), holders_of([pair.target for pair in pairs])

    rules = []
    for (source, target), counts in alignments.items():
        seen = {
            "pairs": len(rule_pairs[source, target]),
            "source_pairs": len(source_pairs[source]),
            "target_pairs": len(target_pairs[target]),
        }
        if settings.table_filter == "significance" and not is_significant(**seen, total=len(pairs)):
            continue
        if settings.table_filter == "cooccurrence":
            sources, targets = with_source(source), with_target(target)
            if not is_significant(len(sources & targets), len(sources), len(targets), len(pairs)):
                continue
        source_symbols, target_symbols, count = parse_side(source), parse_side(target), sum(counts.values())
        links = _best_links(counts, len(target_symbols))
        inverse_links = _best_links({tuple(_swapped(one)): n for one, n in counts.items()}, len(source_symbols))
        rules.append(
            {
                "source": source,
                "target": target,
                "links": " ".join(f"{s}-{t}" for s, t in links),
                "p_source_given_target": count / target_count[unnumbered(target)],
                "lex_source_given_target": _lexical_weight(target_symbols, source_symbols, inverse_links, backward),
                "p_target_given_source": count / source_count[source],
                "lex_target_given_source": _lexical_weight(source_symbols, target_symbols, links, forward),
                "count": count,
                "source_count": source_count[source],
                "target_count": target_count[unnumbered(target)],
                **seen,
            }
        )
    rules.sort(key=lambda rule: (rule["source"].encode(), -rule["count"], rule["target"].encode()))
    return [rule for same_source in _by_source(rules).values() for rule in same_source[: settings.top]]


def _by_source(rules):
    return {source: list(group) for source, group in itertools.groupby(rules, lambda rule: rule["source"])}


def _candidate(rule, rivals):
    source, target = parse_side(rule["source"]), parse_side(rule["target"])
    links = [map(int, link.split("-")) for link in rule["links"].split()]
    linked = [(source[s], target[t]) for s, t in links]
    target_holes = [symbol for symbol in target if isinstance(symbol, int)]
    return {
        "target": rule["target"],
        "aligned_terminals": [f"{s} {t}" for s, t in linked if isinstance(s, str)],
        "aligned_holes": [f"X{s} X{target_holes.index(s) + 1}" for s, _ in linked if isinstance(s, int)],
        "most_frequent": rule["count"] == max(rival["count"] for rival in rivals),
        "p_target_given_source": float(rule["p_target_given_source"]),
        "pairs": rule["pairs"],
    }


def context(pair, span, holes):
    """The context columns of a source span and its source holes. A column that is left out is null."""
    start, end = span
    tree = pair.source_tree or []

    def topmost(wanted):
        return next((label for *covered, label in reversed(tree) if tuple(covered) == wanted), None)

    columns = {"span_start": start, "span_width": end - start}
    places = {"left1": start - 1, "left2": start - 2, "right1": end, "right2": end + 1}
    for number, hole in enumerate(holes, 1):
        columns[f"hole{number}_start"], columns[f"hole{number}_length"] = hole[0], _width(hole)
        columns[f"hole{number}_constituent"] = topmost(hole)
        places |= {f"hole{number}_first": hole[0], f"hole{number}_last": hole[1] - 1}
    for name, position in places.items():
        for suffix, values in (("", pair.source), ("_pos", pair.pos), ("_lemma", pair.lemma)):
            if values and 0 <= position < len(values):
                columns[name + suffix] = values[position]
    if tree:
        above = next((label for *wide, label in tree if _within(span, wide) and _width(wide) > _width(span)), None)
        if topmost(span) is None:
            columns |= {"constituent_match": "no_match", "lowest_parent": above}
        else:
            columns |= {"constituent_match": "match", "constituent": topmost(span), "constituent_parent": above}
    return columns


def split_rows(pairs, rules, settings=DEFAULTS, *, training, annotations=None):
    """The rows of a split, one for each source side that has examples, however many they are."""
    schema = split_schema(annotations_of(pairs) if annotations is None else annotations, settings.grammar.max_holes)
    columns = [column.name for column in schema.field("examples").type.value_type]
    rivals = _by_source(rules)
    rank = {(rule["source"], rule["target"]): n for group in rivals.values() for n, rule in enumerate(group)}
    examples = defaultdict(list)
    for pair in pairs:
        at_place, in_sentence = defaultdict(set), defaultdict(set)
        for found in occurrences(pair, settings.grammar):
            if (found.source, found.target) in rank:
                place = found.phrase.source, tuple(hole.source for hole in found.holes)
                at_place[found.source, place].add(rank[found.source, found.target])
                in_sentence[found.source].add(rank[found.source, found.target])
        for (source, place), correct in sorted(at_place.items()):
            elsewhere = sorted(in_sentence[source] - correct) if training else []
            example = {"sentence": pair.sentence, "correct": sorted(correct), "elsewhere": elsewhere}
            example |= context(pair, *place)
            examples[source].append({name: example.get(name) for name in columns})
    return [
        {
            "source": source,
            "source_pairs": group[0]["source_pairs"],
            "candidates": [_candidate(rule, group) for rule in group],
            "examples": examples[source],
        }
        for source, group in rivals.items()
        if source in examples
    ]


def split_counts(rows):
    examples = [(example["correct"], len(row["candidates"])) for row in rows for example in row["examples"]]
    return {
        "examples": len(examples),
        "ambiguous": sum(candidates > 1 for _, candidates in examples),
        "cost0": sum(len(correct) for correct, _ in examples),
        "cost1": sum(candidates - len(correct) for correct, candidates in examples),
        "most_frequent_correct": sum(candidates > 1 and 0 in correct for correct, candidates in examples),
    }


def as_floats(rule):
    return {name: float(value) if isinstance(value, Fraction) else value for name, value in rule.items()}


def write_dataset(folder, splits, settings=DEFAULTS, shards=2):
    """Write the dataset of `splits`, such as {"train": pairs, "dev": pairs}, and return the folder as a string."""

    def write_part(part, rows, schema):
        (Path(folder) / part).mkdir(parents=True)
        written = []
        for number in range(min(shards, len(rows))):
            path = f"{part}/part-{number:05}.parquet"
            table = pa.Table.from_pylist(rows[number::shards], schema)
            pq.write_table(table, Path(folder) / path, compression="zstd")
            written.append(DatasetShard(path, (Path(folder) / path).stat().st_size, len(table)))
        return written

    annotations = annotations_of(splits["train"])
    rules = rule_table(splits["train"], settings)
    parts, counts = {"rules": write_part("rules", [as_floats(rule) for rule in rules], RULE_SCHEMA)}, {}
    for split, pairs in splits.items():
        rows = split_rows(pairs, rules, settings, training=split == "train", annotations=annotations)
        counts[split] = SplitCounts(sentences=len(pairs), rejected={}, **split_counts(rows))
        bounded = [
            {**row, "examples": row["examples"][first : first + EXAMPLES_PER_ROW]}
            for row in rows
            for first in range(0, len(row["examples"]), EXAMPLES_PER_ROW)
        ]
        parts[split] = write_part(split, bounded, split_schema(annotations, settings.grammar.max_holes))
    (Path(folder) / REJECTED).write_text("split\tsentence\treason\n")
    extracted = [occurrences(pair, settings.grammar) for pair in splits["train"]]
    rule_pairs = Counter(rule for found in extracted for rule in {(one.source, one.target) for one in found})
    manifest = Manifest(
        settings=settings,
        languages=("fr", "en"),
        annotations=annotations,
        inputs={split: hashlib.sha256(repr(pairs).encode()).hexdigest() for split, pairs in splits.items()},
        occurrences=sum(map(len, extracted)),
        rules_in_two_sentences=sum(pairs > 1 for pairs in rule_pairs.values()),
        rules=len(rules),
        source_sides=len(_by_source(rules)),
        splits=counts,
        shards=parts,
        notes={},
    )
    write_manifest(str(folder), manifest)
    return str(folder)
