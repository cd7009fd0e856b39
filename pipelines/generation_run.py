"""One whole `generate`: claim the output, shard the corpus, run the pipeline, tidy up."""

import hashlib
import math
import threading
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from pipelines.runners.beam_import import OWN_PROCESS, import_beam
from pipelines.runners.runner import Runner
from rulesel_core import __version__
from rulesel_core.base import storage
from rulesel_core.base.errors import DamagedWork
from rulesel_core.base.machine import format_size, keep_freed_memory, useful_threads
from rulesel_core.base.progress import Stages, say, steps
from rulesel_core.corpus.inventory import say_how_tables_are_read
from rulesel_core.corpus.reader import Corpus
from rulesel_core.dataset.manifest import Manifest, read_manifest
from rulesel_core.dataset.templates import Extra
from rulesel_core.generation.budget import Budget
from rulesel_core.generation.estimate import estimate
from rulesel_core.generation.job import Job
from rulesel_core.generation.parcels import wait_for_removals
from rulesel_core.generation.shards import take_in
from rulesel_core.generation.workspace import LAST_NOTE, claim_workspace
from rulesel_core.prepare.conventions import TextRecord
from rulesel_core.rules.grammar import Settings

_SCRATCH_FORMAT = 5
"""Raise it with any change to what the steps send or store, so that no run continues from another layout."""
_SHARDS_PER_WORD_BUCKET = 4
_MOST_READING_THREADS = 4  # one thread cuts the lines for them, and cannot feed more


@dataclass(frozen=True)
class Request:
    out: str
    settings: Settings = field(default_factory=Settings)
    languages: tuple[str, str] = ("source", "target")
    holdout: int = 0
    scratch: str | None = None
    budget: Budget = field(default_factory=Budget)
    overwrite: bool = False
    reuse: bool = False  # accept a finished dataset at `out` that has the same pairs and settings
    check_disk: bool = True
    extras: tuple[Extra, ...] = ()  # in the order of `EXTRAS`


def count_steps(request: Request) -> int:
    """Reading, and each step of `GenerateExamples` that goes through the corpus or the rules."""
    settings = request.settings
    optional = 2 * (settings.table_filter != "none") + settings.grammar.labelled
    return 7 + optional + 3 * bool(settings.label_vectors) + 5 * ("matches" in request.extras)


def generate(corpora: Mapping[str, Corpus], request: Request, runner: Runner) -> Manifest:
    runner.check_shared(out=request.out, scratch=request.scratch or request.out)
    say_how_tables_are_read(part.source for corpus in corpora.values() for part in corpus.parts)
    settings, annotations = request.settings, (*corpora["train"].annotations, *request.extras)
    claim = claim_workspace(request.out, request.scratch, request.overwrite, request.reuse)
    with claim as workspace, steps(count_steps(request)):
        if runner.is_local and OWN_PROCESS.is_set():
            keep_freed_memory()
            threading.Thread(target=import_beam).start()
        with steps(1):
            threads = useful_threads(min(runner.workers, _MOST_READING_THREADS))
            intake = take_in(corpora, workspace.corpus, request.holdout, settings, threads)
        if workspace.has_dataset and not request.overwrite:
            manifest = read_manifest(workspace.dataset.url)
            if (manifest.inputs, manifest.settings, manifest.annotations) != (intake.digests, settings, annotations):
                raise workspace.refuse_existing()
            say(f"{request.out} is already the dataset of this corpus.")
            return workspace.finish()

        needed = estimate(intake.sample, sum(split.pairs for split in intake.splits.values()), settings, annotations)
        say(
            f"Expecting to need up to about {format_size(needed.scratch_bytes)} of scratch, "
            f"and {format_size(needed.dataset_bytes)} for the dataset."
        )
        shards = intake.shards(runner.workers)
        contents = _digest(intake.digests, settings, annotations)
        identity = _digest(contents, shards, request.budget, runner.is_local, __version__, _SCRATCH_FORMAT)
        if workspace.has_ended(identity):
            say("Continuing from the work that an earlier run finished.")
            return workspace.finish()
        work = workspace.begin(identity, contents[:8], needed if request.check_disk else None)
        findings = storage.join(work, "intake.json")
        job = Job(
            workspace.dataset.url,
            work,
            settings,
            annotations,
            request.languages,
            request.budget,
            runner.is_local,
            findings,
            contents[:8],
            TextRecord.of_corpus(corpora["train"].parts[0].source, corpora["train"].parts[0].target).stored(),
            workspace.work.url,
            word_buckets=math.ceil(len(shards) / _SHARDS_PER_WORD_BUCKET),
        )

        def build(pipeline: Any) -> None:
            import apache_beam as beam

            from pipelines.generate import GenerateExamples

            pipeline | "Shards" >> beam.Create(shards, reshuffle=False) | GenerateExamples(job)
            runner.keep_workers(pipeline, until=storage.join(work, LAST_NOTE))

        def run() -> None:
            intake.store(findings)
            try:
                with Stages(job.scratch):
                    runner.sized_for(len(shards)).run(build)
            finally:
                wait_for_removals()

        try:
            run()
        except DamagedWork as damage:
            workspace.forget_work()
            say(f"The work file {damage.url} is missing or damaged, so the work is done again.")
            run()
        return workspace.finish()


def _digest(*facts: object) -> str:
    return hashlib.sha256(repr(facts).encode()).hexdigest()[:16]
