"""Letter case in tokenised text: each word's usual form, truecasing by it, and recasing a translation."""

import re
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence

MOST_CAPITALISED = 100_000
"""Of one language. The rarest words beyond these count as lower case."""

_ENDS = frozenset(".!?…。！？")
_WORD = re.compile(r"(?!&#?\w+;$)[\W_]*([^\W_])")  # `&quot;` is punctuation


def _starts(tokens: Sequence[str]) -> Iterator[int]:
    """Where the first word of each sentence in a line is. Quotation marks and brackets may come before it."""
    is_open = True
    for at, token in enumerate(tokens):
        if token in _ENDS:
            is_open = True
        elif is_open and _WORD.match(token):
            is_open = False
            yield at


def _initial(word: str) -> str:
    return found[1] if (found := _WORD.match(word)) else ""


def capitalised_words(lines: Iterable[str]) -> list[str]:
    """The words whose most frequent form has a capital, in that form, and the most frequent first.

    A word at the start of a sentence does not count, nor does a heading in which no word begins in lower case.
    """
    counts: Counter[str] = Counter()
    for line in lines:
        tokens = line.split(" ")
        if any(token[:1].islower() for token in tokens):
            for at in list(_starts(tokens)):
                tokens[at] = ""
            counts.update(tokens)
    usual: dict[str, str] = {}
    for word in sorted(counts, key=lambda word: (-counts[word], word != word.lower(), word)):
        usual.setdefault(word.lower(), word)
    return [word for lower, word in usual.items() if word != lower][:MOST_CAPITALISED]


def by_lower_case(capitalised: Iterable[str]) -> dict[str, str]:
    return {word.lower(): word for word in capitalised}


def truecased(line: str, usual: Mapping[str, str]) -> str:
    """A word that may owe its only capital to the start of a sentence gets its usual form."""
    tokens = line.split(" ")
    for at in list(_starts(tokens)):
        if _initial(tokens[at]).istitle() and sum(map(str.istitle, tokens[at])) == 1:
            tokens[at] = usual.get(tokens[at].lower(), tokens[at].lower())
    return " ".join(tokens)


def with_capitals_of(source: Sequence[str], translation: Sequence[str]) -> list[str]:
    """Sentences begin with a capital if those of the source do. A word such as `mRNA` keeps its form."""

    def is_capital(word: str) -> bool:
        """Where the first sign has no case, a capital is the rule, unless the source does without any."""
        return _initial(word).istitle() or not (_initial(word).islower() or " ".join(source).islower())

    capitals, tokens = [is_capital(source[at]) for at in _starts(source)], list(translation)
    for number, at in enumerate(_starts(translation)):
        if any(capitals[1:] if number else capitals[:1]) and tokens[at].islower():
            tokens[at] = tokens[at].replace(_initial(tokens[at]), _initial(tokens[at]).title(), 1)
    return tokens
