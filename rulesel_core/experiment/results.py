"""`experiment.json`: what `rulesel experiment --json` prints, and all that its tables and its report need."""

import json
from dataclasses import asdict, dataclass, field
from typing import Any

from rulesel_core.base import storage
from rulesel_core.base.descriptions import read_description
from rulesel_core.base.errors import UsageError
from rulesel_core.base.folder_kinds import EXPERIMENT

FORMAT_VERSION = 1
RESULTS = EXPERIMENT.description
BASELINE = "baseline"


@dataclass
class Run:
    """One tuning run of a system, and its translation of the test set."""

    seed: int
    folder: str  # within the experiment; `rulesel translate` takes it
    iterations: int
    dev_bleu: float
    bleu: float
    ter: float | None  # of the first run only
    length_ratio: float
    standard: dict[str, float] = field(default_factory=dict)  # "bleu" and "chrf", if the test set is raw


@dataclass
class Row:
    dataset: str
    name: str
    paper: str
    sees_reference: bool = False  # its accuracy, not its BLEU
    accuracy: float | None = None
    log_loss: float | None = None
    runs: list[Run] = field(default_factory=list)
    mean_bleu: float | None = None


@dataclass
class SystemComparison:
    dataset: str
    system: str
    against: str
    accuracy: dict[str, Any] | None = None  # as `bootstrap` of `rulesel evaluate --json`
    bleu: list[dict[str, float]] = field(default_factory=list)  # `difference` and `p_value` of each run that both have


@dataclass
class Verdict:
    hypothesis: str
    claim: str
    dataset: str
    measure: str
    verdict: str
    better: list[str]  # comparisons, by what the bootstrap says of them
    undecided: list[str]
    worse: list[str]


@dataclass
class Change:
    """A test sentence that a system translates otherwise than the baseline."""

    sentence: int  # from 1
    source: str
    reference: str
    baseline: str
    translation: str
    gain: float  # in sentence BLEU


@dataclass
class Changes:
    dataset: str
    system: str
    better: int
    worse: int
    level: int  # changed, with the same sentence BLEU
    examples: list[Change]


@dataclass
class Results:
    languages: list[str]
    learner: str
    split: str  # of the accuracies
    datasets: dict[str, dict[str, Any]]
    left_out: dict[str, str]  # systems that nobody named and no dataset has the data for, and why
    systems: list[Row] = field(default_factory=list)
    comparisons: list[SystemComparison] = field(default_factory=list)
    hypotheses: list[Verdict] = field(default_factory=list)
    failed: dict[str, str] = field(
        default_factory=dict
    )  # systems whose training or tuning ended in an error, and which
    test_sentences: int = 0
    search: dict[str, Any] = field(default_factory=dict)
    warm_start: bool = False
    signatures: dict[str, str] = field(default_factory=dict)
    changes: list[Changes] = field(default_factory=list)
    format_version: int = FORMAT_VERSION

    def row(self, dataset: str, name: str) -> Row:
        return next(row for row in self.systems if (row.dataset, row.name) == (dataset, name))

    def comparison(self, dataset: str, system: str, against: str) -> SystemComparison | None:
        wanted = (dataset, system, against)
        return next((one for one in self.comparisons if (one.dataset, one.system, one.against) == wanted), None)

    def json(self) -> str:
        return json.dumps(asdict(self), indent=1, ensure_ascii=False)


def write_results(experiment: str, results: Results) -> None:
    storage.write_bytes(storage.join(experiment, RESULTS), f"{results.json()}\n".encode())


def read_results(experiment: str) -> Results:
    return read_description(experiment, EXPERIMENT, _parse)


def _parse(url: str, stored: dict[str, Any]) -> Results:
    if stored["format_version"] != FORMAT_VERSION:
        raise UsageError(
            f"{url} has format version {stored['format_version']}, and this rulesel reads version "
            f"{FORMAT_VERSION}. Upgrade rulesel."
        )
    typed = {
        "systems": [Row(**{**row, "runs": [Run(**run) for run in row["runs"]]}) for row in stored["systems"]],
        "comparisons": [SystemComparison(**one) for one in stored["comparisons"]],
        "hypotheses": [Verdict(**one) for one in stored["hypotheses"]],
        "changes": [
            Changes(**{**some, "examples": [Change(**one) for one in some["examples"]]}) for some in stored["changes"]
        ],
    }
    return Results(**{**stored, **typed})
