"""Truecasing and recasing. All text here is model-written."""

import pytest

from rulesel_core.prepare.casing import capitalised_words
from rulesel_core.prepare.conventions import TextConventions

CAPITALISED = "Paris I HIV"


def test_the_usual_form_is_the_most_frequent_within_sentences():
    lines = [
        "The cat saw Paris . The dog saw Paris and paris",
        '" The end " came , I said',
        "The Big Cat Of London",
        "A Bill paid the bill for HIV",
    ]
    assert capitalised_words(lines) == ["Paris", "HIV", "I"]


@pytest.mark.parametrize(
    ("line", "expected"),
    [
        ("The Cat sat . Then I left", "the Cat sat . then I left"),
        ("Paris is old", "Paris is old"),
        ("I see", "I see"),
        ('[ " Étude " ]', '[ " étude " ]'),
        ("&quot; Well", "&quot; well"),
        ("BACKGROUND . McCoy came", "BACKGROUND . McCoy came"),
        ("12 Angry men", "12 Angry men"),
        ("", ""),
    ],
)
def test_truecasing_changes_only_the_start_of_a_sentence(line, expected):
    conventions = TextConventions(truecase=True, capitalised=CAPITALISED)
    assert conventions.spelled(line) == conventions.spelled(expected) == expected


@pytest.mark.parametrize(
    ("source", "translation", "expected"),
    [
        ("Je vois paris .", "i see paris .", "I see Paris ."),
        ("le chat", "the cat", "the cat"),
        ("« Été »", '" été "', '" Été "'),
        ("Oui . Non .", "yes . no .", "Yes . No ."),
        ("Voir al . ici", "see al . here", "See al . here"),
        ("Il voit McCoy et Hand", "he sees mccoy and hand", "He sees McCoy and hand"),
        ("Trois chiens", "3 dogs", "3 dogs"),
        ("3 chiens de Rex", "three dogs", "Three dogs"),
        ("3 chiens", "three dogs", "three dogs"),
        ("猫", "cat", "Cat"),
        ("", "", ""),
    ],
)
def test_recasing_a_lowercased_translation(source, translation, expected):
    conventions = TextConventions(lowercase=True, capitalised=CAPITALISED)
    assert conventions.recased(translation, source, is_known=lambda word: word != "mccoy") == expected


def test_a_cased_system_keeps_its_own_choices():
    conventions = TextConventions(truecase=True, capitalised=CAPITALISED)
    assert conventions.recased("mRNA of paris", "ARN de Paris", lambda word: True) == "mRNA of paris"
