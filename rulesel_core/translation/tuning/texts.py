"""What tuning and testing read from a corpus. Word links are not needed."""

import hashlib
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

from rulesel_core.base import storage
from rulesel_core.base.errors import UsageError
from rulesel_core.base.progress import say
from rulesel_core.corpus import columns
from rulesel_core.corpus.files import ReadingOptions, files_of, find_columns
from rulesel_core.corpus.formats import Column
from rulesel_core.corpus.lines import MALFORMED, TOO_LONG, each_line
from rulesel_core.corpus.naming import expand_prefixes
from rulesel_core.corpus.parallel import ParallelLines
from rulesel_core.corpus.streams import keep_pipes
from rulesel_core.scoring.sentences import Input, from_files
from rulesel_core.translation.language_model import estimate, require_kenlm
from rulesel_core.translation.language_model.queries import HIGHEST_ORDER

MOST_SENTENCES = 100_000  # of a dev or test set, which is held in memory


def digest(parts: Iterable[bytes]) -> str:
    state = hashlib.sha256()
    for part in parts:
        state.update(part)
    return state.hexdigest()[:16]


def _columns(prefix: str, languages: tuple[str, str], encoding: str | None) -> dict[str, Column]:
    files = files_of(prefix, languages)
    keep_pipes(files.values())
    return find_columns(files, languages, ReadingOptions(encoding=encoding))


@dataclass(frozen=True)
class HeldOut:
    """A dev or test set."""

    prefix: str
    files: dict[str, Column]  # "text", and "factors" and "trees" where it has them
    sources: list[str]
    references: list[str]
    digest: str

    def require(self, annotations: Iterable[str], user: str) -> None:
        for name in annotations:
            if name not in self.files:
                raise UsageError(
                    f"{user} needs source {name}, and {self.prefix} has none. Add a PREFIX.LANG.{name} file."
                )

    def inputs(self, annotations: Iterable[str]) -> Iterator[Input]:
        return from_files({role: self.files[role] for role in ("text", *annotations) if role in self.files})


def read_held_out(prefix: str, languages: tuple[str, str], encoding: str | None = None) -> HeldOut:
    found = _columns(prefix, languages, encoding)
    roles = {"text": "source", "factors": "source_factors", "trees": "source_trees", "target": "target"}
    files = {role: found[name] for role, name in roles.items() if name in found}
    with ParallelLines(files) as lines:
        blocks, count = lines.take(MOST_SENTENCES + 1)
    if count > MOST_SENTENCES:
        raise UsageError(f"{prefix} has more than {MOST_SENTENCES:,} pairs. A few thousand are enough.")
    sources, references = (blocks.get(role, b"").decode().split("\n")[:-1] for role in ("text", "target"))
    for role in ("text", "target"):
        for number, line in enumerate(each_line([blocks.get(role, b"")])):
            if line in (TOO_LONG, MALFORMED):
                raise UsageError(f"{files[role].place(number)} is too long or malformed. Mend it, or remove the pair.")
    if not any(source.split() and reference.split() for source, reference in zip(sources, references, strict=True)):
        raise UsageError(f"{prefix} has no pair with words on both sides. Check the prefix.")
    del files["target"]
    return HeldOut(prefix, files, sources, references, digest(blocks.values()))


class LanguageModelSource:
    """A language model's file, or the training text to estimate one from."""

    def __init__(
        self, given: str | None, order: int, train: Sequence[str], languages: tuple[str, str], encoding: str | None
    ) -> None:
        require_kenlm()
        if not 2 <= order <= HIGHEST_ORDER:
            raise UsageError(f"--lm-order is {order}. Give a number from 2 to {HIGHEST_ORDER}.")
        self._given, self._order = given and storage.absolute(given), order
        if self._given:
            if not storage.exists(self._given):
                raise UsageError(f"There is no language model {given}. Check the path, or leave out --lm.")
        else:
            if not train:
                raise UsageError("There is no language model. Give --train PREFIX to estimate one from, or --lm FILE.")
            prefixes = expand_prefixes(train, languages)
            self._texts = [_columns(prefix, languages, encoding)["target"] for prefix in prefixes]

    def _blocks(self) -> Iterator[bytes]:
        return (block for text in self._texts for block in text.blocks())

    def provide(self, folder: str) -> str:
        """An estimate goes into `folder`, under a name that tells its text and order, and is made only once."""
        url = self._given or storage.join(folder, f"lm-{self._order}-{digest(self._blocks())}.binary")
        if not storage.exists(url):
            say(f"Estimating a {self._order}-gram language model.")
            sentences = (words for block in self._blocks() for words in columns.read_tokens(block).column.to_pylist())
            estimate(sentences, url, self._order)
        return url


def is_estimate(name: str) -> bool:
    return re.fullmatch(r"lm-\d+-[0-9a-f]{16}\.binary", name) is not None
