"""String-to-tree rules: against Moses, the plain oracle and the figures of Braune et al. (2015)."""

import dataclasses
import json
import lzma
import random
from collections import Counter, defaultdict
from pathlib import Path

import pyarrow as pa
import pytest

import rulesel
from pipelines.cli import main
from pipelines.runners.local import LocalRunner
from rulesel_core.base.errors import UsageError
from rulesel_core.corpus.reader import PairReader, find_corpus
from rulesel_core.dataset.card import leaf_columns
from rulesel_core.dataset.diversity import rule_diversity
from rulesel_core.dataset.manifest import read_manifest
from rulesel_core.dataset.schema import RULE_SCHEMA, split_schema
from rulesel_core.generation import rule_table
from rulesel_core.rules.ghkm.composition import UNUSABLE_TREE, Composer
from rulesel_core.rules.grammar import GhkmGrammar, Settings
from rulesel_core.rules.occurrences import every_occurrence
from rulesel_core.rules.sentences import encode, vocabulary_of
from rulesel_core.rules.sides import parse_side
from rulesel_core.scoring.inspection import hole_places
from tests.helpers import CHECKOUT, ghkm_oracle, oracle
from tests.helpers.generating import TINY, generate_from, rows_of
from tests.helpers.ghkm_oracle import TreePair, random_tree_pairs
from tests.helpers.plain_corpus import as_batch, format_tree, parse_links, parse_tree, write_corpus
from tests.helpers.plain_parsers import documented

UNFILTERED = Settings(GhkmGrammar(), "none")
BOTH = ("factors", "trees")


def write_trees(prefix, pairs):
    Path(prefix).parent.mkdir(parents=True, exist_ok=True)
    Path(f"{prefix}.en.trees").write_text("".join(format_tree(p.target_tree, p.target) + "\n" for p in pairs), "utf-8")


def write_tree_corpus(prefix, pairs):
    write_trees(prefix, pairs)
    return write_corpus(prefix, pairs)


def generate_ghkm(folder, splits, settings=UNFILTERED, **request):
    for split, pairs in splits.items():
        write_trees(folder / split, pairs)
    return generate_from(folder, splits, settings=settings, **request)


def tree_pair(sentence, source, tree, links, source_tree=None):
    target = [word.rstrip(")") for word in tree.split() if word[0] != "("]
    source_tree = source_tree and parse_tree(source_tree)
    return TreePair(sentence, source.split(), target, parse_links(links), None, None, source_tree, parse_tree(tree))


def extracted(pairs, grammar):
    """The kernel's occurrences in the oracle's shape, each with its row."""
    for found in (one for batch in every_occurrence(pairs, Settings(grammar)) for one in batch.to_pylist()):
        keys = *found["source_key"].split("\t"), *found["target_key"].split("\t")
        links = tuple(tuple(map(int, link.split("-"))) for link in found["links"].split())
        holes = tuple(zip(found["holes"][::2], found["holes"][1::2], strict=True))
        yield found["row"], ghkm_oracle.Occurrence(*keys, links, (found["span_start"], found["span_end"]), holes)


def moses_line(found):
    labels = found.hole_labels.split(" ")
    source, target = (
        " ".join(f"[X][{labels[s - 1]}]" if isinstance(s, int) else s for s in parse_side(side))
        for side in (found.source, found.target)
    )
    links = " ".join(f"{s}-{t}" for s, t in sorted(found.links, key=lambda link: link[::-1]))
    return f"{source} [X] ||| {target} [{found.label}] ||| {links} ||| 1 |||"


@pytest.mark.parametrize("name, minimal", [("ghkm-hansards", False), ("ghkm-hansards-minimal", True)])
def test_the_rules_equal_moses(shared_data, name, minimal):
    corpus = find_corpus(str(shared_data / "corpora/hansards-gold/all"), "fr-en")
    pairs = pa.Table.from_batches(PairReader(corpus, trees_required=True))
    with lzma.open(shared_data / "reference" / f"{name}.extract.xz", "rt", encoding="utf-8") as file:
        expected = Counter(line.rstrip("\n") for line in file)
    assert Counter(moses_line(found) for _, found in extracted(pairs, GhkmGrammar(minimal=minimal))) == expected


def random_grammar(seed):
    chance = random.Random(seed)
    return GhkmGrammar(
        max_nodes=chance.choice([4, 8, 15, 999]),
        max_rule_depth=chance.choice([0, 1, 2, 3, 999]),
        max_rule_size=chance.choice([0, 1, 2, 3, 5]),
        max_scope=chance.choice([0, 1, 2, 3, 999]),
        minimal=seed % 7 == 0,
        allow_unary=seed % 3 == 1,
        strip_labels=seed % 6 == 2,
    )


