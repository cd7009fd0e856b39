"""A dev set's references, ready to be matched with n-best lists."""

from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from rulesel_core.translation.tuning.bleu_kernel import bleu_statistics
from rulesel_core.translation.tuning.pool import ORDER, starts_of


def _words(texts: Sequence[str]) -> tuple[pa.Array, np.ndarray]:
    """Split as sacreBLEU splits, also at a no-break space."""
    lists = pc.utf8_split_whitespace(pa.array(texts, pa.large_string()))
    words = lists.flatten()
    real = pc.not_equal(words, "")
    return words.filter(real), starts_of(real.to_numpy(zero_copy_only=False))[lists.offsets.to_numpy()]


class References:
    def __init__(self, *sets: Sequence[str]) -> None:
        """Each set has one reference for every sentence."""
        words, self._starts = _words([text for texts in zip(*sets, strict=True) for text in texts])
        encoded = words.dictionary_encode()
        self._vocabulary, self._ids = encoded.dictionary, encoded.indices.to_numpy()
        self._lengths = np.sort(np.diff(self._starts).astype(np.int32).reshape(-1, len(sets)))

    def lengths(self, sentences: np.ndarray, statistics: np.ndarray) -> np.ndarray:
        """For each hypothesis, the length of the reference that is closest to its own; of two, the shorter."""
        distances = np.abs(self._lengths[sentences] - statistics[:, ORDER, None])
        return np.asarray(self._lengths[sentences, distances.argmin(axis=1)])

    def statistics(
        self, vocabulary: Sequence[str], tokens: np.ndarray, token_starts: np.ndarray, sentence_starts: np.ndarray
    ) -> np.ndarray:
        """Of hypotheses whose tokens are indexes into `vocabulary`."""
        words, starts = _words(vocabulary)
        ids = pc.index_in(words, self._vocabulary).fill_null(-1).to_numpy()
        if (np.diff(starts) != 1).any():
            sizes = np.diff(starts)[tokens]
            split = starts_of(sizes)
            tokens = np.arange(split[-1]) + np.repeat(starts[tokens] - split[:-1], sizes)
            token_starts = split[token_starts]
        return bleu_statistics(
            ids[tokens], token_starts, sentence_starts, self._ids, self._starts, self._lengths.shape[1]
        )
