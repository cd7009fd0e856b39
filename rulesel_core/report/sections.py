"""The cards of the report, each made from figures that are already known."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from rulesel_core.dataset.manifest import REJECTED, Manifest
from rulesel_core.model.card import ModelCard
from rulesel_core.report import charts
from rulesel_core.report.drawing import draw_example
from rulesel_core.report.markup import Content, Markup, card, table, tag
from rulesel_core.report.survey import SIZE_BINS, Shown, Side
from rulesel_core.scoring.evaluation import candidate_ranges
from rulesel_core.scoring.inspection import shown_source, shown_target

Rules = Mapping[str, Sequence[Mapping[str, Any]]]

_CANDIDATES_SHOWN = 3


def _code(text: str) -> Markup:
    return tag("code", text)


def _legend(system: str) -> Markup:
    return charts.legend(("baseline", "most frequent"), ("model", system))


def counts(manifest: Manifest) -> Markup:
    splits = manifest.splits.values()
    names = {
        "Sentences": "sentences",
        "Examples": "examples",
        "ambiguous": "ambiguous",
        "cost 0": "cost0",
        "cost 1": "cost1",
    }
    rows = [[title, *(f"{getattr(split, name):,}" for split in splits)] for title, name in names.items()]
    rows.append(["avg 1", *(f"{split.cost1 / split.examples:.2f}" if split.examples else "–" for split in splits)])
    note = "As Table 1 of Braune et al. (2016). The last line is the number of negatives for each example."
    return card("Examples and negatives", table(["", *manifest.splits], rows), note=note)


def rejections(manifest: Manifest) -> Markup:
    splits = manifest.splits.values()
    reasons = sorted({reason for split in splits for reason, count in split.rejected.items() if count})
    rows = [[_code(reason), *(f"{split.rejected.get(reason, 0):,}" for split in splits)] for reason in reasons]
    kept = [[_code(reason), f"{count:,}"] for reason, count in manifest.notes.items() if count]
    return card(
        "Rejected pairs",
        table(["Skipped for", *manifest.splits], rows) if rows else tag("p", "No pair was skipped."),
        table(["Kept with something missing", "train"], kept) if kept else "",
        note=[_code(REJECTED), " in the dataset has the number of each skipped pair."] if rows else "",
    )


def headline(results: Mapping[str, Any], system: str, split: str) -> Markup:
    gain = results["bootstrap"]
    rows = [
        [name, f"{results[key + 'accuracy']:.2%}"]
        + [f"{results[key + figure]:.3f}" for figure in ("log_loss", "mean_reciprocal_rank")]
        for name, key in (("most frequent", "most_frequent_"), (system, ""))
    ]
    note = (
        f"On {results['ambiguous']:,} ambiguous examples. 95% interval of the gain: {100 * gain['low']:+.1f} to "
        f"{100 * gain['high']:+.1f} points, by paired bootstrap over {gain['sentences']:,} sentences."
    )
    figure = tag(
        "p.figure",
        tag("b", f"{results['accuracy']:.1%}"),
        f" {100 * gain['difference']:+.1f} points",
    )
    return card(f"Accuracy on {split}", figure, table(["", "Accuracy", "Log-loss", "MRR"], rows), note=note)


def accuracy_by(title: str, parts: Mapping[str, Mapping[str, Any]], system: str) -> Markup:
    keys = {"baseline": "most_frequent_accuracy", "model": "accuracy"}
    rows = [
        (name, [charts.bar(series, part[key], f"{part[key]:.1%}") for series, key in keys.items()])
        for name, part in parts.items()
    ]
    return card(title, _legend(system), charts.bar_chart(rows))


def candidates_per_example(spread: Sequence[int]) -> Markup:
    last = max(at for at, examples in enumerate(spread) if examples)
    rows = [
        (name, [charts.bar("model", examples / max(spread), f"{examples / sum(spread):.1%}")])
        for name, examples in zip(candidate_ranges(SIZE_BINS), spread[: last + 1], strict=False)
    ]
    return card("Candidates per example", charts.bar_chart(rows), note="As shares of the training examples.")


def learning_curve(model: ModelCard, baseline: float | None) -> Markup:
    points = [(check.passes, check.dev_accuracy) for check in model.checks if check.dev_accuracy is not None]
    if len(points) <= model.kept:
        return card("Learning curve", tag("p", "The model was trained without a dev split, so it has no curve."))
    curve = charts.learning_curve(points, model.kept, baseline)
    note = "Dev accuracy at each check. The large point is the model that was kept."
    return card("Learning curve", _legend(model.recipe.system.name), curve, note=note)


def ambiguous_sides(sides: Sequence[Side], rules: Rules) -> Markup:
    def likeliest(source: str) -> Content:
        return [
            tag("span.choice", _code(shown_target(rule)), tag("small", f" {rule['p_target_given_source']:.2f}"))
            for rule in rules[source][:_CANDIDATES_SHOWN]
        ]

    rows = [[_code(shown_source(s.source)), f"{s.candidates:,}", f"{s.examples:,}", likeliest(s.source)] for s in sides]
    heads = ["Source side", "Candidates", "Examples", "Most probable target sides"]
    body = (
        tag("div.sides", table(heads, rows, text_columns=(0, 3)))
        if rows
        else tag("p", "Every source side has one candidate.")
    )
    return card("The most ambiguous source sides", body, wide=True)


def _example(shown: Shown, rules: Sequence[Mapping[str, Any]]) -> Markup:
    correct, probabilities = shown.example["correct"], shown.probabilities
    ranking = list(range(len(rules))) if probabilities is None else np.argsort(-probabilities, kind="stable").tolist()
    drawn = next(rank for rank in ranking if rank in correct)
    listed = {0, drawn, *ranking[:_CANDIDATES_SHOWN]}
    rows = [
        [
            [_code(shown_target(rules[rank])), tag("b.correct", " ✓") if rank in correct else ""],
            f"{rules[rank]['p_target_given_source']:.2f}",
            *([] if probabilities is None else [f"{probabilities[rank]:.2f}"]),
        ]
        for rank in ranking
        if rank in listed
    ]
    heads = [f"{len(rows)} of {len(rules):,} candidates", "Table", *([] if probabilities is None else ["Model"])]
    verdict = "" if probabilities is None or ranking[0] in correct else ", where the model is wrong"
    caption = tag("figcaption", _code(shown_source(shown.source)), f" in sentence {shown.example['sentence']}{verdict}")
    return tag("figure", caption, draw_example(shown.example, rules[drawn]), table(heads, rows))


def examples(shown: Sequence[Shown], rules: Rules, split: str) -> Markup:
    note = (
        "Picked for clarity, not at random. The frame is the span, and the coloured boxes are its holes. "
        "✓ marks a rule that was extracted there; the lines are its most frequent links."
    )
    figures = tag("div.figures", (_example(one, rules[one.source]) for one in shown))
    return card(f"Examples from {split}", figures, note=note, wide=True)
