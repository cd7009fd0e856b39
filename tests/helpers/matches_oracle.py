"""What the tables of matches and the columns on request must hold, straight from the definitions."""

from collections import Counter, defaultdict

from rulesel_core.rules.sides import format_side, parse_side
from tests.helpers import oracle


def function_words(splits, language):
    counts = Counter(word for pair in splits["train"] for word in getattr(pair, language))
    words = {word for pairs in splits.values() for pair in pairs for word in getattr(pair, language)}
    return sorted(words, key=lambda word: (-counts[word], word.encode()))[:128]


def places(symbols, words, grammar, language):
    """Each (span, holes from left to right) at which a parsed side matches."""
    narrowest = getattr(grammar, f"min_hole_{language}")

    def ends(rest, at):
        if not rest:
            yield at, ()
        elif isinstance(rest[0], str):
            yield from ends(rest[1:], at + 1) if words[at : at + 1] == rest[:1] else ()
        else:
            for cut in range(at + narrowest, len(words) + 1):
                yield from ((end, ((at, cut), *holes)) for end, holes in ends(rest[1:], cut))

    found = [((start, end), holes) for start in range(len(words)) for end, holes in ends(symbols, start)]
    return [(span, holes) for span, holes in found if span[1] - span[0] <= grammar.max_span]


def matches(pairs, sides, grammar, language):
    """For each side, its (pair, place, whether any rule is extracted there)."""
    found, parsed = defaultdict(list), {side: parse_side(side) for side in sides}
    for pair in pairs:
        extracted = {
            (getattr(one.phrase, language), tuple(sorted(getattr(hole, language) for hole in one.holes)))
            for one in oracle.occurrences(pair, grammar)
        }
        words = getattr(pair, language)
        for side, symbols in parsed.items():
            if all(symbol in words for symbol in symbols if isinstance(symbol, str)):
                found[side] += [(pair, at, at in extracted) for at in places(symbols, words, grammar, language)]
    return {side: some for side, some in found.items() if some}


def pattern(side, language):
    symbols = parse_side(side)
    return side if language == "source" else format_side(0 if isinstance(s, int) else s for s in symbols)


def counts(pairs, rules, grammar, language):
    """(matches, extracted) by the pattern of each side of the rules."""
    found = matches(pairs, {pattern(rule[language], language) for rule in rules}, grammar, language)
    return {side: (len(some), sum(extracted for *_, extracted in some)) for side, some in found.items()}


def context(pair, span, holes, frequent):
    """`oracle.context` with the columns on request."""
    columns = oracle.context(pair, span, holes)
    inside = set(range(*span))
    nodes = [set(range(start, end)) for start, end, _ in pair.source_tree or []]
    if nodes:
        crosses = any(node & inside and node - inside and inside - node for node in nodes)
        columns["span_crossing"] = "match" if inside in nodes else "cross" if crosses else "inside"
    for number, (start, end) in enumerate(holes, 1):
        columns[f"hole{number}_function_word"] = "yes" if set(pair.source[start:end]) & set(frequent) else "no"
        if linked := [t for s, t in pair.links or [] if start <= s < end]:
            translation = pair.target[min(linked) : max(linked) + 1]
            columns[f"hole{number}_target_first"] = translation[0]
            columns[f"hole{number}_target_last"] = translation[-1]
            columns[f"hole{number}_target_length"] = len(translation)
    return columns


def place_of(example):
    holes = [(example.get(f"hole{n}_start"), example.get(f"hole{n}_length")) for n in range(1, 5)]
    span = example["span_start"], example["span_start"] + example["span_width"]
    return span, tuple((start, start + length) for start, length in holes if length)
