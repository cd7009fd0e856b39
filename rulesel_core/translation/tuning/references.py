"""A dev set's references, ready to be matched with n-best lists."""

from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from rulesel_core.translation.tuning.bleu_kernel import bleu_statistics
from rulesel_core.translation.tuning.pool import starts_of


def _words(texts: Sequence[str]) -> tuple[pa.Array, np.ndarray]:
    """Split as sacreBLEU splits, also at a no-break space."""
    lists = pc.utf8_split_whitespace(pa.array(texts, pa.large_string()))
    words = lists.flatten()
    real = pc.not_equal(words, "")
    return words.filter(real), starts_of(real.to_numpy(zero_copy_only=False))[lists.offsets.to_numpy()]


class References:
    def __init__(self, texts: Sequence[str]) -> None:
        words, self._starts = _words(texts)
        encoded = words.dictionary_encode()
        self._vocabulary, self._ids = encoded.dictionary, encoded.indices.to_numpy()
        self.lengths = np.diff(self._starts).astype(np.int32)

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
        return bleu_statistics(ids[tokens], token_starts, sentence_starts, self._ids, self._starts)
