"""The decoder features of Huck et al. (2014): against exhaustive search, and on sums worked out from the paper."""

import functools
import math
import random
from collections import Counter
from dataclasses import replace

import pyarrow as pa
import pytest

from rulesel_core.base.errors import UsageError
from rulesel_core.dataset.manifest import Manifest, read_manifest, write_manifest
from rulesel_core.dataset.schema import rule_schema
from rulesel_core.dataset.writer import write_row_groups
from rulesel_core.experiment.soft_syntax_systems import SOFT_SYNTAX_SYSTEMS
from rulesel_core.rules.grammar import GRAMMARS, GhkmGrammar, Settings
from rulesel_core.rules.sides import parse_side
from rulesel_core.scoring.sentences import Sentence
from rulesel_core.translation.language_model import estimate
from rulesel_core.translation.system import new_system
from tests.helpers.exhaustive import assert_equals_exhaustive
from tests.helpers.plain_corpus import _random_tree, format_tree
from tests.helpers.plain_labels import TABLE_1, preferences, relaxed, source_constraints
from tests.helpers.small_tables import SOURCE_WORDS, TARGET_WORDS, random_rules, rule, translate

BOTH = Settings(GhkmGrammar(strip_labels=True), label_vectors=("source", "target"))
LABELLED = Settings(GRAMMARS["ghkm"], label_vectors=("source",))


@pytest.fixture(scope="module")
def language_model(tmp_path_factory):
    path, chance = tmp_path_factory.mktemp("lm") / "lm.arpa", random.Random(0)
    estimate([chance.choices(TARGET_WORDS, [5, 4, 3, 1, 1], k=chance.randint(1, 8)) for _ in range(80)], path, 2)
    return str(path)


def write_table(folder, rules, settings):
    rules = sorted(rules, key=lambda one: (one["source"], one.get("hole_labels")))
    batch = pa.RecordBatch.from_pylist(rules, rule_schema(settings))
    shards = {"rules": [write_row_groups(str(folder), "rules/part-0.parquet", [batch])]}
    labels = {"target_labels": {"unknown": {"NP": 3, "VP": 1}}} if settings.grammar.labelled else {}
    facts = settings, ("fr", "en"), ("trees",), {"train": repr(rules)}, 0, 0, len(rules), 0, {}, shards, {}
    write_manifest(str(folder), Manifest(*facts, extras=labels))
    return str(folder)


def listed(counts):
    return [{"labels": list(labels), "count": count} for labels, count in counts.items()]


def tree_of(sentence):
    tree = [(node["start"], node["end"], node["label"]) for node in sentence["source_tree"] or ()]
    return relaxed(tree, len(sentence["source"])) if tree else []


def random_case(folder, settings, seed):
    """A table, sentences of which the last has no tree, and how often each label is on a span of theirs."""
    chance, sentences, seen = random.Random(seed), [], Counter()
    for length in (1, 3, 3, 4, 4, 4):
        words, tree = chance.choices([*SOURCE_WORDS, "new"], [4, 4, 1, 1, 1], k=length), _random_tree(chance, 0, length)
        sentences.append(Sentence(" ".join(words), tree=format_tree(tree, words)))
        seen.update(label for *_, label in set(relaxed(tree, length)))
    rules = random_rules(chance, settings.grammar.labelled)
    for one in rules:
        width = 1 + sum(isinstance(symbol, int) for symbol in parse_side(one["source"]))
        for column, labels, most in (
            ("target_preferences", ["A", "B", "C", None], 6),
            ("source_labels", [*sorted(seen.elements()), None, "unseen"], 25),
        ):
            vectors = (tuple(chance.choices(labels, k=width)) for _ in range(chance.randint(0, most)))
            one[column] = listed({vector: chance.uniform(0.1, 3) for vector in vectors})
        one["count"] = sum(vector["count"] for vector in one["target_preferences"]) + chance.uniform(0.1, 1)
    return write_table(folder, rules, settings), [*sentences, Sentence(sentences[-1].text)], seen


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize(
    ("name", "settings"),
    [
        *((name, BOTH if system.preferences is not None else LABELLED) for name, system in SOFT_SYNTAX_SYSTEMS.items()),
        ("HardSource", replace(BOTH, grammar=GRAMMARS["hiero"])),
        ("Preference", replace(BOTH, grammar=GRAMMARS["hiero"])),
    ],
)
def test_systems_equal_exhaustive_search(name, settings, seed, language_model, tmp_path):
    dataset, sentences, seen = random_case(tmp_path, settings, seed)
    copies = 400 if name.endswith("1000") else 40
    (tmp_path / "dev.fr").write_text("".join(f"{one.text}\n" for one in sentences[:-1]) * copies)
    (tmp_path / "dev.fr.trees").write_text("".join(f"{one.tree}\n" for one in sentences[:-1]) * copies)
    core = {
        "SparseSource": set(seen),
        "SparseSource:non-composite": {label for label in seen if label.isalpha()},
        "SparseSource:dev-min-occ100": {label for label in seen if seen[label] >= 3},
        "SparseSource:dev-min-occ1000": {label for label in seen if seen[label] >= 3},
    }.get(name, ())
    plain = []
    if "Preference" in name:
        plain.append(lambda node, _: preferences(node, hard=name.startswith("Hard")))
    if "Source" in name:
        plain.append(lambda node, sentence: source_constraints(node, tree_of(sentence), name == "HardSource", core))

    declared = SOFT_SYNTAX_SYSTEMS[name]
    declared.check(read_manifest(dataset))
    system = new_system(dataset, language_model, features=declared.features(str(tmp_path / "dev.fr")))
    kinds, chance = ("lhs_match", "lhs_mismatch", "rhs_match", "rhs_mismatch"), random.Random(seed)
    names = [*system.weights, *(f"source_{kind}:{label}" for kind in kinds for label in sorted(core))]
    weights = {name: chance.uniform(-1, 1) for name in names} | {"unknown_words": -5}
    best = assert_equals_exhaustive(system, sentences, plain, weights)
    assert any(":" in name for values in best for name in values) == bool(core)


