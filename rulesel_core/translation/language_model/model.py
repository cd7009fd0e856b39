"""A language model, loaded by KenLM."""

import bz2
import contextlib
import gzip
import importlib.metadata
import lzma
import math
import os
import re
import shutil
import tempfile
import zlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from rulesel_core.base import storage
from rulesel_core.base.errors import UsageError
from rulesel_core.corpus.lines import each_line, read_blocks
from rulesel_core.translation.language_model.arpa_dialects import tidied
from rulesel_core.translation.language_model.queries import HIGHEST_ORDER, Queries, UnknownLayout
from rulesel_core.translation.language_model.words import spelled

_INSTALL = '`pip install ".[translate]"` in a checkout of rulesel'
# The releases whose layout queries.pyx declares. ufal.kenlm is KenLM compiled for Pythons that its own release lacks.
_KENLM_SERIES = {"kenlm": "0.3.", "ufal.kenlm": "26."}
# KenLM reads these only if it found their libraries when it was compiled, and never around a binary model.
_COMPRESSIONS: dict[bytes, Callable[..., Any]] = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open, b"\xfd7zXZ": lzma.open}
_PROBE = [b"the", b"of", b"the", b".", b"<unk>", b",", b"a", b"</s>", b"<s>", b"a"]


class LanguageModel:
    """Scores are log10. Any number of threads may query one model."""

    def __init__(self, loaded: Any) -> None:
        self._kenlm = loaded
        self.order: int = loaded.order
        with checking_layout():
            self.queries = Queries(loaded)
            self._compare_with_kenlm()

    @classmethod
    def open(cls, url: str | os.PathLike[str]) -> "LanguageModel":
        """Load an ARPA or KenLM binary file, which may be compressed."""
        url = os.fspath(url)
        kenlm = require_kenlm()
        try:
            with _plain_file(url) as path:
                loaded = _load(kenlm, path)
        except FileNotFoundError:
            raise UsageError(f"There is no language model at {url}. Check the path.") from None
        except (OSError, EOFError, ValueError, MemoryError, OverflowError, zlib.error, lzma.LZMAError) as error:
            raise UsageError(
                f"Cannot load the language model {url}: {reason_of(error)}. "
                f"It must be a whole ARPA or KenLM binary file of order 2 to {HIGHEST_ORDER}."
            ) from error
        if loaded.order > HIGHEST_ORDER:
            raise UsageError(f"The language model {url} has order {loaded.order}. Use one of {HIGHEST_ORDER} or less.")
        return cls(loaded)

    def ids(self, words: Iterable[str]) -> np.ndarray:
        """The numbers by which kernels ask for words. An unknown word is 0."""
        return np.fromiter(map(self.queries.word_id, map(spelled, words)), np.uint32)

    def score(self, words: Sequence[str], begin: bool = True, end: bool = True) -> float:
        """The words' log10 probability, by default as a whole sentence."""
        return float(self._kenlm.score(b" ".join(map(spelled, words)), begin, end))

    def _compare_with_kenlm(self) -> None:
        halves = [self.queries.join([*half]) for half in (_PROBE[:3], _PROBE[3:])]
        ours, theirs = self.queries.join([*halves], True, True).score, self._kenlm.score(b" ".join(_PROBE))
        if math.isfinite(theirs) and not math.isclose(ours, theirs, rel_tol=1e-4, abs_tol=1e-3):
            raise UnknownLayout("scoring")


def _load(kenlm: Any, path: str) -> Any:
    """An ARPA file that KenLM refuses gets a second try, as a tidy copy."""
    try:
        return kenlm.Model(os.fsencode(path), quiet_config(kenlm))
    except (OSError, ValueError) as refusal:
        with tempfile.NamedTemporaryFile(prefix="rulesel-lm-") as copy:
            try:
                copy.writelines(tidied(each_line(read_blocks(path))))
            except UsageError:  # it is not text
                raise refusal from refusal.__cause__
            if not copy.tell():
                raise
            copy.flush()
            return kenlm.Model(os.fsencode(copy.name), quiet_config(kenlm))


def require_kenlm() -> Any:
    try:
        import kenlm
    except ImportError as error:
        raise UsageError(f"A language model needs the `translate` extra ({error}). Run {_INSTALL}.") from None
    for package, series in _KENLM_SERIES.items():
        with contextlib.suppress(importlib.metadata.PackageNotFoundError):
            if not (version := importlib.metadata.version(package)).startswith(series):
                raise UsageError(f"rulesel needs {package} {series}x, but {version} is installed. Run {_INSTALL}.")
            return kenlm
    raise UsageError(f"The installed `kenlm` comes from a package that rulesel is not tested with. Run {_INSTALL}.")


def quiet_config(kenlm: Any) -> Any:
    config = kenlm.Config()
    config.show_progress = False
    config.arpa_complain = kenlm.ARPALoadComplain.NONE
    return config


@contextlib.contextmanager
def checking_layout() -> Iterator[None]:
    try:
        yield
    except UnknownLayout as part:
        raise UsageError(
            f"The installed kenlm differs from the released one in its {part}, so rulesel cannot use it. "
            f"Run `pip uninstall kenlm ufal.kenlm`, then {_INSTALL}."
        ) from None


@contextlib.contextmanager
def _plain_file(url: str) -> Iterator[str]:
    """The path of a local, uncompressed file with the model. A mapped copy outlives its name."""
    if storage.is_local(url) and storage.exists(url) and not os.path.isfile(storage.absolute(url)):
        raise OSError("it is not a regular file")
    with storage.open_binary(url) as stream:
        start = stream.read(8)
    if not start:
        raise EOFError("it is empty")
    unpack = next((opener for magic, opener in _COMPRESSIONS.items() if start.startswith(magic)), None)
    if unpack is None and storage.is_local(url):
        yield storage.absolute(url)
        return
    with tempfile.NamedTemporaryFile(prefix="rulesel-lm-") as copy:
        with storage.open_binary(url) as stream:
            shutil.copyfileobj(unpack(stream) if unpack else stream, copy, 1 << 22)
        copy.flush()
        yield copy.name


def reason_of(error: BaseException) -> str:
    """KenLM's complaint, without the place in its source code."""
    if isinstance(error, UnicodeDecodeError):  # the complaint quoted bytes of the file
        text = error.object.decode(errors="replace")
    else:
        text = str(error.__cause__ or error)
    text = re.sub(r"(?s)^\S+:\d+ in .*? threw [\w:]+(?: because `.*?')?\.\s", "", text)
    text = "".join(filter(str.isprintable, " ".join(text.split()))).rstrip(".")
    return (text if len(text) <= 400 else f"{text[:400]}...") or "there is not enough memory"
