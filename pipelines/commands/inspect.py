"""`rulesel inspect`: a source side's candidates and contexts, or a sentence's rules and why each was chosen."""

import argparse
import json
import re

from rulesel_core.base import storage
from rulesel_core.base.errors import UsageError
from rulesel_core.base.progress import say
from rulesel_core.dataset.manifest import MANIFEST, read_manifest
from rulesel_core.dataset.schema import SPLITS
from rulesel_core.model import load_model
from rulesel_core.model.card import CARD
from rulesel_core.rules.sides import with_labels
from rulesel_core.scoring import inspection
from rulesel_core.scoring.inspection import Json, shown_target
from rulesel_core.scoring.scorer import WITHOUT_TRANSLATIONS, Scoring, dataset_of, describe_lack
from rulesel_core.scoring.sentences import Sentence, from_strings

_OTHER_SETS_SHOWN = 8


def _count(text: str) -> int:
    if not text.isdecimal():
        raise argparse.ArgumentTypeError(f"{text!r} is not a number from 0")
    return int(text)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("folder", metavar="DATASET|MODEL", help="a sentence needs a model")
    parser.add_argument(
        "--source-side", metavar="SIDE", help="such as '[X,1] de [X,2]'; with a sentence, only its places"
    )
    parser.add_argument("--candidates", type=_count, metavar="N", help="to show (default: 20, or 3 in a sentence)")
    parser.add_argument("--json", action="store_true", help="print one JSON object")
    parser.add_argument("--dataset", help="where the model's rule table is, if it has moved")
    side = parser.add_argument_group("a source side")
    side.add_argument(
        "--hole-labels", metavar="LABELS", help="of string-to-tree rules, such as 'JJ NN' (default: the most frequent)"
    )
    side.add_argument("--contexts", type=_count, default=10, metavar="N", help="to show (default: %(default)s)")
    side.add_argument("--split", choices=SPLITS, default="train", help="where they come from (default: %(default)s)")
    sentence = parser.add_argument_group("a sentence")
    sentence.add_argument("--sentence", metavar="TEXT", help="tokenised as the training corpus was")
    sentence.add_argument("--factors", metavar="TEXT", help="word|POS|lemma for each token")
    sentence.add_argument("--tree", metavar="TEXT", help="in Penn brackets")
    sentence.add_argument("--features", type=_count, default=4, metavar="N", help="to show (default: %(default)s)")
    sentence.add_argument(
        "--places", type=_count, default=20, metavar="N", help="to show, the shortest first (default: %(default)s)"
    )
    sentence.add_argument("--all", action="store_true", help="show every place, even those with one candidate")


def _side(arguments: argparse.Namespace) -> str | None:
    return arguments.source_side and re.sub(r"[ \t]+", " ", arguments.source_side).strip(" ")


def _of_source_side(arguments: argparse.Namespace, is_model: bool) -> Json:
    if is_model:
        dataset, manifest = dataset_of(load_model(arguments.folder), arguments.folder, arguments.dataset)
    else:
        dataset, manifest = arguments.folder, read_manifest(arguments.folder)
    source = _side(arguments) or ""
    labels = arguments.hole_labels and " ".join(re.findall(r"[^ \t]+", arguments.hole_labels))
    if labels and not manifest.settings.grammar.labelled:
        raise UsageError(f"The rules of {dataset} have no labels. Leave out --hole-labels.")
    found = inspection.describe_source_side(dataset, manifest, source, arguments.split, arguments.contexts, labels)
    if found is None and labels is not None:
        raise UsageError(
            f"The rule table of {dataset} has no source side {source!r} with the hole labels {labels!r}. "
            "Leave out --hole-labels to see which it has."
        )
    if found is None:
        raise UsageError(
            f"The rule table of {dataset} has no source side {source!r}. Spell its words as the corpus does, and its "
            "holes as [X,1] and [X,2] from left to right."
        )
    limit = arguments.candidates if arguments.candidates is not None else None if arguments.json else 20
    return {**found, "candidate_count": len(found["candidates"]), "candidates": found["candidates"][:limit]}


