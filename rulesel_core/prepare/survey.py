"""One quick pass over raw text, which finds what is wrong with it before any long work."""

import hashlib
import itertools
from array import array
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from rulesel_core.base.errors import UsageError
from rulesel_core.base.progress import Progress, warn
from rulesel_core.corpus.lines import HEAD_LINES
from rulesel_core.corpus.swapped_sides import look_swapped
from rulesel_core.prepare.raw import RawText
from rulesel_core.prepare.signs import signs_of_more_than_text

_WINDOW = 50
_FARTHEST = 20


@dataclass(frozen=True)
class Survey:
    pairs: int
    digest: str


def _correlation(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    one, other = one - one.mean(-1, keepdims=True), other - other.mean(-1, keepdims=True)
    spread = np.sqrt((one * one).sum(-1) * (other * other).sum(-1))
    return np.where(spread > 0.1, (one * other).sum(-1) / np.maximum(spread, 0.1), np.nan)


def find_drift(source_lengths: np.ndarray, target_lengths: np.ndarray) -> tuple[int, int] | None:
    """The first pair from which source line i translates target line i + shift, and that shift.

    A sentence and its translation have like lengths (Gale and Church 1993), and neighbouring lines do not.
    """
    source, target = np.log(source_lengths + 10, dtype=np.float32), np.log(target_lengths + 10, dtype=np.float32)
    whole = len(source) // _WINDOW * _WINDOW
    in_step = _correlation(source[:whole].reshape(-1, _WINDOW), target[:whole].reshape(-1, _WINDOW))
    shifts = np.array(sorted(range(-_FARTHEST, _FARTHEST + 1), key=abs))
    for window in np.flatnonzero(in_step < 0.45):
        rows = np.arange(window * _WINDOW, (window + 1) * _WINDOW)
        shifted = np.nan_to_num(_correlation(source[rows], target.take(rows + shifts[:, None], mode="clip")))
        if shifted.max() > 0.8:
            shift = int(shifts[shifted.argmax()])
            rows = np.arange(max(rows[0] - 2 * _WINDOW, 0), rows[-1] + 1)
            misfits = [source[rows] - target.take(rows + by, mode="clip") for by in (0, shift)]
            before, after = (np.abs(misfit - np.median(misfits[1][-_WINDOW:])) for misfit in misfits)
            return int(rows[0] + np.concatenate([[0], np.cumsum(before - after)[:-1]]).argmin()), shift
    return None


def _check(text: RawText, lines: np.ndarray, source: np.ndarray, target: np.ndarray, malformed: list[int]) -> None:
    if len(malformed) >= 3 and len(malformed) * 10 > len(lines):
        raise UsageError(
            f"{text.name}, line {malformed[0]}: cannot be read as {text.format}, like {len(malformed) - 1:,} more of "
            f"its {len(lines):,} lines. Give one pair a line. --lenient drops such lines instead."
        )
    if drift := find_drift(source, target):
        row, shift = drift
        raise UsageError(
            f"{text.name}, near line {lines[row]}: the sides drift apart. To judge by their lengths, each source line "
            f"from here on belongs with the target line {abs(shift)} {'below' if shift > 0 else 'above'} it. "
            "Restore the lost or split line. --lenient goes on regardless."
        )
    if len(lines) >= 200 and _correlation(np.log(source + 10), np.log(target + 10)) < 0.25:
        warn(f"the lengths of the two sides of {text.name} are unrelated. Are they translations, line by line?")


def doubts(text: RawText) -> Iterator[str]:
    """What the first pairs suggest that the text was not meant to be read as it is."""
    head = [pair for pair in itertools.islice(text.pairs(), HEAD_LINES) if pair.source and pair.target]
    sides = [pair.source for pair in head], [pair.target for pair in head]
    if look_swapped(*sides, text.languages):
        yield f"the sides of {text.name} seem to be swapped: {text.languages[1]} comes first. Check --langs."
    for url, lines in zip(text.urls, sides, strict=False):
        yield from signs_of_more_than_text(lines, url)


def survey(texts: Sequence[RawText], split: str, lenient: bool) -> Survey:
    digest, pairs = hashlib.sha256(), 0
    with Progress(f"Checking {split}", unit="pairs") as progress:
        for text in texts:
            facts, malformed = array("I"), []
            header_line = text.table.header_line if text.table else 0
            for pair in text.pairs():
                digest.update(f"{len(pair.source)} {pair.source}{pair.target}\0".encode())
                facts.extend((pair.line, len(pair.source), len(pair.target)))
                if pair.fault == "malformed_line" and pair.line > header_line:
                    malformed.append(pair.line)
                if len(facts) % 3000 == 0:
                    progress.advance(1000)
            progress.advance(len(facts) // 3 % 1000)
            pairs += len(facts) // 3
            for doubt in doubts(text):
                warn(doubt)
            if not lenient:
                lines, source, target = np.array(facts, np.uint32).reshape(-1, 3).T
                _check(text, lines, source, target, malformed)
            for column in text.annotations.values():
                for block in column.blocks():
                    digest.update(block)
    return Survey(pairs, digest.hexdigest())
