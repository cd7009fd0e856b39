"""The probability of every rule that matches new sentences, from files to files. `Scorer` does it in memory."""

import contextlib
import itertools
import re
import zlib
from collections import Counter
from collections.abc import Iterator
from dataclasses import KW_ONLY, dataclass, replace

import pyarrow as pa
import pyarrow.parquet as pq

from pipelines.workflows.calling import workflow
from pipelines.workflows.rankers import OwnModels
from pipelines.workflows.sentences import SourceFiles
from pipelines.workflows.settings import OptionalPath, Path, Writing, setting
from rulesel_core.base import storage
from rulesel_core.base.descriptions import part_of_run
from rulesel_core.base.errors import UsageError
from rulesel_core.base.folder_kinds import GRAMMARS
from rulesel_core.base.output_files import STANDARD_OUTPUT, claim_files, is_stream
from rulesel_core.base.outputs import OutputFolder
from rulesel_core.base.progress import Progress, say, warn
from rulesel_core.batches.flat import plain_schema
from rulesel_core.corpus.pairs import TOKEN_LIMIT
from rulesel_core.export import output
from rulesel_core.export.grammars import GRAMMAR_WRITERS, SELECTION_SCORE, warn_of_spaces
from rulesel_core.export.json_lines import row_lines
from rulesel_core.export.moses_files import INI, is_moses_file, sentence_grammar_files
from rulesel_core.export.text import comma_separated, needs_quoting, tab_separated
from rulesel_core.scoring.scorer import (
    WITHOUT_TRANSLATIONS,
    RankerScoring,
    Scored,
    Scoring,
    TableScoring,
    describe_lack,
)

_TABLE_FORMATS = ("tsv", "csv", "jsonl", "parquet")
_TEXT_ROWS = 65_536
_GRAMMAR = re.compile(r"grammar\.[0-9]+\.gz")


@dataclass
class ScoreSettings(SourceFiles, OwnModels, Writing):
    model: Path = setting("a model, or the folder of a run; with --ranker, a dataset", required=True)
    _: KW_ONLY
    out: Path = setting("where to write; - is standard output", STANDARD_OUTPUT, metavar="PATH")
    format: str | None = setting(
        "moses and cdec write a grammar for each sentence into a folder (default: by the name of --out, or tsv)",
        choices=[*_TABLE_FORMATS, *GRAMMAR_WRITERS],
    )
    json: bool = setting("as --format jsonl", False)
    features: bool = setting("add the columns that the model reads", False)
    dataset: OptionalPath = setting("where the model's rule table is, if it has moved", of_run="dataset")
    max_span: int | None = setting("most words under a rule (default: as in extraction)")

    def scoring(self) -> TableScoring:
        if not self.ranker:
            return Scoring(self.model, self.dataset, self.max_span)
        if self.dataset:
            raise UsageError("With --ranker, the first folder is the dataset. Leave --dataset out.")
        return RankerScoring(self.only_ranker(), self.model, self.max_span)


def _scored(scoring: TableScoring, given: ScoreSettings) -> Iterator[Scored]:
    files = given.files(scoring.manifest.annotations if given.features else scoring.annotations)
    reader = replace(scoring.reader(given.is_raw, given.features), compose_accents=given.compose_accents)
    inputs, _ = reader.from_files(files, given.lenient)
    if scoring.sees_reference:
        say(f"Note: {WITHOUT_TRANSLATIONS}")
    lacking: Counter[str] = Counter()
    too_long: list[int] = []
    with Progress("Scoring", unit="sentences") as progress:
        for some in inputs:
            lacking += some.lacking(scoring.annotations)
            too_long += some.pairs["sentence"].filter(some.too_long).to_pylist()
            for scored in scoring.scored(some):
                yield scored
                progress.advance(len(scored.matches.sentences))
    for annotation, count in lacking.items():
        remedy = "" if annotation in files else f" Give them with --source-{annotation}."
        warn(f"{describe_lack(annotation, count)}{remedy}")
    if too_long:
        warn(
            f"skipped {len(too_long):,} sentences that are malformed or have more than {TOKEN_LIMIT} tokens, "
            f"the first on line {too_long[0] + 1}. Mend or split them."
        )