def test_preferences_follow_equations_1_to_6(language_model, tmp_path):
    rules = [
        rule("a", "u", count=4, target_preferences=listed({("NN",): 3, ("VB",): 1})),
        rule("b", "v", count=1, target_preferences=listed({("JJ",): 1})),
        rule("c [X,1]", "w [X,1]", count=10, target_preferences=listed({("NP", "NN"): 8, ("VP", "VB"): 2})),
        rule("d [X,1]", "[X,1] u", count=2, target_preferences=listed({("S", "VP"): 1, ("S", "PP"): 1})),
    ]
    dataset = write_table(tmp_path, rules, BOTH)
    found = translate(new_system(dataset, language_model, features=["preferences"]), ["d c a", "d c b", "c new"])
    assert found.best == ["w u u", "w v u", "w new"]
    # t_syn(c a) = 0.8 * 0.75 + 0.2 * 0.25 = 0.65, of which VP has 0.05. Then t_syn(d c a) = 0.5 * 0.05 / 0.65.
    expected = [(math.log(0.65) + math.log(0.5 * 0.05 / 0.65), 0), (0, 2), (0, 0)]
    for at, pair in enumerate(expected):
        values = Counter(found.values(at))
        assert (values["preference"], values["preference_mismatch"]) == pytest.approx(pair, abs=1e-5)
    hard = translate(new_system(dataset, language_model, features=["preferences:hard=true"]), ["d c a", "c b"])
    assert hard.best == ["w u u", "c v"]


@pytest.mark.parametrize(
    ("tree", "dense", "sparse"),
    [
        ("(PP (IN between) (NP (NN a) (CC and) (NN b)))", (1, 0, 0), {"rhs_match:NN": 2, "lhs_mismatch:PP": 1}),
        ("(PP (IN between) (NP (NN a) (CC and) (NNP b)))", (0, 0, 0), {"rhs_match:NN": 1, "lhs_mismatch:PP": 1}),
        ("(PP (IN between) (NP (CD a) (CC and) (NN b)))", (0, 0, 1), {"rhs_match:NN": 1, "lhs_mismatch:PP": 1}),
        ("(NN (RB between) (QP (CD a) (CC and) (CD b)))", (0, 1, 2), {"lhs_mismatch:NN": 1}),
    ],
)
def test_source_constraints_on_table_1(tree, dense, sparse, language_model, tmp_path):
    between = rule("between [X,1] and [X,2]", "zwischen [X,2] und [X,1]", count=15, source_labels=listed(TABLE_1))
    (tmp_path / "core").write_text("PP\nNN\n")
    feature = f"source-labels:sparse=listed,labels={tmp_path / 'core'}"
    system = new_system(write_table(tmp_path, [between], BOTH), language_model, features=[feature])
    found = translate(system, [Sentence("between a and b", tree=tree)])
    values = Counter(found.values(0))
    assert found.best == ["zwischen b und a"]
    assert (values["source_match"], values["source_lhs_mismatch"], values["source_rhs_mismatches"]) == dense
    assert {name.removeprefix("source_"): value for name, value in values.items() if ":" in name} == sparse

    (tmp_path / "core").write_text("PP\n")
    with pytest.raises(UsageError, match=r"labels .*core of the feature source-labels is not the one"):
        translate(system, ["a"])


def test_bad_settings_name_the_remedy(language_model, tmp_path):
    plain = write_table(tmp_path / "plain", [rule("a", "u", label="S", hole_labels="")], Settings(GRAMMARS["ghkm"]))
    both = write_table(tmp_path / "both", [rule("a", "u")], BOTH)
    (tmp_path / "dev.fr").write_text("a\n")
    build = functools.partial(new_system, language_model=language_model)
    for dataset, feature, message in [
        (plain, "source-labels", "with --label-vectors source"),
        (plain, "preferences", "with --strip-labels --label-vectors target"),
        (both, "preferences:hard=yes", "true or false"),
        (both, "source-labels:sparse=some", "Choose all, non-composite"),
        (both, "source-labels:sparse=dev-min-occ5", "dev=FILE"),
        (both, "source-labels:sparse=listed", "labels=FILE"),
        (both, f"source-labels:sparse=listed,labels={tmp_path}/none", "Cannot read"),
        (both, f"source-labels:sparse=dev-min-occ5,dev={tmp_path}/dev.fr", "has no trees"),
    ]:
        with pytest.raises(UsageError, match=message):
            build(dataset, features=[feature])
    with pytest.raises(UsageError, match="SoftSource needs source label vectors"):
        SOFT_SYNTAX_SYSTEMS["SoftSource"].check(read_manifest(plain))
