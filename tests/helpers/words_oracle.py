"""The outcomes of words and their contexts, straight from the definitions in docs/words.md."""

from collections import Counter, defaultdict

OTHER = "\tother"


def outcomes_of(pair):
    return [" ".join(pair.target[t] for s, t in pair.links if s == at) for at in range(len(pair.source))]


def outcome_table(pairs, most):
    """For each word: the pairs that have it, and (outcome, tokens, pairs) of each candidate in order."""
    tokens, in_pairs, word_pairs = defaultdict(Counter), Counter(), Counter()
    for pair in pairs:
        seen = list(zip(pair.source, outcomes_of(pair), strict=True))
        in_pairs.update(set(seen))
        word_pairs.update(set(pair.source))
        for word, outcome in seen:
            tokens[word][outcome] += 1
    table = {}
    for word, counts in tokens.items():
        ranked = sorted(counts, key=lambda outcome, counts=counts: (-counts[outcome], outcome.encode()))
        listed = [(outcome, counts[outcome], in_pairs[word, outcome]) for outcome in ranked]
        pooled = listed[most:] + [(outcome, 0, 1) for outcome, _, seen in listed[:most] if seen == 1]
        other = OTHER, 1 + sum(one[1] for one in pooled), 1 + sum(one[2] for one in pooled)
        table[word] = word_pairs[word], sorted([*listed[:most], other], key=lambda one: -one[1])
    return table


def context_of(template, words, at, function_words):
    """The value of a template, read from its name."""
    layer, *places = template.split("_")
    offsets = [int(place.replace("l", "-").replace("r", "")) for place in places]
    values = {
        "word": words,
        "ending": [word[-2:] for word in words],
        "stem": [word[:5] for word in words],
    }.get(layer)
    if values is None:
        before, after = ([w for w in some if w not in function_words] for some in (words[:at], words[at + 1 :]))
        values, at = [*before, words[at], *after], len(before)
    return " ".join(values[at + offset] if 0 <= at + offset < len(values) else "" for offset in offsets)
