"""`rulesel train`."""

import argparse
from collections.abc import Collection

from pipelines.runners.choice import Runner, choose_runner
from rulesel_core.base import storage
from rulesel_core.base.errors import UsageError
from rulesel_core.base.machine import usable_cores
from rulesel_core.base.progress import say
from rulesel_core.features.systems import SYSTEMS, choose_system
from rulesel_core.model.card import ModelCard
from rulesel_core.model.recipes import LEARNERS, MOST_PASSES, Options
from rulesel_core.model.training import train_model
from rulesel_core.model.vw import PartRunner
from rulesel_core.rules.grammar import HOLE_LIMIT

TAKES_BEAM_OPTIONS = True

_ENDINGS = {
    "passes": "",
    "dev accuracy": " Training stopped when dev accuracy no longer rose.",
    "time": " The time was up; the same command trains it further.",
}


def add_training_arguments(parser: argparse.ArgumentParser) -> None:
    """The flags that `run` shares. It has its own --workers and --overwrite."""
    group = parser.add_argument_group("training")
    group.add_argument(
        "--system",
        default=Options.system,
        help=f"{', '.join(SYSTEMS)}, or a variant such as SyntPrun:5000 or He2008:SLex+PF (default: %(default)s)",
    )
    group.add_argument(
        "--learner",
        choices=LEARNERS,
        default=Options.learner,
        help="Vowpal Wabbit as in the paper, or a much faster exact softmax (default: %(default)s)",
    )
    group.add_argument(
        "--passes", type=int, metavar="N", help=f"most passes (default: 1 on a large dataset, up to {MOST_PASSES})"
    )
    group.add_argument("--max-hours", type=float, metavar="H", help="end then with the best model so far")
    group.add_argument("--bits", type=int, metavar="B", help="2^B weights (default: 20 to 26, by system and size)")
    group.add_argument("--learning-rate", type=float, metavar="RATE", help="AdaGrad's step (default: by system)")
    group.add_argument("--seed", type=int, default=Options.seed, help="of the shuffling (default: %(default)s)")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("dataset", metavar="DATASET", help="a folder written by `rulesel generate`")
    parser.add_argument("--out", required=True, metavar="MODEL", help="the folder to write")
    parser.add_argument("--overwrite", action="store_true", help="replace a model that is already there")
    parser.add_argument("--workers", type=int, metavar="N", help="cores or cluster slots to use (default: all)")
    parser.epilog = "Any other option is Beam's, such as --runner. See docs/flink.md and docs/dataflow.md."
    add_training_arguments(parser)


def _options(arguments: argparse.Namespace) -> Options:
    if arguments.max_hours is not None and not arguments.max_hours > 0:
        raise UsageError(f"--max-hours is {arguments.max_hours}. Give a number above 0, such as 0.5.")
    if arguments.workers is not None and not 1 <= arguments.workers <= 10_000:
        raise UsageError(f"--workers is {arguments.workers}. Give a number from 1 to 10000.")
    return Options(
        arguments.system, arguments.learner, arguments.passes, arguments.bits, arguments.learning_rate, arguments.seed
    )


def check_training_arguments(arguments: argparse.Namespace, annotations: Collection[str]) -> None:
    """Refuse now what `train` would refuse after the dataset is made."""
    choose_system(_options(arguments).system, annotations, HOLE_LIMIT)


def _on_cluster(runner: Runner, learner: str, dataset: str, out: str) -> PartRunner | None:
    if learner != "vw":
        say(f"--learner {learner} trains on this machine alone. Only VW's rounds run on the cluster.")
        return None
    if any(flag.startswith(("--template_location", "--output_executable_path")) for flag in runner.flags):
        raise UsageError(
            "Training is one job for each round, so it cannot be stored as a template. Submit it directly."
        )
    runner.check_shared(dataset=dataset, model=out)
    from pipelines.train import RoundsOnCluster

    return RoundsOnCluster(runner, storage.absolute(out))


def train(
    arguments: argparse.Namespace,
    dataset: str,
    out: str,
    *,
    keep_finished: bool = False,
) -> ModelCard:
    runner = choose_runner(arguments.beam_options, arguments.workers or usable_cores())
    run_parts = None if runner.is_local else _on_cluster(runner, arguments.learner, dataset, out)
    here = not runner.is_local and run_parts is None
    return train_model(
        dataset,
        out,
        _options(arguments),
        workers=arguments.workers or (usable_cores() if here else runner.workers),
        max_hours=arguments.max_hours,
        overwrite=arguments.overwrite,
        keep_finished=keep_finished,
        run_parts=run_parts,
    )


def run(arguments: argparse.Namespace) -> None:
    card = train(arguments, arguments.dataset, arguments.out)
    kept = card.checks[card.kept]
    accuracy = "" if kept.dev_accuracy is None else f", dev accuracy {kept.dev_accuracy:.2%}"
    print(f"Wrote {arguments.out}: {card.recipe.system.name} after {kept.passes:.2f} passes{accuracy}.", end="")
    print(_ENDINGS[card.ended_by])
