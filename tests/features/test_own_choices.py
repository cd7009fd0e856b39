"""Short of a model of their own, users choose templates, bring factors, and go on from a model's weights."""

import importlib.util
import random
from pathlib import Path

import numpy as np
import pytest

import rulesel
from rulesel_core.features.systems import choose_system
from rulesel_core.model import load_model
from tests.helpers.plain_reading import as_rows

QUICK = {"learner": "softmax", "bits": 14, "workers": 1, "quiet": True}
EVERY = set(choose_system("rich", ["factors", "trees"], 2).templates)


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("rich:-left2-right2", EVERY - {"left2", "right2"}),
        ("Rich:-lemma-holeN_first", {name for name in EVERY if "lemma" not in name} - {"hole1_first", "hole2_first"}),
        ("rich:target_word+left1", {"target_word", "left1"}),
        ("rich:statistics+lexical-pos-lemma-left2", {"left1", "right1", "right2", *(n for n in EVERY if "leave" in n)}),
        ("SyntPrun:7:target_side+span_width", {"target_side", "span_width"}),
    ],
)
def test_templates_are_chosen_by_name(name, expected):
    system = choose_system(name, ["factors", "trees"], 2)
    assert set(system.templates) == expected and set(system.uncrossed) <= expected
    assert system.name.lower() == name.lower()


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("rich:-lef1", "Did you mean left1"),
        ("LexGlob:-span_width", "has no template, group or factor 'span_width'"),
        ("rich:left1", "no template that tells candidates apart"),
        ("rich:shape+left1_pos", "which this dataset does not fill"),
    ],
)
def test_a_bad_choice_is_explained(name, message):
    with pytest.raises(rulesel.UsageError, match=message):
        choose_system(name, [], 2)


def write_gendered(prefix, seed, count):
    """`il` is `he` or `it` by the class of the word before it. No word comes twice, so only its class can tell."""
    chance = random.Random(seed)
    classes = chance.choices(["he", "it"], k=count)
    columns = {
        "fr": [f"w{seed}x{n} il" for n in range(count)],
        "fr.factors": [f"w{seed}x{n}|{one}|N|m{n % 3} il|-|P|-" for n, one in enumerate(classes)],
        "en": [f"w {one}" for one in classes],
        "align": ["0-0 1-1"] * count,
    }
    for ending, lines in columns.items():
        Path(f"{prefix}.{ending}").write_text("".join(f"{line}\n" for line in lines))
    return classes


def test_an_own_factor_is_context_from_the_corpus_to_the_translation(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_gendered("train", 1, 80)
    classes = write_gendered("dev", 2, 20)
    corpus = {"train": "train", "dev": "dev", "langs": "fr-en", "table_filter": "none", "quiet": True}
    with pytest.raises(rulesel.UsageError, match="names 3 factors"):
        rulesel.generate(**corpus, factor_order="word,class,pos", out="dataset")
    dataset = rulesel.generate(**corpus, factor_order="word,class,pos,morph", out="dataset")

    columns = ["sentence", "left1_class", "left1_pos", "left1_morph", "left1_lemma"]
    (batch,) = dataset.by_sentence("dev", groups=["lexical"])
    assert batch.sentences["class"].to_pylist() == [[one, "-"] for one in classes]
    for rows in (as_rows(dataset.flat("dev")), batch.candidates.to_pylist()):
        found = {tuple(row[name] for name in columns) for row in rows if row["source"] == "il"}
        assert found == {(n, one, "N", f"m{n % 3}", None) for n, one in enumerate(classes)}
    assert "left1_class" not in next(dataset.flat(groups=["shape"])).schema.names

    model = rulesel.train(dataset, **QUICK, out="model")
    assert model["dev_accuracy"] == 1 == rulesel.evaluate(rulesel.Scorer(model), dataset)["accuracy"]
    assert rulesel.train(dataset, system="rich:-class", **QUICK, out="without")["dev_accuracy"] < 0.8

    new = [rulesel.Sentence("new il", f"new|{one}|N|m0 il|-|P|-") for one in ("he", "it")]
    rows = [row for row in as_rows(rulesel.Scorer(model).score(new)) if row["source"] == "il"]
    assert [row["target"] for row in rows if row["probability"] > 0.5] == ["he", "it"]
    if importlib.util.find_spec("kenlm"):
        system = rulesel.tune(dataset, model=model, train="train", dev="dev", lm_order=2, iterations=1, out="system")
        assert [line.split()[1] for line in rulesel.translate(system, source="dev.fr")] == classes
        Path("dev.fr.factors").write_text(Path("dev.fr.factors").read_text().replace("|N|", "|").replace("|P|", "|"))
        with pytest.raises(rulesel.UsageError, match=r"Give word\|class\|pos\|morph"):
            rulesel.translate(system, source="dev.fr")


@pytest.mark.parametrize("learner", ["softmax", "vw"])
def test_training_goes_on_from_a_models_weights(among_small_parts, sample_dataset, learner):
    options = QUICK | {"learner": learner, "passes": 1}
    small = rulesel.train("dataset", system="rich:-left2", **options, out="small")
    adapted = rulesel.train(sample_dataset, start=small, passes=1, workers=1, out="adapted")
    first = adapted["checks"][0]
    assert (first["passes"], first["dev_accuracy"]) == (0, rulesel.evaluate(small, sample_dataset)["accuracy"])
    assert adapted["dev_accuracy"] > first["dev_accuracy"]
    assert (adapted["system"], adapted["learner"]) == ("rich:-left2", learner)

    tiny = rulesel.train(sample_dataset, start=small, passes=1, learning_rate=1e-9, workers=1, out="unmoved")
    assert np.allclose(load_model(tiny.url).weights, load_model(small.url).weights, atol=1e-5)
    with pytest.raises(rulesel.UsageError, match="leave --bits out"):
        rulesel.train(sample_dataset, start=small, bits=12, out="other")


def test_weights_that_mean_nothing_on_another_table_are_refused(among_small_parts, sample_dataset):
    local = rulesel.train("dataset", system="LexLoc", **QUICK, passes=1, out="local")
    with pytest.raises(rulesel.UsageError, match="mean nothing"):
        rulesel.train(sample_dataset, start=local, out="adapted")
