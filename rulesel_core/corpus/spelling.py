"""When a word in a tree or a factor file is the same as a token of the text."""

import functools
import html
import re
import unicodedata

ENTITY = re.compile(r"&(?:[a-zA-Z]{2,10}|#[0-9]{1,7}|#x[0-9a-fA-F]{1,6});")
_MOSES_ESCAPE = re.compile(r"&(?:amp|lt|gt|apos|quot|bar|bra|ket|#[0-9]{1,7}|#x[0-9a-fA-F]{1,6});")
_OLD_MOSES = {"&bar;": "|", "&bra;": "[", "&ket;": "]"}
_TREEBANK = {
    "-lrb-": "(",
    "-rrb-": ")",
    "-lsb-": "[",
    "-rsb-": "]",
    "-lcb-": "{",
    "-rcb-": "}",
    **dict.fromkeys(["*lrb*", "#lrb#"], "("),
    **dict.fromkeys(["*rrb*", "#rrb#"], ")"),
    "@-@": "-",
    "…": "...",
    "–": "-",
    "—": "-",
    "--": "-",
    **dict.fromkeys("`‘’", "'"),
    **dict.fromkeys(["''", "“", "”", "«", "»", "„"], '"'),
}


def unescape(token: str) -> str:
    """Undo Moses' escapes, such as `&apos;` and `&#124;`."""
    return _MOSES_ESCAPE.sub(lambda match: _OLD_MOSES.get(match[0]) or html.unescape(match[0]), token)


def tokens_of(line: bytes) -> list[bytes]:
    return list(filter(None, line.replace(b"\t", b" ").split(b" ")))


def composed(block: bytes) -> bytes:
    return unicodedata.normalize("NFC", block.decode(errors="surrogateescape")).encode(errors="surrogateescape")


def first_decomposed(block: bytes) -> int | None:
    """The first line with an accent that is stored apart from its letter, as macOS may leave them."""
    # Combining accents, Hangul vowels and the kana voicing marks; a single byte is far quicker to look for.
    marks = (b"\xcc", b"\xe1\x85", b"\xe3\x82\x99", b"\xe3\x82\x9a")
    if not any(mark[:1] in block and mark in block for mark in marks):
        return None
    return next((number for number, line in enumerate(block.split(b"\n")) if composed(line) != line), None)


def _plain(word: str) -> str:
    word = re.sub(r"\\+(?=\W)", "", unescape(unescape(word.casefold())))  # the Treebank's `\/`, BitPar's `\(`
    for written, meant in _TREEBANK.items():
        word = word.replace(written, meant)
    # Lowercasing the Turkish İ leaves a dot that other tools drop.
    return unicodedata.normalize("NFKC", word).replace("i\u0307", "i").replace("ı", "i")


@functools.lru_cache(maxsize=1 << 16)
def same_word(difference: bytes) -> bool:
    """Whether the two words of `b"written token"` differ only in letter case, escapes or the style of quotes."""
    written, token = difference.decode(errors="replace").split(" ")
    return _plain(written) == _plain(token)
