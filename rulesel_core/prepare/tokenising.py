"""Normalising and tokenising by Moses' rules, with ICU's dictionaries for languages that are written without spaces."""

import functools
import html
import re
import unicodedata
from collections.abc import Callable
from typing import Any

from rulesel_core.base.errors import UsageError
from rulesel_core.base.extras import import_extra
from rulesel_core.corpus.languages import base_language
from rulesel_core.corpus.spelling import ENTITY

_HAN_AND_KANA = "\u3005-\u3007\u3041-\u30fa\u30fc-\u30ff\u3400-\u9fff\uf900-\ufaff\uff66-\uff9f\U00020000-\U0003ffff"
_THAI_LAO_BURMESE_KHMER = "\u0e01-\u0e3a\u0e40-\u0e4e\u0e81-\u0ecf\u1000-\u103f\u1050-\u108f\u1780-\u17d3"
UNSPACED_RUN = re.compile(f"[{_HAN_AND_KANA}{_THAI_LAO_BURMESE_KHMER}]+")
_SEGMENTED = {"zh", "yue", "wuu", "lzh", "ja", "th", "km", "lo", "my"}
_WITHOUT_SEGMENTER = {"bo", "dz"}

_INVISIBLE = re.compile("[\0-\x08\x0e-\x1b\x7f-\x84\x86-\x9f\xad\u200b\u200e\u200f\u202a-\u202e\u2060\ufeff]")
_THOUSANDS = re.compile(r"(?<=\d)[\xa0\u2009\u202f](?=\d{3}(?!\d))")
_JOINERS = "\u200c\u200d\u180e"
_LETTER = "\u05d0"  # stands in for what Moses would cut at; it has no case, and so decides no abbreviation
_OWN_PUNCTUATION = [
    r"(?<=[\p{Latin}\p{M}])[·‧](?=\p{Latin})",  # Catalan
    r"""(?<=\p{Hebrew}\p{M}*)(?:[׳״]|['"](?=\p{Hebrew}))""",
    r"(?<=\p{Armenian})[՚՛՜՞՟]",
    r"(?<=\p{Cyrillic})'(?=[яюєїёеіЯЮЄЇЁЕІ])",  # Ukrainian and Belarusian
    r"(?<=DOT)M(?=ULTI)",  # Moses' own stand-in for a row of dots
]
_APOSTROPHE_AS_LETTER = {
    "uz": r"(?<=[oOgG])'|(?<=\p{L})'(?=\p{L})",
    "br": r"(?<=[cC])'(?=[hH])",
    **dict.fromkeys(["sw", "ha", "om", "so", "gn", "qu", "ay", "haw", "sm", "to"], r"(?<=\p{L})'(?=\p{L})"),
}


class _Tokeniser:
    """Moses cuts at every character that its list of letters lacks. It is shown the text with a letter in their place,
    and its cuts are made in the real text.
    """

    def __init__(self, language: str) -> None:
        if language in _WITHOUT_SEGMENTER:
            raise UsageError(
                f"rulesel cannot find the words of {language}, which is written without spaces. "
                "Tokenise both sides with a tool of your choice, and add --tokenised."
            )
        sacremoses, regex = import_extra("sacremoses", "prepare"), import_extra("regex", "prepare")
        self._language = language
        self._breaker = import_extra("icu4py.breakers", "segment").WordBreaker if language in _SEGMENTED else None
        # Moses' own rules would turn `10 000` into `10,000` in French, and move commas across quotation marks.
        self._normaliser = sacremoses.MosesPunctNormalizer(language, norm_numbers=False, norm_quote_commas=False)
        # Told of Chinese or Japanese, it takes seconds to list their letters, for which ours stands in anyway.
        self._moses = sacremoses.MosesTokenizer("und" if language in ("zh", "ja") else language)
        self._known = frozenset(self._moses.IsAlnum)
        # Han characters in a language with spaces stay one token each.
        letter = r"[\p{L}\p{Nd}]" if self._breaker else rf"(?![{_HAN_AND_KANA}])[\p{{L}}\p{{Nd}}]"
        attached = rf"[\p{{M}}{_JOINERS}]"
        self._letters = regex.compile(rf"(?:{letter}|[{_JOINERS}](?=\p{{L}}))(?:{letter}|{attached})*")
        own = [*_OWN_PUNCTUATION, *filter(None, [_APOSTROPHE_AS_LETTER.get(language)])]
        self._own_punctuation = regex.compile("|".join(own))
        self._joins = regex.compile(rf"{attached}|[\p{{Emoji_Modifier}}\p{{Regional_Indicator}}\U000e0020-\U000e007f]")
        self._cluster, self._mark = regex.compile(r"\X"), regex.compile(r"\p{M}")

    def _words(self, run: re.Match[str]) -> str:
        assert self._breaker is not None
        return f" {' '.join(self._breaker(run[0], self._language))} "

    def _known_letters(self, word: Any) -> str:
        if self._known.issuperset(word[0]):
            return str(word[0])
        return "".join(letter if letter in self._known else _LETTER for letter in word[0])

    def __call__(self, text: str) -> list[str]:
        text = ENTITY.sub(lambda entity: html.unescape(entity[0]), text)
        if self._breaker:
            text = text.replace("\u200b", " ")  # which marks the end of a word there
        text = _THOUSANDS.sub("", unicodedata.normalize("NFC", _INVISIBLE.sub("", text)))
        text = self._normaliser.normalize(" ".join(text.split()))
        if self._breaker:
            text = UNSPACED_RUN.sub(self._words, text)
        shown = self._own_punctuation.sub(_LETTER, text)
        if not self._known.issuperset(letter for letter in set(text) if letter > "\x7f"):
            shown = self._letters.sub(self._known_letters, shown)
        tokens: list[str] = self._moses.tokenize(shown, escape=False)
        return tokens if shown == text and not self._joins.search(text) else self._cut_like(text, tokens)

    def _cut_like(self, text: str, shown: list[str]) -> list[str]:
        """Never within what a reader sees as one character, such as an emoji, nor before a mark."""
        starts, size = set[int](), 0
        for word in text.split():
            starts.update(size + cluster.start() for cluster in self._cluster.finditer(word))
            size += len(word)
        letters, tokens, start = "".join(text.split()), list[str](), 0
        for token in shown:
            if not tokens or (start in starts and not self._mark.match(letters[start])):
                tokens.append("")
            tokens[-1] += letters[start : start + len(token)]
            start += len(token)
        return tokens


@functools.cache
def tokeniser(language: str) -> Callable[[str], list[str]]:
    """Refuses a language that it cannot tokenise, or whose libraries are missing."""
    return _Tokeniser(base_language(language))


def tokenise(text: str, language: str) -> list[str]:
    return tokeniser(language)(text)


@functools.cache
def detokeniser(language: str) -> Callable[[list[str]], str]:
    moses = import_extra("sacremoses", "prepare").MosesDetokenizer(base_language(language))
    within_run = re.compile(f"(?<=[{_THAI_LAO_BURMESE_KHMER}]) (?=[{_THAI_LAO_BURMESE_KHMER}])")
    return lambda tokens: within_run.sub("", moses.detokenize(tokens, unescape=False))
