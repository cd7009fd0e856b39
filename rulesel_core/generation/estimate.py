"""What a run will cost, from a sample of its pairs. The rates are those of `docs/performance.md`, rounded up."""

from collections.abc import Collection
from dataclasses import dataclass

import pyarrow as pa

from rulesel_core.generation.grammar_steps import steps_of
from rulesel_core.rules.grammar import Settings
from rulesel_core.rules.sentences import encode, vocabulary_of


@dataclass(frozen=True)
class _Rates:
    """For each occurrence."""

    examples: float
    scratch_bytes: float
    dataset_bytes: float
    core_seconds: float


_RATES = {
    "significance": _Rates(0.35, 13, 8, 650e-9),
    "cooccurrence": _Rates(0.45, 25, 20, 2500e-9),
    "none": _Rates(0.65, 70, 55, 1500e-9),
}
_GHKM_RATES = {"significance": _Rates(0.6, 80, 20, 4e-6), "none": _Rates(1, 250, 80, 8e-6)}
_ANNOTATION_BYTES = {"factors": 10, "trees": 4, "hole_translations": 6, "matches": 90}  # for each example
_OWN_FACTOR_BYTES = 8


@dataclass(frozen=True)
class Estimate:
    examples: int
    scratch_bytes: int  # at the peak
    dataset_bytes: int
    core_seconds: float


def estimate(sample: pa.Table, pairs: int, settings: Settings, annotations: Collection[str]) -> Estimate:
    vocabulary = vocabulary_of(sample)
    counts = steps_of(settings).count_occurrences(encode(sample, vocabulary), vocabulary, settings, 1)
    occurrences = pairs * int(counts.clip(0).sum()) / max(len(counts), 1)
    rates = (_GHKM_RATES if settings.grammar.string_to_tree else _RATES)[settings.table_filter]
    examples = occurrences * rates.examples
    annotated = examples * sum(_ANNOTATION_BYTES.get(annotation, _OWN_FACTOR_BYTES) for annotation in annotations)
    further = 0.5 * len(settings.label_vectors)  # the table is counted and written once more
    return Estimate(
        examples=round(examples),
        scratch_bytes=round(occurrences * rates.scratch_bytes * (1 + further) + annotated),
        dataset_bytes=round(occurrences * rates.dataset_bytes * (1 + further / 2) + annotated / 2),
        core_seconds=occurrences * rates.core_seconds * (1 + further),
    )
