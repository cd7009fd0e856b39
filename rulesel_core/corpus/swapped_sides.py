"""Whether two sides are each in the other's language, to judge by a few frequent words or by the script."""

import re
from collections.abc import Sequence

from rulesel_core.corpus.languages import base_language

_FREQUENT_WORDS = {
    "ar": "في من على إلى أن هذا التي",
    "bg": "на се да че са това ще",
    "ca": "els amb per que és una dels",
    "cs": "se že na je jsem jako pro",
    "da": "og af det er ikke til på",
    "de": "der die das und ist nicht ein eine ich mit",
    "en": "the of and is that with you are this",
    "es": "el la los las que y por una es",
    "et": "ja ei et oli see kui ka",
    "fa": "در به از که را این است",
    "fi": "ja ei että oli mutta ovat myös",
    "fr": "le la les des et est une du je pas",
    "hr": "je se da na su za nije",
    "hu": "az és hogy nem egy meg van",
    "id": "yang dan di dengan untuk tidak ini",
    "it": "il di che è non una per della",
    "lt": "ir kad yra į su tai buvo",
    "lv": "un ir ka ar par uz kas",
    "nb": "og av det er ikke til på",
    "nl": "de het een van en niet ik dat",
    "no": "og av det er ikke til på",
    "pl": "się nie na w jest że z",
    "pt": "que não uma os da em é com",
    "ro": "și şi în este să cu nu pe",
    "ru": "и в не на что это он",
    "sv": "och att det är inte som på",
    "sw": "na ya wa kwa katika ni za",
    "tr": "bir ve bu için ile çok değil",
    "uk": "і що не на та це з",
    "vi": "của và là không có một những",
}
_LETTERS = {
    "am": "ሀ-ፚ",
    "bn": "অ-হ",
    "el": "α-ω",
    "he": "א-ת",
    "hi": "अ-ह",
    "ja": "ぁ-ゖ",
    "ko": "가-힣",
    "ta": "அ-ஹ",
    "th": "ก-ฮ",
    "zh": "一-鿿",
}
_LEAST_LINES = 5


def _lines_in(language: str, lines: Sequence[str]) -> int:
    if language in _LETTERS:
        return sum(bool(re.search(f"[{_LETTERS[language]}]", line)) for line in lines)
    words = set(_FREQUENT_WORDS.get(language, "").split())
    return sum(not words.isdisjoint(line[:1000].lower().split()) for line in lines)


def look_swapped(source: Sequence[str], target: Sequence[str], languages: tuple[str, str]) -> bool:
    """One language must be far commoner on the wrong side, and neither may be commoner on its own."""
    least = max(_LEAST_LINES, 0.3 * max(len(source), len(target)))
    counts = [
        (_lines_in(language, own), _lines_in(language, other))
        for language, own, other in zip(map(base_language, languages), (source, target), (target, source), strict=True)
    ]
    return any(other >= max(least, 4 * own) for own, other in counts) and all(own <= other for own, other in counts)