def test_occurrences_equal_the_oracles_under_any_limits():
    for seed in range(60):
        pairs, grammar = random_tree_pairs(seed, 8, awkward=seed % 5 == 0), random_grammar(seed)
        expected = Counter((pair.sentence, one) for pair in pairs for one in ghkm_oracle.occurrences(pair, grammar))
        assert Counter(extracted(pa.table(as_batch(pairs)), grammar)) == expected, seed


def roughly(rule):
    return {name: pytest.approx(v, rel=1e-6) if isinstance(v, float) else v for name, v in rule.items()}


def assert_equals_oracle(dataset, splits):
    manifest = read_manifest(dataset)
    sets, table = ghkm_oracle.candidate_sets(splits["train"], manifest.settings), defaultdict(list)
    for rule in rows_of(dataset, "rules"):
        table[rule["source"], rule.get("hole_labels", "")].append(rule)
    assert table == {name: list(map(roughly, rules)) for name, rules in sets.items()}
    assert (manifest.rules, manifest.source_sides) == (sum(map(len, sets.values())), len(sets))
    for split, pairs in splits.items():
        expected = ghkm_oracle.examples(pairs, sets, manifest.settings.grammar, split == "train")
        counts = oracle.split_counts(
            [{"candidates": sets[name], "examples": [example]} for (name, *_), example in expected.items()]
        )
        assert dataclasses.asdict(manifest.splits[split]) == {"sentences": len(pairs), "rejected": {}, **counts}
        for row in (rows := rows_of(dataset, split)):
            name = row["source"], row.get("hole_labels", "")
            listed = [(one["target"], one.get("label"), one["pairs"]) for one in row["candidates"]]
            assert listed == [(rule["target"], rule.get("label"), rule["pairs"]) for rule in sets[name]]
            for example in row["examples"]:
                span = example["span_start"], example["span_start"] + example["span_width"]
                holes = tuple((start, start + length) for start, length in hole_places(example))
                columns = expected.pop((name, example["sentence"], span, holes))
                assert example == {column: columns.get(column) for column in example}
        assert rows and not expected
    return sets


@pytest.mark.parametrize(
    "settings, size, options",
    [
        (Settings(GhkmGrammar()), 200, {"longest": 4, "annotations": BOTH}),
        (Settings(GhkmGrammar(max_scope=999, allow_unary=True), "none", top=2), 16, {"awkward": True}),
        (Settings(GhkmGrammar(strip_labels=True), "none"), 30, {}),
    ],
    ids=["significance", "many holes and awkward words", "stripped labels"],
)
def test_the_dataset_equals_the_oracles(tmp_path, settings, size, options):
    splits = {"train": random_tree_pairs(1, size, **options), "dev": random_tree_pairs(2, 15, **options)}
    sets = assert_equals_oracle(generate_ghkm(tmp_path, splits, settings), splits)
    assert sum(len(rules) > 1 for rules in sets.values()) > 3
    assert settings.grammar.max_scope == 3 or any("[X,5]" in source for source, _ in sets)


SPREAD = dataclasses.replace(TINY, fingerprints_per_bucket=9000, rules_per_bucket=1000, occurrences_per_bucket=20_000)


@pytest.mark.slow
def test_an_interrupted_run_in_little_memory_ends_with_the_same_rows(tmp_path, monkeypatch):
    monkeypatch.setattr(rule_table, "OCCURRENCES_PER_PART", 20)
    splits, settings = {"train": random_tree_pairs(3, 150, longest=4)}, Settings(GhkmGrammar())
    roomy = generate_ghkm(tmp_path / "roomy", splits, settings, workers=1)

    def fail(*arguments):
        raise UsageError("The disk is full.")

    with monkeypatch.context() as patch, pytest.raises(UsageError, match="full"):
        patch.setattr("rulesel_core.generation.ghkm.examples.write_row_groups", fail)
        generate_ghkm(tmp_path / "tight", splits, settings, workers=3, budget=SPREAD)
    monkeypatch.setattr("rulesel_core.generation.ghkm.rule_table.extractor_of", fail)  # the table is not made again
    tight = generate_ghkm(tmp_path / "tight", splits, settings, workers=3, budget=SPREAD)
    assert len(read_manifest(tight).shards["train"]) > len(read_manifest(roomy).shards["train"])
    for part in ("rules", "train"):
        assert Counter(map(repr, rows_of(tight, part))) == Counter(map(repr, rows_of(roomy, part)))


