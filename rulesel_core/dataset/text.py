"""What a dataset tells of its corpus's text."""

import re
from collections import Counter
from dataclasses import replace

from rulesel_core.base import storage
from rulesel_core.corpus.pairs import annotated_order
from rulesel_core.dataset.manifest import Manifest, shard_urls
from rulesel_core.dataset.reader import rule_batches
from rulesel_core.prepare.conventions import TextConventions, TextRecord

_RULES_SAMPLED = 100_000
_HOLE = re.compile(r"\[\S+,[0-9]+\]")


def table_words(dataset: str, manifest: Manifest) -> tuple[Counter[str], Counter[str]]:
    """The source and the target words of the table's first rules, with how often each occurs there."""
    source, target, rules = Counter[str](), Counter[str](), 0
    for batch in rule_batches(shard_urls(storage.absolute(dataset), manifest, "rules"), ["source", "target"]):
        for words, name in ((source, "source"), (target, "target")):
            words.update(" ".join(batch[name][:_RULES_SAMPLED].to_pylist()).split(" "))
        if (rules := rules + len(batch)) >= _RULES_SAMPLED:
            break
    for words in (source, target):
        for word in [word for word in words if not word or _HOLE.fullmatch(word)]:
            del words[word]
    return source, target


def _seen_in(words: Counter[str]) -> TextConventions:
    apart = words["."] + words[","]
    clinging = sum(count for word, count in words.items() if re.search(r"[^\W\d_]{2}[.,]$", word))
    return replace(TextConventions.seen_in(list(words)), untokenised=clinging > apart)


def text_record(dataset: str, manifest: Manifest) -> TextRecord:
    """A dataset without a record is judged by the words of its rules."""
    if "text" in manifest.extras:
        return TextRecord.from_stored(manifest.extras["text"]).with_factors(annotated_order(manifest.annotations))
    source, target = table_words(dataset, manifest)
    return TextRecord(_seen_in(source), _seen_in(target))
