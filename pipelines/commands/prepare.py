"""`rulesel prepare`: raw parallel text to a tokenised, word-aligned corpus."""

import argparse
import functools
import json
import os
import shlex
from dataclasses import fields
from typing import Any

from pipelines.commands.corpus_options import add_text_arguments, corpora_from, languages_from, named_files
from pipelines.runners.choice import Runner, choose_runner
from rulesel_core.base import storage
from rulesel_core.base.errors import UsageError
from rulesel_core.base.machine import usable_cores
from rulesel_core.base.progress import say
from rulesel_core.corpus.files import Corpus, NoLinks, ReadingOptions, find_corpus
from rulesel_core.corpus.streams import pipes_read_once
from rulesel_core.prepare.job import Job, describe
from rulesel_core.prepare.raw import find_raw_text
from rulesel_core.prepare.settings import Preparation

TAKES_BEAM_OPTIONS = True
_RAW_TEXT_SETTINGS = [field for field in fields(Preparation) if field.name not in ("languages", "max_tokens")]


def _positions(text: str) -> tuple[int, int]:
    numbers = [int(number) - 1 for number in text.split(",") if number.strip().isdecimal()]
    if len(numbers) != 2 or text.count(",") != 1 or min(numbers) < 0 or numbers[0] == numbers[1]:
        raise argparse.ArgumentTypeError("give two different column numbers from 1, as in 2,3")
    return numbers[0], numbers[1]


