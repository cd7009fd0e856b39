"""One HTML page about a dataset and its model, or about an experiment."""

from dataclasses import KW_ONLY, dataclass

from pipelines.workflows.calling import Result, workflow
from pipelines.workflows.settings import Path, Paths, Writing, setting
from rulesel_core.base import storage
from rulesel_core.base.descriptions import part_of_run
from rulesel_core.base.errors import UsageError
from rulesel_core.base.folder_kinds import EXPERIMENT
from rulesel_core.base.output_files import claim_files, is_stream
from rulesel_core.base.progress import say
from rulesel_core.dataset.manifest import MANIFEST
from rulesel_core.experiment.results import RESULTS, read_results
from rulesel_core.model import load_model
from rulesel_core.model.card import CARD
from rulesel_core.report.experiment import write_experiment_report
from rulesel_core.report.page import REPORT, write_report
from rulesel_core.scoring.scorer import dataset_of


@dataclass
class ReportSettings(Writing):
    folders: Paths = setting(
        "a dataset, a model, both, or the folder of a run or an experiment", (), metavar="FOLDER", required=True
    )
    _: KW_ONLY
    out: Path = setting("the page to write", REPORT, metavar="FILE")
    split: str | None = setting("where accuracy and examples come from (default: dev)", choices=("dev", "test"))


@workflow(ReportSettings)
def report(given: ReportSettings) -> Result:
    """Write the page."""
    folder, *others = given.folders
    with claim_files({"--out": given.out}, given.overwrite):
        if others or not (_holds(folder, RESULTS) or _holds(folder, EXPERIMENT.file_list)):
            write_report(*_dataset_and_model(given.folders), given.out, given.split)
        elif given.split:
            raise UsageError("An experiment's split is chosen when it runs. Give --split to `rulesel experiment`.")
        else:
            write_experiment_report(read_results(folder), given.out)
    if not is_stream(given.out):
        say(f"Wrote {given.out}.")
    return Result(given.out, {"out": storage.absolute(given.out)})


def _holds(folder: str, name: str) -> bool:
    return storage.exists(storage.join(folder, name))


def _dataset_and_model(folders: tuple[str, ...]) -> tuple[str, str | None]:
    if len(folders) > 2:
        raise UsageError(f"{len(folders)} folders are named. Give one dataset and at most one model.")
    first, last = folders[0], folders[-1]
    if len(folders) == 1 and _holds(first, CARD):
        return dataset_of(load_model(first), first, None)[0], first
    if not (_holds(first, MANIFEST) or _holds(last, CARD)):
        first, last = last, first
    dataset, model = part_of_run(first, "dataset"), part_of_run(last, "model")
    return dataset, model if len(folders) == 2 or _holds(model, CARD) else None
