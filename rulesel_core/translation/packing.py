"""A copy of a system with all its parts inside its own folder."""

import json
from collections.abc import Iterator, Mapping

from rulesel_core.base import storage
from rulesel_core.base.checksums import CheckedUrl
from rulesel_core.base.errors import UsageError
from rulesel_core.base.file_lists import FileList, checked_files
from rulesel_core.base.folder_kinds import DATASET, MODEL, SYSTEM, FolderKind
from rulesel_core.base.outputs import OutputFolder
from rulesel_core.base.progress import Progress
from rulesel_core.base.verification import kinds_of
from rulesel_core.corpus.naming import without_compression
from rulesel_core.dataset.manifest import MANIFEST, REJECTED, Manifest, shard_urls
from rulesel_core.dataset.matches import part_name
from rulesel_core.model.card import CHECKPOINT, read_card
from rulesel_core.translation.features.catalogue import PATH_SETTINGS
from rulesel_core.translation.system import TranslationSystem, write_system

TABLE = "table"
_DECODED_PARTS = ("rules", part_name("source"), part_name("target"))

Contents = Mapping[str, str | bytes]
"""By a file's name, the URL to copy it from, or its bytes."""


def _table_contents(dataset: str, manifest: Manifest) -> Contents:
    """The dataset without its examples and sentences."""
    listed, parts = checked_files(dataset, DATASET), [part for part in _DECODED_PARTS if part in manifest.shards]
    contents: dict[str, str | bytes] = {
        shard.path: url
        for part in parts
        for shard, url in zip(manifest.shards[part], shard_urls(dataset, manifest, part), strict=True)
    }
    stored = json.loads(storage.read_bytes(listed.checked(MANIFEST)))
    stored["shards"] = {part: stored["shards"][part] for part in parts}
    return contents | {
        "README.md": b"The rule table of a packed rulesel system: a dataset without its examples and sentences.\n",
        REJECTED: listed.checked(REJECTED),
        MANIFEST: json.dumps(stored, indent=1).encode() + b"\n",
    }


def _model_contents(model: str) -> Contents:
    listed = checked_files(model, MODEL)
    return {
        name: listed.checked(name) for name in sorted({*listed.files, *MODEL.described_files(model)} - {CHECKPOINT})
    }


def _files_below(folder: str, within: str = "") -> Iterator[str]:
    for name in storage.names_in(folder + within):
        inner = f"{within}/{name}"
        yield from [inner[1:]] if storage.is_file(folder + inner) else _files_below(folder, inner)


class _Packer:
    def __init__(self) -> None:
        self.folders: dict[str, tuple[Contents, FolderKind | None]] = {}
        self.places: dict[str, str] = {}  # of each part, by its path

    def add_model(self, model: str, name: str) -> None:
        self.folders[name] = _model_contents(model), MODEL
        if inner := read_card(model).recipe.system.source_model:
            self.add_model(storage.join(model, inner), f"{name}/{inner}")

    def add(self, setting: str, path: str) -> None:
        if path in self.places:
            return
        name = f"{setting}-{1 + sum(place.startswith(f'{setting}-') for place in self.places.values())}"
        self.places[path] = name
        if storage.is_file(path):  # with any factors and trees beside it
            folder, _, own = path.rpartition("/")
            beside = tuple(f"{without_compression(own)}.{ending}" for ending in ("factors", "trees"))
            names = [own, *(other for other in storage.names_in(folder) if other.startswith(beside))]
            self.folders[name], self.places[path] = ({one: f"{folder}/{one}" for one in names}, None), f"{name}/{own}"
        elif MODEL in kinds_of(path):
            self.add_model(path, name)
        else:
            self.folders[name] = {one: storage.join(path, one) for one in _files_below(path)}, None


def _size(source: str | bytes) -> int:
    return len(source) if isinstance(source, bytes) else storage.size(source)


def _copy(contents: Contents, kind: FolderKind | None, out: OutputFolder, name: str, progress: Progress) -> None:
    """A part of our own gets a file list too, by which its readers check it."""
    listed = FileList(storage.join(out.url, name), kind or SYSTEM)
    for file, source in contents.items():
        url = storage.join(listed.folder, file)
        with storage.create(url) as stream:
            for piece in [source] if isinstance(source, bytes) else storage.pieces(source):
                stream.write(piece)
                progress.advance(len(piece))
        copy = out.checked(out.name_of(url))
        listed.files[file] = copy.sums if isinstance(copy, CheckedUrl) else None
    if kind:
        storage.write_bytes(listed.url, listed.as_bytes())


def pack_system(system: TranslationSystem, origin: str, out: str, overwrite: bool) -> int:
    """Returns the bytes of its parts. They are checked as they are copied."""
    table, _ = system.parts()
    packer = _Packer()
    packer.folders[TABLE], packer.places[system.dataset] = (_table_contents(*table), DATASET), TABLE
    packer.add("lm", system.language_model)
    for feature in system.features:
        for setting in (setting for setting in feature.settings if setting in PATH_SETTINGS):
            packer.add(setting, feature.settings[setting])
    total = sum(_size(source) for contents, _ in packer.folders.values() for source in contents.values())
    names = [f"{name}/{file}" for name, (contents, _) in packer.folders.items() for file in contents]
    with OutputFolder(out, SYSTEM, overwrite, names, [origin, *packer.places]) as folder:
        if not overwrite and folder.names and not (folder.unfinished.get("packing") and not folder.is_finished):
            raise UsageError(f"{out} already holds a system. Choose another --out, or add --overwrite.")
        folder.begin(packing=True)
        folder.clear()
        with Progress("Packing", total, "bytes") as progress:
            for name, (contents, kind) in packer.folders.items():
                _copy(contents, kind, folder, name, progress)
        packed = system.with_paths(lambda path: storage.join(folder.url, packer.places[path]))
        write_system(folder.url, packed)
        folder.finish()
    return total
