"""What `rulesel inspect` and the report show of a source side, and of a sentence."""

from collections import Counter, defaultdict
from collections.abc import Collection, Iterator, Mapping
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from rulesel_core.batches.api import split_row_groups
from rulesel_core.dataset.candidate_sets import set_names
from rulesel_core.dataset.manifest import Manifest, shard_urls
from rulesel_core.dataset.reader import group_sizes, lengths, read_row_group, rule_batches
from rulesel_core.model import Model
from rulesel_core.rules.grammar import HOLE_LIMIT
from rulesel_core.rules.sides import parse_side, with_labels
from rulesel_core.scoring.scorer import Scored

Json = dict[str, Any]


def rules_of(dataset: str, manifest: Manifest, names: Collection[str]) -> dict[str, list[Json]]:
    """The candidate sets that have the source sides of these `set_names`, by name. Their rules fall in probability."""
    wanted = pa.array(list({name.partition("\t")[0] for name in names}), pa.string())
    found: dict[str, list[Json]] = defaultdict(list)
    for url in shard_urls(dataset, manifest, "rules"):
        if len(found) == len(wanted) and not manifest.settings.grammar.labelled:
            break
        if any(pc.is_in(batch["source"], wanted).true_count for batch in rule_batches([url], ["source"])):
            for batch in rule_batches([url]):
                rules = batch.filter(pc.is_in(batch["source"], wanted))
                for name, rule in zip(set_names(rules).to_pylist(), rules.to_pylist(), strict=True):
                    found[name].append(rule)
    return dict(found)


def shown_source(name: str) -> str:
    """One of `set_names` for people: `[JJ,1] caractéristiques [JJ,2]`."""
    source, _, labels = name.partition("\t")
    return with_labels(source, labels)


def shown_target(rule: Mapping[str, Any], hole_labels: str | None = None) -> str:
    """For people, with any labels: `(NP [JJ,1] [JJ,2] characteristics)`."""
    if not rule["target"]:  # an outcome of a word
        return "(any other)" if rule["target"] is None else "(nothing)"
    if "label" not in rule:
        return str(rule["target"])
    return f"({rule['label']} {with_labels(rule['target'], rule.get('hole_labels', hole_labels))})"


def hole_places(example: Mapping[str, Any]) -> list[tuple[int, int]]:
    """The start and length of each hole."""
    numbers = [n for n in range(1, HOLE_LIMIT + 1) if example.get(f"hole{n}_start") is not None]
    columns = [(example[f"hole{n}_start"], example[f"hole{n}_length"]) for n in numbers]
    later = [hole.split(":") for hole in (example.get("later_holes") or "").split()]
    return [(int(start), int(length)) for start, length in (*columns, *later)]


def hole_words(example: Mapping[str, Any], hole: int) -> str:
    """A dataset keeps the words at the edges of the first holes."""
    if hole > HOLE_LIMIT:
        return "…"
    first, last, length = (example[f"hole{hole}_{part}"] for part in ("first", "last", "length"))
    return str(first) if length == 1 else f"{first} {last}" if length == 2 else f"{first} … {last}"


def context_words(example: Mapping[str, Any]) -> tuple[list[str], list[str]]:
    left, right = ([example[name] for name in names] for names in (("left2", "left1"), ("right1", "right2")))
    return [word for word in left if word is not None], [word for word in right if word is not None]


def context_line(source: str, example: Mapping[str, Any]) -> str:
    left, right = context_words(example)
    span = " ".join(f"⟨{hole_words(example, s)}⟩" if isinstance(s, int) else s for s in parse_side(source))
    return " ".join([*left, f"⟦{span}⟧", *right])


def one_example(rows: pa.RecordBatch, example: int) -> pa.RecordBatch:
    """The row of an example, counted through all rows, with that example alone."""
    row = rows.slice(int(np.searchsorted(np.cumsum(lengths(rows, "examples")), example, "right")), 1)
    alone = pa.ListArray.from_arrays([0, 1], rows.column("examples").flatten().slice(example, 1))
    return row.set_column(row.schema.get_field_index("examples"), "examples", alone)


