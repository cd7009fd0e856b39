"""Tokenised pairs in a work folder, and which of them are kept."""

import hashlib
import itertools
import json
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from rulesel_core.base import storage
from rulesel_core.base.progress import Progress
from rulesel_core.prepare.raw import RawPair, RawText
from rulesel_core.prepare.settings import Preparation, import_extra
from rulesel_core.prepare.tokenising import tokenise_pairs

CHUNK_PAIRS = 5000
VERDICTS = ("", "malformed_line", "too_long", "empty_side", "length_mismatch", "also_held_out", "duplicate")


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
            for line, source, target, _ in json.loads(storage.read_bytes(url)):
                yield text, RawPair(line, source, target, VERDICTS[next(verdicts)])

    def kept(self) -> Iterator[tuple[str, str]]:
        return ((pair.source, pair.target) for _, pair in self.judged() if not pair.fault)


def _tokenise_chunk(pairs: list[RawPair], settings: Preparation) -> bytes:
    return json.dumps(tokenise_pairs(pairs, settings), ensure_ascii=False).encode()


def _in_chunks(texts: Iterable[RawText], limit: int | None) -> Iterator[tuple[RawText, list[RawPair]]]:
    for text in texts:
        pairs = text.pairs()
        while chunk := list(itertools.islice(pairs, CHUNK_PAIRS if limit is None else min(CHUNK_PAIRS, limit))):
            limit = None if limit is None else limit - len(chunk)
            yield text, chunk


def _fingerprint(source: str, target: str, lowercase: bool) -> bytes:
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
    recipe = (settings.languages, settings.tokenised, settings.max_tokens, settings.max_ratio)
    waiting = _in_chunks(texts, limit)
    while group := list(itertools.islice(waiting, 2 * workers)):
        named = [(text, work_name(work, "tokens", recipe, pairs), pairs) for text, pairs in group]
        missing = {url: pairs for _, url, pairs in named if not storage.exists(url)}
        if settings.tokenised or sum(map(len, missing.values())) <= CHUNK_PAIRS:
            results = [_tokenise_chunk(pairs, settings) for pairs in missing.values()]
        else:  # sacremoses is Python, so only processes use more cores
            joblib = import_extra("joblib", "prepare")
            results = joblib.Parallel(workers)(
                joblib.delayed(_tokenise_chunk)(pairs, settings) for pairs in missing.values()
            )
        for url, result in zip(missing, results, strict=True):
            storage.write_bytes(url, result)
        for text, url, pairs in named:
            for _, source, target, fault in json.loads(storage.read_bytes(url)):
                verdicts.append(VERDICTS.index(fault))
                fingerprints += _fingerprint(source, target, settings.lowercase)
            chunks.append((text, url))
            progress.advance(len(pairs))
    return CleanSplit(chunks, np.frombuffer(verdicts, np.uint8), np.frombuffer(fingerprints, np.uint64))


def drop_repeats(splits: Mapping[str, CleanSplit]) -> None:
    """Keep the first copy of each training pair, and none of a held-out pair. Dev and test stay as they are."""
    train = splits["train"]
    for name, split in splits.items():
        if name != "train":
            seen = np.isin(train.fingerprints, split.fingerprints[split.verdicts == 0])
            train.verdicts[seen & (train.verdicts == 0)] = VERDICTS.index("also_held_out")
    rows = np.flatnonzero(train.verdicts == 0)
    train.verdicts[rows] = VERDICTS.index("duplicate")
    train.verdicts[rows[np.unique(train.fingerprints[rows], return_index=True)[1]]] = 0
