"""An experiment's tables as cells of text, for the terminal and for the report alike."""

import statistics
import textwrap
from typing import NamedTuple

from rulesel_core.experiment.findings import HYPOTHESES, LEVEL, accuracy_sign, bleu_sign
from rulesel_core.experiment.results import BASELINE, Results, Row, SystemComparison

_WIDTH = 120
_METRICS = {"standard bleu": "Standard BLEU", "chrf": "chrF"}
_STARS = f"A star marks a difference that is significant at {LEVEL:.0%}, by paired bootstrap."


class TextTable(NamedTuple):
    title: str
    heads: list[str]
    rows: list[list[str]]
    text_columns: int  # the first so many; the others hold numbers
    notes: list[str]


def _table(title: str, rows: list[dict[str, str]], text_columns: int, notes: list[str]) -> TextTable:
    """Without the columns that no row fills."""
    heads = list(rows[0]) if rows else []
    filled = [head for head in heads if any(row[head] for row in rows)]
    text = sum(head in filled for head in heads[:text_columns])
    return TextTable(title, filled, [[row[head] for head in filled] for row in rows], text, notes)


def _star(sign: int) -> str:
    return "*" if sign else " "


def _accuracy_gain(comparison: SystemComparison | None, head: str) -> dict[str, str]:
    gain = comparison.accuracy if comparison else None
    return {
        head: f"{100 * gain['difference']:+.2f}{_star(accuracy_sign(gain))}" if gain else "",
        "95% interval": f"{100 * gain['low']:+.2f} to {100 * gain['high']:+.2f}" if gain else "",
    }


def _bleu_gain(comparison: SystemComparison | None, head: str) -> dict[str, str]:
    gain = comparison.bleu[0] if comparison and comparison.bleu else None
    return {
        head: f"{gain['difference']:+.2f}{_star(bleu_sign(gain))}" if gain else "",
        "p": f"{gain['p_value']:.3f}" if gain else "",
    }


def _named(row: Row) -> dict[str, str]:
    return {"Dataset": row.dataset, "System": row.name, "Paper": row.paper}


def _accuracies(results: Results) -> TextTable:
    rows = [
        {
            **_named(row),
            "Accuracy": f"{100 * row.accuracy:.2f}{'†' if row.sees_reference else ' '}",
            **_accuracy_gain(results.comparison(row.dataset, row.name, BASELINE), "Gain"),
            "Log-loss": "" if row.log_loss is None else f"{row.log_loss:.3f}",
        }
        for row in results.systems
        if row.accuracy is not None
    ]
    counts = [f"{facts['ambiguous']:,} in {label}" for label, facts in results.datasets.items() if facts["ambiguous"]]
    notes = [
        f"On the ambiguous examples of {results.split} ({', '.join(counts)}), with the learner {results.learner}.",
        f"The baseline picks the most frequent rule. {_STARS}",
    ]
    if len(counts) > 1:
        notes.append("Each dataset has its own examples, so accuracies compare only within one.")
    if any(row.sees_reference for row in results.systems):
        notes.append("† reads the holes' translations from the reference, which the other systems cannot see.")
    if any(row.name.partition(":")[0] == "words" for row in results.systems):
        notes.append("words is judged on source words, not on rules, and gains over each word's most frequent outcome.")
    return _table("Accuracy", rows, 3, notes)


def _bleus(results: Results) -> TextTable:
    rows = [
        {
            **_named(row),
            "Dev BLEU": f"{run.dev_bleu:.2f}",
            "Test BLEU": f"{run.bleu:.2f}",
            **_bleu_gain(results.comparison(row.dataset, row.name, BASELINE), "Gain"),
            "TER": "" if run.ter is None else f"{run.ter:.2f}",
            "Length ratio": f"{run.length_ratio:.3f}",
            "Standard BLEU": f"{run.standard['bleu']:.2f}" if run.standard else "",
            "chrF": f"{run.standard['chrf']:.2f}" if run.standard else "",
        }
        for row in results.systems
        for run in row.runs[:1]
    ]
    notes = [
        f"Of the first tuning run, on {results.test_sentences:,} test sentences, with pop limit "
        f"{results.search.get('pop_limit')}. {_STARS}",
        *(["Each system's tuning began with the tuned baseline's weights."] if results.warm_start else []),
        *(f"{_METRICS.get(name, name.upper())}: {signature}" for name, signature in results.signatures.items()),
    ]
    return _table("BLEU and TER", rows, 3, notes)


