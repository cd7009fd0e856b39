"""Trees as parsers print them, with their notices, scores and dependency lists, as one tree a line."""

import re
from collections.abc import Iterable, Iterator

from rulesel_core.base.errors import UsageError
from rulesel_core.corpus.lines import LINE_LIMIT, TOO_LONG
from rulesel_core.corpus.tree_kernel import join_indented

_DEPENDENCY = rb"[^\s(]{1,80}\(\S{1,200}-[0-9]+'*, \S{1,200}-[0-9]+'*\)"
_REMARK = b"|".join(
    [
        rb"(?:#|%%) .*",
        rb"Parsing \[sent\..*|Parsing file:.*|Parsed (?:file:|[0-9]+ words).*",  # Stanford
        rb"[^\s(]\S{0,200}/[^\s/]{1,20}(?: \S{1,200}/[^\s/]{1,20})*",  # its words with their tags
        rb"(?:log)?vitprob=\S+",  # BitPar
        rb"1\t[^\s(]+",  # Charniak's number of parses, and the sentence's name
    ]
)
_BESIDE_TREES = re.compile(rb"^(?:%s|%s|-?[0-9]+\.[0-9]+(?:[eE]-?[0-9]+)?) *\n" % (_DEPENDENCY, _REMARK), re.MULTILINE)
_NOTICE, _SKIPPED = b"Sentence skipped", b"SENTENCE_SKIPPED_OR_UNPARSABLE"


def is_spread(head: list[bytes]) -> bool:
    """Whether a sentence takes more than one line."""
    filled = [line for line in head if line.strip()]
    # A tree on one line opens as many brackets as it closes, but for a bracket that is a word.
    unbalanced = sum(line.count(b"(") != line.count(b")") for line in filled)
    indents = {len(line) - len(line.lstrip()) for line in filled}
    continued = len(indents) > 1 and any(line.count(b"(") > line.count(b")") for line in filled)
    spaced = len(filled) > 2 and head[::2] == filled
    beside = sum(bool(_BESIDE_TREES.match(line[:1000] + b"\n")) for line in filled)
    return (continued and unbalanced * 5 > len(filled)) or spaced or beside * 4 > len(filled)


def one_line_for_a_skip(blocks: Iterable[bytes]) -> Iterator[bytes]:
    """The Stanford parser may print two lines for a sentence that it skips."""
    after_notice = False
    for block in blocks:
        if after_notice or _NOTICE in block:
            lines = []
            for line in block.split(b"\n")[:-1]:
                if not (after_notice and line.strip() == _SKIPPED):
                    lines.append(_SKIPPED if line.startswith(_NOTICE) else line)
                after_notice = line.startswith(_NOTICE)
            block = b"".join(line + b"\n" for line in lines)
        if block:
            yield block


def joined_trees(blocks: Iterable[bytes], url: str) -> Iterator[bytes]:
    depth = 0
    for block in blocks:
        if TOO_LONG in block:
            raise UsageError(f"{url} has a line of more than {LINE_LIMIT >> 20} MiB. Put `(())` in that tree's place.")
        joined, depth = join_indented(_BESIDE_TREES.sub(b"", block), depth)
        yield joined
