"""N-best lists as text. `first` is the number of the first sentence."""

import itertools
import json
from collections.abc import Iterator, Sequence

from rulesel_core.translation.decoder.nbest import NBest


def _rounded(value: float) -> float:
    return float(f"{value:.7g}")  # the features are single-precision numbers


def json_lines(lists: NBest, texts: Sequence[str], first: int) -> Iterator[str]:
    for sentence, ends in enumerate(itertools.pairwise(lists.offsets), first):
        translations = [
            {
                "text": texts[at],
                "score": _rounded(lists.scores[at]),
                "features": {name: _rounded(value) for name, value in lists.values(at).items()},
            }
            for at in range(*ends)
        ]
        yield json.dumps({"sentence": sentence, "translations": translations}, ensure_ascii=False)


def moses_lines(lists: NBest, first: int) -> Iterator[str]:
    for sentence, ends in enumerate(itertools.pairwise(lists.offsets), first):
        for at in range(*ends):
            values = " ".join(f"{name}= {value:.7g}" for name, value in lists.values(at).items())
            fields = (str(sentence), lists.texts[at], values, f"{lists.scores[at]:.7g}")
            yield " ||| ".join(field.replace("|", "&#124;") for field in fields)
