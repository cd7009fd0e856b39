"""The best translations of some sentences, as arrays."""

import heapq
import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from rulesel_core.base.ragged import offsets_of, positions_in


@dataclass(frozen=True, eq=False)
class NBest:
    """Each sentence has one hypothesis or more, best first, with distinct words."""

    offsets: np.ndarray  # cut the hypotheses into sentences
    word_offsets: np.ndarray  # cut `words` into hypotheses
    words: np.ndarray  # indexes into `vocabulary`
    scores: np.ndarray
    dense: np.ndarray  # a row for each hypothesis, a column for each of `dense_names`
    sparse_offsets: np.ndarray
    sparse_ids: np.ndarray  # indexes into `sparse_names`
    sparse_values: np.ndarray
    vocabulary: pa.LargeStringArray
    dense_names: Sequence[str]
    sparse_names: Sequence[str]

    def __len__(self) -> int:
        return len(self.offsets) - 1

    def _spelled(self, hypotheses: np.ndarray) -> list[str]:
        offsets, positions = positions_in(self.word_offsets, hypotheses)
        lists = pa.LargeListArray.from_arrays(offsets, self.vocabulary.take(self.words[positions]))
        return list(pc.binary_join(lists, pa.scalar(" ", pa.large_string())).to_pylist())

    @cached_property
    def texts(self) -> list[str]:
        return self._spelled(np.arange(len(self.scores)))

    @cached_property
    def best(self) -> list[str]:
        return self._spelled(self.offsets[:-1])

    @property
    def copied(self) -> np.ndarray:
        """For each sentence, the number of source words that its best hypothesis copies for lack of a rule."""
        return self.dense[self.offsets[:-1], self.dense_names.index("unknown_words")].round().astype(np.int64)

    def values(self, hypothesis: int) -> dict[str, float]:
        values = dict(zip(self.dense_names, self.dense[hypothesis].tolist(), strict=True))
        for at in range(*self.sparse_offsets[hypothesis : hypothesis + 2]):
            name = self.sparse_names[self.sparse_ids[at]]
            values[name] = values.get(name, 0.0) + float(self.sparse_values[at])
        return values

    def joined(self, first_pieces: np.ndarray, size: int) -> "NBest":
        """These being the lists of pieces, those of the whole sentences."""
        if len(first_pieces) == len(self.offsets):
            return self
        lists = [self._best_joins(range(*ends), size) for ends in itertools.pairwise(first_pieces)]
        joins = [join for some in lists for join in some]
        parts = np.concatenate(joins)
        starts = offsets_of(np.array(list(map(len, joins))))
        word_offsets, words = positions_in(self.word_offsets, parts)
        sparse_offsets, sparse = positions_in(self.sparse_offsets, parts)
        return replace(
            self,
            offsets=offsets_of(np.array(list(map(len, lists))), np.int64),
            word_offsets=word_offsets[starts],
            words=self.words[words],
            scores=np.add.reduceat(self.scores[parts], starts[:-1]),
            dense=np.add.reduceat(self.dense[parts], starts[:-1]),
            sparse_offsets=sparse_offsets[starts],
            sparse_ids=self.sparse_ids[sparse],
            sparse_values=self.sparse_values[sparse],
        )

    def _best_joins(self, pieces: range, size: int) -> list[tuple[int, ...]]:
        best: list[tuple[float, tuple[int, ...]]] = [(0.0, ())]
        for piece in pieces:
            own = range(self.offsets[piece], self.offsets[piece + 1])
            longer = (
                (cost - self.scores[hypothesis], (*earlier, hypothesis))
                for rank, (cost, earlier) in enumerate(best, 1)
                for hypothesis in own[: size // rank]
            )
            best = heapq.nsmallest(size, longer)
        distinct: dict[bytes, tuple[int, ...]] = {}
        for _, join in best:
            distinct.setdefault(self.words[positions_in(self.word_offsets, np.array(join))[1]].tobytes(), join)
        return list(distinct.values())


def concatenated(
    parts: Sequence[Mapping[str, np.ndarray]], vocabulary: pa.Array, dense: Sequence[str], sparse: list[str]
) -> NBest:
    """From what the kernel gives for consecutive sentences."""
    arrays = {"dense": np.concatenate([np.zeros((0, len(dense))), *(part["dense"] for part in parts)])}
    for name in ("offsets", "word_offsets", "sparse_offsets"):
        sizes = np.concatenate([np.zeros(0, np.int64), *(np.diff(part[name]) for part in parts)])
        arrays[name] = offsets_of(sizes, np.int64)
    for name, dtype in {"words": "i4", "scores": "f8", "sparse_ids": "i4", "sparse_values": "f8"}.items():
        arrays[name] = np.concatenate([np.zeros(0, dtype), *(part[name] for part in parts)])
    return NBest(**arrays, vocabulary=vocabulary, dense_names=dense, sparse_names=sparse)