def _write_table(batches: Iterator[pa.RecordBatch], empty: pa.RecordBatch, format_: str, out: str) -> None:
    with output.open_output(out) as stream, contextlib.ExitStack() as stack:
        # Bad input is mostly found with the first batch, and should leave no header behind.
        first = next(batches, empty)
        if format_ == "parquet":
            schema = plain_schema(first.schema)
            writer = stack.enter_context(pq.ParquetWriter(stream, schema, compression="zstd"))
            for batch in itertools.chain([first], batches):
                writer.write_batch(batch.cast(schema))
            return
        if separator := {"tsv": "\t", "csv": ","}.get(format_):
            stream.write(separator.join(first.schema.names).encode() + b"\n")
        lines = {"tsv": tab_separated, "csv": comma_separated, "jsonl": row_lines}[format_]
        misleads = False
        for batch in itertools.chain([first], batches):
            misleads = misleads or (format_ == "tsv" and needs_quoting(batch))
            for start in range(0, len(batch), _TEXT_ROWS):
                stream.write(lines(batch.slice(start, _TEXT_ROWS)))
    if misleads:
        say('Note: some rules begin with " or =, which spreadsheets and CSV readers misread in TSV. Try --format csv.')


def _is_grammar(url: str) -> bool:
    """Version 0.1.0 kept no list, so its grammars are known by their gzip header and their first rule."""
    start = storage.read_range(url, 0, 4096)
    with contextlib.suppress(zlib.error):
        text = zlib.decompressobj(31).decompress(start, 4096)
        return start.startswith(b"\x1f\x8b\x08\0\0\0\0\0\0\xff") and (not text or b"] ||| " in text)
    return False


def _write_grammars(given: ScoreSettings, format_: str) -> None:
    out = given.out
    if is_stream(out) or storage.is_file(out):
        raise UsageError("Grammar files need a folder. Name one with --out.")
    scoring = given.scoring()
    texts = sentence_grammar_files(out, scoring.manifest, scoring.grammar.max_span)
    companions = {url.rpartition("/")[2]: text for url, text in texts.items()}
    with OutputFolder(
        out, GRAMMARS, given.overwrite, inputs=[part_of_run(given.model, "model"), str(given.source)]
    ) as folder:
        present = {name: storage.join(out, name) for name in storage.names_in(out)}
        grammars, beside = list(filter(_GRAMMAR.fullmatch, present)), [name for name in companions if name in present]
        if not folder.had_whole_list:
            folder.adopt(name for name in grammars if _is_grammar(present[name]))
            ini = storage.join(out, INI)
            folder.adopt(name for name in beside if is_moses_file(present[name], companions[name], ini))
        folder.refuse_foreign(grammars + beside * (format_ == "moses"))
        if folder.names and not folder.overwrite and not folder.unfinished:
            raise UsageError(f"{out} already holds grammars. Choose another --out, or add --overwrite to replace them.")
        stale = set(folder.names)
        for scored in _scored(scoring, given):
            if not folder.unfinished:
                folder.begin(format=format_)
            for sentence, rules in scored.grammars(SELECTION_SCORE):
                stale.discard(name := f"grammar.{sentence}.gz")
                with output.open_output(storage.join(out, name)) as stream:
                    stream.write(GRAMMAR_WRITERS[format_](rules))
        folder.remove(stale)
        if format_ == "moses":
            for url, text in texts.items():
                storage.write_bytes(url, text.encode())
            warn_of_spaces(out)
        folder.finish()


@workflow(ScoreSettings)
def score(given: ScoreSettings) -> None:
    """Write a table with a row for each candidate at each place, or a grammar for each sentence."""
    out, asked = given.out, "jsonl" if given.json else given.format
    if given.format not in (None, asked):
        raise UsageError(f"--json and --format {given.format} do not go together. Leave one of them out.")
    format_ = asked or next((f for f in _TABLE_FORMATS if re.search(rf"\.{f}(\.\w+)?$", out)), "tsv")
    if format_ == "csv" and not asked:  # programs written for version 0.1.0 read TSV from such a file
        say(f"Note: {out} gets tab-separated values. For commas and quotes, add --format csv.")
        format_ = "tsv"
    if format_ in GRAMMAR_WRITERS:
        if given.features:
            raise UsageError(f"--features does not apply to --format {format_}. Leave it out.")
        _write_grammars(given, format_)
        return
    with claim_files({"--out": out}, given.overwrite, [str(given.source)]):
        scoring = given.scoring()

        def flat(scored: Scored) -> pa.RecordBatch:
            return scored.flat(scoring.grammar.max_holes, given.features)

        _write_table(filter(len, map(flat, _scored(scoring, given))), flat(scoring.nothing()), format_, out)
