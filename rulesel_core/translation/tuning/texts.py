"""What tuning and testing read from a corpus. Word links are not needed."""

import hashlib
import itertools
import tempfile
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace

from rulesel_core.base import storage
from rulesel_core.base.errors import UsageError
from rulesel_core.base.outputs import OutputFolder, in_the_way
from rulesel_core.base.progress import say
from rulesel_core.corpus import columns
from rulesel_core.corpus.files import ReadingOptions
from rulesel_core.corpus.formats import Column
from rulesel_core.corpus.inventory import say_how_tables_are_read
from rulesel_core.corpus.lines import MALFORMED, TOO_LONG, each_line
from rulesel_core.corpus.parallel import ParallelLines
from rulesel_core.prepare.cleaning import CleanSplit
from rulesel_core.prepare.conventions import TextConventions, TextRecord
from rulesel_core.prepare.raw import RawText, find_raw_text
from rulesel_core.scoring.raw_sentences import from_tokens
from rulesel_core.scoring.sentences import Input, from_files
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

    def require(self, annotations: Iterable[str], user: str) -> None:
        for name in annotations:
            if name not in self.files and not self.conventions.spacy:
                raise UsageError(
                    f"{user} needs source {name}, and {self.prefix} has none. Add a PREFIX.LANG.{name} file."
                )

    def inputs(self, annotations: Iterable[str]) -> Iterator[Input]:
        if self.tokens is not None:
            return from_tokens(self.tokens, self.conventions, list(annotations))
        return from_files({role: self.files[role] for role in ("text", *annotations) if role in self.files})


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
        pairs = list(record.clean([text], work, workers, training=False).kept())
    tokens, references = [source for source, _ in pairs], [record.target.spelled(target) for _, target in pairs]
    sources = list(map(record.source.spelled, tokens))
    identity = digest(map(_block, (sources, references)))
    return HeldOut(prefix, {"text": text.columns["source"]}, sources, references, identity, tokens, record.source)


def read_held_out(prefix: str, reader: TextReader) -> HeldOut:
    text, *others = reader.find([prefix])
    if others:
        raise UsageError(f"{prefix} stands for {len(others) + 1} sets of files. Name one, or join them.")
    say_how_tables_are_read([text.columns["source"]])
    (raw_source, raw_target), record = reader.raw_sides(text), reader.record or TextRecord()
    if raw_source or raw_target:
        (record.source if raw_source else record.target).announce(prefix, asked=bool(reader.raw))
    found = _prepared(prefix, text, record, reader.workers) if raw_source else _as_it_is(prefix, text)
    if raw_target and not raw_source:
        tokenised = record.target.tokeniser_for(found.references, reader.languages[1])
        references = [record.target.spelled(tokenised(line)) for line in found.references]
        found = replace(found, references=references, digest=digest([found.digest.encode(), _block(references)]))
    if not any(
        source.split() and target.split() for source, target in zip(found.sources, found.references, strict=True)
    ):
        raise UsageError(f"{prefix} has no pair with words on both sides. Check the prefix.")
    return found


class LanguageModelSource:
    """A language model's file, or the training text to estimate one from."""

    def __init__(
        self, given: str | None, order: int, train: Sequence[str], reader: TextReader, memory: int | None = None
    ) -> None:
        require_kenlm()
        if not 2 <= order <= HIGHEST_ORDER:
            raise UsageError(f"--lm-order is {order}. Give a number from 2 to {HIGHEST_ORDER}.")
        self._given, self._order, self._memory = given and storage.absolute(given), order, memory
        self._reader, self._texts = reader, list[RawText]()
        if self._given:
            if not storage.exists(self._given):
                raise UsageError(f"There is no language model {given}. Check the path, or leave out --lm.")
        else:
            if not train:
                raise UsageError("There is no language model. Give --train PREFIX to estimate one from, or --lm FILE.")
            self._texts = reader.find(train)
            say_how_tables_are_read(text.columns["source"] for text in self._texts)

    def _blocks(self, ready: Sequence[RawText], cleaned: CleanSplit | None) -> Iterator[bytes]:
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
