"""Whether every file of a folder is as rulesel wrote it."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass

from pipelines.workflows.calling import Incomplete, Result, workflow
from pipelines.workflows.settings import Path, SettingGroup, setting
from rulesel_core.base import storage
from rulesel_core.base.errors import UsageError
from rulesel_core.base.folder_kinds import CORPUS, DATASET, EXPERIMENT, MODEL, SYSTEM, FolderKind
from rulesel_core.base.progress import Progress
from rulesel_core.base.verification import STATUSES, FileState, file_states, kinds_of
from rulesel_core.dataset.reader import rule_batches
from rulesel_core.experiment.results import BASELINE, read_results
from rulesel_core.model.card import read_card
from rulesel_core.translation.system import read_system

Part = tuple[str, FolderKind]


@dataclass
class VerifySettings(SettingGroup):
    folder: Path = setting("a prepared corpus, dataset, model, system, run or experiment", required=True)


@workflow(VerifySettings)
def verify(given: VerifySettings) -> Result:
    """Read every file of a folder and of the parts that it needs, and compare it with its checksums.

    The result lists the "files", each with its "status": ok, missing, damaged or unchecked. If one is missing or
    damaged, this raises an error whose `result` has the list.
    """
    folder = storage.absolute(given.folder)
    name, waiting = _first_parts(folder)
    states: dict[str, FileState] = {}
    seen: set[Part] = set()
    with Progress("Verifying", unit="bytes") as progress:
        while waiting:
            if (part := waiting.pop(0)) in seen:
                continue
            seen.add(part)
            own = list(map(_with_pages_checked, file_states(*part, progress.advance)))
            states |= {state.path: state for state in own}
            try:
                waiting += _further_parts(*part)
                if part[1] is SYSTEM:
                    state = _language_model(part[0])
                    states[state.path] = state
            except UsageError as error:  # without its description, nothing more is known of the part
                path = storage.join(part[0], part[1].description)
                if all(state.status in ("ok", "unchecked") for state in own):
                    states[path] = FileState(path, "damaged", str(error), part[1].remedy)
    counts = Counter(state.status for state in states.values())
    faults = [state for state in states.values() if state.status in ("missing", "damaged")]
    facts = {"folder": folder, "kind": name, "whole": not faults, "counts": {one: counts[one] for one in STATUSES}}
    result = Result(folder, facts | {"files": [state._asdict() for state in states.values()]})
    if faults:
        more = f", and so {'is 1 more file' if len(faults) == 2 else f'are {len(faults) - 1} more'}" * (len(faults) > 1)
        status = "missing or damaged" if more else faults[0].status
        raise Incomplete(f"{faults[0].path} is {status}{more}. {faults[0].remedy}", result)
    return result


def _first_parts(folder: str) -> tuple[str, list[Part]]:
    """What to call the folder, and its own parts. A run has no files to check but those of its parts."""
    parts = [(folder, kind) for kind in kinds_of(folder)]
    inner = [(storage.join(folder, kind.name), kind) for kind in (CORPUS, DATASET, MODEL, SYSTEM)]
    found = [(url, kind) for url, kind in inner if kind in kinds_of(url)]
    if not parts and not found:
        what = "is not a prepared corpus, dataset, model, system, run or experiment"
        raise UsageError(f"{folder} {what if storage.exists(folder) else 'does not exist'}. Check the path.")
    if any(storage.exists(storage.join(folder, name)) for name in ("run.toml", "report.html")) and not parts:
        found += inner[1:3]
    return (parts[0][1].name if parts else "run"), parts + found


def _further_parts(folder: str, kind: FolderKind) -> Iterator[Part]:
    if kind is MODEL and (inner := read_card(folder).recipe.system.source_model):
        yield storage.join(folder, inner), MODEL
    elif kind is SYSTEM:
        system = read_system(folder)
        yield system.dataset, DATASET
        yield from ((one.settings["model"], MODEL) for one in system.features if "model" in one.settings)
    elif kind is EXPERIMENT:
        inner_folders = [folder]
        for _ in ("dataset", "system", "model or run"):
            outer = (url for url in inner_folders if not storage.is_file(url))
            inner_folders = [storage.join(url, name) for url in outer for name in storage.names_in(url)]
        yield from ((url, found) for url in inner_folders for found in kinds_of(url) if found in (MODEL, SYSTEM))
        for row in read_results(folder).systems:
            yield from ((storage.join(folder, run.folder), SYSTEM) for run in row.runs)
            if row.name != BASELINE and row.accuracy is not None:
                yield storage.join(folder, row.dataset, row.name.replace(":", "-"), "model"), MODEL


def _language_model(folder: str) -> FileState:
    system = read_system(folder)
    path, remedy = system.language_model, "Give the original, or tune again."
    if not storage.exists(path):
        return FileState(path, "missing", "", remedy)
    try:
        system.check_language_model()
    except UsageError:
        return FileState(path, "damaged", "it is not as it was when the system was tuned", remedy)
    if system.language_model_checksum is None:
        return FileState(path, "unchecked", "only its size and its first MiB have a checksum")
    return FileState(path, "ok")


def _with_pages_checked(state: FileState) -> FileState:
    """A shard without a checksum still has those of Parquet's pages."""
    if state.status != "unchecked" or not state.path.endswith(".parquet"):
        return state
    try:
        for _ in rule_batches([state.path], size=1024):
            pass
    except UsageError as error:
        return FileState(state.path, "damaged", str(error.__cause__).partition("\n")[0], DATASET.remedy)
    return state._replace(detail="its pages are whole, and its footer has no checksum")
