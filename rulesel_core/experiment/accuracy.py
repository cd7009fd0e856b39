"""The first half of an experiment: train each model, and judge it on held-out examples."""

import contextlib
import hashlib
import zipfile
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from rulesel_core.base import storage
from rulesel_core.base.errors import UsageError
from rulesel_core.base.outputs import OutputFolder
from rulesel_core.base.progress import say
from rulesel_core.experiment.failures import going_on
from rulesel_core.experiment.plan import Entry, PlannedDataset, is_of_words
from rulesel_core.experiment.results import BASELINE, Results, Row, SystemComparison
from rulesel_core.features.systems import system_for
from rulesel_core.model import load_model
from rulesel_core.model.card import CARD
from rulesel_core.model.recipes import Options
from rulesel_core.model.training import train_model
from rulesel_core.scoring.evaluation import Outcomes, compare, compare_systems
from rulesel_core.scoring.ranking import outcomes_on, ranker


def model_of(experiment: str, entry: Entry) -> str:
    return storage.join(experiment, entry.folder, "model")


def choose_split(datasets: Sequence[PlannedDataset], asked: str | None, bleu: bool) -> str:
    """Test if there is one, since dev also decides when training stops."""
    split = asked or ("test" if all("test" in dataset.manifest.splits for dataset in datasets) else "dev")
    for dataset in datasets:
        if not ambiguous(dataset, split) and (asked or not bleu):
            raise UsageError(
                f"{dataset.url} has no ambiguous {split} example, so there is no accuracy to compare. "
                f"Generate it with --{split} PREFIX."
            )
    return split


def ambiguous(dataset: PlannedDataset, split: str) -> int:
    return dataset.manifest.splits[split].ambiguous if split in dataset.manifest.splits else 0


def empty_results(
    entries: Sequence[Entry], pairs: Sequence[tuple[Entry, Entry]], learner: str, split: str, left_out: dict[str, str]
) -> Results:
    datasets = {
        dataset.label: {
            "url": dataset.url,
            "table_id": dataset.manifest.table_id,
            "rules": dataset.manifest.rules,
            "ambiguous": ambiguous(dataset, split),
        }
        for dataset in dict.fromkeys(entry.dataset for entry in entries)
    }
    rows = [Row(entry.dataset.label, entry.name, entry.paper) for entry in entries]
    comparisons = [SystemComparison(one.dataset.label, one.name, other.name) for one, other in pairs]
    return Results(list(entries[0].dataset.manifest.languages), learner, split, datasets, left_out, rows, comparisons)


def outcomes_name(entry: Entry, split: str) -> str:
    return f"{entry.folder}/{split}-outcomes.npz"


def _outcomes(experiment: OutputFolder, entry: Entry, split: str, workers: int) -> Outcomes:
    """Kept beside the model, for as long as both it and the split stay the same."""
    model, manifest = model_of(experiment.url, entry), entry.dataset.manifest
    key = hashlib.sha256(storage.read_bytes(storage.join(model, CARD)) + manifest.inputs[split].encode()).hexdigest()
    name = outcomes_name(entry, split)
    url = experiment.checked(name)
    if experiment.can_reuse(name):
        unusable = contextlib.suppress(zipfile.BadZipFile, ValueError, KeyError, EOFError)
        with unusable, storage.open_binary(url) as stream, np.load(stream, allow_pickle=False) as stored:
            if stored["key"] == key:
                return Outcomes(*(stored[name] for name in Outcomes._fields))
    judged = ranker(load_model(model), manifest, entry.dataset.url)
    outcomes = outcomes_on(judged, entry.dataset.url, manifest, split, workers)
    with storage.create(url) as stream:
        np.savez(stream, key=key, **outcomes._asdict())
    return outcomes


def add_accuracies(
    results: Results, experiment: OutputFolder, entries: Sequence[Entry], options: Options, workers: int
) -> None:
    overwrite = experiment.overwrite
    trained = [entry for entry in entries if entry.has_model]
    outcomes: dict[tuple[str, str], Outcomes] = {}
    for number, entry in enumerate(trained, 1):
        say(f"Model {number} of {len(trained)}: {entry}")
        recipe, model = replace(options, system=entry.name), model_of(experiment.url, entry)
        with going_on(results, entry):
            train_model(entry.dataset.url, model, recipe, workers=workers, overwrite=overwrite, keep_finished=True)
            if ambiguous(entry.dataset, results.split):
                outcomes[entry.dataset.label, entry.name] = _outcomes(experiment, entry, results.split, workers)
    for entry in entries:
        if entry.ranker and ambiguous(entry.dataset, results.split):  # nothing tells whether it has changed
            say(f"Ranker {entry}")
            with going_on(results, entry):
                judged = entry.ranker.outcomes(entry.dataset.url, entry.dataset.manifest, results.split)
                outcomes[entry.dataset.label, entry.name] = judged

    for entry in entries:
        row, manifest = results.row(entry.dataset.label, entry.name), entry.dataset.manifest
        if own := outcomes.get((row.dataset, row.name)):
            row.accuracy, row.log_loss = float((own.rank == 1).mean()), float(own.loss.mean(dtype=np.float64))
            row.sees_reference = entry.has_model and system_for(entry.name, manifest).sees_reference
        elif entry.name == BASELINE and ambiguous(entry.dataset, results.split):
            counts = manifest.splits[results.split]
            row.accuracy = counts.most_frequent_correct / counts.ambiguous
            of_rules = (
                some for (label, name), some in outcomes.items() if label == row.dataset and not is_of_words(name)
            )
            if some := next(of_rules, None):
                outcomes[row.dataset, row.name] = some._replace(rank=some.most_frequent_rank)
                row.log_loss = float(some.most_frequent_loss.mean(dtype=np.float64))
    for comparison in results.comparisons:
        ours, theirs = (outcomes.get((comparison.dataset, name)) for name in (comparison.system, comparison.against))
        if ours and is_of_words(comparison.system) and comparison.against == BASELINE:
            comparison.accuracy = compare(ours, ours.most_frequent_rank)
        elif ours and theirs and is_of_words(comparison.system) == is_of_words(comparison.against):  # same examples
            comparison.accuracy = compare_systems(ours, theirs)