def _print_source_side(found: Json) -> None:
    print(with_labels(found["source"], found.get("hole_labels")))
    print(f"{found['candidate_count']:,} candidates, from {found['source_pairs']:,} training pairs")
    if others := found.get("other_hole_labels"):
        listed = [*map(repr, others[:_OTHER_SETS_SHOWN]), *(["…"] if len(others) > _OTHER_SETS_SHOWN else [])]
        print(f"Other candidate sets of this side ({len(others):,}) have --hole-labels {' '.join(listed)}")
    print()
    print("  p(target | source)      Pairs  Target side")
    for rule in found["candidates"]:
        print(f"  {rule['p_target_given_source']:>18.4f}  {rule['pairs']:>9,}  {shown_target(rule)}")
    if hidden := found["candidate_count"] - len(found["candidates"]):
        print(f"  and {hidden:,} more")
    if found["contexts"]:
        print("\n  Sentence  ⟦span⟧ with its ⟨holes⟩  →  what was extracted there")
    for shown in found["contexts"]:
        print(f"  {shown['sentence']:>8}  {shown['context']}  →  {'  /  '.join(shown['correct'])}")


def _of_sentence(arguments: argparse.Namespace) -> Json:
    scoring = Scoring(arguments.folder, arguments.dataset)
    (sentence,) = from_strings([Sentence(arguments.sentence, arguments.factors, arguments.tree)])
    for annotation in sentence.lacking(scoring.annotations):
        say(f"Note: {describe_lack(annotation, 1)} Add --{'tree' if annotation == 'trees' else annotation}.")
    if scoring.model.system.sees_reference:
        say(f"Note: {WITHOUT_TRANSLATIONS}")
    (scored,) = scoring.scored(sentence)
    rows, words = scored.matches.rows, sentence.pairs["source"][0].as_py()
    places = list(inspection.places_in_sentence(scored, _side(arguments)))
    shown = places
    if not arguments.all:
        widths = rows.column("examples").flatten().field("span_width").to_numpy()
        ambiguous = [place for place in places if len(place[1]) > 1 or arguments.source_side]
        shortest = {example for example, _ in sorted(ambiguous, key=lambda place: widths[place[0]])[: arguments.places]}
        shown = [place for place in ambiguous if place[0] in shortest]
    candidates = arguments.candidates if arguments.candidates is not None else None if arguments.json else 3
    described = [
        inspection.describe_place(
            scoring.model, inspection.one_example(rows, example), probabilities, words, candidates, arguments.features
        )
        for example, probabilities in shown
    ]
    return {"sentence": " ".join(words), "place_count": len(places), "places": described}


def _print_sentence(found: Json) -> None:
    hint = "; --all shows every one" if len(found["places"]) < found["place_count"] else ""
    print(
        f"{found['sentence']}\n{len(found['places']):,} of the {found['place_count']:,} places where rules match{hint}"
    )
    for place in found["places"]:
        labels = place.get("hole_labels")
        holes = "".join(
            f"   {with_labels(f'[X,{number}]', labels)} = {hole['words']}"
            for number, hole in enumerate(place["holes"], 1)
        )
        last = place["span_start"] + place["span_width"] - 1
        print(f"\n{with_labels(place['source'], labels)}   at {place['span_start']}-{last}{holes}\n  Model  Table")
        for candidate in place["candidates"]:
            target = shown_target(candidate, labels)
            print(f"  {candidate['probability']:.3f}  {candidate['p_target_given_source']:.3f}  {target}")
        if hidden := place["candidate_count"] - len(place["candidates"]):
            print(f"  and {hidden:,} more")
        if place["features"]:
            print("  Why the first and not the second, in log-odds:")
        for feature in place["features"]:
            is_for = (feature["effect"] > 0) == (feature["of"] == "first")
            reason = f"{'for' if is_for else 'against'} the {feature['of']}"
            print(f"  {feature['effect']:>+5.2f}  {reason:<18}  {feature['feature']}")


def run(arguments: argparse.Namespace) -> None:
    is_model = storage.exists(storage.join(arguments.folder, CARD))
    if arguments.sentence is None:
        if arguments.source_side is None:
            raise UsageError("There is nothing to look into. Give --source-side SIDE, or a model and --sentence TEXT.")
        found, show = _of_source_side(arguments, is_model), _print_source_side
    elif arguments.hole_labels is not None:
        raise UsageError("--hole-labels does not apply to a sentence. Leave it out.")
    elif storage.exists(storage.join(arguments.folder, MANIFEST)):
        raise UsageError(f"{arguments.folder} is a dataset. To score a sentence, name a model.")
    else:
        found, show = _of_sentence(arguments), _print_sentence
    if arguments.json:
        print(json.dumps(found, indent=1))
    else:
        show(found)
