"""Tokenised pairs in a work folder, and which of them are kept."""

import hashlib
import itertools
import json
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from rulesel_core.base import storage
from rulesel_core.base.children import Processes
from rulesel_core.base.machine import useful_threads
from rulesel_core.base.progress import Progress
from rulesel_core.base.work_files import can_reuse, read_work, write_work
from rulesel_core.prepare.raw import RawPair, RawText
from rulesel_core.prepare.settings import Preparation
from rulesel_core.prepare.tokenising import tokenise

CHUNK_PAIRS = 5000
VERDICTS = ("", "malformed_line", "too_long", "empty_side", "length_mismatch", "also_held_out", "duplicate")
LETTERS_PER_TOKEN = 50
"""A side with more than this many for each of `max_tokens` is too long without being tokenised."""
_SLACK = 5  # tokens by which the sides may always differ, since ratios mean little for headings
_TOKEN = re.compile("[^ \t\r\n\ufeff]+")


def work_name(folder: str, *content: Any) -> str:
    """Finished work is named for all that went into it, so a later run takes up only what still applies."""
    return storage.join(folder, hashlib.sha256(json.dumps(content).encode()).hexdigest()[:32])


@dataclass(frozen=True)
class CleanSplit:
    chunks: list[tuple[RawText, str]]  # where each came from, and its file
    verdicts: np.ndarray  # for each input pair, a position in `VERDICTS`
    fingerprints: np.ndarray

    @property
    def size(self) -> int:
        return int((self.verdicts == 0).sum())

    @property
    def dropped(self) -> dict[str, int]:
        counts = Counter(dict(zip(VERDICTS, np.bincount(self.verdicts).tolist(), strict=False)))
        return {reason: count for reason, count in counts.items() if reason and count}

    def judged(self) -> Iterator[tuple[RawText, RawPair]]:
        verdicts = iter(self.verdicts)
        for text, url in self.chunks:
            for line, source, target, _ in json.loads(read_work(url)):
                yield text, RawPair(line, source, target, VERDICTS[next(verdicts)])

    def kept(self, lowercase: bool = False) -> Iterator[tuple[str, str]]:
        pairs = ((pair.source, pair.target) for _, pair in self.judged() if not pair.fault)
        return ((source.lower(), target.lower()) for source, target in pairs) if lowercase else pairs


def keeps_tokens(text: RawText, settings: Preparation) -> tuple[bool, bool]:
    """For each side, whether it is taken as tokenised."""
    if settings.tokenised or settings.raw:
        return settings.tokenised, settings.tokenised
    return bool(text.signs[0]), bool(text.signs[1])


def _tokenised(pair: RawPair, settings: Preparation, tokenised: Sequence[bool]) -> RawPair:
    if pair.fault or max(len(pair.source), len(pair.target)) > LETTERS_PER_TOKEN * max(settings.max_tokens, 100):
        return RawPair(pair.line, pair.source[:1000], pair.target[:1000], pair.fault or "too_long")
    source, target = (
        _TOKEN.findall(side) if keep else tokenise(side, language)
        for side, language, keep in zip((pair.source, pair.target), settings.languages, tokenised, strict=True)
    )
    shorter, longer = sorted((len(source), len(target)))
    if not shorter:
        return pair._replace(fault="empty_side")
    if longer > settings.max_tokens:
        return pair._replace(fault="too_long")
    if longer > max(settings.max_ratio * shorter, shorter + _SLACK):
        return pair._replace(fault="length_mismatch")
    return RawPair(pair.line, " ".join(source), " ".join(target))


def tokenise_pairs(pairs: Sequence[RawPair], settings: Preparation, tokenised: Sequence[bool]) -> list[RawPair]:
    """A usable pair comes back tokenised, in its own letter case. Any other keeps its text and gets a fault."""
    return [_tokenised(pair, settings, tokenised) for pair in pairs]


def _tokenise_chunk(pairs: list[RawPair], settings: Preparation, tokenised: Sequence[bool]) -> bytes:
    return json.dumps(tokenise_pairs(pairs, settings, tokenised), ensure_ascii=False).encode()


def _in_chunks(texts: Iterable[RawText], limit: int | None) -> Iterator[tuple[RawText, list[RawPair]]]:
    for text in texts:
        pairs = text.pairs()
        while chunk := list(itertools.islice(pairs, CHUNK_PAIRS if limit is None else min(CHUNK_PAIRS, limit))):
            limit = None if limit is None else limit - len(chunk)
            yield text, chunk


def fingerprint(source: str, target: str, lowercase: bool) -> bytes:
    text = f"{source}\t{target}"
    return hashlib.blake2b((text.lower() if lowercase else text).encode(), digest_size=8).digest()


def tokenise_split(
    texts: Sequence[RawText],
    settings: Preparation,
    work: str,
    workers: int,
    progress: Progress,
    limit: int | None = None,
) -> CleanSplit:
    chunks, verdicts, fingerprints = [], bytearray(), bytearray()
    recipe = (settings.languages, settings.max_tokens, settings.max_ratio)
    waiting, workers = _in_chunks(texts, limit), useful_threads(workers)
    with Processes(workers, "The tokeniser", "lower --workers") as processes:
        while group := list(itertools.islice(waiting, 2 * workers)):
            named = [
                (text, work_name(work, "tokens", recipe, keeps_tokens(text, settings), pairs), pairs)
                for text, pairs in group
            ]
            missing = {
                url: (pairs, settings, keeps_tokens(text, settings)) for text, url, pairs in named if not can_reuse(url)
            }
            raw_pairs = sum(len(pairs) for pairs, _, tokenised in missing.values() if not all(tokenised))
            if workers == 1 or raw_pairs <= CHUNK_PAIRS:
                results = list(itertools.starmap(_tokenise_chunk, missing.values()))
            else:  # sacremoses is Python, so only processes use more cores
                results = list(processes.starmap(_tokenise_chunk, missing.values()))
            for url, result in zip(missing, results, strict=True):
                write_work(url, result)
            for text, url, pairs in named:
                for _, source, target, fault in json.loads(read_work(url)):
                    verdicts.append(VERDICTS.index(fault))
                    fingerprints += fingerprint(source, target, settings.lowercase)
                chunks.append((text, url))
                progress.advance(len(pairs))
    return CleanSplit(chunks, np.frombuffer(verdicts, np.uint8), np.frombuffer(fingerprints, np.uint64))


def drop_held_out(train: CleanSplit, fingerprints: np.ndarray) -> None:
    train.verdicts[np.isin(train.fingerprints, fingerprints) & (train.verdicts == 0)] = VERDICTS.index("also_held_out")


def drop_repeats(splits: Mapping[str, CleanSplit]) -> None:
    """Keep the first copy of each training pair, and none of a held-out pair. Dev and test stay as they are."""
    train = splits["train"]
    for name, split in splits.items():
        if name != "train":
            drop_held_out(train, split.fingerprints[split.verdicts == 0])
    rows = np.flatnonzero(train.verdicts == 0)
    train.verdicts[rows] = VERDICTS.index("duplicate")
    train.verdicts[rows[np.unique(train.fingerprints[rows], return_index=True)[1]]] = 0
