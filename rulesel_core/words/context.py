"""The context columns of word examples: windows on the source sentence."""

from functools import cached_property

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from rulesel_core.dataset.templates import Window
from rulesel_core.words.outcomes import flattened, owners_of

ENDING, STEM = 2, 5  # letters


class WordContext:
    """Tokens are numbered through all sentences. Past a sentence's edge a window reads ""."""

    def __init__(self, pairs: pa.Table, function_words: pa.Array) -> None:
        self._function_words = function_words
        self.starts, self.words = flattened(pairs["source"])
        self.pair = owners_of(self.starts)
        self._layers: dict[str, tuple[np.ndarray, pa.Array]] = {}

    def column(self, window: Window, tokens: np.ndarray) -> pa.DictionaryArray:
        codes, values = self._layer("word" if window.layer == "content" else window.layer)
        first, end = self.starts[self.pair[tokens]], self.starts[self.pair[tokens] + 1]
        read = []
        for offset in window.offsets:
            at = self._content_word(tokens, offset) if window.layer == "content" else tokens + offset
            read.append(codes[np.where((first <= at) & (at < end), at, -1)])
        if len(read) == 1:
            return pa.DictionaryArray.from_arrays(read[0], values, safe=False)
        return pc.binary_join_element_wise(*map(values.take, read), " ").dictionary_encode()

    def _layer(self, name: str) -> tuple[np.ndarray, pa.Array]:
        """A code for each token, and a last one for no token; and the values of the codes."""
        if name not in self._layers:
            if name in ("ending", "stem"):
                codes, words = self._layer("word")
                cut = pc.utf8_slice_codeunits(words, *((-ENDING,) if name == "ending" else (0, STEM)))
                coded = cut.dictionary_encode()
                self._layers[name] = coded.indices.to_numpy()[codes], coded.dictionary
            else:
                coded = pa.concat_arrays([self.words, pa.array([""])]).dictionary_encode()
                self._layers[name] = coded.indices.to_numpy(), coded.dictionary
        return self._layers[name]

    @cached_property
    def _content(self) -> tuple[np.ndarray, np.ndarray]:
        """The content words' tokens, and for each token how many come before it."""
        codes, words = self._layer("word")
        frequent = pc.is_in(words, self._function_words).to_numpy(zero_copy_only=False)
        is_content = ~frequent[codes[:-1]]
        return np.append(np.flatnonzero(is_content), -1), np.concatenate([[0], np.cumsum(is_content)])

    def _content_word(self, tokens: np.ndarray, offset: int) -> np.ndarray:
        content, before = self._content
        number = before[tokens] + offset if offset < 0 else before[tokens + 1] + offset - 1
        return np.asarray(content[np.clip(number, -1, len(content) - 1)])
