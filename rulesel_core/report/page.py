"""One self-contained HTML page about a dataset and, if there is one, its model."""

from importlib import resources

from rulesel_core import __version__
from rulesel_core.base import storage
from rulesel_core.base.machine import usable_cores
from rulesel_core.base.outputs import in_the_way
from rulesel_core.dataset.manifest import Manifest, read_manifest
from rulesel_core.dataset.reader import row_groups
from rulesel_core.export.output import open_output
from rulesel_core.model import Model, load_model
from rulesel_core.report import sections, survey
from rulesel_core.report.markup import Markup, tag
from rulesel_core.scoring.evaluation import summarise
from rulesel_core.scoring.inspection import rules_of
from rulesel_core.scoring.ranking import outcomes_on, ranker

REPORT = "report.html"

# The page needs no script and nothing from elsewhere, so the browser is told to allow none.
_HEAD = Markup(
    '<meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">'
    """<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'">"""
)


def refuse_foreign_page(url: str) -> None:
    """For a page that a command writes unasked. One of ours is known by its beginning."""
    start = f'<!DOCTYPE html>\n<html lang="en"><head>{_HEAD}<title>'.encode()
    if storage.exists(url) and not (storage.is_file(url) and storage.read_range(url, 0, len(start)) == start):
        raise in_the_way(url)


def _cards(dataset: str, manifest: Manifest, model: Model | None, split: str) -> list[Markup]:
    workers, groups = usable_cores(), row_groups(dataset, manifest, split)
    spread, sides = survey.census(row_groups(dataset, manifest, "train"), workers)
    # On the training split a model's scores would flatter it.
    judged = model if split != "train" and manifest.splits[split].ambiguous else None
    of_words = model is not None and model.system.of_words
    shown = survey.telling_examples(groups, None if of_words else judged)
    rules = rules_of(dataset, manifest, {one.source for one in shown} | {side.source for side in sides})

    cards = [sections.counts(manifest)]
    if judged is not None:
        results, system = summarise(outcomes_on(judged, dataset, manifest, split, workers)), judged.system.name
        cards.insert(0, sections.headline(results, system, split))
    if judged is not None and not of_words:
        cards.append(sections.accuracy_by("Accuracy by kind of rule", results["by_kind"], system))
    if shown:
        cards.append(sections.examples(shown, rules, split))
    if model is not None:
        dev = manifest.stats()["splits"].get("dev", {})
        if of_words and dev:  # whose examples are others
            dev = summarise(outcomes_on(model, dataset, manifest, "dev", workers))
        cards.append(sections.learning_curve(model.card, dev.get("most_frequent_accuracy")))
    if judged is not None:
        cards.append(sections.accuracy_by("Accuracy by number of candidates", results["by_candidates"], system))
    if any(spread):
        cards.append(sections.candidates_per_example(spread))
    return [*cards, sections.ambiguous_sides(sides, rules), sections.rejections(manifest)]


def _summary(manifest: Manifest, model: Model | None) -> str:
    settings = manifest.settings
    facts = [f"{manifest.rules:,} rules for {manifest.source_sides:,} source sides"]
    facts += [f"grammar {settings.grammar.name}", f"table filter {settings.table_filter}"]
    facts += [f"top {settings.top}"] if settings.top else []
    facts += [f"source {' and '.join(manifest.annotations)}"] if manifest.annotations else []
    facts += [f"system {model.system.name}, learnt by {model.card.recipe.learner}"] if model else []
    if model and (draw := model.card.recipe.draw):
        facts.append(f"each pass drew {draw.describe()}")
    return " · ".join(facts)


def write_report(dataset: str, model: str | None, out: str, split: str | None = None) -> None:
    """`split` is where accuracy and examples come from: by default dev, or else test, or else train."""
    manifest = read_manifest(dataset)
    loaded = None if model is None else load_model(model)
    if loaded is not None:
        loaded = ranker(loaded, manifest, dataset)
    split = split or next(name for name in ("dev", "test", "train") if name in manifest.splits)
    title = f"Rule selection, {' → '.join(manifest.languages)}"
    write_page(out, title, _summary(manifest, loaded), _cards(dataset, manifest, loaded, split), manifest.table_id)


def write_page(out: str, title: str, summary: str, cards: list[Markup], table_id: str) -> None:
    style = Markup(resources.files(__package__).joinpath("report.css").read_text(encoding="utf-8"))
    body = [
        tag("header", tag("h1", title), tag("p", summary)),
        tag("main", cards),
        tag("footer", f"rulesel {__version__} · rule table {table_id}"),
    ]
    page = tag("html", tag("head", _HEAD, tag("title", title), tag("style", style)), tag("body", body), lang="en")
    with open_output(out) as stream:
        stream.write(f"<!DOCTYPE html>\n{page}\n".encode())
