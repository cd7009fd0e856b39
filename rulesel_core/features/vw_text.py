"""Examples as Vowpal Wabbit text: a `shared |s` line, a `RANK:COST |t ... |u ...` line for each candidate, a blank.

A binary system has a `LABEL |s ... |t ...` line for each candidate instead, with -1 for cost 0 and 1 for cost 1.
"""

from collections.abc import Iterator

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from rulesel_core.features.featurise import Features
from rulesel_core.features.systems import System
from rulesel_core.features.view import FeatureView
from rulesel_core.features.vocabulary import string_buffers
from rulesel_core.features.vw_lines import LineWriter

VW_OPTIONS = ("--csoaa_ldf", "mc", "--loss_function", "logistic", "-q", "st", "--noconstant")
"""What VW needs to learn from this text."""

_CANDIDATES_PER_PIECE = 20_000


def vw_options(system: System) -> tuple[str, ...]:
    """Weights of S alone would be shared between source sides; a binary system has them as pairs with its bias."""
    options = VW_OPTIONS[2:] if system.binary else VW_OPTIONS
    return (*options, "--ignore_linear", "s") if system.local or system.binary else options


def line_writer(features: Features, spellings: pa.Array, without_common: bool = False) -> LineWriter:
    spaced = pc.binary_replace_slice(spellings, 0, 0, " ")
    return LineWriter(FeatureView(features), *string_buffers(spaced), features.binary, features.pruned, without_common)


def vw_text(features: Features, examples: np.ndarray | None = None) -> Iterator[bytes]:
    """The given examples, or all in order, with readable names. Each piece is a few MB of whole examples."""
    chosen = np.arange(len(features.context), dtype=np.int32) if examples is None else np.array(examples, np.int32)
    writer = line_writer(features, features.vocabulary.vw_names())
    for piece in pieces(features, chosen, _CANDIDATES_PER_PIECE):
        yield writer.lines(piece)


def pieces(features: Features, examples: np.ndarray, candidates: int) -> list[np.ndarray]:
    """Cut `examples` into runs with about this many candidates."""
    piece = np.cumsum(features.group_sizes[examples], dtype=np.int64) // candidates
    return np.split(examples, np.flatnonzero(np.diff(piece)) + 1) if len(examples) else []