def test_a_clusters_shuffle_and_colliding_fingerprints_change_nothing(tmp_path, monkeypatch):
    monkeypatch.setattr(LocalRunner, "is_local", False)
    monkeypatch.setattr(rule_table, "OCCURRENCES_PER_PART", 20)
    splits, budget = {"train": random_tree_pairs(6, 100, longest=4)}, dataclasses.replace(SPREAD, fingerprint_mask=0)
    assert assert_equals_oracle(generate_ghkm(tmp_path, splits, Settings(GhkmGrammar()), budget=budget), splits)


def cells(sentence, nouns):
    """The first pair of Figure 1, in which `nouns` end the target."""
    tree = f"(S (NP (DT These) (NNS cells)) (VP (VBP present) (NP (JJ several) {nouns})))"
    links = "4-5 5-4" if nouns.startswith("(JJ") else "4-4 5-5"
    source = "Ces cellules présentent plusieurs caractéristiques spécifiques"
    return tree_pair(sentence, source, tree, f"0-0 1-1 2-2 3-3 {links}")


ROBOTS = "Ces robots ont des comportements caractéristiques similaires"
FIGURE_3 = (
    "(SENT (NP (D Ces) (N robots)) (VN (V ont)) "
    "(NP (D des) (N comportements) (N caractéristiques) (AP (A similaires))))"
)
SIDE = "[X,1] caractéristiques [X,2]"


@pytest.fixture(scope="module")
def paper(tmp_path_factory):
    """Figure 1, its first pair twice, and two pairs that give r5 and r6."""
    folder = tmp_path_factory.mktemp("paper")
    robots = "(S (NP (DT These) (NNS robots)) (VP (VBP have) (NP (JJ similar) (JJ characteristic) (NNS behaviours))))"
    pairs = [
        cells(0, "(JJ specific) (NNS characteristics)"),
        tree_pair(1, ROBOTS, robots, "0-0 1-1 2-2 4-5 5-4 6-3", FIGURE_3),
        cells(2, "(JJ specific) (NNS characteristics)"),
        cells(3, "(NNS properties) (JJ specific)"),
        cells(4, "(JJ specific) (NNS features)"),
    ]
    dataset = generate_ghkm(folder, {"train": pairs})
    assert (
        main(["train", dataset, "--system", "Braune2015", "--learner", "softmax", "--out", str(folder / "model")]) == 0
    )
    return dataset, str(folder / "model")


def test_figure_1_gives_r1_and_r2_and_only_r5_and_r6_compete_with_r1(paper):
    rows = {row["hole_labels"]: row for row in rows_of(paper[0], "train") if row["source"] == SIDE}
    sets = {labels: [(c["label"], c["labelled_target"]) for c in row["candidates"]] for labels, row in rows.items()}
    assert sets == {
        "JJ JJ": [
            ("NP", "[JJ,1] [JJ,2] characteristics"),  # r1
            ("NP", "[JJ,1] [JJ,2] features"),  # r6
            ("NP", "[JJ,1] properties [JJ,2]"),  # r5
        ],
        "NNS JJ": [("NP", "[JJ,2] characteristic [NNS,1]")],  # r2, which the paper prints without its reordering
    }
    assert [c["p_target_given_source"] for c in rows["JJ JJ"]["candidates"]] == [0.5, 0.25, 0.25]
    assert {e["sentence"]: e["correct"] for e in rows["JJ JJ"]["examples"]} == {0: [0], 2: [0], 3: [2], 4: [1]}


def scored(model, sentences):
    batches = rulesel.Scorer(model).score(sentences, features=True)
    return [row for batch in batches for row in batch.to_pylist() if row["source"] == SIDE]


def test_r1_has_the_features_of_section_2_3_in_figure_3(paper):
    adjectives = rulesel.Sentence(
        ROBOTS.replace("comportements", "plusieurs"), tree=FIGURE_3.replace("comportements", "plusieurs")
    )
    r1 = next(row for row in scored(paper[1], adjectives) if row["target"] == "[X,1] [X,2] characteristics")
    syntactic = [r1[name] for name in ("constituent_match", "constituent", "lowest_parent", "span_width")]
    assert syntactic == ["no_match", None, "NP", 3]
    assert r1["labelled_target"] == "[JJ,1] [JJ,2] characteristics"
    assert r1["aligned_terminals"] == ["caractéristiques characteristics"]
    assert r1["aligned_holes"] == ["X1 JJ1", "X2 JJ2"]
    assert r1["most_frequent"]


