"""`rulesel report`: one HTML page about a dataset and its model, or about an experiment."""

import argparse

from rulesel_core.base import storage
from rulesel_core.base.errors import UsageError
from rulesel_core.base.progress import say
from rulesel_core.dataset.manifest import MANIFEST
from rulesel_core.experiment.results import RESULTS, read_results
from rulesel_core.export.output import check_free, is_stream
from rulesel_core.model import load_model
from rulesel_core.model.card import CARD
from rulesel_core.report.experiment import write_experiment_report
from rulesel_core.report.page import REPORT, write_report
from rulesel_core.scoring.scorer import dataset_of


def add_arguments(parser: argparse.ArgumentParser) -> None:
    # Otherwise argparse allows no flag between two folders when the second is optional.
    parser.parse_args = parser.parse_intermixed_args  # type: ignore[method-assign]
    parser.add_argument(
        "folders", nargs="+", metavar="FOLDER", help="a DATASET, a MODEL, both, or the folder of a run or an experiment"
    )
    parser.add_argument("--split", choices=("dev", "test"), help="for accuracy and examples (default: dev)")
    parser.add_argument("--out", default=REPORT, metavar="FILE", help="(default: %(default)s)")
    parser.add_argument("--overwrite", action="store_true", help="replace it if it exists")


def _dataset_and_model(folders: list[str]) -> tuple[str, str | None]:
    def holds(folder: str, *names: str) -> bool:
        return storage.exists(storage.join(folder, *names))

    if len(folders) == 1 and holds(folders[0], "dataset", MANIFEST):
        model = storage.join(folders[0], "model")
        return storage.join(folders[0], "dataset"), model if holds(model, CARD) else None
    if len(folders) == 1:
        (folder,) = folders
        return (dataset_of(load_model(folder), folder, None)[0], folder) if holds(folder, CARD) else (folder, None)
    if len(folders) > 2:
        raise UsageError(f"{len(folders)} folders are named. Give one dataset and at most one model.")
    first, second = folders
    return (first, second) if holds(first, MANIFEST) or holds(second, CARD) else (second, first)


def run(arguments: argparse.Namespace) -> None:
    check_free(arguments.out, arguments.overwrite)
    folder, *others = arguments.folders
    if others or not storage.exists(storage.join(folder, RESULTS)):
        write_report(*_dataset_and_model(arguments.folders), arguments.out, arguments.split)
    elif arguments.split:
        raise UsageError("An experiment's split is chosen when it runs. Give --split to `rulesel experiment`.")
    else:
        write_experiment_report(read_results(folder), arguments.out)
    if not is_stream(arguments.out):
        say(f"Wrote {arguments.out}.")