def _contexts(dataset: str, manifest: Manifest, split: str, name: str, wanted: int) -> list[Json]:
    """Examples from the first row group that has the set, with as many different correct candidates as it can."""
    keys = ["source", "hole_labels"] if manifest.settings.grammar.labelled else ["source"]
    for group in split_row_groups(dataset, manifest, split) if wanted else []:
        mine = pc.equal(set_names(read_row_group(group, keys)), name)
        if mine.true_count:
            examples = read_row_group(group, ["examples"]).filter(mine).column("examples").flatten()
            shuffled = np.random.default_rng(0).permutation(len(examples))[:2000]
            turn: dict[int, int] = defaultdict(int)
            ranked = []
            for example in examples.take(shuffled).to_pylist():
                rarest = example["correct"][-1]
                ranked.append((turn[rarest], rarest, example))
                turn[rarest] += 1
            chosen = sorted(ranked, key=lambda entry: entry[:2])[:wanted]
            return [example for _, _, example in sorted(chosen, key=lambda entry: entry[1])]
    return []


def describe_source_side(
    dataset: str, manifest: Manifest, source: str, split: str, contexts: int, hole_labels: str | None = None
) -> Json | None:
    """Labelled rules give a side several candidate sets: this is that of `hole_labels`, or else the most frequent."""
    sets = rules_of(dataset, manifest, [source])
    names = sorted(sets, key=lambda name: (-sets[name][0]["source_count"], name))
    name = next((name for name in names if hole_labels in (None, name.partition("\t")[2])), None)
    if name is None:
        return None
    rules = sets[name]
    shown = [
        {
            "sentence": example["sentence"],
            "context": context_line(source, example),
            "correct": [shown_target(rules[rank]) for rank in example["correct"]],
        }
        for example in _contexts(dataset, manifest, split, name, contexts)
    ]
    found = {"source": source, "source_pairs": rules[0]["source_pairs"], "candidates": rules, "contexts": shown}
    if manifest.settings.grammar.labelled:
        found["hole_labels"] = rules[0]["hole_labels"]
        found["other_hole_labels"] = [sets[other][0]["hole_labels"] for other in names if other != name]
    return found


def deciding_features(model: Model, row: pa.RecordBatch, first: int, second: int) -> list[Json]:
    """The features that one candidate has and the other lacks, by how much they add to ln P(first) - ln P(second)."""
    weights: dict[str, float] = {}
    surplus: Counter[str] = Counter()
    for candidate, sign in ((first, 1), (second, -1)):
        for name, weight in model.explain(row, 0, candidate):
            weights[name] = weight
            surplus[name] += sign
    effects: list[Json] = [
        {"feature": name, "of": "first" if times > 0 else "second", "effect": times * weights[name]}
        for name, times in surplus.items()
        if times * weights[name]
    ]
    return sorted(effects, key=lambda feature: -abs(feature["effect"]))


def places_in_sentence(scored: Scored, source: str | None = None) -> Iterator[tuple[int, np.ndarray]]:
    """Each example by span, with its probabilities."""
    rows = scored.matches.rows
    sizes = group_sizes(rows)
    starts = np.cumsum(sizes) - sizes
    sides = np.repeat(rows.column("source").to_numpy(zero_copy_only=False), lengths(rows, "examples"))
    for example in scored.matches.order.tolist():
        if source is None or sides[example] == source:
            yield example, scored.probabilities[starts[example] : starts[example] + sizes[example]]


def describe_place(
    model: Model,
    row: pa.RecordBatch,
    probabilities: np.ndarray,
    words: list[str],
    candidates: int | None,
    features: int,
) -> Json:
    """`row` holds one example."""
    source, example = row.column("source")[0].as_py(), row.column("examples")[0][0].as_py()
    ranking = np.argsort(-probabilities, kind="stable").tolist()
    listed = row.column("candidates").flatten()
    start, width = example["span_start"], example["span_width"]
    holes, labelled = hole_places(example), "hole_labels" in row.schema.names
    effects = deciding_features(model, row, *ranking[:2]) if features and len(ranking) > 1 else []
    return {
        "source": source,
        **({"hole_labels": row.column("hole_labels")[0].as_py()} if labelled else {}),
        "span_start": start,
        "span_width": width,
        "words": " ".join(words[start : start + width]),
        "holes": [{"start": at, "length": n, "words": " ".join(words[at : at + n])} for at, n in holes],
        "candidate_count": len(ranking),
        "candidates": [
            {
                "target": listed[rank]["target"].as_py(),
                **({"label": listed[rank]["label"].as_py()} if labelled else {}),
                "probability": float(probabilities[rank]),
                "p_target_given_source": listed[rank]["p_target_given_source"].as_py(),
            }
            for rank in ranking[:candidates]
        ],
        "features": effects[:features],
    }