def _pairs(results: Results) -> TextTable:
    rows = [
        {
            "Dataset": one.dataset,
            "System": one.system,
            "Against": one.against,
            **_accuracy_gain(one, "Accuracy gain"),
            **_bleu_gain(one, "BLEU gain"),
        }
        for one in results.comparisons
        if one.against != BASELINE and (one.accuracy or one.bleu)
    ]
    return _table("Pairs", rows, 3, [])


def _runs(results: Results) -> TextTable:
    rows, most = [], max(len(row.runs) for row in results.systems)
    for row in (row for row in results.systems if len(row.runs) > 1):
        gain, bleus = results.comparison(row.dataset, row.name, BASELINE), [run.bleu for run in row.runs]
        signs = dict(enumerate(map(bleu_sign, gain.bleu if gain else ())))
        cells = {"Dataset": row.dataset, "System": row.name}
        for at in range(most):
            cells[f"Run {at + 1}"] = f"{bleus[at]:.2f}{_star(signs.get(at, 0))}" if at < len(bleus) else ""
        mean, base = statistics.fmean(bleus), results.row(row.dataset, BASELINE).mean_bleu
        cells |= {"Mean": f"{mean:.2f}", "Deviation": f"{statistics.stdev(bleus):.2f}"}
        rows.append(cells | {"Gain": f"{mean - base:+.2f}" if gain and base is not None else ""})
    notes = [
        "A star marks a significant difference from the baseline's run of the same number.",
        "The gain is that of the mean over the baseline's mean.",
    ]
    return _table("Test BLEU of each tuning run", rows, 2, notes)


def _hypotheses(results: Results) -> TextTable:
    rows = [
        {
            "Dataset": found.dataset,
            "Hypothesis": f"{found.hypothesis}: {found.claim}",
            "Measure": found.measure,
            "Verdict": found.verdict,
            "Better": str(len(found.better)),
            "Undecided": str(len(found.undecided)),
            "Worse": str(len(found.worse)),
        }
        for found in results.hypotheses
    ]
    notes = ["The numbers count the hypothesis's pairs of systems by what the bootstrap says of them."]
    if untested := [name for name in HYPOTHESES if all(found.hypothesis != name for found in results.hypotheses)]:
        notes.append(f"Not tested, for lack of the systems: {', '.join(untested)}.")
    return _table("The hypotheses of Braune et al. (2016)", rows, 4, notes)


def tables_of(results: Results) -> list[TextTable]:
    return [table for make in (_accuracies, _bleus, _runs, _pairs, _hypotheses) if (table := make(results)).rows]


def _markdown(table: TextTable) -> str:
    table = table._replace(rows=[[cell.replace("|", "\\|") for cell in row] for row in table.rows])  # a folder's name
    widths = [max(3, *map(len, column)) for column in zip(table.heads, *table.rows, strict=True)]

    def line(cells: list[str]) -> str:
        sized = enumerate(zip(cells, widths, strict=True))
        return f"| {' | '.join(c.ljust(w) if at < table.text_columns else c.rjust(w) for at, (c, w) in sized)} |"

    rule = ["-" * (width - 1) + ("-" if at < table.text_columns else ":") for at, width in enumerate(widths)]
    notes = "\n".join(textwrap.fill(note, _WIDTH) for note in table.notes)
    return "\n\n".join(
        filter(None, [f"### {table.title}", "\n".join(map(line, [table.heads, rule, *table.rows])), notes])
    )


def grouped(reasons: dict[str, str]) -> list[tuple[str, str]]:
    """The systems that share a reason, and that reason as the first of them has it."""
    groups: dict[str, list[str]] = {}
    for name, why in reasons.items():
        groups.setdefault(why.replace(name, "", 1), []).append(name)
    return [(", ".join(names), reasons[names[0]]) for names in groups.values()]


def as_text(results: Results) -> str:
    """Aligned for a terminal, and Markdown as well."""
    absent = [
        textwrap.fill(f"- {what}: {names}. {why}", _WIDTH, subsequent_indent="  ", break_on_hyphens=False)
        for what, reasons in (("Left out", results.left_out), ("Failed", results.failed))
        for names, why in grouped(reasons)
    ]
    return "\n\n".join(filter(None, [*map(_markdown, tables_of(results)), "\n".join(absent)]))
