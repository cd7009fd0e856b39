"""A tuned system in memory, from sentences to translations as people read them."""

from collections import Counter
from collections.abc import Callable, Generator, Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from rulesel_core.base.progress import say, warn
from rulesel_core.corpus.lines import LINE_LIMIT
from rulesel_core.prepare.conventions import TextConventions, TextRecord
from rulesel_core.scoring.raw_sentences import SentenceReader
from rulesel_core.scoring.scorer import describe_lack
from rulesel_core.scoring.sentences import Input
from rulesel_core.translation.decoder.listing import json_lines
from rulesel_core.translation.decoder.nbest import NBest
from rulesel_core.translation.decoding import Decoder


class Translated(NamedTuple):
    """A few sentences."""

    lists: NBest
    first: int  # the number of the first
    raw_sources: Sequence[str]  # as tokens in their own letter case; none unless the input was raw


@dataclass
class Mishaps:
    """What went amiss in some input, to be said at its end."""

    lacking: Counter[str] = field(default_factory=Counter)
    unusable: list[int] = field(default_factory=list)
    copied: int = 0
    first_copied: int = 0
    raw: bool = False

    def tell(self, from_files: bool) -> None:
        if self.copied:
            hint = " Tokens, case and accents must be written as in the training corpus; --raw sees to that."
            where = f"{self.copied:,}, the first in line {self.first_copied + 1}"
            say(f"Words copied for lack of a rule: {where}.{'' if self.raw else hint}")
        for annotation, count in self.lacking.items():
            way = f"with --source-{annotation}" if from_files else "as `rulesel.Sentence`s"
            warn(f"{describe_lack(annotation, count)} Give {'prepared text' if self.raw else 'them'} {way}.")
        if self.unusable:
            warn(
                f"{len(self.unusable):,} lines are malformed or longer than {LINE_LIMIT >> 20} MiB, the first being "
                f"line {self.unusable[0] + 1}. Each gave an empty line. Mend or split them."
            )


class LoadedSystem:
    def __init__(self, decoder: Decoder) -> None:
        self.decoder, self.system = decoder, decoder.system

    @cached_property
    def target(self) -> TextConventions:
        """A dataset of version 0.1.0 has no record of its target side, which is then taken to be like the source."""
        source, stored = self.system.text, self.decoder.table.manifest.extras.get("text")
        target = TextRecord.from_stored(stored).target if stored else source
        return replace(target, escaped=target.escaped or source.escaped)  # words are copied from the source

    def reader(self, raw: bool | None, compose_accents: bool = False) -> SentenceReader:
        system = self.system
        return SentenceReader(system.text, system.languages[0], self.decoder.annotations, raw, compose_accents)

    def written(self, translation: str, raw_source: str) -> str:
        """Recased and detokenised."""
        recased = self.target.recased(translation, raw_source, lambda word: self.decoder.language_model.ids([word])[0])
        return self.target.detokenise(recased, self.system.languages[1])

    def lines(self, some: Translated, as_json: bool) -> list[str]:
        lists, first, sources = some
        texts = lists.texts if as_json else lists.best
        if sources:
            owners = np.repeat(np.arange(len(lists)), np.diff(lists.offsets) if as_json else 1).tolist()
            texts = [self.written(text, sources[owner]) for text, owner in zip(texts, owners, strict=True)]
        return list(json_lines(lists, texts, first)) if as_json else texts

    def translated(
        self, inputs: Iterable[Input], size: int, mishaps: Mishaps, advance: Callable[[int], None] | None = None
    ) -> Generator[Translated, None, None]:
        """With lists of up to `size` translations."""
        for some in inputs:
            numbers, done = some.pairs["sentence"].to_pylist(), 0
            mishaps.lacking += some.lacking(self.decoder.annotations)
            mishaps.unusable += [numbers[row] for row in np.flatnonzero(some.too_long) if row not in some.long_words]
            mishaps.raw = bool(some.raw_tokens)
            for lists in self.decoder.prepare([some], memory=0).stream(n=size, advance=advance):
                yield Translated(lists, numbers[done], some.raw_tokens[done : done + len(lists)])
                if not mishaps.copied and lists.copied.any():
                    mishaps.first_copied = numbers[done] + int(lists.copied.nonzero()[0][0])
                mishaps.copied += int(lists.copied.sum())
                done += len(lists)
