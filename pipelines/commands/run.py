"""`rulesel run`: from a corpus to a dataset, a model and its accuracy. Run again, it continues where it was."""

import argparse
import dataclasses

from pipelines.commands import generate as generate_command
from pipelines.commands.corpus_options import add_corpus_arguments
from pipelines.commands.evaluate import print_evaluation
from pipelines.commands.prepare import add_raw_text_arguments, prepare_if_raw
from pipelines.commands.stats import print_stats
from pipelines.commands.train import add_training_arguments, check_training_arguments, train
from pipelines.generation_run import generate
from rulesel_core.base import storage
from rulesel_core.base.progress import say
from rulesel_core.generation.shards import AUTOMATIC_HOLDOUT
from rulesel_core.report.page import REPORT, write_report

TAKES_BEAM_OPTIONS = True


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.epilog = "Any other flag is a Beam pipeline option, such as --runner."
    add_corpus_arguments(parser)
    parser.add_argument("--out", required=True, metavar="DIR", help="gets DIR/dataset, DIR/model and DIR/report.html")
    parser.add_argument("--overwrite", action="store_true", help="replace those that are there")
    add_raw_text_arguments(parser)
    generate_command.add_table_arguments(parser)
    add_training_arguments(parser)
    generate_command.add_resource_arguments(parser)


def run(arguments: argparse.Namespace) -> None:
    dataset, model = storage.join(arguments.out, "dataset"), storage.join(arguments.out, "model")
    runner, budget = generate_command.resources_from(arguments)
    request = generate_command.request_from(arguments, dataset, budget)
    stored = (*request.extras, *["labels"] * request.settings.grammar.labelled)
    check_training_arguments(arguments, ("factors", "trees", *stored))
    corpora = prepare_if_raw(arguments, storage.join(arguments.out, "corpus"))
    check_training_arguments(arguments, (*corpora["train"].annotations, *stored))
    if "dev" not in corpora and arguments.holdout is None:
        say("There is no --dev, so some training pairs are held out for it. --holdout sets how many.")
        request = dataclasses.replace(request, holdout=AUTOMATIC_HOLDOUT)
    manifest = generate(corpora, dataclasses.replace(request, reuse=True), runner)
    print_stats(manifest)
    train(arguments, dataset, model, keep_finished=not arguments.overwrite)
    for split in ("dev", "test"):
        if split in manifest.splits:
            print()
            print_evaluation(model, dataset, split)
    report = storage.join(arguments.out, REPORT)
    if storage.exists(report) and not arguments.overwrite:
        say(f"Kept the earlier {report}. `rulesel report` writes a new one.")
    else:
        write_report(dataset, model, report)
        say(f"Wrote {report}.")
