"""A corpus as checked batches of sentence pairs, in one streaming pass."""

from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from rulesel_core.base.errors import UsageError
from rulesel_core.base.progress import warn
from rulesel_core.base.threads import map_in_threads
from rulesel_core.corpus import columns
from rulesel_core.corpus.audit import AnnotationAudit, LinkAudit, out_of_range
from rulesel_core.corpus.columns import Status
from rulesel_core.corpus.files import Corpus, CorpusPart, find_corpus
from rulesel_core.corpus.formats import GIZA, Column
from rulesel_core.corpus.lines import MALFORMED, TOO_LONG
from rulesel_core.corpus.pairs import pair_schema
from rulesel_core.corpus.parallel import ParallelLines
from rulesel_core.corpus.spelling import composed, first_decomposed

__all__ = ["Corpus", "PairReader", "find_corpus"]

BATCH_LINES = 1000
REASONS = ("too_long", "malformed_line", "empty_side", "malformed_links", "no_links", "link_out_of_range")
"""Why a pair is skipped. The first that applies is counted."""
OTHER_SENTENCES = "mismatched_links"
"""In place of `malformed_links`, for a record of an A3 file that holds other sentences than its pair's."""

_NOTE_NAMES = {"source_factors": "factors", "source_trees": "tree", "target_trees": "target_tree"}
_NOTES = {
    Status.ABSENT: "no_{}",
    Status.MALFORMED: "malformed_{}",
    Status.OTHER_WORDS: "mismatched_{}",
    Status.TOO_DEEP: "too_deep_{}",
}


@dataclass(frozen=True)
class Finding:
    """A pair that is skipped, or kept without an annotation."""

    sentence: int
    reason: str
    column: Column  # the file at fault
    index: int  # the line within it, from 0
    lines: tuple[str, ...]  # source, target and links


@dataclass(frozen=True)
class _Text:
    """The same lines of each file of a part."""

    part: CorpusPart
    blocks: dict[str, bytes]
    start: int  # within the part
    count: int
    sentence: int  # the number of the first


@dataclass(frozen=True)
class _Parsed:
    text: _Text
    batch: pa.RecordBatch
    rejected: list[tuple[int, str]]
    notes: Counter[str]
    findings: list[Finding]
    decomposed: list[str]
    for_link_audit: tuple[columns.Links, np.ndarray, np.ndarray, np.ndarray]
    for_audits: dict[str, tuple[np.ndarray, np.ndarray]]


