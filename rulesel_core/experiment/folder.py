"""An experiment's folder, which holds a folder for each model and for each tuning run."""

import json
import zipfile
from collections.abc import Sequence

from rulesel_core.base import storage
from rulesel_core.base.folder_kinds import EXPERIMENT
from rulesel_core.base.outputs import OutputFolder
from rulesel_core.experiment.accuracy import model_of, outcomes_name
from rulesel_core.experiment.bleu import DETOKENISED, TEST, TRANSLATIONS, Trial, run_name
from rulesel_core.experiment.plan import Entry, is_of_words
from rulesel_core.experiment.results import Results
from rulesel_core.model import folder as model_folder
from rulesel_core.translation.tuning import record


def claim_experiment(
    out: str, results: Results, entries: Sequence[Entry], trial: Trial | None, overwrite: bool
) -> OutputFolder:
    """Refuses now what any of the folders within would refuse hours later."""
    trained = [entry for entry in entries if entry.has_model]
    runs = [
        run_name(entry, number) for entry, count in (trial.runs if trial else {}).items() for number in range(count)
    ]
    for entry in trained:
        model_folder.claim(model_of(out, entry), overwrite, results.learner, of_words=is_of_words(entry.name)).check()
    for run in runs:
        record.claim(storage.join(out, run), overwrite).check()
    names = [outcomes_name(entry, results.split) for entry in trained]
    names += [f"{run}/{name}" for run in runs for name in (TEST, TRANSLATIONS, DETOKENISED)]
    return OutputFolder(out, EXPERIMENT, overwrite, names, [entry.dataset.url for entry in entries], _is_result)


def _is_result(url: str) -> bool:
    """Version 0.1.0 described only the systems of the last call that came to its end, and a folder may hold others."""
    try:
        if url.endswith(".npz"):
            with storage.open_binary(url) as stream, zipfile.ZipFile(stream) as archive:
                return {"key.npy", "most_frequent_rank.npy"} <= set(archive.namelist())
        stored = json.loads(storage.read_bytes(storage.join(url.rpartition("/")[0], TEST)))
        lines = "".join(f"{line}\n" for line in stored["translations"]).encode()
        return set(stored) == {"key", "translations", "edits"} and (
            url.endswith(TEST) or storage.read_bytes(url) == lines
        )
    except (OSError, ValueError, KeyError, TypeError, zipfile.BadZipFile):
        return False
