"""`rulesel experiment`: train a list of systems, tune and test them if asked, and print the comparison."""

import argparse
from typing import Any

from pipelines.commands import tune
from rulesel_core.base import storage
from rulesel_core.base.errors import UsageError
from rulesel_core.experiment import plan
from rulesel_core.experiment.accuracy import add_accuracies, choose_split, empty_results
from rulesel_core.experiment.bleu import Trial, add_bleus
from rulesel_core.experiment.findings import judge_hypotheses
from rulesel_core.experiment.results import write_results
from rulesel_core.experiment.tables import as_text
from rulesel_core.model.recipes import LEARNERS, Options
from rulesel_core.report.experiment import write_experiment_report
from rulesel_core.report.page import REPORT
from rulesel_core.translation.tuning.record import claim
from rulesel_core.translation.tuning.texts import read_held_out

_ONLY_FOR_BLEU = ("train", "dev", "test", "lm", "runs", "warm_start")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    several: dict[str, Any] = {"nargs": "+", "action": "extend"}
    parser.add_argument("datasets", nargs="+", metavar="DATASET", help="of one corpus, and each of another grammar")
    parser.add_argument("--out", required=True, metavar="DIR", help="gets the models, systems, results and report")
    parser.add_argument(
        "--systems",
        **several,
        metavar="NAME",
        help="such as LexGlob, SyntPrun:5000 or ghkm/rich (default: all, which is every system that has its data)",
    )
    parser.add_argument(
        "--compare", nargs=2, action="append", default=[], metavar=("A", "B"), help="a pair beyond the papers' pairs"
    )
    parser.add_argument("--split", choices=("dev", "test"), help="for accuracy (default: test if there is one)")
    parser.add_argument("--seed", type=int, default=0, help="of training and the first tuning (default: %(default)s)")
    parser.add_argument("--json", action="store_true", help="print one JSON object")
    parser.add_argument("--overwrite", action="store_true", help="replace what was made with other data or settings")
    parser.add_argument("--workers", type=int, metavar="N", help="cores to use (default: all)")

    group = parser.add_argument_group("training", "As for `rulesel train`.")
    group.add_argument("--learner", choices=LEARNERS, default=Options.learner, help="(default: %(default)s)")
    group.add_argument("--passes", type=int, metavar="N", help="most passes")
    group.add_argument("--bits", type=int, metavar="B", help="2^B weights")
    group.add_argument("--learning-rate", type=float, metavar="RATE", help="AdaGrad's step")

    group = parser.add_argument_group("BLEU")
    group.add_argument("--bleu", action="store_true", help="also tune each system on --dev and test it on --test")
    group.add_argument("--bleu-systems", **several, metavar="NAME", help="--bleu for these and their baselines only")
    group.add_argument("--test", metavar="PREFIX", help="the pairs to measure BLEU and TER on")
    group.add_argument("--runs", **several, metavar="[NAME=]N", help="tuning runs, as in baseline=3 (default: 1)")
    group.add_argument("--warm-start", action="store_true", help="begin each system with the tuned baseline's weights")
    group.add_argument("--no-ter", action="store_true", help="leave out TER, which is slow on long sentences")
    tune.add_tuning_arguments(parser)


def _trial(arguments: argparse.Namespace, tuned: list[plan.Entry]) -> Trial:
    if missing := [f"--{name} PREFIX" for name in ("dev", "test") if getattr(arguments, name) is None]:
        raise UsageError(f"BLEU needs pairs to tune on and to test on. Give {' and '.join(missing)}.")
    languages = tune.languages_from(arguments, tuned[0].dataset.manifest)
    return Trial(
        plan.choose_runs(tuned, arguments.runs or ()),
        read_held_out(arguments.dev, languages, arguments.encoding),
        read_held_out(arguments.test, languages, arguments.encoding),
        tune.language_model_from(arguments, languages),
        tune.text_from(arguments, languages),
        tune.search_from(arguments),
        tune.options_from(arguments),
        arguments.warm_start,
        not arguments.no_ter,
    )


def run(arguments: argparse.Namespace) -> None:
    bleu, workers = arguments.bleu or bool(arguments.bleu_systems), tune.workers_from(arguments)
    if idle := [name for name in _ONLY_FOR_BLEU if getattr(arguments, name) and not bleu]:
        raise UsageError(f"--{idle[0].replace('_', '-')} is for measuring BLEU. Add --bleu, or leave it out.")
    options = Options(
        Options.system, arguments.learner, arguments.passes, arguments.bits, arguments.learning_rate, arguments.seed
    )
    datasets = plan.open_datasets(arguments.datasets)
    entries, tuned, left_out = plan.choose_entries(datasets, arguments.systems, bleu, arguments.bleu_systems)
    pairs, split = plan.choose_pairs(entries, arguments.compare), choose_split(datasets, arguments.split, bleu)
    trial = _trial(arguments, tuned) if bleu else None

    out, results = storage.absolute(arguments.out), empty_results(entries, pairs, options.learner, split, left_out)
    with claim(out):
        add_accuracies(results, out, entries, options, workers, arguments.overwrite)
        if trial:
            add_bleus(results, out, trial, workers, arguments.overwrite)
        results.hypotheses = judge_hypotheses(results)
        write_results(out, results)
        write_experiment_report(results, storage.join(out, REPORT))
    print(results.json() if arguments.json else as_text(results), flush=True)
    if results.failed:
        name, why = next(iter(results.failed.items()))
        count = f"{len(results.failed)} of {len(entries)} systems failed, and a rerun tries only those again."
        raise UsageError(f"{count} {name}: {why}")
