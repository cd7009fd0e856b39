"""What shows, in a sample of lines, whether text is raw or tokenised."""

import functools
import re
from collections.abc import Iterator, Sequence

from rulesel_core.prepare.tokenising import UNSPACED_RUN

SAMPLE_LINES = 1000

_SUBWORDS = {
    "subwords marked with @@": re.compile(r"[^\s@]@@ \S"),
    "subwords marked with ▁": re.compile(r"(^| )▁"),
    "subwords marked with ##": re.compile(r"\w ##\w"),
    "subwords marked with ￭": re.compile(r"\S￭ | ￭\S"),
    "Moses' marks, such as @-@": re.compile(r" @[-,.]@ |(^| )&quot; .* &quot;( |$)|\w &apos;\w|\w&apos; \w"),
}
_APART = re.compile(r"\S [.,।。،۔።፣։]( |$)|(?i:\b(?:[cdjlmnst]|qu)' \w)|\w (?:'s|'t|n't)\b")
# The vowel signs and accents of many scripts are no `\w`.
_LETTER = r"(?:[^\W\d_]|[\u0300-\u036f\u0591-\u05c7\u064b-\u065f\u0900-\u0963\u0981-\u0dff])"
# A full stop within a line may end an abbreviation, and a French `?` stands apart in raw text too.
_CLINGING = re.compile(rf"{_LETTER}{{2}}(?:[,،፣] |[.!?।۔؟።։]\s*$|፡፡)|\w[。，]")
_ELIDED = re.compile(r"(?i:\b(?:[cdjlmnst]|qu)['’]\w)|\w(?:['’]s|n['’]t)\b")
_MARKUP = re.compile(r"\s*<(s|p|chapter|speaker|doc|text|sentence)(\s[^<>]*)?>(.*</\1>)?\s*", re.IGNORECASE)


@functools.lru_cache(maxsize=16)  # several questions about one sample ask for the same shares
def _share(lines: tuple[str, ...], pattern: re.Pattern[str]) -> float:
    return sum(bool(pattern.search(line)) for line in lines) / max(len(lines), 1)


def _filled(lines: Sequence[str]) -> tuple[str, ...]:
    return tuple(line[-2000:] for line in lines if line.strip())


def _is_segmented(lines: Sequence[str]) -> bool | None:
    """None if the lines are not in a script that is written without spaces."""
    runs = [run for line in lines for run in UNSPACED_RUN.findall(line)]
    if sum(map(len, runs)) <= 0.2 * sum(map(len, lines)):
        return None
    longest_word = 3.2 if runs[0][0] >= "\u3000" else 7  # on average; an alphabet takes more letters
    return sum(map(len, runs)) < longest_word * len(runs) and len(runs) > 1.5 * len(lines)


def are_subwords(lines: Sequence[str]) -> bool:
    return (sign_of_tokens(lines) or "").startswith("subwords")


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
    clinging, apart = _share(lines, _CLINGING), _share(lines, _APART)
    return clinging > 0.5 or clinging > max(0.1, 2 * apart) or (not apart and _share(lines, _ELIDED) > 0.2)


def signs_of_more_than_text(lines: Sequence[str], name: str) -> Iterator[str]:
    """Warnings about columns or tags in what is read as one sentence a line."""
    lines = [line.strip() for line in lines if line.strip()]
    if len(lines) > 2 and all("\t" in line for line in lines):
        yield f"the lines of {name} have tabs, and all their columns are read as text. Keep one, with `cut -f`."
    if len(tagged := [line for line in lines if _MARKUP.fullmatch(line[:5000])]) > max(2, len(lines) / 50):
        yield f"{name} has markup such as {tagged[0][:40]!r}, which is read as text. Remove the tags."
