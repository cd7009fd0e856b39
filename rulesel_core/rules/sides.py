"""How a source or target side is written: symbols between single spaces, holes as `[X,1]`.

A word that reads like a hole, after any backslashes, gets one more backslash in front. No other word changes.
"""

import re
from collections.abc import Iterable

HOLE_LIKE = r"^(\\*\[X,[0-9]+\])$"
_HOLE_LIKE = re.compile(HOLE_LIKE)


def format_side(symbols: Iterable[str | int]) -> str:
    """Write words (strings) and holes (numbers from 1) as a side."""
    return " ".join(f"[X,{s}]" if isinstance(s, int) else "\\" + s if _HOLE_LIKE.match(s) else s for s in symbols)


def parse_side(side: str) -> list[str | int]:
    """The inverse of `format_side`."""
    return [s if not _HOLE_LIKE.match(s) else s[1:] if s[0] == "\\" else int(s[3:-1]) for s in side.split(" ")]


def with_labels(side: str, hole_labels: str | None) -> str:
    """For people, with holes like `[JJ,1]`. It cannot be parsed again, because a word may look like such a hole."""
    if not hole_labels:
        return side
    labels = hole_labels.split(" ")
    return " ".join(f"[{labels[s - 1]},{s}]" if isinstance(s, int) else s for s in parse_side(side))
