"""Train a list of systems, tune and test them if asked, and compare them."""

import json
from dataclasses import KW_ONLY, dataclass

from pipelines.workflows.calling import Incomplete, Result, workflow
from pipelines.workflows.config import leave_config
from pipelines.workflows.corpus import with_prepared_corpora
from pipelines.workflows.settings import OptionalPath, Pairs, Path, Paths, Words, setting
from pipelines.workflows.train import Learning
from pipelines.workflows.tune import Tuning
from rulesel_core.base import storage
from rulesel_core.base.errors import UsageError
from rulesel_core.corpus.streams import pipes_read_once
from rulesel_core.experiment import plan
from rulesel_core.experiment.accuracy import add_accuracies, choose_split, empty_results
from rulesel_core.experiment.bleu import Trial, add_bleus
from rulesel_core.experiment.findings import judge_hypotheses
from rulesel_core.experiment.folder import claim_experiment
from rulesel_core.experiment.results import write_results
from rulesel_core.report.experiment import write_experiment_report
from rulesel_core.report.page import REPORT, refuse_foreign_page
from rulesel_core.rules.grammar import flag_of
from rulesel_core.translation.decoder.settings import Search
from rulesel_core.translation.tuning import tuner
from rulesel_core.translation.tuning.texts import read_held_out

_ONLY_FOR_BLEU = ("train", "dev", "test", "dev_reference", "test_reference", "lm", "runs", "warm_start")


@dataclass(kw_only=True)
class BleuSettings(Tuning):
    """BLEU."""

    bleu: bool = setting("also tune each system on --dev and test it on --test", False)
    bleu_systems: Words = setting("--bleu for these and their baselines only", (), metavar="NAME")
    test: OptionalPath = setting("the pairs to measure BLEU and TER on", metavar="PREFIX")
    test_reference: Paths = setting("further references for --test, a set in each file", (), metavar="FILE")
    runs: Words = setting("tuning runs, as in 3 or baseline=3 (default: 1)", (), metavar="[NAME=]N")
    warm_start: bool = setting("begin each system with the tuned baseline's weights", False)
    no_ter: bool = setting("leave out TER, which is slow on long sentences", False)

    def trial(self, tuned: list[plan.Entry]) -> Trial:
        if self.dev is None or self.test is None:
            missing = [f"--{name} PREFIX" for name in ("dev", "test") if getattr(self, name) is None]
            raise UsageError(f"BLEU needs pairs to tune on and to test on. Give {' and '.join(missing)}.")
        reader, text = self.text_reader(tuned[0].dataset.url, tuned[0].dataset.manifest)
        return Trial(
            plan.choose_runs(tuned, self.runs),
            read_held_out(self.dev, reader, self.dev_reference),
            read_held_out(self.test, reader, self.test_reference),
            self.language_model(reader),
            text,
            self.fill(Search),
            self.fill(tuner.TuningOptions),
            self.warm_start,
            not self.no_ter,
        )


@dataclass
class ExperimentSettings(Learning, BleuSettings):
    datasets: Paths = setting(
        "one or more datasets of one corpus, each with a different grammar",
        (),
        metavar="DATASET",
        required=True,
        of_run="dataset",
    )
    _: KW_ONLY
    out: Path = setting("the folder for the models, systems, results and report", metavar="DIR", required=True)
    systems: Words = setting(
        "what to compare, such as LexGlob, SyntPrun:5000 or ghkm/rich "
        "(default: every system that has its data; with --ranker, only rich)",
        (),
        metavar="NAME",
    )
    compare: Pairs = setting("a pair of systems to compare, beyond the papers' pairs", ())
    split: str | None = setting("where accuracy is measured (default: test if there is one)", choices=("dev", "test"))


@workflow(ExperimentSettings)
def experiment(given: ExperimentSettings) -> Result:
    """Train a list of systems into the folder `out`, and compare them by accuracy and, with `bleu`, by BLEU.

    The result has a row for each under "systems", and the significance tests under "comparisons". If some fail, the
    others are finished first, and the error's `result` has them. The same call again does only what is missing.
    """
    bleu = given.bleu or bool(given.bleu_systems)
    if idle := [name for name in _ONLY_FOR_BLEU if getattr(given, name) and not bleu]:
        raise UsageError(f"{flag_of(idle[0])} is for measuring BLEU. Add --bleu, or leave it out.")
    given, options = with_prepared_corpora(given), given.learning_options()
    datasets = plan.open_datasets(given.datasets)
    entries, tuned, left_out = plan.choose_entries(
        datasets, given.systems or None, bleu, given.bleu_systems or None, given.rankers()
    )
    pairs, split = plan.choose_pairs(entries, given.compare), choose_split(datasets, given.split, bleu)
    with pipes_read_once():
        trial = given.trial(tuned) if bleu else None

    out, results = storage.absolute(given.out), empty_results(entries, pairs, options.learner, split, left_out)
    page = storage.join(out, REPORT)
    refuse_foreign_page(page)
    with claim_experiment(out, results, entries, trial, given.overwrite) as folder:
        add_accuracies(results, folder, entries, options, given.parts)
        if trial:
            add_bleus(results, folder, trial, given.cores)
        results.hypotheses = judge_hypotheses(results)
        write_results(out, results)
    # These two are for people. They are known by their content, and may be edited or deleted.
    write_experiment_report(results, page)
    leave_config("experiment", given, out)
    result = Result(out, json.loads(results.json()))
    if results.failed:
        name, why = next(iter(results.failed.items()))
        count = f"{len(results.failed)} of {len(entries)} systems failed, and a rerun tries only those again."
        raise Incomplete(f"{count} {name}: {why}", result)
    return result
