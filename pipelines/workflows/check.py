"""What was detected in a corpus, what would be skipped, and what generating would cost."""

import contextlib
import itertools
import json
import tempfile
from collections.abc import Callable, Iterator
from dataclasses import asdict, dataclass, replace
from typing import Any

from pipelines.workflows.calling import Incomplete, workflow
from pipelines.workflows.corpus import with_prepared_corpora
from pipelines.workflows.prepare import AnyText
from pipelines.workflows.settings import OptionalPath, Parallel, Writing, setting
from pipelines.workflows.table import TableSettings
from rulesel_core.base.errors import UsageError
from rulesel_core.base.output_files import claim_files
from rulesel_core.corpus.files import Corpus
from rulesel_core.corpus.inventory import PAIRS_SHOWN, Inventory, describe_column, list_files, read_through
from rulesel_core.corpus.languages import described
from rulesel_core.corpus.lines import HEAD_LINES
from rulesel_core.corpus.reader import Finding
from rulesel_core.corpus.streams import pipes_read_once
from rulesel_core.export import output
from rulesel_core.generation.estimate import estimate
from rulesel_core.prepare.job import PrepareJob, describe, dropped_pairs
from rulesel_core.prepare.survey import survey
from rulesel_core.rules.grammar import Settings

RAW_PAIRS_TRIED = 50_000
"""Tokenising is slow, so only so many pairs of each raw split are judged."""

Write = Callable[[dict[str, Any]], object]


@dataclass(kw_only=True)
class CheckSettings(AnyText, TableSettings, Writing, Parallel):
    rejected: OptionalPath = setting("write each skipped pair there, as a line of JSON", metavar="FILE")


@workflow(CheckSettings)
def check(given: CheckSettings) -> dict[str, Any]:
    """Read a corpus through. If it is refused, the error's `result` has what was detected until then."""
    given = with_prepared_corpora(given)
    settings = given.table()
    with claim_files({"--rejected": given.rejected}, given.overwrite):
        return _check(given, settings)


def _check(given: CheckSettings, settings: Settings) -> dict[str, Any]:
    inventories: dict[str, Inventory] = {}
    cost = None
    try:
        with pipes_read_once(), _rejected_file(given.rejected) as write:
            if corpora := given.aligned_corpora():
                cost = _check_aligned(corpora, settings, inventories, write)
            else:
                _check_raw(given.preparation(given.cores), inventories, write)
    except UsageError as error:
        raise Incomplete(str(error), {"splits": _as_data(inventories, given)}, is_finished=False) from error
    return {"aligned": cost is not None, "splits": _as_data(inventories, given), "estimate": cost}


def _as_data(inventories: dict[str, Inventory], given: CheckSettings) -> dict[str, Any]:
    languages = list(map(described, given.languages)) if given.langs and inventories else []
    return {split: asdict(replace(inventory, languages=languages)) for split, inventory in inventories.items()}


@contextlib.contextmanager
def _rejected_file(url: str | None) -> Iterator[Write]:
    if url is None:
        yield lambda entry: None
        return
    with output.open_output(url) as stream:
        yield lambda entry: stream.write(
            json.dumps(entry, ensure_ascii=False).encode(errors="backslashreplace") + b"\n"
        )


def _check_aligned(
    corpora: dict[str, Corpus], settings: Settings, inventories: dict[str, Inventory], write: Write
) -> dict[str, Any]:
    samples = {}
    for split, corpus in corpora.items():

        def write_pair(finding: Finding, split: str = split) -> None:
            where = {"split": split, "file": finding.column.url, "line": finding.index + 1, "reason": finding.reason}
            write({**where, **dict(zip(("source", "target", "links"), finding.lines, strict=True))})

        inventories[split] = list_files(corpus)
        samples[split] = read_through(corpus, split, inventories[split], write_pair)
    return asdict(estimate(samples["train"], inventories["train"].pairs, settings, corpora["train"].annotations))


def _check_raw(job: PrepareJob, inventories: dict[str, Inventory], write: Write) -> None:
    for split, texts in job.texts.items():
        files = []
        for text in texts:
            columns = {"both": text.columns["source"]} if text.table else text.columns
            files += [describe_column(*named) for named in columns.items()]
        head = (pair for pair in itertools.islice(texts[0].pairs(), HEAD_LINES) if pair.source and pair.target)
        shown = [{"source": one.source, "target": one.target} for one in itertools.islice(head, PAIRS_SHOWN)]
        inventories[split] = Inventory(files, first_pairs=shown)
        inventories[split].lines = survey(texts, split, job.lenient).pairs
    inventories["train"].warnings += job.check_tokenising()
    with tempfile.TemporaryDirectory(prefix="rulesel-check-") as work:
        total = sum(min(inventory.lines, RAW_PAIRS_TRIED) for inventory in inventories.values())
        splits = job.clean(work, total, RAW_PAIRS_TRIED)
        casing = job.learn_casing(splits["train"])
        for split, inventory in inventories.items():
            sides = [job.side_lines(splits[split], casing, side, job.settings.lowercase) for side in (0, 1)]
            kept = itertools.islice(zip(*sides, strict=True), PAIRS_SHOWN)
            inventory.first_tokens = [{"source": source, "target": target} for source, target in kept]
        for entry in dropped_pairs(splits):
            inventories[entry["split"]].remember(entry["reason"], f"{entry['file']}, line {entry['line']}")
            write(entry)
    for split, inventory in inventories.items():
        inventory.pairs, inventory.rejected = splits[split].size, splits[split].dropped
        if inventory.lines > RAW_PAIRS_TRIED:
            inventory.warnings.append(f"These counts cover the first {RAW_PAIRS_TRIED:,} pairs only.")
    for split, inventory in inventories.items():
        if not inventory.pairs and inventory.lines <= RAW_PAIRS_TRIED:
            why = describe(inventory.rejected) or "it is empty"
            raise UsageError(f"{job.texts[split][0].name} has no usable pair ({why}). Check the files.")
