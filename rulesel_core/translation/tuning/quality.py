"""BLEU, TER and the paired bootstrap, all by sacreBLEU. The text is tokenised already, so no tokeniser is applied."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from importlib.util import find_spec
from itertools import starmap
from typing import Any, cast

from rulesel_core.base.children import Processes
from rulesel_core.base.errors import UsageError
from rulesel_core.base.progress import Progress

# TER's cost grows with the cube of a sentence's length. Below this sum, starting processes would take longer.
_WORTH_PROCESSES = 5_000_000
_PAIRS_A_TASK = 20


@dataclass(frozen=True)
class Quality:
    bleu: float  # from 0 to 100, as is TER
    ter: float
    length_ratio: float
    signatures: dict[str, str]

    def __str__(self) -> str:
        return (
            f"BLEU {self.bleu:.2f} (length ratio {self.length_ratio:.3f})  {self.signatures['bleu']}\n"
            f"TER  {self.ter:.2f}  {self.signatures['ter']}"
        )


def require_sacrebleu() -> None:
    if find_spec("sacrebleu") is None:
        raise UsageError('BLEU needs the `translate` extra. Run `pip install ".[translate]"` in a checkout of rulesel.')


def _bleu(references: Sequence[str]) -> Any:
    from sacrebleu.metrics import BLEU

    logging.getLogger("sacrebleu").setLevel(logging.WARNING)
    return BLEU(tokenize="none", force=True, references=[references])


def _ter() -> Any:
    from sacrebleu.metrics import TER

    return TER(case_sensitive=True, references=[[""]])  # a signature needs to know the number of references


def _edits(pairs: Sequence[tuple[str, str]]) -> list[int]:
    ter = _ter()
    return [int(ter.sentence_score(translation, [reference]).num_edits) for translation, reference in pairs]


def count_edits(pairs: Sequence[tuple[str, str]], workers: int = 1) -> list[int]:
    """TER's edits for each translation and its reference."""
    tasks = [(pairs[start : start + _PAIRS_A_TASK],) for start in range(0, len(pairs), _PAIRS_A_TASK)]
    is_long = sum(len(reference.split()) ** 3 for _, reference in pairs) >= _WORTH_PROCESSES
    edits: list[int] = []
    with (
        Progress("Counting TER's edits", len(pairs), "sentences", minor=True) as progress,
        Processes(workers, "The process that counts TER's edits", "lower --workers") as processes,
    ):
        for counts in processes.starmap(_edits, tasks) if workers > 1 and is_long else starmap(_edits, tasks):
            edits += counts
            progress.advance(len(counts))
    return edits


def bleu_of(translations: Sequence[str], references: Sequence[str]) -> Any:
    """sacreBLEU's result, with `score` and `ratio`."""
    return _bleu(references).corpus_score(translations, None)


def ter_of(edits: int, references: Sequence[str]) -> float:
    return 100 * edits / sum(len(reference.split()) for reference in references)


def signatures() -> dict[str, str]:
    return {"bleu": str(_bleu([""]).get_signature()), "ter": str(_ter().get_signature())}


def measure(translations: Sequence[str], references: Sequence[str], workers: int = 1) -> Quality:
    require_sacrebleu()
    if len(translations) != len(references):
        raise UsageError(
            f"There are {len(translations):,} translations and {len(references):,} references. "
            "Give one reference for each line of the input."
        )
    if not any(reference.split() for reference in references):
        raise UsageError("The references hold no words. Give the translations of the input, one a line.")
    edits = sum(count_edits(list(zip(translations, references, strict=True)), workers))
    bleu = bleu_of(translations, references)
    return Quality(bleu.score, ter_of(edits, references), bleu.ratio, signatures())


def sentence_bleu(translations: Sequence[str], references: Sequence[str]) -> list[float]:
    from sacrebleu.metrics import BLEU

    metric = BLEU(tokenize="none", force=True, effective_order=True)
    return [metric.sentence_score(ours, [theirs]).score for ours, theirs in zip(translations, references, strict=True)]


def paired_bleu(
    baseline: Sequence[str], systems: Mapping[str, Sequence[str]], references: Sequence[str]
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
