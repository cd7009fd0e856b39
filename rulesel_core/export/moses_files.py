"""The files that Moses needs beside a rule table: glue rules, labels for unknown words, label sets and `moses.ini`."""

import re
from collections.abc import Iterator, Mapping

from rulesel_core.base import storage
from rulesel_core.dataset.manifest import Manifest
from rulesel_core.export.grammars import MOSES_GLUE, is_our_ini, moses_ini
from rulesel_core.export.properties import PROPERTIES
from rulesel_core.export.sides import moses_label

GLUE, INI, UNKNOWN_LABELS = "glue-grammar", "moses.ini", "unknown-word-labels"


def grammar_texts(manifest: Manifest, label_sets: Mapping[str, list[str] | None] | None = None) -> dict[str, str]:
    """By file name. `label_sets` has the side of each property that the rules carry, with its labels if numbered."""
    label_sets = label_sets or {}
    texts = {GLUE: ""}
    for kind, rule in _glue_rules(manifest):
        properties = (PROPERTIES[side].of_glue(kind, labels is not None) for side, labels in label_sets.items())
        texts[GLUE] += f"{rule}{''.join(properties)}\n"
    if manifest.settings.grammar.labelled:
        shares = manifest.unknown_word_labels() or {"X": 1.0}  # X has a glue rule
        texts[UNKNOWN_LABELS] = "".join(f"{moses_label(label)} {shares[label]:g}\n" for label in sorted(shares))
    for side, labels in label_sets.items():
        if labels is not None:
            texts[PROPERTIES[side].file] = "".join(f"{label} {number}\n" for number, label in enumerate(labels))
    return texts


def with_ini(
    table: str, prefix: str, texts: Mapping[str, str], max_span: int, per_sentence: bool = False
) -> dict[str, str]:
    """By URL, which is `prefix` and the name: `texts`, and a `moses.ini` that names them."""
    ini = moses_ini(storage.absolute(table), storage.absolute(prefix + GLUE), max_span, per_sentence)
    if UNKNOWN_LABELS in texts:
        ini += f"\n[unknown-lhs]\n{storage.absolute(prefix + UNKNOWN_LABELS)}\n"
    return {prefix + name: text for name, text in {**texts, INI: ini}.items()}


def sentence_grammar_files(folder: str, manifest: Manifest, max_span: int) -> dict[str, str]:
    """By URL, the texts that go with a folder of grammars that have a fifth score and no properties."""
    prefix = storage.join(folder, INI).removesuffix(INI)
    return with_ini(folder, prefix, grammar_texts(manifest), max_span, per_sentence=True)


def is_moses_file(url: str, text: str | None, ini: str) -> bool:
    """Whether a file has this very `text`, or is of its kind and goes with an `ini` that is still as we wrote it."""
    head = storage.read_range(url, 0, 1 << 20)
    if text is not None and head == text.encode():
        return True
    if not storage.is_file(ini) or not is_our_ini(storage.read_range(ini, 0, 1 << 16).decode(errors="replace")):
        return False
    first = head.partition(b"\n")[0]
    is_rules = text is None or url.endswith(GLUE)
    return url == ini or not head or bool(re.search(rb"\] \|\|\| " if is_rules else rb"^\S+ [0-9.e-]+$", first))


def _glue_rules(manifest: Manifest) -> Iterator[tuple[str, str]]:
    """Each with its kind, as Huck et al. (2014, section 4.1) name them."""
    if manifest.target_labels is None:
        yield from zip(("initial", "final", "glue"), MOSES_GLUE.splitlines(), strict=True)
        return
    labels, tops = (sorted(map(moses_label, manifest.target_labels[name])) for name in ("all", "top"))
    goal = "Q"
    while goal in labels:
        goal += "Q"

    def rule(symbols: list[str], score: str) -> str:
        side, links = " ".join(symbols), " ".join(f"{at}-{at}" for at in range(len(symbols)))
        return f"{side} [X] ||| {side} [{goal}] ||| {score} ||| {links} ||| ||| |||"

    yield "initial", rule(["<s>"], "1")
    yield "final", rule([f"[X][{goal}]", "</s>"], "1")
    for label in tops:
        yield "top", rule(["<s>", f"[X][{label}]", "</s>"], "1")
    for label in dict.fromkeys([*labels, "X"]):
        yield "glue", rule([f"[X][{goal}]", f"[X][{label}]"], "2.718")
