"""The hypotheses of all iterations so far, each kept once, as features and BLEU statistics."""

from typing import NamedTuple

import numpy as np

ORDER = 4


class SparseRows(NamedTuple):
    """Rows of a CSR matrix. An id is a position in the weights, which begin with the dense features."""

    starts: np.ndarray  # int64
    ids: np.ndarray  # int32
    values: np.ndarray  # float32

    def rows(self, kept: np.ndarray) -> "SparseRows":
        sizes = np.diff(self.starts)
        entries = np.repeat(kept, sizes)
        return SparseRows(starts_of(sizes[kept]), self.ids[entries], self.values[entries])


class Hypotheses(NamedTuple):
    sentences: np.ndarray
    statistics: np.ndarray  # int32: the matches of 1- to 4-grams, and the length
    dense: np.ndarray  # float32
    sparse: SparseRows


def starts_of(sizes: np.ndarray | list[int]) -> np.ndarray:
    return np.concatenate([[0], np.cumsum(sizes)]).astype(np.int64)


def corpus_bleu(statistics: np.ndarray, reference_length: int) -> float:
    """From 0 to 100, without smoothing."""
    matches, lengths = statistics[:, :ORDER].sum(axis=0), statistics[:, ORDER]
    if not matches.all():
        return 0.0
    totals = np.maximum(lengths[:, None] - np.arange(ORDER), 0).sum(axis=0)
    return float(100 * np.exp(np.log(matches / totals).mean() + min(1 - reference_length / totals[0], 0)))


def _mixed(values: np.ndarray) -> np.ndarray:
    values = (values ^ values >> np.uint64(32)) * np.uint64(0x9E3779B97F4A7C15)
    return (values ^ values >> np.uint64(29)) * np.uint64(0xBF58476D1CE4E5B9)


def _fingerprints(hypotheses: Hypotheses) -> np.ndarray:
    """Equal where MIRA could not tell two hypotheses apart. A collision only costs it one hypothesis."""

    def rounded(values: np.ndarray) -> np.ndarray:
        return np.rint(values * 1024).astype(np.int64).view(np.uint64)

    starts, ids, values = hypotheses.sparse
    entries = _mixed(_mixed(ids.astype(np.uint64) + np.uint64(1)) + rounded(values))
    prints = np.diff(np.concatenate([np.zeros(1, np.uint64), np.cumsum(entries)])[starts])
    for column in (hypotheses.sentences, *hypotheses.statistics.T, *hypotheses.dense.T):
        prints = _mixed(prints + rounded(column))
    return prints


class HypothesisPool:
    def __init__(self) -> None:
        self._parts: list[Hypotheses] = []
        self._seen = np.zeros(0, np.uint64)

    def __len__(self) -> int:
        return len(self._seen)

    def add(self, hypotheses: Hypotheses) -> Hypotheses:
        """Returns those that were new."""
        before = len(self)
        self._seen, firsts = np.unique(np.concatenate([self._seen, _fingerprints(hypotheses)]), return_index=True)
        new = np.zeros(len(hypotheses.sentences), np.bool_)
        new[firsts[firsts >= before] - before] = True
        sentences, statistics, dense, sparse = hypotheses
        self._parts.append(Hypotheses(sentences[new], statistics[new], dense[new], sparse.rows(new)))
        return self._parts[-1]

    def whole(self) -> Hypotheses:
        sentences, statistics, dense, sparse = zip(*self._parts, strict=True)
        starts, ids, values = zip(*sparse, strict=True)
        sizes = np.concatenate([np.diff(some) for some in starts])
        joined = SparseRows(starts_of(sizes), np.concatenate(ids), np.concatenate(values))
        self._parts = [Hypotheses(np.concatenate(sentences), np.concatenate(statistics), np.concatenate(dense), joined)]
        return self._parts[0]
