"""A few bad lines are skipped. Many mean that the files do not belong together, and this names the likely cause."""

import numpy as np

from rulesel_core.base.errors import UsageError
from rulesel_core.corpus.columns import Links, Status
from rulesel_core.corpus.files import CorpusPart
from rulesel_core.corpus.formats import GIZA, Column

WINDOW = 50
_LENIENT = "--lenient skips such lines instead."


class BadLines:
    """The bad lines of one file: how many, the first, and where they begin to crowd."""

    def __init__(self, share: float, crowd: int) -> None:
        self._share, self._crowd = share, crowd
        self._recent = np.zeros(0, np.int64)
        self.seen = self.bad = self.first = 0
        self.crowded_from: int | None = None

    def add(self, start: int, bad: np.ndarray, seen: int) -> None:
        self.seen += seen
        lines = np.flatnonzero(bad) + start
        if not len(lines):
            return
        self.first = self.first if self.bad else int(lines[0])
        self.bad += len(lines)
        lines = np.concatenate([self._recent, lines])
        self._recent = lines[-self._crowd :]
        crowded = np.flatnonzero(lines[self._crowd - 1 :] - lines[: max(len(lines) - self._crowd + 1, 0)] < WINDOW)
        if len(crowded) and self.crowded_from is None:
            self.crowded_from = int(lines[crowded[0]])

    @property
    def many(self) -> bool:
        widespread = self.bad >= 10 and self.bad > self._share * self.seen
        return widespread or self.crowded_from is not None or (self.bad >= 3 and self.bad * 2 > self.seen)

    @property
    def drifts(self) -> bool:
        """Whether a good stretch comes before the bad lines."""
        return self.crowded_from is not None and self.crowded_from >= 20


def out_of_range(links: Links, source: np.ndarray, target: np.ndarray, shift: int = 0) -> np.ndarray:
    return (links.lowest + shift < 0) | (links.last_source + shift >= source) | (links.last_target + shift >= target)


