"""The scores of `translate --reference`."""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any

from rulesel_core.base.progress import say
from rulesel_core.prepare.conventions import TextConventions
from rulesel_core.scoring.sentences import Input
from rulesel_core.translation.tuning import quality
from rulesel_core.translation.tuning.texts import MOST_SENTENCES, as_tokens, read_references, unequal_references

Scores = dict[str, dict[str, Any]]


class Scorecard:
    def __init__(self, urls: Sequence[str], encoding: str | None) -> None:
        quality.require_sacrebleu()
        self._urls, self._references = urls, [read_references(url, encoding) for url in urls]
        self._tokens: list[str] = []
        self._written: list[str] = []

    def _check(self, sentences: int) -> None:
        for url, lines in zip(self._urls, self._references, strict=True):
            if len(lines) != sentences:
                raise unequal_references(url, len(lines), sentences)

    def counted(self, inputs: Iterable[Input], at_once: bool) -> Iterator[Input]:
        """The same inputs. With `at_once`, references that do not fit them are refused before any is translated."""
        if not at_once:
            return iter(inputs)
        kept, sentences = [], 0
        for some in inputs:
            sentences += len(some.pairs)
            kept += [some] * (sentences <= MOST_SENTENCES)
        self._check(sentences)
        return iter(kept)

    def add(self, tokens: Sequence[str], written: Sequence[str]) -> None:
        self._tokens += tokens
        self._written += written

    def scores(self, target: TextConventions, language: str, raw: bool) -> Scores:
        """`raw` tells whether the input was, and so whether the translations are detokenised."""
        self._check(len(self._tokens))
        if not raw:
            say("Note: the input was taken as tokens, so these scores do not compare with those of detokenised text.")
        references = [as_tokens(lines, target, language, raw or None) for lines in self._references]
        tokenised = {
            "score": quality.bleu_of(self._tokens, references).score,
            "signature": quality.signatures(len(references))["bleu"],
        }
        return quality.standard_scores(self._written, self._references, language) | {"tokenised_bleu": tokenised}