class PairReader:
    """Iterate it for batches in `PAIR_SCHEMA`: the usable pairs of each `BATCH_LINES` input lines.

    `target_trees` reads those too. With `trees_required`, a pair without a target tree is skipped. `threads`
    parse and check the lines, and change nothing of what is given, counted or refused.
    """

    def __init__(
        self,
        corpus: Corpus,
        target_trees: bool = False,
        on_finding: Callable[[Finding], None] | None = None,
        trees_required: bool = False,
        threads: int = 1,
    ) -> None:
        self.corpus = corpus
        self._target_trees, self._on_finding = target_trees or trees_required, on_finding
        self._trees_required, self._threads = trees_required, threads
        self.rejected: list[tuple[int, str]] = []
        self.notes: Counter[str] = Counter()
        self.warnings: list[str] = []
        self.lines = 0

    def __iter__(self) -> Iterator[pa.RecordBatch]:
        self.rejected, self.notes, self.warnings, self.lines = [], Counter(), [], 0
        pieces: list[pa.RecordBatch] = []
        for part in self.corpus.parts:
            for piece in self._read(part):
                pieces += [piece] if piece.num_rows else []
                if pieces and self.lines % BATCH_LINES == 0:
                    yield _joined(pieces)
                    pieces = []
        if pieces:
            yield _joined(pieces)
        if len(self.rejected) == self.lines:
            reasons = ", ".join(f"{count:,} {why}" for why, count in Counter(why for _, why in self.rejected).items())
            raise UsageError(
                f"{self.corpus.locate()} has no usable pair ({reasons or 'it is empty'}). Check the files"
                + (", or raise --max-tokens." if "too_long" in reasons else ".")
            )

    def _read(self, part: CorpusPart) -> Iterator[pa.RecordBatch]:
        wanted = {
            name: column for name, column in part.columns().items() if name != "target_trees" or self._target_trees
        }
        link_audit = LinkAudit(part)
        decomposed: list[str] = []
        audits = {
            name: AnnotationAudit(column, part.target if name == "target_trees" else part.source)
            for name, column in wanted.items()
            if name in _NOTE_NAMES
        }
        with ParallelLines(wanted) as files:
            for parsed in map_in_threads(self._parse, _cut(part, files, self.lines), self._threads):
                text = parsed.text
                link_audit.add(text.start, *parsed.for_link_audit)
                for name, statuses in parsed.for_audits.items():
                    audits[name].add(text.start, *statuses)
                decomposed = decomposed or parsed.decomposed
                self.rejected += parsed.rejected
                self.notes.update(parsed.notes)
                if self._on_finding is not None:
                    for finding in parsed.findings:
                        self._on_finding(finding)
                self.lines += text.count
                # A short first block says too little, unless it is the whole file.
                if text.start + text.count >= BATCH_LINES // 4:
                    self._check(link_audit, *audits.values())
                yield parsed.batch
        self._check(link_audit, *audits.values())
        for warning in link_audit.warnings() + decomposed:
            self.warnings.append(warning)
            warn(warning)

    def _check(self, *audits: LinkAudit | AnnotationAudit) -> None:
        if not self.corpus.options.lenient:
            for audit in audits:
                audit.check()

    def _parse(self, text: _Text) -> _Parsed:
        """Any thread may call it."""
        part, blocks, start, options = text.part, text.blocks, text.start, self.corpus.options
        if options.compose_accents:
            blocks = {name: composed(block) for name, block in blocks.items()}
        source, target = columns.read_tokens(blocks["source"]), columns.read_tokens(blocks["target"])
        links = columns.read_links(blocks["links"], part.links.one_based, part.links.target_first, options.sure_only)
        source_faults, target_faults = (
            [
                (side.lengths > options.max_tokens) | (side.marks == TOO_LONG[0]),
                side.marks == MALFORMED[0],
                side.lengths == 0,
            ]
            for side in (source, target)
        )
        faults = np.array(
            [
                *np.logical_or(source_faults, target_faults),
                links.malformed,
                ~links.present,
                out_of_range(links, source.lengths, target.lengths),
            ]
        )
        kept = faults.sum(axis=0) == 0
        findings, rejected, for_audits, notes = [], [], {}, Counter[str]()
        for row in np.flatnonzero(~kept).tolist():
            fault = int(faults[:, row].argmax())
            column = part.links if fault >= 3 else part.source if source_faults[fault][row] else part.target
            reason = OTHER_SENTENCES if fault == 3 and column.format == GIZA else REASONS[fault]
            findings.append((row, reason, column))
            rejected.append((text.sentence + row, reason))

        found = {"source": source.column, "target": target.column, "links": links.column}
        found["sentence"] = columns.as_arrow(np.arange(text.sentence, text.sentence + len(kept), dtype=np.int32))
        # The target tree comes first, because it may decide that the pair is skipped.
        for name in sorted(filter(_NOTE_NAMES.__contains__, blocks), key=lambda name: name != "target_trees"):
            column = getattr(part, name)
            if name == "source_factors":
                factors, statuses = columns.read_factors(blocks[name], blocks["source"], column.factors)
                found.update(factors)
            else:
                side = name.removesuffix("_trees")
                found[f"{side}_tree"], statuses = columns.read_trees(blocks[name], blocks[side])
            for_audits[name] = statuses, kept.copy()
            required = self._trees_required and name == "target_trees"
            for row in np.flatnonzero(kept & (statuses != Status.READ)).tolist():
                reason = _NOTES[statuses[row]].format(_NOTE_NAMES[name])
                findings.append((row, reason, column))
                if required:
                    rejected.append((text.sentence + row, reason))
                    kept[row] = False
                else:
                    notes[reason] += 1
        for annotation in self.corpus.annotations:
            if f"source_{annotation}" in _NOTE_NAMES.keys() - blocks.keys():
                notes["no_" + _NOTE_NAMES[f"source_{annotation}"]] += int(kept.sum())

        shown = []
        if findings and self._on_finding is not None:
            sides = [blocks[name].decode(errors="ignore").split("\n") for name in ("source", "target", "links")]
            for row, why, column in findings:
                lines = tuple(side[row].strip(" \t") for side in sides)
                shown.append(Finding(text.sentence + row, why, column, start + row, lines))
        schema = pair_schema(self.corpus.factor_order)
        arrays = [found[field.name] if field.name in found else pa.nulls(len(kept), field.type) for field in schema]
        batch = pa.RecordBatch.from_arrays(arrays, schema=schema)
        return _Parsed(
            text,
            batch if kept.all() else batch.filter(columns.as_arrow(kept)),
            rejected,
            notes,
            shown,
            [] if options.compose_accents else _decomposed(part, blocks, start),
            (links, source.lengths, target.lengths, faults[:3].sum(axis=0) == 0),
            for_audits,
        )


def _cut(part: CorpusPart, files: ParallelLines, lines_before: int) -> Iterator[_Text]:
    while True:
        start = files.count
        blocks, count = files.take(BATCH_LINES - (lines_before + start) % BATCH_LINES)
        if not count:
            return
        yield _Text(part, blocks, start, count, lines_before + start)


def _decomposed(part: CorpusPart, blocks: dict[str, bytes], start: int) -> list[str]:
    return [
        f"{column.place(start + row)}: an accent is stored apart from its letter, so the word differs from its usual "
        "spelling. --compose-accents makes them one word."
        for side, column in (("source", part.source), ("target", part.target))
        if (row := first_decomposed(blocks[side])) is not None
    ]


def _joined(pieces: list[pa.RecordBatch]) -> pa.RecordBatch:
    return pieces[0] if len(pieces) == 1 else pa.Table.from_batches(pieces).combine_chunks().to_batches()[0]
