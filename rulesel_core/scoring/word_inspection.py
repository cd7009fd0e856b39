"""What `rulesel inspect` shows of a `words` model. A target of None stands for all other outcomes."""

from collections.abc import Iterator

import numpy as np
import pyarrow as pa

from rulesel_core.model import Model
from rulesel_core.scoring.inspection import Json, deciding_features
from rulesel_core.words.examples import WordExamples
from rulesel_core.words.outcomes import OTHER


def _target(outcome: str) -> str | None:
    return None if outcome == OTHER else outcome


def describe_word(model: Model, word: str) -> Json | None:
    """As `describe_source_side`."""
    table = model.outcome_table
    (number,) = table.numbers_of(pa.array([word]))
    if number < 0:
        return None
    start, end = table.offsets[number : number + 2]
    candidates = [one | {"target": _target(one["target"])} for one in table.candidates[start:end].to_pylist()]
    source_pairs = table.rows["source_pairs"][start].as_py()
    return {"source": word, "source_pairs": source_pairs, "candidates": candidates, "contexts": []}


def describe_words(model: Model, sentence: pa.Table, candidates: int | None, features: int) -> Iterator[Json]:
    """As `describe_place`, for each known word."""
    examples = WordExamples(model.outcome_table, sentence, model.system.at_level("context"))
    for token in np.flatnonzero(examples.numbers >= 0).tolist():
        row = examples.rows(np.array([token]), np.array([1]))
        probabilities, listed, word = model.probabilities(row), row["candidates"][0].as_py(), row["source"][0].as_py()
        ranking = np.argsort(-probabilities, kind="stable").tolist()
        yield {
            "source": word,
            "span_start": token,
            "span_width": 1,
            "words": word,
            "holes": [],
            "candidate_count": len(ranking),
            "candidates": [
                {
                    "target": _target(listed[rank]["target"]),
                    "probability": float(probabilities[rank]),
                    "p_target_given_source": listed[rank]["p_target_given_source"],
                }
                for rank in ranking[:candidates]
            ],
            "features": deciding_features(model, row, *ranking[:2])[:features],
        }
