"""Links in the NAACL format, or among other fields, as lines of Pharaoh links."""

import itertools
import re
from collections.abc import Callable, Iterable, Iterator, Sequence

from rulesel_core.base.errors import UsageError

GAP_LIMIT = 1_000_000
LINK = re.compile(r"([0-9]{1,9})([-?pPsS])([0-9]{1,9})")

_LINKS = r"[0-9]{1,4}[-?pPsS][0-9]{1,4}(?:-[PpSs])?(?: +[0-9]{1,4}[-?pPsS][0-9]{1,4}(?:-[PpSs])?)*"
_SCORE = r"(?:[-+]?[0-9]+(?:\.[0-9]*)?(?:[eE][-+]?[0-9]+)?|-?inf|nan)"
_FIELDS = re.compile(rb"\t|\|\|\|")
_NUMBERED = re.compile(rb"\s*([0-9]{1,9})(?:\s*:|\s*\|\|\||(?=\s)|$)")
_SCORED = re.compile(rb"(?:^|(?<=[ \t|]))%s[ \t]*$" % _SCORE.encode())
_NAACL = re.compile(rb"\s*([0-9]{1,9})\s+([0-9]{1,9})\s+([0-9]{1,9})(?:\s+([SPsp]))?(?:\s+[0-9.eE+-]+)?\s*")


def are_links(values: Sequence[str], named: bool = False) -> bool:
    """Unless their heading says so, single links such as `12-15` could as well be pages or dates."""
    links = [value for value in map(str.strip, values) if re.fullmatch(_LINKS, value)]
    return len(links) > 0.7 * len(values) and (named or any(" " in value or value == "0-0" for value in links))


def is_naacl(head: list[bytes]) -> bool:
    return bool(_NAACL.fullmatch(next(filter(bytes.strip, head), b"")))


def by_sentence(numbered: Iterable[tuple[int, bytes]], url: str) -> Iterator[bytes]:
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
    yield from by_sentence(links if ordered else sorted(links), url)


def is_numbered(head: list[bytes]) -> bool:
    """Whether a sentence number stands before each line's links."""
    filled = [line for line in head if line.strip()]
    numbers = [int(found[1]) for line in filled if (found := _NUMBERED.match(line))]
    return len(numbers) > 0.9 * len(filled) and len(set(numbers)) > len(numbers) / 2


def _link_field(line: bytes) -> bytes:
    """The links of a line that may have text before them and scores after them."""
    fields = [field.strip() for field in _FIELDS.split(line)]
    for _ in range(8):
        if not (score := _SCORED.search(fields[-1], max(len(fields[-1]) - 40, 0))):
            break
        fields[-1] = fields[-1][: score.start()].strip()
        if len(fields) > 1 and not fields[-1]:
            fields.pop()
    return fields[-1]


def has_other_fields(head: list[bytes]) -> bool:
    filled = [line for line in head if line.strip()]
    others = [
        line for line in filled if not are_links([line.replace(b"\t", b" ").decode(errors="replace")], named=True)
    ]
    links = [field.decode(errors="replace") for line in others if (field := _link_field(line))]
    return len(others) * 2 > len(filled) and are_links(links, named=True)


def links_among_fields(lines: Iterable[bytes]) -> Iterator[bytes]:
    return map(_link_field, lines)


def _numbered_links(lines: Iterable[bytes], url: str) -> Iterator[tuple[int, bytes]]:
    for number, line in enumerate(lines, 1):
        if found := _NUMBERED.match(line):
            rest = line[found.end() :].lstrip(b" \t")
            yield int(found[1]), rest if are_links([rest.replace(b"\t", b" ").decode()], True) else _link_field(rest)
        elif line.strip():
            raise UsageError(f"{url}, line {number}: the sentence number before the links is missing. Mend the line.")


def numbered_lines(open_lines: Callable[[], Iterable[bytes]], url: str) -> Iterator[bytes]:
    """The lowest number is the text's first line. Only a file that is out of order is held in memory."""
    ordered = all(one[0] < other[0] for one, other in itertools.pairwise(_numbered_links(open_lines(), url)))
    links = _numbered_links(open_lines(), url)

    def from_one() -> Iterator[tuple[int, bytes]]:
        first = last = None
        for sentence, line in links if ordered else sorted(links):
            if sentence == last:
                raise UsageError(f"{url} has two lines for sentence {sentence}. Keep one.")
            first, last = sentence if first is None else first, sentence
            yield sentence - first + 1, line

    yield from by_sentence(from_one(), url)