@pytest.mark.filterwarnings("ignore:The model reads source trees")
def test_two_adjectives_as_in_figure_2_rule_out_r2(paper):
    rows = scored(paper[1], ["plusieurs caractéristiques similaires", "", "comportements caractéristiques similaires"])
    assert [(row["sentence"], row["hole_labels"]) for row in rows] == [(0, "JJ JJ")] * 3 + [(2, "NNS JJ")]
    assert sum(row["probability"] for row in rows[:3]) == pytest.approx(1) == rows[3]["probability"]


def test_unknown_words_take_the_labels_of_words_seen_once(paper):
    # robots, behaviours, properties and features; similar and characteristic; have
    assert read_manifest(paper[0]).unknown_word_labels() == pytest.approx({"NNS": 4 / 7, "JJ": 2 / 7, "VBP": 1 / 7})
    assert read_manifest(paper[0]).target_labels["top"] == {"S": 5}
    with pytest.warns(UserWarning):
        rows = scored(paper[1], "Diverses caractéristiques importantes")
    assert {row["hole_labels"] for row in rows} == {"JJ JJ", "NNS JJ"}


def test_stats_count_the_competing_rules_by_holes(paper, capsys):
    expected = {
        holes: dict.fromkeys(["examples", "ambiguous", "cost1", "reordering"], 0) for holes in ("0", "1", "2", "3+")
    }
    for row in rows_of(paper[0], "train"):
        counts, size = list(expected.values())[min(len(row["hole_labels"].split()), 3)], len(row["candidates"])
        orders = {tuple(s for s in parse_side(one["target"]) if isinstance(s, int)) for one in row["candidates"]}
        for example in row["examples"]:
            for name, count in zip(counts, (1, size > 1, size - len(example["correct"]), len(orders) > 1), strict=True):
                counts[name] += count
    assert rule_diversity(paper[0], read_manifest(paper[0])) == expected
    assert expected["2"]["ambiguous"] > expected["2"]["reordering"] > 0
    assert main(["stats", paper[0], "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["diversity"] == expected
    assert main(["stats", paper[0]]) == 0
    assert "Rule diversity" in capsys.readouterr().out


def test_the_docs_describe_every_further_column(paper):
    manifest, page = read_manifest(paper[0]), (CHECKOUT / "docs/dataset.md").read_text("utf-8")
    further = {*leaf_columns(manifest.schema), *leaf_columns(manifest.rule_schema)}
    further -= {*leaf_columns(split_schema(manifest.annotations, 4)), *leaf_columns(RULE_SCHEMA)}
    assert set(documented(page, "Columns of string-to-tree rules")) == further


def test_inspect_and_report_keep_the_candidate_sets_apart(paper, tmp_path, capsys):
    assert main(["inspect", paper[0], "--source-side", SIDE]) == 0
    shown = capsys.readouterr().out
    assert "(NP [JJ,1] properties [JJ,2])" in shown and "'NNS JJ'" in shown and "characteristic [" not in shown
    assert main(["inspect", paper[0], "--source-side", SIDE, "--hole-labels", "NNS JJ", "--json"]) == 0
    found = json.loads(capsys.readouterr().out)
    assert [context["correct"] for context in found["contexts"]] == [["(NP [JJ,2] characteristic [NNS,1])"]]
    assert main(["inspect", paper[0], "--source-side", SIDE, "--hole-labels", "VP JJ"]) == 2
    assert main(["inspect", paper[1], "--sentence", "plusieurs caractéristiques similaires"]) == 0
    assert "[JJ,1] caractéristiques [JJ,2]   at 0-2   [JJ,1] = plusieurs" in capsys.readouterr().out
    assert main(["report", paper[0], "--out", str(tmp_path / "report.html")]) == 0
    assert "[JJ,1] caractéristiques [JJ,2]" in (tmp_path / "report.html").read_text("utf-8")


@pytest.mark.parametrize("strip_labels", [False, True])
def test_scoring_gives_every_training_example_its_own_columns(tmp_path, strip_labels):
    """With more holes than have columns, and a word that looks like a hole."""
    words = ["a", "[X,1]", "c", "d", "e", "f"]
    tree = f"(S {' '.join(f'(N {word})' for word in words)})"
    pairs = [
        tree_pair(0, " ".join(words), tree, "0-0 1-1 2-2 3-3 4-4 5-5"),
        tree_pair(1, " ".join(words), tree, "0-0 1-1 2-2 3-3 4-5 5-4"),
    ]
    grammar = GhkmGrammar(max_scope=9, strip_labels=strip_labels)
    dataset, model = generate_ghkm(tmp_path, {"train": pairs}, Settings(grammar, "none")), str(tmp_path / "model")
    assert main(["train", dataset, "--learner", "softmax", "--out", model]) == 0
    batches = rulesel.Scorer(model).score([" ".join(words)] * 2, features=True)
    names = next(rulesel.Dataset(dataset).flat("train")).schema.names
    names = [name for name in names if name not in ("example", "cost") and not name.startswith("leave_one_out")]
    found = {repr(row) for batch in batches for row in batch.select(names).to_pylist()}
    expected = [row for batch in rulesel.Dataset(dataset).flat("train") for row in batch.select(names).to_pylist()]
    assert set(map(repr, expected)) <= found
    assert "4:1 5:1" in {row["later_holes"] for row in expected}


def test_domains_are_concatenated_and_pairs_without_a_tree_are_skipped_and_counted(tmp_path):
    pairs = random_tree_pairs(4, 40, longest=4)
    pairs[3] = dataclasses.replace(pairs[3], target_tree=None)
    news, medical = (
        write_tree_corpus(tmp_path / "news", pairs[:25]),
        write_tree_corpus(tmp_path / "medical", pairs[25:]),
    )
    write_trees(medical, [tree_pair(25, "", "(S (N other) (N words) (N here))", ""), *pairs[26:]])
    dataset = str(tmp_path / "dataset")
    flags = ["--langs", "fr-en", "--grammar", "ghkm", "--table-filter", "none", "--top", "30", "--out", dataset]
    assert main(["generate", "--train", news, medical, *flags]) == 0
    listed = [line.split("\t")[1] for line in Path(dataset, "rejected.tsv").read_text().splitlines()[1:]]
    assert listed == ["3", "25"] and sum(read_manifest(dataset).splits["train"].rejected.values()) == 2
    kept = [pair for pair in pairs if pair.sentence not in (3, 25)]
    sets = ghkm_oracle.candidate_sets(kept, read_manifest(dataset).settings)
    found = {(r["source"], r["hole_labels"], r["target"], r["label"]): r["count"] for r in rows_of(dataset, "rules")}
    assert found == {(*name, r["target"], r["label"]): r["count"] for name, rules in sets.items() for r in rules}


@pytest.mark.parametrize(
    "tree",
    [[(0, 1, "A"), (1, 2, "B")], [(0, 2, "A"), (1, 3, "B"), (0, 3, "S")], [(0, 9, "S")], [(0, 3, "S"), (0, 1, "A")]],
    ids=["two roots", "crossing", "too wide", "parent first"],
)
def test_the_kernel_refuses_spans_that_are_no_tree(tree):
    table = pa.table(as_batch([TreePair(0, ["a"], ["x", "y", "z"], [(0, 0)], target_tree=tree)]))
    assert Composer(encode(table, vocabulary_of(table)), UNFILTERED).count_occurrences().tolist() == [UNUSABLE_TREE]


def test_a_pair_with_too_many_compositions_is_skipped_and_counted(tmp_path):
    words = " ".join(f"w{n}" for n in range(60))
    flat = f"(S {' '.join(f'(N {word})' for word in words.split())})"
    pairs = [tree_pair(0, words, flat, " ".join(f"{n}-{n}" for n in range(60))), tree_pair(1, "a", "(N x)", "0-0")]
    settings = Settings(GhkmGrammar(max_nodes=999), "none", max_occurrences=1000)
    manifest = read_manifest(generate_ghkm(tmp_path, {"train": pairs}, settings))
    assert (manifest.rules, manifest.splits["train"].rejected) == (1, {"too_many_occurrences": 1})


@pytest.mark.parametrize(
    "flags, message",
    [
        ("--grammar ghkm", "needs target trees"),
        ("--grammar ghkm --max-holes 2", "--max-holes does not apply to --grammar ghkm"),
        ("--max-nodes 9", "choose --grammar ghkm"),
        ("--grammar ghkm --max-rule-size -1", "Give a number from 0 to 999"),
        ("--grammar ghkm --matches", "serves models of hierarchical rules"),
    ],
)
def test_mistakes_name_their_remedy(tmp_path, capsys, flags, message):
    prefix = write_corpus(tmp_path / "plain", random_tree_pairs(5, 3))
    assert (
        main(["generate", "--train", prefix, "--langs", "fr-en", "--out", str(tmp_path / "out"), *flags.split()]) == 2
    )
    assert message in capsys.readouterr().err