def add_raw_text_arguments(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("raw text", "Two files, TSV, `source ||| target`, TMX, Parquet or JSONL.")
    group.add_argument("--lowercase", action="store_true", help="lowercase both sides")
    group.add_argument("--tokenised", "--tokenized", action="store_true", help="keep the tokens as they are")
    group.add_argument("--spacy", metavar="PIPELINE", help="tag and parse the source, e.g. with fr_core_news_sm")
    group.add_argument("--target-spacy", metavar="PIPELINE", help="parse the target")
    group.add_argument("--columns", type=_positions, metavar="S,T", help="the source and target columns of a TSV file")
    group.add_argument(
        "--max-ratio",
        type=float,
        default=Preparation.max_ratio,
        metavar="R",
        help="drop pairs with one side more than R times as long as the other (default: %(default)s)",
    )
    group.add_argument("--keep-duplicates", action="store_true", help="keep repeated and held-out pairs in train")
    group.add_argument(
        "--align-at-once",
        type=int,
        default=Preparation.align_at_once,
        metavar="N",
        help="most pairs in the aligner's memory (default: %(default)s)",
    )


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_text_arguments(parser, ("source", "target", "source_trees", "target_trees", "source_factors"))
    parser.add_argument("--out", required=True, metavar="DIR", help="gets the prefixes DIR/train, DIR/dev and DIR/test")
    parser.add_argument("--overwrite", action="store_true", help="replace the corpus in DIR")
    parser.add_argument("--workers", type=int, metavar="N", help="for tokenising and annotating (default: all cores)")
    parser.add_argument("--scratch", metavar="DIR", help="a local folder for the aligner's files (default: TMPDIR)")
    parser.add_argument("--json", action="store_true", help="print the counts as JSON")
    add_raw_text_arguments(parser)
    parser.epilog = "Other flags go to Beam, which runs the spaCy stage."


def job_from(arguments: argparse.Namespace) -> Job:
    named = named_files(arguments)
    if not arguments.langs:
        raise UsageError("Preparing raw text needs its languages. Add them, as in --langs fr-en.")
    workers, scratch = getattr(arguments, "workers", None), getattr(arguments, "scratch", None)
    if workers is not None and workers < 1:
        raise UsageError(f"--workers is {workers}. Give 1 or more.")
    languages = languages_from(arguments)
    options = ReadingOptions(
        arguments.encoding, arguments.max_tokens, factor_order=getattr(arguments, "factor_order", None)
    )
    given = {"train": named or arguments.train, "dev": arguments.dev, "test": arguments.test}
    texts = {
        split: find_raw_text(names, languages, options, arguments.columns) for split, names in given.items() if names
    }
    chosen = {field.name: getattr(arguments, field.name) for field in _RAW_TEXT_SETTINGS}
    annotated = next((text for split in texts.values() for text in split if text.annotations), None)
    if annotated is not None and not arguments.tokenised:
        say(f"{annotated.name} come with factors or trees, so all text is taken as tokenised.")
        chosen["tokenised"] = True
    scratch = storage.absolute(scratch) if scratch and storage.is_local(scratch) else None
    settings = Preparation(languages, max_tokens=arguments.max_tokens, **chosen)
    return Job(texts, settings, workers or usable_cores(), scratch, arguments.lenient)


def _annotate_shards(runner: Runner, spacy_pipeline: str, shards: list[str], lowercase: bool) -> None:
    def build(pipeline: Any) -> None:
        import apache_beam as beam

        from pipelines.annotate import AnnotateShards

        _ = pipeline | "List shards" >> beam.Create(shards, reshuffle=False) | AnnotateShards(spacy_pipeline, lowercase)

    runner.run(build)


def _prepare(arguments: argparse.Namespace, out: str, afresh: bool) -> dict[str, Any]:
    job = job_from(arguments)
    runner = choose_runner(arguments.beam_options, job.workers)
    if job.settings.spacy or job.settings.target_spacy:
        runner.check_shared(out=out)
    if job.scratch:
        os.makedirs(job.scratch, exist_ok=True)
    return job.run(out, functools.partial(_annotate_shards, runner), arguments.overwrite, afresh)


def _summary(record: dict[str, Any]) -> str:
    return "\n".join(
        f"{split}: kept {counts['kept']:,} of {counts['read']:,} pairs"
        + (f"; dropped {describe(counts['dropped'])}" if counts["dropped"] else "")
        for split, counts in record["splits"].items()
    )


def aligned_corpora(arguments: argparse.Namespace) -> dict[str, Corpus] | None:
    """The corpora as they are named, or None if the training text has no links."""
    try:
        corpora = corpora_from(arguments)
    except NoLinks as lack:
        if lack.split == "train" and not arguments.alignment:
            return None
        raise
    for field in _RAW_TEXT_SETTINGS:
        if getattr(arguments, field.name) != field.default:
            raise UsageError(
                f"--{field.name.replace('_', '-')} applies to raw text, and this corpus has links already. "
                "Leave it out, or align the text anew with `rulesel prepare --tokenised`."
            )
    return corpora


def prepare_if_raw(arguments: argparse.Namespace, out_folder: str) -> dict[str, Corpus]:
    """The corpora that the flags name. Text without links is first prepared into `out_folder`."""
    with pipes_read_once():
        if corpora := aligned_corpora(arguments):
            return corpora
        say(f"The training text has no word links, so it is taken as raw text and prepared first, in {out_folder}.")
        record = _prepare(arguments, out_folder, afresh=False)
    say(_summary(record))
    options = {"max_tokens": arguments.max_tokens, "lenient": arguments.lenient}
    options["factor_order"] = None if arguments.spacy else arguments.factor_order
    return {
        split: find_corpus(storage.join(out_folder, split), arguments.langs, **options) for split in record["splits"]
    }


def run(arguments: argparse.Namespace) -> None:
    record = _prepare(arguments, arguments.out, afresh=arguments.overwrite)
    prefixes = {split: storage.join(arguments.out, split) for split in record["splits"]}
    if arguments.json:
        print(json.dumps({**record, "prefixes": prefixes}, indent=1))
        return
    print(_summary(record))
    flags = [word for split, prefix in prefixes.items() for word in (f"--{split}", prefix)]
    if arguments.max_tokens > Preparation.max_tokens:
        flags += ["--max-tokens", str(arguments.max_tokens)]
    print(f"Next: rulesel run {shlex.join([*flags, '--langs', arguments.langs])} --out DIR")
