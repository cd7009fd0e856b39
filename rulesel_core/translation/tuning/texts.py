"""What tuning and testing read from a corpus. Word links are not needed."""

import contextlib
import hashlib
import itertools
import json
import tempfile
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from rulesel_core.base import storage
from rulesel_core.base.errors import UsageError
from rulesel_core.base.file_lists import checked_files
from rulesel_core.base.folder_kinds import CORPUS
from rulesel_core.base.outputs import OutputFolder, in_the_way
from rulesel_core.base.progress import say
from rulesel_core.corpus import columns, formats
from rulesel_core.corpus.files import ReadingOptions
from rulesel_core.corpus.formats import Column
from rulesel_core.corpus.inventory import say_how_tables_are_read
from rulesel_core.corpus.lines import MALFORMED, TOO_LONG, each_line
from rulesel_core.corpus.pairs import as_pairs
from rulesel_core.corpus.parallel import ParallelLines
from rulesel_core.corpus.streams import keep_pipes
from rulesel_core.dataset.manifest import Manifest
from rulesel_core.dataset.sentences import read_sentences
from rulesel_core.prepare.cleaning import CleanSplit
from rulesel_core.prepare.conventions import TextConventions, TextRecord
from rulesel_core.prepare.raw import RawText, find_raw_text
from rulesel_core.prepare.signs import SAMPLE_LINES
from rulesel_core.scoring.raw_sentences import from_tokens
from rulesel_core.scoring.sentences import SENTENCES_AT_ONCE, Input, from_files
from rulesel_core.translation.language_model import estimate, require_kenlm
from rulesel_core.translation.language_model.queries import HIGHEST_ORDER

MOST_SENTENCES = 100_000  # of a dev or test set, which is held in memory
_KENLM_BINARY = b"mmap lm "


def digest(parts: Iterable[bytes]) -> str:
    state = hashlib.sha256()
    for part in parts:
        state.update(part)
    return state.hexdigest()[:16]


@dataclass(frozen=True)
class TextReader:
    """Finds parallel text, and prepares what is raw as `record` tells. Without a record, all is taken as it is."""

    languages: tuple[str, str]
    options: ReadingOptions = ReadingOptions()
    record: TextRecord | None = None
    raw: bool | None = None  # None: if it looks raw
    workers: int = 1

    def find(self, prefixes: Sequence[str]) -> list[RawText]:
        return find_raw_text(prefixes, self.languages, self.options)

    def raw_sides(self, text: RawText) -> tuple[bool, bool]:
        return self.record.raw_sides(text, self.raw) if self.record else (False, False)


@dataclass(frozen=True)
class WholeSet:
    """A raw dev or test set as it came, with the pairs that cleaning drops."""

    kept: list[bool]
    tokens: list[str]  # of each source, in its own letter case
    references: list[list[str]]  # one or more sets


@dataclass(frozen=True)
class HeldOut:
    """A dev or test set."""

    prefix: str
    files: dict[str, Column]  # "text", and "factors" and "trees" where it has them
    sources: list[str]
    references: list[str]
    digest: str
    tokens: list[str] | None = None  # of raw sources, in their own letter case
    conventions: TextConventions = TextConventions()
    warned: set[str] = field(default_factory=set)  # so that the systems of an experiment do not repeat one another
    further_references: tuple[list[str], ...] = ()
    whole: WholeSet | None = None
    pairs: pa.Table | None = None  # in place of files, if it is a dataset's split

    @property
    def reference_sets(self) -> list[list[str]]:
        return [self.references, *self.further_references]

    def require(self, annotations: Iterable[str], user: str) -> None:
        for name in annotations:
            if self.pairs is not None:
                if self.pairs["pos" if name == "factors" else "source_tree"].null_count == len(self.pairs):
                    raise UsageError(f"{user} needs source {name}, and {self.prefix} has none. Give --dev PREFIX.")
            elif name not in self.files and not self.conventions.spacy:
                raise UsageError(
                    f"{user} needs source {name}, and {self.prefix} has none. Add a PREFIX.LANG.{name} file."
                )

    def inputs(self, annotations: Iterable[str]) -> Iterator[Input]:
        if self.pairs is not None:
            parts = (self.pairs.slice(at, SENTENCES_AT_ONCE) for at in range(0, len(self.pairs), SENTENCES_AT_ONCE))
            return (Input(part, np.zeros(len(part), bool), {}) for part in parts)
        if self.tokens is not None:
            return from_tokens(self.tokens, self.conventions, list(annotations))
        files = {role: self.files[role] for role in ("text", *annotations) if role in self.files}
        if "factors" in files:
            files["factors"] = self.conventions.with_factor_order(files["factors"])
        return from_files(files)


def _too_many(prefix: str) -> UsageError:
    return UsageError(f"{prefix} has more than {MOST_SENTENCES:,} pairs. A few thousand are enough.")


def _block(lines: Iterable[str]) -> bytes:
    return "".join(line + "\n" for line in lines).encode()