class LinkAudit:
    def __init__(self, part: CorpusPart) -> None:
        self._part, self._links = part, part.links
        self._outside, self._malformed = BadLines(0.1, 14), BadLines(0.1, 25)
        self._example = ""
        self._holds_zero = False
        # How many pairs stay out of range with the order of the sides changed, the first position changed, or both.
        self._under = {(True, False): 0, (False, True): 0, (True, True): 0}
        self._short = [0, 0]  # pairs whose links stop before the last source token, and the last target token

    def add(self, start: int, links: Links, source: np.ndarray, target: np.ndarray, usable: np.ndarray) -> None:
        self._malformed.add(start, usable & links.malformed, int(usable.sum()))
        linked = usable & links.present & ~links.malformed
        outside = linked & out_of_range(links, source, target)
        if outside.any() and not self._example:
            row, base = int(outside.argmax()), self._links.one_based
            self._example = (
                f"a link holds position {base - 1}"
                if links.lowest[row] < 0
                else f"the links reach source position {links.last_source[row] + base} and target position "
                f"{links.last_target[row] + base}, in a pair of {source[row]} and {target[row]} tokens"
            )
        self._outside.add(start, outside, int(linked.sum()))
        for swap, rebase in self._under:
            shift = (1 if self._links.one_based else -1) * rebase
            sides = (target, source) if swap else (source, target)
            self._under[swap, rebase] += int((linked & out_of_range(links, *sides, shift)).sum())
        self._holds_zero |= bool((linked & (links.lowest <= 0)).any())
        self._short[0] += int((linked & (links.last_source < source - 1)).sum())
        self._short[1] += int((linked & (links.last_target < target - 1)).sum())

    def _mended_by(self) -> str | None:
        outside = self._outside
        if outside.bad < 2 or (outside.bad * 4 < outside.seen and not outside.many):
            return None
        for (swap, rebase), left in self._under.items():
            if left * 10 <= outside.bad and not (rebase and self._links.is_numbered):
                causes, remedies = [], []
                if swap:
                    causes.append(f"with the {'source' if self._links.target_first else 'target'} position first")
                    remedies.append(f"{'leave out' if self._links.target_first else 'add'} --links-target-first")
                if rebase:
                    causes.append(f"as {'0' if self._links.one_based else '1'}-based")
                    remedies.append(f"{'leave out' if self._links.one_based else 'add'} --links-one-based")
                return f"They fit when read {' and '.join(causes)}: {' and '.join(remedies)}."
        return None

    def _other_sentences(self) -> str:
        first, part = self._malformed.crowded_from or self._malformed.first, self._part
        return (
            f"{self._links.place(first)}: the record holds other words than {part.source.place(first)} and "
            f"{part.target.url}, as {self._malformed.bad:,} of the first {self._malformed.seen:,} do. The files drift "
            "apart, or other text was aligned: look for a lost or added line here."
        )

    def check(self) -> None:
        outside, links = self._outside, self._links
        if self._malformed.many and links.format == GIZA:
            raise UsageError(f"{self._other_sentences()} {_LENIENT}")
        if self._malformed.many:
            raise UsageError(
                f"{links.place(self._malformed.first)}: not word links, like {self._malformed.bad - 1:,} more of the "
                f"first {self._malformed.seen:,} lines. Give Pharaoh (`0-0 1-2`), GIZA++ A3 or NAACL links. {_LENIENT}"
            )
        remedy = self._mended_by()
        if remedy is None and not outside.many:
            return
        if remedy is None and outside.drifts:
            assert outside.crowded_from is not None
            raise UsageError(
                f"{links.place(outside.crowded_from)}: from about here on, many links are out of range. The files "
                f"drift apart: look for a lost, added or split line here or just above in {self._part.source.url}, "
                f"{self._part.target.url} and the links. {_LENIENT}"
            )
        remedy = remedy or (
            "They seem made for another tokenisation, or the files drift apart. Give the text that was aligned, or "
            f"align this text with `rulesel prepare --tokenised`. {_LENIENT}"
        )
        raise UsageError(
            f"{links.place(outside.first)}: {self._example}; {outside.bad:,} of the first {outside.seen:,} pairs have "
            f"links out of range. {remedy}"
        )

    def warnings(self) -> list[str]:
        """Signs of wrong links that stay in range, as those for a coarser tokenisation do."""
        seen = self._outside.seen
        if self._malformed.bad and self._links.format == GIZA:
            return [f"{self._other_sentences()} Those pairs are skipped."]
        if seen >= 20 and not self._holds_zero:
            return [f"No link of {self._links.url} reaches a first token. If they count from 1, add --links-one-based."]
        return [
            f"In {short:,} of {seen:,} pairs the links of {self._links.url} stop before the last token of {text.url}. "
            "If they were made for another tokenisation, align this text with `rulesel prepare --tokenised`."
            for short, text in zip(self._short, (self._part.source, self._part.target), strict=True)
            if seen >= 20 and short > 0.35 * seen
        ]


class AnnotationAudit:
    def __init__(self, column: Column, text: Column) -> None:
        self._column, self._text = column, text
        self._other_words, self._malformed = BadLines(0.25, 30), BadLines(0.25, 30)

    def add(self, start: int, statuses: np.ndarray, usable: np.ndarray) -> None:
        self._other_words.add(start, usable & (statuses == Status.OTHER_WORDS), int(usable.sum()))
        self._malformed.add(start, usable & (statuses == Status.MALFORMED), int(usable.sum()))

    def check(self) -> None:
        column, kind = self._column, self._column.role
        lenient = f"--lenient keeps such pairs without {kind}."
        if self._malformed.many:
            expected = "Penn brackets, Moses XML" if kind == "trees" else "word|POS|lemma for each token"
            raise UsageError(
                f"{column.place(self._malformed.first)}: cannot be read as {kind}, like {self._malformed.bad - 1:,} "
                f"more of the first {self._malformed.seen:,}. Give {expected} or CoNLL-U. {lenient}"
            )
        tally = self._other_words
        if tally.many:
            line = tally.crowded_from if tally.drifts and tally.crowded_from else tally.first
            cause = (
                "The files drift apart: look for a lost or added line here."
                if tally.drifts
                else f"The {kind} seem made for another tokenisation, or the files drift apart. Annotate this text."
            )
            raise UsageError(
                f"{column.place(line)}: the words are not those of {self._text.place(line)}, as in "
                f"{tally.bad:,} of the first {tally.seen:,} sentences. {cause} {lenient}"
            )
