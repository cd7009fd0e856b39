"""A model's folder while it is trained: who may write there, the checkpoint, and the finished files."""

import contextlib
import json
import os
import shutil
import zipfile
from collections.abc import Collection, Iterator
from dataclasses import asdict, dataclass, field

import numpy as np

from rulesel_core.base import storage
from rulesel_core.base.errors import UsageError
from rulesel_core.base.locking import lock_folder
from rulesel_core.features.systems import SOURCE_MODELS
from rulesel_core.model.card import CARD, CHECKPOINT, VW_MODEL, WEIGHTS, Check, ModelCard, read_card, write_card
from rulesel_core.model.learner import Weights

SCRATCH = ".scratch"
_FILES = (CARD, WEIGHTS, VW_MODEL, CHECKPOINT)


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


@contextlib.contextmanager
def claim(model: str) -> Iterator[str | None]:
    """Keep other runs out of a local folder, and give a scratch folder inside it. An object store has no lock."""
    if not storage.is_local(model):
        yield None
        return
    if os.path.isfile(model):
        raise UsageError(f"{model} is a file, and a model is a folder. Choose another --out.")
    os.makedirs(model, exist_ok=True)
    handle = lock_folder(model)
    scratch = os.path.join(model, SCRATCH)
    try:
        for name in filter(_is_leftover, os.listdir(model)):
            with contextlib.suppress(OSError):  # its VW may still be writing
                storage.remove(os.path.join(model, name))
        os.makedirs(scratch, exist_ok=True)
        try:
            yield scratch
        finally:
            shutil.rmtree(scratch, ignore_errors=True)
    finally:
        os.close(handle)


def _is_leftover(name: str) -> bool:
    """Of a killed run."""
    return name == SCRATCH or (name.endswith(".partial") and name.startswith(tuple(f".{file}." for file in _FILES)))


def finished_card(model: str, training_ids: Collection[str]) -> ModelCard | None:
    """The card, if one of these trainings has already run to its end there."""
    with contextlib.suppress(UsageError):
        card = read_card(model)
        if card.training_id in training_ids and card.ended_by != "time":
            return card
    return None


def resume(model: str, training_id: str, overwrite: bool, source_model: str | None = None) -> State | None:
    """The state that this very training left there. Anything else in the folder is in the way, unless `overwrite`."""
    names = {name for name in storage.names_in(model) if not _is_leftover(name)} - {source_model}
    url = storage.join(model, CHECKPOINT)
    if CHECKPOINT in names:
        try:
            state = _read_checkpoint(url, training_id)
            problem = f"{model} holds a checkpoint of a training with other data or settings. Repeat that command"
        except (zipfile.BadZipFile, ValueError, KeyError, TypeError, EOFError) as error:
            state, problem = None, f"The checkpoint {url} is damaged ({error}). Restore it"
        if state is None and not overwrite:
            raise UsageError(f"{problem}, or add --overwrite to start afresh.")
        if state is not None and (overwrite or CARD not in names or read_card(model).training_id == training_id):
            return state
    if names and not overwrite:
        holds = "already holds a model" if CARD in names else "is not empty"
        raise UsageError(f"{model} {holds}. Choose another --out, or add --overwrite.")
    return None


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


def write_model(model: str, card: ModelCard, values: np.ndarray, extra_files: dict[str, bytes]) -> None:
    """Only a model's own files are replaced. One that ran out of time keeps its checkpoint, to go on from."""
    for name in (CARD, VW_MODEL):
        storage.remove(storage.join(model, name))
    for name in SOURCE_MODELS.keys() - {card.recipe.system.source_model}:
        if storage.exists(storage.join(model, name, CARD)):
            storage.remove(storage.join(model, name))
    with storage.create(storage.join(model, WEIGHTS)) as stream:
        np.lib.format.write_array_header_1_0(stream, np.lib.format.header_data_from_array_1_0(values))
        stream.write(values.data.cast("B"))
    for name, data in extra_files.items():
        storage.write_bytes(storage.join(model, name), data)
    write_card(model, card)
    if card.ended_by != "time":
        storage.remove(storage.join(model, CHECKPOINT))