def _as_it_is(prefix: str, text: RawText) -> HeldOut:
    roles = {"text": "source", "factors": "source_factors", "trees": "source_trees", "target": "target"}
    files = {role: text.columns[name] for role, name in roles.items() if name in text.columns}
    with ParallelLines(files) as lines:
        blocks, count = lines.take(MOST_SENTENCES + 1)
    if count > MOST_SENTENCES:
        raise _too_many(prefix)
    for role in ("text", "target"):
        for number, line in enumerate(each_line([blocks.get(role, b"")])):
            if line in (TOO_LONG, MALFORMED):
                raise UsageError(f"{files[role].place(number)} is too long or malformed. Mend it, or remove the pair.")
    sources, references = (blocks.get(role, b"").decode().split("\n")[:-1] for role in ("text", "target"))
    del files["target"]
    return HeldOut(prefix, files, sources, references, digest(blocks.values()))


def _prepared(prefix: str, text: RawText, record: TextRecord, workers: int) -> HeldOut:
    if any(itertools.islice(text.pairs(), MOST_SENTENCES, None)):
        raise _too_many(prefix)
    with tempfile.TemporaryDirectory(prefix="rulesel-text-") as work:
        split = record.clean([text], work, workers, training=False)
        pairs = list(split.kept())
    tokens, references = [source for source, _ in pairs], [record.target.spelled(target) for _, target in pairs]
    sources = list(map(record.source.spelled, tokens))
    identity = digest(map(_block, (sources, references)))
    given, kept, of_kept = list(text.pairs()), (split.verdicts == 0).tolist(), iter(tokens)
    tokenised = record.source.tokeniser_for([pair.source for pair in given[:SAMPLE_LINES]], text.languages[0])
    every = [next(of_kept) if is_kept else tokenised(pair.source) for pair, is_kept in zip(given, kept, strict=True)]
    whole = WholeSet(kept, every, [[pair.target for pair in given]])
    files = {"text": text.columns["source"]}
    return HeldOut(prefix, files, sources, references, identity, tokens, record.source, whole=whole)


def _joined(words: pa.Array | pa.ChunkedArray) -> list[str]:
    return list(pc.binary_join(words, " ").to_pylist())


def dev_of_dataset(dataset: str, manifest: Manifest) -> HeldOut:
    name = f"the dev split of {dataset}"
    if manifest.splits["dev"].sentences > MOST_SENTENCES:
        raise _too_many(name)
    stored = pa.Table.from_batches(list(read_sentences(dataset, manifest, "dev"))).combine_chunks()
    found = {key: stored[key] for key in stored.schema.names if key not in ("target", "links", "target_tree")}
    found["sentence"] = pa.array(np.arange(len(stored), dtype=np.int32))
    pairs = as_pairs(pa.table(found))
    return HeldOut(name, {}, _joined(stored["source"]), _joined(stored["target"]), manifest.inputs["dev"], pairs=pairs)


def read_references(url: str, encoding: str | None) -> list[str]:
    """The lines of a file that holds the target side alone."""
    keep_pipes([url])
    column, lines = formats.detect(url, "text", encoding, ("word",), side=1), list[str]()
    for number, line in enumerate(each_line(column.blocks())):
        if number == MOST_SENTENCES:
            raise _too_many(url)
        if line in (TOO_LONG, MALFORMED):
            raise UsageError(f"{column.place(number)} is too long or malformed. Mend it.")
        lines.append(line.decode())
    if not any(map(str.split, lines)):
        raise UsageError(f"{url} holds no words. Give the translations of the source, one a line.")
    return lines


def unequal_references(url: str, references: int, sentences: int) -> UsageError:
    return UsageError(f"{url} has {references:,} lines for {sentences:,} sentences. Give one reference for each.")


def as_tokens(lines: list[str], conventions: TextConventions, language: str, raw: bool | None) -> list[str]:
    """References as the corpus would have them."""
    if not (conventions.looks_raw(lines[:SAMPLE_LINES]) if raw is None else raw):
        return lines
    tokenised = conventions.tokeniser_for(lines[:SAMPLE_LINES], language)
    return [conventions.spelled(tokenised(line)) for line in lines]


def _kept_by_prepare(prefix: str, lines: int) -> list[bool] | None:
    """If `prepare` made this prefix from so many lines, which of them it kept."""
    folder, _, split = storage.absolute(prefix).rpartition("/")
    with contextlib.suppress(OSError, ValueError, LookupError, TypeError):
        listed = checked_files(folder, CORPUS)
        if json.loads(storage.read_bytes(listed.checked(CORPUS.description)))["splits"][split]["read"] == lines:
            numbers = set(map(int, storage.read_bytes(listed.checked(f"{split}.lines")).split()))
            return [number in numbers for number in range(1, lines + 1)]
    return None


