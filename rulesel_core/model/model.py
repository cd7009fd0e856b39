"""A trained model. Either learner gives the same thing: a table of hashed weights, where higher is better."""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from rulesel_core.base import storage
from rulesel_core.base.errors import UsageError
from rulesel_core.base.file_lists import checked_files
from rulesel_core.base.folder_kinds import MODEL
from rulesel_core.dataset.manifest import Manifest
from rulesel_core.dataset.reader import lengths
from rulesel_core.features.featurise import Features, featurise
from rulesel_core.features.systems import SOURCE_MODELS, System, describe_need
from rulesel_core.features.view import FeatureView
from rulesel_core.features.vocabulary import crossed
from rulesel_core.model.card import OUTCOMES, WEIGHTS, ModelCard, read_card
from rulesel_core.model.softmax_kernel import SoftmaxKernel
from rulesel_core.words.outcomes import OutcomeTable


def probabilities(features: Features, weights: np.ndarray) -> np.ndarray:
    """They sum to 1 over an example's candidates. Those of a binary model are divided by their sum for that."""
    found = SoftmaxKernel(weights).probabilities(FeatureView(features), features.binary)
    return normalised(found, features.group_sizes) if features.binary else found


def normalised(scores: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Each score's share within its example. A sigmoid can round to 0."""
    scores = np.maximum(scores, np.float32(1e-30))
    return scores / np.repeat(np.add.reduceat(scores, np.cumsum(sizes, dtype=np.int64) - sizes), sizes)


def _as_matches(rows: pa.RecordBatch, system: System) -> pa.RecordBatch:
    """The same places, laid out as in the table of matches."""
    examples, sizes = rows.column("examples").flatten(), lengths(rows, "examples")
    names = ["sentence", *(template.name for template in system.at_level("context"))]
    contexts = pa.StructArray.from_arrays([examples.field(name) for name in names], names)
    outcomes = pa.StructArray.from_arrays(
        [pa.array(["extracted", "unextracted"]).take(np.tile([0, 1], len(rows)))], ["target"]
    )
    columns = {
        "source": rows.column("source"),
        "candidates": pa.ListArray.from_arrays(2 * np.arange(len(rows) + 1, dtype=np.int32), outcomes),
        "examples": pa.ListArray.from_arrays(np.concatenate([[0], np.cumsum(sizes)]).astype(np.int32), contexts),
    }
    return pa.RecordBatch.from_pydict(columns)


@dataclass(frozen=True, eq=False)
class Model:
    card: ModelCard
    weights: np.ndarray
    source_model: "Model | None" = None  # the CBSM of Cui et al. (2010)
    outcomes: OutcomeTable | None = None  # of the system `words`

    @property
    def outcome_table(self) -> OutcomeTable:
        assert self.outcomes is not None
        return self.outcomes

    @property
    def system(self) -> System:
        return self.card.recipe.system

    def probabilities(self, rows: pa.RecordBatch, *, leave_one_out: bool = False) -> np.ndarray:
        """P(target side | source side, context) for each example of `rows` and each of its candidates, in order.

        Set `leave_one_out` for rows of the training split. Otherwise `correct` and `elsewhere` play no part.
        """
        return probabilities(featurise(rows, self.system, leave_one_out=leave_one_out), self.weights)

    def scores(self, rows: pa.RecordBatch) -> dict[str, np.ndarray]:
        """`probabilities`, and whatever they are made of, by the names of the columns of `rulesel score`."""
        return {"probability": self.probabilities(rows)}

    def applied(self, rows: pa.RecordBatch) -> np.ndarray:
        """P(v = 1) of Cui et al. (2010): of each example and candidate for CBTM, and of each example for CBSM."""
        if self.system.name in SOURCE_MODELS:
            return self.probabilities(_as_matches(rows, self.system))[::2]
        if not self.system.binary:
            raise ValueError(f"{self.system.name} is not a binary model.")
        return SoftmaxKernel(self.weights).probabilities(FeatureView(featurise(rows, self.system)), binary=True)

    def explain(self, rows: pa.RecordBatch, example: int, candidate: int) -> list[tuple[str, float]]:
        """The features of one candidate with their weights, whose sum is its score. A pair of S x T is `s × t`.

        `example` counts through all of `rows`, and `candidate` within the example's row. The features of S alone are
        left out: they are the same for every candidate.
        """
        features = featurise(rows, self.system)
        fixed = features.fixed_ids(example)
        target, uncrossed = features.candidate_ids(example, candidate)
        alone = np.concatenate([target, uncrossed])
        hashes = features.vocabulary.hashes
        indexes = np.concatenate([hashes[alone], crossed(hashes[fixed, None], hashes[target]).ravel()])
        s_names, t_names, names = (features.vocabulary.names.take(ids).to_pylist() for ids in (fixed, target, alone))
        names += [f"{s} × {t}" for s in s_names for t in t_names]
        return list(zip(names, self.weights[indexes & (len(self.weights) - 1)].tolist(), strict=True))

    def check_fits(self, manifest: Manifest, dataset: str) -> None:
        """Refuse a dataset that lacks a column the model reads, or whose candidates the model would mix up."""
        if self.system.of_words:  # it brings its own candidates, and reads only sentences
            return
        remedy = f"Use the dataset it was trained on ({self.card.dataset}), or train on this one."
        if self.system.name in SOURCE_MODELS:
            raise UsageError(f"{self.system.name} is a part of a model, and ranks no rules. Name the folder above it.")
        if (self.system.local or self.source_model) and manifest.table_id != self.card.table_id:
            raise UsageError(f"{self.system.name} fits only its own rule table, and {dataset} has another. {remedy}")
        self.check_columns(manifest, dataset, remedy)

    def check_columns(self, manifest: Manifest, dataset: str, remedy: str) -> None:
        if self.system.labelled and "hole_labels" not in manifest.schema.names:
            raise UsageError(f"The model reads target labels, and the rules of {dataset} have none. {remedy}")
        columns = {column.name for column in manifest.schema.field("examples").type.value_type}
        for template in self.system.at_level("context"):
            if template.name not in columns and not template.window:
                if (factor := template.probe and template.probe.factor) and f"left1_{factor}" not in columns:
                    raise UsageError(
                        f"The model reads the factor {factor}, and {dataset} has none. "
                        f"{remedy} Or generate it again with {factor} in --factor-order."
                    )
                missing = [
                    need for need in (template.needs, template.extra) if need not in (None, *manifest.annotations)
                ]
                what, how = describe_need(str(missing[0])) if missing else ("as many holes", "a higher --max-holes")
                raise UsageError(
                    f"The model reads {template.name}, and {dataset} was generated without {what}. "
                    f"{remedy} Or generate it again with {how}."
                )


def _read_outcomes(url: str) -> OutcomeTable:
    try:
        return OutcomeTable.from_bytes(storage.read_bytes(url))
    except (OSError, ValueError, KeyError, pa.ArrowException) as error:
        if isinstance(error, OSError) and error.errno and not isinstance(error, FileNotFoundError):
            raise
        raise UsageError(f"{url} is missing or damaged. Copy or train the model again.") from error


def load_model(url: str) -> Model:
    card = read_card(url)
    path = checked_files(url, MODEL).checked(WEIGHTS)
    try:
        with storage.open_binary(path) as stream:
            weights = np.lib.format.read_array(stream, allow_pickle=False)
        if weights.dtype != np.float32 or weights.shape != (1 << card.recipe.bits,) or not np.isfinite(weights).all():
            raise ValueError(f"it does not hold 2^{card.recipe.bits} finite weights")
    except (FileNotFoundError, ValueError, TypeError, EOFError) as error:
        raise UsageError(f"{path} is missing or damaged ({error}). Copy or train the model again.") from error
    if card.recipe.system.of_words:
        return Model(card, weights, outcomes=_read_outcomes(checked_files(url, MODEL).checked(OUTCOMES)))
    if card.recipe.system.source_model is None:
        return Model(card, weights)
    inner = storage.join(url, card.recipe.system.source_model)
    source_model = load_model(inner)
    if source_model.card.table_id != card.table_id:
        raise UsageError(f"{inner} was trained on another dataset than {url}. Train the model again with --overwrite.")
    return Model(card, weights, source_model)
