"""The report of an experiment: its tables, and sentences where a system changed the translation."""

import difflib

from rulesel_core.experiment.results import Change, Changes, Results
from rulesel_core.experiment.tables import grouped, tables_of
from rulesel_core.report.markup import Content, Markup, card, table, tag
from rulesel_core.report.page import write_page


def _marked(text: str, other: str) -> Content:
    """With a mark on the words that `other` does not have there."""
    words = text.split(" ")
    steps = difflib.SequenceMatcher(None, other.split(" "), words, autojunk=False).get_opcodes()
    parts = [(kind, " ".join(words[start:end])) for kind, _, _, start, end in steps if end > start]
    return [[part if kind == "equal" else tag("mark", part), " "] for kind, part in parts]


def _change(change: Change, system: str) -> Markup:
    lines = {
        "source": change.source,
        "reference": change.reference,
        "baseline": _marked(change.baseline, change.translation),
        system: _marked(change.translation, change.baseline),
    }
    return tag(
        "figure.change",
        tag("figcaption", f"Sentence {change.sentence}, sentence BLEU {change.gain:+.1f}"),
        tag("dl", ([tag("dt", name), tag("dd", line, dir="auto")] for name, line in lines.items())),
    )


def _changes(changes: Changes, sentences: int) -> Markup:
    summary = (
        f"{changes.dataset}/{changes.system} changed {changes.better + changes.worse + changes.level:,} of "
        f"{sentences:,}: {changes.better:,} better, {changes.worse:,} worse, {changes.level:,} level"
    )
    return tag("details", tag("summary", summary), (_change(one, changes.system) for one in changes.examples))


def _cards(results: Results) -> list[Markup]:
    cards = [
        card(one.title, table(one.heads, one.rows, range(one.text_columns)), note=" ".join(one.notes), wide=True)
        for one in tables_of(results)
    ]
    if results.changes:
        note = "Against the baseline, by sentence BLEU. The largest gains and the largest losses are shown."
        lists = [_changes(changes, results.test_sentences) for changes in results.changes]
        cards.append(card("Changed translations", lists, note=note, wide=True))
    for title, reasons in (("Failed", results.failed), ("Left out", results.left_out)):
        if reasons:
            cards.append(card(title, table(["System", "Why"], grouped(reasons), (0, 1)), wide=True))
    return cards


def write_experiment_report(results: Results, out: str) -> None:
    facts = [f"{label}: {facts['rules']:,} rules" for label, facts in results.datasets.items()]
    tables = ", ".join(facts["table_id"] for facts in results.datasets.values())
    title = f"Rule selection systems, {' → '.join(results.languages)}"
    write_page(out, title, " · ".join([f"{len(results.systems)} systems", *facts]), _cards(results), tables)
