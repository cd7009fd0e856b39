"""GIZA++ A3 and NAACL links as lines of Pharaoh links counted from 0."""

import itertools
import re
from collections.abc import Callable, Iterable, Iterator

from rulesel_core.base.errors import UsageError

GAP_LIMIT = 1_000_000
_A3_HEADER = re.compile(rb"\s*# Sentence pair \(([0-9]{1,9})\)")
_A3_WORD = re.compile(rb"(?<![^ \t])([^ \t]+)[ \t]+\(\{((?:[ \t]+[0-9]{1,9})*)[ \t]+\}\)")
_NAACL = re.compile(rb"\s*([0-9]{1,9})\s+([0-9]{1,9})\s+([0-9]{1,9})(?:\s+([SPsp]))?(?:\s+[0-9.eE+-]+)?\s*")


def is_giza(head: list[bytes]) -> bool:
    return bool(_A3_HEADER.match(next(filter(bytes.strip, head), b"")))


def is_naacl(head: list[bytes]) -> bool:
    return bool(_NAACL.fullmatch(next(filter(bytes.strip, head), b"")))


def _giza_records(lines: Iterable[bytes], url: str) -> Iterator[tuple[int, bytes, list[tuple[bytes, bytes]]]]:
    """Each pair's number, its plain sentence, and the other sentence's words with the positions they link to."""
    numbered, last = enumerate(lines, 1), 0
    for number, line in numbered:
        if not line.strip():
            continue
        header, plain, linked = _A3_HEADER.match(line), next(numbered, (0, b""))[1], next(numbered, (0, b""))[1]
        words = _A3_WORD.findall(linked)
        if header is None or not words or words[0][0] != b"NULL" or _A3_WORD.sub(b"", linked).strip():
            raise UsageError(
                f"{url}, line {number}: not a GIZA++ record (`# Sentence pair`, a sentence, `NULL ({{ }}) ...`). "
                "Mend the record."
            )
        if int(header[1]) <= last:
            raise UsageError(
                f"{url}, line {number}: pair {int(header[1])} follows pair {last}. "
                "Merge the parts in order, with MGIZA's merge_alignment.py."
            )
        last = int(header[1])
        yield last, plain, words[1:]


def giza_lists_target(head: list[bytes], url: str, source: list[bytes], target: list[bytes]) -> bool | None:
    """Whether the words that carry the links are the target's, judged by the sentences; None if they do not tell."""
    votes = 0
    for pair, plain, _ in _giza_records(head[: min(len(head) // 3, 100) * 3], url):
        if pair <= min(len(source), len(target)):
            words = plain.lower().split()
            votes += (words == source[pair - 1].lower().split()) - (words == target[pair - 1].lower().split())
    return votes > 0 if votes else None


def _by_sentence(numbered: Iterable[tuple[int, bytes]], url: str) -> Iterator[bytes]:
    done = 0
    for sentence, links in itertools.groupby(numbered, key=lambda link: link[0]):
        if sentence - done > GAP_LIMIT:
            raise UsageError(
                f"{url} goes from sentence {done:,} to {sentence:,}, a gap of more than {GAP_LIMIT:,}. "
                "Number the sentences as the lines of the text, from 1."
            )
        yield from itertools.repeat(b"", sentence - 1 - done)
        yield b" ".join(link for _, link in links)
        done = sentence


def giza_lines(lines: Iterable[bytes], url: str) -> Iterator[bytes]:
    def links(words: list[tuple[bytes, bytes]]) -> Iterator[bytes]:
        for position, (_, linked) in enumerate(words):
            yield from (b"%d-%d" % (position, int(other) - 1) for other in linked.split())

    return _by_sentence(((pair, b" ".join(links(words))) for pair, _, words in _giza_records(lines, url)), url)


def _naacl_links(lines: Iterable[bytes], url: str) -> Iterator[tuple[int, bytes]]:
    for number, line in enumerate(lines, 1):
        if not line.strip():
            continue
        match = _NAACL.fullmatch(line)
        if match is None or int(match[1]) == 0:
            raise UsageError(
                f"{url}, line {number}: not a NAACL link (`sentence source target [S|P]`, each counted from 1). "
                "Mend the line."
            )
        first, second, mark = int(match[2]), int(match[3]), b"?" if match[4] in (b"P", b"p") else b"-"
        # Position 0 is the empty word.
        yield int(match[1]), b"%d%s%d" % (first - 1, mark, second - 1) if first and second else b""


def naacl_lines(open_lines: Callable[[], Iterable[bytes]], url: str) -> Iterator[bytes]:
    """The format does not fix an order; only a file that is out of order is held in memory."""
    ordered = all(one[0] <= other[0] for one, other in itertools.pairwise(_naacl_links(open_lines(), url)))
    links = _naacl_links(open_lines(), url)
    yield from _by_sentence(links if ordered else sorted(links), url)