def _with_references(found: HeldOut, url: str, reader: TextReader, raw: bool | None) -> HeldOut:
    lines, whole = read_references(url, reader.options.encoding), found.whole
    kept = whole.kept if whole else _kept_by_prepare(found.prefix, len(lines)) or [True] * len(found.sources)
    if len(lines) != len(kept):
        raise unequal_references(url, len(lines), len(kept))
    references = list(itertools.compress(lines, kept))
    if reader.record:
        references = as_tokens(references, reader.record.target, reader.languages[1], raw)
    return replace(
        found,
        further_references=(*found.further_references, references),
        digest=digest([found.digest.encode(), _block(references)]),
        whole=whole and replace(whole, references=[*whole.references, lines]),
    )


def read_held_out(prefix: str, reader: TextReader, further_references: Sequence[str] = ()) -> HeldOut:
    text, *others = reader.find([prefix])
    if others:
        raise UsageError(f"{prefix} stands for {len(others) + 1} sets of files. Name one, or join them.")
    say_how_tables_are_read([text.columns["source"]])
    (raw_source, raw_target), record = reader.raw_sides(text), reader.record or TextRecord()
    if raw_source or raw_target:
        (record.source if raw_source else record.target).announce(prefix, asked=bool(reader.raw))
    found = _prepared(prefix, text, record, reader.workers) if raw_source else _as_it_is(prefix, text)
    if not raw_source:
        found = replace(found, conventions=TextConventions(factors=record.source.factors))
    if raw_target and not raw_source:
        tokenised = record.target.tokeniser_for(found.references, reader.languages[1])
        references = [record.target.spelled(tokenised(line)) for line in found.references]
        found = replace(found, references=references, digest=digest([found.digest.encode(), _block(references)]))
    if not any(
        source.split() and target.split() for source, target in zip(found.sources, found.references, strict=True)
    ):
        raise UsageError(f"{prefix} has no pair with words on both sides. Check the prefix.")
    for url in further_references:
        found = _with_references(found, url, reader, raw_target or reader.raw)
    return found


class LanguageModelSource:
    """A language model's file, or the training text to estimate one from."""

    def __init__(
        self,
        given: str | None,
        order: int,
        train: Sequence[str],
        reader: TextReader,
        memory: int | None = None,
        dataset: tuple[str, Manifest] | None = None,
    ) -> None:
        """The training sentences of `dataset` serve if there is neither a `given` model nor `train`."""
        require_kenlm()
        if not 2 <= order <= HIGHEST_ORDER:
            raise UsageError(f"--lm-order is {order}. Give a number from 2 to {HIGHEST_ORDER}.")
        self._given, self._order, self._memory = given and storage.absolute(given), order, memory
        self._reader, self._texts, self._dataset = reader, list[RawText](), None if train else dataset
        if self._given:
            if not storage.exists(self._given):
                raise UsageError(f"There is no language model {given}. Check the path, or leave out --lm.")
        elif not self._dataset:
            if not train:
                raise UsageError("There is no language model. Give --train PREFIX to estimate one from, or --lm FILE.")
            self._texts = reader.find(train)
            say_how_tables_are_read(text.columns["source"] for text in self._texts)

    def _blocks(self, ready: Sequence[RawText], cleaned: CleanSplit | None) -> Iterator[bytes]:
        for batch in read_sentences(*self._dataset, "train", ["target"]) if self._dataset else ():
            yield _block(_joined(batch["target"]))
        for text in ready:
            yield from text.columns["target"].blocks()
        if cleaned and self._reader.record:
            lines = (self._reader.record.target.spelled(target) for _, target in cleaned.kept())
            yield from iter(lambda: _block(itertools.islice(lines, 1000)), b"")

    def provide(self, folder: OutputFolder) -> str:
        """An estimate goes into `folder`, under a name that tells its text and order, and is made only once."""
        if self._given:
            return self._given
        reader, cleaned = self._reader, None
        raw = [text for text in self._texts if reader.raw_sides(text)[1]]
        ready = [text for text in self._texts if text not in raw]
        with tempfile.TemporaryDirectory(prefix="rulesel-text-") as work:
            if raw and reader.record:
                reader.record.target.announce(raw[0].urls[-1], asked=bool(reader.raw))
                cleaned = reader.record.clean(raw, work, reader.workers, training=True)
            name = f"lm-{self._order}-{digest(self._blocks(ready, cleaned))}.binary"
            url = storage.join(folder.url, name)
            if not folder.lists(name) and storage.exists(url):
                # Version 0.1.0 listed no estimate before its first system was written, and none in an experiment.
                if storage.read_range(url, 0, len(_KENLM_BINARY)) != _KENLM_BINARY:
                    raise in_the_way(url, folder.kind)
                folder.adopt([name])
            if not folder.can_reuse(name):
                say(f"Estimating a {self._order}-gram language model.")
                blocks = self._blocks(ready, cleaned)
                sentences = (words for block in blocks for words in columns.read_tokens(block).column.to_pylist())
                estimate(sentences, url, self._order, self._memory)
        return url
