"""Tokenising in many scripts, and the signs of text that is tokenised already. All text here is model-written."""

import random
import sys
import unicodedata

import pytest

from rulesel_core.base.errors import UsageError
from rulesel_core.prepare.signs import looks_raw, sign_of_tokens
from rulesel_core.prepare.tokenising import detokeniser, tokenise, tokeniser

pytest.importorskip("sacremoses", reason="needs the prepare extra")


@pytest.mark.parametrize(
    "language, text, tokens",
    [
        ("fr", "L’e\u0301té, «\u00a010\u202f000\u00a0€\u00a0» (3,5 %)…", 'L\' été , " 10000 € " ( 3,5 % ) ...'),
        ("en-GB", "Mr. O&apos;Neil\u2028isn't co\u00adauthor.\0", "Mr. O 'Neil isn 't coauthor ."),
        *((code, "L'eau n'est pas là.", "L' eau n' est pas là .") for code in ("fra", "fre", "fra_Latn", "FR_ca")),
        ("fa", "کتاب\u200cها را می\u200cخوانم.", "کتاب\u200cها را می\u200cخوانم ."),
        ("yo", "Ẹ káàárọ̀, ọ̀rẹ́.", "Ẹ káàárọ̀ , ọ̀rẹ́ ."),
        ("si", "ශ්\u200dරී ලංකාව.", "ශ්\u200dරී ලංකාව ."),
        ("ca", "Un col·legi · il·lustre.", "Un col·legi · il·lustre ."),
        ("he", 'צה"ל, צה״ל וג׳ירפה.', 'צה"ל , צה״ל וג׳ירפה .'),
        ("uk", "П’ять м'ячів, 'так'.", "П'ять м'ячів , ' так ' ."),
        ("uz", "O'zbek tog'i.", "O'zbek tog'i ."),
        ("hy", "Ինչո՞ւ ես։", "Ինչո՞ւ ես ։"),
        ("ru", "за\u0301мок!", "за\u0301мок !"),
        ("ff", "𞤀𞤣𞤤𞤢𞤥 𞤆𞤵𞤤𞤢𞤪.", "𞤀𞤣𞤤𞤢𞤥 𞤆𞤵𞤤𞤢𞤪 ."),
        ("en", "Hi👩🏽\u200d🔬❤️🇫🇷🇮🇹 DOTMULTI", "Hi 👩🏽\u200d🔬 ❤️ 🇫🇷 🇮🇹 DOTMULTI"),
    ],
)
def test_tokenising(language, text, tokens):
    assert tokenise(text, language) == unicodedata.normalize("NFC", tokens).split()


@pytest.mark.parametrize(
    "language, text, tokens",
    [
        ("zho_Hans", "我们喜欢音乐。", "我们 喜欢 音乐 。"),
        ("ja", "私は学生です。", "私 は 学生 です 。"),
        ("tha", "ฉันกินข้าว", "ฉัน กิน ข้าว"),
    ],
)
def test_languages_without_spaces_are_segmented_and_joined_again(language, text, tokens):
    pytest.importorskip("icu4py", reason="needs the segment extra")
    assert tokenise(text, language) == tokens.split()
    assert detokeniser(language)(tokens.split()) == text
    assert looks_raw([text]) and sign_of_tokens([tokens]) and not sign_of_tokens([text])


@pytest.mark.parametrize(
    "language, remedy", [("th-TH", r"\.\[segment\]"), ("tha_Thai", "segment"), ("bod", "--tokenised")]
)
def test_a_language_without_a_segmenter_is_refused(language, remedy, monkeypatch):
    monkeypatch.setitem(sys.modules, "icu4py.breakers", None)
    with pytest.raises(UsageError, match=remedy):
        tokeniser(language)


SCRIPTS = {
    "yo": (0x61, 0x17F),
    "el": (0x386, 0x3CE),
    "uk": (0x400, 0x489),
    "hy": (0x531, 0x587),
    "he": (0x591, 0x5F4),
    "fa": (0x620, 0x6D3),
    "hi": (0x900, 0x97F),
    "bn": (0x980, 0x9FE),
    "ta": (0xB82, 0xBD7),
    "si": (0xD81, 0xDF3),
    "am": (0x1200, 0x135F),
    "mn": (0x1820, 0x18AA),
    "ko": (0xAC00, 0xACFF),
    "th": (0xE01, 0xE4E),
    "km": (0x1780, 0x17D3),
    "ja": (0x3041, 0x30FF),
}


@pytest.mark.parametrize("language", SCRIPTS)
def test_no_character_is_lost_and_no_token_begins_with_a_mark(language):
    unspaced = language in ("th", "km", "ja")
    if unspaced:
        pytest.importorskip("icu4py", reason="needs the segment extra")
    script = list(map(chr, range(*SCRIPTS[language])))
    letters = [letter for letter in script if unicodedata.category(letter)[0] == "L"]
    marks = [mark for mark in script if unicodedata.category(mark)[0] == "M"] + list("\u0301\u0323\u200c\u200d")
    chance = random.Random(language)
    for _ in range(100):
        words = [
            "".join(
                chance.choice(letters) + chance.choice(["", *marks[-4:], chance.choice(marks)]) for _ in range(size)
            )
            for size in chance.choices(range(1, 6), k=chance.randint(1, 8))
        ]
        words = [unicodedata.normalize("NFC", word) for word in words]
        assert unspaced or tokenise(" ".join(words), language) == words
        between = [*" .,!?()-/·'\"5", "...", ". ", " \u0301", "!\u0301", "1\ufe0f\u20e3"]
        text = unicodedata.normalize("NFC", "".join(word + chance.choice(between) for word in words))
        tokens = tokenise(text, language)
        assert "".join(tokens) == text.replace(" ", "")
        assert not any(unicodedata.category(token[0])[0] == "M" for token in tokens)


@pytest.mark.parametrize(
    "lines, sign",
    [
        (["le bat@@ eau part.", "il pleut."], "@@"),
        (["▁le ▁bat eau ▁part ."], "▁"),
        (["le bat ##eau"], "##"),
        (["un arc @-@ en @-@ ciel", "il pleut"], "@-@"),
        (["l' eau , enfin .", "M. Blanc dort ."], "punctuation"),
        (["l&apos; eau etc."], "Moses"),
        (["L' eau", "Un titre"], "punctuation"),
        (["Qui est là ?", "Moi !", "Entre : il pleut."], None),
        (["Il dort .", "Elle lit.", "Il mange, puis il dort."], None),
        (["Écris à a@@b ou à c.", *["Il pleut."] * 9], None),
        (["Fichier", "Ouvrir un dossier"], None),
    ],
)
def test_signs_of_tokenised_text(lines, sign):
    found = sign_of_tokens(lines)
    assert sign in found if sign else found is None


@pytest.mark.parametrize(
    "line, raw", [("où est l'eau ?", True), ("it isn’t", True), ("l'eau coule .", False), ("aujourd'hui", False)]
)
def test_an_apostrophe_alone_may_show_raw_text(line, raw):
    assert looks_raw([line]) == raw


@pytest.mark.parametrize(
    "language, line",
    [
        ("hi", "बिल्ली सोती है।"),
        ("ta", "பூனை தூங்குகிறது."),
        ("am", "ድመቷ ተኛች።"),
        ("ur", "بلی سوتی ہے۔"),
        ("yo", "Ẹ káàárọ̀."),
    ],
)
def test_raw_text_is_told_from_its_tokens_in_other_scripts(language, line):
    assert looks_raw([line]) and sign_of_tokens([" ".join(tokenise(line, language))])
