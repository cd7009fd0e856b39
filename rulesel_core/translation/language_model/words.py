"""How a word of the user's text is spelled inside a language model."""

import re
from urllib.parse import quote

UNKNOWN, BEGIN, END = range(3)
MARKERS = [b"<unk>", b"<s>", b"</s>"]

# KenLM's own markers, whatever an ARPA line cannot hold, and whatever looks like an escape already.
_NEEDS_ESCAPE = re.compile(rb"\A(?:<unk>|<UNK>|</?s>|)\Z|[\s\0]|\A\\<")


def spelled(word: str) -> bytes:
    """The word itself, or else an escape that no other word shares."""
    encoded = word.encode("utf-8", "surrogatepass")
    return b"\\<%s>" % quote(encoded, safe="").encode() if _NEEDS_ESCAPE.search(encoded) else encoded
