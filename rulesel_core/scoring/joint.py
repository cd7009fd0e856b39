"""The joint model of Cui et al. (2010), section 2: four sub-models, and the score that they come to."""

from dataclasses import dataclass, fields
from functools import cached_property

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from rulesel_core.base import storage
from rulesel_core.base.errors import UsageError
from rulesel_core.dataset.manifest import Manifest, shard_urls
from rulesel_core.dataset.matches import part_name, require_matches, unnumbered
from rulesel_core.dataset.reader import group_sizes, lengths, naming_damage
from rulesel_core.features.hashing import murmur3
from rulesel_core.features.vocabulary import string_buffers
from rulesel_core.model import Model

THETA, PHI = 0.75, 0.70
"""The weights of the context-free source and target model (section 4.1)."""


@dataclass(frozen=True)
class JointScores:
    """Probabilities for each example and each of its candidates, in order."""

    cfsm: np.ndarray
    cbsm: np.ndarray
    cftm: np.ndarray
    cbtm: np.ndarray

    def interpolated(self, theta: float, phi: float) -> np.ndarray:
        """P(source side | context) times P(target side | source side, context)."""
        return (theta * self.cfsm + (1 - theta) * self.cbsm) * (phi * self.cftm + (1 - phi) * self.cbtm)

    @cached_property
    def joint(self) -> np.ndarray:
        return self.interpolated(THETA, PHI)

    def columns(self) -> dict[str, np.ndarray]:
        return {**{field.name: getattr(self, field.name) for field in fields(self)}, "joint": self.joint}


def _fingerprints(sides: pa.Array) -> np.ndarray:
    high, low = (murmur3(*string_buffers(sides), seed).astype(np.uint64) for seed in (1, 2))
    return high << np.uint64(32) | low


class ContextFreeModel:
    """For each side of one language, the share of its matches in the training corpus at which a rule is extracted.

    A side is kept as its 64-bit hash, so it takes 12 bytes.
    """

    def __init__(self, dataset: str, manifest: Manifest, language: str) -> None:
        self._folder = storage.join(dataset, part_name(language))
        keys, shares = [np.zeros(0, np.uint64)], [np.zeros(0, np.float32)]
        for url in shard_urls(dataset, manifest, part_name(language)):
            with naming_damage(url), storage.open_binary(url) as stream:
                for counts in pq.ParquetFile(stream, page_checksum_verification=True).iter_batches(use_threads=False):
                    keys.append(_fingerprints(counts["side"]))
                    shares.append((counts["extracted"].to_numpy() / counts["matches"].to_numpy()).astype(np.float32))
        self._keys = np.concatenate(keys)
        order = np.argsort(self._keys)
        self._keys, self._shares = self._keys[order], np.concatenate(shares)[order]

    def probabilities(self, sides: pa.Array) -> np.ndarray:
        keys = _fingerprints(sides)
        found = np.searchsorted(self._keys, keys)
        if (found == len(self._keys)).any() or (self._keys[found] != keys).any():
            raise UsageError(f"{self._folder} lacks a side of the rule table. Copy or generate the dataset again.")
        return self._shares[found]


class JointModel:
    """The context-based sub-models of a `Cui2010` model, with the context-free ones of a dataset."""

    def __init__(self, model: Model, dataset: str, manifest: Manifest) -> None:
        if model.source_model is None:
            raise UsageError(f"The model is {model.system.name}. The joint score needs one of --system Cui2010.")
        require_matches(manifest, dataset)
        self._cbtm, self._cbsm = model, model.source_model
        self._cfsm, self._cftm = (ContextFreeModel(dataset, manifest, language) for language in ("source", "target"))
        self.identity = f"{model.card.training_id}+{model.source_model.card.training_id}"

    def scores(self, rows: pa.RecordBatch) -> JointScores:
        """`rows` are those of a split or of `Matches`, with at least the columns that the model reads."""
        examples, candidates, sizes = lengths(rows, "examples"), lengths(rows, "candidates"), group_sizes(rows)
        targets = rows.column("candidates").flatten().field("target").cast(pa.string())
        first_candidates = np.repeat(np.cumsum(candidates, dtype=np.int64) - candidates, examples)
        first_scores = np.cumsum(sizes, dtype=np.int64) - sizes
        candidate = np.repeat(first_candidates - first_scores, sizes) + np.arange(sizes.sum(dtype=np.int64))
        return JointScores(
            cfsm=np.repeat(self._cfsm.probabilities(rows.column("source")), examples.astype(np.int64) * candidates),
            cbsm=np.repeat(self._cbsm.applied(rows), sizes),
            cftm=self._cftm.probabilities(unnumbered(targets))[candidate],
            cbtm=self._cbtm.applied(rows),
        )
