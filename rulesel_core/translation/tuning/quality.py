"""BLEU, chrF, TER and the paired bootstrap, all by sacreBLEU.

`references` are one or more sets, each with a line for every translation.
"""

import logging
from collections.abc import Mapping, Sequence
from importlib.util import find_spec
from itertools import starmap
from typing import Any, cast

from rulesel_core.base.children import Processes
from rulesel_core.base.errors import UsageError
from rulesel_core.base.progress import Progress
from rulesel_core.corpus.languages import base_language

# TER's cost grows with the cube of a sentence's length. Below this sum, starting processes would take longer.
_WORTH_PROCESSES = 5_000_000
_PAIRS_A_TASK = 20
# The default, 13a, would take a whole sentence of these for a word. sacreBLEU's choice for Japanese needs MeCab.
_TOKENISERS = dict.fromkeys(("zh", "yue", "wuu", "lzh"), "zh") | dict.fromkeys(("ja", "th", "km", "lo", "my"), "char")

ReferenceSets = Sequence[Sequence[str]]


def require_sacrebleu() -> None:
    if find_spec("sacrebleu") is None:
        raise UsageError('BLEU needs the `translate` extra. Run `pip install ".[translate]"` in a checkout of rulesel.')


def _bleu(references: ReferenceSets, tokeniser: str = "none") -> Any:
    from sacrebleu.metrics import BLEU

    logging.getLogger("sacrebleu").setLevel(logging.WARNING)
    return BLEU(tokenize=tokeniser, force=True, references=references)


def _ter(sets: int = 1) -> Any:
    from sacrebleu.metrics import TER

    return TER(case_sensitive=True, references=[[""]] * sets)  # a signature needs to know the number of references


def _edits(pairs: Sequence[tuple[str, ...]]) -> list[int]:
    ter = _ter()
    return [int(ter.sentence_score(translation, references).num_edits) for translation, *references in pairs]


def count_edits(pairs: Sequence[tuple[str, ...]], workers: int = 1) -> list[int]:
    """TER's edits for each translation, which its references follow."""
    tasks = [(pairs[start : start + _PAIRS_A_TASK],) for start in range(0, len(pairs), _PAIRS_A_TASK)]
    is_long = sum(len(reference.split()) ** 3 for pair in pairs for reference in pair[1:]) >= _WORTH_PROCESSES
    edits: list[int] = []
    with (
        Progress("Counting TER's edits", len(pairs), "sentences", minor=True) as progress,
        Processes(workers, "The process that counts TER's edits", "lower --workers") as processes,
    ):
        for counts in processes.starmap(_edits, tasks) if workers > 1 and is_long else starmap(_edits, tasks):
            edits += counts
            progress.advance(len(counts))
    return edits


def bleu_of(translations: Sequence[str], references: ReferenceSets) -> Any:
    """Of tokens. sacreBLEU's result, with `score` and `ratio`."""
    return _bleu(references).corpus_score(translations, None)


def ter_of(edits: int, references: ReferenceSets) -> float:
    return 100 * edits * len(references) / sum(len(line.split()) for lines in references for line in lines)


def signatures(sets: int) -> dict[str, str]:
    return {"bleu": str(_bleu([[""]] * sets).get_signature()), "ter": str(_ter(sets).get_signature())}


def standard_scores(translations: Sequence[str], references: ReferenceSets, language: str) -> dict[str, dict[str, Any]]:
    """The `score` and `signature` of "bleu" and "chrf", as the sacrebleu command gives them for these lines."""
    from sacrebleu.metrics import CHRF

    metrics = {
        "bleu": _bleu(references, _TOKENISERS.get(base_language(language), "13a")),
        "chrf": CHRF(references=references),
    }
    return {
        name: {"score": metric.corpus_score(translations, None).score, "signature": str(metric.get_signature())}
        for name, metric in metrics.items()
    }


def sentence_bleu(translations: Sequence[str], references: ReferenceSets) -> list[float]:
    from sacrebleu.metrics import BLEU

    metric = BLEU(tokenize="none", force=True, effective_order=True)
    return [metric.sentence_score(ours, theirs).score for ours, *theirs in zip(translations, *references, strict=True)]


def paired_bleu(
    baseline: Sequence[str], systems: Mapping[str, Sequence[str]], references: ReferenceSets
) -> tuple[dict[str, dict[str, float]], str]:
    """Each system's `difference` from the baseline in BLEU with its two-sided `p_value`, and the test's signature."""
    from sacrebleu.significance import PairedTest, Result

    named = [("", baseline), *systems.items()]
    signatures, results = PairedTest(named, {"BLEU": _bleu(references)}, None, test_type="bs")()
    base, *others = cast(list[Result], results["BLEU"])
    # sacreBLEU counts the resamples that differ by more than the whole, so equal systems would get its least p.
    gains = [
        {
            "difference": other.score - base.score,
            "p_value": 1.0 if other.score == base.score else float(cast(float, other.p_value)),
        }
        for other in others
    ]
    return dict(zip(systems, gains, strict=True)), str(signatures["BLEU"])
