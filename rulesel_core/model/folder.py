"""A model's folder while it is trained: what may be reused, the checkpoint, and the finished files."""

import contextlib
import json
import zipfile
from collections.abc import Collection
from dataclasses import asdict, dataclass, field

import numpy as np

from rulesel_core.base import storage
from rulesel_core.base.errors import UsageError
from rulesel_core.base.folder_kinds import MODEL
from rulesel_core.base.outputs import OutputFolder
from rulesel_core.base.progress import say
from rulesel_core.features.systems import SOURCE_MODELS
from rulesel_core.model.card import CHECKPOINT, OUTCOMES, VW_MODEL, WEIGHTS, Check, ModelCard, read_card, write_card
from rulesel_core.model.learner import Weights
from rulesel_core.model.model import load_model


@dataclass
class State:
    """All that is needed to go on."""

    weights: Weights
    best: np.ndarray | None = None  # the values at check `kept`, once later ones are worse
    checks: list[Check] = field(default_factory=list)
    kept: int = 0
    groups_done: int = 0  # counting through all passes
    candidates_done: int = 0

    def best_values(self) -> np.ndarray:
        """Side by side, and safe from further training."""
        return self.weights.values.copy() if self.best is None else self.best


def claim(
    model: str, overwrite: bool = False, learner: str = "", dataset: str | None = None, of_words: bool = False
) -> OutputFolder:
    names = [VW_MODEL] * (learner == "vw") + [OUTCOMES] * of_words
    return OutputFolder(model, MODEL, overwrite, names, filter(None, [dataset]))


def finished_card(folder: OutputFolder, training_ids: Collection[str]) -> ModelCard | None:
    """The card, if one of these trainings has already run to its end there, and its files are undamaged."""
    if not folder.is_finished:
        return None
    try:
        card = read_card(folder.url)
        if card.training_id not in training_ids or card.ended_by == "time":
            return None
        load_model(folder.url)
    except UsageError:
        if not folder.overwrite:
            raise
        return None
    return card


def resume(folder: OutputFolder, training_id: str) -> State | None:
    """The state that this very training left there. Another's work is in the way, unless it may be overwritten."""
    if folder.is_finished and not folder.overwrite:
        card = read_card(folder.url)
        if card.training_id != training_id or not (card.ended_by == "time" or folder.lists(CHECKPOINT)):
            raise UsageError(f"{folder.url} already holds a model. Choose another --out, or add --overwrite.")
    state = None
    if folder.can_reuse(CHECKPOINT):
        try:
            state = _read_checkpoint(folder.checked(CHECKPOINT), training_id)
        except (zipfile.BadZipFile, ValueError, KeyError, TypeError, EOFError):
            say(f"{folder.checked(CHECKPOINT)} is damaged, so that work is done again.")
        else:
            if state is None and not folder.overwrite:
                raise UsageError(
                    f"{folder.url} holds a checkpoint of a training with other data or settings. "
                    "Repeat that command, or add --overwrite to start afresh."
                )
    folder.begin(training_id=training_id)
    return state


def write_checkpoint(model: str, training_id: str, state: State) -> None:
    """One file, so that it changes all at once. Zip's checksums cover the weights."""
    position = {
        "training_id": training_id,
        "bits": len(state.weights.values).bit_length() - 1,
        "checks": [asdict(check) for check in state.checks],
        "kept": state.kept,
        "groups_done": state.groups_done,
        "candidates_done": state.candidates_done,
    }
    with storage.create(storage.join(model, CHECKPOINT)) as stream, zipfile.ZipFile(stream, "w") as archive:
        archive.writestr("position.json", json.dumps(position))
        for name, array in {
            "values": state.weights.values,
            "squares": state.weights.squares,
            "best": state.best,
        }.items():
            if array is not None:
                with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                    np.lib.format.write_array(member, array)


def _read_checkpoint(url: str, training_id: str) -> State | None:
    with storage.open_binary(url) as stream, np.load(stream, allow_pickle=False) as archive:
        position = json.loads(archive["position.json"])
        if position.pop("training_id") != training_id:
            return None
        position["checks"] = [Check(**check) for check in position["checks"]]
        weights = Weights.zeros(position.pop("bits"))
        weights.values[:], weights.squares[:] = archive["values"], archive["squares"]
        return State(weights, archive.get("best"), **position)


def write_model(folder: OutputFolder, card: ModelCard, values: np.ndarray, extra_files: dict[str, bytes]) -> None:
    """One that ran out of time keeps its checkpoint, to go on from."""
    model = folder.url
    folder.clear(keeping=lambda name: name == CHECKPOINT)
    for name in SOURCE_MODELS.keys() - {card.recipe.system.source_model}:
        if storage.exists(storage.join(model, name)):
            with contextlib.suppress(UsageError), claim(storage.join(model, name)) as earlier:
                earlier.begin()
                earlier.clear()
    with storage.create(storage.join(model, WEIGHTS)) as stream:
        np.lib.format.write_array_header_1_0(stream, np.lib.format.header_data_from_array_1_0(values))
        stream.write(values.data.cast("B"))
    for name, data in extra_files.items():
        storage.write_bytes(storage.join(model, name), data)
    write_card(model, card)
    if card.ended_by != "time":
        folder.remove([CHECKPOINT])
    folder.finish()
