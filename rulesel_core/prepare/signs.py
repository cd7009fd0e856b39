"""What shows, in a sample of lines, whether text is raw or tokenised."""

import re
from collections.abc import Sequence

from rulesel_core.prepare.tokenising import UNSPACED_RUN

SAMPLE_LINES = 1000

_SUBWORDS = {
    "subwords marked with @@": re.compile(r"[^\s@]@@ \S"),
    "subwords marked with ▁": re.compile(r"(^| )▁"),
    "subwords marked with ##": re.compile(r"\w ##\w"),
    "subwords marked with ￭": re.compile(r"\S￭ | ￭\S"),
    "Moses' marks, such as @-@": re.compile(r" @[-,.]@ |(^| )&quot; .* &quot;( |$)|\w &apos;\w"),
}
_APART = re.compile(r"\S [.,।。،]( |$)")
# A full stop within a line may end an abbreviation, and a French `?` stands apart in raw text too.
_CLINGING = re.compile(r"[^\W\d_]{2}(?:[,،] |[.!?।]\s*$)|\w[。，]")


def _share(lines: Sequence[str], pattern: re.Pattern[str]) -> float:
    return sum(bool(pattern.search(line)) for line in lines) / max(len(lines), 1)


def _filled(lines: Sequence[str]) -> list[str]:
    return [line[-2000:] for line in lines if line.strip()]


def _is_segmented(lines: Sequence[str]) -> bool | None:
    """None if the lines are not in a script that is written without spaces."""
    runs = [run for line in lines for run in UNSPACED_RUN.findall(line)]
    if sum(map(len, runs)) <= 0.2 * sum(map(len, lines)):
        return None
    longest_word = 3.2 if runs[0][0] >= "\u3000" else 7  # on average; an alphabet takes more letters
    return sum(map(len, runs)) < longest_word * len(runs) and len(runs) > 1.5 * len(lines)


def sign_of_tokens(lines: Sequence[str]) -> str | None:
    """What shows that the lines are tokenised or cut into subwords, if anything does."""
    lines = _filled(lines)
    clinging = _share(lines, _CLINGING)
    for sign, pattern in _SUBWORDS.items():
        if (share := _share(lines, pattern)) and (share > 0.2 or (share >= 0.01 and clinging < 0.05)):
            return sign
    if (segmented := _is_segmented(lines)) is not None:
        return "spaces between words" if segmented and clinging < 0.2 else None
    apart = _share(lines, _APART)
    return "punctuation apart from words" if apart > 0.2 and clinging < 0.05 * apart else None


def looks_raw(lines: Sequence[str]) -> bool:
    """Whether the lines show what tokenised text does not. Lines with no punctuation at all show neither."""
    lines = _filled(lines)
    if sign_of_tokens(lines):
        return False
    if _is_segmented(lines) is False:
        return True
    clinging = _share(lines, _CLINGING)
    return clinging > 0.5 or clinging > max(0.1, 2 * _share(lines, _APART))
