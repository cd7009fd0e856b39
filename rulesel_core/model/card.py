"""`model.json`: what a model is and how it was made. Written last, so a folder without one is not a model."""

import json
from dataclasses import asdict, dataclass
from typing import Any, Literal

from rulesel_core.base import storage
from rulesel_core.base.descriptions import read_description
from rulesel_core.base.errors import UsageError
from rulesel_core.base.folder_kinds import MODEL
from rulesel_core.batches.draw import Draw
from rulesel_core.features.systems import FIRST_FIELDS, System

FORMAT_VERSION = 1
EXTENDED_VERSION = 2
"""Of a model whose system is local, binary or pruned: a reader of version 1 would not know how to score it."""
DRAWN_VERSION = 3
"""Of a model whose recipe has a draw."""
WORDS_VERSION = 4
"""Of a model of the system `words`."""
STARTED_VERSION = 5
"""Of a model that began with another's weights."""

CARD = MODEL.description
WEIGHTS = "weights.npy"
OUTCOMES = "outcomes.parquet"
VW_MODEL = "model.vw"
CHECKPOINT = "checkpoint.npz"

Ending = Literal["passes", "dev accuracy", "time"]


@dataclass(frozen=True)
class Recipe:
    """All that decides a model, apart from the dataset and the number of workers."""

    system: System
    learner: str
    passes: int
    bits: int
    learning_rate: float
    seed: int
    draw: Draw | None = None  # None if a pass meets every example
    start: str | None = None  # a digest of the weights that it began with, unless those were 0

    def stored(self) -> dict[str, Any]:
        stored = {**vars(self), "system": self.system.stored(), "draw": self.draw and asdict(self.draw)}
        return {name: value for name, value in stored.items() if value is not None}

    @property
    def format_version(self) -> int:
        if self.start:
            return STARTED_VERSION
        if self.system.of_words:
            return WORDS_VERSION
        if self.draw:
            return DRAWN_VERSION
        return FORMAT_VERSION if tuple(self.system.stored()) == FIRST_FIELDS else EXTENDED_VERSION


@dataclass(frozen=True)
class Check:
    """One point of the learning curve."""

    passes: float
    examples: int  # read so far, counting every pass
    seconds: float
    dev_accuracy: float | None


@dataclass(frozen=True)
class ModelCard:
    recipe: Recipe
    dataset: str  # where it was at the time
    table_id: str  # as in the dataset's manifest
    training_id: str  # a digest of the recipe and the dataset's contents
    languages: tuple[str, str]
    annotations: tuple[str, ...]
    checks: tuple[Check, ...]
    kept: int  # the check whose weights these are
    ended_by: Ending
    format_version: int = FORMAT_VERSION


def write_card(model: str, card: ModelCard) -> None:
    stored = {**vars(card), "recipe": card.recipe.stored(), "checks": [asdict(check) for check in card.checks]}
    storage.write_bytes(storage.join(model, CARD), json.dumps(stored, indent=1).encode() + b"\n")


def read_card(model: str) -> ModelCard:
    return read_description(model, MODEL, _parse)


def _parse(url: str, stored: dict[str, Any]) -> ModelCard:
    if stored["format_version"] not in range(FORMAT_VERSION, STARTED_VERSION + 1):
        raise UsageError(
            f"{url} has format version {stored['format_version']}, and this rulesel reads versions {FORMAT_VERSION} "
            f"to {STARTED_VERSION}. Upgrade rulesel."
        )
    system = System(**_with_tuples(stored["recipe"]["system"]))
    draw = Draw(**stored["recipe"]["draw"]) if "draw" in stored["recipe"] else None
    typed = {
        "recipe": Recipe(**{**stored["recipe"], "system": system, "draw": draw}),
        "checks": tuple(Check(**check) for check in stored["checks"]),
    }
    return ModelCard(**{**_with_tuples(stored), **typed})


def _with_tuples(stored: dict[str, Any]) -> dict[str, Any]:
    return {name: _as_tuple(value) for name, value in stored.items()}


def _as_tuple(value: Any) -> Any:
    return tuple(map(_as_tuple, value)) if isinstance(value, list) else value
