"""GIZA++ A3 files as lines of Pharaoh links, checked against the sentences that they hold."""

import heapq
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

from rulesel_core.base.errors import UsageError
from rulesel_core.corpus.lines import MALFORMED
from rulesel_core.corpus.link_formats import by_sentence
from rulesel_core.corpus.spelling import same_word, tokens_of

PART = re.compile(r"\.part[0-9]+(?=(\.\w+)?$)")
"""In the name of each file that a thread of MGIZA writes."""

_HEADER = re.compile(rb"\s*# Sentence pair \(([0-9]{1,9})\)")
_WORD = re.compile(rb"(?<![^ \t])([^ \t]+)[ \t]+\(\{((?:[ \t]+[0-9]{1,9})*)[ \t]+\}\)")
# GIZA++ cuts a side short at 101 words, or where it has nine times as many as the other.
_CUT_AT, _CUT_RATIO = 100, 9


class GizaRecord(NamedTuple):
    pair: int  # from 1
    listed: list[bytes]  # the words that carry the links
    plain: list[bytes]
    links: bytes


def is_giza(head: list[bytes]) -> bool:
    return bool(_HEADER.match(next(filter(bytes.strip, head), b"")))


def _records(lines: Iterable[bytes], url: str) -> Iterator[GizaRecord]:
    numbered, last = enumerate(lines, 1), 0
    for number, line in numbered:
        if not line.strip():
            continue
        header, plain, linked = _HEADER.match(line), next(numbered, (0, b""))[1], next(numbered, (0, b""))[1]
        words = _WORD.findall(linked)
        if header is None or not words or words[0][0] != b"NULL" or _WORD.sub(b"", linked).strip():
            raise UsageError(
                f"{url}, line {number}: not a GIZA++ record (`# Sentence pair`, a sentence, `NULL ({{ }}) ...`). "
                "Mend the record."
            )
        if int(header[1]) <= last:
            raise UsageError(
                f"{url}, line {number}: pair {int(header[1])} follows pair {last}. "
                "If these are MGIZA's parts, give them one by one, as in --alignment 'A3.final.part*'."
            )
        last = int(header[1])
        links = (b"%d-%d" % (at, int(other) - 1) for at, word in enumerate(words[1:]) for other in word[1].split())
        yield GizaRecord(last, [word for word, _ in words[1:]], tokens_of(plain), b" ".join(links))


def _same_words(held: list[bytes], line: bytes, other_length: int) -> bool:
    tokens = tokens_of(line)
    was_cut = len(held) >= _CUT_AT or len(tokens) > _CUT_RATIO * other_length
    return held == tokens or (
        (len(held) == len(tokens) or (was_cut and len(held) < len(tokens)))
        and all(
            word in (token, b"UNK") or same_word(word + b" " + token) for word, token in zip(held, tokens, strict=False)
        )
    )


def _holds(record: GizaRecord, listed: bytes, plain: bytes) -> tuple[bool, bool]:
    return _same_words(record.listed, listed, len(record.plain)), _same_words(record.plain, plain, len(record.listed))


def compare_heads(head: list[bytes], url: str, source: list[bytes], target: list[bytes]) -> tuple[bool | None, bool]:
    """Whether the target's words carry the links (None if the sentences do not tell), and whether the words are the
    text's own. They are not where stems or lemmas were aligned.
    """
    votes = matched = seen = 0
    for record in _records(head[: len(head) // 3 * 3], url):
        if record.pair <= min(len(source), len(target)):
            sides = source[record.pair - 1], target[record.pair - 1]
            straight, swapped = sum(_holds(record, *sides)), sum(_holds(record, *sides[::-1]))
            votes += swapped - straight
            matched, seen = matched + (max(straight, swapped) == 2), seen + 1
    if matched * 2 <= seen:  # the file may have slipped at once, and then holds other lines of the text
        known = {b" ".join(tokens_of(line)).lower() for line in source + target}
        records = _records(head[: len(head) // 3 * 3], url)
        matched = sum({b" ".join(one.listed).lower(), b" ".join(one.plain).lower()} <= known for one in records)
    return votes > 0 if votes else None, matched * 2 > seen


def giza_lines(
    parts: Mapping[str, Iterable[bytes]], sentences: Iterable[Sequence[bytes]] | None, same_words: bool
) -> Iterator[bytes]:
    """A record that is not of its pair among `sentences` becomes `MALFORMED`. Without `same_words`, lengths tell."""
    url = " and ".join(parts)

    def checked() -> Iterator[tuple[int, bytes]]:
        pairs, last = enumerate(sentences or (), 1), 0
        for record in heapq.merge(*(_records(lines, name) for name, lines in parts.items())):
            if record.pair == last:
                raise UsageError(f"{url} hold pair {last} twice. Give the parts of one run, in one direction.")
            last = record.pair
            sides = next((sides for number, sides in pairs if number == last), None)
            if not same_words:
                record = record._replace(listed=[b"UNK"] * len(record.listed), plain=[b"UNK"] * len(record.plain))
            yield last, record.links if sides is None or all(_holds(record, *sides)) else MALFORMED

    return by_sentence(checked(), url)
