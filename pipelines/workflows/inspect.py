"""A source side's candidates and contexts, or a sentence's rules and why each was chosen."""

import re
from dataclasses import KW_ONLY, dataclass

from pipelines.workflows.calling import workflow
from pipelines.workflows.sentences import RawOrPrepared
from pipelines.workflows.settings import OptionalPath, Path, SettingGroup, setting
from rulesel_core.base import storage
from rulesel_core.base.descriptions import part_of_run
from rulesel_core.base.errors import UsageError
from rulesel_core.base.progress import say
from rulesel_core.dataset.manifest import MANIFEST, read_manifest
from rulesel_core.dataset.schema import SPLITS
from rulesel_core.model import load_model
from rulesel_core.model.card import CARD
from rulesel_core.scoring import inspection
from rulesel_core.scoring.inspection import Json
from rulesel_core.scoring.scorer import WITHOUT_TRANSLATIONS, Scoring, dataset_of, describe_lack
from rulesel_core.scoring.sentences import Sentence
from rulesel_core.scoring.word_inspection import describe_word, describe_words

_COUNTS = (0, 10**18)


@dataclass(kw_only=True)
class OfSourceSide(SettingGroup):
    """A source side."""

    source_side: str | None = setting(
        "the side to show, such as '[X,1] de [X,2]'; with a sentence, only its places", metavar="SIDE"
    )
    hole_labels: str | None = setting(
        "which string-to-tree rules to show, such as 'JJ NN' (default: the most frequent)", metavar="LABELS"
    )
    contexts: int = setting("how many of its examples to show", 10, within=_COUNTS)
    split: str = setting("where they come from", "train", choices=SPLITS)


@dataclass(kw_only=True)
class OfSentence(SettingGroup):
    """A sentence."""

    sentence: str | None = setting("the sentence to show: raw, or tokenised as the training corpus was", metavar="TEXT")
    factors: str | None = setting("the sentence as word|POS|lemma for each token", metavar="TEXT")
    tree: str | None = setting("the sentence's tree, in Penn brackets", metavar="TEXT")
    features: int = setting("how many to show for each place", 4, within=_COUNTS)
    places: int = setting("how many to show, the shortest first", 20, within=_COUNTS)
    all: bool = setting("show every place, even those with one candidate", False)


@dataclass
class InspectSettings(OfSourceSide, OfSentence, RawOrPrepared):
    folder: Path = setting("a dataset, a model, or the folder of a run; a sentence needs a model", required=True)
    _: KW_ONLY
    candidates: int | None = setting("how many to show (default: 20, or 3 in a sentence; as JSON, all)", within=_COUNTS)
    dataset: OptionalPath = setting("where the model's rule table is, if it has moved", of_run="dataset")


@workflow(InspectSettings)
def inspect(given: InspectSettings) -> Json:
    """Describe a source side, or the places of a sentence. Without `candidates`, all are listed."""
    if given.sentence is None:
        if given.source_side is None:
            raise UsageError("There is nothing to look into. Give --source-side SIDE, or a model and --sentence TEXT.")
        return _of_source_side(given)
    if given.hole_labels is not None:
        raise UsageError("--hole-labels does not apply to a sentence. Leave it out.")
    if storage.exists(storage.join(given.folder, MANIFEST)):
        raise UsageError(f"{given.folder} is a dataset. To score a sentence, name a model.")
    return _of_sentence(given)


def _side(given: InspectSettings) -> str | None:
    return given.source_side and re.sub(r"[ \t]+", " ", given.source_side).strip(" ")


def _of_source_side(given: InspectSettings) -> Json:
    source = _side(given) or ""
    if storage.exists(storage.join(given.folder, CARD)):
        model = load_model(given.folder)
        if model.system.of_words:
            if (word := describe_word(model, source)) is None:
                raise UsageError(f"The model's training pairs have no word {source!r}. Give one, spelt as they do.")
            return _shortened(word, given)
        dataset, manifest = dataset_of(model, given.folder, given.dataset)
    else:
        dataset = part_of_run(given.folder, "dataset")
        manifest = read_manifest(dataset)
    labels = given.hole_labels and " ".join(re.findall(r"[^ \t]+", given.hole_labels))
    if labels and not manifest.settings.grammar.labelled:
        raise UsageError(f"The rules of {dataset} have no labels. Leave out --hole-labels.")
    found = inspection.describe_source_side(dataset, manifest, source, given.split, given.contexts, labels)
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
    return _shortened(found, given)


def _shortened(found: Json, given: InspectSettings) -> Json:
    return {**found, "candidate_count": len(found["candidates"]), "candidates": found["candidates"][: given.candidates]}


def _of_sentence(given: InspectSettings) -> Json:
    scoring = Scoring(given.folder, given.dataset, words=True)
    (sentence,), _ = scoring.reader(given.is_raw).from_strings(
        Sentence(given.sentence or "", given.factors, given.tree)
    )
    for annotation in sentence.lacking(scoring.annotations):
        say(f"Note: {describe_lack(annotation, 1)} Add --{'tree' if annotation == 'trees' else annotation}.")
    if scoring.model.system.sees_reference:
        say(f"Note: {WITHOUT_TRANSLATIONS}")
    words = sentence.pairs["source"][0].as_py()
    if scoring.model.system.of_words:
        known = describe_words(scoring.model, sentence.pairs, given.candidates, given.features)
        chosen = [place for place in known if _side(given) in (None, place["source"])]
        listed = chosen if given.all else chosen[: given.places]
        return {"sentence": " ".join(words), "place_count": len(chosen), "places": listed}
    (scored,) = scoring.scored(sentence)
    rows = scored.matches.rows
    places = list(inspection.places_in_sentence(scored, _side(given)))
    shown = places
    if not given.all:
        widths = rows.column("examples").flatten().field("span_width").to_numpy()
        ambiguous = [place for place in places if len(place[1]) > 1 or given.source_side]
        shortest = {example for example, _ in sorted(ambiguous, key=lambda place: widths[place[0]])[: given.places]}
        shown = [place for place in ambiguous if place[0] in shortest]
    described = [
        inspection.describe_place(
            scoring.model, inspection.one_example(rows, example), probabilities, words, given.candidates, given.features
        )
        for example, probabilities in shown
    ]
    return {"sentence": " ".join(words), "place_count": len(places), "places": described}
