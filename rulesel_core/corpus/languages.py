"""Languages by their codes and names, as Unicode's CLDR gives them through Babel."""

import functools
import re
import unicodedata
from collections.abc import Sequence
from importlib.util import find_spec

from rulesel_core.base.extras import import_extra

_NAMED_IN = ("en", "fr", "de", "es", "it", "pt", "ru", "zh")
_OTHER_NAMES = {"farsi": "fa", "mandarin": "zh", "bengali": "bn", "slovene": "sl", "oriya": "or", "castellano": "es"}
_TWO_LETTERS = {"fil": "tl", "iw": "he"}
_WORD_START = re.compile(r"(?<=[a-z]{2})(?=[A-Z])|(?<=[^\W\d_])(?=\d)")


def words_of(heading: str) -> tuple[str, ...]:
    """In lower case and without accents: `("source", "text", "1")` for `sourceText_1`."""
    letters = unicodedata.normalize("NFKD", _WORD_START.sub(" ", heading).casefold())
    return tuple(re.findall(r"[^\W_]+", "".join(c for c in letters if not unicodedata.category(c).startswith("M"))))


@functools.lru_cache(maxsize=4096)
def base_language(name: str) -> str:
    """`fr` for `fr-CA`, `FR_ca`, `fra`, `fre`, `fra_Latn` or `French`."""
    code = name.lower().replace("_", "-").split("-")[0]
    if len(code) == 3:
        code = import_extra("babel.core", "prepare").get_global("language_aliases").get(code, code).split("_")[0]
    elif len(code) > 3 and code not in ("source", "target"):
        code = _names_in("en").get(words_of(code), code)
    return _TWO_LETTERS.get(code, code)


def described(name: str) -> str:
    """`fra (French)`. Without Babel, or for a name that is no language, the name alone."""
    english = find_spec("babel") and import_extra("babel", "prepare").Locale("en").languages.get(base_language(name))
    return f"{name} ({english})" if english else name


@functools.cache
def _names_in(locale: str) -> dict[tuple[str, ...], str]:
    babel = import_extra("babel", "prepare")
    try:
        names = babel.Locale(locale).languages
    except (babel.UnknownLocaleError, ValueError):
        return {}
    found = {words_of(name): code for code, name in names.items() if "_" not in code}
    return {**found, **{(name,): code for name, code in _OTHER_NAMES.items()}}


@functools.lru_cache(maxsize=16)
def _names(languages: tuple[str, str]) -> dict[tuple[str, ...], str]:
    locales = [*map(base_language, languages), *reversed(_NAMED_IN)]
    return {words: code for locale in locales for words, code in _names_in(locale).items()}


def language_named(words: Sequence[str], languages: tuple[str, str]) -> str | None:
    """The language whose code or name this is. Names may be in `languages` or in one of a few widespread ones."""
    if len(words) == 1 and len(words[0]) <= 3 and words[0].isascii():
        code = base_language(words[0])
        if code in _codes() or code in map(base_language, languages):
            return code
    name = _names(languages).get(tuple(words))
    return name and base_language(name)


@functools.cache
def _codes() -> frozenset[str]:
    return frozenset(map(base_language, _names_in("en").values()))


@functools.cache
def is_variety(word: str) -> bool:
    """Whether the word could name a region or a script in a language tag."""
    if len(word) != 4:
        return len(word) == 2 or word.isdecimal()
    return word.title() in import_extra("babel", "prepare").Locale("en").scripts


@functools.lru_cache(maxsize=4096)
def side_named(tag: str, languages: tuple[str, str]) -> int | None:
    """0 or 1, if a language tag or name means that one of `languages`. `fr` finds `fr-CA` unless both are French."""
    spelled = [words_of(language) for language in languages]
    if (words := words_of(tag)) in spelled:
        return spelled.index(words)
    bases = [base_language(language) for language in languages]
    named = language_named(words, languages)
    if named is None and all(map(is_variety, words[1:])):
        named = language_named(words[:1], languages)
    return bases.index(named) if named in bases and bases[0] != bases[1] else None
