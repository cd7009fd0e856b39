"""Signs that a rule table, a language model and a dev set were not made from text that was prepared alike."""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence

from rulesel_core.corpus.spelling import unescape
from rulesel_core.prepare.conventions import TextConventions
from rulesel_core.translation.language_model import LanguageModel

_FEW_FOR_A_MODEL, _FEW_FOR_A_TABLE = 0.7, 0.5
_PUNCTUATION = '.,;:!?"()'
_LEAST_GAIN = 0.02
_RESPELLINGS: dict[str, Callable[[str], str]] = {
    "in lower case": str.lower,
    "in capitals": str.upper,
    "with Moses' escapes, such as &apos;": TextConventions(escaped=True).spelled,
    "without Moses' escapes, such as &apos;": unescape,
    "marked as subwords, with ▁": lambda word: f"▁{word}",
    "without the marks of subwords": lambda word: word.removeprefix("▁").removesuffix("@@"),
    "without the punctuation that clings to them": lambda word: word.strip(_PUNCTUATION),
    "as tokens in lower case": lambda word: word.strip(_PUNCTUATION).lower(),
}

Knows = Callable[[list[str]], Sequence[object]]


def _among(known: Counter[str]) -> Knows:
    return lambda words: [word in known for word in words]


def _share(words: Counter[str], knows: Knows, respelled: Callable[[str], str] | None = None) -> float:
    known = knows(list(words))
    also = knows([respelled(word) or word for word in words]) if respelled else known
    return sum(count for count, *ways in zip(words.values(), known, also, strict=True) if any(ways)) / words.total()


def _shortfall(words: Counter[str], knows: Knows, few: float, swapped: float) -> str | None:
    """How few of the words are known, and why. `swapped` is the share that the other language would give."""
    share = _share(words, knows)
    shares = {how: _share(words, knows, respelled) for how, respelled in _RESPELLINGS.items()}
    how, better = max(shares.items(), key=lambda one: one[1])
    explained = better - share >= _LEAST_GAIN
    if share >= few and not (explained and 1 - better < (1 - share) / 2):
        return None
    if swapped > max(better, few):
        cause = "The languages seem to be swapped"
    elif explained:
        cause = f"It knows more of them {how}"
    else:
        cause = "The text may be in another language, be tokenised otherwise, or be too little"
    return f"only {share:.0%} of {{}}. {cause}."


def mismatches(
    table: tuple[Counter[str], Counter[str]], model: LanguageModel, sides: tuple[Sequence[str], Sequence[str]]
) -> Iterator[str]:
    """`table` has the words of the rules' two sides, and `sides` the dev set's sentences and references."""
    if not all(table):
        return

    def in_model(words: list[str]) -> list[int]:
        return list(model.ids(words))

    if found := _shortfall(table[1], in_model, _FEW_FOR_A_MODEL, _share(table[0], in_model)):
        yield (
            f"the language model knows {found.format('the target words of the rule table')} Estimate one from text "
            "that is prepared as the corpus was: give --train PREFIX in place of --lm."
        )
    knows = list(map(_among, table))
    for side, name in enumerate(("source sentences", "references")):
        words = Counter(word for sentence in sides[side] for word in sentence.split())
        if words and (found := _shortfall(words, knows[side], _FEW_FOR_A_TABLE, _share(words, knows[1 - side]))):
            what = found.format(f"the words of the dev set's {name}")
            yield f"the rule table knows {what} Check --dev and --langs; --raw prepares it as the corpus was."
