"""From an aligned corpus to a dataset."""

from dataclasses import dataclass, replace

from pipelines import generation_run
from pipelines.generation_run import Request
from pipelines.runners.choice import choose_runner
from pipelines.runners.runner import Runner
from pipelines.workflows.calling import workflow
from pipelines.workflows.corpus import AlignedText, with_prepared_corpora
from pipelines.workflows.settings import Amount, OnBeam, OptionalPath, Path, Writing, setting
from pipelines.workflows.table import TableSettings
from rulesel_core.base.errors import UsageError
from rulesel_core.base.machine import format_size, parse_size, usable_memory, useful_threads
from rulesel_core.base.progress import say
from rulesel_core.batches.api import Dataset
from rulesel_core.corpus.pairs import factor_annotations
from rulesel_core.features.context import check_context_fits
from rulesel_core.generation.budget import INTERPRETER_BYTES, Budget, default_memory, divide_memory


@dataclass(kw_only=True)
class Resources(OnBeam):
    """Resources."""

    memory: Amount = setting("memory to stay within (default: 4G, more with many cores)", metavar="SIZE")
    scratch: OptionalPath = setting("where to keep work files (default: inside the dataset)", metavar="DIR")
    no_disk_check: bool = setting("start even if the disk looks too small", False)

    def runner_and_budget(self, indexed: bool = False) -> tuple[Runner, Budget]:
        memory = None if self.memory is None else parse_size(self.memory)
        runner = choose_runner(list(self.beam_options), self.parts)
        if not runner.is_local:  # there the budget is for one worker process
            return runner, Budget() if memory is None else divide_memory(memory, 1, indexed)[0]
        workers = useful_threads(runner.workers)
        if memory is not None and memory > usable_memory():
            say(f"--memory is more than this process may use, so it stays within {format_size(usable_memory())}.")
        memory = default_memory(workers) if memory is None else min(memory, usable_memory())
        budget, workers = divide_memory(memory, workers, indexed)
        if memory < 2 * INTERPRETER_BYTES:
            say(f"Python and its libraries take about {format_size(INTERPRETER_BYTES)}, so --memory may be exceeded.")
        return replace(runner, workers=workers), budget


@dataclass(kw_only=True)
class GenerateSettings(AlignedText, TableSettings, Writing, Resources):
    out: Path = setting("the folder to write", metavar="DATASET", required=True)

    def request(self, out: str, budget: Budget) -> Request:
        if self.holdout and self.dev:
            raise UsageError("--holdout and --dev both name the dev split. Leave one of them out.")
        if not (grammar := self.table().grammar).string_to_tree:
            own = factor_annotations(self.reading_options().factor_order or ())
            check_context_fits(("factors", "trees", *own, *self.extras()), grammar.max_holes)
        return Request(
            out=out,
            settings=self.table(),
            languages=self.languages,
            holdout=self.holdout or 0,
            scratch=self.scratch,
            budget=budget,
            overwrite=self.overwrite,
            check_disk=not self.no_disk_check,
            extras=self.extras(),
        )


@workflow(GenerateSettings)
def generate(given: GenerateSettings) -> Dataset:
    """Extract the rules of an aligned corpus, and write a dataset with every negative to the folder `out`.

    Name the corpus by `train` and `langs`, or file by file with `source`, `target` and `alignment`. After an
    interruption, the same call continues.
    """
    given = with_prepared_corpora(given)
    runner, budget = given.runner_and_budget(given.table().tests_cooccurrence)
    request = given.request(given.out, budget)
    generation_run.generate(given.corpora(), request, runner)
    return Dataset(given.out)
