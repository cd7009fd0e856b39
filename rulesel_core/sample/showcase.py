"""One held-out example of the sample on which context overrules the most frequent rule."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import pyarrow.parquet as pq

from rulesel_core.base import storage
from rulesel_core.dataset.manifest import read_manifest, shard_urls
from rulesel_core.model import load_model
from rulesel_core.sample import FOLDER, LANGUAGES

_SPLIT = "dev"


@dataclass(frozen=True)
class _Scored:
    row: dict[str, Any]
    example: dict[str, Any]
    probabilities: list[float]

    @property
    def choice(self) -> int:
        return self.probabilities.index(max(self.probabilities))

    def clarity(self) -> tuple[bool, int, float]:
        """Highest where the model is right and the baseline wrong, the span is short and the model is sure."""
        correct = self.example["correct"]
        return self.choice in correct and 0 not in correct, -self.example["span_width"], max(self.probabilities)


def _scored_examples(dataset: str, model_url: str) -> Iterator[_Scored]:
    model = load_model(model_url)
    for url in shard_urls(dataset, read_manifest(dataset), _SPLIT):
        with storage.open_binary(url) as file:
            for rows in pq.ParquetFile(file).iter_batches():
                probabilities = iter(model.probabilities(rows).tolist())
                for row in rows.to_pylist():
                    for example in row["examples"]:
                        yield _Scored(row, example, [next(probabilities) for _ in row["candidates"]])


def describe_best_example(dataset: str, model: str) -> str:
    best = max(_scored_examples(dataset, model), key=_Scored.clarity)
    source, target = (
        (FOLDER / f"{_SPLIT}.{language}").read_text(encoding="utf-8").split("\n")[best.example["sentence"]]
        for language in LANGUAGES.split("-")
    )
    words, start = source.split(" "), best.example["span_start"]
    words[start] = "[" + words[start]
    words[start + best.example["span_width"] - 1] += "]"
    heading = f"Candidates for {best.row['source']}"
    width = max(len(heading), *(len(candidate["target"]) for candidate in best.row["candidates"]))
    lines = [f"One example from {_SPLIT}:", "", "  " + " ".join(words), "  " + target, ""]
    lines.append(f"  {heading:<{width}}  Cost  p(target | source)  Model")
    for index, (candidate, probability) in enumerate(zip(best.row["candidates"], best.probabilities, strict=True)):
        cost = int(index not in best.example["correct"])
        notes = [note for note, at in (("most frequent", 0), ("the model's choice", best.choice)) if at == index]
        scores = f"{cost:>4}  {candidate['p_target_given_source']:>18.2f}  {probability:>5.2f}"
        lines.append(f"  {candidate['target']:<{width}}  {scores}  {', '.join(notes)}".rstrip())
    return "\n".join(lines)
