"""ARPA files as other toolkits and editors write them, in the one form that KenLM reads."""

import itertools
import re
from collections.abc import Iterable, Iterator

from rulesel_core.corpus.spelling import tokens_of

PREAMBLE_LINES = 10_000
ROUNDING = 1e-3
"""A log probability up to this is a rounded 0, as IRSTLM writes them. A higher one is left for KenLM to refuse."""

_SECTION = re.compile(rb"\\([0-9]{1,3})-grams:")
_COUNT = re.compile(rb"ngram\s*([0-9]+)\s*=\s*([0-9]+)")


def _entry(line: bytes, order: int, highest: int) -> bytes:
    score, *rest = tokens_of(line)
    if len(rest) not in (order, order + 1):
        return line
    if not score.startswith(b"-") and re.fullmatch(rb"\+?[0-9]*\.?[0-9]+([eE][-+]?[0-9]+)?", score):
        score = b"0" if float(score) <= ROUNDING else score
    return b"\t".join([score, b" ".join(rest[:order]), *(rest[order:] if order < highest else ())])


def tidied(lines: Iterable[bytes]) -> Iterator[bytes]:
    """Nothing if there is no `\\data\\` line."""
    lines = (line.strip(b" \t") for line in lines)
    if b"\\data\\" not in itertools.islice(lines, PREAMBLE_LINES):
        return
    yield b"\\data\\\n"
    order = highest = 0
    for line in filter(None, lines):
        if line == b"\\end\\":
            yield b"\n\\end\\\n"
            return
        if section := _SECTION.fullmatch(line):
            order = int(section[1])
            yield b"\n" + line + b"\n"
        elif not order and (count := _COUNT.fullmatch(line)):
            highest += 1
            yield b"ngram %s=%s\n" % count.groups()
        else:
            yield _entry(line, order, highest) + b"\n"
