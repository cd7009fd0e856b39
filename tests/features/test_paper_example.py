"""Sentence F2 and rule r4 of Braune et al. (2016), section 2.2: every value of Figures 2, 3 and 4."""

from collections import defaultdict

import pyarrow.parquet as pq
import pytest

from pipelines.cli import main
from rulesel_core.features.featurise import featurise
from rulesel_core.features.systems import choose_system

F2 = "Une étude de la pratique de l' ingénérie informatique ."
POS = "D N P D N P D N A PONCT"
FIGURE_1 = (
    "(SENT (NP (D Une) (N étude) (PP (P de) (NP (D la) (N pratique) (PP (P de) (D l') (N ingénérie))"
    " (AP (A informatique))))) (PONCT .))"
)

# The paper gives F2 only a gloss. The first translation yields r4; the second gives its source side a rarer rival.
R4 = ("A study on the software engineering process .", "0-0 1-1 2-2 3-3 4-6 5-5 6-5 7-5 8-4 9-7")
RIVAL = ("A study on the practice engineering software .", "0-0 1-1 2-2 3-3 4-4 5-5 6-5 7-5 8-6 9-7")

NONE = ""  # how a feature spells the paper's None

FIGURE_2_SOURCE = {"source_side": ["pratique [X,1] [X,2]"], "source_word": ["pratique", "[X,1]", "[X,2]"]}
FIGURE_2_TARGET = {
    "target_side": ["[X,2] [X,1] process"],
    "target_word": ["[X,2]", "[X,1]", "process"],
    "aligned_terminals": ["pratique process"],
    "aligned_holes": ["X1 X2", "X2 X1"],
    "most_frequent": ["true"],
}
FIGURE_3 = {
    "left1": ["la"],
    "left1_pos": ["D"],
    "left1_lemma": ["la"],
    "left2": ["de"],
    "left2_pos": ["P"],
    "left2_lemma": ["de"],
    "right1": ["."],
    "right1_pos": ["PONCT"],
    "right1_lemma": ["."],
    "right2": [NONE],
    "right2_pos": [NONE],
    "right2_lemma": [NONE],
}
FIGURE_4 = {
    "constituent_match": ["no_match"],
    "constituent": [NONE],
    "constituent_parent": [NONE],
    "lowest_parent": ["NP"],
    "span_width": ["5"],
}


@pytest.fixture(scope="module")
def r4(tmp_path_factory):
    """The row of r4's source side, and the number within it of the example that the paper describes."""
    folder = tmp_path_factory.mktemp("paper")
    factors = " ".join(f"{word}|{pos}|{word}" for word, pos in zip(F2.split(), POS.split(), strict=True))
    targets, links = zip(R4, R4, R4, RIVAL, strict=True)
    files = {"fr": [F2] * 4, "en": targets, "align": links, "fr.factors": [factors] * 4, "fr.trees": [FIGURE_1] * 4}
    for suffix, lines in files.items():
        (folder / f"f2.{suffix}").write_text("\n".join(lines) + "\n", encoding="utf-8")
    # r4's holes touch, and one covers a single word; the default grammar allows neither.
    grammar = ["--adjacent-source-holes", "--min-hole-source", "1", "--table-filter", "none"]
    assert main(["generate", "--train", f"{folder}/f2", "--langs", "fr-en", "--out", f"{folder}/data", *grammar]) == 0

    split = pq.read_table(folder / "data/train")
    [row] = split.take([split["source"].to_pylist().index("pratique [X,1] [X,2]")]).combine_chunks().to_batches()
    places = [
        (example["sentence"], example["hole1_start"], example["hole2_start"], example["hole2_length"])
        for example in row["examples"][0].as_py()
    ]
    return row, places.index((0, 5, 8, 1))


def by_template(features, ids):
    values = defaultdict(list)
    for name in features.vocabulary.names.take(ids).to_pylist():
        template, value = name.split("=", 1)
        values[template].append(value)
    return values


def test_r4_costs_0_and_its_rival_is_attached(r4):
    row, example = r4
    targets = [candidate["target"] for candidate in row["candidates"][0].as_py()]
    assert targets[0] == "[X,2] [X,1] process"
    assert "practice [X,1] [X,2]" in targets
    assert row["examples"][0][example]["correct"].as_py() == [0]


@pytest.mark.parametrize(
    ("system", "context"), [("LexGlob", FIGURE_3), ("SyntGlob", FIGURE_4), ("LexSyntGlob", FIGURE_3 | FIGURE_4)]
)
def test_features_are_those_of_the_figures_and_no_others(r4, system, context):
    row, example = r4
    features = featurise(row, choose_system(system, ("factors", "trees"), 2))
    assert by_template(features, features.fixed_ids(example)) == FIGURE_2_SOURCE | context

    crossed, uncrossed = features.candidate_ids(example, 0)
    assert by_template(features, crossed) == FIGURE_2_TARGET
    assert len(uncrossed) == 0

    rival = [candidate["target"] for candidate in row["candidates"][0].as_py()].index("practice [X,1] [X,2]")
    assert by_template(features, features.candidate_ids(example, rival)[0]) == {
        "target_side": ["practice [X,1] [X,2]"],
        "target_word": ["practice", "[X,1]", "[X,2]"],
        "aligned_terminals": ["pratique practice"],
        "aligned_holes": ["X1 X1", "X2 X2"],
    }
