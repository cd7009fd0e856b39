"""`rulesel score`: the probability of every rule that matches new sentences."""

import argparse
import contextlib
import itertools
import re
from collections import Counter
from collections.abc import Iterator

import pyarrow as pa
import pyarrow.parquet as pq

from rulesel_core.base import storage
from rulesel_core.base.errors import UsageError
from rulesel_core.base.progress import Progress, say
from rulesel_core.batches.flat import plain_schema
from rulesel_core.corpus.lines import check_encoding
from rulesel_core.corpus.pairs import TOKEN_LIMIT
from rulesel_core.export import output
from rulesel_core.export.grammars import GRAMMAR_WRITERS, SELECTION_SCORE, warn_of_spaces
from rulesel_core.export.json_lines import row_lines
from rulesel_core.export.moses_files import sentence_grammar_files
from rulesel_core.export.text import tab_separated
from rulesel_core.scoring.scorer import WITHOUT_TRANSLATIONS, Scored, Scoring, describe_lack
from rulesel_core.scoring.sentences import find_files, from_files

_TABLE_FORMATS = ("tsv", "jsonl", "parquet")
_TEXT_ROWS = 65_536
_OUR_FILES = re.compile(r"grammar\.[0-9]+\.gz|glue-grammar|unknown-word-labels|moses\.ini")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("model", metavar="MODEL")
    parser.add_argument("--source", default="-", metavar="FILE", help="tokenised sentences (default: standard input)")
    parser.add_argument("--source-factors", metavar="FILE", help="(default: FILE.factors, if the model reads factors)")
    parser.add_argument("--source-trees", metavar="FILE", help="(default: FILE.trees, if the model reads trees)")
    parser.add_argument("--encoding", metavar="NAME", help="of files that are not UTF-8 or UTF-16")
    parser.add_argument("--lenient", action="store_true", help="go on even if many trees or factors do not fit")
    parser.add_argument("--dataset", help="where the model's rule table is, if it has moved")
    parser.add_argument("--max-span", type=int, metavar="N", help="most words under a rule (default: as in extraction)")
    parser.add_argument(
        "--format",
        choices=[*_TABLE_FORMATS, *GRAMMAR_WRITERS],
        help="moses and cdec write a grammar for each sentence into a folder (default: by the name of --out, or tsv)",
    )
    parser.add_argument("--json", dest="format", action="store_const", const="jsonl", help="as --format jsonl")
    parser.add_argument("--features", action="store_true", help="add the columns that the model reads")
    parser.add_argument("--out", default="-", metavar="PATH", help="(default: standard output)")
    parser.add_argument("--overwrite", action="store_true", help="replace it if it exists")


def _scored(scoring: Scoring, arguments: argparse.Namespace) -> Iterator[Scored]:
    named = {"factors": arguments.source_factors, "trees": arguments.source_trees}
    wanted = scoring.manifest.annotations if arguments.features else scoring.annotations
    files = find_files(arguments.source, named, wanted, arguments.encoding)
    if scoring.model.system.sees_reference:
        say(f"Note: {WITHOUT_TRANSLATIONS}")
    lacking: Counter[str] = Counter()
    too_long: list[int] = []
    with Progress("Scoring", unit="sentences") as progress:
        for some in from_files(files, arguments.lenient):
            lacking += some.lacking(scoring.annotations)
            too_long += some.pairs["sentence"].filter(some.too_long).to_pylist()
            for scored in scoring.scored(some):
                yield scored
                progress.advance(len(scored.matches.sentences))
    for annotation, count in lacking.items():
        remedy = "" if annotation in files else f" Give them with --source-{annotation}."
        say(f"Warning: {describe_lack(annotation, count)}{remedy}")
    if too_long:
        say(
            f"Warning: skipped {len(too_long):,} sentences that are malformed or have more than {TOKEN_LIMIT} tokens, "
            f"the first on line {too_long[0] + 1}. Mend or split them."
        )


def _write_table(batches: Iterator[pa.RecordBatch], empty: pa.RecordBatch, format_: str, out: str) -> None:
    with output.open_output(out) as stream, contextlib.ExitStack() as stack:
        if format_ == "parquet":
            schema = plain_schema(empty.schema)
            writer = stack.enter_context(pq.ParquetWriter(stream, schema, compression="zstd"))
            for batch in batches:
                writer.write_batch(batch.cast(schema))
            return
        # Bad input is mostly found with the first batch, and should leave no header behind.
        first = next(batches, empty)
        if format_ == "tsv":
            stream.write("\t".join(first.schema.names).encode() + b"\n")
        lines = tab_separated if format_ == "tsv" else row_lines
        for batch in itertools.chain([first], batches):
            for start in range(0, len(batch), _TEXT_ROWS):
                stream.write(lines(batch.slice(start, _TEXT_ROWS)))


def _check_folder(out: str, overwrite: bool) -> None:
    if output.is_stream(out) or (storage.exists(out) and not output.is_folder(out)):
        raise UsageError("Grammar files need a folder. Name one with --out.")
    if not overwrite and any(map(_OUR_FILES.fullmatch, storage.names_in(out))):
        raise UsageError(f"{out} already holds grammars. Choose another --out, or add --overwrite to replace them.")


def _write_grammars(results: Iterator[Scored], format_: str, out: str, scoring: Scoring) -> None:
    stale = set(filter(_OUR_FILES.fullmatch, storage.names_in(out)))
    for scored in results:
        for sentence, rules in scored.grammars(SELECTION_SCORE):
            name = f"grammar.{sentence}.gz"
            stale.discard(name)
            with output.open_output(storage.join(out, name)) as stream:
                stream.write(GRAMMAR_WRITERS[format_](rules))
    for name in stale:
        storage.remove(storage.join(out, name))
    if format_ == "moses":
        for url, text in sentence_grammar_files(out, scoring.manifest, scoring.grammar.max_span).items():
            storage.write_bytes(url, text.encode())
        warn_of_spaces(out)


def run(arguments: argparse.Namespace) -> None:
    out = arguments.out
    format_ = arguments.format or next((f for f in _TABLE_FORMATS if re.search(rf"\.{f}(\.\w+)?$", out)), "tsv")
    if arguments.encoding:
        check_encoding(arguments.encoding)
    if format_ in GRAMMAR_WRITERS:
        if arguments.features:
            raise UsageError(f"--features does not apply to --format {format_}. Leave it out.")
        _check_folder(out, arguments.overwrite)
    else:
        output.check_free(out, arguments.overwrite)
    scoring = Scoring(arguments.model, arguments.dataset, arguments.max_span)
    results = _scored(scoring, arguments)
    if format_ in GRAMMAR_WRITERS:
        _write_grammars(results, format_, out, scoring)
        return

    def flat(scored: Scored) -> pa.RecordBatch:
        return scored.flat(scoring.grammar.max_holes, arguments.features)

    _write_table(map(flat, results), flat(scoring.nothing()), format_, out)
