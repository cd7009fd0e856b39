"""Small rule tables for the decoder, written out or made at random."""

from rulesel_core.rules.sides import format_side
from rulesel_core.scoring.sentences import from_strings
from rulesel_core.translation.decoding import Decoder
from tests.helpers.exhaustive import SCORES

SOURCE_WORDS = ["a", "b", "[X,1]", "|||"]


TARGET_WORDS = ["u", "v", "w", "<s>", "[X,2]"]


LABELS = ["NP", "VP", "S"]


def rule(source, target, probability=0.5, **more):
    counts = dict.fromkeys(("count", "source_count", "target_count", "pairs", "source_pairs", "target_pairs"), 1)
    return {"source": source, "target": target, "links": "", **dict.fromkeys(SCORES, probability), **counts, **more}


def random_rules(chance, labelled):
    sides = [[word] for word in SOURCE_WORDS[:3]]
    while len(sides) < 14:
        side = chance.choices([*SOURCE_WORDS, 0], [3, 3, 1, 1, 7], k=chance.randint(2, 3))
        if labelled or side.count(0) < len(side):
            sides.append(side)
    rules = {}
    for side in sides:
        holes = list(range(1, side.count(0) + 1))
        numbers = iter(holes)
        source = format_side(symbol or next(numbers) for symbol in side)
        for _ in range(chance.randint(1, 3)):
            target = holes + chance.choices(TARGET_WORDS, k=chance.randint(0 if holes else 1, 2))
            chance.shuffle(target)
            labels = {"hole_labels": " ".join(chance.choices(LABELS[:2], k=len(holes))), "label": chance.choice(LABELS)}
            one = rule(source, format_side(target), **(labels if labelled else {}))
            key = repr(one)
            one |= {name: chance.uniform(0.01, 1) for name in SCORES}
            rules[key] = one | {name: chance.randint(1, 9) for name in ("pairs", "source_pairs", "target_pairs")}
    return list(rules.values())


def translate(system, sentences, n=1, workers=1):
    return Decoder(system, workers).prepare(from_strings(sentences)).decode(n=n)
