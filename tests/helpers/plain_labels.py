"""Huck et al. (2014) in plain Python: relaxed trees, label vectors and the features, each from its definition."""

import math
from collections import Counter, defaultdict

TABLE_1 = {
    ("IN+NP", "NN", "NN"): 7,
    ("IN+NP", "NNP", "NNP"): 3,
    ("IN++NP", "NNS", "NNS"): 2,
    ("IN+NP", "NP", "NP"): 2,
    ("PP//SBAR", "NP", "NP"): 1,
}
"""The paper's source label vectors of `between X and X`."""


def relaxed(tree, length):
    """The nodes of a tree in which every word has one, and then those of `relax-parse --SAMT 2`."""
    lowest = {}
    for start, end, label in tree:
        lowest.setdefault((start, end), label)
    nodes = list(tree)
    for start, end in sorted(lowest, key=lambda span: (span[1] - span[0], span[0])):
        inner = [span for span in lowest if start <= span[0] and span[1] <= end and span != (start, end)]
        children = sorted(s for s in inner if not any(o != s and o[0] <= s[0] and s[1] <= o[1] for o in inner))
        nodes += [(a[0], b[1], f"{lowest[a]}+{lowest[b]}") for a, b in zip(children, children[1:], strict=False)]
        if len(children) > 2:
            nodes.append((children[1][0], end, f"{lowest[start, end]}\\{lowest[children[0]]}"))
            nodes.append((start, children[-1][0], f"{lowest[start, end]}/{lowest[children[-1]]}"))
    labelled = {node[:2] for node in nodes}
    for width in range(2, length):
        for start in range(length - width + 1):
            end = start + width
            tries = [((start, at), "++", (at, end)) for at in range(start + 1, end)]
            tries += [((start, at), "//", (end, at)) for at in range(end + 1, length + 1)]
            tries += [((at, end), "\\\\", (at, start)) for at in reversed(range(start))]
            found = [lowest[a] + joint + lowest[b] for a, joint, b in tries if a in lowest and b in lowest]
            if found and (start, end) not in labelled:
                nodes.append((start, end, found[0]))
    return nodes


def labels_of(nodes, spans):
    last = {(start, end): label for start, end, label in nodes}
    return tuple(last.get(span) for span in spans)


def source_vectors(pair, span, holes):
    """What one occurrence adds to each source column."""
    nodes = relaxed(pair.source_tree, len(pair.source))
    words = [(at, at + 1) for at in range(*span) if not any(start <= at < end for start, end in holes)]
    return {
        "source_labels": labels_of(nodes, [span, *holes]),
        "source_symbol_labels": labels_of(nodes, [span, *sorted([*holes, *words])]),
    }


def kept_vectors(occurrences, top=50):
    """From (rule, column, vector, count) to {(rule, column): {vector: count}}."""
    counts = defaultdict(Counter)
    for rule, column, vector, count in occurrences:
        counts[rule, column][vector] += count
    lowest = {key: sorted(vectors.values(), reverse=True)[:top][-1] for key, vectors in counts.items()}
    return {key: {v: count for v, count in vectors.items() if count >= lowest[key]} for key, vectors in counts.items()}


def root_scores(node):
    """t_h of equation 5, by label. None for an unknown word, which fits any label."""
    if node.rule is None:
        return None
    below = [root_scores(child) for child in node.children]
    scores = Counter()
    for vector in node.rule["target_preferences"]:
        score = vector["count"] / node.rule["count"]
        for label, child in zip(vector["labels"][1:], below, strict=True):
            score *= 1 if child is None else child[label] and child[label] / child.total()
        scores[vector["labels"][0]] += score
    return scores


def preferences(node, hard=False):
    if node.rule is None:
        return {}
    if agreement := root_scores(node).total():
        return {"preference": math.log(agreement)}
    return None if hard else {"preference_mismatch": 1}


def source_constraints(node, nodes, hard=False, core=()):
    """`nodes` are those of the input's relaxed tree."""
    if node.rule is None or not nodes:
        return {}
    given = [{label for *span, label in nodes if span == [one.start, one.end]} for one in (node, *node.children)]
    vectors = [vector["labels"] for vector in node.rule["source_labels"]]
    whole = any(all(label in labels for label, labels in zip(vector, given, strict=True)) for vector in vectors)
    matched = [labels & {vector[at] for vector in vectors} for at, labels in enumerate(given)]
    values = Counter()
    for at, labels in enumerate(given):
        for label in labels & set(core):
            values[f"source_{'rhs' if at else 'lhs'}_{'match' if label in matched[at] else 'mismatch'}:{label}"] += 1
    if hard:
        return dict(values) if whole else None
    misses = [not labels for labels in matched]
    return {"source_match": whole, "source_lhs_mismatch": misses[0], "source_rhs_mismatches": sum(misses[1:]), **values}
