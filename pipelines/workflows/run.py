"""From a corpus to a dataset, a model and its accuracy."""

from dataclasses import dataclass, replace
from typing import Any

from pipelines import generation_run
from pipelines.workflows.calling import Result, workflow
from pipelines.workflows.config import leave_config
from pipelines.workflows.corpus import with_prepared_corpora
from pipelines.workflows.evaluate import measure
from pipelines.workflows.generate import GenerateSettings
from pipelines.workflows.prepare import AnyText, describe_splits, preparation_steps, write_corpus
from pipelines.workflows.settings import Path, setting
from pipelines.workflows.train import Training, write_model
from rulesel_core.base import storage
from rulesel_core.base.folder_kinds import DATASET
from rulesel_core.base.machine import release_freed_memory
from rulesel_core.base.outputs import OutputFolder
from rulesel_core.base.progress import say, steps
from rulesel_core.corpus.files import Corpus, find_corpus
from rulesel_core.corpus.pairs import factor_annotations
from rulesel_core.corpus.streams import pipes_read_once
from rulesel_core.features.systems import choose_system
from rulesel_core.generation.shards import AUTOMATIC_HOLDOUT
from rulesel_core.model.folder import claim as claim_model
from rulesel_core.prepare.job import PrepareJob
from rulesel_core.report.page import REPORT, refuse_foreign_page, write_report
from rulesel_core.rules.grammar import HOLE_LIMIT


@dataclass(kw_only=True)
class RunSettings(AnyText, GenerateSettings, Training):
    out: Path = setting("the folder for the dataset, the model and the report", metavar="DIR", required=True)


@workflow(RunSettings)
def run(given: RunSettings) -> Result:
    """Generate a dataset, train a model, evaluate it and write a report, all into the folder `out`.

    Text without word links is prepared first. The result stands for both the dataset and the model. It has the counts
    under "stats", what `train` returns under "training", and for each held-out split what `evaluate` returns under
    "evaluation". After an interruption, the same call continues.
    """
    given, out = with_prepared_corpora(given), given.out
    dataset, model, report = (storage.join(out, name) for name in ("dataset", "model", REPORT))
    runner, budget = given.runner_and_budget(given.table().tests_cooccurrence)
    request = replace(given.request(dataset, budget), reuse=True)
    # Refuse now what training would refuse after the dataset is made.
    system, stored = given.training_options().system, (*request.extras, *["labels"] * request.settings.grammar.labelled)
    own = factor_annotations(given.reading_options().factor_order or ())
    choose_system(system, ("factors", "trees", *own, *stored), HOLE_LIMIT)
    with pipes_read_once():
        found = given.aligned_corpora() or given.preparation(given.parts, given.scratch)

    claim_model(model, given.overwrite, given.learner).check()
    OutputFolder(dataset, DATASET, given.overwrite).check()
    if given.overwrite:
        refuse_foreign_page(report)

    preparing = preparation_steps(found) if isinstance(found, PrepareJob) else 0
    with steps(preparing + generation_run.count_steps(request) + 3):
        corpora = _prepared(given, found, storage.join(out, "corpus")) if isinstance(found, PrepareJob) else found
        choose_system(system, (*corpora["train"].annotations, *stored), HOLE_LIMIT)
        if "dev" not in corpora and given.holdout is None:
            say("There is no --dev, so some training pairs are held out for it. --holdout sets how many.")
            request = replace(request, holdout=AUTOMATIC_HOLDOUT)
        manifest = generation_run.generate(corpora, request, runner)
        release_freed_memory()
        with steps(1):
            training = write_model(given, dataset, model, keep_finished=not given.overwrite)
        with steps(1):
            held_out = [split for split in ("dev", "test") if split in manifest.splits]
            evaluation = {split: measure(model, dataset, split, given.cores) for split in held_out}
        if storage.exists(report) and not given.overwrite:
            say(f"Kept the earlier {report}. `rulesel report` writes a new one.")
        else:
            write_report(dataset, model, report)
            say(f"Wrote {report}.")
    paths = {
        "out": out,
        "dataset": dataset,
        "model": model,
        "report": report,
        "config": leave_config("run", given, out),
    }
    facts: dict[str, Any] = {name: url and storage.absolute(url) for name, url in paths.items()}
    return Result(out, facts | {"stats": manifest.stats(), "training": training, "evaluation": evaluation})


def _prepared(given: RunSettings, job: PrepareJob, folder: str) -> dict[str, Corpus]:
    say(f"The training text has no word links, so it is taken as raw text and prepared first, in {folder}.")
    record = write_corpus(job, folder, given.beam_options, given.overwrite, afresh=False)
    say(describe_splits(record))
    order = None if given.spacy else given.reading_options().factor_order
    options = {"max_tokens": given.max_tokens, "lenient": given.lenient, "factor_order": order}
    return {split: find_corpus(storage.join(folder, split), given.langs, **options) for split in record["splits"]}
